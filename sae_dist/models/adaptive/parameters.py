"""What prediction needs of the adaptive model: its best parameters, and others as likely."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sae_dist.models.adaptive.context import Context
from sae_dist.models.adaptive.fitted import AdaptiveFit
from sae_dist.models.adaptive.mixture import Mixture
from sae_dist.models.nested_error.fit import Fit, Level
from sae_dist.support.arrays import Array

Solved = tuple[Fit, Array]  # a fit, and the coefficients at which its effects are wanted


@dataclass(frozen=True)
class Parameters:
    """In each fit the levels have their roles for the census."""

    fit: Fit  # its beta has the bending's too, and its sigma2_e is the variance of e
    of_context: Array  # the coefficients of a `Context`, if there is one
    mixture: Mixture
    cluster_sd: float
    spreads: Fit | None  # its one coefficient is what all log spreads share
    cluster_spread_sd: float
    tilts: Fit | None


class ParameterLaw:
    """What the survey says of the parameters."""

    def __init__(self, fit: AdaptiveFit, context: Context | None = None) -> None:
        self._fit, self._mean = fit, context.mean if context else fit.mean
        spreads, tilts = (
            (own.fit, own.fit.beta) if own else None for own in (fit.spreads, fit.tilts)
        )
        mean = self._mean.fit, self._mean.fit.beta
        self.best = self._parameters(mean, spreads, tilts, fit.mixture, None)

    def drawn(self, generators: Sequence[np.random.Generator]) -> list[Parameters]:
        """One set for each generator, which is used in the same way however many there are."""
        fit, means = self._fit, list(self._mean.drawn(generators))
        spreads, tilts = (
            list(own.drawn(generators)) if own else [None] * len(generators)
            for own in (fit.spreads, fit.tilts)
        )
        same_size = bool(fit.spreads)
        mixtures = fit.binned.drawn(
            fit.mixture, fit.unknown_spread, generators, same_size=same_size
        )
        return [
            self._parameters(means[r], spreads[r], tilts[r], mixtures.take(r), generator)
            for r, generator in enumerate(generators)
        ]

    def _parameters(
        self,
        mean: Solved,
        spreads: Solved | None,
        tilts: Solved | None,
        mixture: Mixture,
        generator: np.random.Generator | None,
    ) -> Parameters:
        own, groups = self._fit, self._fit.groups
        of_spreads, of_tilts, spread_sd = None, None, 0.0
        if own.spreads and spreads:
            levels = own.spreads.levels_at(*spreads)
            of_spreads = replace(groups.as_known(spreads[0], levels), beta=spreads[1])
            spread_sd = self._cluster_sd(levels)
        if own.tilts and tilts:  # what all areas share is in beta already
            levels = own.tilts.levels_at(tilts[0], np.zeros(1))
            of_tilts = groups.down_to_areas().as_known(tilts[0], levels)
        levels, (beta, of_context) = (
            self._mean.levels_at(*mean),
            np.split(mean[1], [own.mean.fit.beta.size]),
        )
        fit = replace(
            groups.as_known(mean[0], levels),
            beta=beta,
            sigma2_e=mixture.variance,
            transform=own.transform,
            scale=own.spread.scale(generator) if own.spread else None,
        )
        cluster_sd = self._cluster_sd(levels)
        return Parameters(fit, of_context, mixture, cluster_sd, of_spreads, spread_sd, of_tilts)

    def _cluster_sd(self, levels: list[Level]) -> float:
        return levels[-1].sigma2 ** 0.5 if self._fit.groups.has_clusters else 0.0
