"""The survey's own rows, calibrated to each area's totals, stand in for the census."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sae_dist.engine import CensusNeeds, Population, RoughFit, by_domain, split
from sae_dist.errors import InputError, Notes, Notice, listing, plural
from sae_dist.inputs.domain_totals import read_domain_totals
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import combine_codes, match_labels
from sae_dist.job import Job, levels_of
from sae_dist.methods.adjusted.estimator import Adjusted, Samples
from sae_dist.methods.adjusted.points import Points, Readout
from sae_dist.methods.adjusted.predictions import Adjustment
from sae_dist.models.sampling.calibration import calibrate
from sae_dist.support.arrays import Array, one_blas_thread

_VALUES_AT_ONCE = 1_000_000


class FrequencyCalibrated(Adjusted):
    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes, as_census=True)
        x, terms = self.survey.x, list(self.survey.design.columns)
        if terms[0] != "Intercept":
            raise InputError("Method 'frequency-calibrated' needs a formula with an intercept.")
        if measured := [terms[k] for k in np.flatnonzero(((x != 0) & (x != 1)).any(axis=0))]:
            raise InputError(
                "Method 'frequency-calibrated' takes only categorical covariates, and "
                f"{listing(measured)} take other values than 0 and 1. Group them and write "
                "C(column), or use 'percentile-adjusted'."
            )
        self._calibrated: tuple[Samples, Array] | None = None

    def census_needs(self) -> CensusNeeds | None:
        if self.job.domain_totals is not None:
            return None
        fit = replace(RoughFit.of(self.predictor.fit), transform=self.predictor.transform)
        return CensusNeeds(self.job, self.survey, fit, totals=True)

    def check(self, population: Population | None) -> None:
        super().check(population)
        if population is None:
            self._take_table()
        else:
            self.domains, totals = population.domains, population.totals()
            self._totals = totals.by_domain(totals.x)[population.of_areas]
        self._lay_out()
        areas = self.domains.names[: len(self._totals)]
        covered = self._estimable()
        if empty := [name for name, known in zip(areas, covered, strict=False) if not known]:
            above = Notice(" The larger levels leave them out.")
            self.notes.warn(
                "Method 'frequency-calibrated' needs survey rows, and gives no estimate for "
                "{count}: {names}.{above}",
                count=plural(len(empty), "area"),
                names=listing(empty),
                above=above if len(self.domains.labels) > 1 else "",
            )
            self._forget_people_above(np.flatnonzero(~covered[: len(areas)]))

    def _forget_people_above(self, left_out: Array) -> None:
        """A rate that leaves out some of a domain's areas gives no number of its poor."""
        domains = self.domains
        people = domains.people.copy()
        larger = list(domains.labels)[1:]
        for level, above in zip(larger, domains.enclosing[left_out, 1:].T, strict=True):
            people[above if (above >= 0).all() else domains.of_level(level)] = np.nan
        self.domains = replace(domains, people=people)

    def _take_table(self) -> None:
        job, survey, levels = self.job, self.survey, levels_of(self.job)
        table = read_domain_totals(job, list(survey.design.columns)[1:])
        known = match_labels(survey.areas, table.areas) >= 0
        strangers = [":".join(survey.areas[area]) for area in np.flatnonzero(~known)]
        if not known.any():
            raise InputError(
                f"The survey and `domain_totals` have no area in common. The survey has "
                f"{listing(strangers, 4)}; the table has {listing(map(':'.join, table.areas), 4)}."
            )
        if strangers:
            self.notes.warn(
                "`domain_totals` lacks {count} of the survey: {names}. They serve the fit and get "
                "no estimate.",
                count=plural(len(strangers), "area"),
                names=listing(strangers, 50),
            )
        domains = Domains.of_survey(survey, levels, table.areas)
        n_census = domains.n_census.copy()
        if not job.household_size:  # with sizes the table counts people, and not households
            n_census[: len(table.areas)] = table.totals[:, 0]
        people = by_domain(table.totals[:, 0], domains.enclosing, len(domains))
        people[people <= 0] = np.nan
        self.domains = replace(domains, n_census=n_census, people=people)
        self._totals = table.totals

    def _lay_out(self) -> None:
        """Put the survey's rows in segments that share their domains and their lines."""
        survey, first, columns = self.survey, 0, []
        for level, labels in self.domains.labels.items():
            place = self.domains.place_by_columns(survey, level)
            columns.append(np.where(place < 0, -1, place + first))
            first += len(labels)
            if lost := np.count_nonzero((place < 0) & (columns[0] >= 0)):
                raise InputError(
                    f"The census has no domain of {level!r} for {plural(int(lost), 'survey row')}. "
                    "Give both files the same codes or names, or take it out of `levels`."
                )
        rows = np.flatnonzero((columns[0] >= 0) & (survey.weight > 0))
        domains, lines = np.array(columns)[:, rows], survey.line_values[:, rows].astype(np.float32)
        segment, example = combine_codes([*domains, *map(_codes, lines)], rows.size)
        self._rows = rows[np.argsort(segment, kind="stable")]
        self._area = columns[0][self._rows]
        self._start = np.append(0, np.cumsum(np.bincount(segment)))
        self._lines, self._domains = lines.T[example], domains.T[example]
        lowest = by_domain(self._lines, self._domains, first, np.minimum)
        highest = by_domain(self._lines, self._domains, first, np.maximum)
        self.regional_lines = np.where(lowest == highest, lowest, np.nan)

    def _estimable(self) -> Array:
        return np.bincount(self._domains.ravel(), minlength=len(self.domains)) > 0

    def read(
        self,
        samples: Samples,
        readout: Readout,
        adjustment: Adjustment | None,
        wanted: Array,
        take: Callable[[Array, Array], None],
    ) -> None:
        ids = np.flatnonzero(wanted & self._estimable())
        if not ids.size:
            return
        own = np.where(wanted[self._domains], np.searchsorted(ids, self._domains), -1)
        weight, never = self._weights(samples), np.zeros(wanted.size, bool)
        values = np.empty((ids.size, len(samples), readout.width))
        for draws in split(range(len(samples)), max(_VALUES_AT_ONCE // self._rows.size, 1)):
            welfare = np.array([self.predict_survey(samples, k)[self._rows] for k in draws])
            points = Points(welfare, weight[draws], self._start, self._lines, own)
            if adjustment is not None:
                points = adjustment.apply(points, self._domains, draws, never, 1)
            values[:, draws] = readout.of(points, draws, ids.size)
        take(ids, values)

    def _weights(self, samples: Samples) -> Array:
        if self._calibrated and self._calibrated[0] is samples:
            return self._calibrated[1]
        weight, x = samples.weight[:, self._rows], self.survey.x[self._rows]
        areas, starts = np.unique(self._area, return_index=True)
        failed, negative_rows = [], 0.0
        with one_blas_thread():
            for area, rows in zip(areas, map(slice, starts, [*starts[1:], None]), strict=True):
                own = calibrate(x[rows], weight[:, rows], self._totals[area])
                weight[:, rows], singular, negative = own
                failed += [area] * int(singular[0])
                negative_rows += negative[0] * len(x[rows])
        if not samples.are_replicates:
            self._report(failed, negative_rows / self._rows.size)
        self._calibrated = samples, weight.astype(np.float32, order="C")
        return self._calibrated[1]

    def _report(self, failed: list[int], negative_share: float) -> None:
        all_names = self.domains.names
        names = [all_names[area] for area in failed]
        self.details |= {"uncalibrated_areas": names, "share_of_negative_weights": negative_share}
        if names:
            self.notes.warn(
                "The survey has too few combinations of categories to calibrate {count}, which "
                "keep their survey weights: {names}.",
                count=plural(len(names), "area"),
                names=listing(names),
            )


def _codes(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]
