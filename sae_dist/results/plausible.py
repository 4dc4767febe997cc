"""Values that the domains could truly have, all at once: one set for each replicate."""

import numpy as np

from sae_dist.arrays import Array, finite_mean
from sae_dist.results.choice import Choice, bounds_of
from sae_dist.results.folder import Contents

# By `error_measure`. These methods draw the truth itself, and keep each draw less the estimate.
_DRAWN = ("posterior variance", "variance over simulated censuses")
# These resample the survey. A small rate's replicates lean away from 0, as the truth does.
_RESAMPLED = ("design variance", "Rao-Wu bootstrap variance, which excludes the bias")
_DOMAINS_AT_ONCE = 2000
_SINGLE_PRECISION = 6  # decimal places of a share


class Plausible:
    def __init__(self, contents: Contents, choice: Choice, picked: Array) -> None:
        """`picked` are places among the rows of `choice`."""
        self._replicates = contents.replicates[choice.method]
        self._domains, self._measure = choice.domains[picked], choice.measure
        self._kind = contents.run["methods"][choice.method]["error_measure"]
        self._bounds = bounds_of(choice.indicator) or (-np.inf, np.inf)
        self._mse = choice.rows["mse"].to_numpy()[picked]
        self.estimate = choice.rows["estimate"].to_numpy()[picked]
        self.count = self._replicates.shape[2]

    def offsets(self, replicates: slice = slice(None)) -> Array:
        """The truth less the estimate, (domains, replicates), and NaN where it is undefined."""
        starts = range(0, self._domains.size, _DOMAINS_AT_ONCE)
        parts = (slice(start, start + _DOMAINS_AT_ONCE) for start in starts)
        return np.vstack([self._offsets(part)[:, replicates].copy() for part in parts])

    def _offsets(self, part: slice) -> Array:
        stored = self._replicates.get(self._domains[part], self._measure).astype(float)
        if self._kind in _DRAWN:
            return stored
        # The replicates lack what `mse` has from Monte Carlo error or a double bootstrap.
        square = finite_mean(stored**2)
        scale = np.divide(self._mse[part], square, out=np.ones(square.size), where=square > 0)
        return stored * np.sqrt(scale)[:, None] * (1 if self._kind in _RESAMPLED else -1)

    def values(self, replicates: slice = slice(None)) -> Array:
        """The same, added to the estimates and kept in the indicator's range."""
        low, high = self._bounds
        # An estimate can be outside the range, as Fay-Herriot's are on no scale.
        outside = self.estimate.min() < low, self.estimate.max() > high
        low, high = np.where(outside, (-np.inf, np.inf), (low, high))
        values = np.clip(self.estimate[:, None] + self.offsets(replicates), low, high)
        # Equal head counts must tie, though they were stored as offsets in single precision.
        is_share = self._bounds == (0, 1)
        return values.round(_SINGLE_PRECISION) if is_share and self._kind in _DRAWN else values
