"""On a worker: turn a piece of the store into the model's rows, and note what is wrong in it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import pyarrow as pa

from sae_dist.census.formats import PartitionFile
from sae_dist.engine.population.frames import Frames
from sae_dist.indicators.lines import Line
from sae_dist.inputs.formula.conditioning import Conditioning
from sae_dist.inputs.formula.design import Design
from sae_dist.inputs.formula.expressions import Labelled
from sae_dist.inputs.values.columns import factorise, numbers
from sae_dist.kernels.arithmetic import linear_predictor
from sae_dist.models.nested_error.fit import ErrorScale
from sae_dist.models.transforms.transform import Transform
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Recipe:
    """How a job reads the census, and the fitted scales by which its rows are grouped."""

    design: Design
    levels: list[list[str]]  # the columns of each level beyond the areas
    lines: list[Line]
    size: str | None
    count: str | None
    unit_id: str | None
    needs_links: bool  # every survey row must be found in the census
    cells_hold_survey: bool  # survey rows that are added must first leave their cells' counts
    stored_names: dict[str, str]  # where the census calls a column something else
    subarea: str | None
    scale_design: Design | None  # its columns follow the design's in every `x`
    transform: Transform
    median: float  # of the survey's welfare
    frames: Frames
    conditioning: Conditioning  # of the design's columns, so that single precision suffices
    scale_conditioning: Conditioning
    beta: Array
    scale: ErrorScale | None
    typical_k: float  # known k may come in any unit
    # On the engine's scale: the survey's mean fitted value, a typical error's sd, and the survey's.
    middle: float
    sigma: float
    spread: float
    fitted_range: tuple[float, float]  # of the survey's x'beta
    term_range: Array  # (2, terms): the survey's least and greatest x, on its own scale
    typical_welfare: float
    floor: float  # for indicators that need positive welfare

    @property
    def line_columns(self) -> list[str]:
        return [line.text for line in self.lines if line.value is None]

    @property
    def positive_columns(self) -> list[str]:
        return [name for name in (self.size, *self.line_columns) if name]

    @property
    def number_columns(self) -> list[str]:
        covariates = (name for design in self.designs for name in design.numeric_columns)
        names = [*covariates, *self.positive_columns, self.count]
        return [name for name in dict.fromkeys(names) if name]

    @property
    def level_columns(self) -> list[str]:
        """Those whose labels each row keeps."""
        names = [*(name for level in self.levels for name in level), self.subarea]
        return [name for name in dict.fromkeys(names) if name]

    @property
    def label_columns(self) -> list[str]:
        factors = [name for design in self.designs for name in design.label_columns]
        return list(dict.fromkeys(factors + self.level_columns))

    @property
    def stored_columns(self) -> list[str]:
        names = [*self.number_columns, *self.label_columns, self.unit_id]
        return [self.stored_names.get(name, name) for name in names if name]

    @property
    def designs(self) -> list[Design]:
        return [self.design] + ([self.scale_design] if self.scale_design else [])

    def predict(self, x: Array, beta: Array, frames: Frames | None = None) -> Array:
        """x'beta (scenarios, rows) on the engine's scale, for conditioned x (terms, rows)."""
        frames, (slopes, constant) = frames or self.frames, self.conditioning.coefficients(beta)
        offset = (constant - frames.origin) / frames.unit
        return _linear(x[: len(self.conditioning)], slopes / frames.unit[:, None], offset)

    def error_scales(self, x: Array, scales: Sequence[ErrorScale]) -> Array:
        """k, shaped (scenarios, rows)."""
        alpha = np.array([scale.alpha for scale in scales])
        k = _linear(x[len(self.conditioning) :], *self.scale_conditioning.coefficients(alpha))
        for row, scale in zip(k, scales, strict=True):
            row[:] = scale.k(row)
        return k


def _linear(x: Array, beta: Array, offset: Array) -> Array:
    return linear_predictor(x, np.array(beta, np.float32, order="C"), offset.astype(np.float32))


@dataclass(frozen=True)
class SurveyRows:
    """The survey's rows in a piece's areas, to be found in the census or added to it."""

    places: Array  # in the whole survey
    area: Array  # among the piece's areas
    table: pa.Table


@dataclass(frozen=True)
class Piece:
    """What one task reads: a partition, or for cell counts all those that share an area."""

    files: list[PartitionFile]
    first_area: int
    offset: int
    area_rows: Array
    area_totals: Array  # the stored rows of each whole area
    area_keys: Array
    unlabelled: Array  # areas that hold the rows whose area is missing
    survey_area: Array  # each area's place among the survey's, or -1
    survey_rows: SurveyRows | None

    @property
    def description(self) -> str:
        return f"partition {', '.join(file.path for file in self.files)}"


@dataclass
class Problems:
    """Counts of faulty rows. They add up over pieces, and hold no row's values."""

    incomplete: Counter[str] = field(default_factory=Counter)  # one entry: rows in all
    missing: Counter[tuple[str, int]] = field(default_factory=Counter)  # by column and area
    not_numbers: Counter[tuple[str, str]] = field(default_factory=Counter)  # by column and text
    unseen: Counter[tuple[str, str]] = field(default_factory=Counter)  # by column and level
    not_positive: Counter[str] = field(default_factory=Counter)  # by column
    not_finite: Counter[str] = field(default_factory=Counter)  # by term
    overdrawn: Counter[int] = field(default_factory=Counter)  # survey rows beyond their cell

    def add(self, other: Self) -> None:
        for entry in fields(self):
            getattr(self, entry.name).update(getattr(other, entry.name))


