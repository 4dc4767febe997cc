"""Against R's packages on public data. The tolerances are those that come with the results."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist.methods.eb.benchmark import Benchmark

SPAIN = "income ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
AUSTRIA = (
    "eqIncome ~ C(gender, base='male') + eqsize + cash + self_empl + unempl_ben + age_ben"
    " + surv_ben + sick_ben + dis_ben + rent + fam_allow + house_allow + cap_inv + tax_adj"
)
EMDI = {
    "Mean": "mean",
    "Head_Count": "fgt0",
    "Poverty_Gap": "fgt1",
    "Gini": "gini",
    "Median": "median",
}
# emdi defines these otherwise, which shows only in small domains.
EMDI_IF_LARGE = {"Quintile_Share": "qsr"} | {f"Quantile_{q}": f"q{q}" for q in (10, 25, 75, 90)}

# A few Austrian households earn far more than any in the survey. test_strays.py checks that.
pytestmark = pytest.mark.filterwarnings("ignore:Some census rows are predicted.*'cash'")


@pytest.fixture(scope="module")
def austria(shared, tmp_path_factory):
    return {
        "survey": shared / "data/austria/eusilcA_smp.csv",
        "census": shared / "data/austria/eusilcA_pop.csv.gz",
        "store": tmp_path_factory.mktemp("austria") / "store",
        "formula": AUSTRIA,
        "area": "district",
        "poverty_line": 10885.33,
        "indicators": list(EMDI.values()),
    }


def beside(result, reference, names):
    theirs = pd.read_csv(reference, dtype={"prov": str})
    theirs = theirs.assign(domain=theirs.iloc[:, 0], indicator=theirs["indicator"].map(names))
    theirs = theirs.dropna(subset="indicator")
    both = result.table.merge(theirs, on=["domain", "indicator"], suffixes=("", "_r"))
    assert len(both) == len(theirs)
    assert (both["n_survey"] == both["n"]).all()
    assert (both["n_census"] == both["N"]).all()
    return both


def assert_equal_within_noise(both):
    # Where R never drew a poor household its error is 0; one in 1,000 draws is then the scale.
    noise = np.hypot(both["mc_se"], both["mc_se_r"]).clip(1 / (1000 * both["N"]))
    z = (both["estimate"] - both["estimate_r"]) / noise
    assert np.sqrt(np.mean(z**2)) < 1.4
    assert z.abs().max() < 5


def assert_same_fit(model, theirs):
    assert_allclose(model.beta, list(theirs["beta"].values()), rtol=1e-4)
    assert model.sigma2_u == pytest.approx(theirs["sigma2_u"], rel=1e-4)
    assert model.sigma2_e == pytest.approx(theirs["sigma2_e"], rel=1e-4)
    effects = pd.Series(theirs["area_effect"])[model.area_effects.index]
    assert_allclose(model.area_effects["effect"], effects, atol=1e-4 * effects.std())


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("name", "file", "keys"),
    [
        ("spain", "incomedata.csv.gz", {"formula": SPAIN, "area": "prov", "shift": 3500}),
        (
            "iowa",
            "cornsoybean.csv",
            {"formula": "CornHec ~ CornPix + SoyBeansPix", "area": "County", "transform": "none"},
        ),
    ],
)
def test_fit_equals_lme4(shared, name, file, keys, method):
    model = sae.fit(survey=shared / "data" / name / file, fit=method, **keys)
    theirs = json.loads((shared / f"reference/{name}_nested_fit.json").read_text())[method.upper()]
    assert_same_fit(model, theirs)
    assert model.loglik == pytest.approx(theirs["loglik"], abs=1e-3)
    assert_allclose(model.se, list(theirs["se"].values()), rtol=1e-4)
    variances = pd.Series(theirs["area_effect_condvar"])[model.area_effects.index]
    assert_allclose(model.area_effects["variance"], variances, rtol=1e-4)


@pytest.mark.parametrize(
    ("variant", "keys"),
    [
        ("log", {}),
        ("log", {"plain_monte_carlo": True}),
        ("none", {"transform": "none"}),
        ("log_popweights", {"household_size": "eqsize"}),
    ],
)
def test_census_eb_equals_emdi(shared, austria, variant, keys):
    result = sae.estimate(**austria, **keys, draws=1000, bootstrap=0)
    reference = shared / f"reference/austria_ebp_{variant}"
    assert_same_fit(
        result.model, json.loads(reference.with_name(f"{reference.name}_fit.json").read_text())
    )
    assert_equal_within_noise(beside(result, f"{reference}.csv", EMDI))


@pytest.mark.parametrize(
    ("variant", "keys"),
    [
        ("boxcox", {"transform": "box-cox"}),
        ("dual", {"transform": "dual"}),
        ("logshift", {"transform": "log-shift"}),
        ("log_weighted", {"pseudo_eb": True, "survey_weight": "weight"}),
    ],
)
@pytest.mark.filterwarnings("ignore:About .* simulated censuses")
def test_chosen_transformations_and_weights_give_emdis_estimates(shared, austria, variant, keys):
    result = sae.estimate(**austria, **keys, draws=1000, bootstrap=0)
    assert_equal_within_noise(beside(result, shared / f"reference/austria_ebp_{variant}.csv", EMDI))


@pytest.mark.parametrize("level", ["national", "state"])
@pytest.mark.parametrize(("ours", "theirs"), [("ratio", "ratio"), ("additive", "raking")])
def test_benchmarking_equals_povmap(shared, austria, monkeypatch, level, ours, theirs):
    rows = pd.read_csv(shared / "reference/austria_benchmark.csv")
    rows = rows[(rows["level"] == level) & (rows["type"] == theirs)]
    table = rows.pivot(index="district", columns="indicator")
    start, expected = (
        table[name][["Mean", "Head_Count"]] for name in ("unbenchmarked", "estimate")
    )
    adjust = Benchmark.estimates

    def from_their_start(self, values):  # theirs carry Monte Carlo noise
        values[: len(start)] = start
        return adjust(self, values)

    monkeypatch.setattr(Benchmark, "estimates", from_their_start)
    keys = {"benchmark": level, "benchmark_method": ours, "indicators": ["mean", "fgt0"]}
    with pytest.warns(sae.InputWarning) as caught:
        wide = sae.estimate(**austria | keys, survey_weight="weight", bootstrap=0).wide()
    assert any("leave out the other 8%" in str(each.message) for each in caught)
    assert list(wide["district"]) == list(start.index)
    assert_allclose(wide[["mean", "fgt0"]], expected, rtol=1e-6, atol=1e-8)


def test_states_equal_emdi(shared, austria):
    indicators = [*EMDI.values(), *EMDI_IF_LARGE.values()]
    result = sae.estimate(
        **austria | {"indicators": indicators}, levels=["state"], draws=1000, bootstrap=0
    )
    reference = shared / "reference/austria_ebp_log_state.csv"
    assert_equal_within_noise(beside(result, reference, EMDI))
    both = beside(result, reference, EMDI_IF_LARGE)
    assert_allclose(both["estimate"], both["estimate_r"], rtol=0.01)


@pytest.mark.slow
def test_mse_equals_emdi(shared, austria):
    result = sae.estimate(**austria, bootstrap=500)
    both = beside(result, shared / "reference/austria_ebp_log_mse.csv", EMDI)
    both = both[both["n"] > 0]  # emdi counts the area variance twice in the others
    ratios = (both["mse"] / both["mse_r"]).groupby(both["indicator"]).median()
    assert_allclose(ratios, 1, atol=0.1)


def test_the_relative_line_is_the_published_one(austria):
    job = austria | {"poverty_line": "60% median", "indicators": ["fgt0"]}
    result = sae.estimate(**job, survey_weight="weight", bootstrap=0)
    assert result.table["poverty_line"].unique() == pytest.approx([10885.33], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("as_cells", [False, True])
def test_eb_and_its_mse_equal_sae(shared, tmp_path, as_cells):
    census = {"census": shared / "data/spain/Xoutsamp.csv.gz"}
    if as_cells:
        cells = pd.read_csv(census["census"]).value_counts().reset_index()
        census = {"census": cells, "census_count": "count"}
    with pytest.warns(sae.InputWarning, match="The census lacks 47 areas of the survey"):
        result = sae.estimate(
            survey=shared / "data/spain/incomedata.csv.gz",
            store=tmp_path / "store",
            formula=SPAIN,
            area="prov",
            census_area="domain",
            method="eb",
            census_excludes_survey=True,
            shift=3500,
            poverty_line=6477.486,
            indicators=["fgt0", "fgt1"],
            bootstrap=1000,
            **census,
        )
    assert_same_fit(result.model, json.loads((shared / "reference/spain_eb_fit.json").read_text()))
    both = beside(result, shared / "reference/spain_eb_mse.csv", {"FGT0": "fgt0", "FGT1": "fgt1"})
    assert_equal_within_noise(both)
    assert_allclose((both["mse"] / both["mse_r"]).groupby(both["indicator"]).median(), 1, atol=0.2)


@pytest.mark.parametrize("keys", [{}, {"method": "eb", "unit_id": "cds"}])
@pytest.mark.filterwarnings("ignore:The variance of the area effects")
def test_californian_counties_beat_the_direct_estimates(shared, tmp_path, keys):
    survey, census = shared / "data/api/apistrat.csv", shared / "data/api/apipop.csv.gz"
    result = sae.estimate(
        survey=survey,
        census=census,
        store=tmp_path / "store",
        formula="api00 ~ meals + ell + stype",
        area="cname",
        transform="none",
        **keys,
    )
    schools = pd.read_csv(survey).eval("total = pw * api00").groupby("cname").sum()
    direct = schools["total"] / schools["pw"]
    truth = pd.read_csv(census).groupby("cname")["api00"].mean()[direct.index]
    ours = result.wide().set_index("cname")["mean"][direct.index]
    assert np.sqrt(np.mean((ours - truth) ** 2)) < np.sqrt(np.mean((direct - truth) ** 2)) / 2
    assert np.mean(np.abs(ours - truth)) < np.mean(np.abs(direct - truth)) / 2
