"""Each file of a folder is read once, or the reason is named."""

import ftplib
import functools
import gzip
import http.server
import io
import json
import os
import shutil
import threading
import uuid
from urllib.parse import urlsplit

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import sae_dist as sae
from sae_dist.census.store import manifest_of
from sae_dist.inputs.files.finding import find_files
from sae_dist.inputs.formats.reading import ReadRequest
from sae_dist.inputs.tables import read_coded
from sae_dist.support.urls import relocated


def text(x):
    return f"area,x\na,{x}\n".encode()


def binary(x):
    return pd.DataFrame({"area": ["a"], "x": [x]}).to_parquet()


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def read(source):
    paths = list(map(str, source)) if isinstance(source, list) else str(source)
    return read_coded(paths, "census", ReadRequest(areas=("area",)))


def values(file):
    return sorted(map(int, file.table["x"].to_pylist()))


def zipped(folder):
    return shutil.make_archive(str(folder) + "-packed", "zip", folder.parent, folder.name)


@pytest.mark.parametrize("form", [str, zipped, lambda folder: folder / "*"])
def test_files_with_no_ending_are_read_by_their_content(tmp_path, form):
    files = {"000000_0": binary(1), "part-00001": text(2), "part-00002.gz": gzip.compress(text(3))}
    files |= {"20260101_120000_00007_abcde_7f": binary(4), "part-00003": b"", "part-4.csv": b""}
    beside = ["_SUCCESS", ".000000_0.crc", "README", "Makefile", "codebook.pdf", "._a.csv"]
    file = read(form(fill(tmp_path / "c", files | dict.fromkeys(beside, b"Some\nnotes\n"))))
    assert (values(file), file.warnings) == ([1, 2, 3, 4], ())
    passed_over = next(iter(file.detected.values()))["passed_over"]
    assert sorted(map(os.path.basename, passed_over)) == sorted([*beside, *list(files)[-2:]])


@pytest.mark.parametrize("form", [str, zipped])
@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ("_north.csv", "starts with . or _"),
        (".old/north.csv", "starts with . or _"),
        ("north.csv.crdownload", "an ending that is not read"),
        ("north.jsonl", "an ending that is not read"),
        ("_temporary/0/part-00001", "a write that did not finish"),
    ],
)
def test_what_may_be_data_is_passed_over_with_a_warning(tmp_path, form, other, reason):
    file = read(form(fill(tmp_path / "c", {"a.csv": text(1), other: text(2)})))
    (warning,) = map(str, file.warnings)
    assert values(file) == [1]
    assert reason in warning
    assert other.split("/")[0] in warning


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a (1).csv": text(1)}, "has the same bytes as"),
        ({"old/b.csv": text(1)}, "has the same bytes as"),
        ({"north": text(2)}, "north may or may not be part of the data"),
        ({"part-00000": b"ORC\x11\0\0"}, "seems to be ORC"),
        ({"b.csv": b""}, "b.csv is empty"),
    ],
)
def test_what_would_be_lost_or_doubled_is_refused(tmp_path, files, message):
    with pytest.raises(sae.InputError, match=message):
        read(fill(tmp_path, {"a.csv": text(1)} | files))


def test_files_that_are_rightly_alike(tmp_path):
    files = {"k=1/a.csv": text(1), "k=2/a.csv": text(1)}
    files |= dict.fromkeys(["k=0/b.csv", "k=0/c.csv"], b"area,x\n") | {"_d.csv": text(2)}
    with pytest.warns(sae.InputWarning, match="_d.csv|[bc].csv has no rows") as caught:
        census = sae.ingest(fill(tmp_path / "c", files), tmp_path / "s", area="area")
    assert [found["rows"] for found in manifest_of(census).detected.values()] == [0, 0, 1, 1]
    assert len(caught) == 3


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a.parquet", "a - Copy.parquet"], "is named like a copy of"),
        ([f"part-00000-{uuid.UUID(int=n)}-c000.parquet" for n in (1, 2)], "2 separate writes"),
        ([f"{n:032x}-0.parquet" for n in (1, 2)], "2 separate writes"),
        (["part.0.parquet", "part.1.parquet"], "part.1.parquet and any later parts are older"),
    ],
)
def test_likely_leftovers_are_read_with_a_warning(tmp_path, names, message):
    fill(tmp_path, {name: binary(x) for x, name in enumerate(names)})
    os.utime(tmp_path / names[1], (1e9, 1e9))
    file = read(tmp_path)
    assert values(file) == [0, 1]
    assert [message in str(warning) for warning in file.warnings] == [True]


