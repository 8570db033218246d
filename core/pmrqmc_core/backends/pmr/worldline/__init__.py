"""The worldline sampler: the same walks with imaginary times attached."""
