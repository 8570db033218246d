"""The classical move."""
