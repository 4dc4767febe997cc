import errno
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.engine.execution import blocks
from sae_dist.engine.routes.route import Route
from sae_dist.storage.location import Folder
from tests.support.countries import make_country
from tests.support.stopped_runs import counts, numbers_in, run, stop_after

COUNTRY = make_country([40, 3000, 300, 700, 25, 700, 900, 60, 1200])
METHODS = {
    "census-eb": {"indicators": ["mean", "fgt0", "gini", "sen"], "household_size": "size"},
    "eb": {"method": "eb", "unit_id": "id", "double_bootstrap": True},
    "plain": {"plain_monte_carlo": True, "indicators": ["fgt0", "median"]},
    "benchmarked": {"benchmark": "region", "survey_weight": "size", "indicators": ["mean"]},
    "fuzzy": {"indicators": ["fuzzy_monetary"]},
    "m-quantile": {"method": "m-quantile"},
    "percentile-adjusted": {"method": "percentile-adjusted", "draws": 200},
    "hb": {"method": "hb", "bootstrap": 0},
}
pytestmark = pytest.mark.filterwarnings("ignore:The .mse. of 'percentile-adjusted'")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    store = tmp_path_factory.mktemp("census") / "store"
    census = sae.ingest(COUNTRY.census, store, area="area", partition_rows=1000)
    return COUNTRY.job(census=census, levels=["region", "national"], draws=8, bootstrap=8)


@pytest.fixture(scope="module")
def calm(job, tmp_path_factory):
    out = tmp_path_factory.mktemp("calm")
    run(job, out)
    return out


@pytest.fixture
def finished(calm, tmp_path):
    return shutil.copytree(calm, tmp_path / "out")


def checkpoints_in(out):
    return sorted((out / "checkpoints").glob("*/*.npz"))


@pytest.mark.parametrize("keys", METHODS.values(), ids=METHODS)
def test_a_run_that_is_stopped_twice_gives_the_bytes_of_a_calm_one(job, keys, tmp_path):
    sae.estimate(**job | keys).save(tmp_path / "calm", report=False)
    stop_after(1, job | keys, tmp_path / "out")
    # Four of the plain job's nodes hand on households' values, and alone are of no use.
    stop_after(5 if keys.get("plain_monte_carlo") else 2, job | keys, tmp_path / "out")
    reused, total = counts(run(job | keys, tmp_path / "out"))
    assert 0 < reused < total
    assert numbers_in(tmp_path / "out") == numbers_in(tmp_path / "calm")


@pytest.mark.slow
@pytest.mark.parametrize("limit", [("_SUMMARY_BYTES", 2**20), ("_TASK_DRAWS", (10**3, 10**4))])
def test_any_checkpoints_may_be_missing(job, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, *limit)
    job = job | {"indicators": ["fgt0", "sen"], "levels": ["sex", "national"]}
    total = counts(run(job, tmp_path / "calm"))[1]
    stop_after(total - 1, job, tmp_path / "late")
    rng = np.random.default_rng(0)
    for share in (0.1, 0.5):
        out = shutil.copytree(tmp_path / "late", tmp_path / str(share))
        for file in checkpoints_in(out):
            if rng.random() < share:
                file.unlink()
        assert 0 < counts(run(job, out))[0] < total
        assert numbers_in(out) == numbers_in(tmp_path / "calm")


def test_a_finished_job_computes_nothing_again(job, calm, finished, monkeypatch, capsys):
    monkeypatch.delattr(Route, "summarise")
    reused, total = counts(run(job, finished))
    assert reused == total > 0
    assert f"Resuming: {total} of {total} blocks" in capsys.readouterr().err
    assert numbers_in(finished) == numbers_in(calm)


@pytest.mark.parametrize("name", ["census-eb", "eb", "benchmarked", "fuzzy", "m-quantile", "plain"])
def test_a_longer_bootstrap_draws_only_the_further_replicates(job, name, tmp_path, monkeypatch):
    job = job | METHODS[name]
    fresh = sae.estimate(**job | {"bootstrap": 12}).table
    run(job, tmp_path)
    summarise, first_replicates = Route.summarise, set()

    def watched(route, units, sets, draws):
        first_replicates.update(own.start / s.draws for s, own in zip(sets, draws, strict=True))
        return summarise(route, units, sets, draws)

    monkeypatch.setattr(Route, "summarise", watched)
    longer = run(job, tmp_path, bootstrap=12).table
    assert first_replicates == {8}
    columns = ["estimate", "mse"]
    assert_allclose(longer[columns], fresh[columns], rtol=1e-12 if name == "plain" else 0)


def test_a_shorter_bootstrap_uses_no_replicate_beyond_it(job, finished):
    shorter = run(job, finished, bootstrap=5).table
    assert shorter.equals(sae.estimate(**job | {"bootstrap": 5}).table)


def with_one_value_changed(frame, column):
    frame = frame.copy()
    frame.loc[3, column] += 1
    return frame


