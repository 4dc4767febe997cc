import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.job import check_runnable, describe, indicators_of, levels_of, runs_of

WHOLE = {"survey": "s.csv", "census": "c.csv", "formula": "y ~ x", "area": "a"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"povery_line": 1}, "Unknown job key 'povery_line'. Did you mean 'poverty_line'?"),
        ({"method": "census_eb"}, "Unknown method 'census_eb'. Did you mean 'census-eb'?"),
        ({"method": ["eb", "Census-EB"]}, "Did you mean 'census-eb'?"),
        ({"indicators": ["gni"]}, "Unknown indicator 'gni'. Did you mean 'gini'?"),
        ({"transform": "logs"}, "Unknown `transform` 'logs'. Did you mean 'log'?"),
        ({"missing": "skip"}, "The choices are 'error', 'drop'."),
        ({"indicators": ["fgt0"]}, "asks for 'fgt0' but gives no `poverty_line`"),
        ({"indicators": ["mean", "mean"]}, "`indicators` has 'mean' more than once"),
        ({"indicators": []}, "`indicators` cannot be empty"),
        ({"census": []}, "`census` cannot be empty"),
        ({"survey": ""}, "`survey` cannot be empty"),
        ({"poverty_line": -1}, "`poverty_line` cannot be -1: a line is a number above 0"),
        ({"poverty_line": float("nan")}, "`poverty_line` cannot be nan"),
        ({"poverty_line": True}, "`poverty_line` cannot be True"),
        ({"poverty_line": "60% mean"}, 'a share like "60% median"'),
        ({"poverty_line": [1, [2]]}, "cannot hold another list"),
        ({"poverty_line": [5, 5]}, "`poverty_line` has '5' more than once"),
        ({"bottom_code": "low"}, 'a share like "15% median"'),
        ({"bootstrap": True}, "`bootstrap` cannot be True: it takes a number"),
        ({"bootstrap": -1}, "`bootstrap` cannot be -1"),
        ({"draws": 0}, "`draws` cannot be 0"),
        ({"seed": 1.5}, "`seed` cannot be 1.5"),
        ({"shift": float("inf")}, "`shift` cannot be inf"),
        ({"household_size": 4}, "`household_size` cannot be 4"),
        ({"household_size": pd.Series([3, 4])}, "`household_size` cannot be '<Series>'"),
        ({"area": ["a", "b"], "census_area": "c"}, "as many columns as `area`"),
        ({"unit_id": "id", "census_count": "n"}, "Remove `unit_id`"),
        ({"method": ["eb", "eb"]}, "Give each its own `label`"),
        ({"method": [{"label": "x"}]}, "needs a name"),
        ({"method": [{"name": "eb", "label": "../x"}]}, "also names a file"),
        ({"method": [{"name": "eb", "transfrom": "none"}]}, "Did you mean 'transform'?"),
        ({"method": [{"name": "eb", "survey": "other.csv"}]}, "cannot set 'survey'"),
        ({"method": [{"name": "eb", "draws": 0}]}, "`draws` cannot be 0"),
    ],
)
def test_a_wrong_job_is_refused_when_it_is_made(keys, message):
    with pytest.raises(sae.InputError, match=re.escape(message)):
        sae.Job(**keys)


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("bootstrap", "50", 50),
        ("bottom_code", "0.5", 0.5),
        ("fuzzy_alpha", "3", 3),
        ("transform_lambda", "-.5", -0.5),
        ("keep_replicates", "false", False),
        ("double_bootstrap", "TRUE", True),
        ("cv_thresholds", ["0.1", "0.2"], [0.1, 0.2]),
        ("area", "2020", "2020"),
    ],
)
def test_quotation_marks_matter_only_where_a_column_could_be_meant(key, text, value):
    job = sae.Job(transform="box-cox", census_excludes_survey="true", **{key: text})
    assert (getattr(job, key), job.census_excludes_survey) == (value, True)


