"""Rows that look like errors are named to the publisher, and ordinary heavy tails are not."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.errors import Notes
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import read_table
from sae_dist.models.diagnostics.suspects import log_residuals, suspect_rows
from tests.support.countries import FORMULA, make_country

COUNTRY = make_country(surveyed=60)
pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")


def suspects(table, formula=FORMULA):
    job = sae.Job(formula=formula, area="area", missing="drop")
    survey = prepare_survey(read_table(table, "survey"), job, Notes(shown=False), Needs())
    return sorted(suspect_rows(survey, log_residuals(survey)).tolist())


@pytest.mark.parametrize(
    "slip", [lambda v: v * 1000, lambda v: v / 1000, lambda v: 9999999, lambda v: -9999999]
)
def test_planted_errors_are_found_by_their_place_in_the_file(slip):
    survey = COUNTRY.survey.copy()
    survey.loc[[6, 300], "income"] = slip(survey.loc[[6, 300], "income"])
    survey.loc[2, "school"] = np.nan  # a row that is left out still counts
    assert suspects(survey) == [7, 301]


def test_sound_data_have_none():
    survey, rng = COUNTRY.survey, np.random.default_rng(0)
    rows = len(survey)
    for _ in range(10):
        for income in (
            rng.lognormal(3, 1.5, rows),
            rng.normal(0, 1, rows),
            rng.normal(2, 1, rows),
            rng.binomial(1, 0.3, rows),
            rng.lognormal(3, 0.7, rows) * (rng.random(rows) > 0.3),
        ):
            assert suspects(survey.assign(income=income)) == []


def test_rows_are_shown_but_never_saved_and_values_are_neither(tmp_path):
    survey = COUNTRY.survey.copy()
    survey.loc[100:106, "income"] = 7654321
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sae.estimate(**COUNTRY.job(survey=survey, bootstrap=0), out=tmp_path)
    (shown,) = (str(w.message) for w in caught if "looks like an error" in str(w.message))
    saved, aside = shown.split(" For the publisher only: see rows ")
    assert "in 7 survey rows" in saved
    assert saved in result.warnings
    named = {int(row) for row in aside.split(" first")[0].split(", ")}
    assert len(named) == 5
    assert named < set(range(101, 108))
    assert "7654321" not in shown.replace(",", "")
    for name in ("run.json", "report.html"):
        assert "see rows" not in (tmp_path / name).read_text(encoding="utf-8")


@pytest.mark.slow
def test_real_incomes_have_few_and_hide_no_planted_one(shared):
    folder = shared / "data/real"
    for name, formula in json.loads((folder / "formulas.json").read_text()).items():
        table = pd.read_parquet(folder / f"{name}.parquet")
        assert len(suspects(table, formula)) <= 2
        rows = np.flatnonzero(table["welfare"] > table["welfare"].quantile(0.1))[[10, 5000]]
        table.loc[rows, "welfare"] = [1000 * table["welfare"][rows[0]], 9999999]
        assert set(rows + 1) <= set(suspects(table, formula))
