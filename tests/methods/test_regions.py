"""The job key `region`, from the files to the estimates and their errors."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr, stdtr

import sae_dist as sae
from sae_dist import engine
from sae_dist.errors import InputError, InputWarning
from sae_dist.methods.fitted_laws import effects_behind, effects_given
from sae_dist.models.diagnostics.influence import leverage_and_distance
from sae_dist.models.nested_error.joint import Correlation
from sae_dist.models.nested_error.precision import Precision
from tests import oracle
from tests.support.countries import Country
from tests.support.populations import scanned

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.errors.InputWarning")

LINE = 14
LEVELS = ["state", "county", "area", "village"]
SD = {"state": 0.25, "county": 0.2, "area": 0.15, "village": 0.15}
WHOLE = {"region": ["state", "county"], "subarea": "village"}


def log_welfare(people, rng, sd=SD):
    y = 2.8 + 0.25 * people["x"] + rng.normal(0, 0.4, len(people))
    for depth, name in enumerate(LEVELS, 1):
        group = people.groupby(LEVELS[:depth]).ngroup()
        y += rng.normal(0, sd.get(name, 0), group.max() + 1)[group]
    return y


def make_country(seed=0, states=8, size=60, sd=SD):
    """A state has three counties of three areas. State 0, a county and many areas have no survey.

    Counties' codes repeat across states, and a region's areas are not neighbours in the store.
    """
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(states * 9), size)
    people = pd.DataFrame(
        {
            "id": np.arange(area.size),
            "state": area % states,
            "county": area // states % 3,
            "area": area,
            "village": rng.integers(0, 3, area.size),
            "x": rng.normal(size=area.size).round(1),
            "w": rng.uniform(1, 3, area.size),
        }
    )
    people["income"] = np.exp(log_welfare(people, rng, sd))
    surveyed = (people.state > 0) & (area % 7 > 0) & ((people.state != 1) | (people.county != 1))
    return Country(people, people[surveyed].groupby("area").head(8))


COUNTRY = make_country()


def job(country=COUNTRY, **keys):
    usual = {"formula": "income ~ x", "region": ["state", "county"], "bootstrap": 0}
    return country.job(**usual | keys)


def run(country=COUNTRY, **keys):
    return sae.estimate(**job(country, **keys), threads=0)


def column(result, indicator, level="area", name="estimate"):
    table = result.table
    own = table[(table.indicator == indicator) & (table.level == level)]
    return own[name].to_numpy()


def shared_covariance(left, right, variances):
    same, total = True, 0.0
    for name, variance in zip(LEVELS, variances, strict=False):
        same = same & (left[name].to_numpy()[:, None] == right[name].to_numpy())
        total = total + variance * same
    return total


def dense_posterior(model, groups, survey=COUNTRY.survey):
    """The mean and covariance, given the survey, of these groups' summed effects."""
    variances = [*model.sigma2_region, model.sigma2_u, model.sigma2_b or 0]
    whole = shared_covariance(survey, survey, variances) + model.sigma2_e * np.eye(len(survey))
    cross = shared_covariance(groups, survey, variances)
    left = np.log(survey.income) - model.beta.iloc[0] - model.beta.iloc[1] * survey.x
    gain = np.linalg.solve(whole, cross.T).T
    return gain @ left, shared_covariance(groups, groups, variances) - gain @ cross.T


def test_the_fit_of_a_job_is_lme4s(shared):
    reference = json.loads((shared / "reference/mexico_threefold_fit.json").read_text())["REML"]
    rows = pd.read_parquet(shared / "data/real/mexico_enigh2010.parquet")
    model = sae.fit(
        survey=rows[(rows.welfare > 0) & (rows.cluster % 4 == 0)],
        formula="welfare ~ log_hhsize + head_age + rooms + car",
        **{"region": "region", "area": "area", "subarea": "cluster"},
    )
    ours = [model.sigma2_region["region"], model.sigma2_u, model.sigma2_b, model.sigma2_e]
    theirs = [reference[f"sigma2_{name}"] for name in ("region", "u", "cluster", "e")]
    assert_allclose(ours, theirs, rtol=1e-4)
    for name, own in ("region", model.region_effects.loc["region"]), ("area", model.area_effects):
        expected = pd.Series(reference[f"{name}_effect"])[own.index]
        assert_allclose(own["effect"], expected, atol=1e-4 * expected.std())
    assert model.to_dict()["icc"] == pytest.approx(sum(theirs[:2]) / sum(theirs), rel=1e-4)
    assert "region variance (region)       0.04524" in repr(model)


