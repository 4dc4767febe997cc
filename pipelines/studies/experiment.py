"""Repeat an experiment on Dask: draw a survey and the truth, and estimate by every method."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sae_dist as sae
from pipelines.studies.outcomes import COLUMNS, Outcomes
from sae_dist.cluster import Cluster, Graph
from sae_dist.support.arrays import Array

Truth = dict[str, Array]  # each indicator, by area
_REPLICATIONS_A_TASK = 5


@dataclass(frozen=True)
class Experiment:
    name: str
    census: Callable[[], pd.DataFrame]  # its column `area` counts from 0
    draw: Callable[[np.random.Generator], tuple[pd.DataFrame, Truth]]
    methods: dict[str, dict[str, Any]]  # the job's entries, by label
    keys: dict[str, Any]
    stream: str = ""  # experiments that name the same stream get the same random numbers


@dataclass
class Laboratory:
    """Runs each experiment once, however many studies read it."""

    cluster: Cluster
    folder: Path
    seed: int = 0
    _stores: dict[Any, str] = field(default_factory=dict)
    _done: dict[tuple[str, int], Outcomes] = field(default_factory=dict)

    def run(self, experiment: Experiment, replications: int) -> Outcomes:
        key = experiment.name, replications
        if key not in self._done:
            self._done[key] = self._repeat(experiment, replications)
            self._done[key].save(self.folder / f"{experiment.name}.parquet")
        return self._done[key]

    def _repeat(self, experiment: Experiment, replications: int) -> Outcomes:
        graph, store, numbers = Graph(), self.store(experiment.census), range(replications)
        tasks = [
            graph.task(experiment.name, _replicate_each, experiment, store, self.seed, batch)
            for batch in (
                numbers[start : start + _REPLICATIONS_A_TASK]
                for start in numbers[::_REPLICATIONS_A_TASK]
            )
        ]
        batches = self.cluster.gather(graph, tasks, experiment.name)
        values, warned = zip(*(each for batch in batches for each in batch), strict=True)
        indicators = experiment.keys["indicators"]
        return Outcomes(list(experiment.methods), indicators, np.array(values), warned)

    def store(self, census: Callable[[], pd.DataFrame]) -> str:
        if census not in self._stores:
            path = self.folder.absolute() / f"{census.__name__}.store"
            sae.ingest(census(), path, area="area", overwrite=True, threads=0)
            self._stores[census] = str(path)
        return self._stores[census]


def estimate_quietly(**keys: Any) -> sae.Result:
    """In the calling thread. The warnings stay in the result, and are not shown each time."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.InputWarning)
        return sae.estimate(**keys, keep_replicates=False, threads=0)


def _replicate_each(
    experiment: Experiment, store: str, seed: int, numbers: range
) -> list[tuple[Array, list[str]]]:
    return [_replicate(experiment, store, seed, number) for number in numbers]


def _replicate(
    experiment: Experiment, store: str, seed: int, number: int
) -> tuple[Array, list[str]]:
    stream = zlib.crc32((experiment.stream or experiment.name).encode())
    generator = np.random.default_rng([seed, stream, number])
    survey, truth = experiment.draw(generator)
    result = estimate_quietly(
        survey=survey,
        census=store,
        area="area",
        method=[entry | {"label": label} for label, entry in experiment.methods.items()],
        # With one seed for all, the methods' own Monte Carlo error would pass for bias.
        seed=int(generator.integers(2**31)),
        **experiment.keys,
    )
    table, indicators = result.table, experiment.keys["indicators"]
    true = np.array([truth[indicator] for indicator in indicators])
    values = np.full((len(experiment.methods), *true.shape, len(COLUMNS)), np.nan)
    values[..., -1] = true
    method = pd.Index(list(experiment.methods)).get_indexer(table["method"])
    indicator = pd.Index(indicators).get_indexer(table["indicator"])
    values[method, indicator, table["domain"].astype(int), :-1] = table[COLUMNS[:-1]]
    return values, result.warnings
