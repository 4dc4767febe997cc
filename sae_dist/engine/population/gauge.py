"""The sizes of things under one method's fit, by which the engine bins and judges census rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.population.frames import Frames
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.inputs.formula.conditioning import least_squares
from sae_dist.inputs.survey import Survey
from sae_dist.models.adaptive.bending import Bending
from sae_dist.models.nested_error.fit import ErrorScale, Fit
from sae_dist.models.transforms.transform import IDENTITY, Transform
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class RoughFit:
    """T(welfare) is about x'beta. Cells are a fraction of `resolution` wide."""

    transform: Transform
    beta: Array
    resolution: float  # the errors' standard deviation, if they are normal
    scale: ErrorScale | None = None
    # With it, covariates are held within the survey's range, and beta may have its columns' too.
    bending: Bending | None = None
    floor: float = 0.0  # as `Gauge.floor`, if the survey has no bottom code

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls(fit.transform, fit.beta, fit.sigma2_e**0.5, fit.scale)

    @classmethod
    def least_squares(cls, survey: Survey) -> Self:
        """To spot stray census rows, where covariates are used with no model of households."""
        beta = least_squares(survey.x, survey.welfare)
        residual = survey.welfare - np.einsum("rt,t->r", survey.x, beta)
        return cls(IDENTITY, beta, float(residual.std()))


@dataclass(frozen=True)
class Gauge:
    spec: ReadSpec
    transform: Transform
    median: float  # of the survey's welfare
    frames: Frames
    beta: Array
    scale: ErrorScale | None
    typical_k: float  # known k may come in any unit
    # In the engine's frame: the survey's mean fitted value, a typical error's sd, and the survey's.
    middle: float
    sigma: float
    spread: float
    fitted_range: tuple[float, float]  # of the survey's x'beta
    term_range: Array  # (2, terms): the survey's least and greatest x, in its own units
    typical_welfare: float
    floor: float  # for indicators that need positive welfare

    @classmethod
    def of(cls, fit: RoughFit, survey: Survey, spec: ReadSpec) -> Self:
        transform, median = fit.transform, float(np.median(survey.welfare))
        frames = Frames.of([transform], transform, median)
        origin, unit = float(frames.origin[0]), float(frames.unit[0])
        scale_x = survey.x[:, :0] if survey.scale_x is None else survey.scale_x
        x = fit.bending.extended(survey.x)[:, : fit.beta.size] if fit.bending else survey.x
        fitted = (np.einsum("rt,t->r", x, fit.beta) - origin) / unit
        is_known = fit.scale is not None and fit.scale.is_known
        typical_k = float(np.mean(np.exp(2 * scale_x)) ** 0.5) if is_known else 1.0
        return cls(
            spec=spec,
            transform=transform,
            median=median,
            frames=frames,
            beta=fit.beta,
            scale=fit.scale,
            typical_k=typical_k,
            middle=float(fitted.mean()),
            sigma=fit.resolution * typical_k / unit,
            spread=float(transform.forward(np.maximum(survey.welfare, transform.least)).std())
            / unit,
            fitted_range=(float(fitted.min()), float(fitted.max())),
            term_range=np.hstack([[x.min(axis=0), x.max(axis=0)] for x in (survey.x, scale_x)]),
            typical_welfare=float(np.abs(survey.welfare).mean()),
            floor=max(survey.bottom_code or 0.0, fit.floor) if transform.reaches_zero else 0.0,
        )

    def fitted(self, x: Array) -> Array:
        """x'beta in the engine's frame, for conditioned x (terms, rows)."""
        return self.spec.predict(x, self.beta[None], self.frames)[0]

    def frames_of(self, transforms: Sequence[Transform]) -> Frames:
        """For a law whose scenarios each have a transformation."""
        same = all(each is transforms[0] for each in transforms)
        return Frames.of(transforms[: 1 if same else None], self.transform, self.median)
