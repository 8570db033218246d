"""From a spectral density to a few modes."""
