"""On a worker: one quick read of a piece, to find its faults and size up its domains."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_dist.engine.population.rows import Piece, Problems, Recipe, Rows
from sae_dist.engine.population.strays import Strays, find_strays
from sae_dist.engine.population.units import Units, group_rows, linked_rows
from sae_dist.errors import InputError
from sae_dist.support.arrays import Array

# So many labels in one piece are worth a test for an identifier, before domains are made of them.
_SUSPICIOUS_LABELS = 50_000

SUMS = ("rows", "households", "linked", "areas", "welfare", "squared_welfare", "people")
ROWS, HOUSEHOLDS, LINKED, AREAS, WELFARE, SQUARED_WELFARE, PEOPLE = range(len(SUMS))


@dataclass(frozen=True)
class Covariates:
    """Sums of the model's centred columns, in which a cell counts as its households."""

    rows: int
    households: float
    total: Array  # by term
    nonzero: Array  # by term: for a factor's level, the rows that have it
    areas: Array  # the surveyed ones that have rows. All that follows covers only these.
    area_rows: Array
    area_households: Array
    sums: Array  # (terms, areas)
    squares: Array  # by term


@dataclass(frozen=True)
class Scan:
    problems: Problems
    labels: list[list[Any]]  # of the piece's domains at each further level
    sums: Array  # (domains, SUMS)
    lowest: Array  # (domains, 1 + lines): x'beta, then each line
    highest: Array
    # (areas, further levels): the one domain that holds the area, or -1 if there are several
    enclosing: Array
    links: Array  # the survey rows found, by their place in the piece's
    subareas: Array  # the keys of those in surveyed areas
    strays: Strays
    covariates: Covariates


def scan_piece(piece: Piece, recipe: Recipe) -> Scan:
    problems = Problems()
    rows = linked_rows(piece, recipe, problems)
    _refuse_identifiers(rows, recipe)
    covariates = _sum_covariates(rows, piece, recipe)
    units, labels = group_rows(rows, piece, recipe)
    del rows  # `units` may be a copy
    segments, areas = units.segments, piece.area_rows.size
    domains = areas + sum(map(len, labels))
    households = segments.length if units.copies is None else units.by_segment(units.copies)
    by_segment = np.column_stack(
        [
            segments.length,
            households,
            segments.length * segments.linked,
            np.zeros(segments.length.size),
            *_welfare_sums(units, recipe),
            units.by_segment(units.weight),
        ]
    )
    sums = np.zeros((domains, len(SUMS)))
    np.add.at(sums, segments.domains, by_segment[:, None])
    pairs = np.unique(segments.domains * areas + segments.area[:, None])
    sums[:, AREAS] = np.bincount(pairs // areas, minlength=domains)

    lowest, highest = (np.full((domains, 1 + len(recipe.lines)), v) for v in (np.inf, -np.inf))
    first, last = (np.full((areas, len(labels)), v) for v in (domains, -1))
    if units.fitted.size:
        with np.errstate(invalid="ignore"):
            for extreme, values, places in (
                (np.minimum, lowest, first),
                (np.maximum, highest, last),
            ):
                fitted = extreme.reduceat(units.fitted, segments.start[:-1])
                both = np.column_stack([fitted, segments.lines])
                extreme.at(values, segments.domains, both[:, None])
                extreme.at(places, segments.area, segments.domains[:, 1:])
    return Scan(
        problems=problems,
        labels=labels,
        sums=sums,
        lowest=lowest,
        highest=highest,
        enclosing=np.where(first == last, first, -1),
        links=units.link[units.link >= 0],
        subareas=np.unique(segments.subarea[units.surveyed[segments.area]]),
        strays=find_strays(units, recipe, domains),
        covariates=covariates,
    )


def refuse_identifier(level: str, domains: int, households: float) -> None:
    if domains > 0.9 * households:
        raise InputError(
            f"The level {level!r} has a domain for nearly every census row, so the results would "
            "show single households. Is it an identifier? Take it out of `levels`."
        )


def _refuse_identifiers(rows: Rows, recipe: Recipe) -> None:
    reported = {name for level in recipe.levels for name in level}
    households = rows.area.size if rows.count is None else rows.count.sum()
    columns = zip(recipe.level_columns, rows.level_codes, rows.level_labels, strict=True)
    for name, codes, labels in columns:
        if name in reported and min(len(labels), codes.size) > _SUSPICIOUS_LABELS:
            refuse_identifier(name, int(np.count_nonzero(np.bincount(codes))), households)


def _sum_covariates(rows: Rows, piece: Piece, recipe: Recipe) -> Covariates:
    bounds = np.searchsorted(rows.area, np.arange(piece.area_rows.size + 1))
    areas = np.flatnonzero(np.diff(bounds))
    starts, area_rows = bounds[areas], np.diff(bounds)[areas]
    households = area_rows if rows.count is None else np.add.reduceat(rows.count, starts)
    surveyed, conditioning = piece.survey_area[areas] >= 0, recipe.conditioning
    terms = len(conditioning)
    sums, squares, nonzero = np.zeros((terms, areas.size)), np.zeros(terms), np.zeros(terms, int)
    with np.errstate(all="ignore"):
        for k, parts in enumerate(recipe.design.columns.values()):
            if not parts:
                continue
            x, unit = conditioning.unmixed(rows.x, k), conditioning.unit[k]
            counted = x if rows.count is None else x * rows.count
            sums[k] = unit * np.add.reduceat(counted, starts)
            squares[k] = unit**2 * np.add.reduceat(counted * x, starts)[surveyed].sum(dtype=float)
            nonzero[k] = np.count_nonzero(x > float((0.5 - conditioning.centre[k]) / unit))
        total = sums.sum(axis=1)
    return Covariates(
        rows=rows.area.size,
        households=float(households.sum()),
        total=total,
        nonzero=nonzero,
        areas=areas[surveyed],
        area_rows=area_rows[surveyed],
        area_households=households[surveyed],
        sums=sums[:, surveyed],
        squares=squares,
    )


def _welfare_sums(units: Units, recipe: Recipe) -> tuple[Array, Array]:
    """Sums whose ratio tells how many equal households a domain's total welfare rests on."""
    if recipe.transform.name == "none":
        return units.by_segment(units.weight), units.by_segment(units.squared_weight)
    with np.errstate(all="ignore"):
        level = np.exp(units.fitted - np.float32(recipe.middle))
        squares = units.by_segment(units.squared_weight * level * level)
        return units.by_segment(units.weight * level), squares * np.exp(recipe.sigma**2)
