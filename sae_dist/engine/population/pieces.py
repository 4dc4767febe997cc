"""On the driver: match the survey to the census, and say what each task will read."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sae_dist.census.formats import PartitionFile
from sae_dist.census.manifest import ColumnInfo
from sae_dist.census.store import Census, manifest_of, partition_files
from sae_dist.engine.population.rows import Piece, SurveyRows
from sae_dist.engine.population.spec import ReadSpec, stored_area
from sae_dist.engine.population.units import EffectGroups, subarea_keys
from sae_dist.errors import InputError, Notes, plural
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import (
    canonical,
    column_of,
    factorise,
    match_labels,
    warn_of_lookalikes,
)
from sae_dist.inputs.values.spelling import near_spellings
from sae_dist.job import Job, limits
from sae_dist.kernels.random import label_keys
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Areas:
    """The census's areas, and which of them the survey's are."""

    labels: list[tuple[str, ...]]  # in the order of the job's `area`
    keys: Array
    of_survey: Array  # each surveyed area's place in the census, or -1
    survey_keys: Array
    # The surveyed areas that the census lacks, each with the census's nearest spelling, if any.
    strangers: dict[str, str | None]

    @property
    def unsurveyed(self) -> list[str]:
        surveyed = set(self.of_survey.tolist())
        own = enumerate(self.labels)
        return [":".join(label) for place, label in own if all(label) and place not in surveyed]


def area_labels(job: Job, census: Census) -> list[tuple[str, ...]]:
    """The store's areas, with a crossing's columns in the job's order."""
    order = [census.area.index(name) for name in stored_area(job, census)]
    return [tuple(area[place] for place in order) for area in manifest_of(census).areas]


def match_areas(job: Job, survey: Survey, census: Census, notes: Notes) -> Areas:
    limits.check_domains(len(manifest_of(census).areas))
    labels = area_labels(job, census)
    for name, own in zip(stored_area(job, census), zip(*labels, strict=True), strict=True):
        warn_of_lookalikes(column_of("census", name), own, notes)
    of_survey = match_labels(survey.areas, labels)
    lacking = [":".join(survey.areas[place]) for place in np.flatnonzero(of_survey < 0)]
    near = {}
    if lacking:
        # A slip more likely means an area that nothing else matched, so those come first.
        is_matched = np.isin(np.arange(len(labels)), of_survey)
        known = [":".join(labels[place]) for place in np.argsort(is_matched, kind="stable")]
        near = near_spellings(lacking, known)
    keys = _keys(labels)
    survey_keys = np.where(of_survey < 0, _keys(survey.areas), keys[of_survey])
    return Areas(labels, keys, of_survey, survey_keys, {name: near.get(name) for name in lacking})


def plan_pieces(survey: Survey, census: Census, spec: ReadSpec, areas: Areas) -> list[Piece]:
    manifest = manifest_of(census)
    survey_area = np.full(len(areas.labels), -1)
    matched = np.flatnonzero(areas.of_survey >= 0)
    survey_area[areas.of_survey[matched]] = matched
    unlabelled = np.array([not all(labels) for labels in areas.labels])
    row_area = areas.of_survey[survey.area]
    by_area = np.argsort(row_area, kind="stable")
    survey_table = _survey_table(survey, manifest.columns, spec)

    pieces = []
    stored = zip(manifest.partitions, partition_files(census, spec.stored_columns), strict=True)
    for first, group in itertools.groupby(stored, lambda pair: pair[0].first_area):
        neighbours = list(group)
        here = slice(first, first + len(neighbours[0][0].area_rows))
        totals = np.sum([partition.area_rows for partition, _ in neighbours], axis=0)
        survey_rows = None
        if survey_table is not None:
            low, high = np.searchsorted(row_area, [here.start, here.stop], sorter=by_area)
            places = by_area[low:high]
            survey_rows = SurveyRows(places, row_area[places] - first, survey_table.take(places))
        # Counts are rounded area by area, so an area's rows are read together.
        for part in [neighbours] if spec.count else [[pair] for pair in neighbours]:
            partitions, files = zip(*part, strict=True)
            # Any piece may hold a linked row, but added rows must be added once.
            sees_survey = spec.unit_id or partitions[0].offset == 0
            pieces.append(
                Piece(
                    files=list(files),
                    first_area=first,
                    offset=partitions[0].offset,
                    area_rows=np.sum([partition.area_rows for partition in partitions], axis=0),
                    area_totals=totals,
                    area_keys=areas.keys[here],
                    unlabelled=unlabelled[here],
                    survey_area=survey_area[here],
                    survey_rows=survey_rows if sees_survey else None,
                    region_keys=np.zeros((0, totals.size), np.uint64),
                )
            )
    return pieces


