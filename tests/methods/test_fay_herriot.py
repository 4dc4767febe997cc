"""Fay-Herriot against R, and its MSEs against the true error."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.models.area_model import AreaModel
from tests.support.countries import make_country

COUNTRY = make_country([120] * 45, surveyed=30, sigma_u=0.3)


def make_areas(rng, count=40, mean=1.0, spread=1.0):
    """A table of areas, every fifth with no survey, on the model's scale."""
    x, number = np.linspace(-1, 1, count), np.arange(count)
    truth = mean + spread * (x + rng.normal(size=count))
    psi = spread**2 * (0.4 + number % 4 * 0.4)
    y = np.where(number % 5 == 2, np.nan, rng.normal(truth, psi**0.5))
    columns = {"x": x, "y": y, "psi": psi, "truth": truth, "n": 20 / (1 + number % 4)}
    return pd.DataFrame({"area": number, "region": number % 3, "N": 100 + 9 * number} | columns)


AREAS = make_areas(np.random.default_rng(0))
TABLE = {"formula": "y ~ x", "area": "area", "method": "fay-herriot", "sampling_variance": "psi"}


def from_table(survey=AREAS, **keys):
    return sae.estimate(**TABLE | {"survey": survey, "bootstrap": 0} | keys)


def from_survey(**keys):
    return sae.estimate(**COUNTRY.job(method="fay-herriot", indicators="mean") | keys)


def assert_same_fit(model, theirs, rtol):
    assert_allclose(model.beta, list(theirs["beta"].values()), rtol=rtol)
    assert_allclose(model.se, list(theirs["se"].values()), rtol=rtol)
    assert model.sigma2_u == pytest.approx(theirs["sigma2_u"], rel=rtol)


@pytest.mark.parametrize("fit", ["REML", "ML"])
def test_milk_agrees_with_r(shared, fit):
    milk = pd.read_csv(shared / "data/milk/milk.csv").eval("psi = SD ** 2")
    keys = {"survey": milk, "formula": "yi ~ C(MajorArea)", "area": "SmallArea", "fit": fit.lower()}
    result = from_table(**keys, sample_size="ni", bootstrap=10)
    theirs = pd.read_csv(shared / "reference/milk_fh.csv").query("method == @fit")
    assert_allclose(result.table[["estimate", "mse"]], theirs[["estimate", "mse"]], rtol=1e-6)
    assert result.table["n_survey"].tolist() == theirs["n"].tolist()
    record = json.loads((shared / "reference/milk_fh_fit.json").read_text())[fit]
    assert_same_fit(sae.fit(**TABLE | keys), record, 1e-6)
    if fit == "ML":
        assert result.model.loglik == pytest.approx(record["loglik"], abs=1e-5)


@pytest.mark.parametrize("name", ["log_sm", "log_crude", "arcsin_bc"])
def test_austria_agrees_with_r(shared, name):
    parts = (pd.read_csv(shared / f"data/austria/eusilcA_{n}Agg.csv") for n in ("smp", "pop"))
    record = json.loads((shared / "reference/austria_fh_fit.json").read_text())[name]
    keys = {"fh_scale": "log", "sampling_variance": "Var_Mean"}
    if name == "arcsin_bc":
        keys = {"fh_scale": "arcsine", "sampling_variance": None, "sample_size": "n"}
    keys |= {"formula": record["formula"], "fit": record["method"].lower(), "area": "Domain"}
    result = from_table(pd.merge(*parts), **keys)
    assert_same_fit(result.model, record, 1e-4)
    theirs = pd.read_csv(shared / "reference/austria_fh.csv").query("model == @name")
    ours = result.table.set_index("domain").loc[theirs["district"]]
    if name == "log_crude":
        # R adds half the whole MSE before exponentiating, where we add half of g1.
        assert_allclose(ours["cv"], theirs["mse"] ** 0.5 / theirs["estimate"], rtol=1e-4)
    else:
        # R integrates the arcsine's inverse over [0, pi/2] only, which shows near the ends.
        inner = theirs["estimate"].between(0.01, 0.99).to_numpy() | (name == "log_sm")
        assert inner.sum() > 85
        assert_allclose(ours["estimate"][inner], theirs["estimate"][inner], rtol=1e-4)


