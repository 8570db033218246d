"""A configuration, and the operations on it that every move builds on."""
