import re

import formulaic
import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.errors import Notes
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import read_table
from tests.support.countries import make_country


@pytest.fixture(scope="module")
def frame():
    """In one area and in order of welfare, which is the order of a prepared survey."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "y": np.arange(1.0, 61),
            "area": "a",
            "x": rng.normal(size=60),
            "z": rng.uniform(1, 5, 60),
            "k": rng.choice([2, 10, 33], 60),
            "roof": rng.choice(["tin", "straw", "tile"], 60),
            "sex": rng.choice(["m", "f"], 60),
        }
    )
    return frame.assign(**{"hh.size": frame["z"], "floor area": frame["z"], "âge": frame["x"]})


def design(frame, right):
    job = sae.Job(formula=f"y ~ {right}", area="area")
    survey = prepare_survey(read_table(frame, "survey"), job, Notes(), Needs())
    return pd.DataFrame(survey.x[np.argsort(survey.welfare)], columns=list(survey.design.columns))


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "x + roof",
        "roof * sex",
        "x * roof",
        "x:roof",
        "roof:sex",
        "roof / x",
        "0 + roof + sex",
        "x + roof - 1",
        "0 + x:roof:sex",
        "(x + z + sex)**2",
        "x * z - x:z",
        "C(k) + C(k):x",
        "C(roof, contr.treatment('tin'))",
        "hh.size + `floor area`:sex + âge",
        "I(x**2) + I(-x / z + 1)",
        "log(z) + np.sqrt(z) + exp(x)",
        "log(`floor area`)",
        "center(x) + scale(z) + center(log(z)):sex",
    ],
)
def test_the_design_equals_formulaics(frame, right):
    expected = formulaic.model_matrix(right, frame)
    found = design(frame, right)
    assert sorted(found) == sorted(expected)
    np.testing.assert_allclose(found[list(expected)], expected.astype(float), atol=1e-14)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2 + 1)", lambda d: d.x**2 + 1),
        ("I(-x^2)", lambda d: -(d.x**2)),
        ("log(hh.size)", lambda d: np.log(d.z)),
        ("I(x > 0)", lambda d: d.x > 0),
        ("I(k == 10)", lambda d: d.k == 10),
        ("I(roof == 'tin')", lambda d: d.roof == "tin"),
        ("I(roof != 'tin')", lambda d: d.roof != "tin"),
        ("I((x > 0) & (sex == 'm'))", lambda d: (d.x > 0) & (d.sex == "m")),
        ("I((x > 0) + (z > 2))", lambda d: 1 * (d.x > 0) + (d.z > 2)),
        ("minimum(z, 3)", lambda d: d.z.clip(upper=3)),
    ],
)
def test_a_term_has_the_value_that_r_users_expect(frame, term, expected):
    np.testing.assert_allclose(design(frame, term).iloc[:, 1], expected(frame).astype(float))


def test_a_base_level_can_be_chosen(frame):
    found = design(frame, "C(k, base=10)")
    assert list(found) == ["Intercept", "C(k, base=10)[T.2]", "C(k, base=10)[T.33]"]
    np.testing.assert_array_equal(found.iloc[:, 2], frame["k"] == 33)


def test_categorical_columns_are_factors_whatever_their_categories(frame):
    banded = frame.assign(k=frame["k"].astype("category"), z=pd.cut(frame["z"], [0, 3, 9]))
    found = design(banded, "k + z")
    assert list(found) == ["Intercept", "k[T.10]", "k[T.33]", "z[T.(3, 9]]"]
    np.testing.assert_array_equal(found["z[T.(3, 9]]"], frame["z"] > 3)


@pytest.mark.parametrize(
    "term",
    [
        "open('{path}', 'w')",
        "I(open('{path}', 'w').write('x'))",
        "{{open('{path}', 'w')}}",
        "C(open('{path}', 'w'))",
        "C(roof, base=open('{path}', 'w'))",
        "np.savetxt('{path}', x)",
        "I(x.to_csv('{path}'))",
        "__import__('pathlib').Path('{path}').touch()",
        "I([open('{path}', 'w') for _ in x])",
        "I((lambda: open('{path}', 'w'))())",
    ],
)
def test_a_formula_cannot_run_code(frame, tmp_path, term):
    with pytest.raises(sae.InputError, match="formula"):
        design(frame, term.format(path=tmp_path / "made"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ rof", "The survey has no column 'rof'. Did you mean 'roof'?"),
        ("y ~ lgo(z)", "Did you mean 'log'?"),
        ("y ~ log(z, 2)", "log() takes 1 plain argument"),
        ("y ~ I(x - x.mean())", "'x.mean' is not a listed function"),
        ("y ~ I(k & x > 0)", "Put each comparison in brackets"),
        ("y ~ I(x > 0 & z < 2)", "Put each comparison in brackets"),
        ("y ~ x + (1 | area)", "Leave (1 | area) out"),
        ("y ~ x | z", "Cannot read the formula"),
        ("y ~ x + (x | area)", "Cannot read the formula"),
        ("y ~ x +", "Cannot read the formula"),
        ("y ~ (x", "Cannot read the formula"),
        ("y ~ .", "Cannot read the formula"),
        ("x + z", "Cannot read the formula"),
        ("", "Cannot read the formula"),
        ("log(y) ~ x", "To take logs, set `transform`"),
        ("y + z ~ x", "must be one column"),
        ("y ~ 0", "needs covariates"),
        ("y ~ x + log(y)", "cannot use welfare"),
        ("y ~ 2:x", "bare number"),
        ("y ~ area", "'area' is 'a' in every survey row"),
        ("y ~ C(roof, base='tim')", "no level 'tim'. Did you mean 'tin'?"),
        ("y ~ I(roof == 'slate')", "'roof' is never 'slate' in the survey"),
        ("y ~ log(roof)", "'roof' must be numbers, but is text in 60 rows"),
        ("y ~ log(y0)", "'log(y0)' is infinite or undefined in 1 survey row."),
        ("y ~ scale(log(y0))", "'scale(log(y0))' is infinite or undefined in 1 survey row."),
    ],
)
def test_a_wrong_formula(frame, formula, message):
    with pytest.raises(sae.InputError, match=re.escape(message)):
        sae.fit(survey=frame.assign(y0=frame["y"] - 1), formula=formula, area="area")


@pytest.fixture(scope="module")
def country():
    return make_country()


def means(country, formula, change=lambda frame: frame, **keys):
    keys = {"survey": change(country.survey), "census": change(country.census)} | keys
    job = country.job(formula=formula, indicators="mean", bootstrap=0, **keys)
    return sae.estimate(**job).table["estimate"]


def test_small_integers_do_not_overflow(country):
    def change(frame):
        a, b = 20 * frame["size"], 100 + 100 * frame["urban"]
        return frame.assign(
            a=a.astype("uint8"), b=b.astype("uint8"), aa=1.0 * a * a, ab=1.0 * a * b
        )

    found = means(country, "income ~ I(a^2) + a:b", change)
    np.testing.assert_allclose(found, means(country, "income ~ aa + ab", change), rtol=1e-6)


def test_a_threshold_means_the_same_in_single_precision(country):
    def change(frame):
        return frame.assign(k=1 + frame["size"] / 10)

    census = change(country.census).astype({"k": "float32"})
    found = means(country, "income ~ I(k > 1.2) + I(-k == -1.4)", change, census=census)
    expected = means(country, "income ~ I(size > 2) + I(size == 4)")
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_center_and_scale_use_the_surveys_constants_in_the_census(country):
    found = means(country, "income ~ scale(school) + center(size)")
    np.testing.assert_allclose(found, means(country, "income ~ school + size"), rtol=1e-6)


def test_levels_are_matched_by_name_across_files_and_partitions(country, tmp_path):
    def dummies(frame):
        return frame.assign(tile=frame["roof"] == "tile", tin=frame["roof"] == "tin")

    survey = country.survey.astype({"roof": pd.CategoricalDtype(["tin", "slate", "straw", "tile"])})
    census = country.census.astype({"roof": pd.CategoricalDtype(["tile", "tin", "straw"])})
    # Small partitions of sorted rows each see other levels, in another order.
    store = sae.ingest(census.sort_values("roof"), tmp_path / "s", area="area", partition_rows=80)
    found = means(country, "income ~ roof", survey=survey, census=store)
    np.testing.assert_allclose(found, means(country, "income ~ tile + tin", dummies), rtol=1e-5)


@pytest.mark.parametrize("side", ["survey", "census"])
def test_codes_match_as_text_in_one_file_and_numbers_in_the_other(country, side):
    frame = getattr(country, side)
    spelt = {side: frame.assign(size="0" + frame["size"].astype(str))}
    expected = means(country, "income ~ C(size)")
    np.testing.assert_array_equal(means(country, "income ~ C(size)", **spelt), expected)


def test_census_rows_that_the_formula_cannot_take_are_counted(country):
    def refused(formula, message, **columns):
        with pytest.raises(sae.InputError, match=re.escape(message)):
            means(country, formula, census=country.census.assign(**columns))

    early = country.census.index < 3
    roof, size = country.census["roof"], country.census["size"]
    refused(
        "income ~ roof",
        "'roof' has levels in 3 census rows that the survey never has: 'slate' (3)",
        roof=roof.mask(early, "slate"),
    )
    refused("income ~ roof", "levels in 1,800 census rows", roof=pd.factorize(roof)[0])
    refused(
        "income ~ size",
        "The census's 'size' must be numbers, but is text in 3 rows: 'many' (3)",
        size=size.astype(str).mask(early, "many"),
    )
    refused(
        "income ~ log(size)",
        "'log(size)' is infinite or undefined in 3 census rows",
        size=size.mask(early, 0),
    )
