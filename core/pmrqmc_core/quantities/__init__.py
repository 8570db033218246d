"""One file for each quantity: what is measured, and how bins become its value."""