@pytest.mark.slow
@pytest.mark.parametrize("subarea", [None, "village"])
def test_linear_indicators_are_the_dense_closed_forms(subarea, tmp_path):
    store = sae.ingest(COUNTRY.census, tmp_path / "store", area="area", partition_rows=500)
    result, people = run(census=store, subarea=subarea, indicators=["mean", "fgt0"]), COUNTRY.people
    model, groups = result.model, people[LEVELS].drop_duplicates()
    mean, covariance = dense_posterior(model, groups)
    rows = people.merge(groups.assign(effect=mean, variance=np.diag(covariance)))
    mu = model.beta.iloc[0] + model.beta.iloc[1] * rows.x + rows.effect
    variance = rows.variance + model.sigma2_e
    exact = {"mean": np.exp(mu + variance / 2), "fgt0": ndtr((np.log(LINE) - mu) / variance**0.5)}
    for name, values in exact.items():
        assert_allclose(column(result, name), values.groupby(rows.area).mean(), rtol=1e-4)


@pytest.fixture(scope="module")
def country_scan(tmp_path_factory):
    return scanned(COUNTRY, tmp_path_factory.mktemp("regions"), formula="income ~ x", **WHOLE)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", list(engine.Sampling))
def test_draws_have_the_dense_joint_law_in_any_partition(country_scan, sampling):
    survey, population = country_scan.survey, country_scan.population
    effects = effects_given(
        [country_scan.fit], survey, engine.survey_groups(survey, population.areas)
    )
    count = 20_000
    streams = engine.Streams(seed=1, purpose="test", draws=count, batches=10, sampling=sampling)
    drawn, moments = [], []
    assert len(population.pieces) > 1
    for piece in population.pieces:
        surveyed = piece.survey_area >= 0
        own = effects.restricted(piece.survey_area[surveyed], []).in_areas(
            piece.area_keys, piece.region_keys
        )
        places = np.arange(surveyed.size)
        groups = engine.EffectGroups(piece.area_keys, surveyed, places, None, piece.region_keys)
        drawn.append(own.draw(streams, range(count), groups))
        moments.append(np.vstack(own.moments(range(1), groups)))
    drawn, moments = np.hstack(drawn), np.hstack(moments)
    order = [int(label[0]) for label in population.areas.labels]
    areas = COUNTRY.people.groupby("area", as_index=False).first().loc[order].assign(village=-1)
    model = sae.fit(**job(**WHOLE))
    mean, covariance = dense_posterior(model, areas)
    covariance -= model.sigma2_b * np.eye(len(areas))
    assert_allclose(moments, [mean, np.diag(covariance)], atol=1e-6)
    # Five standard errors, for half as many independent draws.
    sd, error = np.sqrt(np.diag(covariance)), 5 * (2 / count) ** 0.5
    assert np.abs((drawn.mean(0) - mean) / sd).max() < error
    assert np.abs((np.cov(drawn.T) - covariance) / np.outer(sd, sd)).max() < error * 2**0.5
    assert np.abs(drawn).max() < effects.reach()[0]


def test_a_checkpoint_tells_regions_variances_apart(country_scan):
    effects = effects_behind([country_scan.fit])
    other = engine.NormalEffects.unconditional(effects.unsurveyed_sd, 1, None, [np.ones(1)])
    assert effects.signature(range(1)) != other.signature(range(1))


