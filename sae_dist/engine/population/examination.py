"""On the driver: one scan of the census for all of a job's methods, and what it finds for each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from dask.tokenize import tokenize

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster, Graph
from sae_dist.engine.population import comparison, faults, ranges, strays
from sae_dist.engine.population.gauge import Gauge, RoughFit
from sae_dist.engine.population.pieces import Areas, match_areas, plan_pieces, shared_files
from sae_dist.engine.population.population import Population
from sae_dist.engine.population.regions import with_regions
from sae_dist.engine.population.rows import Piece, Problems
from sae_dist.engine.population.scan import PieceScan, ScanOrder, refuse_identifier, scan_piece
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.engine.population.totals import Totals, household_means
from sae_dist.errors import Faults, Notes, Notice, listing, plural
from sae_dist.inputs.domains import Label
from sae_dist.inputs.survey import Survey, TermMeans
from sae_dist.inputs.values.columns import column_of, warn_of_lookalikes
from sae_dist.job import Job, levels_of, limits
from sae_dist.job.job import check_size

_SURELY_NO_IDENTIFIER = 1_000  # domains in a level


@dataclass(frozen=True)
class CensusNeeds:
    job: Job  # whose levels, lines and links count
    survey: Survey
    fit: RoughFit | None = None  # without one, no row is judged or drawn
    totals: bool = False
    cluster: str | None = None  # a column to read, if the census has it


@dataclass
class CensusFindings:
    """Nothing is raised or shown until the caller accepts them."""

    areas: Areas
    notes: Notes
    faults: Faults = field(default_factory=Faults)
    means: dict[str, TermMeans] = field(default_factory=dict)
    doubts: list[Notice] = field(default_factory=list)  # among the notes too, if there is no fault
    population: Population | None = None

    def accept(self, notes: Notes) -> Population:
        notes.add(*self.notes.notices)
        self.faults.raise_any()
        assert self.population is not None
        return self.population


@dataclass(frozen=True)
class _SharedScan:
    """That of the methods which read the census alike."""

    order: ScanOrder
    pieces: list[Piece]
    results: list[PieceScan] = field(default_factory=list)


def scan_census(
    census: Census, needs: Sequence[CensusNeeds], cluster: Cluster
) -> list[CensusFindings]:
    shared: dict[str, _SharedScan] = {}
    examinations = [_Examination(census, each, shared) for each in needs]
    _scan_pieces(census, list(shared.values()), len(examinations[0].found.areas.labels), cluster)
    for each in examinations:
        with each.found.faults.gathering():
            each.conclude()
    return [each.found for each in examinations]


def _scan_pieces(census: Census, scans: list[_SharedScan], areas: int, cluster: Cluster) -> None:
    """Stops as soon as there are too many domains, before their labels fill the memory."""
    graph, orders = Graph(), [each.order for each in scans]
    node = graph.data("orders", orders)
    files = shared_files(census, (order.spec for order in orders), scans[0].pieces)
    tasks = [
        graph.task("check", scan_piece, own, pieces, node, about=pieces[0].description)
        for own, *pieces in zip(files, *(each.pieces for each in scans), strict=True)
    ]
    results: dict[int, list[PieceScan]] = {}
    known = [[set[Label]() for _ in order.spec.levels] for order in orders]
    for place, found in cluster.stream(graph, tasks, "Checking the census"):
        results[place] = found
        for by_level, result in zip(known, found, strict=True):
            for labels, more in zip(by_level, result.labels, strict=True):
                labels.update(more)
            limits.check_domains(areas + sum(map(len, by_level)))
    for number, each in enumerate(scans):
        each.results.extend(results[place][number] for place in range(len(tasks)))


class _Examination:
    """One method's part in the scan."""

    def __init__(self, census: Census, needs: CensusNeeds, shared: dict[str, _SharedScan]) -> None:
        job, survey, notes = needs.job, needs.survey, Notes(shown=False)
        bending = needs.fit.bending if needs.fit else None
        spec = ReadSpec.of(job, survey, census, bending, needs.cluster)
        areas = match_areas(job, survey, census, notes)
        self._census, self._needs, self.found = census, needs, CensusFindings(areas, notes)
        faults.check_areas(areas, self.found.faults, notes)
        pieces = plan_pieces(survey, census, spec, areas)
        # All that a worker's rows depend on, as the files follow from the spec.
        key = tokenize(spec, [(piece.survey_area, piece.survey_rows) for piece in pieces])
        self._scan = shared.setdefault(key, _SharedScan(ScanOrder(spec), pieces))
        order = self._scan.order
        order.with_totals |= needs.totals
        self._gauge, self._place = None, len(order.gauges)
        if needs.fit:
            self._gauge = Gauge.of(needs.fit, survey, order.spec)
            order.gauges.append(self._gauge)

    def conclude(self) -> None:
        job, survey = self._needs.job, self._needs.survey
        found, notes = self.found, self.found.notes
        spec, pieces, results = self._scan.order.spec, self._scan.pieces, self._scan.results
        problems, links = Problems(), np.zeros(survey.area.size, np.int64)
        for piece, each in zip(pieces, results, strict=True):
            problems.add(each.problems)
            if piece.survey_rows is not None:
                np.add.at(links, piece.survey_rows.places[each.links], 1)
        if spec.regions:
            with found.faults.gathering():
                regions = [each.regions for each in results]
                pieces = with_regions(pieces, regions, job, survey, found.areas, notes)
        dropped = faults.check_rows(problems, job, survey, found.areas, found.faults, notes)
        fitted = [each.fitted[self._place] for each in results] if self._gauge else []
        if any(each.sizes.any() for each in results):
            self._compare(problems)
            with found.faults.gathering():
                if self._gauge and not (spec.bending or +problems.not_finite):
                    strays.refuse_overflow(fitted, self._gauge)
            with found.faults.gathering():
                if spec.unit_id:
                    faults.check_links(links, job, survey, found.areas, notes)
            if spec.subarea:
                keys = np.concatenate([each.subareas for each in results])
                faults.check_subareas(keys, survey, found.areas, notes)
        elif not found.faults.messages:
            found.faults.add("No census row has all the values that the job needs.")
        found.faults.raise_any()
        notes.add(*found.doubts)

        population = Population.of(self._census, spec, levels_of(job), found.areas, pieces, results)
        population = replace(population, domains=replace(population.domains, dropped=dropped))
        self._check_domains(population)
        if not links[found.areas.of_survey[survey.area] >= 0].all():
            population = population.with_survey_counts(survey)
        domains, ids = population.domains, population.domain_ids
        if gauge := self._gauge:
            whole = strays.FittedValues.joined(fitted, np.concatenate(ids)[:, None], len(domains))
            if spec.bending:  # the scan alone sees the covariates as they are, to compare them
                gauge = replace(gauge, spec=replace(spec, holds_in_range=True))
                held = ranges.report_held(problems, population, survey.area.size, notes)
                sums = [each.covariates for each in results]
                means = spec.conditioning.centre + household_means(sums, ids, len(domains.areas))
                population = replace(population, spec=gauge.spec, held=held, household_means=means)
            else:
                strays.warn_of_strays(whole, gauge, domains, notes)
            population = replace(population, gauged=(gauge, whole))
        if spec.size:
            faults.warn_of_outsized(population.largest_household, spec.size, domains, notes)
        if self._needs.totals:
            totals = Totals.of([each.covariates for each in results], ids, spec.conditioning.centre)
            population = replace(population, summed=totals)
        found.population = population

    def _compare(self, problems: Problems) -> None:
        job, survey, found, scan = self._needs.job, self._needs.survey, self.found, self._scan
        sums, unseen = [each.covariates for each in scan.results], problems.unseen
        found.means = comparison.compare_means(job, survey, scan.order.spec, scan.pieces, sums)
        found.doubts = comparison.report_survey_only_levels(survey, found.areas, sums, unseen)
        miscoded = {column for column, _ in unseen}
        found.doubts += comparison.report_gaps(found.means, job, survey.design, miscoded)

    def _check_domains(self, population: Population) -> None:
        domains, notes = population.domains, self.found.notes
        for level, labels in domains.labels.items():
            for place, name in enumerate(domains.columns[level]):
                if name not in population.spec.stored_names:  # an area's own have been judged
                    own = (label[place] for label in labels)
                    warn_of_lookalikes(column_of("census", name), own, notes)
        if emptied := set(filter(all, population.areas.labels)) - set(domains.areas):
            notes.warn(
                "No household of the census is left in {count}, which get no estimate: {names}.",
                count=plural(len(emptied), "area"),
                names=listing(sorted(map(":".join, emptied)), 50),
            )
        for level, labels in domains.labels.items():
            if len(labels) > max(_SURELY_NO_IDENTIFIER, 2 * len(domains.areas)):
                refuse_identifier(level, len(labels), population.households)
        check_size(self._needs.job, len(domains), self._needs.survey.area.size)