@pytest.mark.parametrize(
    "change",
    [
        {"survey": with_one_value_changed(COUNTRY.survey, "income")},
        {"seed": 1},
        {"poverty_line": 14.001},
        {"indicators": ["mean", "fgt0", "fgt2", "fgt1"]},
        {"household_size": "size"},
        {"levels": ["sex", "national"]},
        {"formula": "income ~ school + urban"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_job_reuses_nothing(job, change, finished):
    before = {file.parent for file in checkpoints_in(finished)}
    result = run(job | change, finished)
    assert counts(result)[0] == 0
    assert result.table.equals(sae.estimate(**job | change).table)
    assert not before & {file.parent for file in checkpoints_in(finished)}


@pytest.mark.parametrize(
    ("census", "is_same"),
    [
        (COUNTRY.census, True),
        (with_one_value_changed(COUNTRY.census, "school"), False),
        (COUNTRY.census.replace({"area": {"a008": "a009"}}), False),
    ],
    ids=["moved", "a value", "an area's name"],
)
def test_the_census_counts_by_its_content(job, census, is_same, finished, tmp_path):
    store = sae.ingest(census, tmp_path / "store", area="area", partition_rows=1000)
    reused, total = counts(run(job, finished, census=store))
    assert reused == total * is_same


def test_changed_area_data_reuses_nothing(job, tmp_path):
    rain = COUNTRY.census.groupby("area")["school"].max().rename("rain").reset_index()
    job = job | {"formula": "income ~ school + rain", "bootstrap": 0}
    run(job, tmp_path, area_data=rain)
    assert counts(run(job, tmp_path, area_data=rain))[0] > 0
    rain.loc[2, "rain"] += 0.1  # an area with no survey, so the fit stays as it was
    assert counts(run(job, tmp_path, area_data=rain))[0] == 0


def test_a_function_that_keeps_its_name_is_computed_again(job, tmp_path):
    def scaled(factor):
        def top(welfare, weights):
            return factor * welfare.max()

        return run(job, tmp_path, indicators=[top], bootstrap=0).table["estimate"]

    assert_allclose(scaled(2), 2 * scaled(1), rtol=1e-6)


def flip_a_bit(files):
    content = bytearray(files[0].read_bytes())
    content[content.index(b"total.0") + 220] ^= 1
    files[0].write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda files: files[0].write_bytes(files[0].read_bytes()[:-100]),
        lambda files: files[0].write_bytes(b""),
        lambda files: shutil.copy(files[1], files[0]),
    ],
    ids=["a bit", "cut short", "empty", "another block's"],
)
def test_a_damaged_checkpoint_is_computed_again(job, calm, finished, damage):
    damage(checkpoints_in(finished))
    with pytest.warns(sae.InputWarning, match=r"Damaged checkpoints are computed again \(1\)"):
        reused, total = counts(run(job, finished))
    assert 0 < reused < total
    assert numbers_in(finished) == numbers_in(calm)
    assert counts(run(job, finished)) == (total, total)


def test_checkpoints_put_under_another_fit_are_not_believed(job, calm, tmp_path):
    other = job | {"survey": with_one_value_changed(COUNTRY.survey, "income")}
    fresh = run(other, tmp_path).table
    for file in checkpoints_in(calm):
        shutil.copy(file, checkpoints_in(tmp_path)[0].parent)
    again = run(other, tmp_path)
    assert counts(again)[0] == 0
    assert again.table.equals(fresh)


def test_the_run_goes_on_when_checkpoints_cannot_be_written(job, calm, tmp_path, monkeypatch):
    write = Folder.write

    def full(folder, name, content):
        if name.endswith(".npz"):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(folder, name, content)

    monkeypatch.setattr(Folder, "write", full)
    with pytest.warns(sae.InputWarning, match="without further checkpoints.*No space left"):
        run(job, tmp_path)
    assert numbers_in(tmp_path) == numbers_in(calm)


def test_a_stopped_run_leaves_the_earlier_result(job, calm, finished):
    stop_after(2, job, finished, seed=1)
    assert numbers_in(finished) == numbers_in(calm)


@pytest.mark.parametrize(
    "keys", [{"withhold_below": 30}, {"keep_replicates": False}, {"checkpoints": False}], ids=str
)
@pytest.mark.filterwarnings("ignore:.*withh")
def test_no_checkpoint_stays_where_none_is_wanted(job, finished, keys):
    run(job | keys, finished)
    assert not (finished / "checkpoints").exists()


def test_other_files_among_the_checkpoints_are_left_alone(job, finished):
    (finished / "checkpoints/notes.txt").write_text("mine")
    run(job, finished, keep_replicates=False)
    assert [path.name for path in (finished / "checkpoints").iterdir()] == ["notes.txt"]


def test_no_checkpoint_holds_a_value_for_each_household(job, tmp_path):
    # Each sex lies in every partition and is ranked exactly, so its values travel between tasks.
    small = make_country([150] * 12)
    store = sae.ingest(small.census, tmp_path / "store", area="area", partition_rows=150)
    job = small.job(census=store, levels=["sex"], indicators=["median"], draws=8, bootstrap=4)
    stop_after(counts(run(job, tmp_path / "calm"))[1] - 1, job, tmp_path / "out")
    files = checkpoints_in(tmp_path / "out")
    assert files
    for file in files:
        with np.load(file) as arrays:
            assert max(max(array.shape, default=1) for array in arrays.values()) < 100