@pytest.mark.slow
def test_a_large_domains_gini_comes_from_cells_and_is_the_textbooks():
    country, rng = make_country(states=4, size=400), np.random.default_rng(1)
    result = run(country, indicators=["gini"], levels=["state", "national"], draws=1000)
    assert "distributions from cells" in json.dumps(result.run["methods"]["census-eb"]["paths"])
    model, people = result.model, country.people
    mean, covariance = dense_posterior(
        model, people.groupby("area", as_index=False).first(), country.survey
    )
    fitted = (model.beta.iloc[0] + model.beta.iloc[1] * people.x).to_numpy()
    ginis = [
        oracle.gini(
            np.exp(fitted + own[people.area] + rng.normal(0, model.sigma2_e**0.5, fitted.size)),
            np.ones(fitted.size),
        )
        for own in rng.multivariate_normal(mean, covariance, 600)
    ]
    error = np.hypot(np.std(ginis) / 600**0.5, column(result, "gini", "national", "mc_se")[0])
    assert abs(column(result, "gini", "national")[0] - np.mean(ginis)) < 4 * error


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "wild"])
def test_the_mse_is_that_of_a_simulation_with_dense_predictors(kind):
    """Countries are drawn from the fitted model, and predicted by dense GLS at known variances.

    The bootstrap refits the variances too, which adds a few per cent.
    """
    country, rng, count = make_country(states=16, size=40), np.random.default_rng(2), 1000
    levels = ["state", "national"]
    result = run(country, indicators=["fgt0"], levels=levels, bootstrap=count, bootstrap_type=kind)
    model, people, survey = result.model, country.people, country.survey
    variances = [*model.sigma2_region, model.sigma2_u]
    areas = people.groupby("area", as_index=False).first()
    between = shared_covariance(areas, areas, variances)
    cross = between[:, survey.area]
    inverse = np.linalg.inv(cross[survey.area] + model.sigma2_e * np.eye(len(survey)))
    x, census_x = (np.column_stack([np.ones(len(f)), f.x]) for f in (survey, people))
    to_beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    spread = np.sqrt(np.diag(between - cross @ inverse @ cross.T) + model.sigma2_e)[people.area]
    effects = rng.multivariate_normal(np.zeros(len(areas)), between, 2 * count).T

    def drawn(columns, frame):
        errors = rng.normal(0, model.sigma2_e**0.5, (len(frame), 2 * count))
        return (columns @ model.beta.to_numpy())[:, None] + effects[frame.area] + errors

    y = drawn(x, survey)
    beta = to_beta @ y
    mu = census_x @ beta + (cross @ inverse @ (y - x @ beta))[people.area]
    errors = ndtr((np.log(LINE) - mu) / spread[:, None]) - (drawn(census_x, people) < np.log(LINE))
    for level, by in ("area", people.area), ("state", people.state), ("national", 0 * people.id):
        expected = (pd.DataFrame(errors).groupby(by).mean() ** 2).mean(axis=1).to_numpy()
        ratio = column(result, "fgt0", level, "mse") / expected
        assert level == "national" or 0.95 < ratio.mean() < 1.12
        if kind == "wild":
            break  # its errors are these very residuals, so only the areas' mean is the normal one
        # One ratio's standard error is about the root of 2/1000 + 2/2000, or 0.055.
        assert 0.78 < ratio.min() <= ratio.max() < 1.32


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"method": "eb", "unit_id": "id", "subarea": "village"},
        {"method": "fast-eb", "fast_sample": 20},
        {"transform": "box-cox", "error_scale": "~ x", "double_bootstrap": True},
        {"pseudo_eb": True, "survey_weight": "w", "fit": "h3", "benchmark": "national"},
        {"relative_line": "census", "poverty_line": "60% median"},
    ],
)
def test_partitions_and_spellings_change_nothing(keys, tmp_path):
    keys = keys | {"indicators": ["fgt0", "gini"], "levels": ["state"], "bootstrap": 4, "draws": 20}
    whole = run(**keys).table
    census = COUNTRY.census.assign(state=COUNTRY.census.state.map("{:03d}".format))
    store = sae.ingest(census, tmp_path / "store", area="area", partition_rows=50)
    survey = COUNTRY.survey.astype({"county": float})
    cut = run(**keys, census=store, survey=survey).table
    assert np.isfinite(whole["mse"]).all()
    assert_allclose(cut[["estimate", "mse"]], whole[["estimate", "mse"]], rtol=2e-3)


@pytest.mark.slow
def test_a_census_of_counts_or_without_the_survey_gives_the_same_eb():
    keys, census = {"method": "eb", "indicators": ["fgt1"]}, COUNTRY.census
    linked = column(run(**keys, unit_id="id"), "fgt1")
    cells = census.groupby(["state", "county", "area", "x"]).size().rename("n").reset_index()
    others = census.drop(COUNTRY.survey.index)
    assert_allclose(column(run(**keys, census=cells, census_count="n"), "fgt1"), linked, rtol=1e-4)
    added = run(**keys, census=others, census_excludes_survey=True)
    assert_allclose(column(added, "fgt1"), linked, rtol=1e-4)


