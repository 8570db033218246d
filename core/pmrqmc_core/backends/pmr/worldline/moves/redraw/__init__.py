"""The move that redraws the whole line of one site by heat bath, given all other lines."""
