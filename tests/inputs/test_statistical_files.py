"""Stata, SPSS and SAS. Where rows are decoded here, pyreadstat's whole read is the reference."""

import datetime
import struct
import zipfile

import numpy as np
import pandas as pd
import psutil
import pyreadstat
import pytest

import sae_dist as sae
from sae_dist.derived.doubts import check_units
from sae_dist.inputs.formats import reading as chunking
from sae_dist.inputs.formats.statistical import spss
from tests.support.countries import make_country
from tests.support.packages import DataSet, read
from tests.support.writers import write

SPSS = {"a.sav": {}, "bytecode.sav": {"row_compress": True}, "a.zsav": {}}
TRANSPORT = {f"{version}.xpt": {"file_format_version": version} for version in (5, 8)}
SMALL = pd.DataFrame({"area": ["Völs", "Région", "Völs"], "x": [1.5, 2.0, 3.0]})


def whole(reader, path):
    return dict(reader(path, output_format="dict", disable_datetime_conversion=True)[0])


def altered(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new))
    return path


def varied(rows):
    rng = np.random.default_rng(0)
    reals = rng.normal(size=rows) * 10.0 ** rng.integers(-30, 30, rows)
    words = ["", "a", " lead", "12345678", "é" * 9, "a" + " " * 20 + "b"]
    return pd.DataFrame(
        {
            "whole": rng.integers(-110, 160, rows).astype(float),
            "word": rng.choice(words, rows),
            "real": np.where(rng.random(rows) < 0.2, np.nan, reals),
        }
    )


@pytest.mark.parametrize("name", SPSS | TRANSPORT)
def test_rows_are_those_that_pyreadstat_reads(tmp_path, monkeypatch, name):
    monkeypatch.setattr(chunking, "CHUNK_VALUES", 5000)
    monkeypatch.setattr(spss, "_SLAB_BYTES", 1001)
    frame = varied(300)
    if name in SPSS:  # texts of over 255 bytes are stored in segments
        long = {f"t{n}": ("é0123456789" * 90).encode()[:n].decode() for n in (255, 256, 510, 1010)}
        frame = frame.assign(**long, last=1.0)
    path = write(frame, tmp_path / name, **(SPSS | TRANSPORT)[name])
    columns = read(path)[0]
    assert columns == whole(pyreadstat.read_sav if name in SPSS else pyreadstat.read_xport, path)
    pd.testing.assert_frame_equal(pd.DataFrame(columns), frame, check_exact=True)


def test_a_zsav_file_of_several_blocks_that_does_not_count_its_rows(tmp_path):
    frame = pd.DataFrame({"x": [0.5, 1.5, 2.5] * 3000, "text": "abcdefgh" * 60})
    path = write(frame, tmp_path / "a.zsav")
    altered(path, struct.pack("<id", 9000, 100), struct.pack("<id", -1, 100))
    assert read(path)[0] == frame.to_dict("list")


@pytest.mark.parametrize("name", [*SPSS, *TRANSPORT, "a.sas7bdat", "rle.sas7bdat", "a.dta"])
def test_a_file_is_read_in_small_chunks_and_only_a_few_times_over(tmp_path, monkeypatch, name):
    def bytes_read():
        return psutil.Process().io_counters().read_chars

    if not psutil.LINUX:
        pytest.skip("only Linux counts the bytes that a process reads")
    path, frame = tmp_path / name, varied(6000)
    if path.suffix == ".sas7bdat":
        path.write_bytes(DataSet().compressed() if "rle" in name else DataSet().plain())
    elif path.suffix == ".dta":
        write(
            frame[:2400].assign(word=frame["real"].map(str)),
            path,
            version=118,
            convert_strl=["word"],
        )
    else:
        write(frame, path, **(SPSS | TRANSPORT)[name])
    expected = read(path)[0]
    monkeypatch.setattr(chunking, "CHUNK_VALUES", 360)
    before = bytes_read()
    assert read(path)[0] == expected
    assert bytes_read() - before < 8 * path.stat().st_size


