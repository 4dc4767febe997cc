"""`review.json`: its numbers against plain calculations, and what it must never hold."""

import gc
import json
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sae_dist as sae
from sae_dist.models.diagnostics.digests import normal_quantiles
from sae_dist.results.charts import charts_of
from sae_dist.workflow import review
from tests.support.countries import LINE, make_country
from tests.support.drawn import caption, points, row_names
from tests.support.surveys import draw, make_design

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")


def review_of(result):
    return json.loads(result._contents.attachments["review.json"])


def numbers_in(record):
    if isinstance(record, dict | list):
        parts = record.values() if isinstance(record, dict) else record
        return [number for part in parts for number in numbers_in(part)]
    return [record] if isinstance(record, int | float) else []


@pytest.fixture(scope="module")
def country():
    country, rng = make_country(surveyed=24), np.random.default_rng(2)
    rows = len(country.survey)
    country.survey = country.survey.assign(w=rng.uniform(2, 9, rows), psu=rng.integers(0, 30, rows))
    return country


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(3)
    design = make_design(rng, areas=20, most_subareas=4, most_rows=6)
    return design.assign(income=np.exp(draw(rng, design, sigma_b=0, unequal=False)[0]) + 3)


def fit(survey, **keys):
    return sae.fit(survey=survey, formula="income ~ x + remote", area="area", **keys)


def matrices(survey):
    x = np.column_stack([np.ones(len(survey)), survey[["x", "remote"]]])
    return x, pd.get_dummies(survey["area"]).to_numpy(float)


def test_direct_estimates_equal_the_direct_methods(country):
    lacking = country.census[country.census["area"] != "a001"]
    keys = country.job(
        census=lacking,
        survey=country.survey.drop(columns="region"),
        indicators=["mean", "fgt0", "gini", "median"],
        poverty_line=[LINE, "60% median"],
        levels=["region", "sex", "national"],
        survey_weight="w",
        household_size="size",
        cluster="psu",
        bootstrap=8,
    )
    expected = sae.estimate(**keys, method="direct").table.dropna(subset="estimate")
    levels = review_of(sae.estimate(**keys, draws=5))["direct"]["census-eb"]["levels"]
    found = [
        (level, domain, measure["indicator"], measure["line"] or "", estimate, se)
        for level, own in levels.items()
        for measure in own["measures"]
        for domain, estimate, se in zip(
            own["domain"], measure["estimate"], measure["se"], strict=True
        )
    ]
    names = ["level", "domain", "indicator", "line"]
    found = pd.DataFrame(found, columns=[*names, "ours", "se"])
    both = expected.fillna({"line": ""}).merge(found, "outer", on=names)
    assert len(both) == len(expected) == (7 + 3 + 2 + 1) * 5
    median = both["indicator"] == "median"  # stored to 3 digits, the others to 6, and errors to 4
    assert_allclose(both["ours"][~median], both["estimate"][~median], rtol=1e-5)
    assert_allclose(both["ours"][median], both["estimate"][median], rtol=5e-3)
    assert_allclose(both["se"].astype(float), np.sqrt(both["mse"]), rtol=5e-4)


def test_the_jobs_own_direct_method_serves_only_if_it_estimates_the_same(country):
    srs = {"name": "direct", "direct_variance": "srs"}
    same = sae.estimate(**country.job(method=["census-eb", srs], bootstrap=3))
    assert review_of(same)["direct"]["census-eb"]["method"] == "direct"
    other = {"name": "direct", "formula": "size ~ 1"}
    differing = sae.estimate(**country.job(method=["census-eb", other], bootstrap=0))
    means = np.sort(country.survey.groupby("area")["income"].mean())
    for result in (same, differing):
        assert_allclose(np.sort(points(result.plot_direct("mean"))[:, 1]), means, rtol=1e-5)


@pytest.mark.parametrize("transform", ["log", "box-cox", "log-shift"])
def test_the_profile_is_the_plain_likelihood(survey, transform):
    survey = survey.assign(income=survey["income"] - 10 * (transform == "log-shift"))
    (x, z), welfare = matrices(survey), survey["income"].to_numpy()
    spread, rotation = np.linalg.eigh(z @ z.T)

    def loglik(value):
        """By ML, with the Jacobian. Rotated, the covariance is diagonal."""
        if transform == "log-shift":
            y, jacobian = np.log(welfare + value), -np.log(welfare + value).sum()
        else:
            y, jacobian = stats.boxcox(welfare, value), (value - 1) * np.log(welfare).sum()

        def deviance(ratio):
            scale = (1 + ratio * spread) ** -0.5
            squares = np.linalg.lstsq(rotation.T @ x * scale[:, None], rotation.T @ y * scale)[1][0]
            return y.size * np.log(squares) - 2 * np.log(scale).sum()

        return jacobian - optimize.minimize_scalar(deviance, bounds=(0, 10)).fun / 2

    model = fit(survey, transform=transform, fit="ml")
    figure = model.plot_profile()
    parameter, drawn = figure.axes[0].lines[0].get_xydata().T
    best = optimize.minimize_scalar(lambda value: -loglik(value), bounds=parameter[[0, -1]])
    assert_allclose(drawn, [loglik(value) + best.fun for value in parameter], atol=2e-3, rtol=1e-4)
    band = figure.axes[0].patches[0].get_bbox().intervalx
    assert_allclose(
        [loglik(end) + best.fun for end in band], -stats.chi2.ppf(0.95, 1) / 2, rtol=5e-3
    )
    used = model.to_dict()["transform"]["lambda"] or 0
    assert points(figure, "in use")[0, 0] == pytest.approx(used)


