"""Every stored type serves as what it is, or is refused by name where the job uses it."""

import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as parquet
import pytest

import sae_dist as sae
from sae_dist.inputs.formats.reading import ReadRequest
from sae_dist.inputs.tables import read_coded
from sae_dist.inputs.values.columns import canonical, factorise, numbers
from sae_dist.inputs.values.kinds import from_typed
from sae_dist.inputs.values.rounding import rounding_warning
from sae_dist.job.reading import ReadOptions
from tests.census.test_store import stored
from tests.derived.test_keys_across_files import CENSUS, NUMBERS, SURVEY, assert_same, table
from tests.support.writers import write

ID = uuid.UUID("12345678-9abc-def0-1234-56789abcdef0")
DAY = dt.date(2020, 1, 2)


def coded(values, index=None):
    return pa.DictionaryArray.from_arrays(pa.array([0, 1, None], index or pa.uint32()), values)


def feather(path, columns):
    whole = pa.table(columns)
    with pa.ipc.new_file(path, whole.schema) as file:
        file.write_table(whole)
    return str(path)


def with_column(frame, path, name, values):
    return feather(path, {**dict(frame.items()), name: values})


def district(frame):
    return frame["area"].str[1:].astype(int).to_numpy()


@pytest.mark.parametrize(
    ("array", "labels"),
    [
        (coded(pa.array(["a", "b"], pa.string_view())), ["a", "b"]),
        (coded(pa.array([1.0, 2.5]), pa.uint64()), ["1", "2.5"]),
        (coded(pa.array([b"a", b"b"], pa.binary_view()), pa.int8()), ["a", "b"]),
        (pc.run_end_encode(pa.array([9, 7, 8, None]))[1:], ["7", "8"]),
        (pa.array([2**63 + 1, 2, None], pa.uint64()), ["9223372036854775809", "2"]),
        (pa.array([2**53 + 1, 2, None]), ["9007199254740993", "2"]),
        (pa.array([Decimal(10**20), 2, None], pa.decimal256(50, 18)), [str(10**20), "2"]),
        (pa.array([Decimal("1.01"), 0, None], pa.decimal128(38, 18)), ["1.01", "0"]),
        (pa.array([1.01, 2.0**25 + 4, None], pa.float32()), ["1.01", "33554436"]),
        (pa.array([b"ab\0", b"\0\0\7", None], pa.binary(3)), ["ab", "0x000007"]),
        (pa.array([None, ID.bytes, bytes(16), None], pa.uuid())[1:], [ID, uuid.UUID(int=0)]),
        (pa.ExtensionArray.from_storage(pa.bool8(), pa.array([5, 0, None], "int8")), ["1", "0"]),
        (pa.array([1500, 2000, None], pa.duration("ms")), ["1.5 s", "2 s"]),
        (pa.array(pd.PeriodIndex(["2020Q1", "2021Q3", None], freq="Q")), ["2020Q1", "2021Q3"]),
        (pa.array(pd.cut([1, 5, np.nan], [0, 3, 9])), ["(0, 3]", "(3, 9]"]),
    ],
    ids=lambda value: str(getattr(value, "type", ""))[:30],
)
def test_values_come_out_as_they_were_meant(array, labels):
    codes, found = factorise(from_typed(pa.chunked_array([array])).values)
    assert (codes.tolist(), found) == ([0, 1, -1], list(map(str, labels)))


AMOUNTS = {
    "short decimals": lambda v: pa.array([Decimal(n) / 4 for n in v], pa.decimal128(4, 2)),
    "beyond 63 bits": lambda v: pa.array([2**63 + n * 2**59 for n in v], pa.uint64()),
    "half precision": lambda v: pa.array(np.array(v, np.float16)),
    "sparse": lambda v: pd.Series(v).astype(pd.SparseDtype(float, 2.0)),
    "big-endian": lambda v: pd.Series(np.array(v, ">f8")),
    "number objects": lambda v: [(n, float(n), Decimal(n))[i % 3] for i, n in enumerate(v)],
    "numbers and digits": lambda v: [(n, float(n), str(n))[i % 3] for i, n in enumerate(v)],
}


@pytest.mark.parametrize("form", AMOUNTS)
def test_amounts_of_any_type_are_no_factor(tmp_path, form):
    files = {}
    for key, frame in (("survey", SURVEY), ("census", CENSUS)):
        values = AMOUNTS[form](frame["size"].tolist())
        if isinstance(values, pa.Array):
            files[key] = with_column(frame, tmp_path / f"{key}.arrow", "size", values)
        else:
            files[key] = frame.reset_index(drop=True).assign(size=values)
    keys = {"formula": "income ~ size"}
    assert_same(table(**files, **keys), table(**keys))


@pytest.mark.parametrize("key", ["survey", "census"])
def test_a_type_is_refused_only_where_it_cannot_serve(tmp_path, key):
    frame = {"survey": SURVEY, "census": CENSUS}
    plain = {name: own.assign(items=own["size"], stay=own["size"]) for name, own in frame.items()}
    odd = {"items": [[n] for n in frame[key]["size"]], "stay": pd.to_timedelta(frame[key]["size"])}
    path = write(frame[key].assign(**odd), tmp_path / "t.parquet")
    assert_same(table(**plain | {key: path}), table())
    with pytest.raises(sae.InputError, match=rf"{key}'s 'items' holds nested values \(list\)"):
        table(**plain | {key: path}, formula="income ~ C(items)")
    with pytest.raises(sae.InputError, match=f"{key}'s 'stay' holds durations, and the job needs"):
        table(**plain | {key: path}, formula="income ~ log(stay)")


