"""A commented job file to start from. It shows the census's column names, and none of its rows."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable

import pyarrow as pa

from sae_dist.census.store import is_store, open_census, partition_files
from sae_dist.cli.excerpts import Columns, Excerpt
from sae_dist.cli.guesses import Guesses, guess, term_for
from sae_dist.derived.persons import HOUSEHOLD_KEY, repeated_rows
from sae_dist.errors import InputError
from sae_dist.inputs.files.finding import find_files
from sae_dist.inputs.formats.headers import respell_names
from sae_dist.inputs.formats.readers import read_chunks
from sae_dist.inputs.tables import read_table
from sae_dist.inputs.values.kinds import as_text, from_typed
from sae_dist.support.urls import absolute_url

_CENSUS_ROWS = 20_000
_WIDTH = 96
_MOST_NAMES = 200
_PERSON_KEY = (
    r"^(pid|orden|(person|member|ind(iv)?|line)_?(id|no|nr|num|number))$|^relat|^parent[ea]"
)


def draft_job(survey: str, census: str) -> str:
    table = read_table(survey, "survey").table
    ours = _excerpts(table)
    start, stored_area = _census_start(census)
    theirs = _excerpts(start[:_CENSUS_ROWS].rename_columns(respell_names(start.column_names, ours)))
    stored_area = respell_names(stored_area, ours)
    found = guess(ours, theirs, stored_area)
    if persons := _persons(table, ours, found):
        found.size = None  # it would count each person once for every member
    sections = [
        _comment(
            "Each GUESS comes from the columns' names and first rows. Correct it, then try "
            "`sae-dist check` on this file, and then `sae-dist run`."
        ),
        _files(survey, census, is_stored=bool(stored_area)) + _counts(found) + persons,
        _formula(found),
        _area(found),
        _weights(found),
        _estimates(),
        [
            '# shapes = "areas.geojson"  # boundaries for the map; or a Shapefile or GeoPackage',
            '# shapes_key = "column"  # their column of area names; by default the best match',
        ],
        _comment(f"Only in the survey: {_names(name for name in ours if name not in theirs)}")
        + _comment(f"Only in the census: {_names(name for name in theirs if name not in ours)}"),
    ]
    return "\n".join("".join(f"{line}\n" for line in section) for section in sections)


def _census_start(census: str) -> tuple[pa.Table, list[str]]:
    """Its first rows, and what it is sorted by if it is a store."""
    if is_store(census):
        store = open_census(census)
        return partition_files(store, store.columns)[0].read(), store.area
    for file in find_files([census]):
        for start in read_chunks(file):
            return start, []
    raise InputError("The census has no rows.")


def _excerpts(table: pa.Table) -> Columns:
    def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
        return (as_text if pa.types.is_string(column.type) else from_typed)(column).values

    return {name: Excerpt(name, plain(table[name])) for name in table.column_names}


def _files(survey: str, census: str, *, is_stored: bool) -> list[str]:
    # In full, as a job's paths are relative to the job file, and that may be saved anywhere.
    survey, census = (path if "://" in path else absolute_url(path) for path in (survey, census))
    lines = [f"survey = {_quoted(survey)}", f"census = {_quoted(census)}"]
    if census.startswith(("http://", "https://")):
        return [*lines, 'store = "census.store"  # where the census is kept, sorted by area']
    if not is_stored:
        lines.append('# store = "census.store"  # its sorted copy; by default beside the census')
    return lines


def _counts(found: Guesses) -> list[str]:
    if found.count:
        lines = [f"census_count = {_quoted(found.count)}  # GUESS: the census is a table of counts"]
    elif found.has_a_row_an_area:
        lines = ['# census_count = "column"  # NEEDED: the number of households in each area']
    else:
        return []
    return lines + found.has_a_row_an_area * _comment(
        "NOTE: the census has one row for each area. If its columns are the areas' means, they "
        'describe no household: set method = "fay-herriot", and remove any `region`.'
    )


def _persons(table: pa.Table, survey: Columns, found: Guesses) -> list[str]:
    outcome = found.not_welfare.name if found.not_welfare else found.welfare
    households = [c for c in survey.values() if c.rank((HOUSEHOLD_KEY,))]
    has_members = any(c.rank((_PERSON_KEY,)) and c.distinct > 1 for c in survey.values())
    is_numbered = has_members and any(1.5 * c.distinct < len(table) for c in households)
    if not (is_numbered or (outcome and repeated_rows(table, outcome, found.area))):
        return []
    return _comment(
        "NOTE: the survey looks like a file of persons. Where they share their household's "
        "welfare, every error comes out far too small. Keep one row for each household, in the "
        "census too, and name its number of members in `household_size`."
    )


def _formula(found: Guesses) -> list[str]:
    lines = _comment(
        "GUESS: welfare on its original scale ~ the columns that both files have. Keep those that "
        "both ask alike. Write C(column) where numbers are codes. `sae-dist select` shortens it."
    )
    if (other := found.not_welfare) and other.is_yes_no:
        lines += _comment(
            f"No column looks like welfare, and {_quoted(other.name)} is a binary (0/1) outcome. "
            "To map its share, code it 0/1 and put it in the place of WELFARE. Then set indicators "
            '= ["mean"], method = "census-eb" and transform = "none", and remove `poverty_line`.'
        )
    elif other:
        lines += _comment(
            f"No column looks like welfare, and {_quoted(other.name)} is a logarithm already. Add "
            "its exponential to the survey as a column, and put that in the place of WELFARE."
        )
    elif not found.welfare:
        lines += _comment("No column looks like welfare. Put it in the place of WELFARE.")
    terms = [str(term_for(name)) for name in found.covariates] or ["1"]
    rows = [f"{term_for(found.welfare or 'WELFARE')} ~ {terms[0]}"]
    for term in terms[1:]:
        if len(rows[-1]) + len(term) > _WIDTH - 20:
            rows[-1] += " "
            rows.append(f"+ {term}")
        else:
            rows[-1] += f" + {term}"
    if len(rows) == 1:
        lines.append(f"formula = {_quoted(rows[0])}")
    else:
        lines.append('formula = """' + "\\\n    ".join(_quoted(row)[1:-1] for row in rows) + '"""')
    by_reason = defaultdict(list)
    for name, reason in found.left_out.items():
        by_reason[reason].append(name)
    for reason, names in by_reason.items():
        lines += _comment(f"Left out ({reason}): {_names(names)}")
    return lines


def _area(found: Guesses) -> list[str]:
    if found.area:
        lines = [f"area = {_one_or_many(found.area)}  # GUESS: the areas to estimate"]
    else:
        lines = ['# area = "column"  # NEEDED: no column looks like the areas to estimate']
    if found.census_area != found.area:
        lines.append(f"census_area = {_one_or_many(found.census_area)}  # GUESS: its name there")
    lines.append(_key("region", found.region, "groups of areas that share their fortunes"))
    levels = ", ".join(map(_quoted, dict.fromkeys([*found.levels, "national"])))
    return [*lines, f"levels = [{levels}]  # GUESS: further domains to report"]


def _weights(found: Guesses) -> list[str]:
    return [
        _key("survey_weight", found.weight, "the design weight of a survey row"),
        _key("household_size", found.size, "in both files, the people that a row stands for"),
        _key("strata", None, "the survey's strata"),
        _key("cluster", found.cluster, "the survey's primary sampling units"),
    ]


def _key(key: str, column: str | None, meaning: str) -> str:
    if column:
        return f"{key} = {_quoted(column)}  # GUESS: {meaning}"
    return f'# {key} = "column"  # {meaning}'


def _estimates() -> list[str]:
    return [
        'poverty_line = "60% median"  # GUESS: or an amount, or a column of regional lines',
        'indicators = ["mean", "fgt0", "fgt1"]  # also "median", "gini", "q10" and more',
        'method = "adaptive-eb"  # or "census-eb", the textbook method, which has a `transform`',
        "bootstrap = 200  # replicates for the MSE; 0 for a quick first look",
        '# missing = "drop"  # leave out the rows that lack a value',
    ]


def _quoted(text: str) -> str:
    """A TOML string on one line."""
    escaped = re.sub(r'["\\]', r"\\\g<0>", text)
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"{text!a} is not UTF-8, so a job file cannot hold it. Rename it.")
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'


def _one_or_many(names: list[str]) -> str:
    return _quoted(names[0]) if len(names) == 1 else f"[{', '.join(map(_quoted, names))}]"


def _names(names: Iterable[str]) -> str:
    shown = [name if re.fullmatch(r"[\w.]+", name) else _quoted(name) for name in names]
    rest = f" and {len(shown) - _MOST_NAMES:,} more" if len(shown) > _MOST_NAMES else ""
    return ", ".join(shown[:_MOST_NAMES]) + rest or "none"


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(text, _WIDTH, break_long_words=False)]
