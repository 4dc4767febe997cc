"""Do direct intervals, of estimates and of ranks, hold the truth when clusters are few?

Log welfare is normal in each area, so the true indicators have closed forms.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri, stdtrit
from scipy.stats import rankdata

import sae_dist as sae
from pipelines.studies.experiment import Laboratory
from pipelines.studies.markdown import Row, section, table
from sae_dist.support.arrays import Array

CLUSTERS, HOUSEHOLDS = (2, 4, 10, 30), 10
RATES = np.linspace(0.02, 0.98, 49)  # of the areas
SIGMA, WITHIN_CLUSTERS, LINE = 0.6, 0.2, 100
_CENTRES = np.log(LINE) - SIGMA * ndtri(RATES)
TRUTH = {
    "mean": np.exp(_CENTRES + SIGMA**2 / 2),
    "fgt0": RATES,
    "fgt1": RATES - np.exp(_CENTRES + SIGMA**2 / 2) / LINE * ndtr(ndtri(RATES) - SIGMA),
}
_STREAM, _PAIRS = 10, 3


def draw(generator: np.random.Generator, clusters: int) -> pd.DataFrame:
    """Each area is a stratum. Weights differ between clusters, and sizes between households."""
    psu = np.repeat(np.arange(RATES.size * clusters), HOUSEHOLDS)
    shared, own = generator.normal(size=psu[-1] + 1)[psu], generator.normal(size=psu.size)
    noise = WITHIN_CLUSTERS**0.5 * shared + (1 - WITHIN_CLUSTERS) ** 0.5 * own
    return pd.DataFrame(
        {
            "area": psu // clusters,
            "psu": psu,
            "welfare": np.exp(_CENTRES[psu // clusters] + SIGMA * noise),
            "weight": generator.lognormal(0, 0.3, psu[-1] + 1)[psu],
            "size": generator.integers(1, 8, psu.size),
        }
    )


def trial(seed: int, number: int, clusters: int) -> dict[str, float]:
    """For one survey, the share of each kind of interval that holds the truth. None is a miss."""
    generator = np.random.default_rng([seed, _STREAM, number, clusters])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.InputWarning)
        result = sae.estimate(
            survey=draw(generator, clusters),
            method="direct",
            formula="welfare ~ 1",
            area="area",
            strata="area",
            cluster="psu",
            survey_weight="weight",
            household_size="size",
            indicators=list(TRUTH),
            poverty_line=LINE,
            seed=number,
            threads=0,
        )
    wide, found = result.wide(), {}
    for name, truth in TRUTH.items():
        found[name] = _holds(wide[f"{name}_lower"], truth, wide[f"{name}_upper"]).mean()
    rate, extreme = wide["fgt0"].to_numpy(), np.abs(RATES - 0.5) > 0.39
    reach = stdtrit(clusters - 1, 0.975) * np.sqrt(wide["fgt0_mse"].to_numpy())
    with np.errstate(all="ignore"):
        lower, upper = expit(logit(rate) + np.outer([-1, 1], reach / (rate * (1 - rate))))
    found["fgt0, extreme"] = _holds(wide["fgt0_lower"], RATES, wide["fgt0_upper"])[extreme].mean()
    found["logit"] = _holds(lower, RATES, upper).mean()
    found["logit, extreme"] = _holds(lower, RATES, upper)[extreme].mean()
    for name, sign in ("mean", 1), ("fgt0", -1):
        ranks = result.ranks(name).astype(float).sort_values("domain")
        true = rankdata(sign * TRUTH[name])
        found[f"{name} rank"] = _holds(ranks["rank_lower"], true, ranks["rank_upper"]).mean()
    pairs = generator.choice(RATES.size, (_PAIRS, 2), replace=False)
    gaps = pd.DataFrame([result.difference(a, b, "mean") for a, b in pairs])
    true = np.subtract(*TRUTH["mean"][pairs.T])
    return found | {"mean difference": _holds(gaps["lower"], true, gaps["upper"]).mean()}


def _holds(lower: Any, truth: Array, upper: Any) -> Array:
    return (np.asarray(lower) <= truth) & (truth <= np.asarray(upper))


def coverage(laboratory: Laboratory, populations: int) -> str:
    def row(clusters: int) -> Row:
        trials = pd.DataFrame(trial(laboratory.seed, n, clusters) for n in range(populations))
        shares = {str(name): f"{100 * share:.1f}" for name, share in trials.mean().items()}
        return {"clusters": str(clusters)} | shares

    return section(
        f"Direct intervals, over {populations:,} surveys of {RATES.size} areas",
        "The percentage of 95% intervals that hold the truth. Extreme rates are those up to 10% "
        "and from 90%.",
        table(map(row, CLUSTERS)),
    )
