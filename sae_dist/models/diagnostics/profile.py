"""The likelihood of the transformation's parameter, with all else at its best for each value."""

import math

import numpy as np

from sae_dist.errors import InputError
from sae_dist.job import Job
from sae_dist.models.diagnostics.digests import rounded
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.moments import Ratios
from sae_dist.models.nested_error.solver import Response
from sae_dist.models.record import Digest
from sae_dist.models.transforms.families import BoxCox, Parametric

_CRITICAL = 3.841459  # chi-squared with one degree of freedom, at 95%
_POINTS, _MOST_STEPS = 25, 12


def likelihood_profile(fitted: FittedSurvey, job: Job) -> Digest:
    """Under the log, or no transformation, the profile is that of Box-Cox, which includes both."""
    curve = _Curve(fitted, job)
    places = [curve.interval_end(bound) for bound in curve.bounds]
    ends = [None if place is None else curve.parameter(place) for place in places]
    best, used, least, most = map(curve.parameter, (curve.best, curve.used, *curve.bounds))
    low, high = least if ends[0] is None else ends[0], most if ends[1] is None else ends[1]
    first, last = min(2 * low - best, used), max(2 * high - best, used)
    margin = (last - first) / 12
    # Even steps of a shift's place would give away the lowest welfare, so these are of its value.
    steps = np.linspace(max(first - margin, least), min(last + margin, most), _POINTS)
    values = np.unique([*steps, best, used, low, high])
    return {
        "family": curve.kind.name,
        "parameter": rounded(values, 7),
        "loglik": rounded([-curve.excess(curve.place(value)) / 2 for value in values]),
        "best": rounded(best, 7),
        "used": rounded(used, 7),
        "interval": rounded(ends, 7),
    }


class _Curve:
    """The deviance over the places of `Family`."""

    def __init__(self, fitted: FittedSurvey, job: Job) -> None:
        transform, welfare = fitted.transform, fitted.survey.welfare
        if not isinstance(transform, Parametric):
            if transform.as_box_cox is None:
                raise InputError(
                    f"The {transform.name} transformation has no parameter to profile."
                )
            if welfare.min() + job.shift <= 0:
                raise InputError(
                    "Welfare is not transformed, and is not positive in every row, so it has no "
                    "Box-Cox profile to be compared with."
                )
            transform = BoxCox(job.shift, transform.as_box_cox)
        self.kind, self._shift = type(transform), job.shift
        self._family = family = self.kind.family(self.kind, job.shift, welfare, welfare.max())
        self._solver, self._known = fitted.solver, dict[float, float]()
        self._near: Ratios | None = fitted.fit.variances.ratios
        self.best = self.used = family.place(transform)
        if transform is not fitted.transform or job.transform_lambda != "likelihood":
            self.best = family.choose(self._solver, "likelihood", self.used, self._near)[0]
        low, high = family.public_bounds()
        self.bounds = min(low, self.best, self.used), max(high, self.best, self.used)
        self._least = self._deviance(self.best)

    def parameter(self, place: float) -> float:
        return self._family.transform(place).parameter(self._shift)

    def place(self, parameter: float) -> float:
        return self._family.place(self.kind.with_parameter(self._shift, parameter, math.inf))

    def excess(self, place: float) -> float:
        return self._deviance(place) - self._least

    def interval_end(self, bound: float) -> float | None:
        """Where the excess is critical on the way to `bound`; None if it is not by then.

        The excess is nearly a power of the distance, so secants on their logs find it quickly.
        """
        room, way = abs(bound - self.best), math.copysign(1, bound - self.best)
        inside, outside, distance, last = 0.0, math.inf, min(room, 0.05), None
        for _ in range(_MOST_STEPS):
            miss = math.log(max(self.excess(self.best + way * distance), 1e-9) / _CRITICAL)
            if abs(miss) < 2e-3:
                break
            if miss < 0 and distance == room:
                return None
            inside, outside = (distance, outside) if miss < 0 else (inside, distance)
            power = 2 if last is None else (miss - last[1]) / math.log(distance / last[0])
            last, distance = (distance, miss), distance * math.exp(-miss / max(power, 0.5))
            distance = distance if inside < distance < outside else (inside + outside) / 2
            distance = min(distance, room)
        return self.best + way * distance

    def _deviance(self, place: float) -> float:
        if place not in self._known:
            y = self._family.response(float(place), self._solver.has_constant)
            self._near, self._known[place] = Response(self._solver, y).best_ratios(self._near)
        return self._known[place]
