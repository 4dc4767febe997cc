"""`init` prints valid TOML whatever the files hold, and on ordinary files a job that runs."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sae_dist as sae
from sae_dist.cli.main import commands
from sae_dist.inputs.formula import parse_formula
from tests.countries import make_country

COUNTRY = make_country((100,) * 9, surveyed=40)


def init(survey, census):
    result = CliRunner().invoke(
        commands, ["init", str(survey), str(census)], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return result.stdout


def written(folder, survey, census):
    survey.to_parquet(folder / "survey.parquet")
    census.to_parquet(folder / "census.parquet")
    return folder / "survey.parquet", folder / "census.parquet"


@pytest.mark.parametrize("stored", [False, True])
def test_the_parts_of_the_columns_are_guessed(tmp_path, stored):
    def more(frame):
        return frame.assign(rural=1 - frame["urban"], name="Lovelace" + frame["id"].astype(str))

    files = written(tmp_path, more(COUNTRY.survey).assign(hh_wgt=2.5), more(COUNTRY.census))
    census = sae.ingest(files[1], tmp_path / "s", area="area").path if stored else files[1]
    text = init(files[0], census)
    keys = tomllib.loads(text)
    assert keys["formula"] == "income ~ sex + size + school + urban + roof"
    assert (keys["area"], keys["levels"]) == ("area", ["region", "national"])
    assert (keys["survey_weight"], keys["household_size"]) == ("hh_wgt", "size")
    assert "Lovelace" not in text
    assert len(sae.estimate(**keys | {"bootstrap": 0}).table) == 3 * (9 + 3 + 1)


@pytest.mark.parametrize(
    ("survey", "census", "expected"),
    [
        ("austria/eusilcA_smp.csv", "austria/eusilcA_pop.csv.gz", ("district", None, "weight")),
        ("spain/incomedata.csv.gz", "spain/Xoutsamp.csv.gz", ("prov", "domain", "weight")),
        ("api/apistrat.csv", "api/apipop.csv.gz", ("cname", None, "pw")),
    ],
)
def test_real_files_run_unedited(shared, tmp_path, survey, census, expected):
    (tmp_path / "job.toml").write_text(init(shared / "data" / survey, shared / "data" / census))
    job = sae.Job.from_toml(tmp_path / "job.toml", store=tmp_path / "store")
    assert (job.area, job.census_area, job.survey_weight) == expected
    findings = sae.check(job)
    assert findings.errors == []
    assert len(findings.means) >= 9


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.text(st.sampled_from("ab1 .\"'`\\\n\r\t#=[]{}()~^|é\x7f\u2028"), min_size=1, max_size=6))
@example('"""')
@example("floor area")
@example("a\nseed = 1")
def test_any_column_name_gives_valid_toml(tmp_path_factory, name):
    names = {"school": f"x{name}x", "area": f"area{name}x", "region": f"region{name}x"}
    frames = (frame.rename(columns=names) for frame in (COUNTRY.survey, COUNTRY.census))
    text = init(*written(tmp_path_factory.mktemp("init"), *frames))
    keys = tomllib.loads(text)
    assert "seed" not in keys
    assert names["school"] in parse_formula(keys["formula"]).columns or "cannot hold" in text
    assert sae.check(**keys).errors == []


def test_only_the_start_of_a_census_is_read(tmp_path):
    COUNTRY.survey.to_csv(tmp_path / "survey.csv", index=False)
    header, rows = COUNTRY.census.to_csv(index=False).split("\n", 1)
    (tmp_path / "census.csv").write_text(f"{header}\n{rows * 1500}broken,row\n")
    assert tomllib.loads(init(tmp_path / "survey.csv", tmp_path / "census.csv"))["area"] == "area"


def test_files_with_nothing_in_common_still_get_a_job_file(tmp_path):
    survey, census = pd.DataFrame({"a": ["x"]}), pd.DataFrame({"b": [1.0, np.nan]})
    text = init(*written(tmp_path, survey, census))
    assert tomllib.loads(text)["formula"] == "WELFARE ~ 1"
    assert "NEEDED" in text