@pytest.mark.parametrize("layout", ["plain", "compressed"])
@pytest.mark.parametrize("chunk", [500, 10**6])
def test_deleted_sas_rows_are_left_out_and_moved_ones_keep_their_place(
    tmp_path, monkeypatch, layout, chunk
):
    monkeypatch.setattr(chunking, "CHUNK_VALUES", chunk)
    deleted, path = {0, 7, *range(400, 490), 1999}, tmp_path / "a.sas7bdat"
    moved = {"moved": {1, 39, 1200}} if layout == "compressed" else {}
    path.write_bytes(getattr(DataSet(), layout)(deleted, **moved))
    offsets, original = [], pyreadstat.read_sas7bdat

    def watched(source, **options):
        offsets.append(options.get("row_offset", 0))
        return original(source, **options)

    monkeypatch.setattr(pyreadstat, "read_sas7bdat", watched)
    rows = [row for row in range(2000) if row not in deleted]
    assert read(path)[0] == {
        "row": rows,
        "share": [row % 8 / 8 if row % 100 else None for row in rows],
        "name": [f"place {row % 7}" for row in rows],
    }
    assert not any(offsets)


@pytest.mark.parametrize("name", SPSS)
def test_spss_s_own_missing_values_and_labelled_texts(tmp_path, name):
    frame = pd.DataFrame(
        {"x": [1, 9, 97, -1], "sex": ["m", "?", "é", "f"], "long": ["a long code", "none", "b", ""]}
    )
    missing = {"x": [{"lo": 90, "hi": 99}, 9], "sex": ["?", "é"], "long": ["none"]}
    labels = {"sex": {"m": "mâle"}, "long": {"a long code": "first"}}
    columns, reading = read(
        write(frame, tmp_path / name, labels, missing_ranges=missing, **SPSS[name])
    )
    assert columns == {
        "x": [1, None, None, -1],
        "sex": ["m", None, None, "f"],
        "long": ["a long code", None, "b", ""],
    }
    assert reading.value_labels == labels


def test_a_portable_spss_file(tmp_path):
    path = write(pd.DataFrame({"AREA": ["Vols", "b"], "X": [1.5, None]}), tmp_path / "a.por")
    assert read(path)[0] == {"AREA": ["Vols", "b"], "X": [1.5, None]}
    assert "labels may have merged" in str(read(altered(path, b"Vols", b"V\xf6ls"))[1].warnings[0])


def test_a_big_endian_spss_file(tmp_path):
    header = b"$FL2".ljust(64) + struct.pack(">5id", 2, 2, 1, 0, 2, 100) + b"01 Jan 2000:00:00"
    number = struct.pack(">6i8s", 2, 0, 0, 0, 0x50802, 0x50802, b"X".ljust(8))
    text = struct.pack(">6i8s", 2, 3, 0, 0, 0x10300, 0x10300, b"AREA".ljust(8))
    rows = bytes([107, 253, 253, 254, 252, 0, 0, 0]) + b"abc".ljust(8) + struct.pack(">d", 0.1)
    path = tmp_path / "a.sav"
    path.write_bytes(
        header.ljust(173) + bytes(3) + number + text + struct.pack(">2i", 999, 0) + rows
    )
    assert read(path)[0] == whole(pyreadstat.read_sav, path) == {"X": [7, 0.1], "AREA": ["abc", ""]}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.sav", {}),
        ("a.dta", {"version": 118}),
        ("a.dta", {"version": 118, "convert_strl": ["z"]}),
    ],
)
def test_a_stray_byte_spoils_only_its_own_text(tmp_path, name, options):
    frame = SMALL.assign(z=["São Tom?", "Київ??", "Київ"])
    path = write(frame, tmp_path / name, **options)
    altered(altered(path, b"Tom?", b"Tom\xe9"), "в??".encode(), "в!".encode() + b"\xd0")
    altered(path, "São".encode(), b"Sao ")
    columns, reading = read(path)
    assert columns == SMALL.to_dict("list") | {"z": ["Sao  Tomé", "Київ!", "Київ"]}
    assert "not utf-8, first in 'z'" in str(reading.warnings[0])
    advised, reading = read(path, encoding="cp1252")
    assert (advised["area"], advised["z"][0]) == (columns["area"], "Sao  Tomé")
    assert not reading.warnings


