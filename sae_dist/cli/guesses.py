"""Guess the parts that columns play, from their names and from the first rows of the files."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from sae_dist.cli.excerpts import Columns, Excerpt
from sae_dist.derived.persons import HOUSEHOLD_KEY
from sae_dist.errors import InputError
from sae_dist.inputs.formula.expressions import Column
from sae_dist.inputs.formula.parsing import parse_formula
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.support.arrays import Array

# Patterns for a name in lower case with _ between its words, the likeliest first.
_WELFARE = (
    r"^welfare$",
    r"welfare|pcexp|pc_?cons|(eq|pc).*(inc|exp|cons)|(inc|exp|cons).*(_pc|_eq|capita)",
    r"income|consum|expend|ingreso|gasto|renda|revenu|einkommen",
    r"(^|_)(inc|exp|cons|y)(_|$)",
)
_WEIGHT = (r"weight|wgt|wght|pond|(^|_)peso|gewicht|poids|expans|fexp|^factor$|(^|_)(p?w|wt)(_|$)",)
_SIZE = (r"^(hh?|hhd|household|fam|family)?_?(size|members)$|^n_?(members|persons)$|^miembros$",)
_CLUSTER = (
    r"^(psu|upm|cluster|conglomerado|grappe)(_?(id|code|no|num|number))?$|^(id|cod)_?(psu|upm)$",
    r"^(ea|enum(eration)?_?area|village)(_?(id|code|no|num|number))?$",
)
_POOR = (r"poor|pover|pobre|pauvre|depriv",)
_COUNT = (
    r"^(n|nd|n_?obs|n_?rows|cnt|cases|casos|effectifs?|anzahl)$|(^|_)(count|freq[a-z]*|conteo)(_|$)",
    r"^((n|no|nr|nb|num|number|total|tot)_?(of_|de_)?)(hhd?s?|households?|hogares|menages)$",
    r"^(hhs?|households|hogares|menages)$",
    r"^total$|(^|_)(pop|popn|population|poblacion)(_|$)",
)

_MOST_LEVELS, _MOST_COLUMNS, _ROWS_A_COLUMN = 20, 100, 10
_LARGEST_FAMILY = 10
_FEWEST_REGIONS = 3  # two say next to nothing of their variance


@dataclass
class Guesses:
    welfare: str | None = None
    area: list[str] = field(default_factory=list)
    census_area: list[str] = field(default_factory=list)
    region: str | None = None
    cluster: str | None = None
    weight: str | None = None
    not_welfare: Excerpt | None = None  # a logarithm or a 0/1 outcome, where that is all there is
    size: str | None = None
    count: str | None = None
    has_a_row_an_area: bool = False  # the census
    levels: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # common columns, and why


def guess(survey: Columns, census: Columns, stored_area: list[str]) -> Guesses:
    """`stored_area` is what a store is sorted by, and empty for a raw census."""
    found = Guesses()
    amounts = [c for c in survey.values() if c.values is not None and not c.is_code]
    unsigned = [c for c in amounts if c.values is not None and not (c.values < 0).any()]
    found.weight = _best([c for c in unsigned if c.name not in census] or unsigned, _WEIGHT)
    sizes = [c for c in amounts if c.name in census and _counts_people(c, census[c.name])]
    found.size = _best(sizes, _SIZE)
    found.area, found.census_area = _area(survey, census, stored_area)
    found.cluster = _cluster(survey, census, found.area)
    taken = {found.weight, found.size, found.cluster, *found.area}
    free = [c for c in amounts if c.name not in taken and term_for(c.name)]
    _choose_welfare(found, [c for c in free if c.rank(_WELFARE) or not c.place_rank], census)
    _look_for_counts(found, survey, census)
    _choose_covariates(found, survey, census)
    found.region = _region(found, survey, census)
    return found


def term_for(name: str) -> str | None:
    """How a formula names the column, if it can."""
    term = name if re.fullmatch(r"[^\W\d][\w.]*", name) and name != "in" else f"`{name}`"
    try:
        factors = parse_formula(f"`(welfare)` ~ {term}").factors
    except InputError:
        return None
    return term if list(factors.values()) == [Column(name)] else None


def _best(columns: list[Excerpt], patterns: tuple[str, ...]) -> str | None:
    best = max(columns, key=lambda column: column.rank(patterns), default=None)
    return best.name if best and best.rank(patterns) else None


def _choose_welfare(found: Guesses, columns: list[Excerpt], census: Columns) -> None:
    def merit(c: Excerpt) -> tuple[int, bool, bool, bool, int]:
        is_level = any(_is_log_of(log, c) for log in logs)
        return c.rank(_WELFARE), is_level, c.name not in census, not c.has_gaps, c.distinct

    outcomes = [c for c in columns if c.name not in census or c.rank(_WELFARE + _POOR)]
    logs = [c for c in outcomes if c.distinct > 2 and c.is_logarithm]
    flags = [c for c in outcomes if c.is_yes_no]
    amounts = [c for c in columns if c.distinct > 2 and not c.is_logarithm]
    best = max(amounts, key=merit, default=None)
    flag = max(flags, key=lambda c: c.rank(_POOR), default=None)
    other = max(logs, key=merit, default=flag)
    # With such an outcome in the file, a column must have more to show than being a number.
    is_likely = best and (
        any(merit(best)[:2]) or not (logs or best.name in census or _best(flags, _POOR))
    )
    if best and (is_likely or not other):
        found.welfare = best.name
    else:
        found.not_welfare = other


def _is_log_of(log: Excerpt, level: Excerpt) -> bool:
    if log.values is None or level.values is None or not log.is_logarithm:
        return False
    both = np.isfinite(log.values) & np.isfinite(level.values) & (level.values > 0)
    pair = np.array([log.values[both], np.log(level.values[both])])
    return bool(both.sum() > 2 and np.ptp(pair, axis=1).all() and np.corrcoef(pair)[0, 1] > 0.99)


def _look_for_counts(found: Guesses, survey: Columns, census: Columns) -> None:
    """In a table of counts no two rows are alike, where households often are."""
    rows = next(iter(census.values())).labelled[0].size

    def kinds(columns: list[Excerpt]) -> int:
        return combine_codes([c.labelled[0] for c in columns], rows)[1].size

    area = [census[name] for name in found.census_area]
    areas = kinds(area)
    found.has_a_row_an_area = bool(area) and areas == rows > 1
    counts = [
        c
        for c in census.values()
        if c.name not in (*survey, *found.census_area) and c.distinct > 1
        if c.words == "hh" or not c.is_code
        if c.values is not None and (c.values >= 0).all()
    ]
    for count in sorted(counts, key=lambda c: -c.rank(_COUNT)):
        assert count.values is not None
        alike = [count, *(c for c in counts if c.rank(_COUNT))]  # such as the cell's people
        others = [c for c in census.values() if c not in alike]
        cuts = [c for c in others if kinds([*area, c]) > areas]
        if any(_tells_households_apart(c, rows) for c in cuts) or kinds([*area, *cuts]) < rows:
            continue
        if count.rank(_COUNT):
            # An area's population, repeated on each of its households, counts no row.
            is_count = found.has_a_row_an_area or kinds([*area, count]) > areas
            is_count &= count.rank(_COUNT) > 2 or count.values.mean() > _LARGEST_FAMILY
        else:
            cells = areas * math.prod(c.distinct for c in cuts)
            is_count = bool(cuts) and rows > max(cells / 3, 30) and not (count.values % 1).any()
        if is_count:
            found.count = count.name
            return
        if not count.rank(_COUNT) and len(counts) > _MOST_LEVELS:
            return


def _tells_households_apart(column: Excerpt, rows: int) -> bool:
    if column.rank((HOUSEHOLD_KEY,)):
        return True
    return column.distinct > min(_MOST_COLUMNS, rows / 2) and not column.is_named_as_place


def _counts_people(*columns: Excerpt) -> bool:
    return all(c.values is not None and not (c.values < 1).any() for c in columns)


def _area(survey: Columns, census: Columns, stored: list[str]) -> tuple[list[str], list[str]]:
    if stored and set(stored) <= set(survey):
        return stored, stored
    if len(stored) > 1:
        return [], stored
    groupings = [c for c in survey.values() if 2 <= c.distinct <= c.labelled[0].size / 2]
    if not stored:
        groupings = [c for c in groupings if not (c.is_urban_or_rural or c.rank((HOUSEHOLD_KEY,)))]
    pairs = [(c, census[c.name]) for c in groupings if c.name in census and not stored]
    if not any(ours.place_rank for ours, _ in pairs):
        # Under two names: the census's labels must then be the survey's.
        own = [c for c in census.values() if c.name not in survey and c.is_named_as_place]
        pairs += [
            (ours, theirs)
            for theirs in [census[name] for name in stored] or own
            for ours in groupings
            if ours.name not in census and theirs.share_in(ours) > 0.3
            # The start of a sorted census may hold as few areas as a flag has codes.
            if stored or ours.place_rank or theirs.place_rank
        ]

    def merit(pair: tuple[Excerpt, Excerpt]) -> tuple[int, bool, int]:
        ours, theirs = pair
        roomy = 3 * ours.distinct <= ours.labelled[0].size
        return ours.place_rank + theirs.place_rank, roomy, ours.distinct

    def has_labels(column: Excerpt) -> bool:
        return (column.values is None or column.is_code) and column.distinct > 2

    named = [pair for pair in pairs if merit(pair)[0] or stored or has_labels(pair[0])]
    if not named:
        return [], stored
    ours, theirs = max(named, key=merit)
    return [ours.name], [theirs.name]


def _cluster(survey: Columns, census: Columns, area: list[str]) -> str | None:
    """Codes that recur in other areas would join households that have nothing in common."""
    columns = [
        c
        for c in survey.values()
        if area and c.name not in area and c.rank(_CLUSTER) and not c.has_gaps
        if 2 <= c.distinct <= c.labelled[0].size / 2
        if not (c.name in census and census[c.name].has_gaps)
        if _kinds(survey, [c.name, *area]) == c.distinct
    ]
    return _best(columns, _CLUSTER)


def _region(found: Guesses, survey: Columns, census: Columns) -> str | None:
    """Of the levels that pool several areas each, the finest, and first those named as places."""
    columns = [
        c
        for c in (survey[name] for name in found.levels)
        if _FEWEST_REGIONS <= c.distinct <= _kinds(survey, found.area) / 2
        if not (c.has_gaps or c.is_urban_or_rural)
        if _kinds(census, [c.name, *found.census_area]) == _kinds(census, found.census_area)
    ]
    best = max(columns, key=lambda c: (c.is_named_as_place, c.distinct), default=None)
    return best.name if best else None


def _kinds(file: Columns, names: list[str]) -> int:
    """The combinations of these columns' values."""
    rows = next(iter(file.values())).labelled[0].size
    return combine_codes([file[name].labelled[0] for name in names], rows)[1].size


