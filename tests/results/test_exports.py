"""Each export, read back by another library than the one that wrote it."""

import contextlib
import json
import re
import sqlite3
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import shapely
from click.testing import CliRunner
from numpy.testing import assert_allclose
from python_calamine import CalamineWorkbook

import sae_dist as sae
from sae_dist.cli.main import commands
from sae_dist.results.exports import excel, stata
from tests.support.countries import make_country
from tests.support.paths import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
OLD = FIXTURES / "v1/output"
NAMES = [
    "=1+1",
    "<script>alert(1)</script>",
    "007",
    "1e5",
    "{=A1}",
    "http://localhost/x",
    "<r><t>x</t></r>",
    "Київ 北京 🌾",
    "a_x0041_b",
    "TRUE",
    'it\'s "so", & more',
    "é" * 1100,
]
RANKS = ["rank", "rank_lower", "rank_upper", "probability"]


def write_squares(path, names):
    """The square of the area at place i has its corner at (i, 0)."""
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": shapely.box(place, 0, place + 1, 1).__geo_interface__,
        }
        for place, name in enumerate(names)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features[::-1]}))
    return str(path)


def read_excel(path):
    book = CalamineWorkbook.from_path(path)
    sheets = [book.get_sheet_by_name(name).to_python() for name in book.sheet_names[:-1]]
    frames = [pd.DataFrame(rows[1:], columns=rows[0], dtype=object) for rows in sheets]
    return pd.concat(frames, ignore_index=True)


def read_stata(path):
    return pyreadstat.read_dta(path, apply_value_formats=True)[0]


def read_layer(path, layer):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return pd.read_sql(f'select * from "{layer}"', database).set_index("domain")


def outline(blob):
    """A GeoPackage's geometry is WKB after a header, whose flags give the size of its box."""
    return shapely.from_wkb(blob[8 + [0, 32, 48, 48, 64][blob[3] >> 1 & 7] :])


def assert_holds(found, expected):
    assert list(found) == list(expected)
    for name, column in expected.items():
        if column.dtype == "str":
            assert found[name].astype(object).fillna("").tolist() == column.fillna("").tolist()
        else:
            numbers = [np.nan if value in ("", None) else value for value in found[name]]
            assert not any(isinstance(value, str) for value in numbers)
            assert_allclose(numbers, column.to_numpy(float, na_value=np.nan), rtol=1e-15)


def with_ranks(result):
    """From the public methods, one question at a time."""
    table, parts = result.summary(), []
    keys = ["method", "level", "line", "indicator"]
    for (method, level, line, indicator), rows in table.groupby(keys, dropna=False):
        if len(rows) > 1:
            line = None if pd.isna(line) else line
            ranks = result.ranks(indicator, method=method, level=level, line=line)
            parts.append(rows[["domain"]].join(ranks.set_index("domain")[RANKS], on="domain"))
    return table.join(pd.concat(parts)[RANKS])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    country = make_country()
    for frame in (country.people, country.survey):
        frame["area"] = frame["area"].map(lambda code: NAMES[int(code[1:])])
    keys = {
        "shapes": write_squares(tmp_path_factory.mktemp("shapes") / "areas.geojson", NAMES),
        "method": ["census-eb", {"name": "direct", "label": "survey (raw)"}],
        "indicators": ["mean", "fgt0"],
        "poverty_line": [14, "60% median"],
        "levels": ["region", "sex", "national"],
    }
    return sae.estimate(**country.job(**keys, household_size="size", bootstrap=40))


@pytest.fixture(scope="module")
def expected(result):
    return with_ranks(result)


def test_excel_holds_the_numbers_and_keeps_names_as_text(result, expected, tmp_path):
    result.export(tmp_path / "map.xlsx")
    assert set(NAMES) <= set(expected["domain"])
    assert_holds(read_excel(tmp_path / "map.xlsx"), expected)
    with zipfile.ZipFile(tmp_path / "map.xlsx") as archive:
        sheet = archive.read("xl/worksheets/sheet1.xml").decode()
    assert not re.search("<f[ >]|<hyperlink|<script", sheet)
    notes = CalamineWorkbook.from_path(tmp_path / "map.xlsx").get_sheet_by_name("Notes").to_python()
    assert set(expected) <= {subject for subject, _ in notes}
    assert [text for subject, text in notes if subject == "Warning"] == result.warnings != []


@pytest.mark.parametrize(("rows", "sheets"), [(50, 3), (54, 2), (108, 1)])
def test_rows_beyond_a_sheet_go_on_in_the_next(
    result, expected, tmp_path, monkeypatch, rows, sheets
):
    monkeypatch.setattr(excel, "_ROWS_IN_A_SHEET", rows)
    monkeypatch.setattr(excel, "_ROWS_AT_ONCE", 7)
    result.export(tmp_path / "map.xlsx")
    assert len(CalamineWorkbook.from_path(tmp_path / "map.xlsx").sheet_names) == sheets + 1
    assert_holds(read_excel(tmp_path / "map.xlsx"), expected)


