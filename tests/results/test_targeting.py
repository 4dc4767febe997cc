"""Ranks and differences: against plain NumPy on the stored replicates, and against known truth."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import rankdata

import sae_dist as sae
from pipelines.studies import targeting as study
from sae_dist.results.ranking import targeting, truths
from tests.support.countries import make_country
from tests.support.paths import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
OLD = FIXTURES / "v1/output"
COUNTRY = make_country((150,) * 11 + (4,) * 4)
# How the truth lies from the estimate, given a stored replicate.
SIGNS = {"census-eb": -1, "hb": 1, "ell": 1, "percentile-adjusted": 1}


def run(**keys):
    return sae.estimate(**COUNTRY.job(**{"indicators": ["mean", "fgt0"]} | keys))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("targeting")
    names = [*SIGNS, "direct"]
    methods = [{"name": m, "draws" if m in ("hb", "ell") else "bootstrap": 79} for m in names]
    run(method=methods, levels=["region", "area:sex"], poverty_line=[12, 20]).save(
        folder, report=False
    )
    return folder


@pytest.fixture(scope="module")
def result(saved):
    # As in a folder of the first release, whose replicates are read as they stand.
    record = json.loads((saved / "run.json").read_text())
    del record["methods"]["percentile-adjusted"]["degrees_of_freedom"]
    (saved / "run.json").write_text(json.dumps(record))
    return sae.load(saved)


def draws_of(result, saved, method, level, indicator, line=""):
    """A row for each domain that has an estimate, found by the labels in the Zarr store."""
    group = zarr.open_group(saved / "replicates.zarr", mode="r")[method]
    (measure,) = np.flatnonzero((group["indicator"][:] == indicator) & (group["line"][:] == line))
    own = group["level"][:] == level
    errors = pd.DataFrame(group["error"][:][own, measure], group["domain"][:][own].tolist())
    rows = result.table.fillna({"line": ""}).set_index("domain")
    rows = rows.query(
        "method == @method & level == @level & indicator == @indicator & line == @line"
    )
    return (SIGNS[method] * errors.astype(float)).add(rows["estimate"], axis=0).dropna(how="all")


@pytest.mark.parametrize("method", SIGNS)
def test_ranks_of_means_follow_the_replicates(result, saved, method):
    draws = draws_of(result, saved, method, "area", "mean")
    found = result.ranks("mean", method=method, share=0.3).dropna(subset="rank")
    assert found["estimate"].is_monotonic_increasing
    assert found["rank"].tolist() == list(range(1, len(draws) + 1))
    # A resample of the survey can miss a small area, which then stands at its estimate.
    draws = draws.loc[found["domain"]].to_numpy()
    ranks = rankdata(np.where(np.isnan(draws), found[["estimate"]], draws), axis=0)
    for row, own, missed in zip(found.itertuples(), ranks, np.isnan(draws), strict=True):
        own = np.sort(own[~missed])
        lower, upper = own[[1, -2] if own.size == 79 else [0, -1]]
        assert (row.rank_lower, row.rank_upper) == (min(lower, row.rank), max(upper, row.rank))
        assert row.probability == pytest.approx(np.mean(own <= int(0.3 * len(draws))))


def test_equal_head_counts_share_their_places(result, saved):
    draws = draws_of(result, saved, "hb", "area:sex", "fgt0", "12").round(5)
    found = result.ranks("fgt0", method="hb", level="area:sex", line=12, share=0.8)
    assert found["estimate"].is_monotonic_decreasing
    first, last = (rankdata(-draws.loc[found["domain"]], way, axis=0) for way in ("min", "max"))
    poorest = int(0.8 * len(draws))
    assert ((first <= poorest) & (last > poorest)).any()
    expected = np.clip((poorest - first + 1) / (last - first + 1), 0, 1).mean(axis=1)
    assert_allclose(found["probability"], expected)
    assert found["probability"].sum() == pytest.approx(poorest)


def edited(folder, copy, edit):
    shutil.copytree(folder, copy)
    record = json.loads((copy / "run.json").read_text())
    edit(record)
    (copy / "run.json").write_text(json.dumps(record))
    return sae.load(copy)


@pytest.mark.parametrize("words", ["reworded", "posterior variance", "design variance"])
@pytest.mark.parametrize("is_old", [False, True])
def test_the_words_for_the_errors_decide_nothing(result, saved, tmp_path, words, is_old):
    def reword(record):
        for method in record["methods"].values():
            method["error_measure"] = words

    before = sae.load(OLD) if is_old else result
    after = edited(OLD if is_old else saved, tmp_path / "copy", reword)
    for method in before.run["methods"]:
        for keys in ({"indicator": "mean"}, {"indicator": "fgt0", "line": 20}):
            keys |= {"method": method}
            assert_frame_equal(after.ranks(**keys), before.ranks(**keys), check_exact=True)
            gaps = [each.difference("a000", "a001", **keys) for each in (after, before)]
            assert gaps[0].equals(gaps[1])
    if not is_old:
        with pytest.raises(sae.InputError, match="is the direct estimates"):
            after.plot_direct("mean", method="direct")
        assert after.plot_direct("mean", method="hb").axes


def test_a_method_is_known_by_its_name_and_not_by_its_label():
    found = run(method=[{"name": "hb", "label": label} for label in ("hb", "census-eb")], draws=40)
    assert_frame_equal(found.ranks("mean", method="census-eb"), found.ranks("mean", method="hb"))


def test_a_later_releases_method_loads_but_is_not_ranked(tmp_path):
    def rename(record):
        record["job"]["method"] = [{"name": "newer", "label": "census-eb"}]

    later = edited(OLD, tmp_path / "copy", rename)
    assert_frame_equal(later.table, sae.load(OLD).table)
    with pytest.raises(sae.InputError, match=r"no method 'newer'\. Upgrade"):
        later.ranks("mean")


def test_ranks_do_not_depend_on_how_much_is_read_at_once(result, monkeypatch):
    whole = result.ranks("fgt0", level="area:sex", line="20")
    monkeypatch.setattr(targeting, "_VALUES_AT_ONCE", 200)
    monkeypatch.setattr(truths, "_DOMAINS_AT_ONCE", 7)
    assert_frame_equal(result.ranks("fgt0", level="area:sex", line=20.0), whole)


@pytest.mark.parametrize("method", SIGNS)
def test_a_difference_follows_the_joint_replicates(result, saved, method):
    draws = draws_of(result, saved, method, "area:sex", "mean")
    gaps = np.sort(draws.loc["a003:f"] - draws.loc["a003:m"])
    found = result.difference(("a003", "f"), "a003:m", "mean", level="area:sex", method=method)
    table = result.table.query("method == @method & indicator == 'mean'").set_index("domain")
    estimate = table["estimate"]["a003:f"] - table["estimate"]["a003:m"]
    se = np.sqrt(np.mean((gaps - estimate) ** 2))
    assert_allclose(found, [estimate, se, gaps[1], gaps[-2], np.mean(gaps < 0)], rtol=1e-4)
    if method == "ell":  # the two share their area's effect, which cancels
        assert se**2 < 0.5 * table["mse"][["a003:f", "a003:m"]].sum()


def test_a_difference_has_the_errors_of_a_double_bootstrap():
    single, double = (run(bootstrap=50, double_bootstrap=each) for each in (False, True))
    ratios = (double.table["mse"] / single.table["mse"])[[0, 2]] ** 0.5
    found = [each.difference("a000", "a001", "mean")["se"] for each in (single, double)]
    assert found[1] != pytest.approx(found[0])
    assert ratios.min() * 0.95 < found[1] / found[0] < ratios.max() * 1.05


def test_an_old_folder_has_ranks_and_differences():
    old = sae.load(OLD)
    assert old.ranks("fgt0")["domain"].tolist() == ["a000", "a003", "a004", "a002", "a001"]
    errors = zarr.open_array(OLD / "replicates.zarr/census-eb/error", mode="r")[:2, 0]
    found = old.difference("a000", "a001", "mean")
    assert found["se"] == pytest.approx(np.sqrt(np.mean((errors[0] - errors[1]) ** 2)))
    assert found["upper"] - found["estimate"] == pytest.approx(2.7764 * found["se"], rel=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"bootstrap": 0},
        {"bootstrap": 1},
        {"bootstrap": 5, "keep_replicates": False},
        {"method": "synthetic", "indicators": ["mean"], "poverty_line": None},
    ],
)
def test_without_replicates_both_say_what_to_do(keys):
    result = run(**keys)
    for ask in (lambda: result.ranks("mean"), lambda: result.difference("a000", "a001", "mean")):
        with pytest.raises(sae.InputError, match=r"from replicates.*`bootstrap` of 200"):
            ask()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"indicator": "fgt0"}, "has the lines '12', '20'. Name one"),
        ({"indicator": "fgt0", "line": 13}, "has no line 13"),
        ({"line": 12}, "has no poverty line"),
        ({"indicator": "maen"}, "Did you mean 'mean'"),
        ({"level": "regions"}, "Did you mean 'region'"),
        ({"method": "census_eb"}, "Did you mean 'census-eb'"),
        ({"b": "a0001"}, "has no domain 'a0001'"),
        ({"b": "a002", "method": "direct"}, "has no estimate by 'direct' in 'a002'"),
    ],
)
def test_a_wrong_question_is_refused(result, keys, message):
    with pytest.raises(sae.InputError, match=message):
        result.difference(**{"a": "a000", "b": "a001", "indicator": "mean"} | keys)


@pytest.mark.parametrize("share", [0, 1, 20, True, "fifth", np.nan])
def test_a_share_is_a_fraction(result, share):
    with pytest.raises(sae.InputError, match="`share`"):
        result.ranks("mean", share=share)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "census.store"
    sae.ingest(study.sixty_areas(), path, area="area", threads=0)
    return str(path)


def assert_near(rows, found, stated):
    """Within 4 standard errors, or above. Only the populations are independent."""
    excess = (found - stated).groupby(rows["population"]).sum()
    assert excess.mean() > -4 * excess.sem()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "replicates"), [("census-eb", 79), ("hb", 79), ("census-eb", 6)]
)
def test_they_are_calibrated(store, method, replicates):
    areas, pairs = study.trials(store, 0, range(16), [method], replicates)
    for rows in (areas, areas[~areas["surveyed"]], areas[areas["fifth"].isin([0, 4])], pairs):
        assert_near(rows, rows["covered"].astype(float), 0.95)
    # Intervals that say nothing would cover too.
    assert areas["covered"].mean() < 0.99
    assert (areas["rank_upper"] - areas["rank_lower"]).mean() < 0.65 * study.AREAS
    assert 0.75 < (pairs["squared_se"].sum() / pairs["squared_error"].sum()) ** 0.5 < 1.33
    assert f"| `{method}` | head count | 9" in study.describe(areas, pairs)
    if replicates < 39:
        return
    stated = areas["probability"]
    for part in (stated < 0.05, stated.between(0.05, 0.5), stated > 0.8, ~areas["surveyed"]):
        rows = areas[part]
        assert_near(rows, rows["among_poorest"], rows["probability"])
        assert_near(rows, rows["probability"], rows["among_poorest"])
    assert areas["among_poorest"][stated < 0.05].mean() < 0.03
    assert areas["among_poorest"][stated > 0.8].mean() > 0.85