@pytest.mark.parametrize(("page", "word"), [(1258, "Hà Nô\u0323i"), (1255, "חיפה"), (936, "北京")])
def test_a_code_page_that_the_file_names(tmp_path, page, word):
    stored = word.encode(f"cp{page}")
    frame = pd.DataFrame({"area": ["?" * len(stored), "b"], "x": [1.0, 2.0]})
    path = write(frame, tmp_path / "a.sav", {"x": {1: "?" * len(stored)}})
    altered(
        altered(path, b"?" * len(stored), stored), *(struct.pack("<i", n) for n in (65001, page))
    )
    path.write_bytes(path.read_bytes().replace(b"\5\0\0\0UTF-8", b"\6\0\0\0" + b"CP%-4d" % page))
    columns, reading = read(path)
    assert (columns["area"], reading.value_labels) == ([word, "b"], {"x": {"1": word}})
    assert not reading.warnings


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("release", [114, 117, 118, 119, 120, 121])
def test_stata_s_formats(tmp_path, release, order):
    frame = SMALL.assign(x=np.float32([1.01, np.nan, 3]), roof=np.int8([1, 2, 2]))
    written = release - 2 if release >= 120 else release
    labels = {"roof": {1: "tôle", 2_147_483_622: "refused"}}  # the second is .a
    path = write(frame, tmp_path / "a.dta", labels, version=written, byteorder=order)
    if release >= 120:
        altered(path, b"<release>%d" % written, b"<release>%d" % release)
    columns, reading = read(path)
    assert columns == frame.to_dict("list") | {"x": [float(np.float32(1.01)), None, 3]}
    assert reading.value_labels == {"roof": {"1": "tôle"}}


def test_long_strings_that_are_marked_as_binary(tmp_path):
    path = write(SMALL, tmp_path / "a.dta", version=118, convert_strl=["area"])
    assert read(altered(path, b"\x82\x06\0\0\0V", b"\x81\x06\0\0\0V"))[0] == SMALL.to_dict("list")


def test_frames_and_members_are_chosen_like_sheets(tmp_path):
    tables = {"PEOPLE": pd.DataFrame({"age": [30.0] * 11}), "HOMES": SMALL}
    with zipfile.ZipFile(tmp_path / "a.dtas", "w", zipfile.ZIP_DEFLATED) as archive:
        for number, (name, frame) in enumerate(tables.items()):
            archive.write(write(frame, tmp_path / "t.dta"), f"{name}~000{number}.dta")
    paths = [tmp_path / "a.dtas"]
    for name, options in TRANSPORT.items():
        first, second = (
            write(frame, tmp_path / name, table_name=title, **options).read_bytes()
            for title, frame in tables.items()
        )
        (tmp_path / name).write_bytes(first + second[240:])
        paths.append(tmp_path / name)
    for path in paths:
        assert read(path, "area")[0] == SMALL.to_dict("list")
        assert read(path, sheet="PEOPLE")[0] == {"age": [30] * 11}
        with pytest.raises(sae.InputError, match=r"several .*s: 'PEOPLE', 'HOMES'"):
            read(path)


def test_short_numbers_and_special_missing_values_in_a_transport_file(tmp_path):
    path = write(pd.DataFrame({"area": [1.0]}), tmp_path / "a.xpt", file_format_version=5)
    header = altered(path, b"\0\1\0\0\0\x08\0\1", b"\0\1\0\0\0\4\0\1").read_bytes()[:-80]
    rows = bytes.fromhex("41180000 c276a000 00000000 2e000000 5a000000 5f000000 47100001")
    path.write_bytes(header + rows.ljust(80))
    columns, reading = read(path, "area")
    assert columns == {"area": [1.5, -118.625, 0, None, None, None, 2**24 + 16]}
    assert "in 4 bytes, which round codes above 16,777,216" in str(reading.warnings[0])


