import gzip
import re

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from tests.support.countries import FORMULA, make_country


@pytest.fixture(scope="module")
def survey():
    return make_country().survey


def fit(survey, formula=FORMULA, **keys):
    return sae.fit(survey=survey, formula=formula, area="area", **keys).to_dict()


def written(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


FORMS = {
    "plain.csv": lambda d: d.to_csv(index=False),
    "index.csv": lambda d: d.to_csv(),
    "bom.csv": lambda d: d.set_index("area").to_csv().encode("utf-8-sig"),
    "WINDOWS.CSV": lambda d: d.to_csv(index=False, lineterminator="\r\n"),
    "quoted.csv": lambda d: d.to_csv(index=False, quoting=1),
    "padded.csv": lambda d: d.rename(columns=" {} ".format).to_csv(index=False),
    "blank lines.csv": lambda d: "\n" + d.to_csv(index=False, lineterminator="\n\n"),
    "notes[1].csv": lambda d: d.assign(note='two\n"lines", here').to_csv(index=False),
    "packed.csv.gz": lambda d: gzip.compress(d.to_csv(index=False).encode()),
    "typed.parquet": lambda d: d.to_parquet(),
    "indexed.parquet": lambda d: d.set_index("area").to_parquet(),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_survey_file_gives_the_fit_of_the_frame(survey, tmp_path, name):
    assert fit(written(tmp_path, name, FORMS[name](survey))) == fit(survey)


def test_a_survey_in_several_files_or_any_order_gives_the_same_fit(survey, tmp_path):
    survey[90:].to_csv(tmp_path / "a.csv", index=False)
    survey[:90].iloc[::-1, ::-1].to_csv(tmp_path / "b.csv", index=False)
    assert fit(tmp_path / "*.csv") == fit(survey)


def test_pandas_own_types_give_the_same_fit(survey):
    expected = fit(survey)
    assert fit(survey.convert_dtypes()) == expected
    assert fit(survey.convert_dtypes(dtype_backend="pyarrow")) == expected
    assert fit(survey.astype(object)) == expected
    assert fit(survey.astype({"urban": bool, "roof": "category"}).set_index("area")) == expected


GOOD = "area,income\na,1\nb,2\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.csv", "", "x.csv is empty"),
        ("x.csv", "area,income\n", "has no rows"),
        ("x.csv", "\n \n", "x.csv is empty"),
        ("x.csv", "1,2\n3,4\n", "seems to have no header"),
        ("x.csv", b"PAR1" + GOOD.encode(), "seems to be Parquet"),
        ("x.csv", GOOD.encode() + bytes(99), "it has zero bytes"),
        ("x.csv", GOOD.encode("utf-16")[:-1], "damaged, cut short"),
        ("x.csv", "area,income\nÄö,1\n".encode() + b"\xe4,2\n", "line 3 is not in that"),
        ("x.csv", "area,income\n1,1,5\n2,2,5\n", "row 2 has 3 fields where the header has 2"),
        ("x.csv", "Title\n" + GOOD + "secret,1,2", "row 5 has 3 fields"),
        ("x.csv", GOOD + "secret", "row 4 has 1 fields where the header has 2"),
        ("x.csv", 'area,income\na,"1\nsecret,2\nc,3\n', "quotation mark that is never closed"),
        ("x.csv", "area,income,income\na,1,2\n", "more than one column named 'income'"),
        ("x.csv.gz", gzip.compress(GOOD.encode(), mtime=0)[:-9], "damaged, cut short"),
        ("x.csv.gz", GOOD, "seems to be plain text"),
        ("x.parquet", GOOD, "seems to be plain text"),
        ("x.parquet", "", "damaged, cut short"),
        ("x.dta", GOOD, "seems to be plain text"),
        ("x.dbf", GOOD, "name must end in one of .csv"),
        ("x.csv", None, "There is no file"),
    ],
)
def test_an_unreadable_file_is_refused_by_both_readers(tmp_path, name, content, message):
    path = tmp_path / name if content is None else written(tmp_path, name, content)
    for read in (fit, lambda path: sae.ingest(path, tmp_path / "store", area="area")):
        with pytest.raises(sae.InputError, match=re.escape(message)) as caught:
            read(path)
        assert "secret" not in str(caught.value)
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize("word", ["", "NA", ".", " "])
@pytest.mark.parametrize("term", ["size", "C(size)"])
def test_missing_words_among_numbers_are_missing(survey, tmp_path, word, term):
    holed = survey.assign(size=survey["size"].astype(str).mask(survey.index < 4, word))
    path = written(tmp_path, "s.csv", holed.to_csv(index=False))
    with pytest.warns(sae.InputWarning, match="Left out 4 survey rows"):
        found = fit(path, f"income ~ {term}", missing="drop")
    assert found == fit(survey[4:], f"income ~ {term}")


@pytest.mark.parametrize("term", ["roof", "C(roof)"])
def test_a_missing_word_among_labels_is_a_level_with_a_warning(survey, tmp_path, term):
    path = written(tmp_path, "s.csv", survey.replace("tin", "NA").to_csv(index=False))
    with pytest.warns(
        sae.InputWarning, match="'roof' has the text 'NA', which is taken as a level"
    ):
        assert fit(path, f"income ~ {term}")["n_survey"] == len(survey)


def test_numbers_never_become_a_factor_silently(survey, tmp_path):
    def fit_with(**columns):
        path = written(tmp_path, "s.csv", survey.assign(**columns).to_csv(index=False))
        return fit(path, f"income ~ {next(iter(columns))}")

    size = survey["size"].astype(str)
    with pytest.raises(
        sae.InputError, match=r"'school' looks like numbers but .* first in row 8 of"
    ):
        fit_with(school=survey["school"].astype(str).mask(survey.index == 7, "1,5"))
    with pytest.warns(sae.InputWarning, match=r"taken as a factor because of '\?'"):
        fit_with(size=size.mask(survey.index < 3, "?"))
    with pytest.warns(sae.InputWarning, match="has leading zeros, so it is taken as a factor"):
        fit_with(size="0" + size)


def test_welfare_with_thousands_separators_is_refused(survey):
    spelt = survey.assign(income=np.round(1000 * survey["income"]).map("{:,.0f}".format))
    with pytest.raises(sae.InputError, match="'income' must be numbers, but is text in 160 rows"):
        fit(spelt)


def test_what_is_no_table_is_refused(survey, tmp_path):
    with pytest.raises(sae.InputError, match="a file or a DataFrame, not a dict"):
        fit(survey.to_dict())
    with pytest.raises(sae.InputError, match="pandas or Dask DataFrame, not a Series"):
        sae.ingest(survey["area"], tmp_path / "s", area="area")
    with pytest.raises(sae.InputError, match="more than one column named 'roof'"):
        fit(pd.concat([survey, survey["roof"]], axis=1))
