"""What a model's coefficients and effects tell of withheld areas."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sae_dist.disclosure.recovery import further_effects
from sae_dist.methods.estimator import FittedRows
from sae_dist.support.arrays import Array, one_blas_thread

_ROUNDING = 1e-8
_SINGLE = 1e-5  # the census's means are summed in single precision
_MOSTLY = 0.5  # of a prediction's weight


@dataclass(frozen=True)
class Regression(FittedRows):
    ids: Array  # each of its areas' domain, or -1

    def further_effects(self, withheld: Array, size: Array) -> Array:
        """The areas whose effects would give away that of a withheld one."""
        if not (hidden := np.append(withheld, True)[self.ids]).any():
            return self.ids[:0]
        order = np.argsort(size[self.ids], kind="stable")
        with one_blas_thread():
            return self.ids[further_effects(self.x, self.area, hidden, order)]

    def secret_terms(self, withheld: Array) -> list[str]:
        """Those in a combination of coefficients that rests on withheld areas alone."""
        moved = np.abs(self._free(withheld)) * np.linalg.norm(self.x, axis=0)[:, None]
        secret = (moved > _SINGLE * moved.max(axis=0)).any(axis=1)
        return [term for term, own in zip(self.terms, secret, strict=True) if own]

    def leaning(self, withheld: Array, means: Callable[[], tuple[Array, Array]]) -> Array:
        """The areas that such combinations mostly predict. `means` gives all, with their x."""
        if not (free := self._free(withheld)).size:
            return self.ids[:0]
        areas, x = means()
        return areas[np.abs(x @ free @ (self.x @ free).sum(axis=0)) > _MOSTLY]

    def _free(self, withheld: Array) -> Array:
        """(terms, directions) in which the coefficients move no published area's fitted values."""
        basis, triangle = self._factors
        with one_blas_thread():
            own = basis[np.append(withheld, False)[self.ids][self.area]]
            share, directions = np.linalg.eigh(own.T @ own)
            return np.linalg.solve(triangle, directions[:, share > 1 - _ROUNDING])

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        with one_blas_thread():
            return np.linalg.qr(self.x)
