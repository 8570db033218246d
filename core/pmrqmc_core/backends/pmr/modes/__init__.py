"""Harmonic modes, and what is left of them once they are integrated out."""
