"""The nested-error model of ln(welfare + shift), and its refits under replicate weights."""

from dataclasses import replace

import numpy as np

from sae_dist.errors import InputError, plural
from sae_dist.inputs.survey import Survey
from sae_dist.job import Job
from sae_dist.models.nested_error.fitted import describe_fit
from sae_dist.models.nested_error.solver import NestedError
from sae_dist.models.record import FitRecord
from sae_dist.models.transforms.transform import Log
from sae_dist.support.arrays import Array

# As a share of the median, so that no currency matters. The authors add 1 to yearly incomes in
# euros, which is about this much.
_SHIFT = 1e-4


class LogPredictor:
    def __init__(self, survey: Survey) -> None:
        if rows := int(np.count_nonzero(survey.welfare < 0)):
            raise InputError(
                f"The percentile-adjusted predictors take welfare of 0 or more, and it is negative "
                f"in {plural(rows, 'survey row')}. Set bottom_code = 0 to count those as zeros."
            )
        positive = survey.welfare[survey.welfare > 0]
        shift = _SHIFT * float(np.median(positive)) if positive.size else 1.0
        self.survey, self.transform = survey, Log(shift)
        y = self.transform.forward(survey.welfare)
        model = NestedError(survey.x, survey.area, list(survey.design.columns), "ml")
        self.fit = model.fit(y)
        self._columns = np.column_stack([model.basis, y - survey.x @ self.fit.beta])
        self._starts = model.nesting.nests.starts

    def refit(self, factors: Array) -> tuple[Array, Array]:
        """Coefficients and area effects when each row counts `factors` times.

        The ratio of the variances stays: resampling within areas would inflate it.
        """
        ratio, weighted = self.fit.sigma2_u / self.fit.sigma2_e, self._columns * factors[:, None]
        sums = np.add.reduceat(weighted, self._starts)
        shrunk = sums * (ratio / (1 + ratio * np.add.reduceat(factors, self._starts)))[:, None]
        products = self._columns.T @ weighted - sums.T @ shrunk
        # The shortest step leaves alone a coefficient whose rows were all left out.
        step = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-10)[0]
        return self.fit.beta + self.fit.to_beta @ step, shrunk[:, -1] - shrunk[:, :-1] @ step

    def record(self, formula: str | None) -> FitRecord:
        fit = replace(self.fit, transform=self.transform)
        record = describe_fit(self.survey, fit, Job.model_construct(formula=formula, fit="ml"))
        del record["pseudo_eb"], record["on_boundary"]
        return {"title": "Nested-error model of ln(welfare + shift) by ML", **record}
