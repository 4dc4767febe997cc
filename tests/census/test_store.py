import json
import shutil
import signal
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sae_dist as sae
from sae_dist.census import automatic, ingest
from sae_dist.census.store import manifest_of, partition_files
from sae_dist.inputs.formats import delimited, reading
from tests.support.countries import make_country

both_formats = pytest.mark.parametrize("format", ["parquet", "zarr"])


@pytest.fixture(scope="module")
def country():
    return make_country((60,) * 6)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_VALUES", 40)
    monkeypatch.setattr(delimited, "SLAB_BYTES", 128)


def stored(census):
    return [
        row for file in partition_files(census, census.columns) for row in file.read().to_pylist()
    ]


def by_area(frame):
    return frame.sort_values("area", kind="stable").to_dict("records")


def estimates(country, census, **keys):
    return sae.estimate(**country.job(census=census, bootstrap=0, **keys)).table


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "form", ["frame", "dask", "indexed", "csv", "gz", "parquet", "list", "glob", "folder"]
)
def test_every_source_gives_the_same_rows(country, tmp_path, form):
    frame = country.census.assign(school=country.census["school"] + 100)
    parts = tmp_path / "parts"
    parts.mkdir()
    frame[:100].to_csv(parts / "1.csv", index=False)
    frame[100:200].iloc[:, ::-1].to_csv(parts / "2.csv.gz", index=False)
    frame[200:].to_parquet(parts / "3.parquet")
    (parts / "_SUCCESS").touch()
    for name in ("c.csv", "c.csv.gz"):
        frame.to_csv(tmp_path / name, index=False)
    frame.to_parquet(tmp_path / "c.parquet", row_group_size=50)
    source = {
        "frame": frame,
        "dask": dd.from_pandas(frame, npartitions=3),
        "indexed": frame.set_index("area"),
        "csv": tmp_path / "c.csv",
        "gz": tmp_path / "c.csv.gz",
        "parquet": tmp_path / "c.parquet",
        "list": sorted(parts.glob("[0-9]*")),
        "glob": parts / "*",
        "folder": parts,
    }[form]
    census = sae.ingest(source, tmp_path / "store", area="area", partition_rows=130)
    assert stored(census) == by_area(frame)
    assert (census.n_rows, census.n_areas, census.n_partitions) == (360, 6, 3)
    assert "360 rows in 6 areas of 'area'" in repr(sae.open_census(tmp_path / "store"))


@pytest.mark.parametrize("pattern", ["", "area=*/*.parquet"])
def test_hive_folders_keep_leading_zeros(tmp_path, pattern):
    frame = pd.DataFrame({"x": [1, 2, 3, 4], "area": ["007", "07", "a b/c", "007"]})
    frame.to_parquet(tmp_path / "hive", partition_cols=["area"], index=False)
    census = sae.ingest(tmp_path / "hive" / pattern, tmp_path / "store", area="area")
    assert stored(census) == by_area(frame)


def test_a_hive_file_may_hold_its_key_too(tmp_path):
    (tmp_path / "hive/area=7").mkdir(parents=True)
    pd.DataFrame({"area": [7], "x": [1]}).to_parquet(tmp_path / "hive/area=7/0.parquet")
    assert stored(sae.ingest(tmp_path / "hive", tmp_path / "s", area="area")) == [
        {"area": 7, "x": 1}
    ]


def test_columns_of_odd_types_are_kept_as_text(tmp_path):
    odd = {"list": [[1]], "bytes": [b"\xff"], "day": pd.to_datetime(["2020-01-02"]).date}
    frame = pd.DataFrame({"area": "a", "band": pd.interval_range(0, 1)} | odd)
    frame.to_parquet(tmp_path / "c.parquet")
    for name, source in {"a": frame, "b": tmp_path / "c.parquet"}.items():
        (row,) = stored(sae.ingest(source, tmp_path / name, area="area"))
        assert (row["list"], row["day"]) == ("[1]", "2020-01-02")
        assert all(isinstance(value, str) for value in row.values())


