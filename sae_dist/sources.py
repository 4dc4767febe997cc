"""A job's survey and census, each opened once, as every one of its methods sees them."""

import contextlib
from functools import cached_property
from typing import Self

from sae_dist.census.automatic import census_of
from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.derived.area_data import AreaData
from sae_dist.derived.census_means import add_census_means
from sae_dist.derived.welfare import equivalise
from sae_dist.errors import Notes
from sae_dist.inputs.tables import TableFile, read_table
from sae_dist.job import Job


class Sources:
    """Both files come with the columns that the job derives. The survey alone opens no census,
    unless it needs the census's means."""

    def __init__(self, job: Job, cluster: Cluster, notes: Notes) -> None:
        self._job, self._cluster, self._notes = job, cluster, notes
        self._opened = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._opened.close()

    def survey(self, run: Job) -> TableFile:
        return equivalise(self._with_means[0], run, self._notes)

    def census(self, run: Job) -> Census | None:
        return self._with_means[1] or self._census

    @cached_property
    def _with_means(self) -> tuple[TableFile, Census | None]:
        job = self._job
        survey = (
            job.survey if isinstance(job.survey, TableFile) else read_table(job.survey, "survey")
        )
        if self._area_data:
            survey = self._area_data.add_to_survey(survey)
        if not job.census_means:
            return survey, None
        return add_census_means(survey, lambda: self._census, job, self._cluster, self._notes)

    @cached_property
    def _census(self) -> Census | None:
        if self._job.census is None:
            return None
        if self._job.census_is_sample:
            self._notes.warn(
                f"The `census` is a sample, whose weight {self._job.census_count!r} estimates each "
                "area's households. Every MSE treats those counts as known, so it is too small."
            )
        census = self._opened.enter_context(census_of(self._job, self._cluster, self._notes))
        return self._area_data.add_to_census(census, self._cluster) if self._area_data else census

    @cached_property
    def _area_data(self) -> AreaData | None:
        return None if self._job.area_data is None else AreaData(self._job, self._notes)
