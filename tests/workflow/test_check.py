"""`check` finds every mismatch at once, agrees with `run`, and is silent on sampling noise."""

import re
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import sae_dist as sae
from sae_dist.cli.main import commands
from sae_dist.inputs.values.spelling import near_spellings
from tests.support.countries import FORMULA, make_country

COUNTRY = make_country((300,) * 9, surveyed=70, skewed=True)
SURVEY, CENSUS = COUNTRY.survey, COUNTRY.census


def check(**keys):
    return sae.check(**COUNTRY.job(bootstrap=0) | keys)


def gaps(findings):
    return [
        re.match("'(.*)' averages", text)[1] for text in findings.warnings if "averages" in text
    ]


def assert_one_each(messages, *phrases):
    assert [sum(phrase in text for text in messages) for phrase in phrases] == [1] * len(phrases)
    assert len(messages) == len(phrases), messages


def test_files_that_agree():
    findings = check()
    assert (findings.ok, findings.errors, findings.warnings) == (True, [], [])
    assert findings.areas["n_survey"].tolist() == [70, 70, 0] * 3
    shown = repr(findings)
    assert "Areas in both files: 6\nAreas in the census only: 3 ('a002', 'a005', 'a008')" in shown
    assert shown.endswith("0 errors, 0 warnings: the job can run.")


@pytest.mark.parametrize("partition_rows", [130, 5000])
def test_means_equal_those_of_pandas(tmp_path, partition_rows):
    survey = SURVEY.assign(w=1.0 + SURVEY["id"] % 5, psu=SURVEY["id"] % 7)
    census = CENSUS[CENSUS["area"] != "a000"]
    store = sae.ingest(census, tmp_path / "s", area="area", partition_rows=partition_rows)
    keys = {"survey": survey, "census": store, "survey_weight": "w", "cluster": "psu"}
    found = check(**keys).means.loc["school"]

    inside = survey[survey["area"] != "a000"]
    w = inside["w"] / inside["w"].sum()
    expected = inside["area"].map(census.groupby("area")["school"].mean())
    gap = inside["school"] - expected
    totals = (w * (gap - w @ gap)).groupby(inside["psu"]).sum()
    spread = census["school"][census["area"].isin(inside["area"])].var(ddof=0)
    assert found["survey"] == pytest.approx(w @ inside["school"], rel=1e-5)
    assert found["expected"] == pytest.approx(w @ expected, rel=1e-5)
    assert found["census"] == pytest.approx(census["school"].mean(), rel=1e-5)
    variance = max(7 * totals.var(), spread * (w @ w))
    assert found["se"] == pytest.approx(variance**0.5, rel=5e-3)


def test_cells_count_as_their_households():
    cells = CENSUS.groupby(["area", "urban", "roof"]).size().reset_index(name="n")
    formula = "income ~ urban + roof"
    found = check(census=cells, census_count="n", formula=formula).means
    pd.testing.assert_frame_equal(found, check(formula=formula).means, rtol=1e-4)


@pytest.mark.parametrize("side", ["survey", "census"])
@pytest.mark.parametrize(
    ("column", "change", "term"),
    [
        ("school", lambda x: x * 12, "school"),
        ("school", lambda x: x / 1000, "school"),
        ("urban", lambda x: x + 1, "urban"),
        ("urban", lambda x: x * 0 + (x.index % 50 == 0), "urban"),
        ("roof", lambda x: x.mask((x == "tile") & (x.index % 20 > 0), "straw"), "roof[T.tile]"),
    ],
)
def test_other_units_and_codes_are_flagged(side, column, change, term):
    frame = getattr(COUNTRY, side)
    changed = {side: frame.assign(**{column: change(frame[column])})}
    findings = check(formula=f"{FORMULA} + school:sex", transform="none", **changed)
    assert gaps(findings) == [term]
    assert findings.means["flagged"][term]


def test_other_units_of_a_rare_amount_are_flagged():
    def rent(frame, unit):
        return frame.assign(rent=unit * (frame["id"] % 30 == 0) * frame["size"])

    for unit, expected in ((1, []), (12, ["rent"]), (1 / 12, ["rent"])):
        keys = {"survey": rent(SURVEY, unit), "census": rent(CENSUS, 1), "transform": "none"}
        assert gaps(check(formula="income ~ rent", **keys)) == expected


def test_a_run_warns_alike_and_keeps_the_comparison(tmp_path):
    survey = SURVEY.assign(school=SURVEY["school"] * 100)
    with pytest.warns(sae.InputWarning, match=r"'school' averages .* survey's is \d+") as caught:
        sae.estimate(**COUNTRY.job(survey=survey, bootstrap=0)).save(tmp_path, report=False)
    findings, run = check(survey=survey), sae.load(tmp_path).run
    *before, gap = (str(each.message) for each in caught)
    assert before == findings.warnings
    assert gap.startswith("The model and the survey disagree")  # only a run has estimates
    assert run["methods"]["census-eb"]["comparison"] == findings.means.to_dict("index")
    assert run["tasks"] >= 3