@pytest.mark.parametrize("fit", ["reml", "ml"])
def test_the_second_order_mse_matches_the_true_error(fit):
    rng, count = np.random.default_rng(0), 3000
    x = np.column_stack([np.ones(70), rng.normal(size=(70, 4))])
    psi = np.where(np.arange(70) < 10, np.inf, rng.uniform(0.3, 1, 70))
    truth, model = rng.normal(size=(count, 70)), AreaModel(x, psi, list("abcde"), fit)
    fitted = model.fit(truth + rng.normal(size=truth.shape) * np.sqrt(np.minimum(psi, 9)))
    groups = np.vstack([np.eye(70), np.full(70, 1 / 70)])
    parts = map(model.error_parts, fitted.sigma2_u)
    mse = np.mean([groups**2 @ own + ((groups @ shared) ** 2).sum(1) for own, shared in parts], 0)
    ratio = mse / np.mean(((fitted.mean - truth) @ groups.T) ** 2, axis=0)
    # Without ML's bias term the unsurveyed areas' ratio is 0.87.
    assert_allclose([ratio[:10].mean(), ratio[10:70].mean()], 1, atol=0.05)
    assert ratio[70] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Fay-Herriot estimates the variance")
@pytest.mark.parametrize("scale", ["none", "log", "arcsine"])
def test_every_scale_and_level_reports_its_true_error(scale):
    rng, tables, errors = np.random.default_rng(1), [], []
    keys = {"levels": "region", "census_count": "N", "fh_scale": scale, "bootstrap": 30}
    for seed in range(60):
        areas = make_areas(rng, 120, 0.8, 0.1)
        if scale == "log":
            areas = areas.eval("y = exp(y)\ntruth = exp(truth)\npsi = psi * y**2")
        if scale == "arcsine":
            areas = areas.eval("y = sin(y)**2\ntruth = sin(truth)**2\npsi = psi * 4 * y * (1 - y)")
        sums = areas.eval("total = truth * N").groupby("region").sum()
        tables.append(from_table(areas, seed=seed, keep_replicates=False, **keys).table)
        errors.append(tables[-1]["estimate"] - np.append(areas["truth"], sums["total"] / sums["N"]))
    table = pd.concat(tables).assign(squared=np.concatenate(errors) ** 2)
    means = table.groupby(["level", table["n_survey"].isna()])[["mse", "squared"]].mean()
    ratio = means["mse"] / means["squared"]
    assert_allclose(ratio["area"], 1, atol=0.12)
    assert_allclose(ratio["region"], 1, atol=0.3)  # from 180 errors


def test_a_survey_and_census_give_what_their_table_of_areas_gives(tmp_path):
    census = sae.ingest(COUNTRY.census, tmp_path / "store", area="area", partition_rows=700)
    keys = {"household_size": "size", "levels": ["region", "national"], "census": census}
    keys |= {"indicators": ["mean", "fgt1"], "poverty_line": 30, "fh_scale": "log", "bootstrap": 0}
    result = from_survey(**keys, method=["fay-herriot"], strata="area")
    direct = from_survey(**keys | {"fh_scale": "none"}, method="direct", strata="area").wide()
    terms = pd.get_dummies(COUNTRY.census, columns=["roof"], dtype=float)
    columns = ["school", "urban", "roof_tile", "roof_tin"]
    people = terms.groupby("area").agg(N=("size", "sum"), region=("region", "first"))
    means = terms[columns].mul(terms["size"], axis=0).groupby(terms["area"]).sum()
    areas = direct.join(people.join(means.div(people["N"], axis=0)), on="area")
    for name in keys["indicators"]:
        table = from_table(
            areas,
            formula=f"{name} ~ {' + '.join(columns)}",
            sampling_variance=f"{name}_mse",
            **{"levels": keys["levels"], "census_count": "N", "fh_scale": "log"},
        ).table
        ours = result.table.query("indicator == @name")
        assert_allclose(ours[["estimate", "mse"]], table[["estimate", "mse"]], rtol=1e-5)
    assert result.model.to_dict()["other_indicators"][0]["indicator"] == "fgt1"


def test_a_nonlinear_indicator_is_shrunk_by_its_replicate_variance():
    table = from_survey(indicators="gini", method=["direct", "fay-herriot"], bootstrap=50)
    direct, ours = (rows.reset_index() for _, rows in table.table.groupby("method"))
    psi = table.model.area_effects["sampling_variance"]
    assert_allclose(psi, direct["mse"].dropna())
    assert ours["estimate"].notna().all()
    assert ours["estimate"].std() < direct["estimate"].std()


