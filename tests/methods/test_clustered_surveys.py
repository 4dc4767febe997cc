"""Methods with a model, on surveys of few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_dist as sae

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
CLUSTERS, ROWS = 12, 8


def country(surveyed, area_sd=0.2, cluster_sd=0.25):
    """A job with an area for each number of surveyed clusters, and four areas in a state."""
    generator, psu = np.random.default_rng(0), np.arange(len(surveyed) * CLUSTERS * ROWS) // ROWS
    area = psu // CLUSTERS
    census = pd.DataFrame({"psu": psu, "area": area, "state": area // 4})
    census["sex"] = np.arange(psu.size) % 2
    area_effect, own, error = generator.normal(size=(3, psu.size))
    effects = area_sd * area_effect[area] + cluster_sd * own[psu]
    income = np.exp(7 + 0.3 * census["sex"] + effects + 0.4 * error)
    survey = census.assign(income=income)[psu % CLUSTERS < np.array(surveyed)[area]]
    job = {"survey": survey, "census": census, "formula": "income ~ sex", "area": "area"}
    return job | {"cluster": "psu", "indicators": "mean", "bootstrap": 30, "threads": 0}


@pytest.mark.parametrize(
    ("keys", "areas"),
    [
        ({"method": "percentile-adjusted"}, [1, 9, 1, 14, 4]),
        ({"method": "percentile-adjusted", "adjustment": "rast"}, [1, 9, 1, 14, 4]),
        ({"method": "percentile-adjusted", "adjustment_level": "state"}, [1, 9, 1, 10, 4]),
        ({"method": "frequency-calibrated"}, [1, 9, np.nan, np.nan, 4]),
    ],
)
def test_adjusted_predictors_have_the_freedom_of_the_clusters_that_they_rest_on(keys, areas):
    job = country([2, 10, 1, 0, 5]) | {"strata": "area", "levels": ["state", "area:sex"]}
    result = sae.estimate(**job | keys)
    table = result.summary()
    freedom = np.array([*areas, 10, 4, *np.repeat(areas, 2)])
    reach = stats.t.ppf(0.975, freedom) * table["mse"] ** 0.5
    assert_allclose(table["upper"] - table["estimate"], reach)
    assert_allclose(table["mse"].isna(), np.isnan(freedom))
    assert "reliable" not in set(table["reliability"][freedom < 8].dropna())
    warned = any("one row or one cluster" in text for text in result.warnings)
    assert warned == np.isnan(areas[2])
    # The ranks read the same draws as a difference does.
    gap = result.difference(0, 1, "mean")
    assert gap["upper"] - gap["lower"] > reach[0]


@pytest.mark.parametrize(
    ("clusters", "cluster_sd", "keys", "advice"),
    [
        (3, 0.3, {}, 'Set subarea = "psu"'),
        (3, 0.3, {"subarea": "psu"}, None),
        (3, 0, {}, None),  # though the areas' effects raise the design variance
        (1, 0.3, {}, "cannot tell a cluster's effect from its area's"),
        (1, 0.3, {"cluster": "area"}, None),
    ],
)
def test_benchmarking_warns_of_clusters_that_the_model_lacks(clusters, cluster_sd, keys, advice):
    job = country([clusters] * 40, cluster_sd=cluster_sd) | {"benchmark": "state"}
    found = [text for text in sae.estimate(**job | keys).warnings if "design variance" in text]
    assert [advice in text for text in found] == [True] * bool(advice)
