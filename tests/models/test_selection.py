import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import sae_dist as sae
from sae_dist.cli.main import commands
from sae_dist.errors import Notes
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import read_table
from sae_dist.models.selection.terms import assign_folds
from tests.support.countries import make_country

NOISE = [f"n{i}" for i in range(20)]
TRUE = ["a", "b", "light", "roof"]


def make_survey(seed=0, rows=1500, areas=50):
    rng = np.random.default_rng(seed)
    area = rng.integers(areas, size=rows)
    survey = pd.DataFrame(rng.normal(size=(rows, 22)), columns=["a", "b", *NOISE])
    survey[NOISE[10:]] = rng.normal(size=(areas, 10))[area]
    survey = survey.assign(
        area=area,
        psu=area * 4 + rng.integers(4, size=rows),
        light=rng.normal(size=areas)[area],
        roof=rng.choice(["mud", "straw", "tile", "tin"], rows),
        w=rng.uniform(1, 5, rows),
    )
    mean = survey.eval("0.3 * a + 0.15 * b + 0.3 * light") + 0.3 * (survey["roof"] == "tile")
    effects = rng.normal(0, 0.25, areas)[area] + rng.normal(0, 0.1, areas * 4)[survey["psu"]]
    return survey.assign(y=np.exp(mean + effects + rng.normal(0, 0.5, rows)))


SURVEY = make_survey()


def select(terms, survey=SURVEY, **keys):
    return sae.select(survey=survey, formula=f"y ~ {' + '.join(terms)}", area="area", **keys)


@pytest.mark.slow
def test_true_terms_stay_and_noise_goes_even_where_it_is_shared_by_an_area():
    kept = [set(select(NOISE + TRUE, make_survey(seed)).kept.index) for seed in range(6)]
    assert all(set(TRUE) <= each for each in kept)
    # Least squares would keep about half of the ten that are constant within areas.
    assert sum(len(each - set(TRUE)) for each in kept) <= 0.1 * 6 * len(NOISE)


@pytest.mark.parametrize(
    "options",
    [
        {"fit": "ml"},
        {"transform": "box-cox", "subarea": "psu", "error_scale": "~ a", "pseudo_eb": True},
    ],
    ids=["plain", "every option"],
)
def test_the_figures_are_those_of_fitting_the_chosen_formula(options):
    options = options | {"survey_weight": "w", "cluster": "psu"}
    chosen = select(NOISE[7:13] + TRUE, **options)
    assert sorted([*chosen.kept.index, *chosen.removed.index]) == sorted(NOISE[7:13] + TRUE)
    assert chosen.kept["p"].max() <= 0.05
    model = sae.fit(survey=SURVEY, formula=chosen.formula, area="area", **options)
    assert model.beta.index.str.startswith("roof").sum() == 3
    t, of_areas = (model.beta / model.se).abs(), model.beta.index.isin([*NOISE[10:], "light"])
    for term, freedom in [("b", len(SURVEY) - t.size), ("light", 50 - 1 - of_areas.sum())]:
        assert np.log(chosen.kept["p"][term]) == pytest.approx(
            np.log(2 * stats.t.sf(t[term], freedom)), rel=1e-4
        )


def test_inflation_is_that_of_weighted_regressions_and_one_of_two_near_copies_goes():
    survey = SURVEY.assign(c=SURVEY["a"] + 0.3 * SURVEY["n0"], y=SURVEY.eval("y * exp(0.1 * n0)"))
    survey["d"] = survey["n1"] + 2 * (survey["roof"] == "tin")
    terms = ["a", "c", "d", "roof"]
    vif = select(terms, survey, keep=terms, survey_weight="w").kept["vif"]
    x = pd.get_dummies(survey[terms], drop_first=True).to_numpy(float)
    c = np.cov(x.T, aweights=survey["w"])
    assert vif["a"] == pytest.approx(
        c[0, 0] / (c[0, 0] - c[0, 1:] @ np.linalg.solve(c[1:, 1:], c[0, 1:]))
    )
    det = np.linalg.det
    assert vif["roof"] == pytest.approx((det(c[3:, 3:]) * det(c[:3, :3]) / det(c)) ** (1 / 3))
    survey["y"] *= np.exp(0.3 * survey["a"])
    assert select(["a", "c", "b"], survey).removed["step"].tolist() == ["vif"]
    assert select(["a", "c", "b"], survey, max_vif=20).removed.empty
    assert list(select(["a", "c", "b"], survey, keep="c").removed.index) == ["a"]


def test_constant_and_collinear_candidates_are_reported():
    survey = SURVEY.assign(
        one=0.1, land="here", total=SURVEY.eval("a + 2 * b"), tiled=(SURVEY["roof"] == "tile") * 1
    )
    survey["hard"] = survey["roof"].isin(["tile", "tin"]).map({True: "yes", False: "no"})
    extra = ["one", "land", "I(roof == 'gold')", "total", "tiled", "C(area)", "roof:hard", "a:land"]
    removed = select(["a", "b", "roof", *extra], survey).removed
    assert dict(removed["step"]) == {
        term: "constant" if re.search("one|land|gold", term) else "collinear" for term in extra
    }
    assert removed["reason"]["total"] == "it is a combination of 'a', 'b'"
    assert "nothing to the area effects" in removed["reason"]["C(area)"]
    partly = select(["tiled", "roof"], survey).removed["reason"]["roof"]
    assert partly == "part of it is a combination of 'tiled'"
    assert select(["one", "land"], survey).formula == "y ~ 1"


