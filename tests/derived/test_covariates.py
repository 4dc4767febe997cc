"""Derived columns must give what merging them into both files with pandas gives."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.census.store import partition_files
from sae_dist.cluster import Cluster
from sae_dist.errors import Notes
from sae_dist.workflow.sources import Sources
from tests.support.countries import make_country

COUNTRY = make_country((90, 400, *(120,) * 16), surveyed=25)
for frame in (COUNTRY.people, COUNTRY.survey):
    frame["ward"] = frame["id"] % 4  # its codes start again in every area
    frame["village"] = frame["area"] + "-" + frame["ward"].astype(str)
    frame["kids"] = frame["id"] % (frame["size"] + 1)
SURVEY = COUNTRY.survey
CENSUS = COUNTRY.census.assign(rooms=lambda c: c["id"] % 7, walls=lambda c: c["id"] % 3)
AREAS = pd.DataFrame(
    {
        "area": sorted(set(CENSUS["area"])),
        "light": np.random.default_rng(1).normal(size=18).round(2),
        "coast": ["yes", "no", "no", "yes", "no", "yes"] * 3,
        "line": np.arange(18) % 4 + 12,
    }
).sample(frac=1, random_state=1)
MEANS = {"formula": "income ~ school + rooms_by_area", "census_means": {"area": "rooms"}}
TABLE = {"formula": "income ~ school + light", "area_data": AREAS}


def run(**keys):
    defaults = {"census": CENSUS, "bootstrap": 0, "indicators": ["mean", "fgt0"]}
    return sae.estimate(**COUNTRY.job(**defaults | keys))


def assert_same(ours, theirs):
    pd.testing.assert_series_equal(ours.model.beta, theirs.model.beta, rtol=1e-6)
    pd.testing.assert_frame_equal(ours.table, theirs.table, rtol=1e-5, atol=1e-8)


def merged(table, key, census=CENSUS):
    files = {"survey": SURVEY, "census": census}
    return {name: frame.merge(table, how="left", on=key) for name, frame in files.items()}


@pytest.mark.parametrize(("format", "rows"), [("parquet", 150), ("zarr", 1500)])
def test_means_and_shares_by_area_cluster_and_region(tmp_path, format, rows):
    store = sae.ingest(CENSUS, tmp_path / "s", area="area", format=format, partition_rows=rows)
    made = {
        "rooms_by_area": (CENSUS["rooms"], ["area"]),
        "roof_tin_by_area": (CENSUS["roof"] == "tin", ["area"]),
        "walls_2_by_village": (CENSUS["walls"] == 2, ["village"]),
        "school_by_ward_area": (CENSUS["school"], ["ward", "area"]),
        "urban_by_region": (CENSUS["urban"], ["region"]),
    }
    census = CENSUS.assign(
        **{n: v.groupby([CENSUS[k] for k in by]).transform("mean") for n, (v, by) in made.items()}
    )
    survey = SURVEY.merge(census[["id", *made]], on="id")
    formula = "income ~ school:rooms_by_area + " + " + ".join(made)
    means = {
        "area": ["rooms", "roof", "size"],
        "village": ["C(walls)"],
        "ward:area": ["school"],
        "region": ["urban"],
    }
    keys = {"formula": formula, "method": ["census-eb", "eb"], "unit_id": "id"}
    ours = run(census=store, census_means=means, **keys)
    assert_same(ours, run(census=census, survey=survey, **keys))
    fitted = sae.fit(**COUNTRY.job(census=store, census_means=means, **keys))
    assert fitted.to_dict() == ours.model.to_dict()
    assert sae.open_census(store.path).columns == list(CENSUS)


def test_the_other_methods_see_the_same_columns():
    keys = {
        "formula": "income ~ light + rooms_by_area",
        "method": ["eblup", "fay-herriot", "direct"],
        "indicators": ["mean"],
        "poverty_line": None,
    }
    rooms = CENSUS.groupby("area")["rooms"].mean().rename("rooms_by_area")
    ours = run(area_data=AREAS, census_means={"area": "rooms"}, **keys)
    assert_same(ours, run(**merged(AREAS.join(rooms, on="area"), "area"), **keys))


def test_means_reach_real_workers_and_the_bootstrap(client):
    keys = {"census_means": {"village": "rooms"}, "formula": "income ~ rooms_by_village"}
    here, there = run(**keys, bootstrap=3), run(**keys, bootstrap=3, client=client)
    pd.testing.assert_frame_equal(here.table, there.table, check_exact=True)


def test_cells_count_as_their_units_and_empty_cells_as_nobody():
    cells = CENSUS.groupby(["area", "roof", "rooms"]).size().rename("n").reset_index()
    nobody = pd.DataFrame({"area": ["a000", "void"], "roof": "tin", "rooms": 99, "n": 0})
    keys = {
        "formula": "income ~ roof + rooms_by_area + roof_tile_by_area",
        "census_means": {"area": ["rooms", "roof"]},
    }
    with pytest.warns(sae.InputWarning, match="No household of the census is left in 1 area"):
        ours = run(census=pd.concat([cells, nobody]), census_count="n", **keys)
    assert_same(ours, run(**keys))
    with pytest.raises(sae.InputError, match="'n' must be a count, and is not in 2 rows"):
        run(census=pd.concat([cells, nobody.assign(n=-1)]), census_count="n", **keys)


def test_short_decimals_in_a_csv_are_numbers_and_keys_match_across_spellings(tmp_path):
    code = CENSUS["area"].str[1:]  # "007" in the census, 7 in the survey and 7.0 in the table
    census = CENSUS.drop(columns="area").assign(code=code, rooms=CENSUS["rooms"] / 2)
    census.to_csv(tmp_path / "c.csv", index=False)
    table = AREAS.assign(code=AREAS["area"].str[1:].astype(float)).drop(columns="area")
    table.to_csv(tmp_path / "t.csv", index=False)
    formula = "income ~ light + coast + rooms_by_area"
    ours = run(
        survey=SURVEY.assign(area=SURVEY["area"].str[1:].astype(int)),
        census=tmp_path / "c.csv",
        census_area="code",
        area_data=tmp_path / "t.csv",
        census_means={"area": "rooms"},
        formula=formula,
    )
    rooms = (CENSUS.groupby("area")["rooms"].mean() / 2).rename("rooms_by_area")
    theirs = run(**merged(AREAS.join(rooms, on="area"), "area"), formula=formula)
    pd.testing.assert_series_equal(ours.model.beta, theirs.model.beta)
    np.testing.assert_allclose(ours.table["estimate"], theirs.table["estimate"], rtol=1e-5)


def test_area_data_gives_terms_levels_lines_and_groups():
    keys = {
        "formula": "income ~ light + rooms_by_coast",
        "census_means": {"coast": "rooms"},
        "levels": ["coast"],
        "poverty_line": "line",
    }
    assert_same(run(area_data=AREAS, **keys), run(**merged(AREAS, "area"), **keys))


def test_area_data_by_cluster_with_a_census_that_excludes_the_survey():
    table = CENSUS[["area", "ward"]].drop_duplicates().assign(road=lambda t: np.sin(t.index))
    rest = CENSUS[~CENSUS["id"].isin(SURVEY["id"])]
    keys = {"formula": "income ~ road", "method": "eb", "census_excludes_survey": True}
    ours = run(census=rest, area_data=table, area_data_key=["area", "ward"], **keys)
    assert_same(ours, run(**merged(table, ["area", "ward"], rest), **keys))


def test_the_fingerprint_covers_the_joined_values_that_are_used():
    def fingerprint(table):
        return run(**TABLE | {"area_data": table}).run["fingerprints"]["census"]

    unsurveyed = AREAS["light"].mask(AREAS["area"] == "a002", 0.123)
    assert fingerprint(AREAS) == fingerprint(AREAS[::-1].assign(line=0))
    assert fingerprint(AREAS) != fingerprint(AREAS.assign(light=unsurveyed))


def test_a_task_carries_only_its_own_slice(tmp_path):
    store = sae.ingest(CENSUS, tmp_path / "s", area="area", partition_rows=400)
    table = AREAS.assign(light="label of " + AREAS["area"])
    job = sae.Job(**COUNTRY.job(**TABLE | {"census": store, "area_data": table}))
    with Cluster(threads=0) as cluster, Sources(job, cluster, Notes()) as sources:
        for file in partition_files(sources.census, ["area", "light"]):
            sent = set(re.findall(rb"label of (a\d+)", pickle.dumps(file)))
            assert sent == {area.encode() for area in file.read()["area"].to_pylist()}


def test_fit_opens_the_census_only_for_means():
    sae.fit(**COUNTRY.job(**TABLE, census="no-such-file.csv"))
    with pytest.raises(sae.InputError, match="`census_means` needs a `census`"):
        sae.fit(**COUNTRY.job(**MEANS, census=None))


def test_missing_census_values_are_left_out_of_the_means_only():
    census = CENSUS.assign(rooms=CENSUS["rooms"].mask(CENSUS["id"] % 10 == 0))
    with pytest.raises(sae.InputError, match="'rooms', which is missing in 241 census rows, by"):
        run(**MEANS, census=census)
    with pytest.warns(sae.InputWarning, match="Its means are those of the other rows"):
        ours = run(**MEANS, census=census, missing="drop")
    rooms = census.groupby("area")["rooms"].mean().rename("rooms_by_area").reset_index()
    assert_same(ours, run(**merged(rooms, "area"), formula=MEANS["formula"]))


def test_areas_that_the_table_lacks_can_be_dropped_but_not_silently():
    table = AREAS[AREAS["area"] != "a000"]
    with pytest.warns(sae.InputWarning) as caught:
        result = run(**TABLE | {"area_data": table}, missing="drop")
    assert "lacks some of the census's 'area': 'a000', in 90 rows" in str(caught[2].message)
    assert result.run["methods"]["census-eb"]["dropped"] == {
        "survey": {"light": {"a000": 25}},
        "census": {"light": {"a000": 90}},
    }


def respelt(frame, old, new):
    return frame.assign(area=frame["area"].replace(old, new))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (MEANS | {"census_means": ["rooms"]}, "it lists columns under their grouping"),
        (MEANS | {"formula": "income ~ room_by_area"}, "Did you mean 'rooms_by_area'?"),
        (MEANS | {"census_means": {"area": "C(rooms)"}}, "COLUMN_LEVEL_by_GROUP"),
        (MEANS | {"census": CENSUS.drop(columns="rooms")}, "the census has no column 'rooms'"),
        (MEANS | {"census": CENSUS.assign(rooms=np.inf)}, "text or infinite in 2,410 rows"),
        (MEANS | {"census": CENSUS.assign(rooms_by_area=1)}, "which the census already has"),
        (MEANS | {"survey": SURVEY.assign(rooms_by_area=1)}, "which the survey already has"),
        (MEANS | {"survey": respelt(SURVEY, "a001", "A1")}, "survey's 'area': 'A1', in 25 rows"),
        (
            {"formula": "income ~ size_by_rooms", "census_means": {"rooms": "size"}},
            "the survey has no",
        ),
        ({"formula": "income ~ size_by_id", "census_means": {"id": "size"}}, "an identifier"),
        ({"formula": "income ~ id_1_by_area", "census_means": {"area": "C(id)"}}, "200 levels"),
        (TABLE | {"area_data": pd.concat([AREAS, AREAS[:1]])}, "has several for 1 label"),
        (TABLE | {"area_data": respelt(AREAS, "a002", None)}, "has no 'area' in 1 row"),
        (
            TABLE | {"area_data": respelt(AREAS, "a002", "A2")},
            "census's 'area': 'a002', in 120 rows. Its own unmatched labels are 'A2'.",
        ),
        (TABLE | {"area_data": AREAS.drop(columns="area")}, "by 'area', has no column 'area'"),
        (TABLE | {"area_data": AREAS.assign(school=1)}, "'school', which the survey already has"),
        (TABLE | {"census": CENSUS.assign(light=1)}, "'light', which the census already has"),
        (
            TABLE | {"area_data": AREAS.assign(light=AREAS["light"].mask(AREAS["area"] == "a002"))},
            "missing in 120 census rows: 'light' in 120 rows, by area 'a002'",
        ),
        ({"area_data_key": "ward"}, "which the job does not give"),
        ({"equivalence_scale": "oecd"}, "Did you mean 'old-oecd'?"),
        ({"equivalence_scale": "per-capita"}, "needs `household_size`"),
        ({"equivalence_scale": "old-oecd", "household_size": "size"}, "`household_children`"),
        ({"household_children": "kids"}, "serves only the 'modified-oecd' and 'old-oecd'"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(sae.InputError, match=re.escape(message)):
        run(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"census_means": {"area": "rooms"}}, "add terms such as 'rooms_by_area'"),
        ({"area_data": AREAS}, "names no column of `area_data`"),
        ({"formula": "income ~ size_by_ward", "census_means": {"ward": "size"}}, "'area:ward'"),
        (
            TABLE | {"area_data": pd.concat([AREAS, AREAS[:1].assign(area="abroad")])},
            "1 row of `area_data`: 'abroad'",
        ),
    ],
)
def test_doubtful_input_is_announced(keys, message):
    with pytest.warns(sae.InputWarning, match=re.escape(message)):
        run(**keys)


@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        ("per-capita", [1, 4, 3, 2]),
        ("square-root", [1, 2, 3**0.5, 2**0.5]),
        ("modified-oecd", [1, 2.1, 2, 1.3]),
        ("old-oecd", [1, 2.7, 2.4, 1.5]),
    ],
)
def test_equivalence_scales(scale, expected):
    kind = SURVEY["id"] % 4  # alone, two adults and two children, three adults, two children
    survey = SURVEY.assign(size=np.array([1, 4, 3, 2])[kind], kids=np.array([0, 2, 0, 2])[kind])
    keys = {"household_size": "size", "poverty_line": "60% median"}
    ours = run(
        survey=survey.assign(income=survey["income"] * np.array(expected)[kind]),
        equivalence_scale=scale,
        household_children="kids" if "oecd" in scale else None,
        **keys,
    )
    assert_same(ours, run(survey=survey, **keys))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("kids", 9, "'kids' to lie between 0 and 'size'. Correct the 3 survey rows"),
        ("size", 0, "'size' to be at least 1"),
        ("kids", "two", "'kids' to be numbers, not text such as 'two' (3)"),
        ("kids", None, "missing in 3 survey rows: 'kids' in 3 rows"),
    ],
)
def test_a_household_that_has_no_scale_is_refused(column, value, message):
    values = SURVEY[column].astype(str if isinstance(value, str) else float)
    survey = SURVEY.assign(**{column: values.mask(SURVEY.index < 3, value)})
    keys = {"equivalence_scale": "old-oecd", "household_size": "size", "household_children": "kids"}
    with pytest.raises(sae.InputError, match=re.escape(message)):
        run(survey=survey, **keys)
    if value is None:
        with pytest.warns(sae.InputWarning, match="3 survey rows"):
            model = sae.fit(**COUNTRY.job(survey=survey, missing="drop", **keys))
        assert model.to_dict()["n_survey"] == len(SURVEY) - 3
