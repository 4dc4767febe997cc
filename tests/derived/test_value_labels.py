"""Value labels say what a code means, and a job that takes codes as numbers heeds them."""

import re
import tomllib
import warnings

import pyarrow as pa
import pytest

import sae_dist as sae
from sae_dist.inputs.values.label_meanings import says_missing
from sae_dist.inputs.values.labelled_numbers import count_codes, no_amounts
from sae_dist.inputs.values.regions import Region, agree
from tests.derived.test_keys_across_files import CENSUS, NUMBERS, SURVEY, assert_same, table
from tests.support.writers import write

FRAMES = {"survey": SURVEY, "census": CENSUS}
SEXES = {1: "Male", 2: "Female"}


def warned(**keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = table(**keys)
    return found, [str(each.message) for each in caught if each.category is sae.InputWarning]


def advised(warning):
    return tomllib.loads(re.search(r"as in (read\..*?\})\.", warning)[1])


def holed(frame, name, code):
    return frame.assign(**{name: [code] * 4 + frame[name].tolist()[4:]})


def sexed(frame, labels=SEXES):
    codes = {text[0].lower(): code for code, text in labels.items()}
    return frame.assign(sex=frame["sex"].map(codes))


@pytest.mark.parametrize(
    "label",
    [
        *("Not stated", "NOT REPORTED/MISSING", "NIU (not in universe)", "Don’t know", "DK/NA"),  # noqa: RUF001
        *("9. Refused", "[9] Missing", "N/A", "n.a.", "Age unknown", "Non-response", "dont know"),
        *("No sabe / No responde", "NS/NR", "Ignorado", "Sin información", "Não sabe", "NSP"),
        *("Sem declaração", "Non déclaré", "Ne sait pas", "Keine Angabe", "Weiß nicht", "Refus"),
        *("Tidak tahu", "Không biết", "Нет ответа", "غير مبين", "لا أعرف", "不知道"),
        *("Not responded", "Undefined", "Not defined", "Not mentioned", "Unclassified", "NaN"),
        *("Invalid code", "No declaró", "NotStated", "NOT_DEFINED", "DontKnow", "Did not reply"),
        *("Age not indicated", "Could not be determined", "Sin clasificar", "No contestó"),
        *("Não declarou", "Non défini", "Non specificato", "Nicht angegeben", "Código inválido"),
    ],
)
def test_labels_that_say_missing(label):
    assert says_missing("9", label)


@pytest.mark.parametrize(
    "label",
    [
        *("None", "No", "No education", "Refuse collected", "Missing teeth", "Not married", "9"),
        *("Secondary, grade unknown", "No sabe leer ni escribir", "Não sabe ler", "9 or more"),
        *("Na Trang", "Blanco", "Not working", "Ne sait pas lire", "Never attended", "A/B"),
        *("No schooling", "Not employed", "Unemployed", "Unclassified road", "Sem classe"),
        *("Not elsewhere classified", "Contrato indefinido", "Inválido", "No informal", "Union"),
        *("No trabajó", "Sin instrucción", "Not registered", "Non-state", "NotMarried"),
    ],
)
def test_labels_that_do_not(label):
    assert not says_missing("9", label)


@pytest.mark.parametrize(
    ("values", "labels", "codes"),
    [
        ([1, 3, 6, 9], {9: "ei tietoa"}, [9]),
        ([0, 1, 6], {0: "Not mentioned"}, [0]),
        ([0, 1], {0: "Not mentioned", 1: "Mentioned"}, []),
        ([0, 40, 80, -1], {-1: "ei tietoa"}, [-1]),
        ([10, 900, 50000], {50000: "top coded"}, [50000]),
        ([1, 2, 3, 98], {1: "low", 2: "middle", 3: "high", 98: "other"}, [98]),
        ([18, 80, 99], {99: "99 years"}, []),
        ([0, 200, 300], {0: "none"}, []),
        ([1, 2, 9, 10], {1: "poorest", 10: "richest"}, []),
        ([-2, -1, 0, 1, 2], {-2: "much worse", -1: "worse", 0: "same", 1: "b", 2: "much b"}, []),
        ([1, 2, 3, 4, 5, 6], {1: "a", 2: "b", 3: "c", 4: "d"}, []),
        ([1, 2, 3], {9: "Not stated"}, []),
    ],
)
def test_labelled_codes_that_stand_apart(values, labels, codes):
    labels = {str(code): text for code, text in labels.items()}
    assert no_amounts(count_codes(pa.chunked_array([values]), labels), labels) == list(
        map(str, codes)
    )


@pytest.mark.parametrize(
    ("key", "name", "keys"),
    [
        ("survey", "income", {}),
        ("survey", "size", {"method": "direct", "survey_weight": "size"}),
        ("survey", "school", {"formula": "income ~ I(school >= 0)"}),
        ("census", "school", {}),
        ("census", "size", {"formula": "income ~ school", "household_size": "size"}),
    ],
)
def test_a_code_labelled_as_missing_is_counted_and_the_advice_works(tmp_path, key, name, keys):
    path = write(holed(FRAMES[key], name, 77), tmp_path / "t.sav", {name: {77: "No answer"}})
    (warning,) = [text for text in warned(**keys | {key: path})[1] if "as a number" in text]
    assert f"The {key}'s {name!r} has 77 ('No answer') in 4 rows" in warning
    found, rest = warned(**keys | {key: path}, **advised(warning), missing="drop")
    assert_same(found[NUMBERS], table(**keys | {key: FRAMES[key][4:]})[NUMBERS])
    assert not any("as a number" in text for text in rest)


def test_only_an_empty_list_says_that_labelled_codes_are_real(tmp_path):
    path = write(holed(CENSUS, "size", 7), tmp_path / "c.dta", {"size": {7: "DK", 8: "Refused"}})
    keys = {"census": path, "household_size": "size"}
    (warning,) = warned(**keys, read={"census": {"missing_values": {"size": [8]}}})[1]
    assert advised(warning) == {"read": {"census": {"missing_values": {"size": [8, 7]}}}}
    table(**keys, store=tmp_path / "s", read={"census": {"missing_values": {"size": []}}})


def test_a_store_gives_the_findings_of_its_files(tmp_path):
    census = holed(CENSUS.assign(age=CENSUS["school"] + 0.5), "age", 9)
    path = write(census, tmp_path / "c.dta", {"age": {9: "Ignorado"}})
    keys = {"formula": "income ~ age_by_area", "census_means": {"area": ["age"]}}
    store = sae.ingest(path, tmp_path / "store", area="area", partition_rows=100)
    for source in (path, path, store):
        warning = warned(census=source, **keys)[1][0]
        assert "census's 'age' has 9 ('Ignorado') in 4 rows" in warning


def test_a_side_table_s_labels_count_too(tmp_path):
    light = CENSUS[["area"]].drop_duplicates().assign(light=[3, 1, 4, 1, 5, 0])
    path = write(light, tmp_path / "l.dta", {"light": {0: "No data"}})
    with pytest.warns(sae.InputWarning, match=r"area_data's 'light' has 0 \('No data'\) in 1 row"):
        table(area_data=path, formula="income ~ light")


@pytest.mark.parametrize(("key", "other"), [("survey", "census"), ("census", "survey")])
def test_one_file_s_label_speaks_for_a_file_with_none(tmp_path, key, other):
    files = {other: write(FRAMES[other], tmp_path / "a.dta", {"size": {7: "Not stated"}})}
    frame = holed(FRAMES[key], "size", 7)
    keys = {"formula": "income ~ size"}
    (warning,) = warned(**files, **{key: frame}, **keys)[1]
    assert f"{key}'s 'size' has 7 ('Not stated' in the {other}) in 4 rows" in warning
    table(**files, **{key: write(frame, tmp_path / "b.dta", {"size": {99: "Unknown"}})}, **keys)


@pytest.mark.parametrize(
    ("labels", "keys"),
    [
        ({1: "Female", 2: "Male"}, {}),
        ({0: "FEMALE", 1: "male."}, {"formula": "income ~ school:log(sex)"}),
        ({1: "Female", 2: "Male"}, {"formula": "income ~ school", "error_scale": "~ I(sex)"}),
    ],
)
def test_codes_that_the_census_numbers_otherwise_are_changed_aloud(tmp_path, labels, keys):
    keys = {"formula": "income ~ I(sex == 1)"} | keys
    survey = write(sexed(SURVEY), tmp_path / "s.dta", {"sex": SEXES})
    census = write(sexed(CENSUS, labels), tmp_path / "c.sav", {"sex": labels})
    with pytest.warns(sae.InputWarning, match="census's codes are changed to the survey's"):
        found = table(survey=survey, census=census, **keys)
    assert_same(found, table(survey=sexed(SURVEY), census=sexed(CENSUS), **keys))


def test_a_column_that_is_a_level_too_takes_the_census_s_codes(tmp_path):
    keys, swapped = {"formula": "income ~ I(sex == 1)", "levels": ["sex"]}, {1: "Female", 2: "Male"}
    survey = write(sexed(SURVEY), tmp_path / "s.dta", {"sex": SEXES})
    census = write(sexed(CENSUS, swapped), tmp_path / "c.dta", {"sex": swapped})
    with pytest.warns(sae.InputWarning, match="survey's codes are changed to the census's"):
        found = table(survey=survey, census=census, **keys)
    assert_same(found, table(survey=sexed(SURVEY, swapped), census=sexed(CENSUS, swapped), **keys))


def test_partly_labelled_codes_are_compared_as_well(tmp_path):
    keys = {"formula": "income ~ I(size >= 2)"}
    survey = write(SURVEY, tmp_path / "s.dta", {"size": {1: "alone", 2: "pair"}})
    swapped = CENSUS.replace({"size": {1: 2, 2: 1}})
    census = write(swapped, tmp_path / "a.dta", {"size": {1: "pair", 2: "alone"}})
    with pytest.warns(sae.InputWarning, match="'pair: 1 to 2', 'alone: 2 to 1'"):
        assert_same(table(survey=survey, census=census, **keys), table(**keys))
    census = write(CENSUS, tmp_path / "b.dta", {"size": {1: "empty", 2: "alone", 3: "pair"}})
    with pytest.raises(sae.InputError, match="these share a code: 'empty = alone'"):
        table(survey=survey, census=census, **keys)
    census = write(CENSUS, tmp_path / "c.dta", {"size": {1: "seul", 2: "Pair"}})
    with pytest.warns(sae.InputWarning, match=r"matched by code: 'seul = alone'\. "):
        table(survey=survey, census=census, **keys)


def test_a_factor_matches_by_its_labels_in_any_case(tmp_path):
    labels = {1: "1. FEMALE", 2: "2. MALE"}
    survey = write(sexed(SURVEY), tmp_path / "s.dta", {"sex": SEXES})
    census = write(sexed(CENSUS, {1: "f", 2: "m"}), tmp_path / "c.dta", {"sex": labels})
    keys = {"formula": "income ~ sex"}
    assert_same(table(survey=survey, census=census, **keys), table(**keys))


def test_codes_that_no_label_covers_are_noticed(tmp_path):
    survey = write(sexed(SURVEY), tmp_path / "s.dta", {"sex": SEXES})
    with pytest.warns(sae.InputWarning, match="census has codes with no label .* such as '0'"):
        table(survey=survey, census=sexed(CENSUS, {0: "m", 1: "f"}), formula="income ~ I(sex == 1)")
    survey = write(holed(sexed(SURVEY), "sex", 3), tmp_path / "t.dta", {"sex": SEXES})
    with pytest.warns(sae.InputWarning, match="taken as numbers because it has 1 code with none"):
        table(survey=survey, census=sexed(CENSUS), formula="income ~ sex")


def test_a_top_code_in_one_file_only(tmp_path):
    capped = SURVEY.assign(size=SURVEY["size"].clip(upper=4))
    survey = write(capped, tmp_path / "s.dta", {"size": {4: "4 y más"}})
    with pytest.warns(sae.InputWarning, match=r"survey's 'size' stops at 4 .* minimum\(size, 4\)"):
        table(survey=survey, formula="income ~ size")
    keys = {"formula": "income ~ minimum(size, 4)"}
    assert_same(table(survey=survey, **keys), table(**keys))


def test_labels_that_are_the_real_numbers(tmp_path):
    labels = {"size": {code: str(code - 1) for code in range(1, 7)}}
    with pytest.warns(sae.InputWarning, match="labels name other numbers: '1 = 0'"):
        table(census=write(CENSUS, tmp_path / "c.dta", labels), formula="income ~ size")


def regions(folder, frame, north, south):
    halves = {"north": (frame[:30], north), "south": (frame[30:], south)}
    return [
        write(sexed(rows, labels), folder / f"{name}.dta", {"sex": labels})
        for name, (rows, labels) in halves.items()
    ]


def test_regions_that_swap_their_codes_take_the_survey_s(tmp_path):
    keys = {"formula": "income ~ I(sex == 1)"}
    survey = write(sexed(SURVEY), tmp_path / "s.dta", {"sex": SEXES})
    census = regions(tmp_path, CENSUS, SEXES, {1: "Female", 2: "Male"})
    with pytest.warns(sae.InputWarning, match="read by its labels"):
        found = table(survey=survey, census=census, **keys)
    assert_same(found, table(survey=sexed(SURVEY), census=sexed(CENSUS), **keys))
    with pytest.raises(sae.InputError, match=r"files do not mean the same .* 1 is 'Male' in"):
        warned(survey=sexed(SURVEY), census=census, **keys)


@pytest.mark.parametrize("key", ["survey", "census"])
def test_regions_that_give_one_label_two_codes(tmp_path, key):
    files = {name: sexed(frame) for name, frame in FRAMES.items()}
    files[key] = regions(tmp_path, FRAMES[key], SEXES, {0: "Female", 1: "Male"})
    found = warned(**files, formula="income ~ I(sex == 2)")[1]
    assert re.search(f"{key}'s files .* 'Female' is 2 in .*north.dta and 0 in", found[1])


@pytest.mark.parametrize("key", FRAMES)
@pytest.mark.parametrize(
    "keys", [{"formula": "income ~ sex"}, {"formula": "income ~ I(sex)"}, {"levels": ["sex"]}]
)
def test_a_label_that_regions_number_differently_is_one_label(tmp_path, key, keys):
    files = {n: write(sexed(f), tmp_path / f"{n}.dta", {"sex": SEXES}) for n, f in FRAMES.items()}
    split = {key: regions(tmp_path, FRAMES[key], {0: "Female", 1: "Male"}, SEXES)}
    found, (warning, *_) = warned(**files | split, **keys)
    assert "given one code: 'Female: 2 to 0'" in warning
    assert_same(found, table(**files, **keys))


@pytest.mark.parametrize(
    ("north", "south"),
    [
        ({1: "San José"}, {2: "San José"}),
        ({1: "San José", 2: "Centro"}, {3: "San José", 4: "Centro"}),
        ({1: "San José", 2: "Lima", 9: "Other"}, {3: "San José", 4: "Ica", 9: "Other"}),
        ({12: "San José", 99: "Other"}, {40: "San José", 99: "Other"}),
        ({1: "Lima", 2: "San José", 3: "San José"}, {1: "Lima", 4: "San José"}),
    ],
)
def test_places_of_one_name_in_two_regions_stay_apart(north, south):
    files = [
        Region("file", ["place"], value_labels={"place": {str(c): t for c, t in own.items()}})
        for own in (north, south)
    ]
    agreement = agree(files)
    assert not agreement.changed
    assert set(map(int, agreement.value_labels["place"])) == {*north, *south}


def test_one_code_then_names_a_missing_value_that_regions_number_differently(tmp_path):
    census = [
        write(holed(sexed(rows), "sex", c), tmp_path / f"{c}.dta", {"sex": SEXES | {c: "Unknown"}})
        for rows, c in ((CENSUS[:100], 9), (CENSUS[100:], 8))
    ]
    keys = {"survey": sexed(SURVEY), "formula": "income ~ I(sex > 1)"}
    warning = warned(census=census, **keys)[1][-1]
    assert "has 9 ('Unknown') in 8 rows" in warning
    found = warned(census=census, **keys, **advised(warning), missing="drop")[0]
    kept = sexed(CENSUS).drop(CENSUS.index[[*range(4), *range(100, 104)]])
    assert_same(found, table(census=kept, **keys))


def test_regions_that_word_a_missing_code_differently(tmp_path):
    census = [
        write(holed(rows, "size", 7), tmp_path / f"{text}.dta", {"size": {7: text}})
        for rows, text in ((CENSUS[:100], "Not stated"), (CENSUS[100:], "Unknown"))
    ]
    (warning,) = warned(census=census, household_size="size")[1]
    assert "has 7 ('Not stated') in 8 rows" in warning


def test_a_missing_label_can_be_named_where_regions_are_read_by_labels(tmp_path):
    labels = [SEXES | {9: "Not stated"}, {1: "Female", 2: "Male", 8: "Not stated"}]
    census = [
        write(holed(sexed(rows, own), "sex", max(own)), tmp_path / f"{max(own)}.dta", {"sex": own})
        for rows, own in zip((CENSUS[:100], CENSUS[100:]), labels, strict=True)
    ]
    survey = write(sexed(SURVEY), tmp_path / "s.dta", {"sex": labels[0]})
    keys = {"formula": "income ~ I(sex > 1)"}
    warning = warned(survey=survey, census=census, **keys)[1][-1]
    assert "has 'Not stated' in 8 rows" in warning
    found = warned(survey=survey, census=census, **keys, **advised(warning), missing="drop")[0]
    kept = sexed(CENSUS).drop(CENSUS.index[[*range(4), *range(100, 104)]])
    assert_same(found, table(survey=sexed(SURVEY), census=kept, **keys))
