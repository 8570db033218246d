"""Replica exchange, as a sampler that wraps another at several temperatures."""