def test_a_survey_of_unusual_areas_is_no_gap():
    def shifted(frame):
        return frame.assign(school=frame["school"] + 3 * frame["area"].isin(["a000", "a002"]))

    survey = shifted(SURVEY[(SURVEY["area"] == "a000") | (SURVEY.index % 8 == 0)])
    findings = check(survey=survey, census=shifted(CENSUS))
    school = findings.means.loc["school"]
    assert school["survey"] - school["census"] > 5 * school["se"]
    assert not gaps(findings)


def test_weights_undo_an_oversampling():
    chance = np.where(COUNTRY.people["urban"] == 1, 0.5, 0.05)
    drawn = np.random.default_rng(0).random(chance.size) < chance
    survey = COUNTRY.people.assign(w=1 / chance)[drawn]
    assert gaps(check(survey=survey)) == ["urban"]
    assert not gaps(check(survey=survey, survey_weight="w"))


def test_sampling_alone_is_not_flagged(tmp_path):
    """Long tails, rare values, and villages whose households are alike."""
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(600), 20)
    people = pd.DataFrame(
        {
            "area": village // 20,
            "village": village,
            "tail": rng.lognormal(0, 2, village.size),
            "rare": rng.lognormal(0, 1, village.size) * (rng.random(village.size) < 0.03),
            "piped": (rng.random(600) < 0.3)[village] * 1,
            "income": rng.lognormal(0, 1, village.size),
        }
    )
    store = sae.ingest(people, tmp_path / "s", area="area")
    keys = {"census": store, "formula": "income ~ tail + rare + piped"}
    for villages, cluster in [(15, "village"), (40, "village"), (60, None)] * 10:
        survey = people[np.isin(village, rng.choice(600, villages, replace=False))]
        findings = check(survey=survey, cluster=cluster, **keys)
        assert len(findings.means) == 3
        assert not gaps(findings)


def test_real_surveys_are_not_flagged(shared, tmp_path):
    schools = shared / "data/api"
    store = sae.ingest(schools / "apipop.csv.gz", tmp_path / "s", area="cname")
    keys = {"census": store, "formula": "api00 ~ meals + ell + stype + hsg", "area": "cname"}
    designs = {"apistrat": {"strata": "stype"}, "apiclus1": {"cluster": "dnum"}}
    for name, design in (designs | {"apiclus2": {"cluster": "dnum"}}).items():
        for known in ({}, design | {"survey_weight": "pw"}):
            findings = sae.check(survey=schools / f"{name}.csv", **keys, **known)
            assert len(findings.means) == 5
            assert not gaps(findings)


def test_a_level_on_one_side_only():
    for level in ("straw", "tin"):  # the base level has no column of its own
        findings = check(census=CENSUS.replace({"roof": {level: "tile"}}))
        count = (SURVEY["roof"] == level).sum()
        assert f"the census never has: '{level}' ({count})" in findings.warnings[0]
    findings = check(census=CENSUS.replace({"roof": {"straw": "Straw"}}))
    assert_one_each(findings.errors, "'Straw' may be the survey's 'straw'")
    assert_one_each(findings.warnings, "the census never has: 'straw'")


def test_a_level_of_areas_that_the_census_lacks_is_no_fault():
    survey = SURVEY.assign(roof=SURVEY["roof"].mask(SURVEY["area"] == "a000", "slate"))
    findings = check(survey=survey, census=CENSUS[CENSUS["area"] != "a000"])
    assert_one_each(findings.warnings, "The census lacks 1 area")


def test_misspelt_areas_get_their_near_spelling():
    towns = [
        "Gmünd",
        "Sankt Pölten",
        "Wels",
        "Feldkirchen",
        "Linz",
        "Graz",
        "Horn",
        "Tulln",
        "Ried",
    ]
    names = dict(zip(sorted(set(CENSUS["area"])), towns, strict=True))
    slips = {"a000": "GMUND", "a001": "Sankt Poelten", "a003": "Feldkrichen", "a004": "Bregenz"}
    findings = check(
        survey=SURVEY.replace({"area": names | slips}), census=CENSUS.replace({"area": names})
    )
    lacking = findings.areas[~findings.areas["in_census"]].set_index("area")["near"]
    assert lacking.dropna().to_dict() == {slips[a]: names[a] for a in ("a000", "a001", "a003")}
    assert len(lacking) == 4
    assert_one_each(findings.warnings, "'Feldkrichen' may be 'Feldkirchen'")


