"""Reports in a real browser, and a mapped country to report on."""

import json
import re
import warnings
from contextlib import contextmanager

import pytest
from click.testing import CliRunner
from playwright.sync_api import sync_playwright

import sae_dist as sae
from sae_dist.cli.main import commands
from sae_dist.results.report import gallery
from tests.conftest import require_program
from tests.support.countries import Country, make_country

SCRIPT, FORMULA = "<script>alert(1)</script>", "=1+1"
IMAGE, ACCENTED = "\"><img src=x onerror='alert(2)'> $x^{$ &amp;", "Évora"
TINY, UNDRAWN, STRAY = "a004", "Saint Anne", "Sainte Anne"
_NAMES = {"a000": SCRIPT, "a001": FORMULA, "a002": IMAGE, "a003": ACCENTED, "a006": UNDRAWN}
_CELLS = """rows => rows.map(row => Object.fromEntries(
  [...row.cells].map(cell => [cell.dataset.column, cell.textContent])))"""


def named_country():
    """Twenty areas, some with awkward names, one of them tiny. Each household has a long code."""
    country = make_country((120,) * 4 + (25,) + (120,) * 15, sigma_u=0.3)
    return Country(
        *(
            rows.assign(area=rows["area"].replace(_NAMES), id="HH-" + (rows["id"] * 7919).map(str))
            for rows in (country.people, country.survey)
        )
    )


def write_squares(path, names, column="area"):
    """A boundary for each name, five to a row."""
    features = []
    for place, name in enumerate(names):
        y, x = divmod(place, 5)
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {column: name}, "geometry": geometry})
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(path)


def estimate_quietly(**keys):
    """Only the run's warnings are ignored. One from the report still fails a test."""
    with warnings.catch_warnings(action="ignore", category=sae.InputWarning):
        return sae.estimate(**keys)


def command(*words, status=0):
    result = CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def report(folder, *options):
    """The text of the page that `sae-dist report` writes."""
    assert "Warning" not in command("report", folder, *options).stderr
    return (folder / "report.html").read_text("utf-8")


@pytest.fixture
def no_figures(monkeypatch):
    """They take most of a report's time."""
    monkeypatch.setattr(gallery, "MOST_FIGURES", 0)


def page_data(html):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', html, re.DOTALL)[1])


# Playwright keeps an event loop running in this thread, so it must end with the module.
@pytest.fixture(scope="module")
def browser():
    program = require_program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        context = playwright.chromium.launch(executable_path=program).new_context(offline=True)
        context.set_default_timeout(180_000)
        yield context


@contextmanager
def opened(browser, folder):
    """The folder's report. A request, a console message or a dialogue is a failure."""
    address, faults = (folder / "report.html").as_uri(), []
    page = browser.new_page()
    page.on("request", lambda request: request.url == address or faults.append(request.url))
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.goto(address)
    try:
        yield page
    finally:
        page.close()
        assert faults == []


def choose(page, **choices):
    """Without Playwright's waits, as the page answers at once."""
    page.evaluate(
        """choices => Object.entries(choices).forEach(([id, value]) => {
          const list = document.getElementById(id.replace("_", "-"));
          list.value = value;
          if (list.value !== value) throw new Error(`${id} has no ${value}`);
          list.dispatchEvent(new Event("change"));
        })""",
        choices,
    )


def table_rows(page):
    return page.eval_on_selector_all("#estimates tbody tr", _CELLS)


def numbers(text):
    """Each number of a cell, with half a unit of its last digit."""
    found = []
    for digits, percent in re.findall(r"(-?[\d,]+(?:\.\d+)?)(%?)", text):
        unit = 0.01 if percent else 1
        half = 0.5 * unit * 10.0 ** -len(digits.partition(".")[2])
        found.append(pytest.approx(float(digits.replace(",", "")) * unit, abs=half * 1.000001))
    return found
