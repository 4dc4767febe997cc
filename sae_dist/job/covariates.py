"""The keys that derive columns from the files: welfare, and covariates of whole areas."""

from sae_dist.job.keys import Keys


class CovariateKeys(Keys):
    pass
