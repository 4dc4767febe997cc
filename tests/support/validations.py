"""Clustered surveys with a known law, and the keys that validate methods on them."""

import numpy as np
import pandas as pd

from tests.support.countries import FORMULA, LINE

POORER = {"name": "census-eb", "label": "poorer", "formula": "income ~ roof"}


def clustered_survey(areas=15, clusters=4, households=6, *, seed=0, errors=None):
    """Log income follows the nested-error model. Cluster codes start again in each area."""
    rng, rows = np.random.default_rng(seed), areas * clusters * households
    area = np.arange(rows) // (clusters * households)
    survey = pd.DataFrame(
        {
            "area": [f"a{number:03}" for number in area],
            "cluster": np.arange(rows) // households % clusters,
            "size": rng.integers(1, 7, rows),
            "weight": rng.uniform(20, 60, rows),
            "school": rng.normal(0, 1, areas)[area] + rng.normal(0, 1, rows),
            "urban": rng.binomial(1, 0.5, rows),
            "roof": rng.choice(["straw", "tile", "tin"], rows),
        }
    )
    mean = 2.8 + 0.25 * survey["school"] + 0.2 * survey["urban"] + 0.3 * (survey["roof"] == "tile")
    noise = errors(rng, rows) if errors else rng.normal(0, 0.5, rows)
    return survey.assign(fitted=mean, income=np.exp(mean + rng.normal(0, 0.2, areas)[area] + noise))


def keys_for(survey, **keys):
    return {
        "survey": survey,
        "formula": FORMULA,
        "area": "area",
        "cluster": "cluster",
        "poverty_line": LINE,
        "indicators": ["fgt0", "mean"],
        "bootstrap": 0,
    } | keys
