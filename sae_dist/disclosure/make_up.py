"""The domains of all of a job's methods under one numbering, and what each of them is made of."""

from collections.abc import Mapping

import numpy as np

from sae_dist.engine import Population, by_domain
from sae_dist.inputs.domains import Domains, Levels
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import combine_codes, factorise, match_labels
from sae_dist.support.arrays import Array


class AllDomains:
    """Arrays run over the distinct domains. The methods are named by their labels."""

    def __init__(self, domains: Mapping[str, Domains]) -> None:
        self._domains = domains
        self._columns = {at: of for own in domains.values() for at, of in own.columns.items()}
        self._labels = {level: list[tuple[str, ...]]() for level in self._columns}
        places = {
            label: {level: self._enter(level, labels) for level, labels in own.labels.items()}
            for label, own in domains.items()
        }
        counts = [len(labels) for labels in self._labels.values()]
        enclosing = np.full((counts[0], len(counts)), -1)
        self._all = Levels(self._columns, self._labels, enclosing)
        self.count, self.area_level = len(self._all), next(iter(self._labels))
        self.levels, self.names = np.array([self._all.levels, self._all.names], object)
        first = {level: self._all.of_level(level).start for level in self._labels}
        self.ids = {
            label: np.concatenate([first[level] + place for level, place in own.items()])
            for label, own in places.items()
        }
        self._above = dict(zip(self._labels, enclosing.T, strict=True))  # by area
        for label, own in domains.items():
            areas = self._enclosing(label)
            for level, above in zip(own.labels, areas.T, strict=True):
                self._above[level][areas[above >= 0, 0]] = above[above >= 0]

    def _enter(self, level: str, labels: list[tuple[str, ...]]) -> Array:
        known = self._labels[level]
        place = match_labels(labels, known) if known else np.full(len(labels), -1)
        new = np.flatnonzero(place < 0)
        place[new] = len(known) + np.arange(new.size)
        known += [labels[each] for each in new]
        return place

    def _enclosing(self, method: str) -> Array:
        return np.append(self.ids[method], -1)[self._domains[method].enclosing]

    def of(self, method: str, levels: list[str]) -> Array:
        """Which are that method's domains of these levels."""
        own, chosen = self._domains[method], np.zeros(self.count, bool)
        for level in levels:
            chosen[self.ids[method][own.of_level(level)]] = True
        return chosen

    def by_level(self, chosen: Array) -> dict[str, set[str]]:
        """Their names, as any method spells them. Every level has an entry."""
        found = {level: set[str]() for level in self._labels}
        for label, own in self._domains.items():
            levels, names = own.levels, own.names
            for place in np.flatnonzero(chosen[self.ids[label]]):
                found[levels[place]].add(names[place])
        return found

    def find_areas(self, labels: list[tuple[str, ...]]) -> Array:
        return match_labels(labels, self._labels[self.area_level])

    def sizes(self) -> Array:
        """Census households, also for a method that did not read them, or else survey rows."""
        counted, otherwise = np.full((2, self.count), np.nan)
        for label, own in self._domains.items():
            size = np.where(np.isnan(own.n_census), own.n_survey, own.n_census)
            # No domain is smaller than the areas in it.
            inside = by_domain(np.nan_to_num(size[: len(own.areas)]), own.enclosing, size.size)
            np.fmin.at(counted, self.ids[label], own.n_census)
            np.fmin.at(otherwise, self.ids[label], np.fmax(size, inside))
        return np.rint(np.where(np.isnan(counted), otherwise, counted))

    def census_parts(self, method: str, population: Population | None) -> Array:
        """(parts, levels). The `population` is needed if a level cuts across areas."""
        parts, own = self._enclosing(method), self._domains[method].labels
        if population is not None and (parts < 0).any():
            parts = self.ids[method][population.totals().domains[:, : len(own)]]
        others = (above[parts[:, 0]] for level, above in self._above.items() if level not in own)
        return _distinct([*parts.T, *(above for above in others if (above >= 0).all())])

    def survey_parts(self, survey: Survey, needed: list[str]) -> Array:
        """(parts, levels), of the rows that have a weight and a value in each `needed` column."""
        of_row = self._all.place(survey).of_row
        rows = (of_row[0] >= 0) & (survey.weight > 0)
        for name in set(survey.table.column_names).intersection(needed):
            rows &= factorise(survey.table[name])[0] >= 0
        return _distinct(list(of_row[:, rows]))


def _distinct(levels: list[Array]) -> Array:
    return np.column_stack(levels)[combine_codes(levels, levels[0].size)[1]]
