"""`withhold_below`, in every file that a run writes."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import sae_dist as sae
from tests.results.test_exports import RANKS, read_excel, read_layer, read_stata, write_squares
from tests.support.countries import make_country

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
# a001 is alone in the north. a004 and a005, which has no survey, share the south.
COUNTRY = make_country((150, 30, 150, 150, 39, 20, 40, 150, 150, 150, 150, 150), surveyed=15)
SMALL = ["a001", "a004", "a005"]
# a000 protects a001. Among direct estimates a004 is alone too, and a006 protects it.
WITHHELD = ["a000", "a001", "a004", "a005", "a006"]
VALUES = ["estimate", "mse", "cv", "lower", "upper", "mc_se"]
METHODS = [
    "census-eb",
    "direct",
    {"name": "fay-herriot", "formula": "income ~ urban"},
    {"name": "m-quantile", "bootstrap": 0},
]


def run(**keys):
    usual = {"indicators": ["mean", "fgt0"], "household_size": "size", "withhold_below": 40}
    return sae.estimate(**COUNTRY.job(**usual | {"levels": ["region"], "bootstrap": 0} | keys))


def empty(result):
    table = result.summary()
    return sorted(set(table.loc[table["reliability"] == "withheld", "domain"]))


def numbers_in(path):
    found = re.findall(r"\d+\.\d+(?:e[-+]?\d+)?", path.read_text("utf-8"))
    return np.array(found, float)


def tables_by_area(record):
    if isinstance(record, dict) and isinstance(record.get("area"), list):
        yield record
    elif isinstance(record, dict | list):
        for each in record.values() if isinstance(record, dict) else record:
            yield from tables_by_area(each)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The same job's output, whole and with areas withheld."""
    root = tmp_path_factory.mktemp("withholding")
    shapes = write_squares(root / "areas.geojson", sorted(set(COUNTRY.people["area"])))
    for name, least in [("whole", 0), ("public", 40)]:
        result = run(method=METHODS, bootstrap=10, withhold_below=least, shapes=shapes)
        result.save(root / name, report=bool(least))
    return root / "whole", root / "public"


@pytest.fixture(scope="module")
def public(folders):
    return sae.load(folders[1])


@pytest.mark.slow
def test_small_domains_are_left_empty_and_no_other_changes(folders, public):
    expected = sae.load(folders[0]).table.copy()
    expected.loc[expected["domain"].isin(WITHHELD), VALUES] = np.nan
    assert_frame_equal(public.table, expected)
    assert empty(public) == WITHHELD
    assert "3 domains with fewer than 40 census households are withheld" in str(public.warnings)
    for table in (
        pd.read_csv(folders[1] / "estimates.csv"),
        pd.read_parquet(folders[1] / "estimates.parquet"),
    ):
        assert_allclose(table[VALUES], expected[VALUES])
    domains = pd.read_parquet(folders[1] / "domains.parquet")
    assert_array_equal(domains["people"].isna(), domains["domain"].isin(WITHHELD))


@pytest.mark.parametrize("method", ["census-eb", "direct", "fay-herriot"])
def test_their_replicates_are_empty(folders, method):
    whole, shown = (zarr.open_group(f / "replicates.zarr", mode="r")[method] for f in folders)
    expected, small = whole["error"][:], np.isin(whole["domain"][:].tolist(), WITHHELD)
    assert np.isfinite(expected[small]).any()
    expected[small] = np.nan
    assert_array_equal(shown["error"][:], expected)


def test_the_fits_and_the_review_keep_only_their_names_and_sizes(folders, public):
    names = [path.name for path in folders[1].glob("fit*.json")]
    assert len(names) == 3
    for name in names:
        whole, shown = (tables_by_area(json.loads((f / name).read_text())) for f in folders)
        for before, after in zip(map(pd.DataFrame, whole), map(pd.DataFrame, shown), strict=True):
            values = before.columns.difference(["area", "n_survey"])
            blank = after[values].isna().all(axis=1)
            assert blank[before["area"].isin(WITHHELD)].all()
            assert not blank.all()
            before.loc[blank, values] = np.nan
            assert_frame_equal(after, before)
    whole, shown = ((folder / "review.json").read_text() for folder in folders)
    assert [name for name in [*WITHHELD, "a007"] if name in shown] == ["a007"]
    assert "a001" in whole
    assert public.model.area_effects["effect"].isna().sum() == 4
    assert "sigma2_u" in str(public.model) + str(public.model.to_dict())


def test_no_file_of_text_has_their_figures(folders):
    table = sae.load(folders[0]).table
    means = table[table["domain"].isin(WITHHELD) & (table["indicator"] == "mean")]
    secret = means["estimate"].dropna().to_numpy()[:, None]
    leaking = [
        {
            path.name
            for path in [*folder.glob("*.json"), *folder.glob("*.csv"), *folder.glob("*.html")]
            if np.isclose(secret, numbers_in(path), rtol=5e-6, atol=0).any()
        }
        for folder in folders
    ]
    assert "estimates.csv" in leaking[0]
    assert not leaking[1]


