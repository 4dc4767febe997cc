"""A job's survey and census, each opened once, as every one of its methods sees them."""

import contextlib
from functools import cached_property
from typing import Self

from sae_dist.census.automatic import census_of
from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.errors import Notes
from sae_dist.inputs.tables import TableFile, read_table
from sae_dist.job import Job


class Sources:
    def __init__(self, job: Job, cluster: Cluster, notes: Notes) -> None:
        self._job, self._cluster, self._notes = job, cluster, notes
        self._opened = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._opened.close()

    def survey(self, run: Job) -> TableFile:
        return self._survey

    def census(self, run: Job) -> Census | None:
        return self._census

    @cached_property
    def _survey(self) -> TableFile:
        return read_table(self._job.survey, "survey")

    @cached_property
    def _census(self) -> Census | None:
        if self._job.census is None:
            return None
        return self._opened.enter_context(census_of(self._job, self._cluster, self._notes))
