"""Values that the domains could truly have, all at once: one set for each replicate."""

import numpy as np

from sae_dist.job.methods.declaration import ReplicateKind
from sae_dist.models.sampling.intervals import student
from sae_dist.results.choice import Choice, bounds_of
from sae_dist.results.ranking.ties import tied
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.freedom import freedom_of
from sae_dist.support.arrays import Array, finite_mean

_DOMAINS_AT_ONCE = 2000
_SINGLE_PRECISION = 6  # decimal places of a share
_TIED_SCORES = 4  # decimal places of an error over its standard error
_STREAM = 5803


class PossibleTruths:
    def __init__(self, contents: Contents, choice: Choice, picked: Array) -> None:
        """`picked` are places among the rows of `choice`."""
        self._replicates = contents.replicates[choice.method]
        self._domains, self._measure = choice.domains[picked], choice.measure
        self._kind = contents.method(choice.method).traits.replicates
        self._bounds = bounds_of(choice.indicator) or (-np.inf, np.inf)
        rows = choice.rows.iloc[picked]
        self._mse, self._freedom = rows["mse"].to_numpy(), freedom_of(contents, rows)
        self.estimate = tied(rows["estimate"].to_numpy())
        self._reach = np.abs(rows[["lower", "upper"]].to_numpy() - self.estimate[:, None])
        self.count = self._replicates.shape[2]

    def offsets(self, replicates: slice = slice(None)) -> Array:
        """The truth less the estimate, (domains, replicates), and NaN where it is undefined."""
        starts = range(0, self._domains.size, _DOMAINS_AT_ONCE)
        parts = (slice(start, start + _DOMAINS_AT_ONCE) for start in starts)
        return np.vstack([self._offsets(part)[:, replicates].copy() for part in parts])

    def _offsets(self, part: slice) -> Array:
        """Replicates of the survey's design take its variance as known, and so are too sure.

        They only say in which ones an estimate is high or low, which keeps the domains' dependence.
        The distances come from Student's t, stretched on either side to the estimate's interval.
        """
        errors, freedom, reach = self.errors(part), self._freedom[part], self._reach[part]
        if not (own := np.isfinite(freedom + reach.sum(axis=1))).any():
            return errors
        se, freedom = np.sqrt(self._mse[part][own, None]), freedom[own, None]
        # A share of 0 has an interval, but no error.
        t = _students(np.where(se > 0, errors[own] / se, 0), freedom, self._domains[part][own])
        below, above = np.hsplit(np.fmax(reach[own] / student(freedom), se), 2)
        errors[own] = t * np.where(t < 0, below, above)
        return errors

    def errors(self, part: slice = slice(None)) -> Array:
        """The same as the replicates have it, with the mean square that the table gives."""
        stored = self._replicates.get(self._domains[part], self._measure).astype(float)
        if self._kind is ReplicateKind.TRUTH:
            return stored
        # The replicates lack what `mse` has from Monte Carlo error or a double bootstrap.
        square = finite_mean(stored**2)
        ratio = np.divide(self._mse[part], square, out=np.ones(square.size), where=square > 0)
        # A small rate's resamples lean away from 0, as the truth does, so they keep their sign.
        return stored * np.sqrt(ratio)[:, None] * (-1 if self._kind is ReplicateKind.ERROR else 1)

    def values(self, replicates: slice = slice(None)) -> Array:
        """The same, added to the estimates and kept in the indicator's range."""
        low, high = self._bounds
        # An estimate can be outside the range, as Fay-Herriot's can with no transformation.
        outside = self.estimate.min() < low, self.estimate.max() > high
        low, high = np.where(outside, (-np.inf, np.inf), (low, high))
        values = np.clip(self.estimate[:, None] + self.offsets(replicates), low, high)
        # Equal head counts must tie, though they were stored as offsets in single precision.
        is_drawn_share = self._bounds == (0, 1) and self._kind is ReplicateKind.TRUTH
        return values.round(_SINGLE_PRECISION) if is_drawn_share else values


def _students(scores: Array, freedom: Array, domains: Array) -> Array:
    """Evenly spaced quantiles of t in the order of each row's scores. Lots break ties."""
    count, exists = scores.shape[1], ~np.isnan(scores)
    lots = np.array([np.random.default_rng([_STREAM, own]).random(count) for own in domains])
    places = np.lexsort([lots, scores.round(_TIED_SCORES)]).argsort(axis=1)
    # Quantiles are slow, and many domains have the same.
    sizes = np.column_stack([freedom, np.maximum(exists.sum(axis=1), 1)])
    kinds, kind = np.unique(sizes, axis=0, return_inverse=True)
    quantiles = student(kinds[:, :1], (np.arange(count) + 0.5) / kinds[:, 1:])
    return np.where(exists, quantiles[kind[:, None], places], np.nan)
