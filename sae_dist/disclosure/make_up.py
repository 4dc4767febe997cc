"""The domains of all of a job's methods under one numbering, and what each of them is made of."""

from collections.abc import Callable, Mapping

import numpy as np

from sae_dist.engine.population.totals import Totals
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.inputs.values.columns import combine_codes, factorise, match_labels
from sae_dist.results.estimates import Domains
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
        self.count, self._first = (
            sum(counts),
            dict(zip(self._labels, np.cumsum([0, *counts]), strict=False)),
        )
        self.levels = np.repeat(np.array(list(self._labels), object), counts)
        self.names = np.array(
            [":".join(label) or at for at, own in self._labels.items() for label in own], object
        )
        self.area_level = next(iter(self._labels))
        self.ids = {
            label: np.concatenate([self._first[level] + place for level, place in own.items()])
            for label, own in places.items()
        }
        self._above = {level: np.full(counts[0], -1) for level in self._labels}  # by area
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
        enclosing = self._domains[method].enclosing
        assert enclosing is not None
        return np.append(self.ids[method], -1)[enclosing]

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
            assert own.enclosing is not None
            area, level = np.nonzero(own.enclosing >= 0)
            inside = np.bincount(own.enclosing[area, level], np.nan_to_num(size[area]), size.size)
            np.fmin.at(counted, self.ids[label], own.n_census)
            np.fmin.at(otherwise, self.ids[label], np.fmax(size, inside))
        return np.rint(np.where(np.isnan(counted), otherwise, counted))

    def census_parts(self, method: str, totals: Callable[[], Totals] | None) -> Array:
        """(parts, levels). The census's `totals` are needed if a level cuts across areas."""
        parts, own = self._enclosing(method), self._domains[method].labels
        if totals is not None and (parts < 0).any():
            parts = self.ids[method][totals().domains[:, : len(own)]]
        others = (above[parts[:, 0]] for level, above in self._above.items() if level not in own)
        return _distinct([*parts.T, *(above for above in others if (above >= 0).all())])

    def survey_parts(self, survey: Survey, needed: list[str]) -> Array:
        """(parts, levels), of the rows that have a weight and a value in each `needed` column."""
        table, area = survey.table, self.find_areas(survey.areas)[survey.area]
        present, rows = set(table.column_names), (area >= 0) & (survey.weight > 0)
        for name in present.intersection(needed):
            rows &= factorise(table[name])[0] >= 0
        levels = []
        for level, above in self._above.items():
            own = above[area[rows]]
            if (own < 0).any() and present.issuperset(self._columns[level]):
                of_row, labels = label_rows(table, self._columns[level])
                place = match_labels(labels, self._labels[level])[of_row[rows]]
                own = np.where(place < 0, -1, self._first[level] + place)
            levels.append(own)
        return _distinct(levels)


def _distinct(levels: list[Array]) -> Array:
    return np.column_stack(levels)[combine_codes(levels, levels[0].size)[1]]
