"""The published studies at a few populations, each figure within its own Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import t as student

from pipelines.studies import design, experiments, guadarrama, molina_rao, spain, veijanen
from pipelines.studies.__main__ import main
from pipelines.studies.experiment import Laboratory
from pipelines.studies.molina_rao import mse_ratio, reported_over_true
from pipelines.studies.outcomes import Series, standard_error
from sae_dist.cluster import Cluster

POPULATIONS = {"table-1": 12, "table-2": 6, "table-3": 6, "table-4": 6, "table-5": 6}


@pytest.fixture(scope="module")
def laboratory(tmp_path_factory):
    with Cluster(threads=0) as cluster:
        yield Laboratory(cluster, tmp_path_factory.mktemp("studies"))


def outcomes_of(laboratory, name):
    return laboratory.run(guadarrama.TABLES[name].experiment, POPULATIONS[name])


def interval(measure, *series):
    """It holds the measure's limit with a chance of 99.9%."""
    half = student.isf(0.0005, len(series[0].truth) - 1) * standard_error(measure, *series)
    return measure(*series) - half, measure(*series) + half


def agrees(expected, measure, *series, within=0.0):
    low, high = interval(measure, *series)
    return low - within <= expected <= high + within


# An area's own ARB and RRMSE are biased at so few populations. The areas are alike, so pool them.
def pooled_bias(series):
    return 100 * series.error.mean() / series.truth.mean()


def pooled_rrmse(series):
    return 100 * series.true_mse() ** 0.5 / series.truth.mean()


def disagreements(table, outcomes, published, ours):
    for cell in table.cells(published):
        if cell.is_starred:
            continue
        value, series = float(cell.printed), outcomes[ours, cell.indicator]
        if cell.measure == "rrmse":
            holds = agrees(value, pooled_rrmse, series, within=cell.tolerance)
        elif value < 2:  # the paper's own noise
            holds = agrees(0, pooled_bias, series, within=value)
        else:
            signed = -value if published == "FH" else value
            holds = agrees(signed, pooled_bias, series, within=cell.tolerance)
        if not holds:
            yield published, cell


@pytest.mark.slow
@pytest.mark.parametrize("name", POPULATIONS)
def test_the_tables_reproduce(laboratory, name):
    table, outcomes = guadarrama.TABLES[name], outcomes_of(laboratory, name)
    assert not [each for m in table.published for each in disagreements(table, outcomes, m, m)]


@pytest.mark.parametrize(
    ("name", "published", "ours"),
    [
        ("table-1", "EB", "Direct"),
        ("table-1", "EB", "FH, smoothed"),
        ("table-1", "FH", "FH, smoothed"),
        ("table-1", "ELL", "Census EB"),
        ("table-3", "EB", "Pseudo-EB"),
        ("table-5", "EB", "Census EB"),
    ],
)
def test_another_method_would_not_pass(laboratory, name, published, ours):
    outcomes = outcomes_of(laboratory, name)
    assert list(disagreements(guadarrama.TABLES[name], outcomes, published, ours))


def test_like_methods_differ_as_they_should(laboratory):
    """On the same populations, a ratio is far more exact than either MSE."""
    outcomes = outcomes_of(laboratory, "table-1")
    eb, hb, census_eb = (outcomes[method, "fgt0"] for method in ("EB", "HB", "Census EB"))
    assert agrees(1.01, mse_ratio, hb, eb)  # its 100 draws add a hundredth
    assert agrees((21.15 / 20.41) ** 2, mse_ratio, census_eb, eb)
    # EB keeps the surveyed fifth. Its covariates' shares differ from the rest's by up to 0.2,
    # which moves a head count by under 0.003.
    kept = 0.2 * outcomes["Direct", "fgt0"].estimate + 0.8 * census_eb.estimate
    assert_allclose(eb.estimate, kept, atol=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["table-1", "table-3", "table-5"])
def test_adaptive_eb_is_unbiased_and_costs_nothing_where_the_model_holds(laboratory, name):
    table = guadarrama.TABLES[name].of(["adaptive-eb", "census-eb"])
    outcomes = laboratory.run(table.experiment, 2 * POPULATIONS[name])
    ours, textbook = outcomes["Adaptive EB", "fgt0"], outcomes["Census EB", "fgt0"]
    assert abs(pooled_bias(ours)) < 5
    assert pooled_rrmse(ours) < (1.03 if name == "table-1" else 0.5) * pooled_rrmse(textbook)


