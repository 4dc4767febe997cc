"""How the survey was drawn, and the variances and bootstrap weights that follow from that."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.arrays import Array
from sae_dist.errors import InputError, listing, plural
from sae_dist.indicators.sample import Members
from sae_dist.inputs.columns import combine_codes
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
    sampled_share: Array | None = None  # of each stratum's clusters; None: drawn with replacement

    @classmethod
    def of(cls, survey: Survey, job: Job) -> Self:
        stratum, names = label_rows(survey.table, as_list(job.strata))
        of_row, of_cluster = np.arange(stratum.size), stratum
        if job.cluster:
            of_row = label_rows(survey.table, list(design_columns(job)))[0]
            of_cluster = stratum[np.unique(of_row, return_index=True)[1]]
        if not job.fpc:
            return cls(of_row, of_cluster)
        labels = np.array([":".join(name) or "the whole survey" for name in names])
        share = _sampled_share(survey.column(job.fpc), stratum, np.bincount(of_cluster), labels)
        return cls(of_row, of_cluster, share)

    @property
    def certain(self) -> Array:
        """The rows that every sample would hold."""
        return self._unsampled_share[self.stratum[self.of_row]] == 0

    @property
    def lone(self) -> Array:
        """The strata whose variance cannot be told from their one cluster."""
        return (np.bincount(self.stratum) == 1) & (self._unsampled_share > 0)

    @property
    def _unsampled_share(self) -> Array:
        if self.sampled_share is None:
            return np.ones(self.stratum.max() + 1)
        return 1 - self.sampled_share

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
        if self.sampled_share is not None:
            factors = 1 + np.sqrt(self._unsampled_share)[self.stratum] * (factors - 1)
        return factors[self.of_row]

    def variance(self, members: Members, values: Array) -> Array:
        """The variance of each domain's total of `values`, which are (members, columns).

        A stratum's clusters all count, including those with no row in the domain.
        """
        cluster = self.of_row[members.row]
        part, first = combine_codes([members.domain, cluster], cluster.size)
        domain, stratum = members.domain[first], self.stratum[cluster[first]]
        group, first = combine_codes([domain, stratum], domain.size)
        domain, stratum = domain[first], stratum[first]
        sizes = np.bincount(self.stratum)[stratum]
        factor = self._unsampled_share[stratum] * sizes / np.maximum(sizes - 1, 1)
        elsewhere = sizes - np.bincount(group)
        overall = members.sum(values)[domain] / self.stratum.size
        result = np.empty((members.count.size, values.shape[1]))
        for place, column in enumerate(values.T):
            totals = np.bincount(part, column)
            centre = np.where(sizes > 1, np.bincount(group, totals) / sizes, overall[:, place])
            squares = np.bincount(group, (totals - centre[group]) ** 2) + elsewhere * centre**2
            result[:, place] = np.bincount(domain, factor * squares, len(result))
        return result

    def too_few(self, members: Members) -> Array:
        """The domains that lie within one cluster, which says nothing of their variance."""
        cluster = self.of_row[members.row]
        return members.sum(cluster != cluster[members.start[members.domain]]) == 0


@dataclass(frozen=True)
class PoissonSample:
    """Each row was drawn on its own, with this chance."""

    chance: Array

    @classmethod
    def of(cls, survey: Survey, job: Job) -> Self:
        if rows := int(np.count_nonzero((survey.weight > 0) & (survey.weight < 1 - 1e-9))):
            raise InputError(
                f"The Poisson variance takes 1 / {job.survey_weight!r} as a row's chance of being "
                f"drawn, but that weight is below 1 in {plural(rows, 'survey row')}. Use weights "
                'that add up to the population, or direct_variance = "design".'
            )
        return cls(1 / np.maximum(survey.weight, 1))

    @property
    def certain(self) -> Array:
        return self.chance == 1

    def replicate_factors(self, generator: np.random.Generator) -> Array:
        """Positive factors with mean 1 and variance 1 - chance."""
        variance = np.where(self.certain, 1, 1 - self.chance)
        return np.where(self.certain, 1, generator.gamma(1 / variance, variance))

    def variance(self, members: Members, values: Array) -> Array:
        return members.sum((1 - self.chance[members.row, None]) * values**2)

    def too_few(self, members: Members) -> Array:
        return members.count < 2


def _sampled_share(fpc: Array, stratum: Array, clusters: Array, labels: Array) -> Array:
    """`fpc` is each row's stratum's number of clusters in all, or else the share sampled."""
    value = fpc[np.unique(stratum, return_index=True)[1]]
    if (varying := np.unique(stratum[fpc != value[stratum]])).size:
        raise InputError(
            f"`fpc` must have one value in a stratum, but varies in {listing(labels[varying])}. "
            "Check `strata`."
        )
    are_shares = (value <= 1).all()
    if (wrong := value < (0 if are_shares else clusters)).any():
        raise InputError(
            "`fpc` is the number of clusters in a stratum's population, or in every stratum the "
            f"share of them that was sampled. It is too small for that in {listing(labels[wrong])}"
            ". Check it, and `cluster`."
        )
    return value if are_shares else clusters / value
