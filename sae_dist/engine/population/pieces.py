"""On the driver: match the survey to the census, and say what each task will read."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from sae_dist.census.manifest import ColumnInfo
from sae_dist.census.store import Census, manifest_of, partition_files
from sae_dist.engine.laws.subareas import subarea_keys
from sae_dist.engine.population.frames import Frames
from sae_dist.engine.population.rows import Piece, Recipe, SurveyRows
from sae_dist.errors import InputError, Notes, plural
from sae_dist.inputs.formula.conditioning import Conditioning, least_squares
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import (
    canonical,
    factorise,
    match_labels,
    require_columns,
    warn_of_lookalikes,
)
from sae_dist.inputs.values.spelling import near_spellings
from sae_dist.job import Job, as_list, census_area_columns, levels_of, limits
from sae_dist.kernels.random import label_keys
from sae_dist.models.nested_error.fit import ErrorScale, Fit
from sae_dist.models.transforms.transform import Transform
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


@dataclass(frozen=True)
class Scales:
    """A rough law of welfare, by which the engine sizes its bins and spots stray predictions."""

    transform: Transform
    beta: Array
    sigma: float
    scale: ErrorScale | None = None

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls(fit.transform, fit.beta, fit.sigma2_e**0.5, fit.scale)

    @classmethod
    def least_squares(cls, survey: Survey) -> Self:
        """For a method with no nested-error fit."""
        beta = least_squares(survey.x, survey.welfare)
        residual = survey.welfare - np.einsum("rt,t->r", survey.x, beta)
        return cls(Transform("none"), beta, float(residual.std()))


def make_recipe(job: Job, survey: Survey, scales: Scales, census: Census) -> Recipe:
    transform, median = scales.transform, float(np.median(survey.welfare))
    can_be_negative = transform.lowest_welfare < 0 or transform.name == "box-cox"
    frames = Frames.of([transform], transform, median)
    origin, unit = float(frames.origin[0]), float(frames.unit[0])
    scale_x = survey.x[:, :0] if survey.scale_x is None else survey.scale_x
    fitted = (np.einsum("rt,t->r", survey.x, scales.beta) - origin) / unit
    is_known = scales.scale is not None and scales.scale.ceiling is None
    typical_k = float(np.mean(np.exp(2 * scale_x)) ** 0.5) if is_known else 1.0
    recipe = Recipe(
        design=survey.design,
        levels=list(levels_of(job).values())[1:],
        lines=survey.lines,
        size=job.household_size,
        count=job.census_count,
        unit_id=job.unit_id,
        needs_links=survey.kept_in_census,
        cells_hold_survey=not job.census_excludes_survey,
        stored_names=dict(zip(as_list(job.area), _stored_area(job, census), strict=True)),
        subarea=job.subarea,
        scale_design=survey.scale_design,
        transform=transform,
        median=median,
        frames=frames,
        conditioning=Conditioning.of(survey.x, centred=True),
        scale_conditioning=Conditioning.of(scale_x, centred=True),
        beta=scales.beta,
        scale=scales.scale,
        typical_k=typical_k,
        middle=float(fitted.mean()),
        sigma=scales.sigma * typical_k / unit,
        spread=float(transform.forward(survey.welfare).std()) / unit,
        fitted_range=(float(fitted.min()), float(fitted.max())),
        term_range=np.hstack([[x.min(axis=0), x.max(axis=0)] for x in (survey.x, scale_x)]),
        typical_welfare=float(np.abs(survey.welfare).mean()),
        floor=max(survey.bottom_code or 0.0, 0.0) if can_be_negative else 0.0,
    )
    require_columns(census.columns, recipe.stored_columns, "The census")
    return recipe


def area_labels(job: Job, census: Census) -> list[tuple[str, ...]]:
    """The store's areas, with a crossing's columns in the job's order."""
    order = [census.area.index(name) for name in _stored_area(job, census)]
    return [tuple(area[place] for place in order) for area in manifest_of(census).areas]


def match_areas(job: Job, survey: Survey, census: Census, notes: Notes) -> Areas:
    limits.check_domains(len(manifest_of(census).areas))
    labels = area_labels(job, census)
    for name, own in zip(_stored_area(job, census), zip(*labels, strict=True), strict=True):
        warn_of_lookalikes(f"The census's {name!r}", own, notes)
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


