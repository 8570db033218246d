"""Clusters of dual spins, for products of Pauli matrices such as those of a Z₂ gauge theory."""
