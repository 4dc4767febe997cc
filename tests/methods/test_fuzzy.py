"""The fuzzy indices: the score, the joint law of the two outcomes, and refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.indicators import fuzzy
from sae_dist.methods.eb import estimator as eb
from tests import oracle
from tests.support.countries import LINE, make_country

ALL = [f"fuzzy_{name}" for name in ("monetary", "supplementary", "manifest", "latent", "ratio")]
ITEMS = {"home": ["water", "rooms"], "goods": ["fridge"]}


def with_items(country):
    rng, survey = np.random.default_rng(1), country.survey
    place = pd.factorize(survey["area"])[0]
    for name, cuts in (("water", [2.5, 3]), ("rooms", [2.3, 2.8, 3.3, 3.8]), ("fridge", [2.7])):
        latent = np.log(survey["income"]) + rng.normal(0, 0.5, len(survey))
        survey[name] = np.digitize(latent + rng.normal(0, 0.3, place.size)[place], cuts)
    survey["weight"] = rng.uniform(1, 5, len(survey))
    return country


COUNTRY = with_items(make_country([80, 200, 60] * 6, surveyed=30, sigma_u=0.3))


def estimate(**keys):
    return sae.estimate(
        **COUNTRY.job(
            **{"indicators": ALL, "deprivation": ITEMS, "bootstrap": 0, "draws": 20} | keys
        )
    )


def test_the_score_of_a_hand_sized_survey():
    # Weights 1, 1, 2, 4. The first item has 6/8 above its lowest category and 4/8 above its next.
    weights, first, second = (
        np.array([1.0, 1, 2, 4]),
        np.array([1, 1, 2, 3]),
        np.array([0, 5, 5, 5]),
    )
    assert_allclose(fuzzy.deprivation(first, weights), [1, 1, 2 / 3, 0])
    score, shares = fuzzy.score([np.array([first, second]), np.array([second])], weights)
    # Two items share their one correlation, so their weights are as their CVs.
    cvs = np.array([np.sqrt(26 / 72 - (5 / 12) ** 2) / (5 / 12), np.sqrt(7)])
    assert_allclose(shares[0], cvs / cvs.sum())
    home = 1 - shares[0] @ [[1, 1, 2 / 3, 0], [1, 0, 0, 0]]
    assert_allclose(score, (home + np.array([0, 1, 1, 1])) / 2, atol=1e-12)


def test_an_item_that_another_repeats_weighs_half():
    first, other = np.array([0.0, 0, 1, 1]), np.array([0.0, 1, 0, 1])
    assert_allclose(fuzzy.item_weights(np.array([first, first, other]), np.ones(4)), [0.5, 0.5, 1])


@pytest.mark.parametrize("method", ["census-eb", "eb", "fast-eb", "direct"])
def test_manifest_and_latent_add_up_to_monetary_and_supplementary(method):
    keys = {"draws": 200, "bootstrap": 10} if method == "direct" else {"bootstrap": 10}
    result = estimate(method=method, unit_id="id", household_size="size", levels=["sex"], **keys)
    wide = pd.concat([result.wide(), result.wide("sex")]).dropna(subset=ALL[0])
    monetary, supplementary, manifest, latent, ratio = (wide[name] for name in ALL)
    assert_allclose(manifest + latent, monetary + supplementary, rtol=1e-6)
    assert_allclose(ratio, manifest / latent, rtol=1e-9)
    assert (manifest < np.minimum(monetary, supplementary)).all()
    assert (wide[[f"{name}_mse" for name in ALL]] > 0).all(axis=None)


def test_direct_estimates_rank_the_whole_weighted_survey():
    survey = COUNTRY.survey.assign(people=COUNTRY.survey.eval("weight * size"))
    keys = {"survey_weight": "weight", "household_size": "size", "census": None, "draws": 200}
    wide = estimate(method="direct", fuzzy_alpha=3, **keys).wide().set_index("area")
    degrees = oracle.fuzzy_degrees(survey["income"].to_numpy(), survey["people"].to_numpy(), 3, 0)
    sums = (
        survey.assign(total=degrees * survey["people"]).groupby("area")[["total", "people"]].sum()
    )
    assert_allclose(wide["fuzzy_monetary"], sums["total"] / sums["people"])


@pytest.mark.filterwarnings("ignore:The direct variance")
def test_a_calibrated_alpha_matches_the_head_count():
    keys = {"survey_weight": "weight", "levels": ["national"], "fuzzy_alpha": "calibrated"}
    result = estimate(**keys, method=["direct", "census-eb"], indicators=["fgt0", *ALL[:2]])
    direct = result.wide("national").iloc[0]
    assert_allclose(direct[ALL[:2]].astype(float), direct["fgt0"])
    alphas = [method["fuzzy"]["alpha"] for method in result.run["methods"].values()]
    assert alphas[0] == alphas[1]
    assert alphas[0]["monetary"] != alphas[0]["supplementary"]


def two_outcomes(seed, rho_e, rho_u):
    """A country whose score follows its own model. The survey's one item is that score."""
    country = make_country([40, 60, 30] * 200, surveyed=10, seed=seed, sigma_u=0.25)
    people, rng = country.people, np.random.default_rng(seed + 100)
    area, x = pd.factorize(people["area"])[0], oracle.design(people)

    def correlated(count, rho):
        return rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], count).T

    effects, errors = correlated(area.max() + 1, rho_u)[:, area], correlated(area.size, rho_e)
    people["income"] = np.exp(x @ [2.8, 0.25, 0.2, 0.3, 0.1] + 0.25 * effects[0] + 0.5 * errors[0])
    y = x @ [-0.5, 0.1, 0.4, 0.1, -0.2] + 0.3 * effects[1] + 0.6 * errors[1]
    people["score"] = -np.expm1(-np.exp(y))
    country.survey = people[people["id"].isin(country.survey["id"])]
    return country