def plan_pieces(survey: Survey, census: Census, recipe: Recipe, areas: Areas) -> list[Piece]:
    manifest = manifest_of(census)
    survey_area = np.full(len(areas.labels), -1)
    matched = np.flatnonzero(areas.of_survey >= 0)
    survey_area[areas.of_survey[matched]] = matched
    unlabelled = np.array([not all(labels) for labels in areas.labels])
    row_area = areas.of_survey[survey.area]
    by_area = np.argsort(row_area, kind="stable")
    survey_table = _survey_table(survey, manifest.columns, recipe)

    pieces = []
    stored = zip(manifest.partitions, partition_files(census, recipe.stored_columns), strict=True)
    for first, group in itertools.groupby(stored, lambda pair: pair[0].first_area):
        block = list(group)
        here = slice(first, first + len(block[0][0].area_rows))
        totals = np.sum([partition.area_rows for partition, _ in block], axis=0)
        survey_rows = None
        if survey_table is not None:
            low, high = np.searchsorted(row_area, [here.start, here.stop], sorter=by_area)
            places = by_area[low:high]
            survey_rows = SurveyRows(places, row_area[places] - first, survey_table.take(places))
        # Cell counts are rounded area by area, so an area's cells are read together.
        for part in [block] if recipe.count else [[pair] for pair in block]:
            partitions, files = zip(*part, strict=True)
            # Any piece may hold a linked row, but added rows must be added once.
            sees_survey = recipe.unit_id or partitions[0].offset == 0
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
                )
            )
    return pieces


def _stored_area(job: Job, census: Census) -> list[str]:
    wanted = census_area_columns(job)
    return wanted if set(wanted) == set(census.area) else census.area


def _keys(labels: list[tuple[str, ...]]) -> Array:
    return label_keys(map("\0".join, labels))


def _survey_table(
    survey: Survey, columns: dict[str, ColumnInfo], recipe: Recipe
) -> pa.Table | None:
    """What workers need of the survey's rows to place them in the census, if they do."""
    if recipe.unit_id:
        return _ids(survey, recipe.unit_id, columns[recipe.unit_id])
    if not survey.added_to_census:
        return None
    names = {*recipe.number_columns, *recipe.label_columns} - {recipe.count}
    table = {name: survey.table[name] for name in sorted(names)}
    for name in recipe.level_columns:
        table[name] = _respell(table[name], columns[recipe.stored_names.get(name, name)])
    return pa.table(table or {"row": survey.area})


def _respell(column: pa.ChunkedArray, stored: ColumnInfo) -> pa.Array:
    """The survey's labels as the census spells them."""
    codes, labels = factorise(column)
    if stored.type != "string":
        labels = list(map(canonical, labels))
    elif stored.levels:
        places = match_labels(labels, stored.levels)
        labels = [
            stored.levels[p] if p >= 0 else own for own, p in zip(labels, places, strict=True)
        ]
    return pa.array(labels, pa.string()).take(codes)


def _ids(survey: Survey, name: str, stored: ColumnInfo) -> pa.Table:
    codes, labels = factorise(survey.table[name])
    # One side may have lost its leading zeros by being read as numbers.
    unpadded = stored.type != "string" or not any(re.match(r"\s*0\d", label) for label in labels)
    if stored.type != "string":
        labels = list(map(canonical, labels))
    ids = [labels[code] for code in codes]
    repeated = sum(
        n for n in Counter(zip(survey.area.tolist(), ids, strict=True)).values() if n > 1
    )
    if repeated:
        raise InputError(
            f"`unit_id` must identify a row within its area, but {plural(repeated, 'survey row')} "
            f"share a value of {name!r}. Remove the duplicates or use another column."
        )
    if stored.type.startswith("int"):
        whole = [int(text) if re.fullmatch(r"-?\d{1,18}", text) else None for text in ids]
        return pa.table({"id": pa.array(whole, pa.int64())})
    return pa.table({"unpadded" if unpadded else "id": pa.array(ids, pa.string())})


def survey_subarea_keys(survey: Survey, areas: Areas) -> Array:
    """The key of each surveyed subarea, which the census's subarea of that name shares."""
    area = survey.subarea_area
    labels = [label[-1] for label in survey.subareas]
    return subarea_keys(areas.survey_keys[area], np.arange(area.size), labels)
