"""Henderson's method III: the variances from residual sums of squares, with no search.

The response is regressed on the covariates with a fixed effect for each subarea, then for each
area, then for each region, then with none. Each weighted sum of squares has an expectation that is
linear in the variances, and each brings in one more of them. With survey weights in g this is the
World Bank's form (Van der Weide 2014).
"""

import numpy as np

from sae_dist.errors import InputError
from sae_dist.models.nested_error.moments import Grouping, Moments, Nesting, Variances, ratio
from sae_dist.support.arrays import Array


class Henderson:
    def __init__(self, x: Array, nesting: Nesting, nests: Moments, k: Array, free: Array) -> None:
        """`free` marks the levels that have a variance, from fine to coarse."""
        g, self._nesting, self._free = nests.g, nesting, free
        outer = [of for of, is_free in zip(nesting.of_rows(), free, strict=True) if is_free][1:]
        self._x, self._within = x, [nests, *(Moments(x, Grouping(of), g) for of in outer)]
        rooted = x * np.sqrt(g)[:, None]
        self._whitener = np.linalg.inv(np.linalg.cholesky(rooted.T @ rooted)).T

        # For each regression: its covariates, and the sum of g in each row's fixed effect.
        regressions = [
            (each.x_within @ each.whitener, each.totals[each.groups.of]) for each in self._within
        ]
        regressions.append((x @ self._whitener, np.full(g.size, np.inf)))
        self._expected = np.zeros((len(regressions),) * 2)  # by regression and variance
        for row, (white, around) in enumerate(regressions):
            leverage = ratio(g, around) + g * np.einsum("ij,ij->i", white, white)
            self._expected[row, 0] = (g * k**2) @ (1 - leverage)
            for column, effects in enumerate(self._within[:row], 1):
                totals, sums = effects.totals, effects.groups.sums(white * g[:, None])
                absorbed = ratio(totals**2, around[effects.groups.first]).sum()
                self._expected[row, column] = totals.sum() - absorbed - np.sum(sums**2)
        sizes = np.array([g @ k**2, *[g.sum()] * len(self._within)])
        if (np.diag(self._expected) <= 1e-9 * sizes).any():
            raise InputError(
                'fit = "h3" cannot tell the variances apart: the covariates leave no freedom '
                'within or between the areas. Use fewer covariates, or fit = "reml".'
            )

    def variances(self, y: Array) -> Variances:
        g = self._within[0].g
        squares = []
        for each in self._within:
            within = each.with_response(y)[0]
            squares.append(within[-1, -1] - np.sum((within[-1, :-1] @ each.whitener) ** 2))
        squares.append(g @ y**2 - np.sum(((g * y) @ self._x @ self._whitener) ** 2))
        found = np.zeros(len(squares))
        for i, expected in enumerate(self._expected):
            found[i] = max(0, (squares[i] - expected @ found) / expected[i])
        upwards = np.zeros(self._free.size)
        upwards[self._free] = found[1:]
        area, subarea, *regions = self._nesting.as_ratios(upwards.tolist())
        return Variances(area, subarea, float(found[0]), tuple(regions))
