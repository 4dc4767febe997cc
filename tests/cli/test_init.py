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
from sae_dist.inputs.formula.parsing import parse_formula
from tests.support.countries import make_country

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
    assert (keys["method"], keys["region"]) == ("adaptive-eb", "region")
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


@pytest.mark.slow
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


def guessed(folder, survey=COUNTRY.survey, census=COUNTRY.census):
    """The keys, and the text on one line."""
    text = init(*written(folder, survey, census))
    return tomllib.loads(text), text.replace("\n# ", " ")


@pytest.mark.parametrize(
    ("level", "log"), [("y", "lny"), ("amount", "log_income"), ("x1", "welfare")]
)
def test_welfare_is_neither_its_logarithm_nor_a_flag(tmp_path, level, log):
    income = COUNTRY.survey["income"] * 60
    survey = COUNTRY.survey.drop(columns="income").assign(low_income=(income < 900).astype(int))
    assert "binary (0/1) outcome" in guessed(tmp_path, survey)[1]
    survey = survey.assign(**{log: np.log(income)}, deflator=np.linspace(0.9, 1.1, len(survey)))
    keys, text = guessed(tmp_path, survey)
    assert keys["formula"].startswith("WELFARE ~")
    assert f'"{log}" is a logarithm already' in text
    keys, _ = guessed(tmp_path, survey.assign(**{level: income.round()}))
    assert keys["formula"].startswith(f"{level} ~")


@pytest.mark.parametrize("name", ["n", "households", "hh", "Freq", "v9"])
def test_a_table_of_counts_is_noticed(tmp_path, name):
    cells = (
        COUNTRY.census.groupby(["area", "region", "urban", "roof"]).size().reset_index(name=name)
    )
    keys, _ = guessed(tmp_path, census=cells)
    assert keys["census_count"] == name
    assert sae.estimate(**keys | {"bootstrap": 0}).table["n_census"].iloc[-1] == len(COUNTRY.census)
    # Households have such columns too.
    for columns in (["area", "urban", "roof"], ["area", "school"], ["area", "id"]):
        households = COUNTRY.census[columns].assign(**{name: COUNTRY.census["size"] * 7})
        assert "census_count" not in guessed(tmp_path, census=households)[0]


def test_households_are_counted_and_not_people(tmp_path):
    by_cell = COUNTRY.census.groupby(["area", "urban"])["size"]
    cells = by_cell.agg(population="sum", households="size").reset_index()
    assert guessed(tmp_path, census=cells)[0]["census_count"] == "households"


@pytest.mark.parametrize("name", ["area", "zona", "milieu"])
@pytest.mark.parametrize(
    "labels", [[1, 2], ["Urbano", "Rural"], ["Cabecera", "Centro poblado", "Resto"]], ids=str
)
def test_urban_and_rural_are_not_the_small_areas(tmp_path, name, labels):
    frames = [
        frame.rename(columns={"area": "district"})
        .assign(**{name: np.array(labels)[frame["size"] % len(labels)]})
        .drop(columns=["urban", "region", "roof"])
        for frame in (COUNTRY.survey, COUNTRY.census)
    ]
    keys, _ = guessed(tmp_path, *frames)
    assert keys["area"] == "district"
    assert name in parse_formula(keys["formula"]).columns
    assert "area" not in guessed(tmp_path, *(each.drop(columns="district") for each in frames))[0]


def test_the_region_is_the_finest_level_that_pools_areas_in_both_files(tmp_path):
    country = make_country((60,) * 12, surveyed=20)

    def region(in_census=None, **columns):
        def grouped(frame, groups):
            area = frame["area"].map({a: n for n, a in enumerate(country.census["area"].unique())})
            labels = {name: "g" + (area % count).astype(str) for name, count in groups.items()}
            return frame.drop(columns="region").assign(**labels)

        census = grouped(country.census, columns).assign(**in_census or {})
        return guessed(tmp_path, grouped(country.survey, columns), census)[0].get("region")

    assert region(belt=3) == "belt"
    assert region(belt=4, state=3) == "state"
    assert region(province=4, state=3) == "province"
    assert region(state=2) is region(state=9) is region() is None
    assert region({"state": country.census["roof"]}, state=3) is None


@pytest.mark.parametrize("name", ["PSU", "cluster_id", "village"])
def test_a_cluster_is_guessed_if_its_codes_do_not_recur_in_other_areas(tmp_path, name):
    within = np.arange(len(COUNTRY.survey)) % 4
    codes = 10 * pd.factorize(COUNTRY.survey["area"])[0] + within
    census = COUNTRY.census.assign(**{name: np.arange(len(COUNTRY.census)) // 10})
    for theirs in (COUNTRY.census, census):
        keys, _ = guessed(tmp_path, COUNTRY.survey.assign(**{name: codes}), theirs)
        assert (keys["cluster"], keys["area"]) == (name, "area")
        assert name not in keys["formula"]
    assert "cluster" not in guessed(tmp_path, COUNTRY.survey.assign(**{name: within}))[0]


def test_a_survey_of_persons_is_pointed_out(tmp_path):
    assert "file of persons" not in guessed(tmp_path)[1]
    keys, text = guessed(
        tmp_path, COUNTRY.survey.loc[COUNTRY.survey.index.repeat(COUNTRY.survey["size"])]
    )
    assert "file of persons" in text
    assert "household_size" not in keys
