"""Census EB as the textbooks give it, in plain NumPy: an area at a time, a draw at a time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import sae_dist as sae
from pipelines.benchmark.workload import COVARIATES, INDICATORS, POVERTY_LINE
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Area:
    fitted: Array  # x'beta plus the predicted effect, for each household
    people: Array
    effect_sd: float
    error_sd: float


def prepare_areas(census: pd.DataFrame, model: sae.Model) -> dict[str, Area]:
    """All that is done once, and so is left out of the timing."""
    beta, effects, record = model.beta, model.area_effects, model.to_dict()
    areas = {}
    for code, rows in census.groupby("area"):
        effect, variance = 0.0, record["sigma2_u"]
        if str(code) in effects.index:
            effect, variance = effects.loc[str(code), ["effect", "variance"]]
        fitted = beta["Intercept"] + rows[COVARIATES].to_numpy(float) @ beta[COVARIATES].to_numpy()
        people = rows["size"].to_numpy(float)
        areas[str(code)] = Area(fitted + effect, people, variance**0.5, record["sigma2_e"] ** 0.5)
    return areas


def simulate(areas: dict[str, Area], job: str, draws: int) -> Array:
    """The indicators of "poverty" or "full", shaped (areas, indicators, draws)."""
    generator = np.random.default_rng(0)
    values = np.empty((len(areas), len(INDICATORS[job]), draws))
    for area, own in zip(areas.values(), values, strict=True):
        shares = area.people / area.people.sum()
        for draw in range(draws):
            effect = generator.normal(0, area.effect_sd)
            welfare = np.exp(area.fitted + generator.normal(effect, area.error_sd, shares.size))
            own[:4, draw] = _poverty(welfare, shares)
            if job == "full":
                own[4:, draw] = _inequality(welfare, shares)
    return values


def _poverty(welfare: Array, shares: Array) -> list[Array]:
    gap = np.maximum(1 - welfare / POVERTY_LINE, 0)
    return [shares @ term for term in (welfare, welfare < POVERTY_LINE, gap, gap * gap)]


def _inequality(welfare: Array, shares: Array) -> list[Array]:
    order = np.argsort(welfare)
    shares = shares[order]
    held = shares * welfare[order]
    population, lorenz = np.cumsum(shares), np.cumsum(held)
    gini = 1 - shares @ (2 * lorenz - held) / lorenz[-1]
    bottom, below_top = np.interp([0.2, 0.8], population, lorenz)
    return [gini, (lorenz[-1] - below_top) / bottom]
