import random

import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.engine.execution import blocks, tasks
from tests.conftest import start_cluster
from tests.support.countries import make_country

COUNTRY = make_country([40, 9000, 300, 2500, 25, 700, 1500, 60, 4000])
KEYS = {
    "household_size": "size",
    "indicators": ["mean", "fgt0", "fgt2", "gini", "qsr", "q10", "sen", "theil"],
    "levels": ["region", "sex", "area:sex", "national"],
    "method": ["census-eb", "eb"],
    "unit_id": "id",
    "draws": 14,
    "bootstrap": 7,
}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    store = tmp_path_factory.mktemp("census") / "store"
    return COUNTRY.job(
        **KEYS, census=sae.ingest(COUNTRY.census, store, area="area", partition_rows=1700)
    )


@pytest.fixture(scope="module")
def calm(job):
    return sae.estimate(**job)


def saved_bytes(result, folder):
    result.save(folder, report=False)
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "run.json")
    return {path.relative_to(folder): path.read_bytes() for path in files}


def global_random_state():
    _, words, place, *_ = np.random.get_state()  # noqa: NPY002
    return words.tolist(), place, random.getstate()


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 5])
def test_any_number_of_threads_gives_the_same_bytes_and_spares_global_random_state(
    job, calm, threads, tmp_path
):
    before = global_random_state()
    result = sae.estimate(**job, threads=threads)
    assert global_random_state() == before
    assert saved_bytes(result, tmp_path / "a") == saved_bytes(calm, tmp_path / "b")


@pytest.mark.slow
def test_worker_processes_give_the_same_bytes(job, calm, tmp_path):
    with (
        start_cluster(n_workers=2, threads_per_worker=1, processes=True) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        result = sae.estimate(**job, client=client)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert saved_bytes(result, tmp_path / "a") == saved_bytes(calm, tmp_path / "b")


def assert_same_numbers(result, calm):
    assert_allclose(result.table["estimate"], calm.table["estimate"], rtol=1e-5)
    assert_allclose(result.table["mse"], calm.table["mse"], rtol=1e-3, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("format", "rows"), [("parquet", 100_000), ("parquet", 333), ("zarr", 5000)]
)
def test_partitions_and_formats_move_nothing(job, calm, format, rows, tmp_path):
    census = sae.ingest(
        COUNTRY.census, tmp_path / "store", area="area", format=format, partition_rows=rows
    )
    assert_same_numbers(sae.estimate(**job | {"census": census}), calm)


@pytest.mark.parametrize(
    ("limit", "value"), [("_SUMMARY_BYTES", 2**23), ("_TASK_DRAWS", (10**5, 10**6))]
)
def test_cutting_the_draws_into_blocks_moves_nothing(job, calm, limit, value, monkeypatch):
    monkeypatch.setattr(blocks, limit, value)
    assert_same_numbers(sae.estimate(**job), calm)


def test_an_area_does_not_depend_on_what_else_is_asked(job, calm):
    alone = sae.estimate(**job | {"levels": [], "indicators": ["gini"], "bootstrap": 0}).table
    among = calm.table.query("level == 'area' and indicator == 'gini'").reset_index()
    # Levels that cut an area also cut its cells, whose noise is then another draw of the same law.
    room = np.where(alone["n_census"] > 300, 4 * np.hypot(alone["mc_se"], among["mc_se"]), 1e-9)
    assert ((alone["estimate"] - among["estimate"]).abs() < room).all()


@pytest.fixture(scope="module")
def base(job):
    keys = COUNTRY.job(
        census=job["census"],
        indicators=["fgt0", "gini"],
        poverty_line="60% median",
        draws=30,
        bootstrap=20,
    )
    return keys, sae.estimate(**keys).table


@pytest.mark.parametrize(
    "option",
    [
        {"seed": 1},
        {"draws": 31},
        {"bootstrap": 21},
        {"fit": "ml"},
        {"shift": 2},
        {"transform": "none"},
        {"bottom_code": 8},
        {"household_size": "size"},
        {"survey_weight": "size"},
        {"unit_id": "id"},
        {"plain_monte_carlo": True},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:`bottom_code` raised", "ignore:The variance of the area")
def test_every_option_changes_the_result(base, option):
    keys, table = base
    changed = sae.estimate(**keys | option).table
    assert not np.allclose(table["mse"], changed["mse"], rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "keys", [{}, {"indicators": ["fgt0", "fuzzy_monetary"]}, {"method": "hb", "bootstrap": 200}]
)
def test_domains_taken_in_turns_give_the_same_numbers(job, keys, monkeypatch):
    """That bounds a worker's memory, however many domains and replicates there are."""
    job = job | {"method": "eb", "indicators": ["mean", "gini", "theil"]} | keys
    at_once, held, finish = sae.estimate(**job), [], tasks.finish

    def measured(shared, number, *parts):
        tallies = [tally for part in parts for tally in part.tallies]
        held.append(sum(tally.total.nbytes + tally.count.nbytes for tally in tallies))
        return finish(shared, number, *parts)

    monkeypatch.setattr(tasks, "finish", measured)
    monkeypatch.setattr(blocks, "_TALLY_BYTES", 3000)
    assert_same_numbers(sae.estimate(**job), at_once)
    assert 0 < max(held) <= 3000
