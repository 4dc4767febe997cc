"""From the adaptive model's parameters to the errors of the census's law."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sae_dist import engine
from sae_dist.methods.fitted_laws import effects_given
from sae_dist.models.adaptive.fitted import AdaptiveFit
from sae_dist.models.adaptive.mixture import Mixture
from sae_dist.models.adaptive.parameters import Parameters
from sae_dist.models.nested_error.fit import Fit


def with_errors(
    normal: engine.Law,
    fit: AdaptiveFit,
    parameters: Sequence[Parameters],
    groups: engine.EffectGroups,
    assumed_size: int,
) -> engine.Law:
    """`normal` has the parameters' means, effects and k. The simple model needs no more."""
    best = parameters[0]
    if fit.is_normal and not (fit.groups.has_clusters or best.spreads or best.tilts):
        return normal

    def effects(fits: Sequence[Fit | None]) -> engine.NormalEffects | None:
        present = [each for each in fits if each]
        return effects_given(present, fit.survey, groups) if present else None

    clusters = None
    if fit.groups.has_clusters:
        sds = np.array([[own.cluster_sd, own.cluster_spread_sd] for own in parameters])
        clusters = engine.ClusterEffects(sds, assumed_size or 1)
    errors = engine.MixtureErrors(
        np.exp([own.spreads.beta[0] if own.spreads else 0.0 for own in parameters]),
        Mixture.stacked([own.mixture for own in parameters]),
        clusters,
        spreads=effects([own.spreads for own in parameters]),
        tilts=effects([own.tilts for own in parameters]),
        centres=effects([fit.centres] if best.tilts else []),
        scales=normal.errors.scales,
    )
    return replace(normal, errors=errors)