def test_survey_weights_mend_an_informative_sample(laboratory):
    outcomes = outcomes_of(laboratory, "table-3")
    assert agrees(61.6, pooled_bias, outcomes["Census EB", "fgt0"])
    assert agrees(10.6, pooled_bias, outcomes["Pseudo-EB", "fgt0"])
    mended = outcomes["Pseudo Census EB", "fgt0"]
    assert abs(pooled_bias(mended)) < 5
    assert agrees(24.6, pooled_rrmse, mended)
    assert outcomes.warned(guadarrama.INFORMATIVE) == 100
    assert outcomes_of(laboratory, "table-5").warned(guadarrama.HEAVY_TAILED) == 100


@pytest.mark.parametrize("indicator", ["fgt0", "fgt1"])
def test_error_measures_hold_unless_ell_has_the_wrong_level(laboratory, indicator):
    outcomes = outcomes_of(laboratory, "table-1")
    assert agrees(1, reported_over_true, outcomes["HB", indicator])
    assert agrees(1, reported_over_true, outcomes["ELL", indicator])
    assert agrees(95, Series.coverage, outcomes["HB", indicator])
    assert interval(reported_over_true, outcomes["ELL, by cluster", indicator])[1] < 0.3
    assert "| ELL, by cluster | gap |" in molina_rao.model_based(laboratory, len(outcomes))


@pytest.mark.slow
def test_eb_is_best_over_samples_of_one_population(laboratory):
    outcomes = laboratory.run(experiments.ONE_POPULATION, 8)
    eb, direct, ell = (outcomes[method, "fgt0"] for method in ("EB", "Direct", "ELL"))
    assert np.ptp(eb.truth, axis=0).max() == 0
    assert agrees(10.5 / 20.5, mse_ratio, eb, direct)
    assert interval(mse_ratio, direct, ell)[1] < 0.5
    assert "**no**" not in molina_rao.design_based(laboratory, 8)


@pytest.mark.slow
def test_the_bootstrap_finds_the_true_mse(laboratory):
    outcomes = laboratory.run(experiments.BOOTSTRAP, 6)
    eb, linked, unlinked = (outcomes[method, "fgt0"] for method in outcomes.methods)
    assert agrees(1, reported_over_true, eb)
    assert agrees(10.3e-4, Series.reported_mse, eb)

    def ratio(one, other):
        return one.reported_mse() / other.reported_mse()

    # The expected figures come from 1,500 replicates, and are uncertain by 1% themselves.
    assert agrees(10.9 / 10.3, ratio, linked, eb, within=0.01)
    assert agrees(14.8 / 10.9, ratio, unlinked, linked, within=0.01)
    assert "| Census EB, linked | gap |" in molina_rao.bootstrap(laboratory, 6)


@pytest.mark.slow
def test_eb_beats_fast_eb_which_beats_direct(laboratory):
    outcomes = laboratory.run(experiments.FUZZY, 8)
    for name, expected in (("fgt0", 11.6 / 20.5), ("fuzzy_monetary", 12.2 / 13.9)):
        eb, fast, direct = (outcomes[method, name] for method in ("EB", "Fast EB", "Direct"))
        assert agrees(expected, mse_ratio, fast, direct)
        assert agrees(0, pooled_bias, eb)
        assert eb.true_mse() < fast.true_mse() < direct.true_mse()
    assert "| Fast EB |" in molina_rao.fuzzy(laboratory, 8)


@pytest.mark.slow
def test_percentiles_resist_contamination(laboratory):
    clean, spoilt = (laboratory.run(each, 3) for each in veijanen.EXPERIMENTS.values())

    def shift(method):
        return spoilt[method, "gini"].bias() - clean[method, "gini"].bias()

    assert clean["Ordinary", "gini"].bias() < -20
    assert clean["Percentile-adjusted", "gini"].rrmse() < clean["Direct", "gini"].rrmse()
    for robust in ("Percentile-adjusted", "Frequency-calibrated"):
        # In the paper, contamination adds under a third as much to their ARB as to Direct's.
        assert abs(shift(robust)) < shift("Direct") / 2
        assert abs(shift(robust)) < shift("Census EB")
    assert "| contaminated samples |" in veijanen.contamination(laboratory, 3)


def test_the_truth_follows_the_definitions():
    welfare = np.random.default_rng(0).lognormal(size=50)
    richer = welfare[None, :] > welfare[:, None]
    expected = richer.sum(axis=1) / 49 * (richer @ welfare) / welfare.sum()
    assert_allclose(design.fuzzy_monetary(welfare), expected, atol=1e-12)
    ordered = np.sort(welfare)
    gini = np.abs(welfare[:, None] - welfare).mean() / (2 * welfare.mean())
    expected = ordered[40:].sum() / ordered[:10].sum(), gini, 1 - ordered[2] / ordered[5]
    assert_allclose(veijanen._inequality(ordered, line=ordered[5]), expected)


