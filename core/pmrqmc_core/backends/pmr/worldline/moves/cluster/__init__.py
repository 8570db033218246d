"""The cluster move."""
