"""The seam worm, and the sources that it measures."""
