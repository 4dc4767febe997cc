"""The census's totals of the covariates, in each part of an area that a domain holds."""

from dataclasses import dataclass

import numpy as np

from sae_dist.arrays import Array
from sae_dist.cluster import Cluster, Graph
from sae_dist.engine.population import Population
from sae_dist.engine.rows import Piece, Recipe
from sae_dist.engine.units import load_units
from sae_dist.inputs.columns import combine_codes


@dataclass(frozen=True)
class Totals:
    """A row for each pair of a domain and an area, in the order of domains."""

    domain: Array
    area: Array  # among the census's
    # These leave out the households that are linked to the survey, if asked to.
    x: Array  # (pairs, terms): the sum of size times x
    people: Array
    squared_sizes: Array
    everyone: Array  # people, with those households


def census_totals(population: Population, cluster: Cluster, *, without_linked: bool) -> Totals:
    graph = Graph()
    recipe = graph.data("recipe", population.recipe)
    tasks = [
        graph.task("sum-covariates", _piece_totals, piece, recipe, ids, without_linked)
        for piece, ids in zip(population.pieces, population.domain_ids, strict=True)
    ]
    parts = zip(*cluster.gather(graph, tasks, "Summing the census"), strict=True)
    domain, area, sums = _by_pair(*map(np.concatenate, parts))
    return Totals(domain, area, sums[:, 3:], *sums[:, :3].T)


def _piece_totals(
    piece: Piece, recipe: Recipe, domain_ids: Array, without_linked: bool
) -> tuple[Array, Array, Array]:
    units = load_units(piece, recipe, domain_ids)
    segments, weight = units.segments, units.weight.astype(float)
    people = units.by_segment(weight)
    x = [
        units.by_segment(row * weight) + middle * people
        for row, middle in zip(units.x, recipe.centre, strict=True)
    ]
    sums = np.column_stack([people, units.by_segment(units.squared_weight), people, *x])
    if without_linked:
        sums[segments.linked] *= np.arange(sums.shape[1]) == 2
    levels = segments.domains.shape[1]
    area = np.repeat(piece.first_area + segments.area, levels)
    return _by_pair(segments.domains.ravel(), area, np.repeat(sums, levels, axis=0))


def _by_pair(domain: Array, area: Array, sums: Array) -> tuple[Array, Array, Array]:
    pair, first = combine_codes([domain, area], domain.size)
    added = np.column_stack([np.bincount(pair, column, first.size) for column in sums.T])
    return domain[first], area[first], added
