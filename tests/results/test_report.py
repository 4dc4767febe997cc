"""The report's command, its failures and its limits. test_report_in_browser.py reads the page."""

import tomllib
import warnings
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.results.report import build_report, page, views
from sae_dist.results.report.wording import Notation, line_in_words
from sae_dist.results.stored.folder import open_folder, read_folder
from tests.support import pages
from tests.support.countries import make_country
from tests.support.pages import command, no_figures, page_data, report  # noqa: F401
from tests.support.paths import FIXTURES

OLD = FIXTURES / "v1/output"
COUNTRY = make_country((60,) * 6)
AREAS = sorted(set(COUNTRY.people["area"]))

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture(scope="module")
def result():
    return sae.estimate(**COUNTRY.job(bootstrap=5, levels=["national"]))


@pytest.fixture
def folder(result, tmp_path):
    result.save(tmp_path / "out", report=False)
    return tmp_path / "out"


def broken(*_):
    raise ZeroDivisionError("<b>a fault</b>")


def test_the_command_adds_boundaries_and_thresholds_to_the_page_alone(result, folder, tmp_path):
    assert page_data(report(folder))["map"] is None
    shapes = pages.write_squares(tmp_path / "areas.geojson", AREAS, "code")
    html = report(folder, "--shapes", shapes, "--shapes-key", "code", "--cv-thresholds", 0.25, 0.3)
    data = page_data(html)
    assert sorted(name for name, *_ in data["map"]["levels"]["area"]) == AREAS
    cv = result.table.query("level == 'area' and indicator == 'fgt0'")["cv"]
    assert data["views"][0]["grade"] == ((cv > 0.25).astype(int) + (cv > 0.3)).tolist()
    assert data["views"][0]["grade"] != page_data(report(folder))["views"][0]["grade"]
    assert "CV up to 25%" in html
    assert sae.load(folder).run == result.run


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--shapes-key", "code"], "give that file too"),
        (["--shapes", "absent.geojson"], "absent.geojson"),
        (["--cv-thresholds", 20, 30], "write 20% as 0.2"),
        (["--cv-thresholds", 0.3, 0.2], "the lower first"),
    ],
)
def test_the_command_refuses_bad_options(folder, options, message):
    assert message in command("report", folder, *options, status=2).stderr
    assert not (folder / "report.html").exists()


def test_the_command_refuses_a_folder_with_no_result(tmp_path):
    assert "holds no result" in command("report", tmp_path, status=2).stderr


def test_a_loaded_result_gives_the_same_page(result, folder, tmp_path):
    result.save(tmp_path / "again")
    assert report(folder) == (tmp_path / "again/report.html").read_text("utf-8")


def test_a_part_that_fails_is_named_and_the_rest_is_shown(result, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "outlines", broken)
    with pytest.warns(sae.InputWarning, match="could not show the map"):
        result.save(tmp_path)
    html = (tmp_path / "report.html").read_text("utf-8")
    assert "the map (ZeroDivisionError: &lt;b&gt;a fault" in html
    assert len(page_data(html)["views"]) == 8


@pytest.mark.parametrize("action", ["always", "error"])
def test_a_page_that_fails_loses_no_results(result, tmp_path, monkeypatch, action):
    monkeypatch.setattr(page, "choose_views", broken)
    expect = pytest.raises if action == "error" else pytest.warns
    with warnings.catch_warnings(action=action), expect(sae.InputWarning, match="a fault"):
        result.save(tmp_path)
    assert sae.load(tmp_path).table.equals(result.table)


def test_the_command_keeps_the_old_page_if_the_new_one_fails(folder, monkeypatch):
    html = report(folder)
    monkeypatch.setattr(page, "choose_views", broken)
    with pytest.raises(ZeroDivisionError):
        report(folder)
    assert (folder / "report.html").read_text("utf-8") == html