def test_a_key_that_does_nothing_yet_is_refused_and_not_ignored():
    with pytest.raises(sae.InputError, match="Unknown job key 'shape'"):
        sae.Job(shape="map.json")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"census": None, "area": None}, "must also give 'census', 'area'"),
        ({"method": "eb"}, "Give `unit_id`, or set `census_excludes_survey`"),
        ({"census_excludes_survey": True}, "option of 'eb', 'hb', .* runs none of them"),
    ],
)
def test_a_job_that_cannot_run_is_refused_before_any_file_is_opened(keys, message):
    with pytest.raises(sae.InputError, match=message):
        sae.estimate(**WHOLE | keys)


def test_an_option_needs_only_one_method_that_uses_it():
    job = sae.Job(**WHOLE, method=["census-eb", "eb"], census_excludes_survey=True)
    check_runnable(job)
    assert list(runs_of(job)) == ["census-eb", "eb"]


def test_a_path_is_not_taken_for_a_job():
    with pytest.raises(sae.InputError, match=r"Job\.from_toml"):
        sae.estimate("job.toml")


def test_a_method_table_overrides_the_job_for_its_own_run():
    job = sae.Job(
        method=["census-eb", {"name": "census-eb", "label": "raw", "transform": "none"}], seed=3
    )
    runs = {label: (run.method, run.transform, run.seed) for label, run in runs_of(job).items()}
    assert runs == {"census-eb": ("census-eb", "log", 3), "raw": ("census-eb", "none", 3)}


def test_default_indicators_depend_on_the_line():
    def names(**keys):
        return [indicator.name for indicator in indicators_of(sae.Job(**keys))]

    assert names() == ["mean"]
    assert names(poverty_line=np.float64(3)) == ["mean", "fgt0", "fgt1", "fgt2"]
    assert names(indicators="gini") == ["gini"]


def test_levels_begin_with_the_areas_and_never_repeat_them():
    job = sae.Job(area=["p", "s"], levels=["national", "p:s", "p"])
    assert list(levels_of(job).items()) == [("p:s", ["p", "s"]), ("national", []), ("p", ["p"])]


def test_paths_in_a_job_file_are_relative_to_it(tmp_path, monkeypatch):
    folder = tmp_path / "jobs"
    folder.mkdir()
    text = 'survey = "s.csv"\ncensus = ["../a.csv", "memory://b.csv"]\nstore = "c.store"\nseed = 4'
    (folder / "job.toml").write_text(text, encoding="utf-8-sig")
    monkeypatch.chdir(tmp_path)
    job = sae.Job.from_toml("jobs/job.toml", seed=5, store=Path("here.store"))
    assert job.survey == str(folder / "s.csv")
    assert job.census == [str(folder / "../a.csv"), "memory://b.csv"]
    assert (job.seed, job.store) == (5, "here.store")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot read the job file .*job.toml"),
        (b"area = district", "not valid TOML.*line 1"),
        ('area = "a"'.encode("utf-16")[:-1], "not UTF-8 or UTF-16"),
        (b"[job]\narea = 'a'", "Unknown job key 'job'"),
    ],
)
def test_an_unreadable_job_file(tmp_path, content, message):
    if content:
        (tmp_path / "job.toml").write_bytes(content)
    with pytest.raises(sae.InputError, match=message):
        sae.Job.from_toml(tmp_path / "job.toml")


def test_a_description_has_every_key_and_neither_rows_nor_passwords():
    job = sae.Job(
        survey=pd.DataFrame({"name": ["Ada Lovelace"]}),
        census="memory://me:hunter2@files/c.csv?signature=hunter2",
        area="a",
    )
    described = describe(job)
    assert set(described) == set(sae.Job.model_fields)
    assert (described["draws"], described["census_area"]) == (200, "a")
    for text in (json.dumps(described), repr(job), str(job)):
        assert "files/c.csv" in text
        assert "Ada" not in text
        assert "hunter2" not in text
