"""The walk sampler: the algorithm of Babakhani, Barash and Hen (arXiv:2503.08039)."""
