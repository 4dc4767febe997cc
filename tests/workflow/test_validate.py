"""`validate`: its figures against an oracle and known truth, and surveys that are awkward."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_dist as sae
from sae_dist.job import METHODS
from sae_dist.methods.drawn.ell import Ell
from sae_dist.workflow.validation import run
from sae_dist.workflow.validation.groups import bin_edges
from tests import oracle
from tests.support.validations import POORER, clustered_survey, keys_for

SURVEY = clustered_survey()
DESIGN = {"survey_weight": "weight", "household_size": "size"}


def validated(survey=SURVEY, **keys):
    return sae.validate(**keys_for(survey, **keys))


def words(validation):
    return " ".join(str(validation).split())


@pytest.fixture
def splits(monkeypatch):
    made, split = [], run.Split
    monkeypatch.setattr(run, "Split", lambda *given: made.append(split(*given)) or made[-1])
    return made


def by_the_oracle(survey, split, columns, edges):
    """A row for each area of each fold, from a plain fit and the closed forms."""
    groups = []
    for fold in split.folds:
        training, held = survey[fold.training], survey[~fold.training]
        x, new_x = (oracle.design(rows)[:, columns] for rows in (training, held))
        model = oracle.fit(x, np.log(training["income"]), training["area"])
        effect, variance = oracle.effect_law(model, held["area"])
        mean, variance = new_x @ model["beta"] + effect, variance + model["sigma2_e"]
        ends = np.array([-np.inf, *np.log(edges), np.inf])
        above = np.searchsorted(ends, np.log(held["income"]))
        chance = np.diff(stats.norm.cdf(ends[[above - 1, above]], mean, variance**0.5), axis=0)[0]
        people = held["weight"] * held["size"]
        values = pd.DataFrame(
            {
                "predicted": oracle.expected_term("fgt0", mean, variance, held["line"]),
                "observed": held["income"] < held["line"],
                "log_chance": np.log(chance),
            }
        )
        by_area = values.mul(people, axis=0).assign(people=people, n=1).groupby(held["area"]).sum()
        by_area[values.columns] = by_area[values.columns].div(by_area["people"], axis=0)
        groups.append(by_area.assign(of_areas=fold.of_areas))
    groups = pd.concat(groups).reset_index()
    sizes = survey.groupby("area").size()
    weight = groups["n"] / (groups["area"].map(sizes) + sizes.median())
    weight /= weight.groupby(groups["of_areas"]).transform("sum")
    return groups.assign(weight=weight * np.where(groups["of_areas"], 1 / 3, 2 / 3))


@pytest.mark.slow
def test_the_scores_are_those_of_a_plain_cross_validation(splits):
    survey = SURVEY.sample(300, random_state=0).reset_index(drop=True)
    survey["line"] = np.where(survey["area"] < "a007", 12.0, 16.0)
    keys = {"poverty_line": "line", "indicators": ["fgt0"], "method": [POORER, "census-eb"]}
    found = validated(survey, **DESIGN, **keys)
    for fold in splits[0].folds:
        units = survey.groupby(["area"] if fold.of_areas else ["area", "cluster"]).ngroup()
        assert not set(units[fold.training]) & set(units[~fold.training])
    assert (sum(~fold.training for fold in splits[0].folds) == 2).all()

    edges, mse, parts, chance = bin_edges(survey["income"], 0), {}, {}, {}
    for label, columns in ("poorer", [0, 3, 4]), ("census-eb", slice(None)):
        groups = by_the_oracle(survey, splits[0], columns, edges)
        squared, weight = (groups["predicted"] - groups["observed"]) ** 2, groups["weight"]
        mse[label], chance[label] = squared @ weight, groups["log_chance"] @ weight
        parts[label] = (weight * (squared / mse[label] - 1)).groupby(groups["area"]).sum()
        own, whole = groups[~groups["of_areas"]], groups["of_areas"]
        bias = own["predicted"] @ own["people"] / (own["observed"] @ own["people"]) - 1
        unsurveyed = np.average(squared[whole], weights=weight[whole])
        row = found.table.set_index("method").loc[label, ["rmse", "rmse_unsurveyed", "bias"]]
        assert_allclose(row.astype(float), [mse[label] ** 0.5, unsurveyed**0.5, bias], atol=1e-4)
    gap = np.log(mse["poorer"] / mse["census-eb"])
    reach = stats.t.ppf(0.975, 14) * 15**0.5 * (parts["poorer"] - parts["census-eb"]).std()
    expected = [*np.expm1([gap, gap - reach, gap + reach]), chance["poorer"] - chance["census-eb"]]
    row = found.methods.loc[1, ["excess", "excess_lower", "excess_upper", "likelihood"]]
    assert found.best == "census-eb"
    assert_allclose(row.astype(float), expected, atol=1e-3)


@pytest.mark.slow
def test_the_true_model_is_best_and_unbiased_and_its_intervals_cover():
    plain = {"name": "census-eb", "label": "plain", "transform": "none"}
    keys = {"method": [POORER, plain, "census-eb"], "indicators": ["fgt0", "gini", "mean"]}
    found = validated(clustered_survey(60, 5, 12), **DESIGN, **keys, bootstrap=30, draws=30)
    methods, table = found.methods, found.table.query("method == 'census-eb'")
    assert (found.best, [*methods["verdict"]]) == ("census-eb", ["best", "worse", "worse"])
    assert (methods["likelihood"] + 3 * methods["likelihood_se"] < 0)[1:].all()
    assert (table["bias"].abs() < 3 * table["bias_se"]).all()
    assert abs(methods["coverage"][0] - 0.95) < 3 * methods["coverage_se"][0] < 0.05
    assert "'census-eb' is the best method." in words(found)
    rmse, se = (
        found.table.pivot_table(name, "method", "indicator") for name in ("rmse", "rmse_se")
    )
    logs = np.average(2 * np.log(rmse / rmse.loc["census-eb"]), 1, 1 / (se / rmse).median())
    assert_allclose(methods.set_index("method")["excess"][rmse.index], np.expm1(logs), atol=1e-3)


@pytest.mark.slow
def test_the_bias_of_the_log_under_heavy_tails_is_the_true_one():
    def heavy(rng, rows):
        return rng.normal(0, np.where(rng.random(rows) < 0.1, 1.8, 0.3))

    survey, line = clustered_survey(60, 5, 20, errors=heavy), 8
    found = validated(survey, poverty_line=line, indicators=["fgt0"])

    def rate(variance):
        return stats.norm.cdf(np.log(line), survey["fitted"], (variance + 0.2**2) ** 0.5).mean()

    truth = rate(0.1 * 1.8**2 + 0.9 * 0.3**2) / (0.1 * rate(1.8**2) + 0.9 * rate(0.3**2)) - 1
    row = found.table.iloc[0]
    assert abs(row["bias"] - truth) < 3 * row["bias_se"] < truth
    assert "The poverty rate at 8 is overstated by 'census-eb'" in words(found)


@pytest.mark.slow
def test_the_bytes_follow_the_seed_and_neither_workers_nor_the_order_of_rows(tmp_path, client):
    keys = {"method": ["census-eb", "ell"], "bootstrap": 3, "draws": 6, "cluster": None} | DESIGN
    validated(**keys, out=tmp_path / "a")
    validated(SURVEY[::-1], **keys, client=client, out=tmp_path / "b")
    validated(**keys, seed=1, out=tmp_path / "c")
    a, b, c = ((tmp_path / name / "validation.json").read_text("utf-8") for name in "abc")
    assert a == b
    assert a.partition('"table"')[2] != c.partition('"table"')[2]


@pytest.mark.slow
def test_every_method_is_judged_or_has_a_reason():
    keys = {"indicators": ["mean"], "poverty_line": None, "census_excludes_survey": True}
    plain = {"name": "census-eb", "label": "plain", "transform": "none"}
    survey = clustered_survey(6, 5, 6)
    found = validated(survey, method=[*METHODS, plain], draws=20, **keys, **DESIGN)
    methods, rmse = found.methods.set_index("method"), found.table.set_index("method")["rmse"]
    left_out = methods.query("verdict == 'not judged'")
    assert set(left_out.index) == {"direct", "fay-herriot", "frequency-calibrated"}
    assert left_out["reason"].notna().all()
    assert_allclose(rmse[["eblup", "eb"]], rmse[["plain", "census-eb"]], rtol=1e-3)
    assert "fewer than 10 areas, so none is held out whole" in words(found)
    with pytest.raises(sae.InputError, match=r"None of .* 'direct': It weights the surveyed"):
        validated(method="direct")


def test_a_relative_line_and_bottom_code_are_those_of_the_whole_survey():
    median, keys = SURVEY["income"].median(), {"area": "roof", "formula": "income ~ school"}
    with pytest.warns(sae.InputWarning, match="`bottom_code` raised") as caught:
        shares = validated(poverty_line="60% median", bottom_code="30% median", **keys)
    assert len(caught) == 1  # and none from the folds
    with pytest.warns(sae.InputWarning, match="`bottom_code` raised"):
        amounts = validated(poverty_line=0.6 * median, bottom_code=0.3 * median, **keys)
    pd.testing.assert_frame_equal(*(each.table.drop(columns="line") for each in (shares, amounts)))


def test_of_methods_that_are_alike_the_first_is_best():
    twin = {"name": "census-eb", "label": "twin", "formula": "income ~ urban + I(3 * school)"}
    found = validated(area="roof", formula="income ~ school + urban", method=["census-eb", twin])
    assert "'census-eb' did best, but this survey cannot tell it from 'twin'." in words(found)


def test_census_means_are_those_of_the_real_census():
    census = clustered_survey(seed=1)
    own = SURVEY.assign(m=SURVEY["area"].map(census.groupby("area")["urban"].mean()))
    derived = validated(
        census=census, census_means={"area": ["urban"]}, formula="income ~ urban_by_area"
    )
    assert_allclose(derived.table["rmse"], validated(own, formula="income ~ m").table["rmse"], 1e-4)


def test_a_rare_level_stays_in_the_fit_and_the_census_is_never_opened():
    survey = SURVEY.assign(roof=SURVEY["roof"].mask(SURVEY.index == 5, "glass"))
    text = words(validated(survey, census="nowhere.csv", levels=["district"]))
    assert "kept 24 households for the fit" in text
    assert "5 folds held out whole clusters, of which there are 60. Another 5" in text


@pytest.mark.slow
@pytest.mark.parametrize("failures", [1, 4])
def test_a_failure_costs_its_fold_or_else_its_method(monkeypatch, failures):
    calls, requests = iter(range(10)), Ell.requests

    def failing(self):
        if next(calls) < failures:
            raise sae.InputError("It does not fit: one household has 123.45.")
        return requests(self)

    monkeypatch.setattr(Ell, "requests", failing)
    found = validated(method=["ell", "census-eb"], draws=10)
    assert f"failed in {failures} of 10 folds. It does not fit." in words(found)
    assert (
        ("ell" in set(found.table["method"])) == ("4 folds held" in words(found)) == (failures < 2)
    )
    assert "123.45" not in words(found)


@pytest.mark.slow
def test_zeros_and_heaps_leave_a_sound_comparison():
    income = (SURVEY["income"] / 5).round() * 5
    survey = SURVEY.assign(income=income.mask(income <= income.quantile(0.3), 0))
    methods = [
        "census-eb",
        {"name": "census-eb", "label": "floored", "bottom_code": 0.001},
        {"name": "census-eb", "label": "shifted", "shift": 10},
    ]
    with pytest.warns(sae.InputWarning, match="'census-eb' is not judged. The log needs positive"):
        found = validated(survey, method=methods, poverty_line=17)
    assert [*found.methods["method"]] == ["shifted", "floored", "census-eb"]
    # A density would favour the method that piles its chance on the zeros.
    assert -5 < found.methods["likelihood"][1] < 0
    assert not np.isin(bin_edges(survey["income"], 0.001), survey["income"]).any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"survey": clustered_survey(4, 2)}, "has 8 clusters, and `validate` needs at least 10"),
        ({"survey": clustered_survey(1, 20)}, "covers one area"),
        ({"formula": "income ~ shcool"}, "Did you mean 'school'"),
        ({"poverty_line": "line"}, "judged at their own poverty lines"),
        (
            {"poverty_line": 0.99 * SURVEY["income"].min(), "indicators": ["fgt0"]},
            "Is the poverty line in the units",
        ),
        ({"survey": None}, "must also give 'survey'"),
    ],
)
def test_what_cannot_be_validated_is_refused(keys, message):
    with pytest.raises(sae.InputError, match=message):
        validated(**keys)
