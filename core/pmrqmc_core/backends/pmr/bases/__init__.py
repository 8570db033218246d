"""Bases in which H may be cheaper to sample, and the change to them."""
