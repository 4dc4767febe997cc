"""Refuse a survey on which the nested-error model cannot be estimated, and say why."""

from collections.abc import Sequence

import numpy as np

from sae_dist.errors import InputError, listing
from sae_dist.models.nested_error.moments import Grouping, Moments, Nesting, Variances
from sae_dist.support.arrays import Array

# A term is collinear if the earlier ones leave less than these shares of its spread, or its size.
_COLLINEAR, _ROUNDING = 1e-9, 1e-12
_FAR_FROM_ZERO = 0.05  # a spread below this share of the size


def check_enough_data(rows: int, columns: int, sizes: Array) -> None:
    if rows <= columns + 1:
        raise InputError(
            f"The survey has {rows:,} usable rows, too few for {columns:,} coefficients and two "
            "variances. Use fewer covariates."
        )
    if sizes.size == 1:
        raise InputError("The survey covers one area, so areas' variance cannot be estimated.")
    if sizes.max() == 1:
        raise InputError(
            "Every area has one survey row, so the variances of areas and of households cannot be "
            "told apart. Is `area` an identifier? Use larger areas."
        )


def is_far_from_zero(x: Array) -> Array:
    """For each column, whether it varies, but little beside its size, as latitudes and dates do."""
    size, spread = np.linalg.norm(x, axis=0), np.linalg.norm(x - x.mean(axis=0), axis=0)
    return (_ROUNDING * size < spread) & (spread < _FAR_FROM_ZERO * size)


def check_full_rank(x: Array, triangle: Array, terms: Sequence[str], which: str = "") -> None:
    """`triangle` is the R of x = QR. A term is judged by its spread, which no offset moves."""
    own, norms = np.abs(np.diag(triangle)), np.linalg.norm(x, axis=0)
    spreads = np.linalg.norm(x - x.mean(axis=0), axis=0)
    dependent = np.flatnonzero((own <= _COLLINEAR * spreads) | (own <= _ROUNDING * norms))
    if not dependent.size:
        return
    k = int(dependent[0])
    if norms[k] == 0:
        raise InputError(
            f"The term {terms[k]!r} is 0 in every survey row{which}, so it cannot be estimated. "
            "Remove it from the formula, or merge the levels that are never seen together."
        )
    shares = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) * norms[:k] / norms[k]
    partners = [term for term, share in zip(terms, shares, strict=False) if share > 1e-6]
    far = is_far_from_zero(x)[k]
    raise InputError(
        f"The covariates are collinear in the survey{which and ' rows' + which}: {terms[k]!r} is a "
        f"combination of {listing(partners)}. Remove one of them from the formula."
        + " If it is a power or a product of values far from 0, centre them: I(center(x)^2)."
        * bool(far)
    )


def check_room_for_effects(basis: Array, nesting: Nesting, nests: Moments) -> None:
    def constant_terms(moments: Moments) -> int:
        return basis.shape[1] - moments.whitener.shape[1]

    areas, n_areas, n_nests = nests, nesting.areas.sizes.size, nesting.nests.sizes.size
    if nesting.two_fold:
        areas = Moments(basis, Grouping(nesting.areas.of[nesting.nests.of]), nests.g)
    if constant_terms(areas) >= n_areas:
        raise InputError(
            "The terms that are the same for all of an area's rows give every area its own "
            "mean, which leaves nothing to the area effects. Remove some of them, and never "
            "put `area` itself in the formula."
        )
    if not nesting.two_fold:
        return
    if n_nests == n_areas:
        raise InputError(
            "Every area has one surveyed subarea, so the variances of areas and of subareas cannot "
            "be told apart. `subarea` must divide the areas; otherwise remove it."
        )
    if n_nests == len(basis):
        raise InputError(
            "Every subarea has one survey row, so the variances of subareas and of households "
            "cannot be told apart. Is `subarea` an identifier? Use larger subareas."
        )
    if constant_terms(nests) - constant_terms(areas) >= n_nests - n_areas:
        raise InputError(
            "The formula gives every subarea its own mean, which leaves nothing to the subarea "
            "effects. Never put `subarea` itself in the formula."
        )


def levels_with_room(basis: Array, nesting: Nesting, nests: Moments) -> Array:
    """From fine to coarse, whether the survey can tell each level's variance from the others'.

    Regions have no room if there is one, if the formula gives each its own mean, or if they are no
    fewer than the groups that they hold.
    """
    free = np.ones(len(nesting.folds) + 1, bool)
    if not nesting.regions:
        return free
    below = np.inf
    for place, of in list(enumerate(nesting.of_rows()))[nesting.two_fold :]:
        groups = Grouping(of)
        constant = basis.shape[1] - Moments(basis, groups, nests.g).whitener.shape[1]
        room = groups.sizes.size - max(constant, 1)
        free[place] = 0 < room < below
        below = room if free[place] else below
    return free


def check_household_error(variances: Variances, k: Array) -> None:
    if variances.unit * (k @ k) / k.size <= 1e-6 * variances.effects:
        raise InputError(
            "Within each area the covariates explain welfare exactly, so there is no household "
            "error to model. Is welfare the same for all of an area's rows?"
        )
