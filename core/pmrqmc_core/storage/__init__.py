"""Files: their layout and their versions."""
