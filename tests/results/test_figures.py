"""The figures of a result: what they plot, where they refuse, and how they come out."""

import io
import json
import re
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import sae_dist as sae
from sae_dist.figures import estimates as drawn
from sae_dist.figures.marks import Quantity
from sae_dist.results.charts import Charts, charts_of
from tests.support.countries import LINE, make_country
from tests.support.drawn import caption, in_order, intervals, points, row_names
from tests.support.paths import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
OLD = FIXTURES / "v1/output"
AWKWARD = {"a000": "<script>x</script>", "a001": r"$5 to $\bad{", "a003": "አዲስ\x07&", "a004": "_x"}


@pytest.fixture(scope="module")
def country():
    country = make_country((120,) * 24, surveyed=40)
    survey = country.survey
    kept = survey.groupby("area").cumcount() < 10 + survey["area"].str[1:].astype(int)
    country.survey = survey[kept].assign(w=np.random.default_rng(1).uniform(2, 6, kept.sum()))
    return country


@pytest.fixture(scope="module")
def result(country):
    keys = {"survey_weight": "w", "household_size": "size", "levels": ["region", "national"]}
    methods = ["census-eb", {"name": "fay-herriot", "label": "_fh", "indicators": ["mean", "fgt0"]}]
    return sae.estimate(**country.job(bootstrap=20, method=methods, **keys))


def rows_of(result, indicator="fgt0", level="area", method="census-eb"):
    table = result.table
    chosen = (table[["indicator", "level", "method"]] == [indicator, level, method]).all(axis=1)
    return table[chosen].set_index("domain")


def by_hand(country, column):
    """Weighted head counts, and their standard errors with replacement."""
    survey, found = country.survey, {}
    for name, own in survey.groupby(column):
        share, poor = own["w"] * own["size"] / (own["w"] @ own["size"]), own["income"] < LINE
        squares = np.sum((share * (poor - share @ poor)) ** 2)
        found[name] = share @ poor, np.sqrt(squares * len(survey) / (len(survey) - 1))
    return pd.DataFrame(found, ["estimate", "se"]).T


@pytest.mark.parametrize(("indicator", "ascending"), [("fgt0", False), ("mean", True)])
def test_the_ranking_has_the_poorest_first(result, indicator, ascending):
    rows = rows_of(result, indicator).sort_values("estimate", ascending=ascending)
    figure = result.plot_ranking(indicator)
    assert row_names(figure) == rows.index.tolist()
    assert_allclose(in_order(points(figure)[:, ::-1])[:, 1], rows["estimate"])
    bars = intervals(figure)
    assert_allclose(bars[np.argsort(bars[:, 0, 1]), :, 0], rows[["lower", "upper"]])
    unsurveyed = points(figure, "not surveyed")[:, 1]
    assert unsurveyed.tolist() == np.flatnonzero(rows["n_survey"] == 0).tolist()
    assert row_names(result.plot_ranking(indicator, top=3)) == rows.index[:3].tolist()


def test_model_against_direct_without_the_direct_method(result, country):
    direct = by_hand(country, "area")["estimate"]
    expected = np.column_stack([rows_of(result)["estimate"][direct.index], direct])
    figure = result.plot_direct()
    assert_allclose(in_order(points(figure)), in_order(expected), rtol=1e-5)
    assert f"{direct.mean():.1%} by the survey alone" in caption(figure)
    assert "no survey weights" not in caption(figure)


def test_the_gain_in_cv(result, country):
    direct, model, figure = by_hand(country, "area"), rows_of(result), result.plot_cv()
    direct_cv = (direct["se"] / direct["estimate"])[direct["se"] > 0]
    none, *classes = (text.get_text() for text in figure.axes[0].get_xticklabels())
    sizes, medians = model["n_survey"][direct_cv.index], []
    for low, high in (map(int, re.findall(r"\d+", text)) for text in classes):
        own = sizes.index[sizes.between(low, high)]
        medians.append([direct_cv[own].median(), model["cv"][own].median(), len(own)])
    medians = np.array(medians)
    assert (none, len(classes), medians[:, 2].sum()) == ("none", 2, len(direct_cv))
    assert_allclose(points(figure, "direct")[:, 1], [np.nan, *medians[:, 0]], rtol=1e-3)
    unsurveyed = model["cv"][model["n_survey"] == 0].median()
    assert_allclose(points(figure, "model")[:, 1], [unsurveyed, *medians[:, 1]])
    assert f"{(model['cv'] / direct_cv).median():.2f} times the direct" in caption(figure)


