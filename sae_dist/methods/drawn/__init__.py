"""Hierarchical Bayes and ELL, which draw whole censuses."""
