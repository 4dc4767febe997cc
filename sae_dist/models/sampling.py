"""The survey's strata and clusters, and the bootstrap weights that follow from them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.arrays import Array
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.job import Job, as_list


def design_columns(job: Job) -> tuple[str, ...]:
    """What to ask for as `Needs.labels`."""
    return (*as_list(job.strata), *as_list(job.cluster))


@dataclass(frozen=True)
class Clusters:
    """Without `cluster` each row is one, and without `strata` all lie in one stratum."""

    of_row: Array
    stratum: Array  # of each cluster

    @classmethod
    def of(cls, survey: Survey, job: Job) -> Self:
        stratum = label_rows(survey.table, as_list(job.strata))[0]
        if not job.cluster:
            return cls(np.arange(stratum.size), stratum)
        of_row = label_rows(survey.table, list(design_columns(job)))[0]
        return cls(of_row, stratum[np.unique(of_row, return_index=True)[1]])

    def replicate_factors(self, generator: np.random.Generator) -> Array:
        """What one replicate multiplies each row's weight by (Rao and Wu 1988).

        A stratum of n clusters draws n - 1 of them. A lone cluster gets 0 or 2 with even odds,
        which centres it on the whole survey's mean.
        """
        sizes, order = np.bincount(self.stratum), np.argsort(self.stratum, kind="stable")
        of_draw = np.repeat(np.arange(sizes.size), sizes - 1)
        drawn = (np.cumsum(sizes) - sizes)[of_draw] + generator.integers(sizes[of_draw])
        own = sizes[self.stratum]
        factors = np.bincount(order[drawn], minlength=own.size) * own / np.maximum(own - 1, 1)
        factors[own == 1] = 2 * generator.integers(2, size=np.count_nonzero(own == 1))
        return factors[self.of_row]
