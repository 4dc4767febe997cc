"""On a worker: turn scenarios and a piece's units into what the kernels draw from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sae_dist.engine.laws.law import Households
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.units import Units
from sae_dist.kernels.draws import Draws
from sae_dist.kernels.inverse import take_scenarios
from sae_dist.kernels.random import QUAD
from sae_dist.kernels.subsample import find_slots, gather, pick_rows
from sae_dist.support.arrays import Array

_CALL_VALUES = 4_000_000
_EFFECTS_AT_ONCE = 2_000_000
_APART = 2**30  # keeps the errors of rows drawn in full from being those of an area's stretches


class Source:
    """`units` are the rows that get values: the piece's own, or the slots of a subsample."""

    def __init__(self, gauge: Gauge, units: Units, scenarios: Scenarios) -> None:
        self._gauge, self._all, self._scenarios = gauge, units, scenarios
        self.units, self._slots = units, None
        if scenarios.subsample is not None:
            total = units.area_totals[units.segments.area]
            wanted, in_full = scenarios.subsample.sizes(units)
            self._slots = find_slots(units.segments.start, np.array(units.position), total, wanted)
            first, segment, stretch = self._slots[:, :3].T
            segments = replace(units.segments, length=np.bincount(segment))
            slots = replace(units, x=units.x[:0]).take(first, segments)
            position = (stretch + _APART * in_full[segment]).astype(np.uint32)
            self.units = replace(slots, position=position)
        self._keys = self.units.row_keys()

    def step(self, draws: range, most: int = 2**30) -> int:
        """How many draws to hand a kernel at once."""
        quads = min(_CALL_VALUES // self._keys.size, most) // QUAD
        return QUAD * int(np.clip(quads, 1, -(-len(draws) // QUAD) + 1))

    def draws(self, draws: range, step: int, scenarios: Scenarios | None = None) -> Iterator[Draws]:
        """The kernels' input for each `step` draws. `scenarios` may be the source's `score`."""
        scenarios = self._scenarios if scenarios is None else scenarios
        units, law, groups = self.units, scenarios.law, self.units.groups.area.size
        current, mean, k = range(0), _absent(0), _absent(0)
        for several in split(draws, step * max(_EFFECTS_AT_ONCE // (step * groups), 1)):
            effects = law.effects_in(scenarios, several, units)
            for chunk in split(several, step):
                numbers = scenarios.scenario_of(chunk)
                if current != range(numbers[0], numbers[-1] + 1):
                    current = range(numbers[0], numbers[-1] + 1)
                    mean, k = law.rows_in(current, self._all, self._gauge.spec)
                effect = effects[chunk.start - several.start : chunk.stop - several.start]
                households = Households(units, chunk, scenarios, self._gauge, effect, k)
                errors = law.errors.draw(households)
                frames = law.transform.take(current)
                made = Draws(
                    stream=scenarios.stream("errors"),
                    first=chunk.start,
                    area_keys=self._keys,
                    positions=np.require(units.position, np.uint32, "W"),
                    scenario=numbers - current.start,
                    mean=mean,
                    sigma=(law.errors.sigma_in(current) / frames.unit).astype(np.float32),
                    k=k,
                    observed=scenarios.observed_in(current),
                    inverse=frames.inverse,
                    effect=effect,
                    errors=_absent(0) if errors is None else errors,
                    weights=np.require(units.weight, np.float32, "W")[None],
                )
                made = _in_single_precision(made)
                yield made if self._slots is None else self._sampled(made)

    def _sampled(self, draws: Draws) -> Draws:
        """The same draws for the households that each of them picks."""
        assert self._slots is not None
        own, count = draws.scenario, draws.scenario.size
        places, sizes = (np.require(a, None, "W") for a in (self._all.position, self._all.weight))
        stream = self._scenarios.stream("subsample")
        rows, weights = pick_rows(
            stream, draws.first, self._slots, self._keys, places, sizes, count
        )
        return draws._replace(
            scenario=np.arange(count),
            mean=gather(draws.mean, own, rows),
            sigma=draws.sigma[own],
            k=gather(draws.k, own, rows) if draws.k.size else _absent(count),
            observed=_absent(count),
            inverse=take_scenarios(draws.inverse, own),
            weights=weights,
        )


def _in_single_precision(draws: Draws) -> Draws:
    """A mean in double precision gets its errors first, so that their sum is rounded only once.

    A survey household's own fitted value and residual then give exactly its welfare.
    """
    errors, own = draws.errors, draws.scenario
    if draws.mean.dtype == float and errors.size:
        total = errors * draws.sigma[own, None] * (draws.k[own] if draws.k.size else 1)
        total += draws.mean[own]
        draws = draws._replace(
            scenario=np.arange(own.size),
            mean=total,
            sigma=np.zeros(own.size, np.float32),
            k=_absent(own.size),
            observed=draws.observed[own],
            inverse=take_scenarios(draws.inverse, own),
        )
    mean, errors = (np.require(each, np.float32, ["C", "W"]) for each in (draws.mean, errors))
    return draws._replace(mean=mean, errors=errors)


def split(draws: range, step: int) -> Iterator[range]:
    """Cut at the multiples of `step`."""
    for start in range(draws.start - draws.start % step, draws.stop, step) if draws else ():
        yield range(max(start, draws.start), min(start + step, draws.stop))


def _absent(rows: int) -> Array:
    return np.empty((rows, 0), np.float32)
