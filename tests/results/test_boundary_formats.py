"""Every form in which boundaries come, and what is said of a damaged one."""

import functools
import gzip
import http.server
import json
import shutil
import sys
import threading
import zipfile

import pytest
import shapely

from sae_dist import InputError
from sae_dist.results.maps.outlines import outlines
from tests.support.boundary_files import (
    attach,
    collection,
    places,
    result_of,
    shapes_of,
    squares,
    write_geojson,
    write_gis,
)

NAMES = ["Güssing", "Mödling", "Wien"]
PLACES = {"Güssing": 0, "Mödling": 1, "Wien": 2}


def read(file, key=None, areas=NAMES):
    return attach(result_of(areas[::-1]), file, key)


def zipped(folder):
    return shutil.make_archive(str(folder) + "-packed", "zip", folder.parent, folder.name)


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("ending", ["geojson", "shp", "gpkg"])
def test_every_format_gives_the_same_boundaries(tmp_path, ending, pack):
    file = write_gis(tmp_path / f"areas.{ending}", area=NAMES)
    contents, said = read(zipped(tmp_path) if pack else file)
    assert (places(contents), said) == (PLACES, "")
    assert shapely.equals(shapes_of(contents).geometry, squares(3)).all()
    assert shapes_of(contents).crs == "EPSG:4326"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_is_read_in_other_encodings_and_gzipped(tmp_path, encoding):
    text = json.dumps(collection(area=NAMES), ensure_ascii=False)
    (tmp_path / "a.JSON.gz").write_bytes(gzip.compress(text.encode(encoding)))
    assert places(read(tmp_path / "a.JSON.gz")[0]) == PLACES


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("UTF-8", NAMES), ("CP1252", NAMES), ("CP1251", ["Московская область", "Тверская область"])],
)
def test_a_shapefile_needs_no_cpg_file_nor_lower_case_endings(tmp_path, encoding, names):
    write_gis(tmp_path / "a.shp", area=names, encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    for part in list(tmp_path.iterdir()):
        part.rename(part.with_suffix(part.suffix.upper()))
    contents, said = read(tmp_path / "a.SHP", areas=names)
    assert places(contents) == {name: place for place, name in enumerate(names)}
    assert ("guessed to be cp1251" in said) == (encoding == "CP1251")


def test_a_shapefile_is_read_from_a_signed_url_which_is_never_shown(tmp_path):
    write_gis(tmp_path / "a.shp", area=NAMES)
    (tmp_path / "a.prj").unlink()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            address = f"http://127.0.0.1:{server.server_port}"
            assert places(read(f"{address}/a.shp?token=secret")[0]) == PLACES
            with pytest.raises(InputError, match=r"There is no file http.*/b\.shp,") as refusal:
                read(f"{address}/b.shp?token=secret")
        finally:
            server.shutdown()
    assert "secret" not in str(refusal.value)


def test_an_object_with_a_geo_interface_serves_as_a_file():
    class Frame:
        __geo_interface__ = collection(area=NAMES)

    assert places(read(Frame())[0]) == PLACES


def test_a_plain_install_draws_geojson_and_names_the_extra_for_the_rest(tmp_path, monkeypatch):
    package = write_gis(tmp_path / "a.gpkg", area=NAMES)
    metres = [shapely.box(x, 5e6, x + 1e4, 5.01e6) for x in (0, 1e4, 2e4)]
    projected = write_gis(tmp_path / "b.geojson", metres, crs="EPSG:32633", area=NAMES)
    for name in ("pyogrio", "pyproj"):
        monkeypatch.setitem(sys.modules, name, None)
    contents, _ = read(projected)
    assert "32633" in shapes_of(contents).crs
    assert set(outlines(contents).paths["area"]) == set(NAMES)
    with pytest.raises(InputError, match="`geo` extra, or export the boundaries as GeoJSON"):
        read(package)


def test_of_several_layers_the_one_that_fits_is_taken_and_named(tmp_path):
    file = tmp_path / "all.gpkg"
    write_gis(file, layer="towns", name=NAMES * 2, town=list("abcdef"))
    write_gis(file, layer="states", name=["East", "West"])
    write_gis(file, layer="districts", name=NAMES)
    contents, said = read(file)
    assert places(contents) == PLACES
    assert 'Set shapes_key = "districts/name" to confirm' in said

    write_gis(file, layer="older", name=NAMES[::-1])
    with pytest.raises(InputError, match=r'both "districts/name" and "older/name" match'):
        read(file, "name")
    contents, said = read(file, "older/name")
    assert (places(contents)["Wien"], said) == (0, "")


def test_odd_geometry_is_mended_or_left_out_with_a_word(tmp_path):
    def polygon(*ring):
        return {"type": "Polygon", "coordinates": [ring]}

    geometry = {
        "bow tie": polygon((0, 0), (1, 1), (1, 0), (0, 1), (0, 0)),
        "open": polygon((1, 0, 7), (2, 0), (2, 1), (1, 1)),
        "mixed": shapely.GeometryCollection([shapely.Point(9, 9), shapely.box(2, 0, 3, 1)]),
        "flat": polygon((0, 0), (1, 1), (2, 2), (0, 0)),
        "none": None,
        "empty": {"type": "MultiPolygon", "coordinates": []},
        "point": shapely.Point(0, 0),
    }
    file = write_geojson(tmp_path, geometry.values(), area=list(geometry))
    contents, said = read(file, areas=list(geometry))
    assert shapely.area(shapes_of(contents).geometry).tolist() == [0.5, 1, 1]
    assert "now repaired: 'bow tie'." in said
    assert "4 features with no polygon, now left out: 'flat', 'none', 'empty', 'point'" in said
    assert set(shapes_of(contents).unmatched_areas) == {"flat", "none", "empty", "point"}


def one_feature(coordinates, kind="Polygon"):
    return json.dumps(collection([{"type": kind, "coordinates": coordinates}], area=["Wien"]))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geojson", "", "cannot be read from line 1"),
        ("a.geojson", json.dumps(collection(area=NAMES))[:-9], "cut short"),
        ("a.geojson", "[1]", "not a GeoJSON FeatureCollection"),
        ("a.geojson", '{"type": "Topology"}', "is TopoJSON"),
        ("a.geojson", '{"type": "FeatureCollection", "features": []}', "has no polygons"),
        ("a.geojson", one_feature([1, 2], "Point"), "has no polygons"),
        ("a.geojson", one_feature([[0, 0], [1, 0], [1, 1]]), "not all pairs of numbers"),
        ("a.geojson", one_feature([[[0, 0], [1, None], [1, 1]]]), "feature with 'Wien' are"),
        ("a.geojson", one_feature([[[0, 0], [1, 1], [2, 2]]]), "has any surface"),
        ("a.gpkg", json.dumps(collection(area=NAMES)), "not a GeoPackage"),
        ("a.gpkg", "SQLite format 3\0 and no more", "not a GeoPackage"),
        ("a.shp", "", r"lacks its \.shx and \.dbf"),
        ("a.zip", "text", "not a zip file"),
        ("a.geojson.gz", "text", "Cannot unpack"),
        ("a.kml", "", r"must end in one of \.geojson"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


@pytest.mark.parametrize("ending", [".shp", ".shx", ".dbf"])
def test_a_shapefile_that_is_cut_short_is_refused(tmp_path, ending):
    part = write_gis(tmp_path / "a.shp", area=NAMES).with_suffix(ending)
    part.write_bytes(part.read_bytes()[:-10])
    with pytest.raises(InputError, match="damaged, cut short"):
        read(tmp_path / "a.shp")


def test_what_holds_no_boundaries_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("__MACOSX/._a.shp", "")
    with pytest.raises(InputError, match="holds no GeoJSON file"):
        read(tmp_path / "a.zip")
    with pytest.raises(InputError, match="one file or a GeoDataFrame, not a list"):
        read(["a.shp", "b.shp"])


@pytest.mark.parametrize(
    ("ring", "said"),
    [([[0, 0], [1, 0], [1, 1]], "has no columns"), ([["x", 0]] * 4, "feature with no name")],
)
def test_a_feature_with_no_properties_is_said_to_have_none(tmp_path, ring, said):
    feature = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
    (file := tmp_path / "areas.geojson").write_text(json.dumps(feature))
    with pytest.raises(InputError, match=said):
        attach(result_of(["a"]), file)
