import csv
import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import zarr

import sae_dist as sae
from sae_dist.results.stored import replicates
from tests.support.countries import make_country

COLUMNS = (
    "method,level,domain,indicator,line,poverty_line,estimate,mse,cv,lower,upper,mc_se,"
    "n_survey,n_census"
)
COUNTRY = make_country((60,) * 6)


def estimate(change=lambda frame: frame, **keys):
    frames = {"survey": change(COUNTRY.survey), "census": change(COUNTRY.census)}
    return sae.estimate(**COUNTRY.job(bootstrap=0) | frames | keys)


@pytest.fixture(scope="module")
def result():
    return estimate(
        method=["census-eb", {"name": "eb", "label": "by ml", "fit": "ml", "bootstrap": 3}],
        unit_id="id",
        indicators=["mean", "fgt0"],
        poverty_line=[14, "60% median"],
        levels=["region", "size:sex", "national"],
        bootstrap=5,
    )


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "out", report=False)
    return tmp_path / "out"


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def test_the_table(result):
    table = result.table
    assert ",".join(table) == COLUMNS
    assert len(table) == 2 * (6 + 3 + 12 + 1) * 3
    assert table["method"].unique().tolist() == ["census-eb", "by ml"]
    assert table["level"].unique().tolist() == ["area", "region", "size:sex", "national"]
    lines = table.dropna(subset="line").groupby("line")["poverty_line"].mean().to_dict()
    median = COUNTRY.survey["income"].median()
    assert lines == pytest.approx({"14": 14, "60% median": 0.6 * median})
    assert table.query("indicator == 'mean'")[["line", "poverty_line"]].isna().all(axis=None)
    np.testing.assert_allclose(table["cv"], np.sqrt(table["mse"]) / table["estimate"])
    assert (table["lower"] >= 0).all()
    assert table["estimate"].between(table["lower"], table["upper"]).all()


def test_changing_the_table_does_not_change_the_result(result):
    table = result.table
    table.loc[:, "estimate"] = -1.0
    assert (result.table["estimate"] > 0).all()


def test_wide_has_the_users_keys_and_the_tables_values(result):
    wide = result.wide("size:sex")
    assert list(wide)[:6] == ["method", "size", "sex", "n_survey", "n_census", "mean"]
    assert wide["size"].dtype == np.int64
    for name, frame in {"n_census": COUNTRY.census, "n_survey": COUNTRY.survey}.items():
        counted = wide.join(frame.value_counts(["size", "sex"]), on=["size", "sex"])
        assert counted[name].tolist() == counted["count"].tolist()
    wide = wide.set_index(["method", "size", "sex"])
    for row in result.table.query("level == 'size:sex'").itertuples():
        size, sex = row.domain.split(":")
        found = wide.loc[row.method, int(size), sex]
        name = "mean" if row.indicator == "mean" else f"fgt0_{row.line}"
        assert (found[name], found[f"{name}_mse"]) == (row.estimate, row.mse)


def test_wide_at_other_levels(result):
    assert result.wide()["area"].tolist() == 2 * sorted(set(COUNTRY.census["area"]))
    assert result.wide("national")["n_census"].tolist() == [360, 360]
    with pytest.raises(sae.InputError, match=r"no level 'regoin'\. Did you mean 'region'"):
        result.wide("regoin")
    plain = estimate(indicators=["fgt0"]).wide()
    assert list(plain) == ["area", "n_survey", "n_census", "fgt0"]


def test_wide_keeps_colons_zeros_and_long_codes():
    def change(frame):
        return frame.assign(
            area=frame["area"].str.replace("a", "0:"),
            zeros="0" + frame["urban"].astype(str),
            long=9007199254740993 + frame["urban"],
        )

    result = estimate(change, levels=["area:zeros", "long"])
    found = result.wide("area:zeros").set_index(["area", "zeros"])["n_census"]
    assert found.to_dict() == change(COUNTRY.census).value_counts(["area", "zeros"]).to_dict()
    assert result.wide("long")["long"].tolist() == [9007199254740993, 9007199254740994]


def test_wide_never_writes_over_a_key():
    result = estimate(lambda frame: frame.assign(mean=frame["sex"]), levels="mean")
    with pytest.raises(sae.InputError, match="two columns named 'mean'"):
        result.wide("mean")


def test_the_folder(result, saved):
    names = "domains.parquet,estimates.csv,estimates.parquet,fit-by ml.json,fit.json"
    names += ",replicates.zarr,review.json,run.json"
    assert ",".join(sorted(path.name for path in saved.iterdir())) == names
    text = pd.read_csv(saved / "estimates.csv", engine="pyarrow")
    for table in (text, pd.read_parquet(saved / "estimates.parquet")):
        pd.testing.assert_frame_equal(table, result.table, check_dtype=False, check_exact=True)
    fit = json.loads((saved / "fit.json").read_text())
    assert fit["beta"] == result.model.beta.to_dict()
    assert fit["transform"] == {"name": "log", "shift": 0, "lambda": None}
    assert json.loads((saved / "fit-by ml.json").read_text())["fit"] == "ml"
    run = json.loads((saved / "run.json").read_text())
    assert {"format_version", "versions", "fingerprints", "seconds", "warnings"} <= set(run)
    assert (run["job"]["draws"], run["job"]["census"]) == (200, "<DataFrame>")


