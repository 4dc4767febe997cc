"""How the survey was drawn, and the variances and bootstrap weights that follow from that."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from sae_dist.errors import InputError, listing, plural
from sae_dist.indicators.sample import Members
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.inputs.values.columns import combine_codes, factorise
from sae_dist.job import Job, as_list
from sae_dist.support.arrays import Array


def design_columns(job: Job) -> tuple[str, ...]:
    """What to ask for as `Needs.labels`."""
    return (*as_list(job.strata), *as_list(job.cluster))


def rows_drawn(
    survey: Survey, strata: list[str], others: list[str]
) -> tuple[pa.Table, Array, Array]:
    """The survey with its dropped rows after it, those rows that count, and each one's stratum.

    A dropped row counts if its place in the design is known. A stratum with no row left adds to
    no variance, and is left out.
    """
    used, table = survey.area.size, pa.concat_tables([survey.table, survey.left_out])
    place = label_rows(table, strata)[0]
    surviving = np.unique(place[:used])
    counts = np.isin(place[used:], surviving)
    for name in (*strata, *others):
        counts &= factorise(survey.left_out[name])[0] >= 0
    extra = used + np.flatnonzero(counts)
    rows = np.append(np.arange(used), extra[np.argsort(place[extra])])
    return table, rows, np.searchsorted(surviving, place[rows])


@dataclass(frozen=True)
class Clusters:
    """Without `cluster` each row is one, and without `strata` all lie in one stratum.

    A cluster whose rows were all dropped for missing values was still drawn, and still counts.
    """

    of_row: Array
    stratum: Array  # of each cluster
    sampled_share: Array | None = None  # of each stratum's clusters; None: drawn with replacement

    @classmethod
    def of(cls, survey: Survey, job: Job) -> Self:
        columns, used = list(design_columns(job)), survey.area.size
        table, rows, stratum = rows_drawn(survey, as_list(job.strata), as_list(job.cluster))
        of_row, of_cluster = np.arange(stratum.size), stratum
        if job.cluster:
            labelled = label_rows(table, columns)[0][rows]
            _, first, of_row = np.unique(labelled, return_index=True, return_inverse=True)
            of_cluster = stratum[first]
        if not job.fpc:
            return cls(of_row[:used], of_cluster)
        names = label_rows(survey.table, as_list(job.strata))[1]
        labels = np.array([":".join(name) or "the whole survey" for name in names])
        fpc, clusters = survey.column(job.fpc), np.bincount(of_cluster)
        return cls(of_row[:used], of_cluster, _sampled_share(fpc, stratum[:used], clusters, labels))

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

    def freedom(self, members: Members) -> Array:
        """Over the strata, the clusters that meet each domain less 1, but for the certain ones.

        One cluster among several gives 1, as it is set against the others' zeros. The sum is 0 only
        within one cluster, which says nothing of the domain's variance.
        """
        cluster, domains = self.of_row[members.row], members.count.size
        _, first = combine_codes([members.domain, cluster], cluster.size)
        domain, stratum = members.domain[first], self.stratum[cluster[first]]
        in_all = np.bincount(domain, minlength=domains)
        group, first = combine_codes([domain, stratum], domain.size)
        varies = (np.bincount(self.stratum) > 1) & (self._unsampled_share > 0)
        own = np.maximum(np.bincount(group) - 1, 1) * varies[stratum[first]]
        freedom = np.bincount(domain[first], own, domains).astype(int)
        # The clusters' terms add up to 0 round the estimate, which takes one of them.
        return np.minimum(np.maximum(freedom, 1), np.maximum(in_all - 1, 0))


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

    def freedom(self, members: Members) -> Array:
        at_random = members.sum(~self.certain[members.row])
        return np.where(members.count > 1, np.maximum(at_random - 1, 1), 0)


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
