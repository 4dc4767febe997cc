"""The report as its reader meets it, in headless Chromium."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.job import METHODS
from sae_dist.results.report import views
from tests.conftest import require_program
from tests.support import pages
from tests.support.countries import LINE, make_country
from tests.support.pages import browser, choose, no_figures, numbers, opened, table_rows  # noqa: F401
from tests.support.paths import FIXTURES

pytestmark = pytest.mark.slow

COUNTRY = pages.named_country()
AREAS = COUNTRY.people.sort_values(["region", "area"])["area"].unique().tolist()
RATE = f"fgt0 at {LINE}"
THRESHOLDS = [0.2, 0.35]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mapped")
    drawn = [pages.STRAY if name == pages.UNDRAWN else name for name in AREAS]
    job = COUNTRY.job(
        method=["direct", "eb"],
        unit_id="id",
        indicators=["mean", "fgt0"],
        household_size="size",
        levels=["region", "area:sex", "national"],
        bootstrap=50,
        withhold_below=30,
        cv_thresholds=THRESHOLDS,
        shapes=pages.write_squares(folder / "areas.geojson", drawn),
    )
    pages.estimate_quietly(**job).save(folder / "out")
    return folder / "out"


@pytest.fixture(scope="module")
def tab(browser, folder):
    with opened(browser, folder) as page:
        yield page


@pytest.fixture
def page(tab):
    tab.set_viewport_size({"width": 1280, "height": 800})
    tab.fill("#search", "")
    choose(tab, method="eb", level="area", indicator=RATE, page_size="100")
    return tab


def saved(folder):
    """estimates.csv, less the apostrophe that keeps a spreadsheet from running a name."""
    table = pd.read_csv(folder / "estimates.csv", dtype={"line": str, "domain": str})
    table["choice"] = table["indicator"] + (" at " + table["line"]).fillna("")
    return table.set_index(table["domain"].str.removeprefix("'"))


def saved_view(folder, indicator=RATE):
    return saved(folder).query("method == 'eb' and level == 'area' and choice == @indicator")


def assert_every_view_equals_the_file(page, folder):
    groups = saved(folder).groupby(["method", "level", "choice"])
    for (method, level, indicator), rows in groups:
        choose(page, method=method, level=level, indicator=indicator, page_size="100")
        shown = table_rows(page)
        assert sorted(cells["name"] for cells in shown) == sorted(rows.index)
        for cells in shown:
            row = rows.loc[cells["name"]]
            for key in ("estimate", "lower", "cv", "n_survey", "n_census"):
                values = row[[key, "upper"] if key == "lower" else [key]].dropna().tolist()
                assert values == numbers(cells.get(key, "")), (method, level, indicator, cells)


def fills(page):
    return page.eval_on_selector_all(
        "#areas [data-name]",
        "all => Object.fromEntries(all.map(p => [p.dataset.name, getComputedStyle(p).fill]))",
    )


def marked(page, mark):
    """The areas whose middle lies under a mark."""
    return set(
        page.eval_on_selector_all(
            "#areas [data-name]",
            """(all, mark) => all.filter(area => {
              const {x, y, width, height} = area.getBBox();
              const middle = new DOMPoint(x + width / 2, y + height / 2);
              return document.getElementById(mark).isPointInFill(middle);
            }).map(area => area.dataset.name)""",
            mark,
        )
    )


def test_the_page_asks_three_questions_in_order_and_lacks_nothing(page, folder):
    questions = ["Where is the poverty?", "How sure are we?", "Is the model sound?"]
    assert [text[2:] for text in page.locator("h2").all_inner_texts()[:3]] == questions
    assert page.locator(".omission").all_inner_texts() == []
    warnings = [text.replace("`", "") for text in sae.load(folder).warnings]
    assert page.locator("#warnings li").all_text_contents() == warnings != []
    assert page.locator("#comparisons figure svg").count() >= 3
    assert page.locator("#model figure svg").count() >= 4
    nation = saved(folder).query("method == 'eb' and level == 'national' and choice == @RATE")
    assert nation["estimate"].tolist() == numbers(page.locator(".answer strong").first.inner_text())


def test_the_numbers_equal_estimates_csv(page, folder):
    assert_every_view_equals_the_file(page, folder)


def test_grades_the_poor_and_ranks_follow_from_the_estimates(page, folder):
    rows = saved_view(folder).dropna(subset="estimate")
    people = COUNTRY.people.groupby("area")["size"].sum()
    ranks = sae.load(folder).ranks("fgt0", method="eb").set_index("domain")
    shown = {cells["name"]: cells for cells in table_rows(page)}
    grades = pd.cut(rows["cv"], [0, *THRESHOLDS, np.inf], labels=False)
    assert grades.nunique() == 3
    for name, row in rows.iterrows():
        cells = shown[name]
        assert cells["grade"] == ["reliable", "use with caution", "unreliable"][grades[name]]
        assert [row["estimate"] * people[name]] == numbers(cells["poor"])
        assert int(cells["rank"]) == 1 + (rows["estimate"] > row["estimate"]).sum()
        assert [*ranks.loc[name, ["rank_lower", "rank_upper"]]] == numbers(cells["rank_lower"])
        chance = {"<2%": "0%", ">98%": "100%"}.get(cells["probability"], cells["probability"])
        assert [ranks.loc[name, "probability"]] == numbers(chance)
    counts = [*grades.value_counts().sort_index(), 2]  # the tiny area, and its protector
    assert page.locator("#grades b").all_inner_texts() == list(map(str, counts))
    assert shown[pages.TINY]["grade"] == "withheld"
    assert [shown[pages.TINY][key] for key in ("estimate", "poor", "rank")] == [""] * 3


def test_the_indicator_recolours_the_map_and_darker_is_poorer(page, folder):
    maps = []
    for indicator, sign in ((RATE, 1), ("mean", -1)):
        choose(page, indicator=indicator)
        maps.append(fills(page))
        values = saved_view(folder, indicator)["estimate"].drop(pages.UNDRAWN).dropna()
        lightness = [
            np.dot([*map(int, re.findall(r"\d+", maps[-1][name]))], [0.21, 0.72, 0.07])
            for name in (sign * values).sort_values().index
        ]
        assert lightness == sorted(lightness, reverse=True)
        assert len(set(lightness)) >= 4
    assert maps[0] != maps[1]
    assert list(maps[0].values()).count(maps[0][pages.TINY]) == 2


def test_the_level_and_the_method_change_the_map(page):
    by_model = fills(page)
    choose(page, method="direct")
    assert fills(page) != by_model
    choose(page, level="region")
    assert sorted(fills(page)) == ["north", "south", "west"]
    choose(page, level="area:sex")
    assert page.is_hidden("#map")
    assert page.is_visible("#curve")


def test_unreliable_and_unsurveyed_areas_are_marked(page, folder):
    rows = saved_view(folder).drop(pages.UNDRAWN)
    assert marked(page, "unreliable") == set(rows.index[rows["cv"] > THRESHOLDS[1]]) != set()
    assert marked(page, "unsurveyed") == set(AREAS) - set(COUNTRY.survey["area"]) != set()
    page.get_by_label("Not surveyed").uncheck()
    assert page.is_hidden("#unsurveyed")


def test_pointing_at_an_area_gives_its_value_and_interval(page, folder):
    page.hover('#areas [data-name="a007"]')
    name, value, interval, *_ = page.locator("#tooltip > *").all_inner_texts()
    row = saved_view(folder).loc["a007"]
    assert name == "a007"
    assert [row["estimate"]] == numbers(value)
    assert [0.95, row["lower"], row["upper"]] == numbers(interval)


def test_the_map_zooms_and_follows_the_keyboard_and_the_table(page):
    whole = page.get_attribute("#map", "viewBox")
    page.press("#map", "+")
    assert page.get_attribute("#map", "viewBox") != whole
    page.press("#map", "0")
    assert page.get_attribute("#map", "viewBox") == whole
    page.locator("#estimates").get_by_role("button", name=AREAS[11]).click()
    assert page.inner_text("#tooltip b") == AREAS[11]
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#tooltip b") == AREAS[12]


def test_unmatched_names_are_listed_on_both_sides(page):
    areas, boundaries = page.locator("#unmatched .names").all_inner_texts()
    assert areas == f"{pages.UNDRAWN} (nearest: {pages.STRAY})"
    assert boundaries == f"{pages.STRAY} (nearest: {pages.UNDRAWN})"


@pytest.mark.parametrize(
    ("text", "found"),
    [("EVO", [pages.ACCENTED]), ("1+1", [pages.FORMULA]), ("a01", [f"a01{n}" for n in range(10)])],
)
def test_search_keeps_the_names_that_hold_the_text(page, text, found):
    page.fill("#search", text)
    assert sorted(cells["name"] for cells in table_rows(page)) == found


@pytest.mark.parametrize(("indicator", "column"), [(RATE, "cv"), ("mean", "estimate")])
def test_a_heading_sorts_both_ways_with_empty_cells_last(page, folder, indicator, column):
    choose(page, indicator=indicator)
    values = saved_view(folder, indicator)[column]
    for rising in (False, True):
        page.click(f'#estimates thead [data-column="{column}"]')
        order = values.sort_values(ascending=rising).index.tolist()
        assert [cells["name"] for cells in table_rows(page)] == order


def test_the_table_turns_its_pages(page):
    everything = table_rows(page)
    choose(page, page_size="15")
    first = table_rows(page)
    page.click("#table-pages >> text=Next")
    assert (len(first), first + table_rows(page)) == (15, everything)
    assert page.inner_text("#table-pages span") == "16 to 20 of 20"


def test_names_stay_text(page):
    for name in (pages.SCRIPT, pages.IMAGE, pages.FORMULA):
        page.locator("#estimates").get_by_text(name, exact=True).click()
        assert page.inner_text("#tooltip b") == name
    assert page.locator("script").count() == 2
    assert page.locator("img, [onerror]").count() == 0


def test_no_household_is_in_the_page(folder):
    html = (folder / "report.html").read_text("utf-8")
    assert not [code for code in COUNTRY.people["id"] if code[3:] + '"' in html or code in html]
    assert not [income for income in COUNTRY.survey["income"] if f"{income:.6f}"[:-1] in html]

    def longest(value):
        items = [*value.values()] if isinstance(value, dict) else value
        return max([len(value), *(longest(v) for v in items if isinstance(v, list | dict))])

    assert longest(pages.page_data(html)) <= 2 * len(AREAS)  # the domains of area:sex


def test_a_phone_needs_no_sideways_scrolling(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("#map").bounding_box()["width"] > 300


def test_print_has_the_folded_tables_and_no_buttons(page):
    command = [require_program("pdftotext"), "-", "-"]
    text = subprocess.run(command, input=page.pdf(), capture_output=True).stdout.decode()
    assert "Intercept" in text
    assert "Previous" not in text


@pytest.mark.usefixtures("no_figures")
def test_every_method_has_its_views(browser, tmp_path):
    own = {"eb": {"unit_id": "id"}, "eblup": {"indicators": ["mean"]}}
    own["synthetic"] = own["eblup"]
    own["frequency-calibrated"] = {"formula": "income ~ urban + roof"}
    own["fay-herriot"] = {"formula": "income ~ school"}
    methods = [{"name": name} | own.get(name, {}) for name in METHODS]
    job = make_country((60,) * 9).job(method=methods, indicators=["fgt0"], bootstrap=5)
    pages.estimate_quietly(**job).save(tmp_path)
    with opened(browser, tmp_path) as page:
        assert sorted(page.locator("#method option").all_inner_texts()) == sorted(METHODS)
        assert_every_view_equals_the_file(page, tmp_path)


@pytest.mark.usefixtures("no_figures")
def test_with_no_boundaries_or_errors_a_ranked_chart_leads(browser, tmp_path):
    job = make_country((60,) * 9).job(area=["area", "sex"], indicators=["gini"], bootstrap=0)
    pages.estimate_quietly(**job | {"poverty_line": None}).save(tmp_path)
    order = saved(tmp_path)["estimate"].sort_values(ascending=False).index.tolist()
    with opened(browser, tmp_path) as page:
        assert (page.is_visible("#map"), page.is_visible("#curve")) == (False, True)
        assert page.locator("#ranked .name").all_inner_texts() == order[:15]
        assert "Not measured" in page.inner_text("nav")
        assert page.locator("#ranked .range, #estimates .grade").count() == 0
        assert_every_view_equals_the_file(page, tmp_path)


def test_a_folder_of_the_first_format_gets_ranked_intervals(browser, tmp_path):
    folder = shutil.copytree(FIXTURES / "v1/output", tmp_path / "old")
    pages.report(folder)
    with opened(browser, folder) as page:
        assert page.locator(".omission").count() == 0
        rows = saved(folder).query("level == 'area' and indicator == 'fgt0'")
        rows = rows.sort_values("estimate", ascending=False)
        bars = [bar.bounding_box() for bar in page.locator("#ranked .range").all()]
        ends = [[bar["x"], bar["x"] + bar["width"]] for bar in bars]
        assert np.corrcoef(np.ravel(ends), np.ravel(rows[["lower", "upper"]]))[0, 1] > 0.9999
        assert_every_view_equals_the_file(page, folder)


@pytest.mark.usefixtures("no_figures")
def test_a_level_too_large_shows_its_poorest_and_says_so(browser, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(views, "MOST_DOMAINS", 19)
    monkeypatch.setattr(views, "DOMAINS_OF_A_LARGER_LEVEL", 17)
    sae.load(folder).save(tmp_path)
    poorest = saved_view(folder)["estimate"].nlargest(17).index.tolist()
    with opened(browser, tmp_path) as page:
        choose(page, page_size="100")
        assert [cells["name"] for cells in table_rows(page)] == poorest
        assert "'area' has 20 domains" in page.inner_text("main")
        assert page.is_hidden("#map")
