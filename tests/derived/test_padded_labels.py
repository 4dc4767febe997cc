"""A label that differs from another only in spaces, or in how its accents are stored."""

import unicodedata

import pytest

import sae_dist as sae
from tests.derived.test_keys_across_files import CENSUS, SURVEY, assert_same, table
from tests.support.writers import coded, write

FRAMES = {"survey": SURVEY, "census": CENSUS}


def slipped(frame, name, label, twin):
    rows = frame.index[frame[name] == label][:3]
    return frame.assign(**{name: frame[name].mask(frame.index.isin(rows), twin)})


@pytest.mark.parametrize("key", FRAMES)
@pytest.mark.parametrize(
    "twin", [" tôle fine ", "tôle\xa0fine", unicodedata.normalize("NFD", "tôle fine")]
)
def test_a_level_joins_its_twin(key, twin):
    files = {name: own.replace({"roof": {"tin": "tôle fine"}}) for name, own in FRAMES.items()}
    files[key] = slipped(files[key], "roof", "tôle fine", twin)
    with pytest.warns(sae.InputWarning, match=f"{key}'s 'roof' .* taken as one: .* as 'tôle fine'"):
        assert_same(table(**files, formula="income ~ roof"), table(formula="income ~ roof"))


@pytest.mark.parametrize(
    ("key", "name", "label", "keys"),
    [
        ("survey", "area", "a001", {}),
        ("survey", "region", "north", {"method": "direct", "strata": "region"}),
        ("census", "region", "north", {"levels": ["region"]}),
        (
            "census",
            "roof",
            "tin",
            {"census_means": {"area": ["roof"]}, "formula": "income ~ roof_tin_by_area"},
        ),
    ],
)
def test_twins_join_in_any_role(key, name, label, keys):
    with pytest.warns(sae.InputWarning, match="taken as one"):
        found = table(**{key: slipped(FRAMES[key], name, label, f" {label}")}, **keys)
    assert_same(found, table(**keys))


def test_a_twin_then_matches_a_labelled_code(tmp_path):
    frame, labels = coded(SURVEY, "roof")
    survey, keys = write(frame, tmp_path / "s.dta", labels), {"formula": "income ~ roof"}
    with pytest.warns(sae.InputWarning, match="taken as one"):
        found = table(survey=survey, census=slipped(CENSUS, "roof", "tin", "tin "), **keys)
    assert_same(found, table(**keys))


def test_spellings_that_both_files_have_stay_apart():
    files = {name: own.replace({"roof": {"straw": "tin "}}) for name, own in FRAMES.items()}
    with pytest.warns(sae.InputWarning, match="look alike and are kept apart"):
        assert_same(table(**files, formula="income ~ roof"), table(formula="income ~ roof"))


def test_a_level_that_both_files_pad_is_joined_and_benchmarked():
    files = {name: slipped(own, "region", "north", "north ") for name, own in FRAMES.items()}
    keys = {"levels": ["region"], "benchmark": "region"}
    with pytest.warns(sae.InputWarning, match="taken as one"):
        found = table(**files, **keys)
    assert_same(found, table(**keys))


@pytest.mark.parametrize("key", FRAMES)
def test_a_padded_value_label_joins_its_twin(tmp_path, key):
    frame, labels = coded(slipped(FRAMES[key], "roof", "tin", "tin "), "roof")
    with pytest.warns(sae.InputWarning, match=f"{key}'s 'roof' .* as one: 'tin ' as 'tin'"):
        found = table(**{key: write(frame, tmp_path / "t.dta", labels)}, formula="income ~ roof")
    assert_same(found, table(formula="income ~ roof"))


def test_labelled_places_that_look_alike_stay_apart(tmp_path):
    frame, labels = coded(slipped(CENSUS, "region", "north", "north "), "region")
    with pytest.warns(sae.InputWarning, match="kept apart: 'north', 'north '"):
        found = table(census=write(frame, tmp_path / "c.dta", labels), levels=["region"])
    assert found.set_index("domain")["n_census"]["north "] == 3


@pytest.mark.parametrize("key", FRAMES)
@pytest.mark.parametrize("form", ["{:<8}", "{:>8}", "H{} "])
def test_padded_identifiers_link(key, form):
    def spelt(frame, form):
        return frame.assign(id=frame["id"].map(form.format))

    keys = {"method": "eb", "unit_id": "id"}
    files = {name: spelt(own, "H{}" if "H" in form else "{}") for name, own in FRAMES.items()}
    assert_same(table(**files | {key: spelt(FRAMES[key], form)}, **keys), table(**keys))


def test_a_padded_area_of_the_census_takes_its_twin_s_area_data():
    areas = CENSUS[["area"]].drop_duplicates().sort_values("area")
    light = areas.assign(light=[3, 1, 4, 1, 5, 9])
    keys = {"census": slipped(CENSUS, "area", "a002", "a002 "), "formula": "income ~ light"}
    whole = light.copy()
    whole.loc[-1] = ["a002 ", 4]
    with pytest.warns(sae.InputWarning) as caught:
        assert_same(table(area_data=light, **keys), table(area_data=whole, **keys))
    assert any("as they are spelt: 'a002 '" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore:The variance of the area effects")
def test_a_factor_of_area_data_joins_its_twin():
    areas = CENSUS[["area"]].drop_duplicates().sort_values("area")
    land = areas.assign(land=["hill", "plain"] * 3)
    with pytest.warns(sae.InputWarning, match="area_data's 'land' .* taken as one"):
        found = table(
            area_data=land.assign(land=[*land["land"][:5], "plain "]), formula="income ~ land"
        )
    assert_same(found, table(area_data=land, formula="income ~ land"))
