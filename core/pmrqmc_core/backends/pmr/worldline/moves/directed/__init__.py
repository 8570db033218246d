"""The directed worm."""