@both_formats
def test_types_that_change_late_in_a_file_lose_nothing(tmp_path, small_chunks, format):
    # Each column's early and late spelling, then the values that these stand for.
    columns = {
        "area": ("7", "NA", "7", "NA"),
        "wider": ("1", "9007199254740993", 1, 9007199254740993),
        "real": ("1", "1.234567", 1, 1.234567),
        "short": ("1.5", "1.234567", 1.5, 1.234567),
        "zeros": ("12", "012", "12", "012"),
        "text": ("1.500000", "x", "1.500000", "x"),
        "word": ("NA", "EU", "NA", "EU"),
        "absent": ("NA", "3", None, 3),
        "blank": ("", "x", None, "x"),
        "code": ("1.1", "1.10", "1.1", "1.10"),
        "long": ("1", "12345678901234567890123", "1", "12345678901234567890123"),
        "dot.ted/name": ("", "", None, None),
    }
    early, late, *values = zip(*columns.values(), strict=True)
    lines = [columns, *[early] * 30, *[late] * 2]
    (tmp_path / "c.csv").write_text("\n".join(map(",".join, lines)))
    census = sae.ingest(tmp_path / "c.csv", tmp_path / "s", area="area", format=format)
    first, last = (dict(zip(columns, row, strict=True)) for row in values)
    assert stored(census) == [first] * 30 + [last] * 2


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    keys=st.lists(
        st.tuples(
            st.sampled_from(["7", "07", "10", "NA", "é", "a:b", "1234567890123457", None]),
            st.sampled_from([1, 2, 300]),
        ),
        min_size=1,
        max_size=40,
    ),
    area=st.sampled_from([["a"], ["b"], ["a", "b"], ["b", "a"]]),
    most=st.integers(3, 30),
    chunk=st.integers(6, 60),
)
def test_ingest_loses_and_reorders_nothing(tmp_path_factory, keys, area, most, chunk):
    rows = [{"a": a, "b": b, "row": row} for row, (a, b) in enumerate(keys)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reading, "CHUNK_VALUES", chunk)
        out = tmp_path_factory.mktemp("store")
        census = sae.ingest(pd.DataFrame(rows), out, area=area, partition_rows=most)

    def labels(row):
        return [str(row[name] or "") for name in area]

    rows.sort(key=labels)
    assert stored(census) == rows
    manifest, described = manifest_of(census), []
    for partition in manifest.partitions:
        assert sum(partition.area_rows) <= most
        assert partition.offset == described.count(manifest.areas[partition.first_area])
        for place, count in enumerate(partition.area_rows, partition.first_area):
            described += [manifest.areas[place]] * count
    assert described == list(map(labels, rows))


@both_formats
def test_a_large_area_spans_partitions_and_spill_batches(tmp_path, format):
    area = np.random.default_rng(0).choice(["a", "b", "c"], 30_000, p=[0.1, 0.8, 0.1])
    frame = pd.DataFrame({"area": area, "row": range(30_000)})
    census = sae.ingest(frame, tmp_path / "s", area="area", partition_rows=9000, format=format)
    assert census.n_partitions == 5
    assert stored(census) == by_area(frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"area": "aera"}, "has no column 'aera'. Did you mean 'area'"),
        ({"area": ["area", "area"]}, "several different ones"),
        ({"area": 1}, "must name a column"),
        ({"format": "zar"}, "Did you mean 'zarr'"),
        ({"partition_rows": 0}, "at least 1"),
    ],
)
def test_wrong_options_leave_no_store(country, tmp_path, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.ingest(country.census, tmp_path / "s", **{"area": "area"} | options)
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("other", "content", "message"),
    [
        ("b.csv", "area,y\n1,2\n", "do not have the same columns: only one has 'x', 'y'"),
        ("a.parquet", "", "repeats .*a.csv, which would count its rows twice"),
        ("b.dta", "", "Cannot read .*b.dta"),
        ("b.csv.bz2", "", "Cannot read .*b.csv.bz2"),
        ("b.feather", "", "Cannot read .*b.feather"),
        ("b.txt", "area,x\n1,2\n", "b.txt may or may not be part of the data"),
    ],
)
def test_no_file_of_a_folder_is_lost_or_counted_twice(tmp_path, other, content, message):
    (tmp_path / "a.csv").write_text("area,x\n1,2\n")
    (tmp_path / "README.txt").write_text("The census, by region.\n")
    assert sae.ingest(tmp_path, tmp_path / "first", area="area").n_rows == 1
    (tmp_path / other).write_text(content)
    with pytest.raises(sae.InputError, match=message):
        sae.ingest(tmp_path, tmp_path / "second", area="area")


