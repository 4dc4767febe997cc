"""On a worker: one read of a piece, to find its faults and size up its domains for all methods."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from sae_dist.census.formats import PartitionFile
from sae_dist.engine.population.clusters import ClusterSizes
from sae_dist.engine.population.gauge import Gauge
from sae_dist.engine.population.regions import RegionsFound, find_regions
from sae_dist.engine.population.rows import Piece, Problems, Rows, read_table
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.engine.population.strays import FittedValues
from sae_dist.engine.population.totals import CovariateSums, by_domain
from sae_dist.engine.population.units import group_rows, linked_rows
from sae_dist.errors import InputError
from sae_dist.inputs.domains import Label
from sae_dist.support.arrays import Array

# So many labels in one piece are worth a test for an identifier, before domains are made of them.
_SUSPICIOUS_LABELS = 50_000


@dataclass
class ScanOrder:
    """What the methods that read the census alike want of it."""

    spec: ReadSpec
    gauges: list[Gauge] = field(default_factory=list)
    with_totals: bool = False


@dataclass(frozen=True)
class PieceScan:
    """Arrays run over the piece's domains unless they say otherwise."""

    problems: Problems
    labels: list[list[Label]]  # of its domains at each further level
    sizes: Array  # (domains, 5): those of `Sizes`, then people
    lowest: Array  # (domains, lines)
    highest: Array  # (domains, lines + 1), the last being a household's size
    # (areas, further levels): the one domain that holds the area, or -1 if there are several
    enclosing: Array
    links: Array  # the survey rows found, by their place in the piece's
    subareas: Array  # the keys of those in surveyed areas
    regions: RegionsFound
    clusters: ClusterSizes | None
    covariates: CovariateSums
    fitted: list[FittedValues]  # under each gauge


def scan_piece(
    files: Sequence[PartitionFile], pieces: Sequence[Piece], orders: Sequence[ScanOrder]
) -> list[PieceScan]:
    """`pieces` are the same rows, as each order sees them."""
    table = read_table(files)
    return [_scan(table, piece, order) for piece, order in zip(pieces, orders, strict=True)]


def _scan(table: pa.Table, piece: Piece, order: ScanOrder) -> PieceScan:
    problems, spec = Problems(), order.spec
    rows = linked_rows(table, piece, spec, problems)
    _refuse_identifiers(rows, spec)
    _count_undefined(rows.x, spec, problems)
    units, labels = group_rows(rows, piece, spec)
    regions = find_regions(rows, piece, spec)
    del rows  # `units` may be a copy
    segments, areas = units.segments, piece.area_rows.size
    count, length = areas + sum(map(len, labels)), segments.length
    households = length if units.copies is None else units.by_segment(units.copies)
    sums = length, households, length * segments.linked, 0 * length, units.by_segment(units.weight)
    sizes = by_domain(np.column_stack(sums), segments.domains, count)
    pairs = np.unique(segments.domains * areas + segments.area[:, None])
    sizes[:, 3] = np.bincount(pairs // areas, minlength=count)

    largest = np.zeros(length.size)
    with np.errstate(all="ignore"):  # faulty rows are errors of their own
        if spec.size and length.size:
            largest = np.maximum.reduceat(units.squared_weight / units.weight, segments.start[:-1])
        lowest = by_domain(segments.lines, segments.domains, count, np.minimum)
        both = np.column_stack([segments.lines, largest])
        highest = by_domain(both, segments.domains, count, np.maximum)
    first, last = (
        by_domain(segments.domains[:, 1:], segments.area[:, None], areas, extreme)
        for extreme in (np.minimum, np.maximum)
    )
    return PieceScan(
        problems=problems,
        labels=labels,
        sizes=sizes,
        lowest=lowest,
        highest=highest,
        enclosing=np.where(first == last, first, -1).astype(np.int64),
        links=units.link[units.link >= 0],
        subareas=np.unique(segments.subarea[units.surveyed[segments.area]]),
        regions=regions,
        clusters=ClusterSizes.of(units, piece),
        covariates=CovariateSums.of(units, spec, with_people=order.with_totals),
        fitted=[FittedValues.of(units, gauge, count) for gauge in order.gauges],
    )


def refuse_identifier(level: str, domains: int, households: float) -> None:
    if domains > 0.9 * households:
        raise InputError(
            f"The level {level!r} has a domain for nearly every census row, so the results would "
            "show single households. Is it an identifier? Take it out of `levels`."
        )


def _refuse_identifiers(rows: Rows, spec: ReadSpec) -> None:
    reported = {name for level in spec.levels for name in level}
    households = rows.area.size if rows.count is None else rows.count.sum()
    columns = zip(spec.level_columns, rows.level_codes, rows.level_labels, strict=True)
    for name, codes, labels in columns:
        if name in reported and min(len(labels), codes.size) > _SUSPICIOUS_LABELS:
            refuse_identifier(name, int(np.count_nonzero(np.bincount(codes))), households)


@np.errstate(all="ignore")
def _count_undefined(x: Array, spec: ReadSpec, problems: Problems) -> None:
    if np.isfinite(x.sum()):
        return
    partners, own = [*spec.conditioning.partners], len(spec.conditioning)
    partners += [own + each for each in spec.scale_conditioning.partners]
    for term, column, earlier in zip(spec.terms, x[: len(partners)], partners, strict=True):
        first = ~np.isfinite(column) & np.isfinite(x[earlier]).all(axis=0)
        problems.not_finite[term] = int(np.count_nonzero(first))