@pytest.mark.parametrize(("name", "read"), [("a.xlsx", read_excel), ("a.dta", read_stata)])
def test_an_export_has_only_their_sizes(public, tmp_path, name, read):
    public.export(tmp_path / name)
    table = read(tmp_path / name).astype(object)
    rows = table[table["domain"].isin(WITHHELD)]
    assert set(rows["reliability"]) == {"withheld"}
    figures = rows[[*VALUES, *RANKS, "people", "poor", "poor_lower", "poor_upper"]]
    assert (figures.isna() | (figures == "")).all(axis=None)


def test_so_has_a_geopackage(public, tmp_path):
    public.export(tmp_path / "a.gpkg")
    rows = read_layer(tmp_path / "a.gpkg", "area").loc[WITHHELD].dropna(axis="columns", how="all")
    grades = rows.filter(like="reliability")
    assert set(rows) - set(grades) == {"fid", "geom", "n_survey", "n_census"}
    assert (grades == "withheld").all(axis=None)


def test_they_are_neither_ranked_nor_compared(public):
    ranks = public.ranks("fgt0")
    assert ranks["domain"][7:].tolist() == WITHHELD
    assert ranks[RANKS][7:].isna().all(axis=None)
    assert ranks["rank"][:7].tolist() == list(range(1, 8))
    with pytest.raises(sae.InputError, match="is withheld in 'a001'"):
        public.difference("a002", "a001", "fgt0")


def test_what_was_at_risk_is_told_to_the_publisher_and_is_in_no_file(tmp_path):
    survey = COUNTRY.survey.drop(COUNTRY.survey.query("area == 'a003'").index[1:])
    with pytest.warns(sae.InputWarning) as caught:
        result = run(method="direct", survey=survey)
    advice = [str(each.message) for each in caught if "publisher" in str(each.message)]
    assert "give away 'a001', 'a004', so the run also withholds 'a000', 'a006'" in advice[0]
    assert "a household's welfare: 'a003'" in advice[1]
    result.save(tmp_path)
    for name in ("a.xlsx", "a.dta"):
        result.export(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "a.xlsx") as workbook:
        workbook.extractall(tmp_path / "unzipped")
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert written.count(b"fewer than 40 census households") == 3
    assert not re.search(rb"publisher|give away|ubtraction|household.{1,6}s welfare", written)


@pytest.mark.parametrize("rich", [["a001"], ["a001", "a003"]])
def test_no_saved_warning_says_that_nobody_is_poor_there(rich):
    survey = COUNTRY.survey.copy()
    survey.loc[survey["area"].isin(rich), "income"] += 100
    result = run(method="direct", survey=survey, poverty_line=25)
    said = [text for text in result.warnings if "nobody is poor" in text]
    assert [re.findall(r"in (\w+) domains \((.*?)\)", text) for text in said] == [
        [("some", "'a003'")]
    ] * (len(rich) - 1)


def test_a_long_list_of_domains_in_a_warning_is_not_counted():
    warnings = run(method="direct", poverty_line=1).warnings
    assert "cannot be estimated in many domains, where" in str(warnings)


def test_details_of_a_method_leave_them_out():
    result = run(indicators=["rmpg", "mean"], poverty_line=7, draws=20, benchmark="area", levels=[])
    record = result.run["methods"]["census-eb"]
    named = {each["domain"] for each in record["defined_in_share_of_draws"]}
    assert named
    assert not named & set(SMALL)
    assert record["benchmark_targets"]["a001"] == [None] != record["benchmark_targets"]["a000"]


def test_draws_of_the_posterior_are_withheld(tmp_path):
    run(method="hb", draws=5).save(tmp_path, report=False)
    group = zarr.open_group(tmp_path / "replicates.zarr", mode="r")["hb"]
    assert group["domain"][:][np.isnan(group["error"][:]).all(axis=(1, 2))].tolist() == [
        "a000",
        *SMALL,
    ]


def test_with_no_census_the_survey_gives_the_size():
    survey = COUNTRY.survey.drop(COUNTRY.survey.query("area == 'a003'").index[4:])
    result = run(method="direct", census=None, survey=survey, withhold_below=5, levels=[])
    assert empty(result) == ["a003"]
    assert "fewer than 5 survey rows" in str(result.warnings)


def test_a_table_of_areas_must_give_their_sizes():
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"area": range(9), "y": rng.normal(size=9), "v": 0.1, "n": range(8, 17)})
    keys = {"survey": areas, "formula": "y ~ 1", "area": "area", "sampling_variance": "v"}
    keys |= {"method": "fay-herriot", "withhold_below": 10, "bootstrap": 0}
    with pytest.raises(sae.InputError, match="needs the size of each area"):
        sae.estimate(**keys)
    for key in ("census_count", "sample_size"):
        assert empty(sae.estimate(**keys, **{key: "n"})) == ["0", "1"]