def test_residuals_and_effects_against_dense_matrices(survey):
    model, (x, z) = fit(survey), matrices(survey)
    inverse = np.linalg.inv(model.sigma2_u * z @ z.T + model.sigma2_e * np.eye(len(x)))
    fitted = x @ model.beta.to_numpy()
    scores = inverse @ (np.log(survey["income"].to_numpy()) - fitted)
    residuals = scores / np.sqrt(np.diag(inverse))

    groups = np.split(np.sort(residuals), range(3, len(x) - 2, 3))
    assert_allclose(points(model.plot_qq())[:, 1], [own.mean() for own in groups], rtol=1e-4)
    image = model.plot_residuals().axes[0].images[0]
    counts, extent = image.get_array().filled(0), np.reshape(image.get_extent(), (2, 2))
    assert_allclose(counts, np.histogram2d(residuals, fitted, counts.shape, extent[::-1])[0])
    assert counts.sum() == len(x)

    figure = model.plot_area_effects()
    effects = (model.sigma2_u * z.T @ scores)[list(map(int, row_names(figure)))]
    assert_allclose(points(figure)[:, 0], effects, rtol=1e-6)
    assert (np.diff(effects) > 0).all()


def test_influence_is_the_change_without_an_area(survey):
    model, (x, z), y = fit(survey), matrices(survey), np.log(survey["income"].to_numpy())
    covariance = model.sigma2_u * z @ z.T + model.sigma2_e * np.eye(len(x))
    information, figure = x.T @ np.linalg.solve(covariance, x), model.plot_influence()
    for name, bar in zip(row_names(figure), figure.axes[0].patches, strict=True):
        kept = (survey["area"] != int(name)).to_numpy()
        weighted = np.linalg.solve(covariance[np.ix_(kept, kept)], x[kept]).T
        change = np.linalg.solve(weighted @ x[kept], weighted @ y[kept]) - model.beta
        assert bar.get_width() == pytest.approx(change @ information @ change / 3, rel=1e-4)
    share = (model.household_influence["cooks_distance"] > 4 / len(x)).mean()
    assert f"{share:.0%} pass" in caption(model.plot_influence("households"))


@pytest.mark.parametrize(("n", "fewest"), [(30, 1), (2000, 3)])
def test_the_qq_band_holds_95_percent(n, fewest):
    rng = np.random.default_rng(4)
    digest = normal_quantiles(rng.normal(size=n), fewest)
    sizes, samples = np.array(digest["sizes"]), np.sort(rng.normal(size=(1000, n)))
    means = np.add.reduceat(samples, np.cumsum(sizes) - sizes, axis=1) / sizes
    inside = (digest["lower"] < means) & (means < digest["upper"])
    assert sizes.min() == fewest
    assert inside.mean() == pytest.approx(0.95, abs=0.015)


def test_fay_herriot_has_diagnostics_for_each_indicator(country):
    result = sae.estimate(**country.job(method="fay-herriot", formula="income ~ 1", bootstrap=0))
    income, fit = country.survey.set_index("area")["income"], result.model.to_dict()
    for record, values in (fit, income), (fit["other_indicators"][0], income < LINE):
        total = record["sigma2_u"] + np.array(record["area_effects"]["sampling_variance"])
        residuals = (values.groupby("area").mean() - record["beta"]["Intercept"]) / np.sqrt(total)
        figure = result.plot_qq(indicator=record["indicator"])
        assert_allclose(points(figure)[:, 1], np.sort(residuals), rtol=1e-4)
        assert f"the model of {record['indicator']}" in caption(figure)


def test_a_table_of_areas_gives_its_own_direct_estimates():
    rng = np.random.default_rng(5)
    areas = pd.DataFrame({"area": range(15), "y": rng.normal(9, 1, 15), "v": np.full(15, 0.2)})
    result = sae.estimate(
        survey=areas, formula="y ~ 1", area="area", method="fay-herriot", sampling_variance="v"
    )
    assert_allclose(np.sort(points(result.plot_direct())[:, 1]), np.sort(areas["y"]), rtol=1e-5)
    median = np.median(0.2**0.5 / areas["y"])
    assert points(result.plot_cv(), "direct")[0, 1] == pytest.approx(median, rel=1e-3)


