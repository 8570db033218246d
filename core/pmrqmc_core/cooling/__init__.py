"""Sampling at β = ∞, by a series of runs at rising β."""