def test_dates_are_labels_at_any_precision_and_never_silently_a_factor():
    def dated(frame):
        return [DAY + dt.timedelta(n) for n in frame["size"]]

    files = {
        "survey": SURVEY.assign(day=dated(SURVEY)),
        "census": CENSUS.assign(day=pd.to_datetime(dated(CENSUS)).as_unit("ns")),
    }
    expected = table(formula="income ~ C(size)")
    assert_same(table(**files, formula="income ~ C(day)"), expected)
    with pytest.warns(sae.InputWarning, match="'day' holds dates, .* taken as a factor"):
        assert_same(table(**files, formula="income ~ day"), expected)
    born = SURVEY.assign(day=pd.date_range(DAY, periods=len(SURVEY)))
    with pytest.raises(sae.InputError, match=r"'day' holds dates, .* too many for a factor"):
        table(survey=born, formula="income ~ day")


def test_missing_values_reach_every_encoding(tmp_path):
    columns = {
        "view": pa.array(["x", "-9", "y"], pa.string_view()),
        "polars": coded(pa.array(["x", "-9"], pa.string_view())),
        "runs": pc.run_end_encode(pa.array([1, -9, 1])),
        "long": [2**53, 2**53 + 1, 1],
        "day": [DAY, dt.date(9999, 12, 31), DAY],
    }
    options = ReadOptions.of({"missing_values": [-9, 2**53 + 1, "9999-12-31"]})
    found = read_coded(feather(tmp_path / "t.arrow", columns), "survey", ReadRequest(options)).table
    assert None not in found.to_pylist()[0].values()
    assert set(found.to_pylist()[1].values()) == {None}


def test_a_decimal_area_is_spelt_one_way_in_every_file(tmp_path):
    for name, codes in {"a": ["12", "1.1"], "b": ["12", "1234", None]}.items():
        area = pa.array([code and Decimal(code) for code in codes], pa.decimal128(8, 2))
        parquet.write_table(pa.table({"area": area}), tmp_path / f"{name}.parquet")
    census = sae.ingest(tmp_path / "*.parquet", tmp_path / "store", area="area")
    assert census.n_areas == 3
    assert sorted(filter(None, (row["area"] for row in stored(census)))) == [1.1, 12, 12, 1234]


@pytest.mark.parametrize("form", ["double", "text", "widened", "regions"])
def test_a_fraction_in_single_precision_is_the_same_code_in_any_other(tmp_path, form):
    def recoded(frame):
        return frame.assign(area=(101 + district(frame)) / 100, k=(10 + frame["size"]) / 10)

    single = {"area": "float32", "k": "float32"}
    survey, census = write(recoded(SURVEY).astype(single), tmp_path / "s.dta"), recoded(CENSUS)
    if form == "text":
        census = write(census, tmp_path / "c.csv")
    elif form == "widened":
        census = census.astype(single).astype(dict.fromkeys(single, float))
    elif form == "regions":
        halves = census[:100].astype(single), census[100:]
        census = [write(half, tmp_path / f"{len(half)}.parquet") for half in halves]
    for ours, usual in (("C(k)", "C(size)"), ("I(k == 1.1)", "I(size == 1)")):
        found = table(survey=survey, census=census, formula=f"income ~ {ours}")
        assert_same(found[NUMBERS], table(formula=f"income ~ {usual}")[NUMBERS])
    assert form == "widened" or found["domain"][0] == "1.01"


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("census", {"levels": ["code"]}),
        ("census", {"formula": "income ~ I(code == 100000008)"}),
        ("survey", {"formula": "income ~ C(code)"}),
        ("survey", {"method": "direct", "cluster": "code"}),
    ],
)
def test_codes_that_a_float_has_rounded_are_named(key, keys):
    frames = {"survey": SURVEY, "census": CENSUS}
    files = {name: own.assign(code=10**8 + 8 * own["size"]) for name, own in frames.items()}
    expected = table(**files, **keys)
    files[key] = files[key].astype({"code": "float32"})
    with pytest.warns(sae.InputWarning, match=f"{key}'s 'code' is held as 4-byte floats"):
        assert_same(table(**files, **keys), expected)
    table(
        **files, formula="income ~ log(code - 99999999) + I(code - 100000008 == 0)"
    )  # an amount may be rounded


def test_a_store_remembers_that_its_codes_were_doubles_beyond_53_bits(tmp_path):
    survey, census = (own.assign(area=2**54 + 4 * district(own)) for own in (SURVEY, CENSUS))
    sae.ingest(census.astype({"area": float}), tmp_path / "store", area="area")
    with pytest.warns(sae.InputWarning, match="census's 'area' is held as 8-byte floats"):
        table(survey=survey, census=tmp_path / "store")


@pytest.mark.parametrize(
    ("codes", "is_rounded"),
    [
        (np.float32(170_410_000 + np.arange(200)), True),
        (170_410_000 + np.arange(200), False),
        (10**6 * np.arange(101, 900), False),
        (10**4 * np.arange(10_100, 10_900) + 8, False),
        (20_000_000 + 2 * np.arange(900), False),
    ],
)
def test_rounding_shows_in_codes_that_were_saved_wider_afterwards(codes, is_rounded):
    assert bool(rounding_warning("census", "area", {}, map(str, map(int, codes)))) == is_rounded


def test_long_fractions_and_times_that_differ_stay_apart():
    labels = ["1.01", "1.0100000000001", "10:00:00.5", "10:00:00.05", "2020-01-02 00:00:10", DAY]
    assert len({canonical(str(label)) for label in labels}) == len(labels)


def test_single_precision_amounts_keep_their_value():
    values = np.float32([1.01, 3e-20, 12345.678])
    found = numbers(from_typed(pa.chunked_array([values])).values)[0]
    assert found.tolist() == values.tolist()
