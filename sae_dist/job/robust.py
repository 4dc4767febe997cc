"""The keys of the M-quantile, percentile-adjusted and frequency-calibrated predictors."""

from sae_dist.job.keys import Keys, Method


class RobustKeys(Keys):
    pass


METHODS: dict[str, Method] = {}
