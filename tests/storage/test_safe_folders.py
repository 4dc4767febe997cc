"""Output folders and stores on a disk, under kills, rivals, full disks and failing reads."""

import contextlib
import errno
import os
import pickle
import resource
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

import sae_dist as sae
from sae_dist.census import automatic, formats, writing
from sae_dist.census.store import partition_files
from sae_dist.cli.main import commands
from sae_dist.cluster import Cluster
from sae_dist.errors import Notes
from sae_dist.results.stored import folder as results
from sae_dist.results.stored.folder import find_report, write_folder, write_report
from sae_dist.storage import access, lock
from sae_dist.storage.location import open_folder
from tests.support.countries import FORMULA, make_country
from tests.support.interrupted_saves import check_every_moment, files_in, two_results

COUNTRY = make_country((60,) * 6)
DIES_WHILE_SAVING = """
import os, pickle, signal, sys
import sae_dist

result = pickle.load(sys.stdin.buffer)
os.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
result.save(sys.argv[1], report=False)
"""


def save(result, out, report=None):
    write_folder(open_folder(out), result._contents, report)


@contextlib.contextmanager
def room_for(size):
    """The kernel then fails any write beyond this size of file, as a full disk does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.slow
def test_a_save_may_be_killed_at_any_moment(tmp_path, monkeypatch):
    (old, new), out, moments = two_results(), tmp_path / "out", []
    save(old, out, b"old report")

    def watched(change):
        def watch(*arguments, **keys):
            if threading.current_thread() is threading.main_thread():  # not Zarr's, in staging
                moments.append(files_in(out))
            return change(*arguments, **keys)

        return watch

    with monkeypatch.context() as patch:
        for name in ("mkdir", "replace", "remove", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        save(new, out)
    check_every_moment([*moments, files_in(out)], old, new, lambda n: tmp_path / str(n))
    assert {"report.html", "shapes.parquet"} == moments[0].keys() - files_in(out).keys()


@pytest.mark.slow
def test_a_killed_process_leaves_the_earlier_result_and_no_lock(tmp_path, monkeypatch):
    old, new = two_results(bootstrap=0)
    save(old, tmp_path)
    before, command = files_in(tmp_path), [sys.executable, "-c", DIES_WHILE_SAVING, tmp_path]
    assert subprocess.run(command, input=pickle.dumps(new)).returncode == -signal.SIGKILL
    assert before.items() < files_in(tmp_path).items()
    assert sae.load(tmp_path).table.equals(old.table)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 10**6)
    save(old, tmp_path)
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("size", [100, 5000])
def test_a_full_disk_leaves_the_earlier_result(tmp_path, size):
    old, new = two_results()
    save(old, tmp_path, b"old report")
    before = files_in(tmp_path)
    with pytest.raises(sae.InputError, match="the disk is full"), room_for(size):
        save(new, tmp_path, bytes(10_000))
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("format", ["parquet", "zarr"])
def test_a_full_disk_ends_an_ingest_with_a_message(tmp_path, monkeypatch, format):
    COUNTRY.census.to_csv(tmp_path / "c.csv", index=False)
    sae.ingest(COUNTRY.census[["area"]], tmp_path / "s", area="area")
    before, write = files_in(tmp_path), getattr(formats, f"_write_{format}")

    def write_to_full_disk(*arguments):
        with room_for(100):
            write(*arguments)

    monkeypatch.setattr(formats, f"_write_{format}", write_to_full_disk)
    monkeypatch.chdir(tmp_path)
    for out in ("s", "new"):
        command = f"ingest c.csv --out {out} --area area --format {format} --overwrite --threads 0"
        done = CliRunner().invoke(commands, command.split(), catch_exceptions=False)
        assert (done.exit_code, "the disk is full" in done.output) == (2, True)
    assert files_in(tmp_path) == before
    assert not (tmp_path / "new").exists()


def test_rival_writers_never_show_a_reader_a_mix(tmp_path):
    both = two_results(bootstrap=0)
    save(both[0], tmp_path)
    with ThreadPoolExecutor(4) as pool:
        saves = [pool.submit(save, result, tmp_path) for result in both * 6]
        while True:
            finished, found = all(each.done() for each in saves), sae.load(tmp_path)
            [wanted] = [result for result in both if result.table.equals(found.table)]
            assert found._contents.attachments == wanted._contents.attachments
            if finished:
                break
        assert [each.result() for each in saves] == [None] * 12
    assert not list(tmp_path.glob(".*"))


def test_a_stalled_writer_loses_the_folder_and_harms_nothing(tmp_path, monkeypatch):
    stalled, other = two_results(bootstrap=0)
    out, digest = f"memory://{tmp_path.name}", results._digest

    def stall(path):
        monkeypatch.setattr(results, "_digest", digest)
        save(other, out)
        return digest(path)

    monkeypatch.setattr(lock, "LEASE_SECONDS", 0)
    monkeypatch.setattr(lock.Claim, "_keep_renewing", lambda _: None)
    monkeypatch.setattr(results, "_digest", stall)
    with pytest.raises(sae.InputError, match="another took the folder over"):
        save(stalled, out)
    assert sae.load(out).table.equals(other.table)


def test_two_runs_of_one_job_ingest_once(tmp_path, monkeypatch):
    COUNTRY.census.to_csv(tmp_path / "c.csv", index=False)
    job = sae.Job(**COUNTRY.job(census=tmp_path / "c.csv", bootstrap=0))
    together, ingests, fill = threading.Barrier(2), [], automatic.fill_store

    def lock_together(folder):
        together.wait(300)
        return lock.locked(folder)

    monkeypatch.setattr(writing, "locked", lock_together)
    monkeypatch.setattr(automatic, "fill_store", lambda *given: ingests.append(1) or fill(*given))

    def open_store(_):
        with automatic.census_of(job, Cluster(threads=0), Notes()) as census:
            return census

    with ThreadPoolExecutor(2) as pool:
        stores = list(pool.map(open_store, range(2)))
    assert len(ingests) == 1
    assert [len(partition_files(store, ["id"])[0].read()) for store in stores] == [360, 360]


def test_checkpoints_and_other_files_are_left_alone(tmp_path):
    others = {"checkpoints/a/1.npz": b"1", "checkpoints/run.json": b"2", "notes.txt": b"3"}
    for name, content in others.items():
        open_folder(tmp_path).write(name, content)
        assert results.check_destination(open_folder(tmp_path)) == []
    for result in two_results(bootstrap=0):
        save(result, tmp_path)
    assert others.items() <= files_in(tmp_path).items()


@pytest.mark.parametrize("name", ["report.html", "shapes.parquet"])
def test_a_users_file_keeps_its_name(tmp_path, name):
    old, new = two_results(bootstrap=0)
    (tmp_path / name).write_bytes(b"mine")
    with pytest.warns(sae.InputWarning, match=f"left alone.*sae-dist-{name}"):
        save(old, tmp_path, b"old")
    assert (tmp_path / f"sae-dist-{name}").read_bytes() == b"old"
    assert find_report(open_folder(tmp_path)).local.read_bytes() == b"old"
    assert sae.load(tmp_path)._contents.attachments == old._contents.attachments
    save(new, tmp_path)
    assert (tmp_path / name).read_bytes() == b"mine"
    assert b"old" not in files_in(tmp_path).values()
    assert find_report(open_folder(tmp_path)) is None


@pytest.mark.parametrize("name", ["report.html", "estimates.csv"])
def test_a_users_changes_to_our_file_are_kept(tmp_path, name):
    old, new = two_results(bootstrap=0)
    save(old, tmp_path, b"old")
    (tmp_path / name).write_bytes(b"mine")
    with pytest.warns(sae.InputWarning, match=f"{name} was edited"):
        save(new, tmp_path)
    assert [path.read_bytes() for path in tmp_path.glob(f"edited-*-{name}")] == [b"mine"]
    assert not (tmp_path / "report.html").exists()


def test_a_later_report_belongs_to_its_result(tmp_path):
    (old, new), folder = two_results(bootstrap=0), open_folder(tmp_path)
    save(old, tmp_path)
    for page in (b"first", b"second"):
        assert write_report(folder, page, of=old._contents).local.read_bytes() == page
    assert sae.load(tmp_path).table.equals(old.table)
    save(new, tmp_path)
    with pytest.raises(sae.InputError, match="Another run has just replaced"):
        write_report(folder, b"late", of=old._contents)
    assert not list(tmp_path.glob("*.html"))


def test_saving_beside_the_census_store_warns(tmp_path):
    result = sae.estimate(**COUNTRY.job(store=tmp_path / "s", bootstrap=0))
    result.save(tmp_path / "s-results", report=False)
    with pytest.warns(sae.InputWarning, match="rows are confidential"):
        result.save(tmp_path, report=False)


def test_a_failing_disk_is_retried_and_then_names_the_partition(tmp_path, monkeypatch):
    store = sae.ingest(COUNTRY.census, tmp_path / "s", area="area", partition_rows=180)
    job = sae.Job(survey=COUNTRY.survey, census=store, formula=FORMULA, area="area", bootstrap=0)
    calm, open_arrow, faults = sae.estimate(job), formats.open_arrow, [errno.EIO, errno.ESTALE]

    def failing(url):
        if "part-00001" in url and faults:
            raise OSError(faults.pop(), "Input/output error")
        return open_arrow(url)

    monkeypatch.setattr(formats, "open_arrow", failing)
    monkeypatch.setattr(access, "PAUSES", (0, 0, 0))
    assert sae.estimate(job).table.equals(calm.table)
    assert not faults
    faults += [errno.EIO] * 100
    with pytest.raises(sae.InputError, match=r"partition data-.*/part-00001.*Input/output error"):
        sae.estimate(job)
