"""What is drawn: outlines, colours, the figure, the GeoPackage and the demo's island."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet
import pyogrio
import pyproj
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb

import sae_dist as sae
from sae_dist import InputError
from sae_dist.cli.country_map import make_island
from sae_dist.results.exports.geopackage import write_geopackage
from sae_dist.results.maps.outlines import outlines
from sae_dist.results.maps.shading import NO_ESTIMATE, shading_of
from sae_dist.results.maps.thinning import thinned
from sae_dist.results.stored.folder import SHAPES
from tests.support.boundary_files import attach, parse_path, result_of, write_geojson, write_gis
from tests.support.countries import make_country


def drawn(tmp_path, geometry, level="area"):
    names = [f"a{place}" for place in range(len(geometry))]
    contents, _ = attach(result_of(names), write_geojson(tmp_path, geometry, area=names))
    paths = outlines(contents).paths[level]
    return [parse_path(paths[name]) for name in (names if level == "area" else paths)]


def test_outlines_keep_true_areas_and_north_and_leave_no_gap_or_overlap(tmp_path):
    island = shapely.transform(make_island(60).outlines, lambda points: points * 3 + (90, 110))
    shown = drawn(tmp_path, island)
    globe = pyproj.Geod(a=1, b=1)
    true = np.array([abs(globe.geometry_area_perimeter(each)[0]) for each in island])
    areas = shapely.area(shown)
    np.testing.assert_allclose(areas / areas.sum(), true / true.sum(), rtol=0.005)
    northmost = shapely.bounds(island)[:, 3].argmax()
    assert shapely.bounds(shown)[:, 1].argmin() == northmost
    assert shapely.coverage_is_valid(shown)
    [country] = drawn(tmp_path, island, "national")
    assert (country.area, len(country.interiors)) == (areas.sum(), 0)


def test_thinning_keeps_to_its_budget_and_to_shared_borders():
    fine = shapely.transform(make_island(60).outlines, lambda points: (points + 30) * 5000)
    fine = np.array([shapely.multipolygons(shapely.get_parts(each)) for each in fine])
    close = thinned(fine, 8, 10**6)
    assert shapely.hausdorff_distance(fine, close).max() <= 8 + 0.5**0.5
    coarse = thinned(fine, 8, 1500)
    assert shapely.get_num_coordinates(coarse).sum() <= 1500 < shapely.count_coordinates(close)
    assert shapely.coverage_is_valid(coarse)
    assert not shapely.union_all(coarse).interiors


def test_a_tiny_area_keeps_its_form_and_a_speck_its_place(tmp_path):
    town, speck = shapely.Point(5000, 5000).buffer(2), shapely.box(9000, 9000, 9000.001, 9000.001)
    land = shapely.box(0, 0, 10_000, 10_000).difference(town)
    shown = drawn(tmp_path, [town, land, speck])
    assert shown[0].area / shown[1].area == pytest.approx(town.area / land.area, rel=0.03)
    assert shown[0].equals(shapely.Polygon(shown[1].interiors[0]))
    assert shown[2].area > 0


def test_dissolving_fills_slivers_but_not_lakes(tmp_path):
    lake, sliver = shapely.box(900, 100, 1100, 300), shapely.box(999.8, 500, 1000.1, 900)
    halves = [shapely.box(x, 0, x + 1000, 1000).difference(lake | sliver) for x in (0, 1000)]
    [country] = drawn(tmp_path, halves, "national")
    [hole] = country.interiors
    assert shapely.Polygon(hole).area / country.area == pytest.approx(4 / 196, rel=0.01)


def test_dissolving_loses_nothing_that_is_repeated_or_overlaps(tmp_path):
    left, right = shapely.box(0, 0, 1000, 1000), shapely.box(1000, 0, 2000, 1000)
    for extra in (left, shapely.box(100, 100, 200, 200), shapely.box(500, 0, 1500, 1000)):
        [country] = drawn(tmp_path, [left, right, extra], "national")
        assert country.equals(country.envelope)
        assert country.area == 20_000 * 10_000


@pytest.mark.parametrize("is_cut", [True, False])
def test_a_country_across_the_antimeridian_is_in_one_piece(tmp_path, is_cut):
    cut = shapely.MultiPolygon([shapely.box(179, 0, 180, 2), shapely.box(-180, 0, -179, 2)])
    middle = cut if is_cut else shapely.Polygon([(179, 0), (-179, 0), (-179, 2), (179, 2)])
    shown = drawn(tmp_path, [shapely.box(177, 0, 179, 2), middle, shapely.box(-179, 0, -177, 2)])
    assert [each.geom_type for each in shown] == ["Polygon"] * 3
    assert shown[0].centroid.x < shown[1].centroid.x < shown[2].centroid.x
    np.testing.assert_allclose(shapely.area(shown), shown[0].area, rtol=0.002)


def test_far_boundaries_with_no_area_are_listed_but_do_not_shrink_the_map(tmp_path):
    geometry = [shapely.box(x, 0, x + 1, 1) for x in (0, 1, 2, 60)]
    file = write_geojson(tmp_path, geometry, area=["a", "b", "near", "far"])
    shown = outlines(attach(result_of(["a", "b"]), file)[0])
    assert (list(shown.blank), list(shown.shapes.unmatched_shapes)) == (["near"], ["near", "far"])
    assert shown.width / shown.height == pytest.approx(3, rel=0.03)


def test_classes_have_round_limits_that_their_labels_state():
    shading = shading_of(np.linspace(0.03, 0.48, 50), "fgt0")
    assert shading.labels == ["under 10%", "10 to 20%", "20 to 30%", "30 to 40%", "40% or more"]
    assert shading.classes([0.0999, 0.1, 0.3, 7, np.nan]).tolist() == [0, 1, 3, 4, -1]
    incomes = shading_of(np.linspace(3000, 48_000, 50), "mean")
    assert (incomes.labels[1], incomes.colours) == ("10,000 to 20,000", shading.colours[::-1])
    assert shading_of([np.nan], "fgt0").classes([np.nan]).tolist() == [-1]
    assert shading_of([0.312, np.nan], "fgt0").labels == ["31.2%"]


def test_any_values_get_a_few_distinct_classes():
    rng = np.random.default_rng(0)
    for size, power, spread in itertools.product((2, 5, 300), (-7, 0, 9), (1e-4, 0.3, 3)):
        for values in (rng.lognormal(0, spread, size), rng.normal(0, spread, size)):
            shading = shading_of(values * 10.0**power, "mean")
            counts = np.bincount(shading.classes(values * 10.0**power))
            assert 2 <= len(set(shading.labels)) == len(set(shading.colours)) == counts.size <= 7
            assert size < 20 or counts.max() <= size / 2
    mostly_none = shading_of([0] * 99 + [0.4], "fgt0")
    assert np.ptp(mostly_none.classes([0, 0.4])) > 0


# Machado, Oliveira and Fernandes (2009), for linear RGB.
SIGHTS = {
    "full": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


@pytest.mark.parametrize("sight", SIGHTS)
def test_poorer_is_clearly_darker_to_every_eye(sight):
    colours = shading_of(np.linspace(0.01, 0.69, 99), "fgt0").colours
    linear = np.array(list(map(to_rgb, colours))) ** 2.2 @ np.transpose(SIGHTS[sight])
    lightness = 116 * np.cbrt(linear.clip(0, 1) @ (0.2126, 0.7152, 0.0722)) - 16
    assert len(colours) == 7
    assert np.diff(lightness).max() < -8


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """Twelve squares of a kilometre, in a row."""
    geometry = [shapely.box(x, 5e6, x + 1000, 5e6 + 1000) for x in range(0, 12_000, 1000)]
    names = [f"a{number:03}" for number in range(12)]
    file = tmp_path_factory.mktemp("shapes") / "areas.shp"
    write_gis(file, geometry[::-1], crs="EPSG:32633", area=names[::-1])
    job = make_country().job(bootstrap=10, levels=["region", "sex"], indicators=["fgt0"])
    return sae.estimate(**job, shapes=file)._contents


def test_the_figure_paints_and_marks_each_area_by_its_own_estimate(mapped):
    table = mapped.table.copy()
    table.loc[:11, "estimate"] = [0.05, 0.15, 0.25, 0.35, 0.45, 0.55] * 2
    table.loc[:11, "cv"] = [0.1] * 10 + [0.9, 0.1]
    table.loc[11, ["estimate", "cv"]] = np.nan
    figure = sae.Result(replace(mapped, table=table)).plot_map("fgt0")
    canvas, [axes] = FigureCanvasAgg(figure), figure.axes
    canvas.draw()
    pixels, legend = np.asarray(canvas.buffer_rgba())[::-1], axes.get_legend()
    keys = zip(legend.get_texts(), legend.get_patches(), strict=True)
    colour_of = {text.get_text(): to_hex(patch.get_facecolor()) for text, patch in keys}
    classes = ["under 10%", "10 to 20%", "20 to 30%", "30 to 40%", "40 to 50%", "50% or more"]
    assert list(colour_of) == [*classes, "Unreliable", "Not surveyed", "No estimate"]
    expected = [*(colour_of[label] for label in classes + classes[:5]), NO_ESTIMATE]
    for place, colour in enumerate(expected):
        x, y = axes.transAxes.transform(((place + 0.5) / 12, 0.5)).astype(int)
        patch = pixels[y - 10 : y + 10, x - 10 : x + 10].reshape(-1, 4)
        found, counts = np.unique(patch, axis=0, return_counts=True)
        assert to_hex(found[counts.argmax()] / 255) == colour
        assert (len(found) > 1) == (place in (2, 5, 8, 10))  # three unsurveyed, one unreliable


def test_the_figure_says_what_it_cannot_draw(mapped):
    with pytest.raises(InputError, match=r"cannot draw the level 'sex'.* 'area', 'region'"):
        sae.Result(mapped).plot_map("fgt0", level="sex")
    with pytest.raises(InputError, match="has no boundaries"):
        sae.Result(replace(mapped, attachments={})).plot_map("fgt0")


def test_a_geopackage_has_each_levels_rows_on_their_own_outlines(mapped, tmp_path):
    tables = {
        "area": pd.DataFrame({"domain": ["a003", "a000", "=1+1"], "fid": [0.5, np.nan, 2]}),
        "region": pd.DataFrame({"domain": ["west"], "n": pd.array([7], "Int64")}),
        "sex": pd.DataFrame({"domain": ["f", "m"]}),
    }
    write_geopackage(mapped, tmp_path / "map.gpkg", tables)
    kinds = dict(pyogrio.list_layers(tmp_path / "map.gpkg"))
    assert kinds == {"area": "MultiPolygon", "region": "MultiPolygon", "sex": None}
    about, areas = pyogrio.read_arrow(tmp_path / "map.gpkg", layer="area")
    assert about["crs"] == "EPSG:32633"
    assert areas["fid"].to_pylist() == [0.5, None, 2]
    first, second, third = shapely.from_wkb(areas["geom"].to_pylist())
    assert (first.bounds[0], second.bounds[0], third) == (3000, 0, None)
    [west] = pyogrio.read_arrow(tmp_path / "map.gpkg", layer="region")[1].to_pylist()
    assert shapely.from_wkb(west["geom"]).equals(shapely.box(8000, 5e6, 12_000, 5e6 + 1000))
    assert west["n"] == 7


def test_the_kept_boundaries_are_geoparquet(mapped):
    table = parquet.read_table(pa.BufferReader(mapped.attachments[SHAPES]))
    column = json.loads(table.schema.metadata[b"geo"])["columns"]["geometry"]
    assert pyproj.CRS.from_json_dict(column["crs"]).to_epsg() == 32633
    assert table.column_names == ["name", "areas", "geometry"]


@pytest.mark.parametrize("districts", [20, 200, 2000])
def test_the_demos_regions_are_whole_and_its_neighbours_alike(districts):
    island = make_island(districts)
    assert shapely.is_valid(island.outlines).all()
    assert len(set(island.regions)) == 5
    for region in set(island.regions):
        own = island.outlines[np.array(island.regions) == region]
        assert shapely.get_num_geometries(shapely.coverage_union_all(own)) == 1
    one, other = shapely.STRtree(island.outlines).query(island.outlines)
    pairs = island.prosperity[[one[one < other], other[one < other]]]
    assert np.corrcoef(pairs)[0, 1] > 0.3


def test_austrias_districts_all_match_and_make_its_nine_states(shared):
    file = shared / "data/austria/districts.geojson"
    rows = [each["properties"] for each in json.loads(file.read_bytes())["features"]]
    names = [f"{row['state_de']}:{row['district']}" for row in rows]
    areas = result_of(names, "state:district", ["state"])
    contents, said = attach(areas, file, ["state_de", "district"])
    assert not said
    shown = outlines(contents)
    assert (len(shown.paths["state:district"]), shown.shapes.unmatched_areas) == (94, {})
    states = {name: parse_path(path) for name, path in shown.paths["state"].items()}
    assert len(states) == 9
    [vienna] = states["Niederösterreich"].interiors
    # The file traces the two sides of Vienna's border a little differently.
    assert (shapely.Polygon(vienna) ^ states["Wien"]).area < 0.001 * states["Wien"].area
