"""A folder for each move. None imports another."""