def test_an_interaction_keeps_its_parts_and_odd_names_survive_in_the_formula():
    survey = SURVEY.assign(y=SURVEY.eval("y * exp(0.3 * n0 * n1 + 0.2 * n2 ** 2)"))
    survey = survey.rename(columns={"a": "years at school", "b": "b.1", "n2": "n 2"})
    terms = ["`years at school`", "log(`b.1` + 9)", "n0 * n1", "I(`n 2`^2)", "C(roof, base='tin')"]
    chosen = select([*terms, "light"], survey)
    assert chosen.removed.empty
    fits = [
        sae.fit(survey=survey, formula=formula, area="area").beta
        for formula in (chosen.formula, f"y ~ {' + '.join(terms)} + light")
    ]
    pd.testing.assert_series_equal(*fits)


@pytest.mark.filterwarnings("ignore:The survey looks like a file of persons")
def test_the_lasso_is_weighted():
    slight = SURVEY.index % 2 == 0  # in these rows alone, `c` matters
    survey = SURVEY.assign(c=SURVEY["n3"], w=np.where(slight, 1e-4, 1.0))
    survey["y"] *= np.exp(slight * SURVEY["n3"])
    # Elsewhere each row has a twin with the opposite `c`, so that no sample finds it useful.
    survey = pd.concat([survey, survey[~slight].assign(c=lambda s: -s["c"])])
    assert "c" in select([*TRUE, "c"], survey).kept.index
    assert select([*TRUE, "c"], survey, survey_weight="w").removed["step"]["c"] == "lasso"


def test_folds_hold_whole_clusters_or_areas_and_follow_the_seed():
    def folds(**keys):
        job = sae.Job(formula="y ~ a", area="area", **keys)
        survey = prepare_survey(read_table(SURVEY, "survey"), job, Notes(), Needs())
        return survey.table.to_pandas().assign(fold=assign_folds(survey, job))

    by_area, by_cluster = folds(), folds(cluster="psu")
    assert by_area.groupby("area")["fold"].nunique().max() == 1
    assert by_cluster.groupby("psu")["fold"].nunique().max() == 1
    assert by_cluster.groupby("area")["fold"].nunique().max() > 1
    assert by_area.groupby("fold")["area"].nunique().tolist() == [5] * 10
    assert not by_area["fold"].equals(folds(seed=1)["fold"])


def test_the_choice_ignores_row_order_and_leaves_global_random_state_alone():
    state = np.random.get_state()[1].copy(), np.random.get_state()[2]  # noqa: NPY002
    first, second = (select(NOISE + TRUE, survey) for survey in (SURVEY, SURVEY[::-1]))
    assert repr(first) == repr(second)
    assert {"lasso", "backward"} == set(first.removed["step"])
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002


@pytest.mark.parametrize(
    ("terms", "keys", "message"),
    [
        (["a", "ligth"], {}, "no column 'ligth'. Did you mean 'light'?"),
        (["0", "a"], {}, "needs an intercept"),
        (TRUE, {"keep": "rof"}, "no term 'rof' to keep. Did you mean 'roof'?"),
        (["a", "I(2 * a)"], {"keep": "a + I(2*a)"}, "cannot be kept: it is a combination of 'a'"),
        (TRUE, {"max_p": 5}, "`max_p` must be"),
        (TRUE, {"max_vif": 1}, "`max_vif` must be"),
        (TRUE, {"survey": SURVEY.assign(psu=1), "cluster": "psu"}, "at least 3 of 'psu'"),
        (TRUE, {"survey": SURVEY.assign(b=SURVEY["b"].shift(2))}, "missing in 2 survey rows: 'b'"),
    ],
)
def test_bad_input_is_refused(terms, keys, message):
    with pytest.raises(sae.InputError, match=re.escape(message)):
        select(terms, **keys)


def test_the_command_prints_a_line_to_paste_and_can_choose_census_means(tmp_path):
    country = make_country((100,) * 45, surveyed=30)
    share = country.people.groupby("area")["urban"].mean()
    income = country.survey["income"] * np.exp(3 * country.survey["area"].map(share))
    country.survey.assign(income=income).to_csv(tmp_path / "s.csv", index=False)
    country.census.to_csv(tmp_path / "c.csv", index=False)
    (tmp_path / "job.toml").write_text(
        """survey = "s.csv"\ncensus = "c.csv"\narea = "area"
        formula = 'income ~ school + sex + I(roof == "tile") + urban_by_area + size_by_area'
        census_means = {area = ["urban", "size"]}"""
    )
    arguments = ["select", str(tmp_path / "job.toml"), "--keep", "sex", "--max-p", "0.001"]
    done = CliRunner().invoke(commands, arguments, catch_exceptions=False)
    assert re.search(r"\nsize_by_area +(lasso|backward) ", done.stdout)
    assert tomllib.loads(done.stdout.splitlines()[-1]) == {
        "formula": "income ~ school + sex + I(roof == 'tile') + urban_by_area"
    }


def test_backward_removal_follows_the_path_of_refitting_at_every_step(monkeypatch):
    monkeypatch.setattr("sae_dist.models.selection.terms._lasso", lambda *_: None)
    survey = SURVEY.assign(**{name: SURVEY[name] + SURVEY["a"] + SURVEY["b"] for name in NOISE[:8]})
    terms = [*NOISE[:8], "a", "b"]
    removed = select(terms, survey, max_vif=100).removed
    assert len(removed) >= 6
    for term, reason in removed["reason"].items():
        model = sae.fit(survey=survey, formula=f"y ~ {' + '.join(terms)}", area="area")
        t = (model.beta / model.se).abs()[terms]
        assert t.idxmin() == term
        assert float(reason.split()[2]) == pytest.approx(2 * stats.norm.sf(t[term]), abs=0.005)
        terms.remove(term)