@pytest.mark.slow
def test_two_outcomes_effects_keep_their_correlation_at_every_level(tmp_path):
    country, rng = make_country(states=400, size=8), np.random.default_rng(3)
    scan = scanned(country, tmp_path, formula="income ~ x", region=["state", "county"])
    survey, model = scan.survey, scan.fitted
    groups = engine.survey_groups(survey, scan.population.areas)

    def pair(rho, of):
        return rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], of.max() + 1)[of].T

    effects = sum(0.2 * pair(0.7, of) for of in (*survey.region, survey.area))
    responses = list(effects + 0.8 * pair(-0.3, np.arange(survey.area.size)))
    fits = [model.solver.fit(y) for y in responses]
    correlation = Correlation.of([model, model], fits, responses)
    assert correlation.errors == pytest.approx(-0.3, abs=0.03)
    assert correlation.effects == pytest.approx(0.7, abs=0.12)

    *regions, areas = (each[None] for each in Correlation(-0.3, 0.7).given_survey(*fits))
    first = engine.FirstOutcome("one", areas, np.array([0.7]), np.array([-0.3]), tuple(regions))
    one, other = (effects_given([fit], survey, groups) for fit in fits)
    drawn = [
        law.draw(engine.Streams(seed=0, purpose=purpose, draws=20), range(20), groups)
        for law, purpose in ((one, "one"), (replace(other, first=first), "other"))
    ]
    assert np.corrcoef([each.ravel() for each in drawn])[0, 1] == pytest.approx(0.7, abs=0.08)


@pytest.mark.slow
def test_the_score_has_region_effects_of_its_own():
    rng = np.random.default_rng(5)
    noisy = np.log(SURVEY.income).to_numpy() + rng.normal(0, 0.4, (3, len(SURVEY)))
    items = dict(zip("abc", np.digitize(noisy, [2.2, 2.8, 3.4]), strict=True))
    names = ["fuzzy_monetary", "fuzzy_supplementary", "fuzzy_manifest"]
    keys = {"deprivation": {"home": list(items)}, "indicators": names, "bootstrap": 3, "draws": 40}
    result = run(survey=SURVEY.assign(**items), **keys)
    score = result.model.to_dict()["score"]
    assert score["regions"][0]["sigma2"] > 0
    assert score["correlation"]["effects"] > 0.7  # a high score is little deprivation
    assert np.isfinite(result.table["mse"]).all()
    unsurveyed = ~np.isin(np.arange(72), SURVEY.area)
    assert np.corrcoef([column(result, name)[unsurveyed] for name in names[:2]])[0, 1] > 0.7


def test_selection_gives_a_term_of_whole_regions_their_degrees_of_freedom():
    survey = SURVEY.assign(z=SURVEY.state % 3)
    keys = job(survey=survey, formula="income ~ x + z", region="state")
    model, kept = sae.fit(**keys), sae.select(**keys, keep=["x", "z"]).kept
    t = model.beta["z"] / model.se["z"]
    assert kept["p"]["z"] == pytest.approx(2 * stdtr(7 - 2, -abs(t)))


@pytest.mark.parametrize("keys", [{}, {"subarea": "village"}])
def test_diagnostics_are_those_of_dense_deletion(keys, tmp_path):
    fitted = scanned(
        COUNTRY, tmp_path, formula="income ~ x", region=["state", "county"], **keys
    ).fitted
    fit, rows, x, y = fitted.fit, fitted.survey.table.to_pandas(), fitted.survey.x, fitted.y
    whole = shared_covariance(rows, rows, [level.sigma2 for level in fit.levels])
    whole += fit.sigma2_e * np.eye(len(rows))
    inverse, precision = np.linalg.inv(whole), Precision(fitted)
    assert_allclose(precision.of_rows, fit.sigma2_e * np.diag(inverse))
    z = np.eye(fit.effect.size)[fitted.survey.area]
    assert_allclose(precision.of_areas, fit.sigma2_e * np.diag(z.T @ inverse @ z))

    def distance(kept):
        weighted = np.linalg.solve(whole[np.ix_(kept, kept)], x[kept]).T
        step = np.linalg.solve(weighted @ x[kept], weighted @ y[kept]) - fit.beta
        return step @ np.linalg.solve(fit.covariance, step) / 2

    of_rows, of_areas = leverage_and_distance(fitted)
    assert_allclose(of_areas[1, :9], [distance(fitted.survey.area != d) for d in range(9)], 1e-6)
    assert_allclose(of_rows[1, :5], [distance(np.arange(y.size) != i) for i in range(5)], 1e-6)


def changed(frame, rows, **values):
    return frame.assign(**{name: frame[name].mask(rows, new) for name, new in values.items()})


