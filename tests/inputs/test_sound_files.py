"""A sound file is read, or its feature is named. It is never called damaged."""

import bz2
import gzip
import io
import lzma
import struct
import warnings
import zipfile
import zlib

import inflate64
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather

import sae_dist as sae
from sae_dist.inputs.formats import arrow_files, reading
from sae_dist.inputs.tables import read_table

FRAME = pd.DataFrame({"area": np.arange(9000) % 7, "x": np.arange(9000) ** 2})
TABLE, TEXT = pa.table(FRAME), FRAME.to_csv(index=False).encode()


def read(folder, name, content):
    (folder / name).write_bytes(content)
    return read_table(str(folder / name), "survey").table.to_pandas().astype("int64")


def zip_of(packed, method=0, name="t.csv", flags=0, content=TEXT):
    """A zip file whose member is packed already."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(name, packed)
    raw = bytearray(buffer.getvalue())
    for start in (6, raw.rfind(b"PK\1\2") + 8):
        sizes = (zlib.crc32(content), len(packed), len(content))
        struct.pack_into("<HH4xIII", raw, start, flags, method, *sizes)
    return bytes(raw)


def deflate64(content):
    deflater = inflate64.Deflater()
    return deflater.deflate(content) + deflater.flush()


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


def streamed(table, **options):
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, 1000)
    return sink.getvalue()


def feathered(table, **options):
    sink = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        feather.write_feather(table, sink, **options)
    return sink.getvalue()


SOUND = {
    "deflate64.zip": lambda: zip_of(deflate64(TEXT), 9),
    "bzip2.zip": lambda: zip_of(bz2.compress(TEXT), 12),
    "zstd.zip": lambda: zip_of(zstd(TEXT), 93),
    "xz.zip": lambda: zip_of(lzma.compress(TEXT), 95),
    "t.csv.bz2": lambda: bz2.compress(TEXT[:999]) + bz2.compress(TEXT[999:]),
    "t.csv.xz": lambda: lzma.compress(TEXT),
    "t.csv.zst": lambda: zstd(TEXT[:999]) + zstd(TEXT[999:]),
    "stream.arrow": lambda: streamed(TABLE),
    "legacy.arrows": lambda: streamed(TABLE, use_legacy_format=True),
    "joined.ipc": lambda: streamed(TABLE[:10], compression="lz4") + streamed(TABLE[10:]),
    "first.feather": lambda: feathered(TABLE, version=1),
    "zstd.feather": lambda: feathered(TABLE, compression="zstd"),
    "download": FRAME.to_parquet,
}


@pytest.mark.parametrize("name", SOUND)
def test_it_is_read_whole_and_refused_when_cut(tmp_path, name):
    content = SOUND[name]()
    pd.testing.assert_frame_equal(read(tmp_path, name, content), FRAME)
    with pytest.raises(sae.InputError, match="damaged, cut short"):
        read(tmp_path, name, content[: -4 if "legacy" in name else -8])


def test_a_deflate64_member_is_checked(tmp_path):
    for packed in (deflate64(TEXT.replace(b"4", b"5")), deflate64(TEXT)[:-99], b"\xff" * 99):
        with pytest.raises(sae.InputError, match="damaged, cut short"):
            read(tmp_path, "t.zip", zip_of(packed, 9))


POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n"
NAMED = {
    "t.csv": (POINTER, "a Git LFS pointer.*git lfs pull"),
    "t.zip": (POINTER, "a Git LFS pointer"),
    "t.csv.gz": (b"\n<!doctype html>\n<title>404</title>", "a web page"),
    "t.xls": (b"<html><table><tr><td>1", "a web page"),
    "t.tsv": (b'{"message": "Not found"}', "JSON"),
    "t.dta": (FRAME.to_parquet(), "Parquet.*Give it the ending .parquet"),
    "t.parquet": (TEXT, "plain text"),
    "t.feather": (gzip.compress(TEXT), "packed with gzip"),
    "twice.csv.gz": (gzip.compress(zstd(TEXT)), "packed with zstd"),
    "plain.csv.gz": (TEXT, "plain text. Take .gz off"),
    "t.7z": (b"7z\xbc\xaf\x27\x1c", "7-Zip archive.*Unpack"),
    "secret.parquet": (b"PARE" + bytes(99) + b"\x08\0\0\0PARE", "encrypted Parquet"),
    "ppmd.zip": (zip_of(b"x", 98), "method PPMd.*Unpack"),
    "secret.zip": (zip_of(b"x", 99, flags=1), "password"),
    "nested.zip": (zip_of(b"x", name="inner.zip"), "a zip file within"),
}


@pytest.mark.parametrize("name", NAMED)
def test_what_is_not_read_is_named(tmp_path, name):
    with pytest.raises(sae.InputError, match=NAMED[name][1]) as caught:
        read(tmp_path, name, NAMED[name][0])
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("error", "message"),
    [(pa.ArrowNotImplementedError, "uses a feature"), (KeyError, "the fault is the reader's")],
)
def test_a_reader_s_own_failure_is_no_damage(tmp_path, monkeypatch, error, message):
    def fail(_):
        raise error("secret")

    monkeypatch.setattr(arrow_files, "read_parquet", fail)
    with pytest.raises(sae.InputError, match=message) as caught:
        read(tmp_path, "t.parquet", FRAME.to_parquet())
    assert not any(word in str(caught.value) for word in ("damaged", "secret"))


@pytest.mark.parametrize("index", [range(1, 9001), range(27000, 0, -3), FRAME["x"].to_numpy()])
@pytest.mark.parametrize("name", ["t.parquet", "t.feather", "t.arrows"])
def test_a_named_index_is_a_column(tmp_path, monkeypatch, name, index):
    monkeypatch.setattr(reading, "CHUNK_VALUES", 7000)
    frame = FRAME.set_axis(pd.Index(index, name="id"))
    table = pa.Table.from_pandas(frame)
    content = {"t.parquet": frame.to_parquet(), "t.feather": feathered(table)}
    found = read(tmp_path, name, content.get(name) or streamed(table))
    pd.testing.assert_frame_equal(found, frame.reset_index(), check_like=True)


def test_the_index_of_a_whole_table_is_not_given_to_its_part(tmp_path):
    part = pa.Table.from_pandas(FRAME.rename_axis("id"))[100:]
    assert list(read(tmp_path, "t.arrow", streamed(part))) == ["area", "x"]
