"""Check what the user passed, and turn it into the core's terms."""
