"""Guess the parts that columns play, from their names and from the first rows of the files."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from sae_dist.arrays import Array
from sae_dist.errors import InputError
from sae_dist.inputs.columns import combine_codes, factorise, match_labels, numbers
from sae_dist.inputs.expressions import Column
from sae_dist.inputs.formula import parse_formula

# Patterns for a name in lower case with _ between its words, the likeliest first.
_WELFARE = (
    r"welfare|pcexp|pc_?cons|(eq|pc).*(inc|exp|cons)|(inc|exp|cons).*(_pc|_eq|capita)",
    r"income|consum|expend|ingreso|gasto|renda|revenu|einkommen",
    r"(^|_)(inc|exp|cons|y)(_|$)",
)
_AREA = (
    r"^(small_?)?(area|domain)(_?(id|code|name))?$",
    r"munic|(^|_)mun(_|$)|comm?un[ea]|gemeinde|(^|_)ward|parish|canton",
    r"distri|county|kreis|bezirk|depart",
    r"(^|_)prov",
    r"region|(^|_)state(_|$)|nuts",
)
_WEIGHT = (r"weight|wgt|wght|pond|(^|_)peso|gewicht|poids|expans|fexp|^factor$|(^|_)(p?w|wt)(_|$)",)
_SIZE = (r"^(hh?|hhd|household|fam|family)?_?(size|members)$|^n_?(members|persons)$",)
_CODE = r"(^|_)(id|key|code|cod|no|nr)$|^id_|^(hh|p|h)id$|^.?num$|_num$|name$"
_DESIGN = r"(^|_)(psu|strat(a|um)?|cluster|fpc\d?)(_|$)"

_MOST_LEVELS, _MOST_COLUMNS, _ROWS_A_COLUMN = 20, 100, 10


class Sample:
    """One column of a file, or of its start."""

    def __init__(self, name: str, column: pa.ChunkedArray) -> None:
        self.name, self._column = name, column
        self.words = re.sub(r"\W+|(?<=[a-z])(?=[A-Z])", "_", name).lower()

    @cached_property
    def labelled(self) -> tuple[Array, list[str]]:
        return factorise(self._column)

    @cached_property
    def values(self) -> Array | None:
        """None unless it holds amounts. Codes with leading zeros are none."""
        values, unreadable = numbers(self._column)
        if unreadable or any(re.match(r"0\d", label) for label in self.labelled[1]):
            return None
        return values.astype(float)

    @property
    def distinct(self) -> int:
        return len(self.labelled[1])

    @property
    def has_gaps(self) -> bool:
        if self.values is None:
            return bool((self.labelled[0] < 0).any())
        return not np.isfinite(self.values).all()

    @property
    def is_code(self) -> bool:
        return bool(re.search(_CODE, self.words) or re.search(_DESIGN, self.words))

    def rank(self, patterns: tuple[str, ...]) -> int:
        """Higher for an earlier pattern, and 0 for none."""
        hits = (len(patterns) - i for i, p in enumerate(patterns) if re.search(p, self.words))
        return next(hits, 0)

    def share_in(self, other: "Sample") -> float:
        """Of its labels."""
        found = match_labels(self.labelled[1], other.labelled[1]) >= 0
        return float(found.mean()) if found.size else 0.0


Columns = dict[str, Sample]


@dataclass
class Guesses:
    welfare: str | None = None
    area: list[str] = field(default_factory=list)
    census_area: list[str] = field(default_factory=list)
    weight: str | None = None
    size: str | None = None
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
    taken = {found.weight, found.size, *found.area}
    candidates = [c for c in amounts if c.name not in taken and term_for(c.name)]
    if candidates := [c for c in candidates if c.distinct > 2]:
        found.welfare = max(
            candidates,
            key=lambda c: (c.rank(_WELFARE), c.name not in census, not c.has_gaps, c.distinct),
        ).name
    _choose_covariates(found, survey, census)
    return found


def term_for(name: str) -> str | None:
    """How a formula names the column, if it can."""
    term = name if re.fullmatch(r"[^\W\d][\w.]*", name) and name != "in" else f"`{name}`"
    try:
        factors = parse_formula(f"`(welfare)` ~ {term}").factors
    except InputError:
        return None
    return term if list(factors.values()) == [Column(name)] else None


def _best(columns: list[Sample], patterns: tuple[str, ...]) -> str | None:
    best = max(columns, key=lambda column: column.rank(patterns), default=None)
    return best.name if best and best.rank(patterns) else None


def _counts_people(*columns: Sample) -> bool:
    return all(c.values is not None and not (c.values < 1).any() for c in columns)


def _area(survey: Columns, census: Columns, stored: list[str]) -> tuple[list[str], list[str]]:
    if stored and set(stored) <= set(survey):
        return stored, stored
    if len(stored) > 1:
        return [], stored
    groupings = [c for c in survey.values() if 2 <= c.distinct <= c.labelled[0].size / 2]
    pairs = [(c, census[c.name]) for c in groupings if c.name in census and not stored]
    if not any(ours.rank(_AREA) for ours, _ in pairs):
        # Under two names: the census's labels must then be the survey's.
        own = [c for c in census.values() if c.name not in survey and c.rank(_AREA)]
        pairs += [
            (ours, theirs)
            for theirs in [census[name] for name in stored] or own
            for ours in groupings
            if ours.name not in census and theirs.share_in(ours) > 0.3
        ]

    def merit(pair: tuple[Sample, Sample]) -> tuple[int, bool, int]:
        ours, theirs = pair
        roomy = 3 * ours.distinct <= ours.labelled[0].size
        return ours.rank(_AREA) + theirs.rank(_AREA), roomy, ours.distinct

    named = [p for p in pairs if merit(p)[0] or stored or p[0].values is None or p[0].is_code]
    if not named:
        return [], stored
    ours, theirs = max(named, key=merit)
    return [ours.name], [theirs.name]


def _choose_covariates(found: Guesses, survey: Columns, census: Columns) -> None:
    taken = {found.welfare, found.weight, *found.area, *found.census_area}
    rows = next(iter(survey.values())).labelled[0].size
    area = combine_codes([survey[name].labelled[0] for name in found.area], rows)[0]
    welfare = survey[found.welfare].values if found.welfare else None
    model = _Span(rows, welfare)
    for name in (name for name in survey if name in census and name not in taken):
        ours, theirs = survey[name], census[name]
        codes = ours.labelled[0]
        nests = combine_codes([area, codes], rows)[1].size == area.max() + 1
        is_place = nests and ours.distinct > 1 and (ours.values is None or ours.rank(_AREA))
        if is_place and ours.distinct <= area.max() and ":" not in name and not theirs.has_gaps:
            found.levels.append(name)
            continue
        reason = "names a place" if is_place else _objection(ours, theirs)
        if not reason:
            dummies = [codes == code for code in range(1, ours.distinct)]
            reason = model.add(dummies if ours.values is None else [ours.values])
        if reason:
            found.left_out[name] = reason
        else:
            found.covariates.append(name)


def _objection(ours: Sample, theirs: Sample) -> str | None:
    if not term_for(ours.name):
        return "a formula cannot hold this name"
    if ours.is_code or ours.rank(_AREA):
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


class _Span:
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