def test_measures_are_by_area_and_then_averaged():
    truth = np.array([[1.0, 4], [3, 4]])
    estimate = truth + np.array([[1, -1], [0, np.nan]])
    series = Series(estimate, np.ones((2, 2)), estimate - 0.5, estimate + 0.5, truth)
    assert (series.bias(), series.arb(), series.coverage()) == (0, 25, 25)
    assert series.rrmse() == pytest.approx(100 * (0.5**0.5 / 2 + 1 / 4) / 2)
    values = np.random.default_rng(0).normal(size=(20, 1))
    error = standard_error(Series.reported_mse, Series(*[values] * 5))
    assert error == pytest.approx(values.std(ddof=1) / 20**0.5)


def test_a_cell_is_judged_unless_it_is_starred():
    arb, _, starred, rrmse = guadarrama.TABLES["table-2"].cells("Direct")
    assert [arb.misses(ours) for ours in (1.33, 1.35, np.nan)] == [False, True, True]
    assert [rrmse.misses(ours) for ours in (38, 37.9)] == [False, True]
    assert not starred.misses(30)


def test_spain_needs_no_census(laboratory, shared):
    text = spain.application(laboratory, shared / "data", replicates=30)
    assert "in 104 domains" in text
    assert "treats those counts as known" in text
    table = pd.read_parquet(laboratory.folder / "spain.parquet").query("indicator == 'fgt0'")
    direct, eb = (table[table["method"] == m].set_index("domain") for m in ("direct", "eb"))
    assert (eb["mse"] < direct["mse"]).mean() > 0.85
    assert (abs(eb["estimate"] - direct["estimate"]) < 2 * direct["mse"] ** 0.5).mean() > 0.85


@pytest.mark.slow
def test_the_command_gives_the_same_on_a_worker_process(laboratory, tmp_path):
    arguments = ["design-based", "--populations=8", "--workers=1", f"--out={tmp_path}"]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    text = molina_rao.design_based(laboratory, 8)
    assert (
        result.stdout.strip() == (tmp_path / "design-based.md").read_text("utf-8").strip() == text
    )
    folders = tmp_path, laboratory.folder
    assert_array_equal(*(pd.read_parquet(f / "one-population.parquet").estimate for f in folders))


@pytest.mark.slow
@pytest.mark.parametrize("label", ["Census EB", "Direct", "EB"])
def test_a_row_that_is_chosen_alone_has_the_same_estimates(laboratory, label):
    table = guadarrama.TABLES["table-5"].of([experiments.short_name(label)])
    alone = laboratory.run(table.experiment, POPULATIONS["table-5"])
    assert alone.methods == [label]
    among_all = outcomes_of(laboratory, "table-5")
    # The census's rows may be added in another order, in single precision.
    assert_allclose(alone[label, "fgt0"].estimate, among_all[label, "fgt0"].estimate, rtol=1e-5)


@pytest.mark.slow
def test_the_command_gives_each_table_the_chosen_rows_that_it_has(tmp_path):
    arguments = ["table-1", "table-3", "-m", "census-eb", "-m", "pseudo-eb", "--populations=2"]
    text = CliRunner().invoke(main, [*arguments, "--workers=0", f"--out={tmp_path}"]).stdout
    rows = [text.count(f"\n| {label} |") for label in ("Census EB", "Pseudo-EB", "EB")]
    assert rows == [2, 1, 0]


def test_the_command_uses_a_running_cluster(client, tmp_path):
    arguments = ["design-based", "--populations=2", f"--scheduler={client.scheduler.address}"]
    result = CliRunner().invoke(main, [*arguments, f"--out={tmp_path}"], catch_exceptions=False)
    assert "2 samples" in result.stdout
    assert "one-population" in client.cluster.scheduler.task_prefixes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["table-1", "spain"], "needs --data"),
        (["--workers=1", "--scheduler=tcp://127.0.0.1:1"], "cannot go with"),
        (["table-1", "fuzzy", "--method=eb"], "and not of fuzzy"),
        (["table-1", "--method=pseudo-eb"], "has none of those rows"),
    ],
)
def test_wrong_options_stop_it_before_any_work(tmp_path, arguments, message):
    result = CliRunner().invoke(main, [*arguments, f"--out={tmp_path / 'out'}"])
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in result.output