def test_sums_at_higher_levels(result, country):
    figure = result.plot_sums()
    assert row_names(figure) == ["national", "north", "south", "west"]
    direct = pd.concat([by_hand(country, lambda _: "national"), by_hand(country, "region")])
    model = pd.concat([rows_of(result, level=level) for level in ("national", "region")])
    assert_allclose(points(figure, "model")[:, 0], model["estimate"])
    assert_allclose(points(figure, "direct")[:, 0], direct["estimate"], rtol=1e-5)
    poor, size = (
        direct["estimate"],
        direct["estimate"] * (1 - direct["estimate"]) / direct["se"] ** 2,
    )
    lower = stats.beta.ppf(0.025, size * poor, size * (1 - poor) + 1)
    upper = stats.beta.ppf(0.975, size * poor + 1, size * (1 - poor))
    assert_allclose(intervals(figure)[4:, :, 0].T, [lower, upper], rtol=1e-3)
    inside = model["estimate"].between(lower, upper).sum()
    assert f"does in {inside} of 4" in caption(figure)
    assert row_names(result.plot_sums(level="region")) == ["north", "south", "west"]


def test_methods_side_by_side(result):
    figure = result.plot_methods("mean")
    for label in ("census-eb", "_fh"):
        expected = rows_of(result, "mean", method=label)["estimate"][row_names(figure)]
        assert_allclose(points(figure, label)[:, 0], expected)
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["census-eb", "_fh"]


def test_a_covariate_that_differs_stands_out(country):
    census = country.census.assign(school=country.census["school"] + 2)
    result = sae.estimate(**country.job(census=census, bootstrap=0))
    figure, compared = result.plot_covariates(), result.run["methods"]["census-eb"]["comparison"]
    names, urban = row_names(figure), compared["urban"]
    assert points(figure, "warned of").tolist() == [[-10, names.index("school")]]
    at = in_order(points(figure)[:, ::-1])[names.index("urban"), 1]
    assert at == pytest.approx((urban["survey"] - urban["expected"]) / urban["se"])
    assert "no survey weights" in caption(result.plot_direct())
    for plot, reason in [
        (result.plot_cv, "Run with a `bootstrap`"),
        (result.plot_sums, r'levels = \["national"\]'),
        (result.plot_methods, "no methods to set side by side"),
    ]:
        with pytest.raises(sae.InputError, match=reason):
            plot()


def test_a_loaded_result_draws_the_same(result, tmp_path):
    result.save(tmp_path, report=False)
    loaded = sae.load(tmp_path)
    for name in ("direct", "cv", "sums", "qq", "area_effects", "profile"):
        ours, theirs = (getattr(each, f"plot_{name}")() for each in (result, loaded))
        assert_allclose(points(theirs), points(ours), rtol=0)
        assert caption(theirs) == caption(ours)
    assert_allclose(points(loaded.model.plot_qq()), points(result.plot_qq()), rtol=0)


def test_a_folder_without_a_review_draws_what_it_can():
    old = sae.load(OLD)
    assert len(points(old.plot_ranking())) == len(old.wide())
    assert len(points(old.model.plot_area_effects())) == len(old.model.area_effects)
    charts, absent = charts_of(old._contents, "fgt0", "20")
    assert [chart.name for chart in charts] == ["area-effects", "covariates"]
    assert absent
    for plot in (old.plot_direct, old.plot_cv, old.plot_qq, old.model.plot_profile):
        with pytest.raises(sae.InputError, match="the job again"):
            plot()


