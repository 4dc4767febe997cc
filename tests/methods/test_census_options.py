"""Each option of the model, and all together: against a dense oracle, and against the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_dist as sae
from sae_dist.methods.mse import double_bootstrap
from tests import oracle
from tests.support.countries import LINE, Country, make_country

INVERSES = {
    "log": np.exp,
    "log-shift": lambda y: np.exp(0.5 * y + 2.1) - 10,
    "box-cox": lambda y: (1 + 0.4 * (3 * y - 3.4)).clip(0) ** 2.5,
    "dual": lambda y: np.exp(np.arcsinh(0.5 * (2.2 * y - 2.4)) / 0.5),
    "ordernorm": lambda y: stats.gamma.ppf(stats.norm.cdf((y - 3) / 0.65), 3, scale=8),
}


def country_with(
    areas, seed=0, *, transform="log", wards=0, unequal=False, weighted=False, tails=False
):
    """Areas of 6 wards of 8 households. Two in three areas are surveyed, in 3 of their wards."""
    rng = np.random.default_rng(seed)
    people = make_country([48] * areas, seed=seed).people.sort_values("area", ignore_index=True)
    area, ward = people.index // 48, people.index // 8
    people["ward"] = ward % 6
    people["k"] = np.exp(0.5 * people["urban"] - 0.25) if unequal else 1.0
    errors = rng.standard_t(8, area.size) * 0.75**0.5 if tails else rng.normal(size=area.size)
    effects = rng.normal(0, 0.2, areas)[area] + wards * rng.normal(size=ward.max() + 1)[ward]
    y = oracle.design(people) @ [2.8, 0.25, 0.2, 0.3, 0.1] + effects + 0.45 * people["k"] * errors
    people["income"] = INVERSES[transform](y)
    people["weight"] = 1 + 1.0 * (people["sex"] == "f") if weighted else 2.0
    drawn = (area % 3 < 2) & (ward % 2 == 0) & (rng.random(area.size) < 1 / people["weight"])
    return Country(people, people[drawn & (people["income"] > 0)])


WEIGHTS = {"pseudo_eb": True, "survey_weight": "weight"}
OPTIONS = {
    **{name: ({"transform": name}, {"transform": name}) for name in list(INVERSES)[1:]},
    "pseudo-eb": ({"weighted": True}, WEIGHTS),
    "weighted h3": ({"weighted": True}, WEIGHTS | {"fit": "h3"}),
    "known k": ({"unequal": True}, {"error_scale": "k"}),
    "variance model": ({"unequal": True}, {"error_scale": "~ urban"}),
    "two folds": ({"wards": 0.2}, {"subarea": "ward"}),
    "wild": ({"tails": True}, {"bootstrap_type": "wild"}),
    "double": ({}, {"double_bootstrap": True}),
    "benchmark": ({}, {"benchmark": "region"}),
    "together": (
        {"transform": "box-cox", "wards": 0.2, "unequal": True, "weighted": True},
        WEIGHTS
        | {"transform": "box-cox", "subarea": "ward", "error_scale": "~ urban", "method": "eb"}
        | {"benchmark": "region", "bootstrap_type": "wild", "double_bootstrap": True},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.filterwarnings("ignore:About .* simulated censuses", "ignore:`benchmark` leaves")
@pytest.mark.filterwarnings("ignore:Welfare looks like an error")  # Student's t has such a row
def test_estimates_are_unbiased_and_intervals_cover(option):
    shape, keys = OPTIONS[option]
    country, names = (
        country_with(900 if option == "together" else 2400, **shape),
        ["mean", "fgt0", "median"],
    )
    job = country.job(**keys, indicators=names, unit_id="id", household_size="size")
    table = sae.estimate(**job, levels=["national"], bootstrap=120, draws=30).table
    people = country.people
    domains = oracle.domain_rows(people, ["area", "national"])
    truth = oracle.measure(
        names, people["income"].to_numpy(), people["size"].to_numpy(), LINE, domains
    )
    order = pd.Index([name for _, name in domains]).get_indexer(table["domain"][::3])
    table = table.assign(truth=truth[order].ravel()).eval("covered = lower <= truth <= upper")
    coverage = table.query("level == 'area'").groupby("indicator")["covered"].mean()
    nation = table.query("level == 'national'")
    assert coverage.between(0.93, 0.97).all()
    assert ((nation["estimate"] - nation["truth"]).abs() < 3.5 * nation["mse"] ** 0.5).all()
    # The MSE would own up to a bias, as the wild one does to that from heavy tails.
    assert (nation["cv"] < 0.03).all() or option == "wild"


def household_law(country, model):
    """Each household's mean and variance on the model's scale, by conditioning on the survey."""
    people, survey, record = country.people, country.survey, model.to_dict()
    x, beta = oracle.design(people), model.beta.to_numpy()
    su2, sb2, se2 = model.sigma2_u, record.get("sigma2_b") or 0, model.sigma2_e
    mean, variance = x @ beta, su2 + sb2 + se2 * people["k"].to_numpy() ** 2
    for area, own in survey.groupby("area"):
        rows = np.flatnonzero(people["area"] == area)
        shared = su2 + sb2 * np.equal.outer(people["ward"].to_numpy()[rows], own["ward"].to_numpy())
        among = (
            su2 + sb2 * np.equal.outer(*[own["ward"].to_numpy()] * 2) + np.diag(se2 * own["k"] ** 2)
        )
        gain = np.linalg.solve(among, shared.T).T
        mean[rows] += gain @ (own["y"] - oracle.design(own) @ beta)
        variance[rows] -= (gain * shared).sum(axis=1)
    return mean, variance


def both_ways(transform, income):
    name, shift, power = transform["name"], transform["shift"], transform["lambda"]
    if name == "box-cox":
        cap = 10 * income.max() if power < 0 else np.inf

        def inverse(y):
            with np.errstate(divide="ignore"):
                return np.minimum((1 + power * y).clip(0) ** (1 / power), cap)

        return lambda e: (e**power - 1) / power, inverse
    if name == "dual":
        return lambda e: np.sinh(power * np.log(e)) / power, lambda y: np.exp(
            np.arcsinh(power * y) / power
        )
    if name == "ordernorm":
        knots = np.sort(income), stats.norm.ppf((np.arange(income.size) + 0.5) / income.size)
        return lambda e: np.interp(e, *knots), lambda y: np.interp(y, *knots[::-1])
    return lambda e: np.log(e + shift), lambda y: np.exp(y) - shift


@pytest.mark.parametrize(
    "keys",
    [
        {"transform": "log"},
        {"transform": "log-shift", "transform_lambda": 4e5},
        {"transform": "box-cox", "transform_lambda": 0.01},
        {"transform": "box-cox", "transform_lambda": 0.6},
        {"transform": "box-cox", "transform_lambda": 1.5},
        {"transform": "box-cox", "transform_lambda": -0.3},
        {"transform": "box-cox", "transform_lambda": -1},
        {"transform": "dual", "transform_lambda": 0.7},
        {"transform": "ordernorm"},
    ],
    ids=lambda keys: " ".join(map(str, keys.values())),
)
@pytest.mark.filterwarnings("ignore:About .* simulated censuses", "ignore:Some census rows")
@pytest.mark.filterwarnings("ignore:The variance of the area effects")
def test_integration_and_simulation_equal_a_dense_oracle(keys):
    country = country_with(30, wards=0.25, unequal=True)
    country.survey = country.survey.assign(income=country.survey["income"] * 1e4)
    line, names = LINE * 1e4, ["mean", "fgt0", "fgt1", "fgt2"]
    job = country.job(**keys, subarea="ward", error_scale="k", poverty_line=line, bootstrap=0)
    result = sae.estimate(**job)
    forward, inverse = both_ways(result.model.to_dict()["transform"], country.survey["income"])
    country.survey["y"] = forward(country.survey["income"])
    mean, variance = household_law(country, result.model)
    errors = np.linspace(-7, 8, 6001)
    welfare = inverse(mean[:, None] + np.sqrt(variance)[:, None] * errors)
    mass, gap = stats.norm.pdf(errors) * (errors[1] - errors[0]), (1 - welfare / line).clip(0)
    poor = stats.norm.cdf(forward(line), mean, np.sqrt(variance))
    terms = pd.DataFrame(
        dict(zip(names, [welfare @ mass, poor, gap @ mass, gap**2 @ mass], strict=True))
    )
    expected = terms.groupby(country.people["area"]).mean()
    found = result.wide()[names]
    assert_allclose(found, expected, rtol=1e-4)
    drawn = sae.estimate(**job, plain_monte_carlo=True, draws=1000).table
    z = (drawn["estimate"] - expected.to_numpy().ravel()) / drawn["mc_se"]
    assert z.abs().max() < 4.5


@pytest.mark.parametrize(("power", "fate"), [(1.5, "get welfare 0"), (-1, "are capped at")])
def test_draws_with_no_inverse_are_counted(power, fate):
    country = country_with(30)

    def clipped(welfare, weights):
        return np.mean(
            (welfare == 0) | (welfare >= np.float32(10 * country.survey["income"].max()))
        )

    keys = {
        "transform": "box-cox",
        "transform_lambda": power,
        "indicators": [clipped],
        "bootstrap": 0,
    }
    with pytest.warns(sae.InputWarning, match=f"About [0-9,]+ of the values in 200 .*{fate}"):
        result = sae.estimate(**country.job(**keys, levels=["national"]))
    shares = result.run["methods"]["census-eb"]["outside_domain"]
    seen = result.table.iloc[-1]
    assert shares["share_of_people"] == pytest.approx(seen["estimate"], abs=4 * seen["mc_se"])
    assert shares["expected_draws"] == pytest.approx(shares["share_of_people"] * 1440 * 200)


@pytest.mark.parametrize(
    "keys",
    [
        {"transform": "log-shift"},
        {"transform": "box-cox"},
        {"subarea": "ward", "error_scale": "~ urban + school"},
    ],
    ids=["log-shift", "box-cox", "two folds and a variance model"],
)
@pytest.mark.filterwarnings("ignore:About .* simulated censuses")
def test_cells_and_partitions_do_not_move_the_result(keys, tmp_path):
    country = country_with(240, transform="box-cox", wards=0.2, unequal=True)
    for frame in (country.people, country.survey):  # a few large areas
        frame["area"] = frame["area"].str[1:].astype(int) % 8
    job = country.job(**keys, indicators=["mean", "fgt1", "gini", "q10"], bootstrap=60)
    store = sae.ingest(country.census, tmp_path / "store", area="area", partition_rows=600)
    whole, cut = (sae.estimate(**job | own).table for own in ({}, {"census": store}))
    assert_allclose(cut["estimate"], whole["estimate"], rtol=1e-5)
    assert_allclose(cut["mse"], whole["mse"], rtol=2e-3)
    plain = sae.estimate(**job | {"bootstrap": 0}, plain_monte_carlo=True).table
    assert (
        (whole["estimate"] - plain["estimate"]).abs()
        < 4.5 * np.hypot(whole["mc_se"], plain["mc_se"])
    ).all()


def test_subareas_match_whatever_their_zeros_and_strangers_are_named():
    country = country_with(30, wards=0.3)
    job = country.job(subarea="ward", bootstrap=0)
    padded = country.survey.assign(ward=country.survey["ward"].map("{:03}".format))
    assert_allclose(
        sae.estimate(**job | {"survey": padded}).table["estimate"],
        sae.estimate(**job).table["estimate"],
    )
    with pytest.warns(sae.InputWarning, match=r"lacks 20 of the survey's 60 subareas: 'a000:9'"):
        sae.estimate(**job | {"survey": country.survey.replace({"ward": {0: 9}})})


@pytest.mark.slow
def test_the_wild_bootstrap_sees_variances_that_the_model_ignores():
    country = make_country([40] * 300, surveyed=10, sigma_u=0.05)
    people, rng = country.people, np.random.default_rng(0)
    people["urban"] = people["area"].str[1:].astype(int) % 2
    people["income"] = 50 + 20 * people["urban"] + rng.normal(0, 1 + 4 * people["urban"])
    people["income"] += rng.normal(0, 0.5, 300)[people["area"].str[1:].astype(int)]
    survey = people[people["id"].isin(country.survey["id"])]

    def spread(welfare, weights):
        return welfare.std()

    keys = {
        "formula": "income ~ urban",
        "transform": "none",
        "indicators": [spread],
        "bootstrap": 30,
    }
    table = sae.estimate(**country.job(**keys, survey=survey), bootstrap_type="wild").table
    # The model gives every area a spread of 3.6, where the truth is 1 or 5.
    assert_allclose(np.sqrt(table["mse"].groupby(table.index % 2).mean()), [2.5, 1.5], rtol=0.2)


def test_the_double_bootstrap_corrects_by_a_second_round():
    assert_allclose(
        double_bootstrap(np.array([3.0, 1, 0]), np.array([2.0, 2, 0])), [4, np.exp(-0.5), 0]
    )
    job = make_country([30] * 12, surveyed=5, sigma_u=0.3).job(bootstrap=400)
    single, double = (sae.estimate(**job, double_bootstrap=d).table for d in (False, True))
    assert single["estimate"].equals(double["estimate"])
    assert not np.allclose(single["mse"], double["mse"], rtol=0.01)


def test_ordernorm_over_cells_equals_it_household_by_household(monkeypatch):
    job = make_country([60, 400, 3000] * 3, surveyed=60).job(transform="ordernorm", bootstrap=0)
    exact = sae.estimate(**job).wide()
    monkeypatch.setattr("sae_dist.engine.routes.integration._MOST_JAGGED", 0)
    cells = sae.estimate(**job).wide()
    assert not cells.equals(exact)
    assert_allclose(cells["mean"], exact["mean"], rtol=1e-4)
    assert_allclose(cells[["fgt0", "fgt1", "fgt2"]], exact[["fgt0", "fgt1", "fgt2"]], atol=1e-4)
