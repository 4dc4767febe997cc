"""What every method is: three steps, so that all of a job's errors come before its long work."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.errors import Notes
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job
from sae_dist.results.estimates import Estimates
from sae_dist.support.stopwatch import Stopwatch

if TYPE_CHECKING:
    from sae_dist.models.nested_error.fitted import FittedSurvey


class Estimator(ABC):
    survey: Survey
    model: dict[str, Any] | None = None  # what its fit file holds, if it has a model
    fitted: "FittedSurvey | None" = None  # its nested-error model, which saves diagnostics a refit

    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        """Step one sees only the survey. `job` is this method's own."""
        self.job, self.notes = job, notes

    @abstractmethod
    def check(self, census: Census | None, cluster: Cluster) -> None:
        """Step two reads the census once, if the job has one, and refuses what is wrong in it."""

    @abstractmethod
    def estimate(self, cluster: Cluster, clock: Stopwatch) -> Estimates:
        """Step three is the long work."""