@pytest.mark.parametrize(
    ("plot", "keys", "message"),
    [
        ("ranking", {"indicator": "fgt"}, "no indicator 'fgt'. Did you mean"),
        ("ranking", {"top": 0}, "`top` must be"),
        ("ranking", {"ax": [1]}, "one matplotlib Axes"),
        ("direct", {"method": "eb"}, "no method 'eb'"),
        ("direct", {"line": 15}, "no line 15"),
        ("sums", {"level": "regoin"}, "Did you mean 'region'"),
        ("methods", {"indicator": "fgt2"}, "Only 'census-eb'"),
        ("qq", {"of": "residual"}, "Did you mean 'residuals'"),
        ("qq", {"of": "subarea_effects"}, "no `subarea`"),
        ("profile", {"method": "_fh"}, "Fay-Herriot models areas"),
        ("map", {}, "boundaries"),
    ],
)
def test_refusals(result, plot, keys, message):
    with pytest.raises(sae.InputError, match=message):
        getattr(result, f"plot_{plot}")(**keys)


def test_the_map_takes_boundaries_after_the_run(result, tmp_path):
    def square(x):
        ring = [[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"name": f"a{x:03}"}, "geometry": geometry}

    path = tmp_path / "areas.geojson"
    path.write_text(
        json.dumps({"type": "FeatureCollection", "features": [*map(square, range(24))]})
    )
    ax = Figure().add_subplot()
    assert result.plot_map(shapes=path, shapes_key="name", ax=ax) is ax.figure
    (areas,) = (each for each in ax.collections if each.get_gid() == "areas")
    assert len(areas.get_paths()) == 24
    assert "fgt0" in ax.get_title(loc="left")
    assert result.plot_map(shapes=path, shapes_key="name")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "ignore::sae_dist.InputWarning")
def test_names_stay_text_and_charts_share_a_page(country):
    survey, census = (each.replace({"area": AWKWARD}) for each in (country.survey, country.census))
    result = sae.estimate(**country.job(survey=survey, census=census, bootstrap=5))
    charts, _ = charts_of(result._contents, "fgt0", str(LINE))
    charts.insert(0, Charts(result._contents).ranking(None, None))
    with matplotlib.rc_context({"text.usetex": True}):  # the user's settings are not the page's
        pages = [chart.svg() for chart in charts]
    assert charts[0].svg() == pages[0]
    texts = set(ElementTree.fromstring(pages[0]).itertext())
    assert {name.replace("\x07", " ") for name in AWKWARD.values()} <= texts
    ids = [name for page in pages for name in re.findall(r' id="([^"]*)"', page)]
    assert len(ids) == len(set(ids))
    for page in pages:
        assert ElementTree.fromstring(page).get("viewBox")
        targets = re.findall(r'href="#([^"]*)|url\(#([^)]*)', page)
        assert all(f' id="{"".join(target)}"' in page for target in targets)
        assert not re.search(r'<script|<style|href="(?!#|data:)', page)
    with pytest.warns(UserWarning, match="Glyph"):  # and no error from the mathtext
        result.plot_ranking().savefig(io.BytesIO())


def test_charts_stay_small_with_100_000_areas():
    rng, count = np.random.default_rng(0), 100_000
    names, rate = np.arange(count).astype(str), np.sort(rng.beta(2, 5, count))[::-1]
    cv, sizes = rng.uniform(0.1, 0.4, count), rng.integers(3, 30, count).astype(float)
    model = drawn.DomainFigures(names, rate, rate * (1 - cv), rate * (1 + cv), cv, sizes)
    noisy = rate + rng.normal(0, 0.2, count)
    direct = drawn.DomainFigures(names, noisy, noisy - 0.1, noisy + 0.1, 2 * cv, sizes)
    quantity = Quantity("rate", is_share=True)
    ranking = drawn.ranking_chart(model, quantity, "area", count)
    for chart in (
        ranking,
        drawn.direct_chart(model, direct, quantity, "area", ""),
        drawn.sums_chart(model, direct, quantity, ["ward"], ""),
        drawn.methods_chart(names, {"a": rate, "b": noisy}, quantity, "area"),
    ):
        assert len(chart.svg()) < 200_000
    rank, estimate = points(ranking.figure()).T
    assert (rank[0], rank[-1]) == (1, count)
    assert_allclose(estimate, rate[rank.astype(int) - 1])


@pytest.mark.slow
def test_figures_show_in_a_notebook_without_pyplot():
    script = f"""
import sys, sae_dist
result = sae_dist.load({str(OLD)!r})
assert "matplotlib" not in sys.modules
from IPython.core.formatters import DisplayFormatter
assert "image/png" in DisplayFormatter().format(result.plot_ranking())[0]
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