def test_replicates_line_up_with_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(replicates, "_CHUNK_VALUES", 50)
    result = estimate(bootstrap=4, levels="sex", plain_monte_carlo=True, draws=10)
    result.save(tmp_path, report=False)
    group, table = zarr.open_group(tmp_path / "replicates.zarr/census-eb", mode="r"), result.table
    errors = group["error"][:]
    assert (errors.shape, errors.dtype) == ((8, 4, 4), np.float32)
    np.testing.assert_allclose((errors**2).mean(axis=2).ravel(), table["mse"], rtol=1e-5)
    assert group["domain"][:].tolist() == table["domain"][::4].tolist()
    assert group["indicator"][:].tolist() == table["indicator"][:4].tolist()


def test_a_loaded_or_unpickled_result_is_the_same(result, saved, tmp_path):
    for name, copy in {"a": sae.load(saved), "b": pickle.loads(pickle.dumps(result))}.items():
        pd.testing.assert_frame_equal(copy.table, result.table, check_exact=True)
        pd.testing.assert_frame_equal(copy.wide("size:sex"), result.wide("size:sex"))
        assert copy.run == result.run
        assert repr(copy.model) == repr(result.model)
        copy.save(tmp_path / name, report=False)
        assert files_in(tmp_path / name) == files_in(saved)


def test_a_result_with_no_line_and_no_bootstrap_loads_the_same(tmp_path):
    result = estimate(poverty_line=None)
    result.save(tmp_path, report=False)
    pd.testing.assert_frame_equal(sae.load(tmp_path).table, result.table, check_exact=True)
    assert (tmp_path / "estimates.csv").read_text().splitlines()[1].count(",,,,,0,20,60") == 1


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("estimates.parquet", None, "estimates.parquet is missing"),
        ("estimates.parquet", "x", "not the file that this run wrote"),
        ("fit.json", "{}", "not the file that this run wrote"),
        ("replicates.zarr/census-eb/error/c/0/0/0", None, "replicates.zarr is incomplete"),
        ("replicates.zarr/census-eb/error/c/0/0/0", "x", "replicates.zarr is incomplete"),
        ("replicates.zarr/by ml/error/zarr.json", None, "replicates.zarr is incomplete"),
        ("run.json", None, "no valid run.json"),
        ("run.json", "[]", "no valid run.json"),
        ("run.json", '{"format_version": 1}', "no valid run.json"),
        ("run.json", '{"format_version": 99}', "Upgrade sae-dist"),
    ],
)
def test_a_tampered_folder_is_not_loaded(saved, name, content, message):
    (saved / name).unlink() if content is None else (saved / name).write_text(content)
    with pytest.raises(sae.InputError, match=message):
        sae.load(saved)


def test_another_runs_replicates_are_not_loaded(tmp_path):
    for seed in (0, 1):
        estimate(bootstrap=2, seed=seed).save(tmp_path / str(seed), report=False)
    shutil.copytree(*(tmp_path / f"{seed}/replicates.zarr" for seed in (0, 1)), dirs_exist_ok=True)
    with pytest.raises(sae.InputError, match="is not what this run wrote"):
        sae.load(tmp_path / "1")


def test_saving_again_replaces_the_earlier_result_and_nothing_else(result, saved, capsys):
    (saved / "notes.txt").write_text("mine")
    result.save(saved, report=False)
    assert sae.load(saved).table.equals(result.table)
    smaller = estimate(bootstrap=2, keep_replicates=False)
    smaller.save(saved, report=False)
    assert "Replacing the earlier result" in capsys.readouterr().err
    names = [
        "domains.parquet",
        "estimates.csv",
        "estimates.parquet",
        "fit.json",
        "notes.txt",
        "review.json",
        "run.json",
    ]
    assert sorted(path.name for path in saved.iterdir()) == names
    assert sae.load(saved).table.equals(smaller.table)


def test_a_failed_save_leaves_the_earlier_result(result, saved, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    before = files_in(saved)
    monkeypatch.setattr(replicates.Replicates, "write", fail)
    with pytest.raises(OSError, match="disk full"):
        result.save(saved, report=False)
    assert files_in(saved) == before


@pytest.mark.parametrize("name", ["estimates.csv", "run.json", "fit-mine.json"])
def test_the_users_own_files_are_never_replaced(result, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(sae.InputError, match=f"holds '{name}', which no earlier run there wrote"):
        result.save(tmp_path, report=False)
    with pytest.raises(sae.InputError, match="is not a writable folder"):
        result.save(tmp_path / name / "out", report=False)
    assert list(files_in(tmp_path).values()) == [b"{}"]


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", "<script>alert(1)</script>", "@SUM(A1)", "-5", 'a,"b"\nc', "NA"]
    names = {f"a00{number}": label for number, label in enumerate(labels)}
    result = estimate(lambda frame: frame.assign(area=frame["area"].map(names)), indicators="mean")
    result.save(tmp_path, report=False)
    with (tmp_path / "estimates.csv").open(newline="") as stream:
        written = {row["domain"] for row in csv.DictReader(stream)}
    assert written == {"'=1+1", labels[1], "'@SUM(A1)", *labels[3:]}
    assert set(sae.load(tmp_path).wide()["area"]) == set(labels)
    assert "&lt;script&gt;" in result._repr_html_()
    assert "<script" not in result._repr_html_()


def test_a_result_prints_briefly_with_its_warnings(result):
    text = repr(result)
    assert text.startswith("132 estimates by 'census-eb', 'by ml': mean, fgt0 for 22 domains")
    assert len(text.splitlines()) == 10
    survey = COUNTRY.survey.replace("a000", "<b>")
    with pytest.warns(sae.InputWarning, match="census lacks"):
        warned = estimate(survey=survey)
    assert "Warning: The census lacks 1 area of the survey: '<b>'" in repr(warned)
    assert "<b>" not in warned._repr_html_()
    assert "census lacks" in warned._repr_html_()
