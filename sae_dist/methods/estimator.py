"""What every method is. Its steps come in an order that puts all errors before the long work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sae_dist.engine import CensusNeeds, Population, Request
from sae_dist.errors import InputError, Notes
from sae_dist.indicators.measures import Measure, measures_of
from sae_dist.inputs.domains import Label
from sae_dist.inputs.new_rows import NewRows
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, indicators_of, method_of
from sae_dist.models.diagnostics.evidence import nested_error_evidence
from sae_dist.models.fuzzy import FuzzySurvey
from sae_dist.models.nested_error.fitted import FittedSurvey, without_tables
from sae_dist.models.record import FitRecord, ModelEvidence
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.record import DirectRecord
from sae_dist.support.arrays import Array

Evaluate = Callable[[Sequence[Request], str], None]  # answers requests, under a title
Shown = Callable[[list[str]], Array]  # which of these areas may have their values shown
Evidence = Callable[[], ModelEvidence]

_NEAREST_MODEL = (
    "This is the nested-error model as 'census-eb' would fit it, which differs a little from this "
    "method's own fit."
)


@dataclass(frozen=True)
class FittedRows:
    """Those that one regression was fitted to."""

    terms: list[str]
    x: Array
    area: Array  # each row's place in `areas`
    areas: list[Label]

    @property
    def is_plain(self) -> bool:
        """With groups of areas alone as covariates, anyone can tell an effect from an estimate."""
        first = np.unique(self.area, return_index=True)[1]
        groups = (self.x[first] > 0.5)[self.area]
        return bool(np.allclose(self.x, groups, rtol=0, atol=1e-5))


class Estimator(ABC):
    survey: Survey
    population: Population  # from `check` on, if it read the census
    model: FitRecord | None = None  # what its fit file holds, if it has a model
    fitted: FittedSurvey | None = None  # its nested-error model, which saves diagnostics a refit
    fuzzy: FuzzySurvey | None = None

    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        """Step 1 sees only the survey. `job` is this method's own."""
        self.job, self.notes, self.traits = job, notes, method_of(job).traits

    @cached_property
    def measures(self) -> list[Measure]:
        return measures_of(indicators_of(self.job), len(self.survey.lines))

    @abstractmethod
    def census_needs(self) -> CensusNeeds | None:
        """Step 2, if the job has a census: what the one scan of it must find for this method."""

    def check(self, population: Population | None) -> None:
        """Step 3 refuses whatever else is wrong. The scan's own faults have been raised."""
        if population is not None:
            self.population = population
        if (
            self.job.withhold_below
            and self.job.region
            and any(r.is_plain for r in self.regressions())
        ):
            raise InputError(
                "With no covariate that differs among an area's households, the published "
                "estimates give away each region's effect, and through it those of withheld areas. "
                "Add such a covariate, or remove `region` or `withhold_below`."
            )

    def requests(self) -> list[Request]:
        """Step 4: what it wants of the census. One read answers those of all methods."""
        return []

    @abstractmethod
    def estimate(self, evaluate: Evaluate) -> Estimates:
        """Step 5, with the answers in. Requests that rest on answers may follow here."""

    def predictive_cdf(self, rows: NewRows, amounts: Array) -> Array | None:
        """For `validate`'s likelihood: the chance that each new household's welfare is below each
        of these ascending amounts, given the survey, shaped (rows, amounts)."""
        return None

    def evidence(self, shown: Shown) -> Evidence:
        """What its model's diagnostics are drawn from. It must not hold on to the census."""
        job, withheld = self._diagnosed_job(), ~shown([":".join(a) for a in self.survey.areas])
        if self.fitted:
            return partial(nested_error_evidence, self.fitted, job, withheld)
        assert self.model is not None
        return partial(_refitted, self.survey, job, withheld, self.model["fit"] == job.fit)

    def given_estimates(self, withheld: dict[str, set[str]]) -> Callable[[], DirectRecord] | None:
        """The direct estimates to compare with, if they were given and cannot be made."""
        return None

    def regressions(self) -> list[FittedRows]:
        """For withholding, which must know what coefficients can give away."""
        if self.model is None or "beta" not in self.model:
            return []
        survey = self.survey
        return [FittedRows(list(self.model["beta"]), survey.x, survey.area, survey.areas)]

    def area_means(self) -> Array:
        """Likewise: the census's means of the model's columns, shaped (areas, terms)."""
        totals, areas = self.population.totals(), self.population.of_areas
        return totals.by_domain(totals.x)[areas] / totals.by_domain(totals.people)[areas, None]

    def _diagnosed_job(self) -> Job:
        return without_tables(self.job)


def _refitted(survey: Survey, job: Job, withheld: Array, is_own: bool) -> ModelEvidence:
    evidence = nested_error_evidence(FittedSurvey(survey, job, Notes(shown=False)), job, withheld)
    return evidence if is_own else evidence | {"note": _NEAREST_MODEL}