def test_globs(tmp_path):
    fill(tmp_path, {"a.csv": text(1), "B.CSV": text(2), "d/e/c.csv": text(3), "_f.csv": text(4)})
    assert values(read(tmp_path / "**")) == [1, 2, 3]
    assert values(read(tmp_path / "**/*.csv")) == [1, 3]
    assert "B.CSV" in str(read(tmp_path / "[a-z].csv").warnings[0])
    both = read([tmp_path / "*.*", tmp_path / "_*.csv"])
    assert (values(both), both.warnings) == ([1, 2, 4], ())
    with pytest.raises(sae.InputError, match="is named twice"):
        read([tmp_path / "*.csv", tmp_path / "a*"])


@pytest.mark.parametrize("pattern", ["", "**/*.csv"])
def test_links_are_followed_once(tmp_path, pattern):
    fill(tmp_path, {"c/a.csv": text(1), "far/b.csv": text(2), "d.csv": text(3)})
    links = {"north": "../far", "d.csv": "../d.csv", "again": ".", "gone.csv": "../gone"}
    for name, target in links.items():
        (tmp_path / "c" / name).symlink_to(target)
    file = read(tmp_path / "c" / pattern)
    assert values(file) == [1, 2, 3]
    assert ["a link that leads nowhere" in str(warning) for warning in file.warnings] == [True]
    (tmp_path / "c/south").symlink_to("../far")
    with pytest.raises(sae.InputError, match="count its rows twice"):
        read(tmp_path / "c" / pattern)


def test_an_ftp_server_s_refusal_is_no_damage(tmp_path, monkeypatch):
    def refuse(*_):
        raise ftplib.error_perm("550 Not enough privileges for hunter2")

    monkeypatch.setattr("sae_dist.inputs.files.unpacking.open_to_read", refuse)
    with pytest.raises(sae.InputError, match=r"a.csv: access was denied[^2]*$"):
        read(fill(tmp_path, {"a.csv": text(1)}))


