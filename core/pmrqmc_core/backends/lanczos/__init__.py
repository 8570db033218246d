"""Lanczos recursions on state vectors, for any finite H, whatever its signs."""