def test_a_name_that_excel_would_cut_short_is_refused(result, tmp_path, monkeypatch):
    monkeypatch.setattr(excel, "_LONGEST_TEXT", 1000)
    with pytest.raises(sae.InputError, match="1,100 characters"):
        result.export(tmp_path / "map.xlsx")
    assert not list(tmp_path.iterdir())


def test_stata_holds_the_numbers_with_labels(result, expected, tmp_path):
    result.export(tmp_path / "map.dta")
    assert_holds(read_stata(tmp_path / "map.dta"), expected)
    about = pyreadstat.read_dta(tmp_path / "map.dta", metadataonly=True)[1]
    assert all(re.fullmatch("[a-z][a-z_]{,31}", name) for name in about.column_names)
    assert all(about.column_labels)
    assert about.variable_value_labels["reliability"][4] == "withheld"


def test_a_geopackage_has_each_domain_once_with_its_boundary(result, expected, tmp_path):
    result.export(tmp_path / "map.gpkg")
    for level, rows in expected.groupby("level"):
        layer = read_layer(tmp_path / "map.gpkg", level)
        assert sorted(layer.index) == sorted(set(rows["domain"]))
        for method, prefix in [("census-eb", "census_eb"), ("survey (raw)", "survey_raw")]:
            own = rows[(rows["method"] == method) & (rows["line"] == "60% median")]
            stem = f"{prefix}_fgt0_60_median"
            names = ["cv", "reliability", "poor", *RANKS * (level != "national")]
            fields = {stem: "estimate"} | {f"{stem}_{name}": name for name in names}
            found = layer.loc[own["domain"], [*fields, "people"]].rename(columns=fields)
            assert_holds(found, own[list(found)])
    areas, regions = (read_layer(tmp_path / "map.gpkg", level) for level in ("area", "region"))
    assert [outline(blob).bounds[0] for blob in areas["geom"][NAMES]] == list(range(12))
    assert outline(regions["geom"]["south"]).equals(shapely.box(4, 0, 8, 1))


def test_fields_whose_names_would_be_alike_are_numbered(tmp_path):
    country, methods = (
        make_country(),
        [{"name": "direct", "label": each} for each in ("a b", "A-b")],
    )
    shapes = write_squares(tmp_path / "areas.geojson", sorted(set(country.people["area"])))
    job = country.job(method=methods, indicators=["mean"], poverty_line=None, bootstrap=0)
    sae.estimate(**job).export(tmp_path / "map.gpkg", shapes=shapes)
    assert {"a_b_mean", "A_b_mean_2"} <= set(read_layer(tmp_path / "map.gpkg", "area"))


def test_an_old_folder_is_exported_by_the_command(tmp_path):
    expected = with_ranks(sae.load(OLD))
    shapes = write_squares(tmp_path / "areas.geojson", [f"a00{n}" for n in range(5)])
    for name, *more in [["a.xlsx"], ["a.DTA"], ["a.gpkg", "--shapes", shapes, "--shapes-key=name"]]:
        done = CliRunner().invoke(commands, ["export", str(OLD), str(tmp_path / name), *more])
        assert (done.exit_code, done.stdout) == (0, f"Wrote 30 estimates to {tmp_path / name}\n")
    assert_holds(read_excel(tmp_path / "a.xlsx"), expected)
    assert_holds(read_stata(tmp_path / "a.DTA"), expected)
    rates = expected.query("level == 'area' and indicator == 'fgt0'")
    assert_allclose(read_layer(tmp_path / "a.gpkg", "area")["fgt0"], rates["estimate"])


@pytest.mark.parametrize("name", ["map.xlsx", "map.dta", "map.gpkg"])
def test_a_file_is_replaced_only_on_request(result, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(sae.InputError, match=r"exists already.*overwrite"):
        result.export(tmp_path / name)
    assert (tmp_path / name).read_text() == "mine"
    result.export(tmp_path / name, overwrite=True)
    assert [path.stat().st_size > 1000 for path in tmp_path.iterdir()] == [True]


def test_a_file_that_appears_meanwhile_is_kept(result, tmp_path, monkeypatch):
    def write(contents, path):
        path.write_text("ours")
        (tmp_path / "map.dta").write_text("theirs")

    monkeypatch.setattr(stata, "write", write)
    with pytest.raises(sae.InputError, match="exists already"):
        result.export(tmp_path / "map.dta")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["map.xls"], "must end in one of '.xlsx', '.dta', '.gpkg'"),
        (["map.gpkg"], "boundaries"),
        (["map.dta", "--shapes=areas.geojson"], "Only a .gpkg"),
        (["map.gpkg", "--shapes-key=name"], "give that file too"),
        (["memory://bucket/map.dta"], "local file"),
        (["mine.dta"], "exists already"),
        (["mine.dta/map.dta"], "Cannot write"),
    ],
)
def test_the_command_refuses_and_leaves_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("mine.dta").touch()
    done = CliRunner().invoke(commands, ["export", str(OLD), *arguments])
    assert (done.exit_code, [path.name for path in tmp_path.iterdir()]) == (2, ["mine.dta"])
    assert message in done.stderr
