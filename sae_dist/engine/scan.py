"""On a worker: one quick read of a piece, to find its faults and size up its domains."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_dist.arrays import Array
from sae_dist.engine.rows import Piece, Problems, Recipe
from sae_dist.engine.units import Units, group_rows, linked_rows

# Predictions this many of the survey's standard deviations from its mean suggest a coding error.
STRAY_SDS = 12

SUMS = ("rows", "households", "linked", "areas", "welfare", "squared_welfare", "people")
ROWS, HOUSEHOLDS, LINKED, AREAS, WELFARE, SQUARED_WELFARE, PEOPLE = range(len(SUMS))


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
    term_ranges: Array  # (2, terms), only where x'beta strays far from the survey


def scan_piece(piece: Piece, recipe: Recipe) -> Scan:
    problems = Problems()
    units, labels = group_rows(linked_rows(piece, recipe, problems), piece, recipe)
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
        term_ranges=_term_ranges(units, recipe),
    )


def _welfare_sums(units: Units, recipe: Recipe) -> tuple[Array, Array]:
    """Sums whose ratio tells how many equal households a domain's total welfare rests on."""
    if recipe.transform.name == "none":
        return units.by_segment(units.weight), units.by_segment(units.squared_weight)
    with np.errstate(all="ignore"):
        level = np.exp(units.fitted - np.float32(recipe.middle))
        squares = units.by_segment(units.squared_weight * level * level)
        return units.by_segment(units.weight * level), squares * np.exp(recipe.sigma**2)


def _term_ranges(units: Units, recipe: Recipe) -> Array:
    middle, reach = recipe.middle, STRAY_SDS * recipe.spread
    if (
        not units.fitted.size
        or middle - reach < units.fitted.min() <= units.fitted.max() < middle + reach
    ):
        return np.zeros((2, recipe.centre.size))
    x = units.x[: recipe.centre.size]
    return np.array([x.min(axis=1), x.max(axis=1)], float)
