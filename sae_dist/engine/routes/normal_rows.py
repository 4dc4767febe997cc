"""Each row's y as a normal law or a mixture of them, for the routes that draw no households."""

import numpy as np

from sae_dist.engine.laws.law import Errors, LinearMean
from sae_dist.engine.laws.mixture import MixtureErrors, moments_of
from sae_dist.engine.laws.scenarios import Scenarios, Wanted
from sae_dist.engine.population.cells import Cells
from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.units import Units
from sae_dist.kernels.integrate import Components, Normals
from sae_dist.models.adaptive.mixture import THREE_NODES, TWO_NODES
from sae_dist.support.arrays import Array


def has_linear_rows(scenarios: Scenarios, *errors: type[Errors]) -> bool:
    """Whether `normal_rows` may stand for drawing the households, if their errors are of these.

    It asks for the very classes, as a subclass could draw anything.
    """
    law, in_full = scenarios.law, scenarios.subsample is None
    is_known = type(law.mean) is LinearMean and type(law.errors) in errors
    return is_known and in_full and scenarios.wanted is not Wanted.CENSUS


def normal_rows(gauge: Gauge, units: Units, scenarios: Scenarios, chunk: range) -> Normals:
    """The law of each row's y in some scenarios, before the effects and with normal errors."""
    law = scenarios.law
    frames, (mean, k) = law.transform.take(chunk), law.rows_in(chunk, units, gauge.spec)
    if isinstance(law.errors, MixtureErrors) and not k.size:  # components scale `own_variance`
        k = np.ones_like(mean)
    error_variance = (law.errors.sigma_in(chunk) / frames.unit)[:, None] ** 2
    variance = np.repeat(error_variance * (not k.size), units.area_keys.size, axis=1)
    if isinstance(units, Cells):
        assert isinstance(law.mean, LinearMean)
        slopes = gauge.spec.slopes(law.mean.beta[chunk])[0]
        variance += units.hidden_variance(slopes / frames.unit[:, None])
    variance = variance[:, units.groups.area].astype(np.float32, order="C")
    return Normals(
        mean=mean,
        effect=np.zeros_like(variance),
        variance=variance,
        own_variance=error_variance.astype(np.float32) * k * k,
        observed=scenarios.observed_in(chunk),
        inverse=frames.inverse,
    )


def unmixed(rows: Normals) -> Components:
    one, none = np.ones((len(rows.mean), 1)), np.zeros(rows.effect.shape)
    return Components(*_singles(one, 0 * one, one, np.zeros(1), none, none, none[:, :0]))


def mixed(
    rows: Normals, units: Units, scenarios: Scenarios, chunk: range, area_clusters: Array
) -> tuple[Normals, Components]:
    """The same rows, which have their effects, under `MixtureErrors`.

    In a drawn census, the mean effect of an area's clusters is drawn, and what they differ by
    counts as if each household had its own. Likewise for their spreads.
    """
    errors, groups, segments = scenarios.law.errors, units.groups, units.segments
    assert isinstance(errors, MixtureErrors)
    unit = scenarios.law.transform.take(chunk).unit[:, None]
    effect_sd, spread_sd = errors.cluster_sds(chunk).T[..., None]
    effect, shared = rows.effect, np.zeros(groups.area.size)
    if scenarios.realised:
        spread, tilt = errors.drawn_by_group(scenarios, chunk, groups)
        spread_variance, tilt_variance = np.zeros(1), None
        if errors.clusters:
            shared[units.segment_group] = 1 / area_clusters[segments.domains[:, 0]]
            of_effect, of_spread = (
                scenarios.normals(part, groups.area_keys, chunk)[:, groups.area] * np.sqrt(shared)
                for part in ("clusters", "cluster spreads")
            )
            effect, spread = effect + effect_sd / unit * of_effect, spread + spread_sd * of_spread
    else:
        spread, spread_variance = moments_of(errors.spreads, chunk, groups)
        tilt, tilt_variance = moments_of(errors.tilts, chunk, groups)

    mean, further = rows.mean, rows.mean[:, :0]
    if errors.tilts:
        group = np.repeat(units.segment_group, segments.length)
        away = (units.x[-1] - errors.centres_of(groups)[group]).astype(np.float32)
        mean = mean + (tilt / unit).astype(np.float32)[:, group] * away
        if tilt_variance is not None:
            further = (tilt_variance / unit**2)[:, group] * away**2
    variance = rows.variance + (effect_sd / unit) ** 2 * (1 - shared)
    unknown_spread = np.sqrt(spread_variance + spread_sd**2 * (1 - shared))
    # A truth's unknown spread is its clusters' alone, for which two nodes are enough.
    nodes, chances = TWO_NODES if scenarios.realised else THREE_NODES
    if not (errors.spreads and (errors.clusters or not scenarios.realised)):
        nodes, chances = np.zeros(1), np.ones(1)
    own = errors.mixtures.take(chunk)
    shares = np.kron(chances, own.shares)
    shape = shares, np.tile(own.means, nodes.size), np.tile(own.sds**2, nodes.size)
    components = _singles(*shape, np.repeat(nodes, len(own)), spread, unknown_spread, further)
    mean, effect, variance = _singles(mean, effect, variance)
    return rows._replace(mean=mean, effect=effect, variance=variance), Components(*components)


def _singles(*arrays: Array) -> list[Array]:
    return [np.require(each, np.float32, ["C", "W"]) for each in arrays]
