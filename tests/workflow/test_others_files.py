"""An output folder also holds the user's files, other runs' work, and files that are open."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import sae_dist as sae
from sae_dist.cli import demo
from sae_dist.results.stored import folder as results
from sae_dist.results.stored.folder import write_folder
from sae_dist.storage import access
from sae_dist.storage.location import open_folder
from sae_dist.workflow import destination, resuming
from tests.support.countries import make_country
from tests.support.interrupted_saves import files_in, two_results
from tests.support.paths import FIXTURES
from tests.support.stopped_runs import counts, run, stop_after

JOB = make_country((60,) * 6).job(bootstrap=0, indicators=["fgt0"])
RELEASED = FIXTURES / "mapped-v1"
KEY = "0123456789abcdef" * 2


def checkpoints_in(out):
    return set(out.glob("checkpoints/*/*.tallies.npz"))


def save(result, out, report=None):
    write_folder(open_folder(out), result._contents, report)


@pytest.mark.parametrize("in_bucket", [False, True])
def test_only_checkpoints_are_removed(tmp_path, in_bucket):
    out = open_folder(f"memory://{tmp_path.name}" if in_bucket else tmp_path)
    out.upload(RELEASED / "stopped")
    (key,) = out.child("checkpoints").names()
    theirs = [f"checkpoints/{name}" for name in (f"{KEY}/a.pt", f"{key}/a.open.npz", "f" * 32)]
    for name in theirs:
        out.write(name, b"mine")
    run(JOB, out.url, keep_replicates=False)
    assert out.files("checkpoints") == sorted(theirs)


@pytest.mark.parametrize("link", ["checkpoints", f"checkpoints/{KEY}"])
def test_nothing_of_another_run_is_removed_through_a_link(tmp_path, link):
    elsewhere, out = shutil.copytree(RELEASED / "stopped", tmp_path / "other"), tmp_path / "out"
    before = files_in(elsewhere)
    (out / link).parent.mkdir(parents=True)
    (out / link).symlink_to(next(elsewhere.glob(link.replace(KEY, "*"))))
    with pytest.warns(sae.InputWarning, match="before you share the folder"):
        run(JOB, out, keep_replicates=False)
    assert files_in(elsewhere) == before
    assert (out / link).is_symlink()


@pytest.mark.parametrize(
    "keys",
    [
        {"formula": "income ~ I(school + 48) + I((school + 48)^2)"},
        {"method": "eb", "census_count": "size"},
        {"error_scale": "size"},
        {"transform": "box-cox", "transform_lambda": 0.1, "indicators": ["theil"]},
    ],
)
def test_checkpoints_from_before_a_correction_are_computed_again_and_removed(keys, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resuming, "_corrections", lambda job, survey: [])
        run(JOB, tmp_path, **keys)
    old = checkpoints_in(tmp_path)
    assert counts(run(JOB, tmp_path, **keys))[0] == 0
    assert old
    assert not old & checkpoints_in(tmp_path)


def meanwhile(monkeypatch, action, *, before_the_work=False):
    """Do this once, inside the next run."""
    run_job = destination.run_job

    def interrupted(*arguments):
        monkeypatch.setattr(destination, "run_job", run_job)
        if before_the_work:
            action()
        result = run_job(*arguments)
        if not before_the_work:
            action()
        return result

    monkeypatch.setattr(destination, "run_job", interrupted)


def test_a_run_leaves_the_checkpoints_that_another_is_using(tmp_path, monkeypatch):
    def other():
        own = checkpoints_in(tmp_path)
        with pytest.warns(sae.InputWarning, match="another run is using"):
            run(JOB, tmp_path, seed=1, keep_replicates=False)
        assert checkpoints_in(tmp_path) == own != set()

    meanwhile(monkeypatch, other)
    total = counts(run(JOB, tmp_path))[1]
    assert counts(run(JOB, tmp_path)) == (total, total)
    assert not list(tmp_path.rglob(".*"))


def test_a_run_leaves_the_checkpoints_that_another_is_about_to_resume(tmp_path, monkeypatch):
    job = JOB | {"bootstrap": 2}
    stop_after(1, job, tmp_path)
    meanwhile(monkeypatch, lambda: run(JOB, tmp_path, seed=1), before_the_work=True)
    assert counts(run(job, tmp_path))[0] > 0
    assert len(os.listdir(tmp_path / "checkpoints")) == 1


@pytest.mark.parametrize("in_bucket", [False, True])
def test_a_users_files_among_the_replicates_stay(tmp_path, in_bucket):
    out = open_folder(f"memory://{tmp_path.name}" if in_bucket else tmp_path)
    old, new = two_results()
    save(old, out)
    theirs = ["replicates.zarr/census-eb/notes.txt", "replicates.zarr/mine/zarr.json"]
    hidden = [".writing-my_draft/chapter.txt", f".saving-{KEY}/chapter.txt"]
    for name in [*theirs, *hidden]:
        out.write(name, b"mine")
    for result in (new, two_results(bootstrap=0)[0], old):
        save(result, out)
        assert sae.load(out.url).table.equals(result.table)
        found = out.files("replicates.zarr")
        assert set(theirs) <= set(found)
        assert (found == theirs) == (not result._contents.replicates)
    assert [out.read(name) for name in hidden] == [b"mine"] * 2


@pytest.mark.parametrize(
    "keys",
    [
        {"survey": "out/estimates.csv"},
        {"area_data": "out/../out/estimates.parquet"},
        {"area_data": "out/*.csv"},
        {"area_data": "link.csv"},
        {"method": {"name": "census-eb", "benchmark_targets": "out/estimates.csv"}},
    ],
    ids=str,
)
def test_an_input_is_never_replaced_by_the_results(tmp_path, monkeypatch, keys):
    monkeypatch.chdir(tmp_path)
    save(two_results(bootstrap=0)[0], "out")
    Path("link.csv").symlink_to("out/estimates.csv")
    before = files_in(tmp_path)
    with pytest.raises(sae.InputError, match=r"out/estimates\..*which saving the results there"):
        run(JOB | {"benchmark": "national"} | keys, "out")
    assert files_in(tmp_path) == before


def test_a_users_file_is_not_overwritten_on_a_disk_that_ignores_case(tmp_path, monkeypatch):
    (tmp_path / "Estimates.csv").write_text("mine")
    assert results.check_destination(tmp_path) == []
    monkeypatch.setattr(os.path, "lexists", lambda path: Path(path).name == "estimates.csv")
    with pytest.raises(sae.InputError, match=r"holds 'Estimates\.csv'"):
        results.check_destination(tmp_path)


def hold_open(monkeypatch, file):
    """As on Windows: neither it nor a folder around it can be renamed, replaced or removed."""

    def guarded(change):
        def guard(*paths, **keys):
            if any(file.is_relative_to(path) for path in paths):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return change(*paths, **keys)

        return guard

    monkeypatch.setattr(access, "PAUSES", ())
    for name in ("replace", "rename", "remove", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


HELD = ["estimates.csv", "report.html", "run.json", "replicates.zarr/census-eb/error/c/0/0/0"]


@pytest.mark.parametrize("name", HELD)
def test_an_open_file_is_found_before_the_work(tmp_path, monkeypatch, name):
    save(two_results()[0], tmp_path, b"report")
    hold_open(monkeypatch, tmp_path / name)
    monkeypatch.delattr(destination, "run_job")
    with pytest.raises(sae.InputError, match=f"{name} cannot be replaced: it is open in Excel"):
        run(JOB, tmp_path)


@pytest.mark.parametrize("name", HELD)
@pytest.mark.parametrize("at_the_last_moment", [False, True])
def test_a_file_opened_during_the_run_costs_neither_result(
    tmp_path, monkeypatch, name, at_the_last_moment
):
    old = two_results()[0]
    save(old, tmp_path, b"report")
    before = files_in(tmp_path)
    meanwhile(monkeypatch, lambda: hold_open(monkeypatch, tmp_path / name))
    if at_the_last_moment:
        monkeypatch.setattr(results, "is_replaceable", lambda _: True)
    with pytest.raises(sae.InputError, match=r"open in Excel.* saved in .*new-results-"):
        run(JOB, tmp_path, checkpoints=False)
    (spare,) = tmp_path.glob("new-results-*")
    assert {k: v for k, v in files_in(tmp_path).items() if spare.name not in k} == before
    assert sae.load(tmp_path).table.equals(old.table)
    assert sae.load(spare).table.equals(sae.estimate(**JOB).table)


def test_the_demo_replaces_only_the_inputs_that_it_made(tmp_path):
    inputs = tmp_path / "inputs"
    sae.demo_country(inputs, 5000)
    demo._check_free(tmp_path, inputs)
    (inputs / "survey.csv").write_text("district,income\nmine,1\n")
    with pytest.raises(sae.InputError, match="holds work that the demo would replace"):
        demo.run_demo(6000, str(tmp_path), False, 0, None)
    assert "mine" in (inputs / "survey.csv").read_text()
