"""What users stored must open in every later release. The fixtures are never rewritten."""

import shutil

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from tests.support.pages import page_data, report
from tests.support.paths import FIXTURES

VERSIONS, MAPPED = sorted(FIXTURES.glob("v*")), sorted(FIXTURES.glob("mapped-v*"))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
@pytest.mark.parametrize("store", ["parquet.store", "zarr.store"])
def test_an_old_store_gives_the_estimates_that_it_gave(folder, store):
    job = sae.Job.from_toml(folder / "job.toml", census=sae.open_census(folder / store))
    ours, saved = sae.estimate(job).table, sae.load(folder / "output").table
    labels = ["level", "domain", "indicator", "n_survey", "n_census"]
    pd.testing.assert_frame_equal(ours[labels], saved[labels])
    assert_allclose(ours["estimate"], saved["estimate"], rtol=1e-5)


@pytest.mark.parametrize("store", ["parquet.store", "zarr.store"])
def test_a_store_of_version_2_keeps_its_cautions(store):
    job = sae.Job.from_toml(FIXTURES / "v1/job.toml", bootstrap=0, levels=[])
    ours = sae.estimate(job, census=FIXTURES / "stores-v2" / store).table
    assert_allclose(ours["estimate"], sae.estimate(job).table["estimate"], rtol=1e-5)
    with pytest.raises(sae.InputError, match="census's 'day' holds dates"):
        sae.estimate(job, census=FIXTURES / "stores-v2" / store, census_count="day")


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_an_old_output_opens_whole(folder, tmp_path):
    result = sae.load(folder / "output")
    written = pd.read_csv(folder / "output/estimates.csv")
    assert_allclose(result.table[["estimate", "mse"]], written[["estimate", "mse"]], rtol=1e-12)
    assert list(result.wide("area:sex").columns[:2]) == ["area", "sex"]
    assert result.model.sigma2_u > 0
    result.save(tmp_path, report=False)
    chunk = "replicates.zarr/census-eb/error/c/0/0/0"
    assert (tmp_path / chunk).read_bytes() == (folder / "output" / chunk).read_bytes()


@pytest.mark.parametrize("folder", MAPPED, ids=lambda path: path.name)
def test_an_old_output_keeps_its_map_people_and_figures(folder, tmp_path):
    out = shutil.copytree(folder / "output", tmp_path / "out")
    page = report(out)
    assert page_data(page)["map"]
    for title in ("Model against direct estimates", "Are the residuals normal?"):
        assert title in page
    people = pd.read_parquet(next(folder.glob("census.store/data-*")))["size"].sum()
    assert set(sae.load(out).summary().query("level == 'national'")["people"]) == {people}


@pytest.mark.parametrize("folder", MAPPED, ids=lambda path: path.name)
def test_old_checkpoints_resume_to_the_result_of_a_fresh_run(folder, tmp_path):
    job, out = sae.Job.from_toml(folder / "job.toml"), tmp_path / "out"
    saved = len(list(shutil.copytree(folder / "stopped", out).rglob("*.tallies.npz")))
    resumed = sae.estimate(job, out=out, report=False)
    assert resumed.run["checkpoints"]["blocks"] > resumed.run["checkpoints"]["reused"] == saved > 0
    columns = ["estimate", "mse", "mc_se"]
    # Another processor made the fixture, and its fit differs in the last digits.
    assert_allclose(resumed.table[columns], sae.estimate(job).table[columns], rtol=1e-4)
