"""Each area gets its own boundary or none, in a run and in `check`."""

import shutil

import pytest

import sae_dist as sae
from sae_dist import InputError, InputWarning
from sae_dist.results.maps.outlines import outlines
from tests.support.boundary_files import attach, places, result_of, shapes_of, write_geojson
from tests.support.countries import make_country
from tests.support.paths import FIXTURES

AREAS = [f"a{number:03}" for number in range(12)]


def test_near_names_are_listed_on_both_sides_and_never_matched(tmp_path):
    file = write_geojson(
        tmp_path, area=["Linz", "Graz", "St. Polten", "WIEN", "Lake", None, "Wels"]
    )
    contents, said = attach(result_of(["Graz", "Linz", "St. Pölten", "Wien", "Ried", "Wels"]), file)
    assert places(contents) == {"Linz": 0, "Graz": 1, "Wels": 6}
    drawn = outlines(contents)
    assert drawn.shapes.unmatched_areas == {
        "St. Pölten": "St. Polten",
        "Wien": "WIEN",
        "Ried": None,
    }
    idle = {"St. Polten": "St. Pölten", "WIEN": "Wien", "Lake": None, "(no name)": None}
    assert drawn.shapes.unmatched_shapes == idle
    assert drawn.blank.keys() == idle.keys()
    assert "'Wien' (nearest: 'WIEN'), 'Ried'" in said
    assert "'WIEN' (nearest: 'Wien'), 'Lake'" in said


def test_a_key_of_another_name_is_worked_out_and_announced(tmp_path):
    file = write_geojson(tmp_path, NAME=list("xyz"), CODE=[7.0, 12.0, 3.0], PARENT=[3, 3, 3])
    areas = result_of(["003", "007", "012"])
    contents, said = attach(areas, file)
    assert places(contents) == {"007": 0, "012": 1, "003": 2}
    assert 'Set shapes_key = "CODE" to confirm' in said
    assert attach(areas, file, "code")[1] == ""


def test_row_numbers_are_not_taken_for_codes(tmp_path):
    file = write_geojson(tmp_path, OBJECTID=[1, 2, 3], PCODE=["XX3", "XX1", "XX2"])
    with pytest.raises(InputError, match=r"No column .* clearly names .*'PCODE = XX3'"):
        attach(result_of(list("123")), file)
    assert places(attach(result_of(list("123")), file, "OBJECTID")[0]) == {"1": 0, "2": 1, "3": 2}


def test_two_columns_that_would_draw_different_maps_are_refused(tmp_path):
    columns = {"OLD": [2, 1, 3, 4, 5], "NEW": [5, 1, 2, 3, 9]}
    areas = result_of(list("12345"))
    with pytest.raises(InputError, match='both "OLD" and "NEW" match'):
        attach(areas, write_geojson(tmp_path, **columns))
    namesake = write_geojson(tmp_path, OLD=columns["OLD"], Area=columns["NEW"])
    assert places(attach(areas, namesake)[0]) == {"5": 0, "1": 1, "2": 2, "3": 3}


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("NAEM", r"no column 'NAEM'.* Did you mean 'NAME'"),
        ("NAME", r"No area matches \"NAME\".* like 'a', 'b', and that has 'x', 'y'"),
        (["NAME", "CODE"], "at most one column for each"),
    ],
)
def test_a_wrong_key_is_refused(tmp_path, key, message):
    with pytest.raises(InputError, match=message):
        attach(
            result_of(["a", "b"]), write_geojson(tmp_path, NAME=["x", "y"], CODE=["a", "b"]), key
        )


def test_features_of_one_name_become_one_area_with_a_word(tmp_path):
    contents, said = attach(result_of(["a", "b"]), write_geojson(tmp_path, area=list("aaba")))
    whole = shapes_of(contents).geometry[0]
    assert sorted(part.area for part in whole.geoms) == [1, 2]
    assert "drawn as one area: 'a' (3)" in said