@pytest.mark.slow
def test_intervals_cover_the_truth_of_correlated_outcomes(monkeypatch):
    # Items give a score of ranks, which no model generates; here the model holds exactly.
    monkeypatch.setattr(fuzzy, "score", lambda dimensions, _: (dimensions[0][0], [np.ones(1)]))
    tables = []
    for seed, method in enumerate(["census-eb", "eb", "fast-eb"]):
        country = two_outcomes(seed, 0.6, -0.4)
        keys = {
            "indicators": ALL,
            "deprivation": ["score"],
            "household_size": "size",
            "unit_id": "id",
        }
        result = sae.estimate(**country.job(**keys, method=method, draws=60, bootstrap=100))
        found = result.model.to_dict()["score"]["correlation"]
        assert found["errors"] == pytest.approx(0.6, abs=0.04)
        assert found["effects"] == pytest.approx(-0.4, abs=0.25)
        people = country.people.sort_values("area")
        size = people["size"].to_numpy(float)
        both = [oracle.fuzzy_degrees(people[c].to_numpy(), size, 2) for c in ("income", "score")]
        area = pd.factorize(people["area"])[0]
        truth = [
            np.bincount(area, size * d) / np.bincount(area, size)
            for d in (*both, np.minimum(*both), np.maximum(*both))
        ]
        tables.append(
            result.table.assign(truth=np.column_stack([*truth, truth[2] / truth[3]]).ravel())
        )
    table = (
        pd.concat(tables).eval("covered = lower <= truth <= upper").eval("error = estimate - truth")
    )
    assert table.groupby("indicator")["covered"].mean().between(0.93, 0.97).all()
    # With the correlation of the predictions' errors for the areas, manifest is 0.006 too high.
    assert (table.groupby("indicator")["error"].mean()[ALL[:4]].abs() < 0.003).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"deprivation": None}, "needs `deprivation`"),
        ({"indicators": ["mean"]}, "`deprivation` is set, but no indicator uses it"),
        ({"indicators": ["mean"], "deprivation": None, "fuzzy_alpha": 3}, "has no fuzzy index"),
        ({"fuzzy_alpha": 0.5}, "a number from 1 to 10,000"),
        ({"fuzzy_alpha": [2]}, "a number from 1 to 10,000"),
        ({"deprivation": {"home": []}}, "at least one item"),
        ({"deprivation": ["water", "-water"]}, "more than once"),
        ({"deprivation": ["watr"]}, "no column 'watr'. Did you mean 'water'?"),
        ({"deprivation": ["roof"]}, "'roof' must be numbers"),
        ({"deprivation": ["fridge"]}, "only ever 0 or 1"),
        ({"fuzzy_alpha": "calibrated", "poverty_line": [LINE, 20]}, "exactly one `poverty_line`"),
        ({"fuzzy_alpha": "calibrated", "poverty_line": 80}, "No `fuzzy_alpha` makes.*at most"),
        ({"fuzzy_alpha": "calibrated", "poverty_line": 0.01}, "head count of 0.0%"),
        ({"method": ["eb", "m-quantile"], "unit_id": "id"}, "'m-quantile' cannot estimate"),
        ({"bootstrap_type": "wild", "bootstrap": 5}, "cannot go with `deprivation`"),
        (
            {"survey": COUNTRY.survey.eval("income = income - 10"), "shift": 10},
            r"negative in \d+ survey rows. Set `bottom_code`",
        ),
        (
            {
                "survey": COUNTRY.survey.assign(
                    water=COUNTRY.survey["water"].mask(lambda s: s.index < 3)
                )
            },
            "'water' in 3 rows",
        ),
    ],
)
def test_refusals(keys, message, monkeypatch):
    monkeypatch.setattr(eb.CensusEb, "requests", None)  # the long work must not begin
    with pytest.raises(sae.InputError, match=message):
        estimate(**keys)


def test_constant_items_are_left_out_with_a_warning():
    survey = COUNTRY.survey.assign(car=1, boat=0)
    with pytest.warns(sae.InputWarning, match="'(car|boat)' is the same in every survey row"):
        padded = estimate(survey=survey, deprivation=ITEMS | {"travel": ["car", "boat"]})
    assert_allclose(padded.table["estimate"], estimate().table["estimate"])
    with pytest.warns(sae.InputWarning), pytest.raises(sae.InputError, match="Every item"):
        estimate(survey=survey, deprivation=["car"])


def test_an_item_the_wrong_way_round_is_noticed_and_can_be_turned():
    survey = COUNTRY.survey.eval("lack = 1 - fridge")
    with pytest.warns(sae.InputWarning, match="'lack' fall as welfare rises"):
        estimate(survey=survey, deprivation=ITEMS | {"goods": ["lack"]})
    turned = estimate(survey=survey, deprivation=ITEMS | {"goods": ["-lack"]})
    assert_allclose(turned.table["estimate"], estimate().table["estimate"])


def test_simulated_negative_welfare_is_announced():
    with pytest.warns(
        sae.InputWarning, match="negative welfare, which the fuzzy indices count as 0"
    ):
        table = estimate(shift=30).table
    assert table["estimate"].between(0, 1).all()
