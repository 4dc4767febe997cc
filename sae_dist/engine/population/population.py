"""On the driver: the census as a job sees it, checked and with its domains numbered."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from sae_dist.census.store import Census, manifest_of
from sae_dist.cluster import Cluster, Graph
from sae_dist.engine.population import comparison, faults, scan, strays
from sae_dist.engine.population.pieces import Areas, Scales, make_recipe, match_areas, plan_pieces
from sae_dist.engine.population.rows import Piece, Problems, Recipe
from sae_dist.errors import Notes, listing, plural
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.inputs.values.columns import match_labels, natural_key, warn_of_lookalikes
from sae_dist.job import Job, levels_of, limits
from sae_dist.job.job import check_size
from sae_dist.support.arrays import Array

Label = tuple[str, ...]
_SURELY_NO_IDENTIFIER = 1_000  # domains in a level


@dataclass(frozen=True)
class Population:
    """Domains are numbered level by level, each level in the natural order of its labels."""

    recipe: Recipe
    areas: Areas
    pieces: list[Piece]
    domain_ids: list[Array]  # for each piece, the numbers of its domains; -1 for an empty area
    piece_sums: list[Array]  # for each piece, (its domains, scan.SUMS)
    labels: dict[str, list[Label]]  # by level
    sums: Array  # (domains, scan.SUMS)
    lowest: Array  # (domains, 1 + lines): x'beta, then each line
    highest: Array
    n_survey: Array  # NaN where the survey cannot be placed in a level
    # (census areas, levels): the domain that holds all of an area; -1 if none does, -2 if empty
    enclosing: Array
    integer: dict[str, list[bool]]  # by level: whether each of its columns holds whole numbers
    dropped: dict[str, dict[str, int]]

    @property
    def n_domains(self) -> int:
        return len(self.sums)

    @property
    def of_areas(self) -> slice:
        """The domains that are areas."""
        return slice(len(next(iter(self.labels.values()))))

    @property
    def regional_lines(self) -> Array:
        """(domains, lines), NaN where a domain has several values."""
        return np.where(self.lowest == self.highest, self.lowest, np.nan)[:, 1:]

    @property
    def has_links(self) -> bool:
        return bool(self.sums[:, scan.LINKED].any())


def scan_census(
    job: Job, survey: Survey, scales: Scales, census: Census, cluster: Cluster, notes: Notes
) -> Population:
    recipe = make_recipe(job, survey, scales, census)
    areas, errors = match_areas(job, survey, census, notes), faults.Faults()
    faults.check_areas(areas, errors, notes)
    pieces = plan_pieces(survey, census, recipe, areas)
    scans = _scan_pieces(pieces, recipe, len(areas.labels), cluster)

    problems = Problems()
    for each in scans:
        problems.add(each.problems)
    dropped = faults.check_rows(problems, job, survey, areas, errors, notes)
    found = np.zeros(survey.area.size, np.int64)
    for piece, each in zip(pieces, scans, strict=True):
        if piece.survey_rows is not None:
            np.add.at(found, piece.survey_rows.places[each.links], 1)
    means, doubts = {}, []
    if any(each.sums.any() for each in scans):
        means = comparison.compare_means(job, survey, recipe, pieces, scans)
        doubts = comparison.report_survey_only_levels(survey, areas, scans, problems.unseen)
        miscoded = {column for column, _ in problems.unseen}
        doubts += comparison.report_gaps(means, job, survey.design, miscoded)
        if not +problems.not_finite:
            with errors.gathering():
                strays.refuse_overflow([each.strays for each in scans], recipe)
        if recipe.unit_id:
            with errors.gathering():
                faults.check_links(found, job, survey, areas, notes)
        if recipe.subarea:
            with errors.gathering():
                faults.check_subareas(scans, survey, areas, notes)
    elif not errors.messages:
        errors.add("No census row has all the values that the job needs.")
    if isinstance(notes, comparison.RunNotes):
        notes.areas, notes.comparison = areas, means
        notes.doubts += doubts
    errors.raise_any()
    for doubt in doubts:
        notes.warn(doubt)

    labels, domain_ids = _number_domains(pieces, scans, areas)
    for columns, own in zip(recipe.levels, labels[1:], strict=True):
        for place, name in enumerate(columns):
            if name not in recipe.stored_names:  # an area's own columns have been judged
                warn_of_lookalikes(f"The census's {name!r}", (each[place] for each in own), notes)
    ids = np.concatenate(domain_ids)
    if emptied := {area for area in areas.labels if all(area)} - set(labels[0]):
        notes.warn(
            f"No household of the census is left in {plural(len(emptied), 'area')}, which get no "
            f"estimate: {listing(sorted(map(':'.join, emptied)), 50)}."
        )

    def merged(name: str, combine: np.ufunc, empty: float) -> Array:
        values = np.concatenate(list(map(attrgetter(name), scans)))
        result = np.full((sum(map(len, labels)), values.shape[1]), empty)
        combine.at(result, ids[ids >= 0], values[ids >= 0])
        return result

    _count_split_areas_once(pieces, scans, domain_ids)
    sums = merged("sums", np.add, 0.0)
    _check_size(job, labels, sums[:, scan.HOUSEHOLDS], survey)
    far = strays.Strays(
        merged("strays.sums", np.add, 0.0),
        merged("strays.largest_size", np.maximum, 0.0),
        np.sum([each.strays.blame for each in scans], axis=0),
        overflows=False,
    )
    names = [label for own in labels for label in own]
    households, people = sums[:, [scan.HOUSEHOLDS, scan.PEOPLE]].T
    strays.warn_of_strays(far, recipe, names, len(labels[0]), households, people, notes)
    in_census = areas.of_survey[survey.area] >= 0
    enclosing = _enclosing_domains(pieces, scans, domain_ids, len(areas.labels))
    types = manifest_of(census).columns
    all_linked = bool(found[in_census].all())
    population = Population(
        recipe=recipe,
        areas=areas,
        pieces=pieces,
        domain_ids=domain_ids,
        piece_sums=[each.sums for each in scans],
        labels=dict(zip(levels_of(job), labels, strict=True)),
        sums=sums,
        lowest=merged("lowest", np.minimum, np.inf),
        highest=merged("highest", np.maximum, -np.inf),
        n_survey=sums[:, scan.LINKED]
        if all_linked
        else _count_survey(survey, areas, recipe, labels, enclosing),
        enclosing=enclosing,
        integer={
            level: [types[recipe.stored_names.get(name, name)].type[:3] == "int" for name in names]
            for level, names in levels_of(job).items()
        },
        dropped=dropped,
    )
    if isinstance(notes, comparison.RunNotes):
        notes.population = population
    return population


def _scan_pieces(
    pieces: Sequence[Piece], recipe: Recipe, areas: int, cluster: Cluster
) -> list[scan.Scan]:
    """Stops as soon as there are too many domains, before their labels fill the memory."""
    graph = Graph()
    shared = graph.data("recipe", recipe)
    tasks = [
        graph.task("check", scan.scan_piece, piece, shared, about=piece.description)
        for piece in pieces
    ]
    scans: dict[int, scan.Scan] = {}
    domains: list[set[Label]] = [set() for _ in recipe.levels]
    for place, found in cluster.stream(graph, tasks, "Checking the census"):
        scans[place] = found
        for known, labels in zip(domains, found.labels, strict=True):
            known.update(labels)
        limits.check_domains(areas + sum(map(len, domains)))
    return [scans[place] for place in range(len(pieces))]


def _check_size(job: Job, labels: list[list[Label]], households: Array, survey: Survey) -> None:
    areas = len(labels[0])
    for level, own in zip(levels_of(job), labels, strict=True):
        if len(own) > max(_SURELY_NO_IDENTIFIER, 2 * areas):
            scan.refuse_identifier(level, len(own), households[:areas].sum())
    check_size(job, households.size, survey.area.size)


def _number_domains(
    pieces: Sequence[Piece], scans: Sequence[scan.Scan], areas: Areas
) -> tuple[list[list[Label]], list[Array]]:
    local: list[list[list[Label | None]]] = []
    for piece, each in zip(pieces, scans, strict=True):
        rows = each.sums[: piece.area_rows.size, scan.ROWS]
        own = [areas.labels[piece.first_area + i] if n else None for i, n in enumerate(rows)]
        local.append([own, *each.labels])
    labels: list[list[Label]] = []
    ids: list[list[int]] = [[] for _ in pieces]
    for level in zip(*local, strict=True):
        distinct = {label for of_piece in level for label in of_piece if label is not None}
        ordered = sorted(distinct, key=lambda label: tuple(map(natural_key, label)))
        numbers = {label: n for n, label in enumerate(ordered, sum(map(len, labels)))}
        labels.append(ordered)
        for of_piece, own_ids in zip(level, ids, strict=True):
            own_ids += [-1 if label is None else numbers[label] for label in of_piece]
    return labels, [np.array(own_ids) for own_ids in ids]


def _count_split_areas_once(
    pieces: Sequence[Piece], scans: Sequence[scan.Scan], domain_ids: Sequence[Array]
) -> None:
    counted = np.zeros(0, np.int64)
    for piece, each, ids in zip(pieces, scans, domain_ids, strict=True):
        if piece.offset:
            each.sums[np.isin(ids, counted), scan.AREAS] = 0
        counted = np.append(counted, ids) if piece.offset else ids


def _enclosing_domains(
    pieces: Sequence[Piece], scans: Sequence[scan.Scan], domain_ids: Sequence[Array], areas: int
) -> Array:
    result = np.full((areas, 1 + scans[0].enclosing.shape[1]), -2)
    for piece, each, ids in zip(pieces, scans, domain_ids, strict=True):
        present = np.flatnonzero(ids[: piece.area_rows.size] >= 0)
        found = np.append(ids, -1)[np.column_stack([present, each.enclosing[present]])]
        before = result[piece.first_area + present]
        result[piece.first_area + present] = np.where((before == -2) | (before == found), found, -1)
    return result


def _count_survey(
    survey: Survey, areas: Areas, recipe: Recipe, labels: list[list[Label]], enclosing: Array
) -> Array:
    """Survey rows by domain: through their areas where those nest, else by their own columns."""
    area = areas.of_survey[survey.area]
    rows = np.flatnonzero((area >= 0) & (enclosing[area, 0] >= 0))
    counts, first = [], 0
    for level, (own, columns) in enumerate(zip(labels, [[], *recipe.levels], strict=True)):
        domain = enclosing[area[rows], level]
        if not (domain == -1).any():
            counts.append(np.bincount(domain[domain >= 0] - first, minlength=len(own)))
        elif set(columns) <= set(survey.table.column_names):
            place, found = label_rows(survey.table, columns)
            domain = match_labels(found, own)[place[rows]]
            counted = np.bincount(domain[domain >= 0], minlength=len(own))
            counts.append(counted if counted.any() else np.full(len(own), np.nan))
        else:
            counts.append(np.full(len(own), np.nan))
        first += len(own)
    return np.concatenate(counts).astype(float)
