"""Which shifts the walks of H can make."""
