"""The files were written by R itself, with fixtures/packages/make.R."""

import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
import rdata
from rdata.conversion import ConverterFromPythonToR as Converter

import sae_dist as sae
from tests.support.packages import FIXTURES, read
from tests.support.writers import write

TYPES = {
    "long": [2**53 + 1, None, -5],
    "with_na": ["u", "NA", "v"],
    "ordered": ["low", "high", None],
    "logical": [True, None, False],
    "date": [10, None, -1],
    "idate": [10, None, -1],
    "time": [60, None, 86_400],
    **dict.fromkeys(["span", "speed", "as_is"], [1.5, None, 3]),  # noqa: RUF024
    "tagged": [1, None, 2],
    "spss": [1, None, None],
    "letters": ["m", None, None],
    "sequence": [4, 5, 6],
    "deferred": ["100000", None, "0.3"],
    "deferred_whole": ["7", None, "100000"],
    "sorted": [1, 2, 3],
    "scaled": [-1, 0, 1],
    "raw": [0, 10, 255],
    "text": ["Gmünd", "Київ", None],
    "inner.a": [1, 2, 3],
    **{name: [[]] * 3 for name in ["list", "matrix", "complex", "calendar", "geometry"]},
}


@pytest.mark.parametrize("name", ["types", "types-2", "types-ascii", "types-zstd"])
def test_every_type_of_column(name):
    columns, reading = read(FIXTURES / f"{name}.rds")
    as_r_wrote = {
        "types-ascii": {"long": [2**53 + 1, None, None]},  # the bytes of -5 are a NaN
        "types-2": {"deferred": ["1e+05", None, "0.3"]},
    }
    assert columns == TYPES | as_r_wrote.get(name, {})
    assert reading.value_labels == {
        "tagged": {"1": "tin", "2": "tile"},
        "spss": {"1": "yes"},
        "letters": {"m": "male"},
    }
    assert reading.detected["units"] == {
        **dict.fromkeys(["date", "idate"], "days since 1970"),
        **{"time": "seconds since 1970", "span": "minutes", "speed": "km/h"},
    }
    assert not reading.warnings


@pytest.mark.parametrize(
    ("attribute", "codes", "classes"),
    [
        ("labels", [9.0, 1e5], None),  # rio and sjlabelled
        ("labels", [9.0, 1e5], "labelled"),  # haven 1
        ("value.labels", [9.0, 1e5], None),  # foreign
        ("value.labels", ["9", "1e+05"], None),
    ],
)
def test_value_labels_need_no_class(tmp_path, attribute, codes, classes):
    def vector(values, attributes):
        made = convert(np.array(values))
        made.attributes = rdata.conversion.to_r.build_r_list(
            [(Converter().convert_to_r_sym(name), each) for name, each in attributes.items()]
        )
        made.info.attributes = True
        return made

    converter = Converter()  # each symbol takes a new one, which cannot refer back to another
    convert = converter.convert_to_r_object
    content = converter.convert_to_r_data(pd.DataFrame({"rooms": [1.0, 9.0]}))
    labels = vector(codes, {"names": convert(np.array(["Not stated", "Refused"]))})
    attributes = {attribute: labels} | ({"class": convert(classes)} if classes else {})
    content.object.value[0] = vector([1.0, 9.0], attributes)
    rdata.unparser.unparse_file(tmp_path / "t.rds", content)
    columns, reading = read(tmp_path / "t.rds")
    assert columns == {"rooms": [1, 9]}
    assert reading.value_labels == {"rooms": {"9": "Not stated", "100000": "Refused"}}


def test_odd_columns_refuse_only_the_job_that_uses_them(tmp_path):
    path = FIXTURES / "types.rds"
    assert set(sae.ingest(path, tmp_path / "store", area="sequence").columns) == set(TYPES)
    with pytest.raises(sae.InputError, match=r"'geometry' .*nested values"):
        sae.fit(survey=path, formula="sorted ~ geometry", area="sequence")


def test_a_table_among_functions_models_and_a_thousand_other_objects():
    assert read(FIXTURES / "session.RData")[0] == {"area": ["a", "b", "b"], "rooms": [1, 4, 2]}


def test_text_is_in_the_encoding_that_it_or_its_session_names(tmp_path):
    content = lzma.decompress((FIXTURES / "types.rds").read_bytes())
    content = content.replace(b"\0\0\0\5UTF-8", b"\0\0\0\6CP1251")
    native = b"\0\0\0\x09\0\0\0\4" + "Рига".encode("cp1251")
    (tmp_path / "a.rds").write_bytes(content.replace(b"\0\4\0\x09\0\0\0\4high", native))
    columns = read(tmp_path / "a.rds")[0]
    assert (columns["ordered"], columns["text"]) == (["low", "Рига", None], TYPES["text"])
    assert read(tmp_path / "a.rds", encoding="gb18030")[0]["text"][1] == "Київ"


def test_a_file_with_no_rows_or_cut_short(tmp_path):
    with pytest.raises(sae.InputError, match="has no rows"):
        sae.fit(survey=write(pd.DataFrame(), tmp_path / "a.rds"), formula="y ~ x", area="area")
    content = gzip.decompress(
        write(pd.DataFrame({"x": [1.0] * 9}), tmp_path / "a.rds").read_bytes()
    )
    for size in range(0, len(content), 23):
        (tmp_path / "b.rds").write_bytes(content[:size])
        with pytest.raises(sae.InputError, match=r"Cannot read .*b\.rds"):
            read(tmp_path / "b.rds")


def test_the_samples(shared):
    def sample(name):
        return read(shared / "faults/samples" / name)[0]

    long, plain = sample("fread.rds"), sample("zstd.rds")
    assert set(long["district"]) == set(range(17_041_000_001, 17_041_000_007))
    assert long["income"] == pytest.approx([1e7 * value for value in plain["income"]], abs=1)
    assert len(plain["age"]) == 600
    assert sample("with_function.RData") == plain
    assert sample("addna.rds") == plain | {"f": ["u", "NA", "v"] * 200}