@dataclass(frozen=True)
class Rows:
    """Rows in order of area. Every array's last axis runs over them."""

    area: Array  # among the piece's areas
    position: Array  # within the whole area
    x: Array  # conditioned
    fitted: Array  # x'beta
    size: Array
    count: Array | None
    lines: Array  # (line columns, rows)
    level_codes: Array  # (level columns, rows)
    link: Array | None  # each row's place in the piece's survey rows, or -1
    level_labels: list[list[str]]

    def take(self, rows: Array) -> Self:
        taken: dict[str, Any] = {
            name: np.take(value, rows, axis=-1) if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }
        return type(self)(**taken)


def read_rows(
    piece: Piece, recipe: Recipe, problems: Problems
) -> tuple[Rows, pa.ChunkedArray | None]:
    """The piece's complete rows, ready for the model, and their `unit_id`."""
    # A column with no gap in one partition is stored there as one that can have none.
    table = pa.concat_tables([file.read() for file in piece.files], promote_options="default")
    area = np.repeat(np.arange(piece.area_rows.size), piece.area_rows)
    first_rows = (np.cumsum(piece.area_rows) - piece.area_rows - piece.offset).astype(np.uint32)
    position = np.arange(area.size, dtype=np.uint32) - np.repeat(first_rows, piece.area_rows)
    stored = {name: table[recipe.stored_names.get(name, name)] for name in _columns(recipe)}
    values, labelled = parse_columns(stored, recipe, problems)
    ids = table[recipe.unit_id] if recipe.unit_id else None

    gaps = {name: codes < 0 for name, (codes, _) in labelled.items() if stored[name].null_count}
    for name, column in values.items():
        if column.dtype.kind == "f" and np.isnan(column.max()):
            gaps[name] = np.isnan(column)
    if piece.unlabelled.any():
        gaps[""] = piece.unlabelled[area]
    for name, gap in gaps.items():
        counts = np.bincount(area[gap])
        for local in np.flatnonzero(counts):
            problems.missing[name, piece.first_area + int(local)] = int(counts[local])
    unwanted = list(gaps.values())
    if gaps:
        problems.incomplete["rows"] = int(np.any(unwanted, axis=0).sum())
    if recipe.count:
        unwanted.append(values[recipe.count] == 0)  # an empty cell stands for nobody
    if unwanted:
        kept = ~np.any(unwanted, axis=0)
        area, position = area[kept], position[kept]
        ids = None if ids is None else ids.filter(kept)
        values = {name: column[kept] for name, column in values.items()}
        labelled = {name: (codes[kept], labels) for name, (codes, labels) in labelled.items()}
    return make_rows(area, position, values, labelled, recipe, problems), ids


def _columns(recipe: Recipe) -> list[str]:
    return recipe.number_columns + recipe.label_columns


def parse_columns(
    columns: dict[str, pa.ChunkedArray], recipe: Recipe, problems: Problems
) -> tuple[dict[str, Array], dict[str, Labelled]]:
    values = {}
    for name in recipe.number_columns:
        values[name], unreadable = numbers(columns[name])
        problems.not_numbers.update({(name, text): rows for text, rows in unreadable.items()})
    return values, {name: factorise(columns[name]) for name in recipe.label_columns}


def make_rows(
    area: Array,
    position: Array,
    values: dict[str, Array],
    labelled: dict[str, Labelled],
    recipe: Recipe,
    problems: Problems,
) -> Rows:
    rows = area.size
    for design in recipe.designs:
        problems.unseen |= design.unseen_levels(labelled)
    for name in filter(None, [*recipe.positive_columns, recipe.count]):
        if rows and not 0 < values[name].min() <= values[name].max() < np.inf:
            problems.not_positive[name] = int(np.sum((values[name] <= 0) | np.isinf(values[name])))
    terms = [term for design in recipe.designs for term in design.columns]
    x, own = np.empty((len(terms), rows), np.float32), len(recipe.conditioning)
    recipe.conditioning.fill(x[:own], recipe.design.evaluated(values, labelled))
    if recipe.scale_design:
        recipe.scale_conditioning.fill(x[own:], recipe.scale_design.evaluated(values, labelled))
    fitted = recipe.predict(x, recipe.beta[None])[0]
    if not (np.isfinite(fitted).all() and np.isfinite(x[own:]).all()):
        partners = [*recipe.conditioning.partners]
        partners += [own + each for each in recipe.scale_conditioning.partners]
        for term, column, earlier in zip(terms, x, partners, strict=True):
            first = ~np.isfinite(column) & np.isfinite(x[earlier]).all(axis=0)
            problems.not_finite[term] = int(np.count_nonzero(first))

    def stack(columns: list[Array], dtype: type) -> Array:
        return np.array(columns, dtype).reshape(len(columns), rows)

    return Rows(
        area=area,
        position=position,
        x=x,
        fitted=fitted,
        size=values[recipe.size].astype(np.float32) if recipe.size else np.ones(rows, np.float32),
        count=values[recipe.count].astype(float) if recipe.count else None,
        lines=stack([values[name] for name in recipe.line_columns], np.float32),
        level_codes=stack([labelled[name][0] for name in recipe.level_columns], np.int32),
        link=None,
        level_labels=[labelled[name][1] for name in recipe.level_columns],
    )
