"""The two passes over the census, against a full sort of the very same draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.engine.execution import blocks
from tests import oracle
from tests.support.countries import make_country

PROBES = 400


def probed(country, tmp_path, partition_rows, **keys):
    """One draw's degrees and welfare in households that are each a domain, and the whole draw.

    The user's function sees the same draws as the fuzzy index.
    """
    census, seen = country.census, {}
    extremes = [*np.argsort(census["school"])[:20], *np.argsort(census["school"])[-20:]]
    surveyed = np.flatnonzero(census["id"].isin(country.survey["id"]))[:100]
    rows = np.unique([*extremes, *surveyed, *range(PROBES)])
    census["probe"] = -1
    census.loc[rows, "probe"] = rows

    def welfare(values, weights):
        if values.size == len(census):
            seen["nation"] = values, weights
        return values[0]

    store = sae.ingest(census, tmp_path / "store", area="area", partition_rows=partition_rows)
    job = country.job(census=store, household_size="size", levels=["probe", "national"], **keys)
    wide = sae.estimate(**job, indicators=["fuzzy_monetary", welfare], draws=1, bootstrap=0)
    return wide.wide("probe").query("probe >= 0"), *seen["nation"]


@pytest.mark.parametrize(
    ("sizes", "partition_rows", "shape", "keys"),
    [
        ([300] * 6, 250, {}, {}),
        ([30_000] * 6, 7000, {}, {"fuzzy_alpha": 6}),
        ([100_000] * 6, 250_000, {"sigma_e": 2, "skewed": True}, {"fuzzy_alpha": 1}),
        ([60_000] * 6, 50_000, {"surveyed": 5000}, {"method": "eb", "unit_id": "id"}),
        ([60_000] * 6, 50_000, {}, {"transform": "none", "bottom_code": 5}),
    ],
    ids=["small", "steep", "heavy tails", "ties in the survey", "ties at the floor"],
)
@pytest.mark.filterwarnings("ignore:`bottom_code` raised", "ignore:(Some|One) census")
@pytest.mark.filterwarnings("ignore:The variance of the area effects")
def test_a_households_degree_is_that_of_a_full_sort(tmp_path, sizes, partition_rows, shape, keys):
    country = make_country(sizes, **{"surveyed": 60} | shape)
    country.people.loc[::50_000, "size"] = 2000  # institutions
    if "unit_id" in keys:
        country.survey["income"] = np.ceil(country.survey["income"] / 10) * 10
    probes, welfare, weights = probed(country, tmp_path, partition_rows, **keys)
    floor = keys.get("bottom_code", 0)
    exact = oracle.fuzzy_degrees(np.maximum(welfare, floor), weights, keys.get("fuzzy_alpha", 2))
    expected = exact[np.searchsorted(welfare, probes["welfare"])]
    assert np.ptp(expected) > 0.9
    assert_allclose(probes["fuzzy_monetary"], expected, atol=1e-4, rtol=0)


COUNTRY = make_country([40, 900, 300, 2500, 25, 700], surveyed=25, sigma_u=0.3)
RELATIVE = {"poverty_line": "60% median", "relative_line": "census", "household_size": "size"}


@pytest.mark.parametrize("sizes", [[501] * 4, [50_000] * 4])
def test_a_line_that_follows_the_census_is_each_draws_own(sizes):
    def own(welfare, weights):
        return oracle.indicator(
            "fgt1", welfare, weights, 0.6 * oracle.quantile(welfare, weights, 0.5)
        )

    country = make_country(sizes, surveyed=60, sigma_u=0.4)
    keys = RELATIVE | {"poverty_line": ["60% median", 14], "levels": ["national"], "draws": 6}
    result = sae.estimate(**country.job(**keys, indicators=["fgt1", own], bootstrap=0))
    moving, fixed, expected = result.table.query("level == 'national'").itertuples()
    assert moving.estimate == pytest.approx(expected.estimate, rel=1e-4)
    assert np.isnan(moving.poverty_line)
    assert (fixed.poverty_line, fixed.mc_se) == (14, 0)


@pytest.mark.slow
def test_a_line_that_follows_the_census_takes_the_common_error_out_of_the_mse():
    moving, fixed = (
        sae.estimate(**COUNTRY.job(**RELATIVE | keys, levels=["national"], indicators=["fgt0"]))
        .wide("national")["fgt0_mse"]
        .item()
        for keys in ({}, {"relative_line": "survey"})
    )
    assert moving < fixed / 3


@pytest.mark.slow
def test_partitions_waves_and_workers_move_nothing(tmp_path, monkeypatch, client):
    def table(rows, **cluster):
        store = sae.ingest(
            COUNTRY.census, tmp_path / str(rows), area="area", partition_rows=rows, overwrite=True
        )
        keys = {
            "indicators": ["fuzzy_monetary", "sen"],
            "levels": ["sex"],
            "draws": 12,
            "bootstrap": 3,
        }
        job = COUNTRY.job(
            **RELATIVE, **keys, census=store, method=["census-eb", "fast-eb"], fast_sample=100
        )
        return sae.estimate(**job, **cluster).table[["estimate", "mse"]]

    whole = table(10_000)
    assert table(10_000, client=client).equals(whole)
    monkeypatch.setattr(blocks, "_SUMMARY_BYTES", 2**20)
    cut = table(700)
    assert_allclose(cut["estimate"], whole["estimate"], rtol=1e-5)
    assert_allclose(cut["mse"], whole["mse"], rtol=1e-3)


def test_cell_counts_are_ranked_as_their_households():
    keys = {"formula": "income ~ urban + roof", "indicators": ["fuzzy_monetary"], "bootstrap": 0}
    cells = COUNTRY.census[["area", "urban", "roof"]].value_counts().reset_index()
    ours = sae.estimate(**COUNTRY.job(**keys, census=cells, census_count="count")).table
    theirs = sae.estimate(**COUNTRY.job(**keys)).table
    noise = np.hypot(ours["mc_se"], theirs["mc_se"])
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 4.5 * noise).all()
