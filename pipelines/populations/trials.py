"""One call of the product on one sample. Its answer is kept in a file named by all that it read."""

import hashlib
import json
import os
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sae_dist as sae
from pipelines.populations.candidates import Entry, job_keys, with_columns
from pipelines.populations.samples import Sample
from pipelines.populations.truth import AREA, EXTREME, INDICATORS, NATION

_VALUES = ["estimate", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class Trial(ABC):
    sample: Sample
    methods: dict[str, Entry]  # by label
    folder: Path

    @cached_property
    def path(self) -> Path:
        sample = self.sample
        design = sample.population.digest, sample.seed, sample.households, job_keys(sample)
        asked = json.dumps([sae.__version__, design, self._entries()], sort_keys=True, default=str)
        name = f"{type(self).__name__.lower()}-{hashlib.sha256(asked.encode()).hexdigest()[:16]}"
        return self.folder / sample.population.name / f"{sample.number}-{name}.parquet"

    def run(self) -> str | None:
        """Gives the product's message if it refuses, which is a finding and ends no study."""
        self.path.unlink(missing_ok=True)
        files = {"survey": self.sample.survey, "census": self.sample.census}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sae.InputWarning)
                answer = self._ask(
                    sae.Job(**files, **job_keys(self.sample), method=self._entries())
                )
        except sae.InputError as error:
            return str(error)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = self.path.with_suffix(f".{os.getpid()}.part")
        answer.to_parquet(unfinished)
        unfinished.replace(self.path)
        return None

    def answer(self) -> pd.DataFrame:
        own = {"population": self.sample.population.name, "sample": self.sample.number}
        return pd.read_parquet(self.path).assign(**own)

    def _entries(self) -> list[Entry]:
        return [with_columns(entry, self.sample.population) for entry in self.methods.values()]

    @abstractmethod
    def _ask(self, job: sae.Job) -> pd.DataFrame: ...


class Estimation(Trial):
    """Of one method, so that each is kept, redone and refused on its own."""

    def answer(self) -> pd.DataFrame:
        return super().answer().assign(method=next(iter(self.methods)))

    def _ask(self, job: sae.Job) -> pd.DataFrame:
        table, population = sae.estimate(job, threads=0).table, self.sample.population
        parts = []
        for indicator, (name, line) in INDICATORS.items():
            own = table[table["indicator"] == name]
            if line is not None:
                own = own[np.isclose(own["poverty_line"], population.lines[line], 1e-9, 0)]
            areas = own[own["level"] == population.columns.area]
            parts.append(areas.assign(level=AREA, indicator=indicator))
            if indicator == EXTREME:
                nation = own[own["level"] == NATION]
                nation = nation if len(nation) else self._add_up(areas)
                parts.append(nation.assign(level=NATION, domain=NATION, indicator=indicator))
        return pd.concat(parts, ignore_index=True)[["level", "domain", "indicator", *_VALUES]]

    def _add_up(self, areas: pd.DataFrame) -> pd.DataFrame:
        """The nation's rate. Asking for that level would also compute its Gini, for nothing."""
        population, census = self.sample.population, self.sample.others
        labels = census[population.columns.area].to_numpy()
        people = pd.Series(population.people(census)).groupby(labels).sum()
        rates = areas.set_index("domain")["estimate"].reindex(people.index)
        return pd.DataFrame({"estimate": [np.average(rates, weights=people)]})


class Validation(Trial):
    """Of all the methods at once. Its answer is `validate`'s table, with the `pick` in each row."""

    def _entries(self) -> list[Entry]:
        entries = zip(self.methods, super()._entries(), strict=True)
        return [entry | {"label": label} for label, entry in entries]

    def _ask(self, job: sae.Job) -> pd.DataFrame:
        found: Any = sae.validate(job, threads=0)
        return found.table.assign(pick=found.best)
