"""What is too large is refused quickly and clearly, and a job file can run no code."""

import re
import shutil
import time

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.inputs.formula.parsing import parse_formula
from sae_dist.job import limits
from tests.support.countries import make_country

COUNTRY = make_country((300,) * 9, surveyed=200)
NAMES = [f"x{i}" for i in range(3000)]


def refused(message, **keys):
    with pytest.raises(sae.InputError, match=re.escape(message)) as caught:
        sae.estimate(**COUNTRY.job(bootstrap=0) | keys)
    assert len(str(caught.value)) < 600
    return str(caught.value)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        pytest.param(f"I({' + '.join(NAMES)})", "100 operations", id="long sum"),
        pytest.param(f"I({' + '.join(NAMES[:110])})", "100 operations", id="shorter sum"),
        pytest.param("log(" * 150 + "x" + ")" * 150, "100 operations", id="nested calls"),
        pytest.param(f"I({'-' * 20_000}x)", "formula", id="signs"),
        pytest.param(f"I(school * {'9' * 400})", "number beyond the limit", id="400 digits"),
        pytest.param(f"I(school * {'9' * 5000})", "formula", id="5000 digits"),
        pytest.param(" + ".join(NAMES), "over 2,000 terms", id="terms"),
        pytest.param(" * ".join(NAMES[:40]), "over 2,000 terms", id="crossing"),
        pytest.param(f"({' + '.join(NAMES[:30])})**7", "power beyond the limit", id="power"),
        pytest.param("x**99999999999", "power beyond the limit", id="exponent"),
        pytest.param("x**(9 + 9)", "whole number", id="sum as exponent"),
        pytest.param(":".join(NAMES[:30]), "interaction of 30 terms", id="order"),
        pytest.param("x" * 60_000, "60,009 characters", id="length"),
    ],
)
def test_a_formula_past_its_limits(right, message):
    started = time.process_time()
    refused(message, formula=f"income ~ {right}")
    assert time.process_time() - started < 5


def test_a_formula_within_its_limits(client):
    assert len(parse_formula(f"y ~ ({' + '.join(NAMES[:40])})**2").terms) == 1 + 40 + 780
    formula = f"income ~ I({' + '.join(['school'] * limits.EXPRESSION_DEPTH)})"
    found = sae.estimate(**COUNTRY.job(formula=formula, bootstrap=0), client=client).table
    expected = sae.estimate(**COUNTRY.job(formula="income ~ school", bootstrap=0)).table
    np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-4)


def test_an_identifier_as_a_factor_a_level_or_the_area():
    refused("The factor 'id' has 1,200 levels", formula="income ~ C(id)")
    refused("'id' has a domain for nearly every census row", levels="id")
    refused("Is `area` an identifier?", area="id")


def test_a_large_census_stops_at_its_first_partition_of_identifiers(monkeypatch):
    census = pd.concat([COUNTRY.census] * 20).assign(id=lambda frame: range(len(frame)))
    monkeypatch.setattr("sae_dist.engine.population.scan.group_rows", None)
    refused("'id' has a domain for nearly every census row", census=census, levels="id")


def test_no_message_shows_the_censuss_identifiers():
    census = COUNTRY.census.assign(roof="Lovelace" + COUNTRY.census["id"].astype(str))
    assert "Lovelace" not in refused("levels in 2,700 census rows", census=census)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"poverty_line": list(range(1, 700))}, "lines make 2,098, and the limit is 2,000"),
        ({"draws": 100_000, "bootstrap": 2000}, "`draws` times `bootstrap` is 200,000,000"),
        ({"draws": 10**6}, "`draws` cannot be"),
        ({"levels": NAMES}, "`levels` has 3,000 entries"),
        ({"poverty_line": 10**400}, "`poverty_line` has a number beyond"),
    ],
)
def test_a_job_past_its_limits(keys, message):
    refused(message, **keys)


@pytest.mark.parametrize(
    ("limit", "value", "keys", "message"),
    [
        ("DOMAINS", 8, {}, "at least 9 domains"),
        ("DOMAINS", 20, {"levels": "area:sex"}, "at least 27 domains"),
        ("DOMAINS", 5, {"method": "direct", "census": None}, "at least 6 domains"),
        ("ESTIMATES", 35, {}, "make 36 estimates"),
        ("KEPT_ERRORS", 100, {"bootstrap": 3}, "keep_replicates = false"),
        ("SURVEY_VALUES", 5000, {}, "make 6,000 values"),
        ("SURVEY_VALUES", 6000, {"bootstrap": 6}, "times `bootstrap` is 7,200"),
    ],
)
def test_data_past_the_limits(monkeypatch, limit, value, keys, message):
    monkeypatch.setattr(limits, limit, value)
    refused(message, **keys)


def test_replicates_must_fit_on_the_disk(monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10**8)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    refused("0.1 GB free", bootstrap=100_000, poverty_line=list(range(1, 30)))


@pytest.mark.parametrize(
    "text",
    ["#" * 2_000_000, "levels = " + "[" * 5000 + "]" * 5000, "seed = " + "9" * 5000],
    ids=["long", "deep", "digits"],
)
def test_a_job_file_past_its_limits(tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(sae.InputError, match=r"limit|too deep|nested|not valid"):
        sae.Job.from_toml(tmp_path / "job.toml")


@pytest.mark.parametrize(
    "line",
    [
        'indicators = ["{code}"]',
        'indicators = ["fgt({code})"]',
        'poverty_line = "{code}"',
        'bottom_code = "{code}% median"',
        'error_scale = "~ I({code})"',
        'levels = ["{code}"]',
        'method = "{code}"',
        'method = {{name = "census-eb", formula = "income ~ {code}"}}',
    ],
)
def test_a_job_file_cannot_run_code(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(line.format(code="open('made', 'w')"))
    keys = {key: value for key, value in COUNTRY.job().items() if not line.startswith(key + " ")}
    with pytest.raises(sae.InputError):
        sae.estimate(sae.Job.from_toml("job.toml", **keys))
    assert not (tmp_path / "made").exists()
