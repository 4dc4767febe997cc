"""The methods of a job read the census together, and get what each would get alone."""

from collections import Counter

import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.census.formats import PartitionFile
from sae_dist.engine.population import units
from tests.support.countries import make_country

COUNTRY = make_country((300,) * 8 + (1500,), surveyed=40)
KEYS = {"levels": ["region", "sex"], "household_size": "size", "draws": 8, "bootstrap": 4}
KEYS |= {"indicators": ["mean", "fgt0", "gini"]}
MEAN = {"indicators": ["mean"]}
ALIKE = ["census-eb", {"name": "census-eb", "label": "shifted", "transform": "log-shift"}, "ell"]
UNLIKE = [
    "census-eb",
    {"name": "eb", "unit_id": "id", "formula": "income ~ school + I(school^2)"},
    {"name": "hb", "levels": ["national"]},
    *("m-quantile", "direct", {"name": "eblup"} | MEAN, {"name": "synthetic"} | MEAN),
    {"name": "fay-herriot", "formula": "income ~ urban", "levels": ["region"]} | MEAN,
]
pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    store = tmp_path_factory.mktemp("shared") / "store"
    census = sae.ingest(COUNTRY.census, store, area="area", partition_rows=1000)
    return COUNTRY.job(census=census, **KEYS)


@pytest.fixture
def reads(monkeypatch):
    """How often each column of each partition is read."""
    counts, read = Counter(), PartitionFile.read

    def counted(file):
        counts.update((file.path, column.name) for column in file.columns)
        return read(file)

    monkeypatch.setattr(PartitionFile, "read", counted)
    return counts


@pytest.mark.parametrize("methods", [["census-eb"], ALIKE, UNLIKE])
@pytest.mark.parametrize("withhold_below", [0, 200])
def test_no_column_is_read_more_than_twice(job, reads, methods, withhold_below):
    sae.estimate(**job, method=methods, withhold_below=withhold_below)
    assert max(reads.values()) == 2
    reads.clear()
    assert sae.check(**job, method=methods).ok
    assert max(reads.values()) == 1


def test_methods_that_need_only_sums_read_once(job, reads):
    sae.estimate(**job | {"draws": 200}, method=UNLIKE[4:], direct_estimator="hajek")
    assert max(reads.values()) == 1


def test_methods_that_read_alike_also_build_the_models_columns_once(job, monkeypatch):
    made, complete_rows = [], units.complete_rows
    monkeypatch.setattr(units, "complete_rows", lambda *a: made.append(1) or complete_rows(*a))
    sae.estimate(**job, method="census-eb")
    alone = len(made)
    sae.estimate(**job, method=ALIKE)
    assert len(made) == 2 * alone


@pytest.mark.parametrize("methods", [ALIKE, UNLIKE])
def test_each_method_gets_the_bytes_that_it_gets_alone(job, methods, client):
    together = sae.estimate(**job, method=methods, client=client)
    for entry, label in zip(methods, together.run["methods"], strict=True):
        table = entry if isinstance(entry, dict) else {"name": entry}
        keys = {k: v for k, v in job.items() if k not in ("draws", "bootstrap")}
        options = sae.job.METHODS[table["name"]].options
        keys |= {key: job[key] for key in ("draws", "bootstrap") if key in options}
        own = together.table[together.table["method"] == label].reset_index(drop=True)
        alone = sae.estimate(**keys, method=table).table
        pd.testing.assert_frame_equal(own, alone, check_exact=True)


def test_two_labels_for_one_method_can_share_their_checkpoints(job, tmp_path):
    twins = ["census-eb", {"name": "census-eb", "label": "twin"}]
    first, again = (sae.estimate(**job, method=twins, out=tmp_path, report=False) for _ in "12")
    assert first.warnings == again.warnings == []
    assert again.run["checkpoints"]["reused"] == again.run["checkpoints"]["blocks"]
    pd.testing.assert_frame_equal(first.table, again.table, check_exact=True)


@pytest.mark.parametrize("method", ["census-eb", "percentile-adjusted"])
def test_no_checkpoint_outlives_a_change_in_the_users_function(job, tmp_path, method):
    def run(factor):
        def highest(welfare, weights):
            return factor * welfare.max()

        keys = job | {"indicators": [highest], "draws": 200, "bootstrap": 0}
        return sae.estimate(**keys, method=method, out=tmp_path, report=False).table["estimate"]

    assert (2 * run(1) == run(2)).all()
