"""Census rows far beyond anything in the survey. One of them can decide its domain's mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sae_dist.engine.population.rows import Recipe
from sae_dist.engine.population.units import Units
from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.support.arrays import Array

# In the survey's standard deviations. A row strays if it is predicted this far beyond every survey
# row, and is wild if it is predicted that far from their mean.
_STRAY_SDS, _WILD_SDS = 1.5, 12
_STRAY = "far beyond every survey row"
_WILD = f"over {_WILD_SDS} standard deviations from the survey's mean"
_LARGEST_LOG = 40  # beyond this, the square of exp(x'beta) overflows single precision
_LEAST_MOVE = 0.05  # of a domain's mean
# A household is outsized with this many times its area's mean size, and this share of its people.
_OUTSIZED, _OUTSIZED_SHARE = 15, 0.1

SUMS = ("fitted", "strays", "wild", "excess")
FITTED, STRAYS, WILD, EXCESS = range(len(SUMS))


@dataclass(frozen=True)
class Strays:
    """What a piece, or the whole census, holds of them."""

    # (domains, SUMS): people's x'beta within the survey's range, the rows that stray and that are
    # wild, and the welfare that they are given beyond that range.
    sums: Array
    largest_size: Array  # (domains, 1)
    blame: Array  # by term: how far it carries those rows
    overflows: bool


@np.errstate(all="ignore")  # faulty rows are errors of their own
def find_strays(units: Units, recipe: Recipe, domains: int) -> Strays:
    (low, high), margin = recipe.fitted_range, _STRAY_SDS * recipe.spread
    segments, lift = units.segments, _lift(units, recipe)
    level = units.fitted if lift is None else units.fitted + lift
    by_segment = np.zeros((segments.length.size, len(SUMS)))
    by_segment[:, FITTED] = units.by_segment(units.weight * np.clip(units.fitted, low, high))
    rows = np.flatnonzero((level < low - margin) | (level > high + margin))
    far = np.clip(level[rows].astype(float), -1e30, 1e30)
    excess = np.abs(_welfare(far, recipe) - _welfare(np.clip(far, low, high), recipe))
    is_wild = np.abs(far - recipe.middle) > _WILD_SDS * recipe.spread
    found = np.column_stack([np.ones(rows.size), is_wild, excess * units.weight[rows]])
    np.add.at(by_segment[:, STRAYS:], np.searchsorted(segments.start, rows, "right") - 1, found)

    sums, largest = np.zeros((domains, len(SUMS))), np.zeros((domains, 1))
    np.add.at(sums, segments.domains, by_segment[:, None])
    if recipe.size and level.size:
        sizes = np.maximum.reduceat(units.squared_weight / units.weight, segments.start[:-1])
        np.maximum.at(largest[:, 0], segments.domains, sizes[:, None])
    is_bounded = recipe.transform.name in ("none", "ordernorm")
    return Strays(
        sums,
        largest,
        _blame(units.x[:, rows], far > high, None if lift is None else lift[rows], recipe),
        overflows=not is_bounded and bool((units.fitted[rows] > _LARGEST_LOG).any()),
    )


def _lift(units: Units, recipe: Recipe) -> Array | None:
    """What a known error scale beyond the survey's adds to the log of expected welfare."""
    if not recipe.scale or recipe.scale.ceiling is not None or recipe.transform.name == "none":
        return None
    k = recipe.error_scales(units.x, [recipe.scale])[0].astype(float)
    return (
        (recipe.sigma / recipe.typical_k) ** 2
        / 2
        * np.maximum(k**2 - np.exp(2 * recipe.term_range[1, -1]), 0)
    )


def _welfare(level: Array, recipe: Recipe) -> Array:
    with np.errstate(all="ignore"):
        y = recipe.frames.origin[0] + recipe.frames.unit[0] * level
        return np.minimum(recipe.transform.inverse(y), 1e100)


def _blame(x: Array, is_high: Array, lift: Array | None, recipe: Recipe) -> Array:
    conditioning, blame = recipe.conditioning, np.zeros(len(x))
    for term, beta in enumerate(recipe.beta / recipe.frames.unit[0]):
        deviation = conditioning.unit[term] * conditioning.unmixed(x, term).astype(float)
        low, high = recipe.term_range[:, term] - conditioning.centre[term]
        # Where no term is out of its own range, their rare combination is to blame.
        beyond = deviation - 0.999 * np.clip(deviation, low, high)
        blame[term] = np.nansum(np.maximum(beyond * np.where(is_high, beta, -beta), 0))
    if lift is not None:
        blame[-1] = lift.sum()
    return blame


def refuse_overflow(parts: Sequence[Strays], recipe: Recipe) -> None:
    if any(each.overflows for each in parts):
        raise InputError(_message(_WILD, np.sum([each.blame for each in parts], axis=0), recipe))


def warn_of_strays(
    strays: Strays,
    recipe: Recipe,
    names: Sequence[tuple[str, ...]],
    areas: int,
    households: Array,
    people: Array,
    notes: Notes,
) -> None:
    """Arrays run over the domains, of which the first `areas` are the areas."""

    def among(domains: Array) -> str:
        shown = (":".join(names[domain]) or "national" for domain in domains)
        return f"{plural(domains.size, 'domain')} ({listing(shown)})"

    sums = strays.sums
    usual = np.abs(_welfare(sums[:, FITTED] / people, recipe))
    moves = sums[:, EXCESS] / people / np.maximum(usual, recipe.typical_welfare / 10)
    # The luck of its own households moves a small domain's mean by more than that.
    moved = np.flatnonzero(moves > np.maximum(_LEAST_MOVE, np.maximum(households, 1) ** -0.5))
    wild = int(sums[:areas, WILD].sum())
    if wild or moved.size:
        effect = f" That holds for {plural(wild or int(sums[:areas, STRAYS].sum()), 'row')}."
        if moved.size:
            most_first = moved[np.argsort(-moves[moved], kind="stable")]
            effect += f" The mean moves by over {_LEAST_MOVE:.0%} in {among(most_first)}."
        notes.warn(_message(_WILD if wild else _STRAY, strays.blame, recipe, effect))

    largest, people, others = strays.largest_size[:areas, 0], people[:areas], households[:areas] - 1
    outsized = largest * others > _OUTSIZED * (people - largest)
    outsized &= (others >= 1) & (largest > _OUTSIZED_SHARE * people)
    if outsized.any():
        notes.warn(
            f"One census household has a {recipe.size!r} of over {_OUTSIZED} times the others', "
            f"and over {_OUTSIZED_SHARE:.0%} of the people, in {among(np.flatnonzero(outsized))}. "
            "It weighs that much in every estimate there. If it is an error or an institution, "
            "correct the row or take it out."
        )


def _message(how_far: str, blame: Array, recipe: Recipe, effect: str = "") -> str:
    term = [name for design in recipe.designs for name in design.columns][int(np.argmax(blame))]
    return (
        f"Some census rows are predicted {how_far}, mostly because of {term!r}, which goes far "
        f"beyond its range in the survey.{effect} Check it for other units, errors, or a code such "
        "as 9999999 that means missing. If the values are true, cap the column in the formula, as "
        "in minimum(x, 10)."
    )
