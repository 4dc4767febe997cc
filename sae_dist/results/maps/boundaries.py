"""The job's boundaries, matched to its areas."""

from sae_dist.errors import Notes
from sae_dist.job import Job
from sae_dist.results.estimates import Domains


class Boundaries:
    def __init__(self, job: Job, notes: Notes) -> None:
        """Read the file, before any long work."""

    def check(self, areas: list[tuple[str, ...]]) -> None:
        """Match the census's areas, or with no census the survey's, before any long work."""

    def files(self, domains: list[Domains]) -> dict[str, bytes]:
        return {}
