"""Values that the domains could truly have, all at once: one set for each replicate."""

import numpy as np

from sae_dist.arrays import Array
from sae_dist.results.choice import Choice, bounds_of
from sae_dist.results.folder import Contents

# These methods draw the truth itself, and keep each draw less the estimate.
_DRAWN = ("posterior variance", "variance over simulated censuses")
_DOMAINS_AT_ONCE = 2000


class Plausible:
    def __init__(self, contents: Contents, choice: Choice, picked: Array) -> None:
        """`picked` are places among the rows of `choice`."""
        self._replicates = contents.replicates[choice.method]
        self._domains, self._measure = choice.domains[picked], choice.measure
        self._is_drawn = contents.run["methods"][choice.method]["error_measure"] in _DRAWN
        self._bounds = bounds_of(choice.indicator) or (-np.inf, np.inf)
        self.estimate = choice.rows["estimate"].to_numpy()[picked]
        self.count = self._replicates.shape[2]

    def errors(self, replicates: slice = slice(None)) -> Array:
        """The estimate less the truth, (domains, replicates)."""
        parts = np.array_split(self._domains, -(-self._domains.size // _DOMAINS_AT_ONCE))
        errors = np.vstack(
            [self._replicates.get(part, self._measure)[:, replicates].copy() for part in parts]
        )
        return -errors if self._is_drawn else errors

    def values(self, replicates: slice = slice(None)) -> Array:
        """Shaped (domains, replicates), and NaN where a replicate is undefined."""
        return np.clip(self.estimate[:, None] - self.errors(replicates), *self._bounds)
