"""The retarded interaction of integrated modes, as the moves feel it."""