def test_near_spellings_among_100_000_areas():
    letters = np.random.default_rng(0).choice(list("abcdefghijklmnoprstuvz"), (100_000, 12))
    known = list(map("".join, letters.tolist()))
    slips = {name[:4] + name[5:]: name for name in known[::1000]}
    started = time.process_time()
    assert near_spellings(list(slips), known) == slips
    assert time.process_time() - started < 5
    assert near_spellings(["Ward 12", "10234"], ["Ward 13", "10235", "10-234"]) == {}


def test_every_fault_is_reported_at_once():
    survey = SURVEY.assign(
        income=SURVEY["income"].mask(SURVEY.index == 0, -1),
        urban=SURVEY["urban"].mask(SURVEY.index == 1),
        rooms=SURVEY["size"],
        area=SURVEY["area"].replace({"a004": "A-004"}),
    )
    census = CENSUS.assign(
        school=(CENSUS["school"] * 12).mask(CENSUS.index < 3),
        roof=CENSUS["roof"].mask(CENSUS.index == 5, "slate"),
    )
    findings = check(
        survey=survey,
        census=census,
        formula=f"{FORMULA} + sxe + rooms + log(size - 1)",
        levels=["regoin", "national"],
    )
    assert_one_each(
        findings.errors,
        "The survey has no column 'sxe'",
        "The census has no column 'sxe'",
        "The census has no column 'rooms'",
        "The census has no column 'regoin'",
        "'log(size - 1)' is infinite",
        "missing in 1 survey row: 'urban'",
        "not positive in 1 survey row",
        "missing in 3 census rows: 'school'",
        "never has: 'slate' (1)",
    )
    assert gaps(findings) == ["school"]
    assert "'A-004' may be 'a004'" in findings.warnings[0]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"method": "direct", "census": None},
        {"method": "direct", "formula": "income ~ absent"},
        {"method": ["direct", "fay-herriot", "census-eb"], "formula": "income ~ school"},
        {"method": "eb"},
        {"method": "eb", "unit_id": "sex"},
        {"census": None},
        {"survey": None},
        {"survey": "absent.csv", "census": "absent.parquet"},
        {"area": "absent"},
        {"formula": "income ~ ("},
        {"formula": "absent ~ school"},
        {"formula": "income ~ urban + I(1 - urban)"},
        {"survey": SURVEY.assign(area=SURVEY["area"] + "x")},
        {"survey": SURVEY.assign(school=None), "missing": "drop"},
        {"census": CENSUS.assign(school=None), "missing": "drop"},
        {"census": CENSUS.assign(school="many")},
        {"survey_weight": "absent", "pseudo_eb": True, "household_size": "absent"},
        {"poverty_line": "absent", "error_scale": "absent", "subarea": "absent"},
        {"census_count": "absent", "census_is_sample": True},
    ],
)
def test_check_refuses_just_what_a_run_refuses(keys):
    findings = check(**keys)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.InputWarning)
        try:
            sae.estimate(**COUNTRY.job(bootstrap=0) | keys)
        except sae.InputError as error:
            refusals = str(error).splitlines()
        else:
            refusals = []
    assert set(refusals) <= set(findings.errors)
    assert findings.ok == (not refusals)
    assert repr(findings)


def test_a_notebook_gets_escaped_html():
    survey = SURVEY.replace({"area": {"a000": "<i>"}, "roof": {"tin": "z<i>"}})
    page = check(survey=survey)._repr_html_()
    assert "<table" in page
    assert "&lt;i&gt;" in page
    assert "<i>" not in page


def test_the_command_exits_as_a_run_would(tmp_path):
    SURVEY.to_csv(tmp_path / "s.csv", index=False)
    CENSUS.to_csv(tmp_path / "c.csv", index=False)
    job = tmp_path / "job.toml"
    job.write_text(f'survey = "s.csv"\ncensus = "c.csv"\nformula = "{FORMULA}"\narea = "area"')
    fine = CliRunner().invoke(commands, ["check", str(job)])
    assert (fine.exit_code, fine.stderr) == (0, "")
    wrong = CliRunner().invoke(commands, ["check", str(job), "--set", "levels=[x, y]"])
    assert wrong.exit_code == 2
    assert wrong.stdout.endswith("2 errors, 0 warnings: the job cannot run.\n")


def test_fit_gives_fay_herriot_the_census():
    keys = COUNTRY.job(method="fay-herriot", formula="income ~ urban", indicators="mean")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.InputWarning)
        assert sae.fit(**keys).to_dict() == sae.estimate(**keys).model.to_dict()
    with pytest.raises(sae.InputError, match="needs a `census`"):
        sae.fit(**keys | {"census": None})
