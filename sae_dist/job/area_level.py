"""The keys of the direct estimator, and of the methods that need only areas' totals."""

from sae_dist.job.keys import Keys, Method


class AreaLevelKeys(Keys):
    pass


METHODS: dict[str, Method] = {}
