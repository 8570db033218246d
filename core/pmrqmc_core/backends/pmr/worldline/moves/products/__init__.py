"""Clusters for off-diagonal terms on three to six sites."""
