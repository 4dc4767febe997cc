"""Scenarios in which a method makes each household's welfare itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.rows import Recipe
from sae_dist.engine.population.units import Units
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Generated(Scenarios, ABC):
    """For laws that `Scenarios` cannot state. Only the `Simulation` route evaluates them.

    The census must have been scanned on the scale of welfare, as `Scales.least_squares` does.
    A subclass with arrays by area or by survey row extends `restricted` to slice them.
    """

    @abstractmethod
    def welfare(self, units: Units, recipe: Recipe, draws: range) -> Array:
        """Welfare shaped (draws, rows), on a worker. Draw d belongs to scenario d // `draws`.

        Linked rows then get their `observed` welfare, if there is any.
        """
