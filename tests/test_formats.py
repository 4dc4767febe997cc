"""What users stored must open in every later release. The fixtures are never rewritten."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae

VERSIONS = sorted((Path(__file__).parent / "fixtures").glob("v*"))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
@pytest.mark.parametrize("store", ["parquet.store", "zarr.store"])
def test_an_old_store_gives_the_estimates_that_it_gave(folder, store):
    job = sae.Job.from_toml(folder / "job.toml", census=sae.open_census(folder / store))
    ours, saved = sae.estimate(job).table, sae.load(folder / "output").table
    labels = ["level", "domain", "indicator", "n_survey", "n_census"]
    pd.testing.assert_frame_equal(ours[labels], saved[labels])
    assert_allclose(ours["estimate"], saved["estimate"], rtol=1e-5)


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