def test_the_job_in_the_page_gives_the_same_estimates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUNTRY.survey.to_csv("survey.csv", index=False)
    COUNTRY.census.to_csv("census.csv", index=False)
    methods = ["direct", {"name": "census-eb", "label": "shifted", "shift": 0.5}]
    keys = {"survey": "survey.csv", "census": "census.csv", "poverty_line": [14, "60% median"]}
    first = pages.estimate_quietly(**COUNTRY.job(method=methods, bootstrap=3, seed=7, **keys))
    first.save("out")
    html = Path("out/report.html").read_text("utf-8")
    job = tomllib.loads(unescape(html.split('<pre id="job">')[1].split("</pre>")[0]))
    assert pages.estimate_quietly(**job).table.equals(first.table)
    assert all(f"<dd>{version}</dd>" in html for version in first.run["versions"].values())
    assert all(f"<dt>{stage}</dt>" in html for stage in first.run["seconds"])


def test_a_hundred_thousand_areas_give_a_small_page_that_says_what_it_lacks():
    old, count = read_folder(open_folder(OLD)), 100_000
    table = old.table.iloc[np.tile([0, 1], count)].reset_index(drop=True)
    table["domain"] = pd.Series(np.arange(count).repeat(2)).astype(str)
    table["estimate"] = np.random.default_rng(0).uniform(size=2 * count)
    html = build_report(replace(old, table=table, replicates={})).decode()
    data = page_data(html)
    poorest = table[1::2].nlargest(views.DOMAINS_OF_A_LARGER_LEVEL, "estimate")["domain"]
    assert data["domains"][data["views"][0]["domains"]]["name"] == poorest.tolist()
    assert "has 100,000 domains" in html
    assert len(html) < 2e6


def test_poverty_rates_are_the_last_views_to_be_left_out(folder, monkeypatch):
    monkeypatch.setattr(views, "MOST_ESTIMATES", 7)
    html = report(folder)
    assert [view["indicator"] for view in page_data(html)["views"]] == ["fgt0", "fgt0"]
    assert "leaves out 6 of the 8 combinations" in html


@pytest.mark.parametrize("keys", [{"withhold_below": 1000}, {"keep_replicates": False}])
def test_a_run_with_no_chances_to_give_still_has_its_page(tmp_path, keys):
    pages.estimate_quietly(**COUNTRY.job(bootstrap=2, **keys)).save(tmp_path)
    view = page_data((tmp_path / "report.html").read_text("utf-8"))["views"][0]
    assert "probability" not in view
    assert ("estimate" in view) == ("withhold_below" not in keys)


@pytest.mark.parametrize(
    ("indicator", "value", "text"),
    [
        ("fgt0", 0.31449, "31.4%"),
        ("fgt2", 0.00123, "0.12%"),
        ("mean", 1234567.8, "1,234,568"),
        ("mean", 0.012345, "0.0123"),
        ("gini", 0.3456, "0.346"),
    ],
)
def test_a_value_keeps_its_digits_in_any_unit(indicator, value, text):
    assert Notation.of(indicator, np.array([value, np.nan]))(value) == text


def test_a_relative_line_is_given_with_its_amount():
    assert line_in_words("60% median", np.full(2, 10885.329)) == "60% median = 10,885.33"
    assert line_in_words("4000", np.full(2, 4000.0)) == "4,000"
    assert line_in_words("regional", np.full(2, np.nan)) == "regional"


@pytest.mark.slow
def test_the_demo_ends_in_a_map_unless_told_not_to(tmp_path):
    demo = ["demo", "--households", 5000, "--out", tmp_path / "demo"]
    file = tmp_path / "demo/report.html"
    assert command(*demo).stdout.strip().endswith(str(file))
    data = page_data(file.read_text("utf-8"))
    assert len(data["map"]["levels"]["district"]) == data["views"][0]["count"] == 20
    assert "report" not in command(*demo, "--no-report").stdout.replace(str(tmp_path), "")
    assert not file.exists()
