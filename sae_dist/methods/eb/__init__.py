"""Empirical best prediction, with its bootstrap and benchmarking."""