def test_dates_that_are_counted_differently_are_refused(tmp_path):
    frame = pd.DataFrame({"day": [datetime.date(1960, 1, 11)], "x": [1.0]})
    stata = write(frame.astype({"day": "M8[s]"}), tmp_path / "a.dta", convert_dates={"day": "td"})
    found = [
        read(path) for path in (stata, *(write(frame, tmp_path / f"a.{s}") for s in ("xpt", "sav")))
    ]
    seconds = (datetime.date(1960, 1, 11) - datetime.date(1582, 10, 14)).total_seconds()
    assert [columns["day"] for columns, _ in found] == [[10], [10], [seconds]]
    detected = {reading.file.suffix: reading.detected for _, reading in found}
    check_units(detected, {"x"})
    with pytest.raises(sae.InputError, match=r"days since 1960 in \.dta, .* since 1582 in \.sav"):
        check_units(detected, {"x", "DAY"})


def test_a_job_may_use_a_date_only_if_both_files_count_it_alike(tmp_path):
    country = make_country()

    def dated(frame, name):
        days = pd.to_datetime(frame["size"], unit="D", origin="2020-01-01")
        if name.endswith(".dta"):
            return write(frame.assign(day=days), tmp_path / name, convert_dates={"day": "td"})
        return write(frame.assign(day=days.dt.date), tmp_path / name)

    def table(formula, **files):
        return sae.estimate(**country.job(formula=formula, bootstrap=0, **files)).table

    survey = dated(country.survey, "s.dta")
    found = table("income ~ I(day - 21915)", survey=survey, census=dated(country.census, "c.xpt"))
    pd.testing.assert_frame_equal(found, table("income ~ size"), rtol=1e-5)
    with pytest.raises(sae.InputError, match="'day' is in days since 1960"):
        table("income ~ day", survey=survey, census=dated(country.census, "c.sav"))


def scrambled_data_set():
    data_set = DataSet()
    return data_set.header + np.random.default_rng(0).bytes(len(data_set.plain()))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.sav", b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15" + bytes(300), "is encrypted"),
        ("a.sav", "$FL2@(#) SPSS".encode("cp500") + bytes(300), "EBCDIC"),
        ("a.xpt", b"**COMPRESSED** " * 16, "PROC CIMPORT"),
        ("a.dta", b"<stata_dta><header><release>122</release></stata_dta>", "format 122"),
        ("a.sas7bdat", scrambled_data_set(), "seems to be encrypted"),
        ("a.sas7bdat", DataSet().plain()[:-5000], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_feature_that_cannot_be_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(sae.InputError, match=message):
        read(tmp_path / name)


@pytest.mark.parametrize("chunk", [14, 10**6])
def test_the_sas_samples(shared, monkeypatch, chunk):
    monkeypatch.setattr(chunking, "CHUNK_VALUES", chunk)
    samples = shared / "faults/samples"
    for path in (samples / "sample.sas7bdat", samples / "sample_bincompressed.sas7bdat"):
        assert read(path)[0] == whole(pyreadstat.read_sas7bdat, path)
    path = samples / "charset_wvie.sas7bdat"
    assert read(path)[0] == pd.read_sas(path, encoding="cp1258").to_dict("list")


def test_the_stata_sample_with_an_alias_variable(shared):
    path = shared / "faults/samples/myproject2.dtas"
    persons, reading = read(path, "personid")
    assert "alias variables, which are left out: 'median'" in str(reading.warnings[0])
    ids, medians = read(path, sheet="counties")[0].values()
    ratios = np.divide(persons["income"], pd.Series(medians, ids)[persons["countyid"]])
    assert persons["ratio"] == pytest.approx(list(ratios), rel=2**-23)
