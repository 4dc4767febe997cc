"""A job's survey and census, each opened once, as every one of its methods sees them."""

import contextlib
from functools import cached_property
from typing import Any, Self

import pyarrow as pa

from sae_dist.census.automatic import census_of, may_have_labels
from sae_dist.census.store import Census, manifest_of
from sae_dist.census.views import renamed
from sae_dist.cluster import Cluster
from sae_dist.derived import twins
from sae_dist.derived.alignment import Alignment
from sae_dist.derived.area_data import AreaData
from sae_dist.derived.census_means import add_census_means
from sae_dist.derived.doubts import check_census, check_table
from sae_dist.derived.names import Uses
from sae_dist.derived.welfare import checked_welfare
from sae_dist.errors import Notes
from sae_dist.inputs.tables import TableFile, read_coded, request_of
from sae_dist.job import Job, as_list, census_area_columns


class Sources:
    """Both files come with the columns that the job derives. The survey alone opens no census,
    unless it needs the census's means, or the census has a say in how it spells its labels."""

    def __init__(self, job: Job, cluster: Cluster, notes: Notes) -> None:
        self._job, self._cluster, self._notes = job, cluster, notes
        self._opened = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._opened.close()

    def survey(self, run: Job) -> TableFile:
        return checked_welfare(self._with_means[0], run, self._notes)

    @property
    def census(self) -> Census | None:
        return self._with_means[1] or self._census

    def survey_columns(self, names: list[str]) -> dict[str, pa.ChunkedArray]:
        """Those that it has or is given, as they were before the census had a say in labels."""
        tables = self._with_means[0].table, self._survey_file.table
        return {name: own[name] for own in tables for name in names if name in own.column_names}

    def detected(self) -> dict[str, Any]:
        """How each file was read, by the job's key and the file's name."""
        tables = {
            "survey": self._survey_file.detected,
            "census": self._stored and manifest_of(self._stored).detected,
            "area_data": self._area_data and self._area_data.detected,
        }
        return {key: files for key, files in tables.items() if files}

    @cached_property
    def _uses(self) -> Uses:
        return Uses(self._job)

    @cached_property
    def _survey_file(self) -> TableFile:
        return read_survey(self._job).renamed(self._uses.names)

    @cached_property
    def _label_columns(self) -> set[str]:
        uses = self._uses
        return uses.domains | uses.identifiers | uses.factors_in(self._survey_file)

    @cached_property
    def _checked_survey(self) -> TableFile:
        check_table(self._survey_file, "survey", self._uses, self._notes)
        return self._survey_file

    @cached_property
    def _alignment(self) -> Alignment:
        survey, names, uses = self._checked_survey, self._label_columns, self._uses
        survey = twins.join_in_table(survey, "survey", names, self._speller, uses, self._notes)
        return Alignment(survey, uses, self._notes)

    @cached_property
    def _speller(self) -> Census | None:
        """The census, if it has a say in how the other files spell their labels."""
        survey = self._survey_file
        matters = (
            self._uses.domains & survey.value_labels.keys()
            or twins.has_twins(survey, self._label_columns)
            or may_have_labels(self._job)
        )
        return self._stored if matters else None

    @cached_property
    def _with_means(self) -> tuple[TableFile, Census | None]:
        job, survey = self._job, self._alignment.survey(self._speller)
        if self._area_data:
            survey = self._area_data.add_to_survey(survey)
        if not job.census_means:
            return survey, None
        return add_census_means(survey, lambda: self._census, job, self._cluster, self._notes)

    @cached_property
    def _stored(self) -> Census | None:
        if self._job.census is None:
            return None
        if self._job.census_is_sample:
            self._notes.warn(
                "The `census` is a sample, whose weight {name!r} estimates each area's households. "
                "Every MSE treats those counts as known, so it is too small.",
                name=self._job.census_count,
            )
        census = self._opened.enter_context(census_of(self._job, self._cluster, self._notes))
        self._cluster.check_workers(census.path)
        census = renamed(census, [*census_area_columns(self._job), *self._uses.names])
        names = (self._label_columns | self._uses.averaged) & self._uses.in_census
        return twins.join_in_census(census, self._survey_file, names, self._uses, self._notes)

    @cached_property
    def _census(self) -> Census | None:
        if self._stored is None:
            return None
        survey = self._checked_survey
        check_census(self._stored, survey, self._uses, self._cluster, self._notes)
        census = self._alignment.census(self._stored)
        return self._area_data.add_to_census(census, self._cluster) if self._area_data else census

    @cached_property
    def _area_data(self) -> AreaData | None:
        if self._job.area_data is None:
            return None
        return AreaData(self._uses, self._alignment, self._speller, self._notes)


def read_survey(job: Job) -> TableFile:
    if isinstance(job.survey, TableFile):
        return job.survey
    return read_coded(job.survey, "survey", request_of(job, "survey", as_list(job.area)))
