"""The terms of a formula as candidates for a model, and why some of them cannot be."""

import keyword
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sae_dist.errors import InputError, Notes, listing, suggest
from sae_dist.inputs.formula.design import Design
from sae_dist.inputs.formula.expressions import AsFactor, Column, HasLabel, leaves
from sae_dist.inputs.formula.parsing import Formula, parse_formula
from sae_dist.inputs.survey import Needs, Survey, prepare_survey
from sae_dist.inputs.tables import TableFile, holds_numbers, settle_missing_words
from sae_dist.inputs.values.columns import canonical, factorise
from sae_dist.job import Job
from sae_dist.models.nested_error.moments import Grouping
from sae_dist.support.arrays import Array

# A column is a combination of others if they leave less than this share of its variance.
_NOTHING_LEFT = 1e-9


class Removal(NamedTuple):
    term: str
    step: str
    reason: str


class Candidates:
    """The terms that are still in. A term goes whole, with all of its columns."""

    def __init__(self, file: TableFile, job: Job, keep: list[str], notes: Notes) -> None:
        assert job.formula is not None
        formula = parse_formula(job.formula)
        if [] not in formula.terms:
            raise InputError("Selection needs an intercept. Take the 0 or -1 out of the formula.")
        self._response = _quoted(formula.response)
        self._factors = {_spell(term, formula): set(term) for term in formula.terms if term}
        self.terms, self.removed = list(self._factors), list[Removal]()
        self._keep = {name for text in keep for name in self._find(text)}
        needs = Needs(weighted=bool(job.survey_weight), labels=tuple(filter(None, [job.cluster])))
        file, lone = _complete(file, job, formula, needs, notes)
        for term in [term for term in self.terms if self._factors[term] & lone]:
            self.remove(term, "constant", "it is the same in every survey row")
        job = job.model_copy(update={"formula": self.formula})
        self.survey = prepare_survey(file, job, notes, needs)
        self._columns = self._place_columns()

    @property
    def formula(self) -> str:
        return f"{self._response} ~ {' + '.join(self.terms) or '1'}"

    def columns(self, terms: list[str]) -> list[int]:
        """The places of these terms' columns in the survey's design."""
        return [place for term in terms for place in self._columns[term]]

    def spans(self) -> dict[str, slice]:
        """Each term's columns among those of all the terms that are still in."""
        ends = np.cumsum([len(self._columns[term]) for term in self.terms]).tolist()
        return dict(zip(self.terms, map(slice, [0, *ends], ends), strict=False))

    def narrowed(self) -> Survey:
        """The survey with only the intercept and the terms that are still in."""
        design, places = self.survey.design, [0, *self.columns(self.terms)]
        items = list(design.columns.items())
        narrow = Design(design.factors, dict(items[place] for place in places))
        return replace(self.survey, design=narrow, x=self.survey.x.take(places, axis=1))

    def is_kept(self, term: str) -> bool:
        """Whether the user's `keep` holds it, itself or as part of an interaction."""
        return any(self._factors[term] <= self._factors[other] for other in self._keep)

    def can_go(self, term: str) -> bool:
        """A term stays while an interaction needs it."""
        inside = any(self._factors[term] < self._factors[other] for other in self.terms)
        return not (inside or term in self._keep)

    def remove(self, term: str, step: str, reason: str) -> None:
        if term in self._keep:
            raise InputError(f"{term!r} cannot be kept: {reason}.")
        self.terms.remove(term)
        self.removed.append(Removal(term, step, reason))

    def remove_redundant(self) -> None:
        """Constant terms, and those that earlier ones give wholly or in part."""
        for term in list(self.terms):
            values = self.survey.x[:, self._columns[term]]
            if (np.ptp(values, axis=0) <= 1e-10 * np.abs(values).max(axis=0)).all():
                self.remove(term, "constant", "it is the same in every survey row")
        z = standardised(self.survey.x, np.ones(len(self.survey.x)))
        areas = Grouping(self.survey.area)
        means = areas.sums(z) / areas.sizes[:, None]
        whole = z.T @ z / len(z)
        # What the accepted terms leave of every column: in all, and within the areas.
        left, left_within = whole, whole - (means.T * areas.sizes) @ means / len(z)
        accepted, room = list[str](), areas.sizes.size - 2
        for term in sorted(self.terms, key=lambda term: not self.is_kept(term)):
            own = self._columns[term]
            rank, then = _sweep(left, own)
            rank_within, then_within = _sweep(left_within, own)
            # Without its part, an interaction would be coded with other columns.
            if lost := [
                r.term for r in self.removed if self._factors[r.term] < self._factors[term]
            ]:
                self.remove(term, "collinear", f"its part {lost[0]!r} went")
            elif rank < len(own):
                self.remove(term, "collinear", self._explain(term, accepted, whole, left))
            elif rank - rank_within > room:
                self.remove(term, "collinear", "it would leave nothing to the area effects")
            else:
                left, left_within, room = then, then_within, room - (rank - rank_within)
                accepted.append(term)

    def _explain(self, term: str, accepted: list[str], whole: Array, left: Array) -> str:
        own, others = self._columns[term], self.columns(accepted)
        values, vectors = np.linalg.eigh(left[np.ix_(own, own)])
        redundant = whole[np.ix_(others, own)] @ vectors[:, values < _NOTHING_LEFT]
        shares = np.abs(np.linalg.solve(whole[np.ix_(others, others)], redundant)).max(axis=1)
        involved = set(np.array(others)[shares > 1e-4].tolist())
        partners = [other for other in accepted if involved & set(self._columns[other])]
        if not partners:
            return "some combinations of its levels never occur in the survey"
        part = "it" if (values < _NOTHING_LEFT).all() else "part of it"
        return f"{part} is a combination of {listing(partners)}"

    def _find(self, text: str) -> list[str]:
        wanted = [set(term) for term in parse_formula(f"`(welfare)` ~ {text}").terms if term]
        if not all(term in self._factors.values() for term in wanted):
            hint = suggest(text, self.terms)
            raise InputError(f"The formula has no term {text!r} to keep. {hint}")
        return [name for name, factors in self._factors.items() if factors in wanted]

    def _place_columns(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {term: [] for term in self.terms}
        by_size = sorted(self.terms, key=lambda term: len(self._factors[term]))
        for place, parts in enumerate(self.survey.design.columns.values()):
            if factors := {text for text, _ in parts}:
                columns[next(t for t in by_size if factors <= self._factors[t])].append(place)
        return columns


def standardised(x: Array, weight: Array) -> Array:
    """Columns of weighted mean 0 and variance 1. A constant one stays near 0."""
    share = weight / weight.sum()
    middle = share @ x
    centred = x - middle
    spread = np.sqrt(share @ centred**2)
    return centred / np.where(spread > 1e-11 * np.abs(middle), spread, np.inf)


def _sweep(scatter: Array, own: list[int]) -> tuple[int, Array]:
    """The rank of some columns, and the scatter of all once those are projected out."""
    values, vectors = np.linalg.eigh(scatter[np.ix_(own, own)])
    kept = values >= _NOTHING_LEFT
    part = scatter[:, own] @ vectors[:, kept] / np.sqrt(values[kept])
    return int(kept.sum()), scatter - part @ part.T


def _complete(
    file: TableFile, job: Job, formula: Formula, needs: Needs, notes: Notes
) -> tuple[TableFile, set[str]]:
    """The rows that have every candidate, and the factors whose labels never vary in them."""
    known = set(file.table.column_names)  # `prepare_survey` names any other
    inner = formula.columns_read_as(AsFactor, HasLabel)
    for name in filter(known.__contains__, inner):
        file = settle_missing_words(file, name, notes)
    bare = [n for n in formula.bare_columns if n in known and not holds_numbers(file, n, notes)]
    amounts = [name for name in formula.bare_columns if name not in bare]
    numbers = (*formula.columns_read_as(Column), *amounts)
    labels = (*needs.labels, *inner, *bare)
    reading = replace(needs, covariates=False, numbers=numbers, labels=labels)
    table = prepare_survey(file, job, notes, reading).table
    levels = {name: factorise(table[name])[1] for name in [*inner, *bare]}
    lone = set()
    for text, factor in formula.factors.items():
        if isinstance(factor, Column | AsFactor) and len(levels.get(factor.name, ())) == 1:
            lone.add(text)
        match list(leaves(factor)):
            case [HasLabel(name, label)] if canonical(label) not in map(canonical, levels[name]):
                lone.add(text)
    return TableFile(table, file.untyped), lone


def _spell(term: list[str], formula: Formula) -> str:
    """A term as a formula can hold it."""
    parts = (_quoted(text) if formula.factors[text] == Column(text) else text for text in term)
    return ":".join(parts)


def _quoted(name: str) -> str:
    plain = re.fullmatch(r"[^\W\d]\w*", name) and not keyword.iskeyword(name)
    return name if plain else f"`{name}`"
