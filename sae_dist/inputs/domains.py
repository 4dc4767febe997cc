"""A job's domains, and the one way to place the survey's rows in them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.errors import InputError, listing
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.inputs.values.columns import match_labels, natural_key
from sae_dist.support.arrays import Array

Label = tuple[str, ...]


@dataclass(frozen=True)
class Placement:
    of_row: Array  # (levels, survey rows): each row's domain, or -1
    by_columns: list[str]  # the levels that cut across surveyed areas, and whose columns it has
    # Those whose columns it lacks. In them only the rows of whole areas are placed.
    unknown_levels: list[str]

    def require_all_levels(self, method: str) -> None:
        if self.unknown_levels:
            raise InputError(
                f"Method {method!r} must know each survey row's domain, but "
                f"{listing(self.unknown_levels)} cuts across areas, and the survey lacks its "
                "columns. Add them to the survey, or take it out of `levels`."
            )


@dataclass(frozen=True)
class Levels:
    """Domains are numbered level by level. The areas come first."""

    columns: dict[str, list[str]]  # of each level
    labels: dict[str, list[Label]]  # by level
    enclosing: Array  # (areas, levels): the domain that holds all of each area, or -1

    def __len__(self) -> int:
        return sum(map(len, self.labels.values()))

    @property
    def areas(self) -> list[Label]:
        return next(iter(self.labels.values()))

    @property
    def levels(self) -> list[str]:
        return [level for level, labels in self.labels.items() for _ in labels]

    @property
    def names(self) -> list[str]:
        return [":".join(label) or level for level, own in self.labels.items() for label in own]

    def of_level(self, level: str) -> slice:
        """Where its domains lie in the arrays."""
        counts = [len(own) for own in self.labels.values()]
        first = sum(counts[: list(self.labels).index(level)])
        return slice(first, first + len(self.labels[level]))

    def place(self, survey: Survey) -> Placement:
        """Through their areas where those nest in a level, and else by the rows' own columns."""
        area = match_labels(survey.areas, self.areas)[survey.area]
        of_row, known, unknown = np.where(area >= 0, self.enclosing[area].T, -1), [], []
        for own, (level, columns) in zip(of_row, self.columns.items(), strict=True):
            if (own[area >= 0] >= 0).all():
                continue
            if set(columns) <= set(survey.table.column_names):
                place = self.place_by_columns(survey, level)
                own[:] = np.where(
                    (area >= 0) & (place >= 0), self.of_level(level).start + place, -1
                )
                known.append(level)
            else:
                unknown.append(level)
        return Placement(of_row, known, unknown)

    def place_by_columns(self, survey: Survey, level: str) -> Array:
        """Each row's place among one level's domains, or -1."""
        place, found = label_rows(survey.table, self.columns[level])
        return match_labels(found, self.labels[level])[place]


@dataclass(frozen=True)
class Domains(Levels):
    integer: dict[str, list[bool]]  # by level: whether each of its columns holds whole numbers
    n_survey: Array  # each of these three is NaN where it is not known
    n_census: Array
    people: Array  # that the estimates stand for
    dropped: dict[str, dict[str, int]]  # census rows left out, by column and area

    def __post_init__(self) -> None:
        for level in self.columns:
            self.ambiguous(level)

    @classmethod
    def of_survey(
        cls, survey: Survey, columns: dict[str, list[str]], areas: Sequence[Label] | None = None
    ) -> Self:
        """With no census: the survey's domains, or these `areas` and its domains in them."""
        areas = survey.areas if areas is None else areas
        inside = (match_labels(survey.areas, areas) >= 0)[survey.area]
        labels: dict[str, list[Label]] = {}
        for level, names in columns.items():
            place, found = label_rows(survey.table, names)
            labels[level] = in_natural_order(
                [found[each] for each in np.unique(place[inside])] if labels else areas
            )
        levels = Levels(columns, labels, np.full((len(areas), len(columns)), -1))
        rows, enclosing = levels.place(survey).of_row[:, inside].T, levels.enclosing
        enclosing[rows[:, 0]] = rows
        enclosing[:, 0] = np.arange(len(areas))
        # An area's few rows may share a domain by chance, where the level cuts across the others.
        enclosing[:, (enclosing[rows[:, 0]] != rows).any(axis=0)] = -1
        integer = {
            level: [all(map(_is_integer, column)) for column in zip(*own, strict=True)]
            for level, own in labels.items()
        }
        n_survey = np.bincount(rows.ravel(), minlength=len(levels)).astype(float)
        unknown = np.full(len(levels), np.nan)
        return cls(columns, labels, enclosing, integer, n_survey, unknown, unknown, {})

    def first_levels(self, count: int) -> Self:
        levels = list(self.labels)[:count]
        own = slice(self.of_level(levels[-1]).stop)
        return replace(
            self,
            columns={level: self.columns[level] for level in levels},
            labels={level: self.labels[level] for level in levels},
            enclosing=self.enclosing[:, :count],
            n_survey=self.n_survey[own],
            n_census=self.n_census[own],
            people=self.people[own],
        )

    def ambiguous(self, level: str) -> dict[str, list[str]]:
        """The crossed labels that hold a colon themselves, by their domain's name."""
        labels = self.labels[level] if len(self.columns[level]) > 1 else []
        with_colon = [label for label in labels if any(":" in part for part in label)]
        by_name = {":".join(label): list(label) for label in with_colon}
        if len(by_name) < len(with_colon):
            raise InputError(
                f"Two domains of {level!r} get the same name when their labels are joined by ':'. "
                f"Take the colons out of the labels in {listing(self.columns[level])}."
            )
        return by_name


def in_natural_order(labels: Sequence[Label] | set[Label]) -> list[Label]:
    return sorted(labels, key=lambda label: tuple(map(natural_key, label)))


def _is_integer(label: str) -> bool:
    return bool(re.fullmatch(r"0|-?[1-9]\d{0,17}", label))
