"""One pass over the census for the sums that linear estimators need."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sae_dist.cluster import Cluster, Graph
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.rows import Piece, Recipe
from sae_dist.engine.population.units import load_units
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Totals:
    """Sums over parts: the sets of households that share their domain at every level."""

    domains: Array  # (parts, levels); the first is the area
    people: Array
    squared_sizes: Array
    x: Array  # (parts, terms): the model's columns, summed over people

    def by_domain(self, values: Array) -> Array:
        """Add an array whose first axis runs over parts into one that runs over domains."""
        sums = np.zeros((self.domains.max() + 1, *values.shape[1:]))
        for domain in self.domains.T:
            np.add.at(sums, domain, values)
        return sums


def sum_pieces(
    population: Population, cluster: Cluster, summed: Callable[..., tuple[Array, ...]]
) -> list[Array]:
    """The arrays that `summed(piece, recipe, domain_ids)` gives, each joined over the pieces."""
    graph = Graph()
    recipe = graph.data("recipe", population.recipe)
    tasks = [
        graph.task("read", summed, piece, recipe, ids, about=piece.description)
        for piece, ids in zip(population.pieces, population.domain_ids, strict=True)
    ]
    pieces = cluster.gather(graph, tasks, "Summing the census")
    return list(map(np.concatenate, zip(*pieces, strict=True)))


def census_totals(population: Population, cluster: Cluster) -> Totals:
    domains, sums = _merged(*sum_pieces(population, cluster, _sum_piece))
    people, squared_sizes = sums[:, 0], sums[:, 1]
    x = population.recipe.conditioning.totals(sums[:, 2:], people)
    return Totals(domains, people, squared_sizes, x)


def _sum_piece(piece: Piece, recipe: Recipe, domain_ids: Array) -> tuple[Array, Array]:
    units = load_units(piece, recipe, domain_ids)
    weight = units.weight.astype(float)
    sums = [units.by_segment(weight), units.by_segment(units.squared_weight)]
    sums += [units.by_segment(weight * column) for column in units.x[: len(recipe.conditioning)]]
    return _merged(units.segments.domains, np.column_stack(sums))


def _merged(domains: Array, sums: Array) -> tuple[Array, Array]:
    part, first = combine_codes(list(domains.T), len(domains))
    return domains[first], np.column_stack([np.bincount(part, column) for column in sums.T])
