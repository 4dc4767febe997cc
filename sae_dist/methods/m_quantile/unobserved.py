"""Sums over the households that are not linked to the survey, by domain and area."""

from dataclasses import dataclass

import numpy as np

from sae_dist.cluster import Cluster
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.rows import Piece, Recipe
from sae_dist.engine.population.totals import sum_pieces
from sae_dist.engine.population.units import load_units
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Unobserved:
    """A row for each pair of a domain and an area, in the order of domains."""

    domain: Array
    area: Array  # among the census's
    x: Array  # (pairs, terms): the sum of size times x
    people: Array
    squared_sizes: Array
    everyone: Array  # people, with the linked households


def sum_unobserved(population: Population, cluster: Cluster) -> Unobserved:
    domain, area, sums = _by_pair(*sum_pieces(population, cluster, _piece_totals))
    x = population.recipe.conditioning.totals(sums[:, 3:], sums[:, 0])
    return Unobserved(domain, area, x, *sums[:, :3].T)


def _piece_totals(piece: Piece, recipe: Recipe, domain_ids: Array) -> tuple[Array, Array, Array]:
    units = load_units(piece, recipe, domain_ids)
    segments, weight = units.segments, units.weight.astype(float)
    people = units.by_segment(weight)
    x = [units.by_segment(row * weight) for row in units.x]
    sums = np.column_stack([people, units.by_segment(units.squared_weight), people, *x])
    sums[segments.linked] *= np.arange(sums.shape[1]) == 2
    levels = segments.domains.shape[1]
    area = np.repeat(piece.first_area + segments.area, levels)
    return _by_pair(segments.domains.ravel(), area, np.repeat(sums, levels, axis=0))


def _by_pair(domain: Array, area: Array, sums: Array) -> tuple[Array, Array, Array]:
    pair, first = combine_codes([domain, area], domain.size)
    added = np.column_stack([np.bincount(pair, column, first.size) for column in sums.T])
    return domain[first], area[first], added
