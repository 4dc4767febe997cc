"""Countries in which the model holds, and awkward surveys of them."""

import numpy as np
import pandas as pd

INDICATORS = ["mean", "median", "fgt0", "fgt1", "fgt2", "gini", "qsr", "theil", "rmpg"]
DESIGNS = {
    "plain": {},
    "small": {"areas": 12, "clusters": 2},
    "skewed": {"sigma": 1.0, "slope": 0.8, "areas": 20},
    "telling covariates": {"sigma": 0.15, "slope": 0.8},
    "unequal weights": {"weights": 1.0},
    "clusters": {"alike": 0.7, "named": True},
    "unnamed clusters": {"alike": 0.5},
    "poor areas only": {"poor_only": True},
}


def sound_job(
    seed,
    *,
    areas=40,
    clusters=5,
    sigma=0.5,
    slope=0.4,
    weights=0.0,
    alike=0.0,
    named=False,
    poor_only=False,
):
    """Keywords for `sae.estimate`. Areas differ in size, and their samples do not.

    `alike` is the share of the covariate's variance that lies between clusters of 8 households.
    """
    rng = np.random.default_rng(seed)
    level = rng.normal(0, 0.6, areas)
    of_cluster = np.repeat(np.arange(areas), np.rint(30 * np.exp(level)).astype(int) + clusters)
    cluster = np.repeat(np.arange(of_cluster.size), 8)
    area = of_cluster[cluster]
    x = level[area] + alike**0.5 * rng.normal(size=of_cluster.size)[cluster]
    x += (1 - alike) ** 0.5 * rng.normal(size=area.size)
    y = 3 + slope * x + rng.normal(0, 0.2, areas)[area] + rng.normal(0, sigma, area.size)
    people = pd.DataFrame({"area": area, "region": area % 4, "cluster": cluster, "x": x})
    people = people.assign(size=rng.integers(1, 7, area.size), income=np.exp(y))
    is_drawn = cluster - np.searchsorted(of_cluster, area) < clusters
    survey = people[is_drawn & ((level[area] < 0) | (not poor_only))]
    keys = {"cluster": "cluster"} if named else {}
    if weights:
        survey = survey.assign(w=rng.lognormal(0, weights, len(survey)))
        keys["survey_weight"] = "w"
    return keys | {
        "survey": survey,
        "census": people.drop(columns="income"),
        "formula": "income ~ x",
        "area": "area",
        "levels": ["region"],
        "household_size": "size",
        "poverty_line": np.quantile(people["income"], [0.02, 0.25]).round(2).tolist(),
        "indicators": INDICATORS,
        "bootstrap": 0,
        "draws": 8,
    }
