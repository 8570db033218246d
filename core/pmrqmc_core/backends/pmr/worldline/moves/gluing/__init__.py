"""The move that joins two copies of a model across τ = 0, site by site."""
