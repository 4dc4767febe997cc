"""The published comparisons of estimators, repeated through `sae_dist.estimate`."""