def test_a_folder_that_cannot_be_listed_is_an_error(tmp_path, monkeypatch):
    fill(tmp_path, {"north/a.csv": text(1), "south/a.csv": text(2)})

    def guarded(path, scandir=os.scandir):
        if str(path).endswith("south"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", guarded)
    for source in (tmp_path, tmp_path / "*/a.csv"):
        with pytest.raises(sae.InputError, match="south: access was denied"):
            read(source)


def add(name, key="n o", **more):
    return {"add": {"path": name.replace(" ", "%20"), "partitionValues": {"k": key}, **more}}


START = [{"protocol": {"minReaderVersion": 1}}, {"metaData": {"id": "1", "configuration": {}}}]
NAMES = [f"k=n o/{x}.parquet" for x in range(4)]


def delta(folder, *later):
    """Row 0 is superseded, and row 3 was never committed."""
    commits = [[*START, add(NAMES[0]), add(NAMES[1])]]
    commits += [[{"remove": add(NAMES[0])["add"]}, add(NAMES[2], "")], *later]
    log = {
        f"_delta_log/{version:020}.json": "\n".join(map(json.dumps, actions)).encode()
        for version, actions in enumerate(commits)
    }
    log["export/all.parquet"] = binary(9)
    return fill(folder, log | {name: binary(x) for x, name in enumerate(NAMES)})


@pytest.mark.parametrize(
    "form",
    [str, zipped, os.path.dirname]
    + [lambda table, rest=rest: table / rest for rest in ("*", "k=n o", "**/*.parquet", "k=*/*")],
)
def test_a_delta_table_gives_its_latest_version(tmp_path, form):
    file = read(form(delta(tmp_path / "lake/census")))
    assert file.table.select(["x", "k"]).to_pydict() == {"x": [1, 2], "k": ["n o", None]}
    assert file.warnings == ()


def test_a_delta_log_that_begins_at_a_checkpoint(tmp_path):
    log = delta(tmp_path, [add(NAMES[3])]) / "_delta_log"
    kinds = {
        "protocol": pa.struct({"minReaderVersion": pa.int32()}),
        "metaData": pa.struct({"id": pa.string()}),
        "add": pa.struct({"path": pa.string(), "partitionValues": pa.map_("str", "str")}),
    }
    for part, rows in enumerate([START, [add(NAMES[1]), add(NAMES[2])]], 1):
        table = pa.Table.from_pylist(rows, pa.schema(kinds))
        parquet.write_table(table, log / f"{1:020}.checkpoint.{part:010}.{2:010}.parquet")
    (log / f"{0:020}.json").unlink()
    assert values(read(tmp_path)) == [1, 2, 3]
    next(log.glob("*.parquet")).unlink()
    with pytest.raises(sae.InputError, match=r"Delta table .* lacks a version"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (add(NAMES[1], deletionVector={"cardinality": 1}), "deletion vectors"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        ({"protocol": {"minReaderVersion": 3, "readerFeatures": ["new"]}}, "feature 'new'"),
        (add("file:///other/a.parquet"), "shallow clone"),
        (add("lost.parquet"), "lacks 'lost.parquet'"),
    ],
)
def test_a_delta_feature_that_is_not_read_is_named(tmp_path, action, message):
    with pytest.raises(sae.InputError, match=f"Delta table .*{message}"):
        read(delta(tmp_path, [action]))


def test_a_shell_s_list_of_a_delta_table_s_files(tmp_path):
    paths = [delta(tmp_path) / name for name in NAMES]
    assert values(read(paths[1:3])) == [1, 2]
    with pytest.raises(sae.InputError, match=r"0.parquet is in a Delta table, but not in its"):
        read(paths)


@pytest.mark.parametrize("rest", ["", "t", "t/data", "t/data/k=1", "t/data/*/*.parquet", "zip"])
@pytest.mark.parametrize(
    ("kind", "marker"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/1.commit")]
)
def test_other_versioned_tables_are_refused_by_name(tmp_path, kind, marker, rest):
    lake = fill(tmp_path / "lake", {f"t/{marker}": b"{}", "t/data/k=1/a.parquet": binary(1)})
    with pytest.raises(sae.InputError, match=f"the {kind} table .*/t: .* as plain Parquet"):
        read(zipped(lake) if rest == "zip" else lake / rest)


class Hosted(MemoryFileSystem):
    """As with FTP, SFTP, SMB and HDFS, its paths lack the host, and it cannot do without one."""

    protocol = "hosted"

    def __init__(self, login):
        super().__init__()
        assert login == "me:hunter2@office:2121"

    @classmethod
    def _strip_protocol(cls, path):
        return urlsplit(path).path.rstrip("/")

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {"login": urlsplit(url).netloc}


@pytest.fixture(params=["hosted", "http"])
def served(request, tmp_path, monkeypatch):
    """Gives the URL of `tmp_path`, once that is filled."""
    if request.param == "hosted":
        fsspec.register_implementation("hosted", Hosted, clobber=True)
        monkeypatch.setattr(Hosted, "store", {}, raising=False)

        def upload():
            for path in filter(os.path.isfile, tmp_path.rglob("*")):
                name = f"/{path.relative_to(tmp_path)}"
                Hosted("me:hunter2@office:2121").pipe_file(name, path.read_bytes())
            return "hosted://me:hunter2@office:2121"

        yield upload
        return
    monkeypatch.setattr("sys.stderr", io.StringIO())
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield lambda: f"http://me:hunter2@127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("served", ["http"], indirect=True)
@pytest.mark.parametrize("ranges", ["unsaid", "none"])
def test_a_server_that_sends_only_whole_files(tmp_path, served, monkeypatch, ranges):
    handler = http.server.SimpleHTTPRequestHandler
    end = handler.end_headers
    if ranges == "none":
        monkeypatch.setattr(
            handler, "end_headers", lambda own: (own.send_header("Accept-Ranges", "none"), end(own))
        )
    frame = pd.DataFrame({"area": "a", "x": range(20_000), "note": "n" * 300})
    fill(tmp_path, {"z/a.csv": text(1), "z/b.parquet": binary(2), "c.parquet": frame.to_parquet()})
    frame.to_csv(tmp_path / "c.csv", index=False)  # longer than a block
    assert values(read(f"{served()}/{os.path.basename(zipped(tmp_path / 'z'))}")) == [1, 2]
    for name in ("c.parquet", "c.csv"):
        assert values(read(f"{served()}/{name}")) == list(range(20_000))


@pytest.mark.parametrize("served", ["hosted"], indirect=True)
def test_a_question_mark_in_a_glob_at_a_host(tmp_path, served):
    fill(tmp_path, {"c1/r1.csv": text(1), "c1/r2.csv": text(2), "c1/r10.csv": text(3)})
    for rest in ("c1/r?.csv", "c?/r?.csv"):
        assert values(read(f"{served()}/{rest}")) == [1, 2]


@pytest.mark.parametrize("form", [str, zipped])
@pytest.mark.parametrize(
    ("first", "second", "is_doubtful"),
    [
        ("csv/census.csv", "parquet/census.parquet", True),
        ("census.csv", "CENSUS.parquet", True),
        ("region1/data.csv", "region2/data.csv", False),
        ("k=1/data.csv", "k=2/data.parquet", False),
    ],
)
def test_one_name_in_two_formats(tmp_path, form, first, second, is_doubtful):
    files = {first: text(1), second: text(2) if second.endswith(".csv") else binary(2)}
    warnings = read(form(fill(tmp_path / "c", files))).warnings
    assert ["in another format" in str(warning) for warning in warnings] == [True] * is_doubtful


def test_notes_in_a_zip_file(tmp_path):
    notes = dict.fromkeys(["Leeme.txt", "LÉAME.txt", "LISEZ-MOI.TXT", "leiame.txt"], b"Hola")
    file = read(zipped(fill(tmp_path / "c", {"hh.csv": text(1)} | notes)))
    assert (values(file), file.warnings) == ([1], ())
    with pytest.raises(sae.InputError, match="Unpack the zip file first"):
        read(zipped(fill(tmp_path / "c", {"Leamington.txt": text(2)})))


def test_folders_and_globs_at_a_host(tmp_path, served):
    fill(tmp_path, {"census/k=1/a b.csv": text(1), "census/k=2/a.csv": text(2)})
    url = served()
    for rest in ("census", "census/", "census/*/*.csv", "**/a*.csv"):
        file = read(f"{url}/{rest}")
        assert (values(file), file.table["k"].to_pylist()) == ([1, 2], ["1", "2"])
        assert "hunter2" not in str(file.detected)
    assert find_files([f"{url}/*/*/a.csv"])[0].url.startswith(url)


@pytest.mark.parametrize(
    ("url", "path", "other", "expected"),
    [
        ("ftp://u:p@c:21/c/*.csv", "/c/*.csv", "/c/a.csv", "ftp://u:p@c:21/c/a.csv"),
        ("sftp://host", "", "/a.csv", "sftp://host/a.csv"),
        ("smb://h/share/c", "/share/c", "/share/_delta_log", "smb://h/share/_delta_log"),
        (
            "abfs://box@me.dfs.example/c",
            "box/c",
            "box/c/a.csv",
            "abfs://box@me.dfs.example/c/a.csv",
        ),
        ("hdfs://node:8020/c?user=me", "/c", "/c/a.csv", "hdfs://node:8020/c/a.csv?user=me"),
        ("simplecache::ftp://h/c", "/c", "/c/a.csv", "simplecache::ftp://h/c/a.csv"),
        ("zip://*.csv::ftp://h/c.zip", "*.csv", "a.csv", "zip://a.csv::ftp://h/c.zip"),
        ("http://[::1]:80/c", "http://[::1]:80/c", "http://[::1]:80/c/a", "http://[::1]:80/c/a"),
    ],
)
def test_a_file_s_url_keeps_what_its_path_lacks(url, path, other, expected):
    assert relocated(url, path, other) == expected


def test_a_magic_word_or_padding_makes_no_sound_file_unsound(tmp_path):
    frame = pd.DataFrame({"PAR1": [1, 2], "rooms": [3, 4]})
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_stata(tmp_path / "b.dta", write_index=False, version=118)
    (tmp_path / "b.dta").write_bytes((tmp_path / "b.dta").read_bytes() + b"\r\n")
    for name in ("a.csv", "b.dta"):
        assert sae.ingest(tmp_path / name, tmp_path / f"{name}.store", area="PAR1").n_rows == 2