def test_a_store_is_never_read_as_raw_files(country, tmp_path):
    country.census.to_parquet(tmp_path / "c.parquet")
    for name, source in {"a": tmp_path, "b": tmp_path, "c": tmp_path / "**/*.parquet"}.items():
        assert sae.ingest(source, tmp_path / name, area="area").n_rows == 360
    with pytest.raises(sae.InputError, match="is a census store"):
        sae.ingest(tmp_path / "a", tmp_path / "d", area="region")
    with pytest.raises(sae.InputError, match="is named twice"):
        sae.ingest([tmp_path / "c.parquet", tmp_path], tmp_path / "d", area="area")


def test_ingest_replaces_only_a_store_and_only_when_told(country, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/manifest.json").write_text("{}")
    sae.ingest(country.census, tmp_path / "s", area="area")
    (tmp_path / "s/notes.txt").write_text("mine")
    before = files_in(tmp_path)
    for out in ("mine", "mine/manifest.json"):
        with pytest.raises(sae.InputError, match="exists and is not a census store"):
            sae.ingest(country.census, tmp_path / out, area="area", overwrite=True)
    with pytest.raises(sae.InputError, match="Cannot write the census store"):
        sae.ingest(country.census, tmp_path / "mine/manifest.json/s", area="area")
    with pytest.raises(sae.InputError, match="--overwrite"):
        sae.ingest(country.census, tmp_path / "s", area="area")
    assert files_in(tmp_path) == before

    assert sae.ingest(country.census[:9], tmp_path / "s", area="area", overwrite=True).n_rows == 9
    assert len(list(tmp_path.glob("s/data-*"))) == 1
    assert (tmp_path / "s/notes.txt").read_text() == "mine"


def test_an_interrupted_ingest_leaves_what_was_there(country, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    sae.ingest(country.census, tmp_path / "old", area="area")
    before = files_in(tmp_path)
    monkeypatch.setattr(ingest, "write_manifest", interrupt)
    for name in ("new", "old"):
        with pytest.raises(KeyboardInterrupt):
            sae.ingest(country.census[:9], tmp_path / name, area="area", overwrite=True)
    assert files_in(tmp_path) == before


KILLED = """
import os, signal, sys, threading
import pandas as pd
import sae_dist as sae
from sae_dist.census import ingest

both = threading.Barrier(2, lambda: os.kill(os.getpid(), signal.SIGKILL))
ingest.write_manifest = lambda *_: both.wait(60)
for out in sys.argv[2:]:
    options = {"area": "area", "overwrite": True, "client": sys.argv[1]}
    frame = pd.DataFrame({"area": ["a"]})
    (thread := threading.Thread(target=sae.ingest, args=(frame, out), kwargs=options)).start()
thread.join()
"""


@pytest.mark.slow
def test_a_killed_ingest_never_looks_whole(country, tmp_path, client):
    new, old = tmp_path / "new", tmp_path / "old"
    expected = stored(sae.ingest(country.census, old, area="area"))
    command = [sys.executable, "-c", KILLED, client.scheduler.address, new, old]
    assert subprocess.run(command, timeout=120).returncode == -signal.SIGKILL
    assert stored(sae.open_census(old)) == expected
    with pytest.raises(sae.InputError, match="its ingest did not finish"):
        estimates(country, new)
    assert stored(sae.ingest(country.census, new, area="area")) == expected
    assert len(list(new.glob("data-*"))) == 1


def remove(first, second):
    shutil.rmtree(first) if first.is_dir() else first.unlink()


def swap(first, second):
    spare = first.rename(first.with_name("spare"))
    second.rename(first)
    spare.rename(second)


def flip_a_bit(first, second):
    """In `school`, the sixth column, and without changing the file's size."""
    if first.is_dir():
        path, place = first / "5/c/0", 100
    else:
        column = parquet.read_metadata(first).row_group(0).column(5)
        path, place = first, column.data_page_offset + column.total_compressed_size - 2
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


def lose_a_chunk(first, second):
    if first.is_dir():
        (first / "6/c/0").unlink()
    else:
        parquet.write_table(pa.table(parquet.read_table(first)[1:]), first)


@both_formats
@pytest.mark.parametrize("damage", [remove, swap, flip_a_bit, lose_a_chunk])
def test_a_damaged_partition_is_named(country, tmp_path, format, damage):
    census = sae.ingest(
        country.census, tmp_path / "s", area="area", format=format, partition_rows=180
    )
    damage(*sorted(tmp_path.glob("s/data-*/part-*")))
    with pytest.raises(sae.InputError, match=r"is damaged: .*part-0000.*ingest the census again"):
        estimates(country, census)
    # A worker checks for itself, as a file may change after the store was opened.
    with pytest.raises(sae.InputError, match=r"is damaged: .*part-00000"):
        stored(census)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('["a000"], ["a001"]', '["a001"], ["a000"]'), "was altered"),
        (lambda text: text[:-20], "its manifest cannot be read"),
        (lambda text: json.dumps(json.loads(text) | {"format_version": 99}), "Upgrade sae-dist"),
    ],
)
def test_an_altered_manifest(country, tmp_path, change, message):
    sae.ingest(country.census, tmp_path, area="area")
    path = tmp_path / "manifest.json"
    path.write_text(change(path.read_text()))
    with pytest.raises(sae.InputError, match=message):
        sae.open_census(tmp_path)


