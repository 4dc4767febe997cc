"""A table in the user's own Zarr."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import sae_dist as sae
from sae_dist.inputs.files.finding import find_files
from sae_dist.inputs.formats import reading
from sae_dist.inputs.formats.reading import ReadRequest
from sae_dist.inputs.tables import read_coded
from tests.inputs.test_every_file import read, served, zipped  # noqa: F401
from tests.support.countries import make_country

pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore::FutureWarning"
)
COLUMNS = {"area": np.arange(50) // 9, "x": np.arange(50) + 0.5}


def group(path, version=3, columns=COLUMNS, **options):
    written = zarr.open_group(path, mode="w", zarr_format=version)
    for name, values in columns.items():
        written.create_array(name, data=values, **{"chunks": (10,) * values.ndim} | options)
    return written


def as_lists(columns):
    return {name: values.tolist() for name, values in columns.items()}


@pytest.mark.parametrize("version", [2, 3])
def test_what_xarray_writes_is_read_as_it_was(tmp_path, monkeypatch, version):
    monkeypatch.setattr(reading, "CHUNK_VALUES", 30)
    expected = {
        "area": ["Gmünd", "b", "c", "007"] * 3,
        "fixed": ["é", "bb", "c", "d"] * 3,
        "raw": ["Völs", "b", "c", "d"] * 3,
        "urban": [1, 0, 0, 1] * 3,
        "rooms": [0, 1, 2, 3] * 3,
        "real": [0.1, None, 0.0, 2.5] * 3,
        "coded": [0.5, None, 0.0, 2.5] * 3,
        "packed": [10.25, None, 10.0, 12.5] * 3,
        "household": [2**60 + n for n in range(12)],
    }
    arrays = {name: pd.Series(values).to_numpy() for name, values in expected.items()}
    arrays["fixed"], arrays["urban"] = arrays["fixed"].astype("U2"), arrays["urban"].astype(bool)
    arrays["raw"] = np.char.encode(expected["raw"], "utf-8")
    data = xarray.Dataset({name: ("household", values) for name, values in arrays.items()})
    encoding = {
        "packed": {"dtype": "int16", "scale_factor": 0.25, "add_offset": 10, "_FillValue": -1},
        "coded": {"dtype": "float32", "_FillValue": -999.9, "chunks": (5,)},
        "real": {"chunks": (2,)},
    }
    data.assign(year=2020).to_zarr(tmp_path / "c", zarr_format=version, encoding=encoding)
    file = read(tmp_path / "c")
    assert (file.table.to_pydict(), file.warnings) == (expected, ())


@pytest.mark.parametrize("version", [2, 3])
def test_times_are_those_of_the_data_frame(tmp_path, version):
    days = pd.to_datetime(["1968-01-14", None, "1901-05-02", "2020-02-29"])
    frame = pd.DataFrame({"area": 1, "day": days, "real": days, "coded": days, "hours": 40})
    frame["instant"] = days.as_unit("ns") + pd.to_timedelta([1, 2, 3, 4], "ns")
    frame["span"] = pd.to_timedelta([36, 0, None, -5], "h")
    data = frame.to_xarray().drop_vars("index")
    data["hours"].attrs["units"] = "hours"
    encoding = {
        "real": {"dtype": "float64", "units": "hours since 1700-01-01 06:30:00"},
        "coded": {"dtype": "int32", "_FillValue": -1},
    }
    data.to_zarr(tmp_path / "c", zarr_format=version, encoding=encoding)
    file, expected = read(tmp_path / "c"), read_coded(frame, "census", ReadRequest())
    assert file.table.to_pydict() == expected.table.to_pydict()
    assert file.cautions == expected.cautions


@pytest.mark.parametrize(
    ("units", "calendar"),
    [("days since 2000-01-01", "360_day"), ("months since 2000-01", "standard")],
)
def test_times_of_another_calendar_are_no_numbers(tmp_path, units, calendar):
    group(tmp_path)["x"].attrs.update(units=units, calendar=calendar)
    assert read(tmp_path).table["x"][0].as_py() == f"0.5 {units} ({calendar})"


@pytest.mark.parametrize("options", [{"version": 2}, {"shards": (30,)}])
def test_it_is_found_by_any_way(tmp_path, served, options):  # noqa: F811
    path = tmp_path / "in/c.zarr"
    group(path, **options)
    at_root = shutil.make_archive(str(tmp_path / "c.zarr"), "zip", path)
    sources = [path, path.parent, path / "*", zipped(path.parent), at_root]
    for source in [*sources, f"{served()}/in/c.zarr"]:
        assert read(source).table.to_pydict() == as_lists(COLUMNS)


@pytest.mark.parametrize("version", [2, 3])
def test_a_chunk_that_is_not_there_is_named(tmp_path, version):
    columns = COLUMNS | {"urban": np.arange(50) // 30}
    group(tmp_path, version, columns)
    file = read(tmp_path)
    assert file.table.to_pydict() == as_lists(columns)
    assert ["lacks chunks of 'urban' (3)" in str(warning) for warning in file.warnings] == [True]
    group(tmp_path, version, columns, config={"write_empty_chunks": True})
    assert read(tmp_path).warnings == ()


@pytest.mark.parametrize("served", ["http"], indirect=True)
def test_a_server_with_no_index_serves_consolidated_metadata(tmp_path, served, monkeypatch):  # noqa: F811
    handler = "http.server.SimpleHTTPRequestHandler.list_directory"
    monkeypatch.setattr(handler, lambda self, _: self.send_error(403))
    zarr.consolidate_metadata(group(tmp_path / "c.zarr").store)
    assert read(f"{served()}/c.zarr").table.to_pydict() == as_lists(COLUMNS)
    with pytest.raises(sae.InputError, match="There is no Zarr group"):
        read(f"{served()}/other.zarr")


def test_arrays_of_other_shapes_are_named(tmp_path):
    group(tmp_path, columns=COLUMNS | {"grid": np.ones((50, 2)), "names": np.ones(6)})
    file = read(tmp_path)
    assert file.table.to_pydict() == as_lists(COLUMNS)
    assert "without 'grid' (50 by 2), 'names' (6)" in str(file.warnings[0])
    with pytest.raises(sae.InputError, match="is a single Zarr array"):
        read(tmp_path / "grid")
    group(tmp_path, columns={"area": COLUMNS["area"], "grid": np.ones((50, 2))})
    with pytest.raises(sae.InputError, match=r"holds 'grid' \(50 by 2\), which is no table"):
        read(tmp_path)
    uneven = COLUMNS | {"y": np.ones(40)}
    group(tmp_path, columns=uneven, dimension_names=["household"])
    with pytest.raises(sae.InputError, match="50 rows along 'household', but not in 'y'"):
        read(tmp_path)


def test_a_job_follows_a_change_in_one_chunk(tmp_path):
    country = make_country((60,) * 6, surveyed=15)
    columns = {name: np.array(country.census[name].tolist()) for name in ("area", "size")}
    written = group(tmp_path / "c.zarr", columns=columns, chunks=(100,))

    def estimates(census):
        keys = {"formula": "income ~ size", "bootstrap": 0, "indicators": "mean"}
        return sae.estimate(**country.job(census=census, **keys)).table

    pd.testing.assert_frame_equal(estimates(tmp_path / "c.zarr"), estimates(pd.DataFrame(columns)))
    assert find_files([tmp_path]) == find_files([tmp_path])
    written["size"][:60] = columns["size"][:60] = 1
    with pytest.warns(sae.InputWarning, match="rebuilt"):
        found = estimates(tmp_path / "c.zarr")
    pd.testing.assert_frame_equal(found, estimates(pd.DataFrame(columns)))


def test_our_own_partitions_are_not_taken_for_a_table(tmp_path):
    sae.ingest(pd.DataFrame(COLUMNS), tmp_path / "s", area="area", format="zarr")
    with pytest.raises(sae.InputError, match="partition of a census store"):
        read(next(tmp_path.glob("s/data-*/part-*")))
    (tmp_path / "s/.sae-dist-store").unlink()
    with pytest.raises(sae.InputError, match="holds no data file"):
        read(tmp_path)
