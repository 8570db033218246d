"""Metropolis moves on one or two kinks."""