@pytest.mark.slow
def test_every_method_has_its_review(country):
    few, means = {"bootstrap": 3}, {"indicators": ["mean"]}
    methods = [
        {"name": "census-eb", "subarea": "roof", "error_scale": "~ urban", "pseudo_eb": True} | few,
        {"name": "census-eb", "label": "dual", "transform": "dual"} | few,
        {"name": "eb", "unit_id": "id", "transform": "dual"} | few,
        {"name": "fast-eb", "transform": "ordernorm", "draws": 5} | few,
        {"name": "hb", "draws": 20},
        {"name": "ell", "ell_form": "traditional", "draws": 20},
        {"name": "eblup"} | means | few,
        {"name": "synthetic"} | means,
        {"name": "m-quantile", "draws": 5} | few,
        {"name": "percentile-adjusted"} | few,
        {"name": "frequency-calibrated", "formula": "income ~ urban"} | few,
    ]
    result = sae.estimate(**country.job(method=methods, survey_weight="w", levels=["region"]))
    charts, absent = charts_of(result._contents, "mean", None)
    made = {(chart.method, chart.name) for chart in charts}
    for label in result.run["methods"]:
        assert {(label, "direct"), (label, "sums")} <= made
        assert result.plot_residuals(method=label).axes[0].images
    assert not [each for each in absent if "could not" in each.reason]
    assert "as 'census-eb' would fit it" in caption(result.plot_qq(method="hb"))
    assert "as 'census-eb' would" not in caption(result.plot_qq(method="percentile-adjusted"))
    with pytest.raises(sae.InputError, match="no parameter to profile"):
        result.plot_profile(method="fast-eb")


def test_no_rows_value_or_identifier_is_kept(country):
    survey, people = country.survey.copy(), country.people.copy()
    survey = survey[(survey["area"] != "a000") | (survey.groupby("area").cumcount() == 0)]
    survey = survey[survey.groupby("area").cumcount() < 23]  # an odd count's median is a row's
    survey["id"], people["id"] = survey["id"] + 7_000_000, people["id"] + 7_000_000
    keys = {"method": "eb", "unit_id": "id", "indicators": ["mean", "median"], "draws": 5}
    job = country.job(survey=survey, census=people.drop(columns="income"), bootstrap=0, **keys)
    result = sae.estimate(**job)
    kept = np.array(numbers_in(review_of(result)), float)
    assert kept.max() < 7_000_000
    close = np.isclose(kept[:, None], survey["income"].to_numpy(), rtol=1e-5, atol=0)
    assert not close.any()
    assert "a000" not in json.dumps(review_of(result))
    evidence = review_of(result)["models"]["eb"]
    assert min(evidence["qq_residuals"]["sizes"] + evidence["residuals"]["trend"]["n"]) >= 3


def test_withheld_areas_are_in_no_figure():
    country = make_country((30, 31) + (150,) * 16)
    methods = ["census-eb", {"name": "fay-herriot", "indicators": ["fgt0"]}]
    result = sae.estimate(**country.job(withhold_below=31, bootstrap=3, method=methods))
    text = json.dumps(review_of(result))
    assert ("a000" in text, "a016" in text) == (False, True)
    plotted = review_of(result)["models"]["census-eb"]["qq_area_effects"]["n"]
    assert plotted == result.model.area_effects["effect"].count()
    for name in ("ranking", "methods", "area_effects", "influence"):
        names = row_names(getattr(result, f"plot_{name}")())
        assert ("a000" in names, "a016" in names) == (False, True)
    assert len(points(result.plot_direct())) == country.survey["area"].nunique() - 1


def test_it_is_made_late_and_once_and_keeps_no_census(country, monkeypatch):
    calls, original = [], review.direct_record
    monkeypatch.setattr(review, "direct_record", lambda *own: calls.append(1) or original(*own))
    census = country.census
    alive = weakref.ref(census)
    result = sae.estimate(**country.job(census=census, bootstrap=0))
    del census
    gc.collect()
    assert (calls, alive()) == ([], None)
    pickled = pickle.dumps(result)
    assert country.survey["income"].to_numpy()[:1].tobytes() not in pickled
    assert_allclose(points(pickle.loads(pickled).plot_direct()), points(result.plot_direct()))
    assert calls == [1]


@pytest.mark.parametrize("broken", ["direct_record", "direct_job"])
def test_a_failure_loses_no_results(country, monkeypatch, tmp_path, broken):
    def fail(*arguments):
        raise KeyError("a household's secret")

    monkeypatch.setattr(review, broken, fail)
    result = sae.estimate(**country.job(bootstrap=0), out=tmp_path, report=False)
    loaded = sae.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.table, result.table)
    assert "secret" not in (tmp_path / "review.json").read_text()
    with pytest.raises(sae.InputError, match="because of an unexpected KeyError"):
        loaded.plot_direct()


def test_direct_estimates_that_cannot_be_made_say_why(country):
    survey = country.survey.drop(columns="sex")
    result = sae.estimate(**country.job(survey=survey, levels=["sex"], bootstrap=0))
    with pytest.raises(sae.InputError, match="'sex' cuts across areas"):
        result.plot_sums()
    survey = survey.assign(w=survey["w"].mask(survey.index < 2))
    result = sae.estimate(**country.job(survey=survey, survey_weight="w", bootstrap=0))
    with pytest.raises(sae.InputError, match="Values are missing in 2 survey rows"):
        result.plot_direct()
    assert len(points(result.plot_qq())) == len(survey) // 3