def test_variances_of_zero():
    areas = AREAS.assign(psi=AREAS["psi"].mask(AREAS["area"] == 4, 0))
    known = areas.dropna().query("psi > 0")
    pooled = np.average(known["n"] * known["psi"], weights=known["n"] - 1)

    def assert_same(result, psi, y=areas["y"]):
        expected = from_table(areas.assign(psi=psi, y=y)).table
        assert_allclose(result.table[["estimate", "mse"]], expected[["estimate", "mse"]])

    with pytest.warns(sae.InputWarning, match=r"1 area \('4'\). It is replaced"):
        assert_same(from_table(areas, sample_size="n"), areas["psi"].replace(0, pooled / 20))
    with pytest.warns(sae.InputWarning, match="treated as having no survey"):
        assert_same(from_table(areas), 1 * areas["psi"], areas["y"].mask(areas["psi"] == 0))
    assert_same(from_table(areas, sample_size="n", fh_smoothing="all"), pooled / areas["n"])
    with pytest.warns(sae.InputWarning, match="keep their direct estimates"):
        kept = from_table(areas, fh_smoothing="none", bootstrap=10)
    assert_allclose(kept.table.loc[4, ["estimate", "mse"]].tolist(), [areas["y"][4], 0], atol=1e-12)


def test_kept_zeros_do_not_capture_the_fit():
    """Areas with nobody poor fit beta = 0 exactly, where the likelihood is unbounded."""
    areas = AREAS.copy()
    areas.loc[::4, ["y", "psi"]] = 0
    with pytest.warns(sae.InputWarning, match="keep their direct estimates"):
        model = from_table(areas, fh_smoothing="none").model
    assert model.sigma2_u > 0.1
    assert model.beta["Intercept"] > 0.3


def test_no_area_variance_is_a_valid_fit():
    with pytest.warns(sae.InputWarning, match="sigma2_u"):
        result = from_table(AREAS.eval("psi = psi * 50"))
    assert result.model.sigma2_u == 0
    assert_allclose(result.table["estimate"], np.polyval(result.model.beta[::-1], AREAS["x"]))


def test_estimates_outside_their_range_and_values_off_the_scale_are_named():
    with pytest.warns(sae.InputWarning, match="outside the indicator's range"):
        from_table(indicators="gini")
    with pytest.warns(sae.InputWarning, match="has no log"):
        from_table(AREAS.eval("psi = y ** 2 / 100"), fh_scale="log")
    shares = AREAS.assign(y=(AREAS["y"] / 3).clip(0, 1), n=50)
    keys = {"fh_scale": "arcsine", "sampling_variance": None, "sample_size": "n"}
    table = from_table(shares, **keys, bootstrap=20).table
    assert table[["estimate", "lower", "upper"]].stack().between(0, 1).all()


def test_results_ignore_row_order_and_survive_saving(tmp_path):
    result = from_table(bootstrap=20)
    pd.testing.assert_frame_equal(result.table, from_table(AREAS[::-1]).table, check_exact=True)
    assert result.table["n_survey"].eq(0).fillna(False).tolist() == AREAS["y"].isna().tolist()
    result.save(tmp_path, report=False)
    assert sae.load(tmp_path).model.beta.equals(result.model.beta)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sampling_variance": None}, "needs a `census`"),
        ({"sampling_variance": "spi"}, "Did you mean 'psi'"),
        ({"sampling_variance": "x"}, "'x' is negative or infinite in 16 areas"),
        ({"sampling_variance": None, "sample_size": "n"}, "needs `sampling_variance`"),
        ({"sample_size": "x"}, "'x' is not above 0"),
        ({"survey": AREAS.assign(y="0,5")}, "must be numbers"),
        ({"survey": AREAS[:4]}, "3 areas with a usable direct estimate"),
        ({"area": "region"}, "one row an area"),
        ({"formula": "y ~ x + N"}, "'N' is a combination of 'Intercept', 'x'"),
        ({"fh_scale": "arcsine"}, "Divide percentages by 100"),
        ({"fh_smoothing": "all"}, "needs `sampling_variance` and `sample_size`"),
        ({"poverty_line": 3}, "one indicator"),
        ({"levels": "region"}, "`census_count`"),
        ({"levels": "region", "indicators": "gini"}, "does not give 'gini'"),
        ({"direct_variance": "srs"}, "would be ignored"),
    ],
)
def test_refusals_of_a_table(keys, message):
    with pytest.raises(sae.InputError, match=message):
        from_table(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"levels": "sex"}, "'sex' cuts across"),
        ({"fh_scale": "arcsine"}, "which 'mean' is not"),
        ({"indicators": "gini", "bootstrap": 0}, "come from replicates"),
        ({"cluster": "area"}, "0 or unknown in every area"),
    ],
)
def test_refusals_of_a_survey(keys, message):
    with pytest.raises(sae.InputError, match=message):
        from_survey(**keys)