def shared_files(
    census: Census, specs: Iterable[ReadSpec], pieces: Sequence[Piece]
) -> list[list[PartitionFile]]:
    """For each piece, what to read so that one read serves all these specs."""
    files = iter(partition_files(census, (name for spec in specs for name in spec.stored_columns)))
    return [[next(files) for _ in piece.files] for piece in pieces]


def _keys(labels: list[tuple[str, ...]]) -> Array:
    return label_keys(map("\0".join, labels))


def region_keys(labels: Sequence[tuple[str, ...]], levels: int) -> Array:
    """Shaped (levels, labels). They agree between files which write 7, 007 and 7.0.

    A finer region's key rests on its coarser labels too, and no area's key begins as these do.
    """
    place = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    plain = [("\1region", *map(canonical, label)) for label in place]
    keys = [_keys([label[: level + 2] for label in plain]) for level in range(levels)]
    by_level = np.array(keys, np.uint64).reshape(levels, len(place))
    return by_level[:, [place[label] for label in labels]]


def _survey_table(
    survey: Survey, columns: dict[str, ColumnInfo], spec: ReadSpec
) -> pa.Table | None:
    """What workers need of the survey's rows to place them in the census, if they do."""
    if spec.unit_id:
        return _ids(survey, spec.unit_id, columns[spec.unit_id])
    if not survey.added_to_census:
        return None
    names = {*spec.number_columns, *spec.label_columns} - {spec.count}
    table = {name: survey.table[name] for name in sorted(names)}
    for name in spec.level_columns:
        table[name] = _respell(table[name], columns[spec.stored_names.get(name, name)])
    return pa.table(table or {"row": survey.area})


def _respell(column: pa.ChunkedArray, stored: ColumnInfo) -> pa.Array:
    """The survey's labels as the census spells them."""
    codes, labels = factorise(column)
    if stored.type != "string":
        labels = list(map(canonical, labels))
    elif stored.levels:
        pairs = zip(labels, match_labels(labels, stored.levels), strict=True)
        labels = [stored.levels[place] if place >= 0 else own for own, place in pairs]
    return pa.array(labels, pa.string()).take(codes)


def _ids(survey: Survey, name: str, stored: ColumnInfo) -> pa.Table:
    codes, labels = factorise(survey.table[name])
    # One side may have lost its leading zeros by being read as numbers.
    unpadded = stored.type != "string" or not any(re.match(r"\s*0\d", label) for label in labels)
    if stored.type != "string":
        labels = list(map(canonical, labels))
    ids = [labels[code] for code in codes]
    counts = Counter(zip(survey.area.tolist(), ids, strict=True))
    if repeated := sum(n for n in counts.values() if n > 1):
        raise InputError(
            f"`unit_id` must identify a row within its area, but {plural(repeated, 'survey row')} "
            f"share a value of {name!r}. Remove the duplicates or use another column."
        )
    if stored.type.startswith("int"):
        whole = [int(text) if re.fullmatch(r"-?\d{1,18}", text) else None for text in ids]
        return pa.table({"id": pa.array(whole, pa.int64())})
    return pa.table({"unpadded" if unpadded else "id": pa.array(ids, pa.string())})


def survey_groups(survey: Survey, areas: Areas) -> EffectGroups:
    """The surveyed areas or subareas, with the keys that the census's of those names have."""
    keys, regions = areas.survey_keys, region_keys(survey.area_regions, len(survey.regions))
    if survey.subarea is None:
        return EffectGroups(keys, np.ones(keys.size, bool), np.arange(keys.size), None, regions)
    area, labels = survey.subarea_area, [label[-1] for label in survey.subareas]
    own = subarea_keys(keys[area], np.arange(area.size), labels)
    return EffectGroups(keys, np.ones(keys.size, bool), area, own, regions)