SURVEY, CENSUS = COUNTRY.survey, COUNTRY.census
FAULTS = {
    "The survey has no column 'state'": {"survey": SURVEY.drop(columns="state")},
    "The census has no column 'county'": {"census": CENSUS.drop(columns="county")},
    r"survey has several values .* in 1 area\. .* are 2 rows, by area '2' \(2\)": {
        "survey": changed(SURVEY, SURVEY.id.isin([120, 121]), state=5)
    },
    r"census has several values .* are 3 rows, by area '7' \(3\)": {
        "census": changed(CENSUS, CENSUS.id.isin([420, 421, 479]), county=2)
    },
    "disagree on the 'state' of 1 area: '2' has '2' in the survey and '5' in the census": {
        "census": changed(CENSUS, CENSUS.area == 2, state=5)
    },
    "no value of 'state' in common": {"census": CENSUS.assign(state=CENSUS.state + 100)},
    "regions '02', .* differ only in zeros": {
        "survey": changed(SURVEY.astype({"state": str}), SURVEY.area == 2, state="02")
    },
    "'state' groups the values of 'both'. Put it first": {
        "survey": SURVEY.assign(both=SURVEY.state * 10 + SURVEY.county),
        "region": ["both", "state"],
    },
    "missing in 1 census row: 'state'": {"census": changed(CENSUS, CENSUS.id == 3, state=np.nan)},
    "list of different columns": {"region": ["state", "state"]},
    "`region` is an option of": {"method": "ell"},
    "give away each region's effect": {"formula": "income ~ 1", "withhold_below": 10},
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input_is_refused(message):
    with pytest.raises(InputError, match=message):
        run(**FAULTS[message])


@pytest.mark.slow
def test_an_area_that_changes_its_region_between_partitions_is_found(tmp_path):
    census = changed(CENSUS, CENSUS.id.between(0, 29), state=3)
    store = sae.ingest(census, tmp_path / "store", area="area", partition_rows=30)
    with pytest.raises(InputError, match=r"by area '0' \(30\)"):
        run(census=store)


@pytest.mark.slow
def test_the_advice_to_cross_areas_works():
    survey, census = (frame.assign(area=frame.area // 8) for frame in (SURVEY, CENSUS))
    keys = {"survey": survey, "census": census, "region": "state", "indicators": ["fgt0"]}
    with pytest.raises(InputError, match=r'set area = \["state", "area"\]\.'):
        run(**keys)
    crossed, usual = run(**keys, area=["state", "area"]), run(region="state", indicators=["fgt0"])
    assert_allclose(
        np.sort(column(crossed, "fgt0", "state:area")), np.sort(column(usual, "fgt0")), 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"region": "one"}, "the survey has only one of its regions"),
        ({"region": "area"}, "each of its regions has one surveyed area"),
        ({"region": "half", "formula": "income ~ x + C(half)"}, "the formula's terms"),
    ],
)
def test_a_level_that_cannot_be_estimated_is_dropped_with_a_warning(keys, reason):
    survey, census = (frame.assign(one="all", half=frame.state % 2) for frame in (SURVEY, CENSUS))
    keys = keys | {"survey": survey, "census": census, "bootstrap": 3, "indicators": ["fgt0"]}
    with pytest.warns(InputWarning, match=f"gets no effect, as {reason}"):
        ours = run(**keys).table[["estimate", "mse"]]
    assert_allclose(ours, run(**keys | {"region": None}).table[["estimate", "mse"]], rtol=2e-3)


@pytest.mark.slow
def test_a_methods_table_sets_it_and_other_methods_do_not_see_it():
    methods = [{"name": "census-eb", "label": "with", "region": "state"}, "census-eb", "direct"]
    with pytest.warns(InputWarning, match="no row in 1 region of 'state': '0'"):
        table = run(method=methods, region=None).table.set_index("method")["estimate"]
    assert_array_equal(table["with"], run(region="state").table["estimate"])
    assert_array_equal(table["census-eb"], run(region=None).table["estimate"])
    assert not np.allclose(table["with"], table["census-eb"], rtol=0.01)


def test_check_names_all_faults_at_once():
    keys = job(survey=SURVEY.drop(columns="state"), census=CENSUS.drop(columns="county"))
    found = repr(sae.check(**keys, threads=0))
    assert "no column 'state'" in found
    assert "no column 'county'" in found


@pytest.mark.slow
def test_no_regions_effect_is_published_beside_a_withheld_area(tmp_path):
    census = CENSUS[(CENSUS.area != 2) | (CENSUS.id % 60 < 12)]
    shown = run(census=census, withhold_below=5).model
    # This is how a region's effect would give its areas' away.
    own = shown.area_effects["effect"][["2", "26", "50"]].sum() / shown.sigma2_u
    effect = shown.region_effects["effect"]["county", "2:0"]
    assert effect == pytest.approx(own * shown.sigma2_region["county"])
    result = run(census=census, withhold_below=20, out=tmp_path / "out")
    assert result.model.region_effects[["effect", "variance"]].isna().all(axis=None)
    assert result.model.area_effects["effect"].isna().sum() >= 2
    assert "Region variance (county)" in (tmp_path / "out/report.html").read_text()
