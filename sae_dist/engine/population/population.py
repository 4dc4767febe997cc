"""On the driver: the census as one method sees it, with its domains numbered and sized."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from sae_dist.census.store import Census, manifest_of
from sae_dist.engine.population.clusters import count_clusters
from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.pieces import Areas
from sae_dist.engine.population.rows import Piece
from sae_dist.engine.population.scan import PieceScan
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.engine.population.strays import FittedValues
from sae_dist.engine.population.totals import Totals, by_domain
from sae_dist.inputs.domains import Domains, Label, in_natural_order
from sae_dist.inputs.survey import Survey
from sae_dist.support.arrays import Array


class Sizes(NamedTuple):
    """Whole numbers, by domain."""

    rows: Array
    households: Array
    linked: Array  # rows of the survey
    areas: Array

    @property
    def mostly_linked(self) -> Array:
        return 2 * self.linked >= self.households


@dataclass(frozen=True)
class Population:
    census: Census
    spec: ReadSpec
    areas: Areas
    pieces: list[Piece]
    domain_ids: list[Array]  # for each piece, the numbers of its domains; -1 for an empty area
    piece_households: list[Array]  # for each piece, by its domains
    domains: Domains
    sizes: Sizes
    regional_lines: Array  # (domains, lines), NaN where a domain has several values
    largest_household: Array  # by domain
    area_clusters: Array | None  # how many each area has, if the census's clusters are read
    held: dict[str, int] = field(default_factory=dict)  # by column, rows beyond the spec's `ranges`
    household_means: Array | None = None  # (areas, terms), with a `bending`
    # These are there only for a method that gave a fit, and for one that asked for totals.
    gauged: tuple[Gauge, FittedValues] | None = None
    summed: tuple[Totals, Totals] | None = None

    @classmethod
    def of(
        cls,
        census: Census,
        spec: ReadSpec,
        columns: dict[str, list[str]],
        areas: Areas,
        pieces: list[Piece],
        scans: Sequence[PieceScan],
    ) -> Self:
        labels, domain_ids = _number_domains(pieces, scans, areas)
        _count_split_areas_once(pieces, scans, domain_ids)
        ids, count = np.concatenate(domain_ids)[:, None], sum(map(len, labels))
        *counts, people = by_domain(np.concatenate([each.sizes for each in scans]), ids, count).T
        lowest = by_domain(np.concatenate([each.lowest for each in scans]), ids, count, np.minimum)
        highest = by_domain(np.concatenate([s.highest for s in scans]), ids, count, np.maximum)
        sizes, types = Sizes(*(own.astype(np.int64) for own in counts)), manifest_of(census).columns
        domains = Domains(
            columns=columns,
            labels=dict(zip(columns, labels, strict=True)),
            enclosing=_enclosing_domains(pieces, scans, domain_ids, len(areas.labels)),
            integer={
                level: [types[spec.stored_names.get(name, name)].type[:3] == "int" for name in own]
                for level, own in columns.items()
            },
            n_survey=sizes.linked.astype(float),
            n_census=sizes.households.astype(float),
            people=people,
            dropped={},
        )
        lines = np.where(lowest == highest[:, :-1], lowest, np.nan)
        own, largest = [each.sizes[:, 1] for each in scans], highest[:, -1]
        found, clusters = [each.clusters for each in scans if each.clusters], None
        if found:
            clusters = count_clusters(found, domain_ids, people[: len(domains.areas)])
        return cls(
            census, spec, areas, pieces, domain_ids, own, domains, sizes, lines, largest, clusters
        )

    @property
    def of_areas(self) -> slice:
        """The domains that are areas."""
        return slice(len(self.domains.areas))

    @property
    def households(self) -> int:
        return int(self.sizes.households[self.of_areas].sum())

    def clusters(self, assumed_size: int) -> Array:
        """By domain, about how many it has. The size counts if the census names none."""
        households, areas = self.sizes.households, self.of_areas
        if self.area_clusters is None:
            return np.maximum(households / assumed_size, 1)
        counts = households * (self.area_clusters.sum() / self.households)
        counts[areas] = self.area_clusters
        return counts

    @property
    def gauge(self) -> Gauge:
        assert self.gauged, "the method's `CensusNeeds` has no fit"
        return self.gauged[0]

    @property
    def fitted(self) -> FittedValues:
        assert self.gauged, "the method's `CensusNeeds` has no fit"
        return self.gauged[1]

    def totals(self, *, unlinked: bool = False) -> Totals:
        """Of all households, or of those that are not linked to the survey."""
        assert self.summed, "the method's `CensusNeeds` does not ask for totals"
        return self.summed[unlinked]

    def with_survey_counts(self, survey: Survey) -> Self:
        """Where links do not give them. A level in which no row can be placed has NaN."""
        domains, placement = self.domains, self.domains.place(survey)
        placed = placement.of_row >= 0
        n_survey = np.bincount(placement.of_row[placed], minlength=len(domains)).astype(float)
        for level, own in zip(domains.labels, placed, strict=True):
            if level in placement.unknown_levels or (placed.any() and not own.any()):
                n_survey[domains.of_level(level)] = np.nan
        return replace(self, domains=replace(domains, n_survey=n_survey))


def _number_domains(
    pieces: Sequence[Piece], scans: Sequence[PieceScan], areas: Areas
) -> tuple[list[list[Label]], list[Array]]:
    local: list[list[Sequence[Label | None]]] = []
    for piece, each in zip(pieces, scans, strict=True):
        rows = each.sizes[: piece.area_rows.size, 0]
        own = [areas.labels[piece.first_area + i] if n else None for i, n in enumerate(rows)]
        local.append([own, *each.labels])
    labels: list[list[Label]] = []
    ids: list[list[int]] = [[] for _ in pieces]
    for level in zip(*local, strict=True):
        distinct = {label for of_piece in level for label in of_piece if label is not None}
        ordered = in_natural_order(distinct)
        numbers = {label: n for n, label in enumerate(ordered, sum(map(len, labels)))}
        labels.append(ordered)
        for of_piece, own_ids in zip(level, ids, strict=True):
            own_ids += [-1 if label is None else numbers[label] for label in of_piece]
    return labels, [np.array(own_ids) for own_ids in ids]


def _count_split_areas_once(
    pieces: Sequence[Piece], scans: Sequence[PieceScan], domain_ids: Sequence[Array]
) -> None:
    counted = np.zeros(0, np.int64)
    for piece, each, ids in zip(pieces, scans, domain_ids, strict=True):
        if piece.offset:
            each.sizes[np.isin(ids, counted), Sizes._fields.index("areas")] = 0
        counted = np.append(counted, ids) if piece.offset else ids


def _enclosing_domains(
    pieces: Sequence[Piece], scans: Sequence[PieceScan], domain_ids: Sequence[Array], areas: int
) -> Array:
    result = np.full((areas, 1 + scans[0].enclosing.shape[1]), -2)
    for piece, each, ids in zip(pieces, scans, domain_ids, strict=True):
        present = np.flatnonzero(ids[: piece.area_rows.size] >= 0)
        found = np.append(ids, -1)[np.column_stack([present, each.enclosing[present]])]
        before = result[piece.first_area + present]
        result[piece.first_area + present] = np.where((before == -2) | (before == found), found, -1)
    result = result[result[:, 0] >= 0]
    return result[result[:, 0].argsort()]
