"""Conserved quantities, and the states in which they have given values."""