def _choose_covariates(found: Guesses, survey: Columns, census: Columns) -> None:
    outcome = found.not_welfare.name if found.not_welfare else found.welfare
    taken = {outcome, found.weight, found.cluster, *found.area, *found.census_area}
    rows = next(iter(survey.values())).labelled[0].size
    area = combine_codes([survey[name].labelled[0] for name in found.area], rows)[0]
    welfare = survey[found.welfare].values if found.welfare else None
    model = _Range(rows, welfare)
    for name in (name for name in survey if name in census and name not in taken):
        ours, theirs = survey[name], census[name]
        codes = ours.labelled[0]
        nests = combine_codes([area, codes], rows)[1].size == area.max() + 1
        is_place = nests and ours.distinct > 1 and (ours.values is None or ours.place_rank)
        if is_place and ours.distinct <= area.max() and ":" not in name and not theirs.has_gaps:
            found.levels.append(name)
            continue
        reason = "names a place" if is_place else _objection(ours, theirs)
        if not reason and found.welfare and _is_log_of(ours, survey[found.welfare]):
            reason = "would give welfare away"
        if not reason:
            dummies = [codes == code for code in range(1, ours.distinct)]
            reason = model.add(dummies if ours.values is None else [ours.values])
        if reason:
            found.left_out[name] = reason
        else:
            found.covariates.append(name)