@pytest.mark.parametrize(
    ("columns", "key"),
    [
        ({"D": [2, 1, 1, 3], "R": list("nsnn")}, None),
        ({"D": [2, 1, 1, 3], "R": list("nsnn")}, ["R", "D"]),
        ({"BOTH": ["n:2", "s:1", "n:1", "n:3"]}, None),
        ({"BOTH": ["n:2", "s:1", "n:1", "n:3"]}, "BOTH"),
    ],
)
def test_crossed_areas_match_on_all_their_columns(tmp_path, columns, key):
    areas = result_of(["n:1", "n:2", "n:3", "s:1"], "region:district", ["region"])
    contents, _ = attach(areas, write_geojson(tmp_path, **columns), key)
    assert places(contents) == {"n:2": 0, "s:1": 1, "n:1": 2, "n:3": 3}
    assert set(outlines(contents).paths["region"]) == {"n", "s"}


def test_groups_within_a_boundary_are_not_drawn_but_their_union_is(tmp_path):
    areas = result_of(["f:a", "m:a", "f:b", "m:b"], "sex:province", ["province", "sex"])
    contents, said = attach(areas, write_geojson(tmp_path, province=["b", "a"]))
    assert places(contents) == {"f:a": 1, "m:a": 1, "f:b": 0, "m:b": 0}
    assert list(outlines(contents).paths) == ["province"]
    assert "can draw only a level" in said


def test_codes_that_repeat_in_each_region_do_not_pass_for_areas(tmp_path):
    areas = result_of(["n:1", "n:2", "s:2", "s:3"], "region:district")
    contents, said = attach(areas, write_geojson(tmp_path, district=[2, 1, 2, 3]), "district")
    assert "region:district" not in outlines(contents).paths
    assert "such as 'n:2', 's:2'" in said


def test_a_run_keeps_the_boundaries_so_that_its_folder_needs_nothing_else(tmp_path):
    file = write_geojson(tmp_path, area=[*AREAS[:-1], "A011"])
    job = make_country().job(bootstrap=0, levels=["region", "sex", "national"], shapes=file)
    with pytest.warns(InputWarning) as caught:
        sae.estimate(**job, out=tmp_path / "out", report=False)
    assert sae.check(**job).warnings == [str(each.message) for each in caught]
    file.unlink()
    result = sae.load(tmp_path / "out")
    assert sum("'a011' (nearest: 'A011')" in text for text in result.warnings) == 1
    drawn = outlines(result._contents)
    assert list(drawn.paths) == ["area", "region", "national"]
    for region, first, last in (("north", 0, 3), ("south", 4, 7), ("west", 8, 10)):
        box, areas = drawn.boxes["region"][region], drawn.boxes["area"]
        assert (box[0], box[2]) == (areas[AREAS[first]][0], areas[AREAS[last]][2])


def test_bad_boundaries_stop_a_job_before_the_census_is_read(tmp_path):
    job = make_country().job(census=tmp_path / "absent.csv", shapes=tmp_path / "absent.shp")
    with pytest.raises(InputError, match=r"no file .*absent\.shp"):
        sae.estimate(**job)
    assert len(sae.check(**job).errors) == 2
    with pytest.raises(InputError, match="give that file too"):
        sae.estimate(**make_country().job(shapes_key="name"))
    strangers = make_country().job(shapes=write_geojson(tmp_path, name=["x", "y"]))
    assert "clearly names the areas" in sae.check(**strangers).errors[0]


def test_a_store_may_be_sorted_by_the_areas_columns_in_another_order(tmp_path):
    country = make_country()
    store = sae.ingest(country.census, tmp_path / "store", area=["area", "region"])
    regions = ["north"] * 4 + ["south"] * 4 + ["west"] * 4
    file = write_geojson(tmp_path, area=AREAS, region=regions)
    keys = {"area": ["region", "area"], "shapes": file, "shapes_key": ["region", "area"]}
    result = sae.estimate(**country.job(census=store, bootstrap=0, **keys))
    assert places(result._contents)["south:a005"] == 5


def test_boundaries_can_be_added_to_a_folder_of_the_first_format(tmp_path):
    shutil.copytree(FIXTURES / "v1/output", tmp_path / "out")
    contents = sae.load(tmp_path / "out")._contents
    assert outlines(contents) is None
    level = next(iter(contents.run["levels"]))
    names = contents.table.query("level == @level")["domain"].unique().tolist()
    drawn = outlines(attach(contents, write_geojson(tmp_path, name=names))[0])
    assert set(drawn.paths[level]) == set(names)
