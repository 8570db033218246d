"""Harmonic modes that couple to densities or hops, as a continuous field beside the vertices."""
