"""How a method reads the census's columns. Methods that read alike share one reading."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from sae_dist.census.store import Census
from sae_dist.engine.population.frames import Frames
from sae_dist.indicators.lines import Line
from sae_dist.inputs.formula.conditioning import Conditioning
from sae_dist.inputs.formula.design import Design
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import require_columns
from sae_dist.job import Job, as_list, census_area_columns, levels_of
from sae_dist.kernels.arithmetic import linear_predictor
from sae_dist.models.adaptive.bending import Bending, Linear
from sae_dist.models.nested_error.fit import ErrorScale
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class ReadSpec:
    design: Design
    levels: list[list[str]]  # the columns of each level beyond the areas
    lines: list[Line]
    size: str | None
    count: str | None
    unit_id: str | None
    needs_links: bool  # every survey row must be found in the census
    counts_hold_survey: bool  # survey rows that are added must first be taken off the counts
    stored_names: dict[str, str]  # where the census calls a column something else
    regions: list[str]  # from coarse to fine
    subarea: str | None
    scale_design: Design | None  # its columns follow the design's in every `x`
    conditioning: Conditioning  # of the design's columns, so that single precision suffices
    scale_conditioning: Conditioning
    bending: Bending | None = None  # in place of a `scale_design`, its columns come last
    cluster: str | None = None
    # By covariate, the survey's least and greatest. Rows beyond are counted, and if so held there.
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    holds_in_range: bool = False

    @classmethod
    def of(
        cls, job: Job, survey: Survey, census: Census, bending: Bending | None, cluster: str | None
    ) -> Self:
        """`cluster` is read if the census has it."""
        scale_x = survey.x[:, :0] if survey.scale_x is None else survey.scale_x
        spec = cls(
            design=survey.design,
            levels=list(levels_of(job).values())[1:],
            lines=survey.lines,
            size=job.household_size,
            count=job.census_count,
            unit_id=job.unit_id,
            needs_links=survey.kept_in_census,
            counts_hold_survey=not job.census_excludes_survey,
            stored_names=dict(zip(as_list(job.area), stored_area(job, census), strict=True)),
            regions=as_list(job.region),
            subarea=job.subarea,
            scale_design=survey.scale_design,
            conditioning=Conditioning.of(survey.x, centred=True),
            scale_conditioning=Conditioning.of(scale_x, centred=True),
            bending=bending,
            cluster=cluster if cluster in census.columns else None,
            ranges=survey.ranges if bending else {},
        )
        require_columns(census.columns, spec.stored_columns, "The census")
        return spec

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
        names = [*(name for level in self.levels for name in level), *self.regions, self.subarea]
        return [name for name in dict.fromkeys(names) if name]

    @property
    def label_columns(self) -> list[str]:
        factors = [name for design in self.designs for name in design.label_columns]
        return list(dict.fromkeys(factors + self.level_columns + as_list(self.cluster)))

    @property
    def stored_columns(self) -> list[str]:
        names = [*self.number_columns, *self.label_columns, self.unit_id]
        return [self.stored_names.get(name, name) for name in names if name]

    @property
    def designs(self) -> list[Design]:
        return [self.design] + ([self.scale_design] if self.scale_design else [])

    @property
    def terms(self) -> list[str]:
        """The rows of `x`, before any of `bending`."""
        return [term for design in self.designs for term in design.columns]

    def predict(self, x: Array, beta: Array, frames: Frames) -> Array:
        """x'beta (scenarios, rows) in the engine's frame, for conditioned x (terms, rows)."""
        slopes, constant = self.slopes(beta)
        offset = (constant - frames.origin) / frames.unit
        return _linear(x[: beta.shape[1]], slopes / frames.unit[:, None], offset)

    def slopes(self, beta: Array) -> tuple[Array, Array]:
        """Those on the first rows of `x`, and a constant, that give x'beta with any bending."""
        own = len(self.conditioning)
        slopes, constant = self.conditioning.coefficients(beta[:, :own])
        return np.hstack([slopes, beta[:, own:]]), constant

    def fill_bending(self, x: Array) -> None:
        """Make the last rows of `x` from the first."""
        assert self.bending is not None
        own = len(self.conditioning)

        def evaluate(linear: Linear) -> Array:
            slopes, constant = self.slopes(linear.beta[None])
            return _linear(x[:own], slopes, constant + linear.offset)[0]

        with np.errstate(all="ignore"):  # an undefined term is an error of its own
            x[own:] = self.bending.columns(evaluate)

    def error_scales(self, x: Array, scales: Sequence[ErrorScale]) -> Array:
        """k, shaped (scenarios, rows)."""
        alpha = np.array([scale.alpha for scale in scales])
        if self.bending:
            own, (slopes, constant) = x[: alpha.shape[1]], self.slopes(alpha)
        else:
            own = x[len(self.conditioning) :]
            slopes, constant = self.scale_conditioning.coefficients(alpha)
        k = _linear(own, slopes, constant + [scale.offset for scale in scales])
        for row, scale in zip(k, scales, strict=True):
            row[:] = scale.k(row)
        return k


def _linear(x: Array, beta: Array, offset: Array) -> Array:
    return linear_predictor(x, np.array(beta, np.float32, order="C"), offset.astype(np.float32))


def stored_area(job: Job, census: Census) -> list[str]:
    wanted = census_area_columns(job)
    return wanted if set(wanted) == set(census.area) else census.area
