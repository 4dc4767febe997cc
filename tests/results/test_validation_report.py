"""A validation in an output folder, and in its report."""

import json
import shutil

import pytest

import sae_dist as sae
from sae_dist.results.stored.validation import read_validation
from sae_dist.storage.location import open_folder
from tests.support.pages import SCRIPT, browser, command, no_figures, opened, report  # noqa: F401
from tests.support.paths import ROOT
from tests.support.validations import POORER, clustered_survey, keys_for

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures")]

SURVEY = clustered_survey(8, 5, 8).assign(**{SCRIPT: 14.0})
KEYS = keys_for(SURVEY, method=["census-eb", POORER], poverty_line=SCRIPT)
CENSUS = SURVEY.drop(columns="income")
SECTION = '<section id="validation">'


@pytest.fixture(scope="module")
def validation():
    return sae.validate(**KEYS)


@pytest.fixture(scope="module")
def result():
    return sae.estimate(**KEYS, census=CENSUS, levels=["national"], seed=3)


def page(folder):
    return (folder / "report.html").read_text("utf-8")


def test_the_report_shows_it_whichever_came_first(tmp_path, validation, result):
    for name, order in ("a", [validation, result]), ("b", [result, validation]):
        for each in order:
            each.save(tmp_path / name)
    assert SECTION in page(tmp_path / "a")
    assert page(tmp_path / "a") == page(tmp_path / "b") == report(tmp_path / "b")
    assert SCRIPT not in page(tmp_path / "a") + validation._repr_html_()
    assert "a00" not in (tmp_path / "a/validation.json").read_text("utf-8")


def test_it_is_drawn_in_a_browser(tmp_path, validation, result, browser):  # noqa: F811
    validation.save(tmp_path)
    result.save(tmp_path)
    with opened(browser, tmp_path) as shown:
        section = shown.locator("#validation")
        assert section.locator("figure svg").count() == 2
        assert section.locator("tbody th").all_inner_texts()[:2] == [*validation.methods["method"]]
        assert f"poverty rate at {SCRIPT}" in section.text_content()


@pytest.mark.parametrize(
    "other",
    [
        {"survey": SURVEY.assign(urban=SURVEY["urban"].mask(SURVEY.index == 0, 2))},
        {"method": ["census-eb", POORER | {"shift": 1}]},
    ],
)
def test_another_survey_or_method_does_not_show_it(tmp_path, validation, other, capsys):
    validation.save(tmp_path)
    sae.estimate(**KEYS | other, census=CENSUS, out=tmp_path)
    validation.save(tmp_path)
    assert SECTION not in page(tmp_path)
    assert "does not show this validation" in capsys.readouterr().err


def test_an_old_folder_takes_it_and_still_opens(tmp_path, validation):
    folder = shutil.copytree(ROOT / "tests/fixtures/v1/output", tmp_path / "old")
    validation.save(folder)
    assert len(sae.load(folder).table)
    assert SECTION not in report(folder)


def test_a_validation_of_the_first_format_is_read():
    record = read_validation(open_folder(ROOT / "tests/fixtures/scored-v1"))
    assert "'direct' is not judged" in str(sae.Validation(record))


def test_a_users_files_and_pages_are_kept(tmp_path, validation, result):
    (tmp_path / "validation.json").write_text("[1]")
    result.save(tmp_path)
    special = report(tmp_path, "--cv-thresholds", 0.01, 0.02)
    with pytest.warns(sae.InputWarning, match="is left alone|with other options"):
        validation.save(tmp_path)
    assert (tmp_path / "validation.json").read_text() == "[1]"
    assert [path.read_text("utf-8") for path in tmp_path.glob("earlier-*")] == [special]
    assert SECTION in page(tmp_path)

    ours = tmp_path / "sae-dist-validation.json"
    ours.write_text(json.dumps(json.loads(ours.read_bytes()) | {"best": "mine"}))
    with pytest.raises(sae.InputError, match="did not write or which were edited"):
        sae.validate(**KEYS, out=tmp_path)


def test_the_command_prints_and_saves_it(tmp_path, validation):
    SURVEY.to_csv(tmp_path / "survey.csv", index=False)
    keys = [f"{key} = {json.dumps(KEYS[key])}" for key in KEYS.keys() - {"survey", "method"}]
    methods = 'method = ["census-eb", {name="census-eb", label="poorer", formula="income ~ roof"}]'
    (tmp_path / "job.toml").write_text("\n".join([*keys, methods, 'survey = "survey.csv"']))
    done = command("validate", tmp_path / "job.toml", "--out", tmp_path / "out", "--threads", 0)
    assert done.stdout == f"{validation}\n"
    assert json.loads((tmp_path / "out/validation.json").read_bytes())["best"] == validation.best
