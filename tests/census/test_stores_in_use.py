"""Stores that several jobs share, that are rebuilt under a reader, or whose writer was killed."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import locket
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.census import automatic
from sae_dist.census.store import partition_files
from sae_dist.cluster import Cluster
from sae_dist.errors import Notes
from sae_dist.storage import lock
from sae_dist.storage.location import open_folder
from sae_dist.storage.scratch import scratch_folder
from tests.support.clusters import environment
from tests.support.interrupted_saves import files_in

OLD = pd.DataFrame({"district": [3, 1, 2, 1], "state": ["b", "a", "a", "a"], "x": [1, 2, 3, 9]})
NEW = OLD.assign(x=OLD["x"] + 100)
DEAD_LOCK = f".lock-{'0' * 8}-{'1' * 32}"


@pytest.fixture
def raw(tmp_path):
    OLD.to_csv(tmp_path / "c.csv", index=False)
    return tmp_path / "c.csv"


def opened(census, area="district", **keys):
    job = sae.Job(census=census, area=area, **keys)
    return automatic.census_of(job, Cluster(threads=0), Notes())


def values(census):
    return [x for file in partition_files(census, ["x"]) for x in file.read()["x"].to_pylist()]


def read(census, area="district", **keys):
    with opened(census, area, **keys) as store:
        return values(store)


def copies(store):
    return [name for name in open_folder(store).names() if name.startswith("data-")]


def is_tidy(store):
    (copy,) = copies(store)
    inside = open_folder(store).child(copy).names()
    expected = [".sae-dist-store", copy, "manifest.json"]
    return sorted(os.listdir(store)) == expected and all(n.startswith("part-") for n in inside)


def test_jobs_with_other_areas_or_options_each_keep_their_copy(raw, monkeypatch):
    jobs = [{}, {"area": "state"}, {"read": {"census": {"missing_values": [9]}}}]
    expected = [[2, 9, 3, 1], [2, 3, 9, 1], [2, None, 3, 1]]
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(lambda keys: read(raw, **keys), jobs * 2)) == expected * 2
    assert len(copies(f"{raw}.store")) == 3
    with monkeypatch.context() as patch:
        patch.delattr(automatic, "fill_store")
        assert [read(raw, **keys) for keys in jobs] == expected

    NEW.to_csv(raw, index=False)
    with pytest.warns(sae.InputWarning, match="rebuilt"):
        assert read(raw, "state") == [102, 103, 109, 101]
    assert is_tidy(f"{raw}.store")


@pytest.mark.parametrize("in_bucket", [False, True])
def test_a_rebuild_leaves_a_reader_its_rows_until_it_ends(raw, in_bucket, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 5)
    store = f"memory://{raw.parent.name}" if in_bucket else f"{raw}.store"
    with opened(raw, store=store) as first:
        NEW.to_csv(raw, index=False)
        with pytest.warns(sae.InputWarning, match="rebuilt"):
            assert read(raw, store=store) == [102, 109, 103, 101]
        assert values(first) == [2, 9, 3, 1]
    assert len(open_folder(store).names()) == 3
    assert values(sae.open_census(store)) == [102, 109, 103, 101]


def test_overwriting_a_store_leaves_a_reader_its_rows(tmp_path):
    with opened(sae.ingest(OLD, tmp_path, area="district")) as first:
        sae.ingest(NEW, tmp_path, area="district", overwrite=True)
        assert values(first) == [2, 9, 3, 1]
    assert is_tidy(tmp_path)


def moments_of(action, store, monkeypatch):
    """Copies of the store as a kill before each change would leave it. Their claims are dead."""
    moments, seen, busy = [], set(), threading.Lock()

    def watched(change):
        def watch(*arguments, **keys):
            if threading.current_thread() is threading.main_thread() and busy.acquire(False):
                if (state := frozenset(store.rglob("*"))) not in seen:
                    seen.add(state)
                    moments.append(shutil.copytree(store, f"{store}-{len(moments)}"))
                busy.release()
            return change(*arguments, **keys)

        return watch

    with monkeypatch.context() as patch:
        for name in ("mkdir", "replace", "remove", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        action()
    assert len(moments) > 10
    return moments


@pytest.mark.filterwarnings("ignore:.*rebuilt")
def test_a_rebuild_may_be_killed_at_any_moment(raw, monkeypatch):
    read(raw, "state"), read(raw)
    NEW.to_csv(raw, index=False)
    for store in moments_of(lambda: read(raw), Path(f"{raw}.store"), monkeypatch):
        assert read(raw, store=store) == [102, 109, 103, 101]
        assert is_tidy(store)


def test_an_ingest_over_a_zarr_store_may_be_killed_at_any_moment(tmp_path, monkeypatch):
    store, options = tmp_path / "s", {"area": "district", "overwrite": True}
    sae.ingest(OLD[["district", "x"]], store, format="zarr", **options)
    for left in moments_of(lambda: sae.ingest(NEW, store, **options), store, monkeypatch):
        assert read(left) in ([2, 9, 3, 1], [102, 109, 103, 101])
        assert is_tidy(left)


def test_another_machines_dead_claims_lapse(raw, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.05)
    store = open_folder(f"memory://{raw.parent.name}")
    read(raw, store=store.url)
    before = store.names()
    for name in (DEAD_LOCK, f".use-data-0000abcd{DEAD_LOCK[5:]}", "data-0000abcd/spills/0-0"):
        store.write(name, b"left")
    read(raw, store=store.url)
    assert store.names() == before


def test_a_dead_lock_lapses_on_a_disk_that_has_no_locks(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError("No locks available")

    monkeypatch.setattr(locket, "_lock_file_non_blocking", refuse)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.05)
    (tmp_path / lock.Claim(open_folder(tmp_path)).name).touch()
    with lock.locked(open_folder(tmp_path)) as claim:
        assert os.listdir(tmp_path) == [claim.name]


def test_a_rebuild_removes_nothing_of_the_users(raw, tmp_path):
    read(raw)
    store = Path(f"{raw}.store")
    (old,) = store.glob("data-*")
    backup = shutil.copytree(old, tmp_path / "backup")
    (store / "data-0000abcd").symlink_to(backup)
    (store / "data-20240131").mkdir()
    OLD.to_parquet(store / "data-20240131/part-00000.parquet")
    (old / "notes.txt").write_text("mine")
    (old / "spills").symlink_to(backup)
    ours = (f"{old.name}/part-00000.parquet", "manifest.json", "/c.csv")
    kept = {k: v for k, v in files_in(tmp_path).items() if not f"/{k}".endswith(ours)}
    NEW.to_csv(raw, index=False)
    with pytest.warns(sae.InputWarning, match="rebuilt"):
        read(raw)
    assert kept.items() <= files_in(tmp_path).items()
    assert sorted(os.listdir(old)) == ["notes.txt", "spills"]
    assert (store / "data-0000abcd").is_symlink()


def test_a_patterns_store_goes_when_its_first_file_does(tmp_path):
    for name, rows in {"a": OLD[:2], "b": OLD[2:], "other": OLD}.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    read(tmp_path / "?.csv")
    read([tmp_path / "other.csv"])
    sae.ingest(OLD, tmp_path / "z.csv.store", area="district")
    shutil.copytree(tmp_path / "a.csv.store", tmp_path / "k.csv.store")
    (tmp_path / "a.csv").unlink()
    with pytest.warns(sae.InputWarning, match="a.csv.store held an earlier census"):
        assert read(tmp_path / "?.csv") == [9, 3]
    left = sorted(path.name for path in tmp_path.glob("*.store"))
    assert left == ["b.csv.store", "k.csv.store", "other.csv.store", "z.csv.store"]


def as_the_release_built_it(raw):
    """With a row that its reader lost, and with bare stamps."""
    sources = automatic.find_sources(str(raw))
    options = automatic.StoreOptions(["district"], stamps={sources[0].name: sources[0].stamp})
    return automatic.build_store([OLD[:3]], f"{raw}.store", options, Cluster(threads=0))


def test_an_earlier_readers_store_is_rebuilt_once_unless_it_is_named(raw):
    assert read(as_the_release_built_it(raw).path) == [2, 3, 1]
    with pytest.warns(sae.InputWarning, match="Another release read the census"):
        assert read(raw) == [2, 9, 3, 1]
    assert read(raw) == [2, 9, 3, 1]
    assert is_tidy(f"{raw}.store")


def test_a_store_that_cannot_be_written_is_still_read(raw, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    as_the_release_built_it(raw)
    read(raw, store=tmp_path / "current")
    (tmp_path / "current" / DEAD_LOCK).touch()
    before = files_in(tmp_path)
    monkeypatch.setattr(Path, "touch", refuse)
    assert read(raw, store=tmp_path / "current") == read(tmp_path / "current") == [2, 9, 3, 1]
    with pytest.warns(sae.InputWarning, match="may have misread some rows.*set `store`"):
        assert read(raw) == [2, 3, 1]
    with pytest.raises(sae.InputError, match="Cannot write the census store"):
        read(raw, "state")
    assert files_in(tmp_path) == before


def test_a_killed_runs_temporary_rows_go_with_the_next_run(tmp_path, monkeypatch):
    script = """
import os
from sae_dist.storage.scratch import scratch_folder
with scratch_folder() as folder:
    (folder / "rows").touch()
    os._exit(9)
"""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "sae-dist-scratch-mine/scratch").mkdir(parents=True)
    with scratch_folder() as in_use:
        (in_use / "rows").touch()
        subprocess.run([sys.executable, "-c", script], env=environment(TMPDIR=str(tmp_path)))
        assert len(list(tmp_path.rglob("rows"))) == 2
        assert read(OLD) == [2, 9, 3, 1]
        assert list(tmp_path.rglob("rows")) == [in_use / "rows"]
    assert os.listdir(tmp_path) == ["sae-dist-scratch-mine"]