def _objection(ours: Excerpt, theirs: Excerpt) -> str | None:
    if not term_for(ours.name):
        return "a formula cannot hold this name"
    if ours.is_code or ours.place_rank:
        return "looks like an identifier or a code"
    if ours.has_gaps or theirs.has_gaps:
        return "has missing values"
    if ours.distinct < 2:
        return "never varies in the survey"
    if ours.values is not None:
        return "is text in the census" if theirs.values is None else None
    if ours.distinct > _MOST_LEVELS:
        return "has many levels"
    return "has other levels in the census" if theirs.share_in(ours) < 1 else None


class _Range:
    """The covariates so far, as an orthonormal basis."""

    def __init__(self, rows: int, welfare: Array | None) -> None:
        self._basis = np.full((1, rows), rows**-0.5)
        self._welfare = welfare if welfare is not None and np.isfinite(welfare).all() else None
        self._room = min(_MOST_COLUMNS, max(rows // _ROWS_A_COLUMN, 2))

    def add(self, columns: list[Array]) -> str | None:
        """Takes all of the columns, or says why not."""
        basis = self._basis
        if len(basis) + len(columns) > self._room:
            return "the model is large enough"
        for column in columns:
            if (rest := _beyond(basis, column)) is None:
                return "follows from earlier columns"
            basis = np.vstack([basis, rest])
        if self._welfare is not None and _beyond(basis, self._welfare) is None:
            return "would give welfare away"
        self._basis = basis
        return None


def _beyond(basis: Array, column: Array) -> Array | None:
    """The direction that the column adds to the basis, if any."""
    centred = column - column.mean()
    rest = centred - (basis @ centred) @ basis
    length = np.linalg.norm(rest)
    return rest / length if length > 1e-4 * np.linalg.norm(centred) else None