def test_a_store_can_be_moved(country, tmp_path):
    sae.ingest(country.census, tmp_path / "a", area="area")
    shutil.copytree(tmp_path / "a", tmp_path / "b", ignore=shutil.ignore_patterns(".*"))
    shutil.rmtree(tmp_path / "a")
    assert estimates(country, tmp_path / "b").equals(estimates(country, country.census))
    with pytest.raises(sae.InputError, match="There is no census store"):
        sae.open_census(tmp_path / "a")


def test_an_automatic_store_is_reused_until_the_census_changes(country, tmp_path):
    path = tmp_path / "c.csv"
    country.census.to_csv(path, index=False)
    first = estimates(country, path)
    before = files_in(tmp_path / "c.csv.store")
    assert before
    assert estimates(country, path).equals(first)
    assert files_in(tmp_path / "c.csv.store") == before

    changed = country.census.assign(urban=1 - country.census["urban"])  # a file of the same size
    changed.to_csv(path, index=False)
    with pytest.warns(sae.InputWarning, match="store is rebuilt"):
        assert estimates(country, path).equals(estimates(country, changed))
    assert estimates(country, path, area=["area", "sex"])["domain"].nunique() == 12


def test_a_store_is_never_sent_to_a_web_server(monkeypatch):
    monkeypatch.setattr(automatic, "is_store", lambda _: False)
    with pytest.raises(sae.InputError, match="Set `store`"):
        automatic.store_url(sae.Job(census="https://example.invalid/c.csv"))


def test_a_job_never_replaces_a_store_made_by_hand(country, tmp_path):
    census = sae.ingest(country.census, tmp_path / "s", area="region")
    before = files_in(tmp_path)
    with pytest.raises(sae.InputError, match="which a job never replaces"):
        estimates(country, country.census, store=tmp_path / "s")
    with pytest.raises(sae.InputError, match="sorted by 'region', but the job's areas are 'area'"):
        estimates(country, census)
    with pytest.raises(sae.InputError, match="`store` is for a raw census"):
        estimates(country, census, store=tmp_path / "other")
    assert files_in(tmp_path) == before


def test_the_census_may_call_its_areas_something_else(country, tmp_path):
    keys = {"area": ["area", "sex"], "levels": ["area"]}
    expected = estimates(country, country.census, **keys)
    renamed = country.census.rename(columns={"area": "code"})
    store = sae.ingest(renamed, tmp_path / "s", area=["sex", "code"])
    for census in (renamed, store):
        found = estimates(country, census, census_area=["code", "sex"], **keys)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
