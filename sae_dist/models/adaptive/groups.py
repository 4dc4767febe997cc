"""The nested groups of a survey's rows that get effects: regions, areas, subareas and clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_dist.errors import Notes
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.job import Job, as_list
from sae_dist.models.estimable import check_enough_data
from sae_dist.models.nested_error.fit import Fit, Level, summed_down
from sae_dist.models.nested_error.solver import NestedError
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class NestedGroups:
    """Each row's group at every level, from coarse to fine."""

    codes: list[Array]
    regions: int  # how many levels lie above the areas
    has_subareas: bool

    @property
    def known(self) -> int:
        """The levels that the census is matched to. Any further one is the survey's clusters."""
        return self.regions + 1 + self.has_subareas

    @property
    def has_clusters(self) -> bool:
        return len(self.codes) > self.known

    def down_to_areas(self) -> Self:
        return type(self)(self.codes[: self.regions + 1], self.regions, has_subareas=False)

    def solver(self, x: Array, terms: Sequence[str], weight: Array | None = None) -> NestedError:
        *coarser, finest = self.codes
        return NestedError(x, finest, terms, "reml", weight=weight, regions=coarser)

    def by_row(self, levels: Sequence[Level]) -> tuple[Array, Array]:
        """The sum of each row's predicted effects at these first levels, and its variance."""
        effect, variance = summed_down(levels)[-1]
        own = self.codes[len(levels) - 1]
        return effect[own], variance[own]

    def as_known(self, fit: Fit, levels: Sequence[Level]) -> Fit:
        """With these levels in their roles for the census, and no clusters."""
        *regions, areas = levels[: self.regions + 1]
        effect, variance = summed_down([*regions, areas])[-1]
        return replace(
            fit,
            regions=tuple(regions),
            areas=areas,
            subareas=levels[self.regions + 1] if self.has_subareas else None,
            sigma2_u=areas.sigma2,
            effect=effect,
            effect_variance=variance,
        )


def cluster_columns(job: Job) -> tuple[str, ...]:
    """Those that tell an area's clusters apart. None, if `cluster` has an effect anyway."""
    if job.cluster in (None, job.subarea, *as_list(job.area), *as_list(job.region)):
        return ()
    return (*as_list(job.strata), *as_list(job.cluster))


def groups_of(survey: Survey, job: Job, notes: Notes) -> NestedGroups:
    check_enough_data(survey.area.size, survey.x.shape[1], np.bincount(survey.area))
    codes = [*survey.region, survey.area, *([] if survey.subarea is None else [survey.subarea])]
    known = NestedGroups(codes, len(survey.region), survey.subarea is not None)
    if not (columns := cluster_columns(job)):
        return known
    cluster, labels = label_rows(
        survey.table, [*as_list(job.area), *as_list(job.subarea), *columns]
    )
    if len(labels) == cluster.size:  # households were drawn one by one
        return known
    if len(labels) == codes[-1].max() + 1:
        notes.warn(
            "No {unit} has two surveyed clusters of {name!r}, so the survey cannot tell a "
            "cluster's effect from its {unit}'s, and the MSE allows for either. If each cluster "
            'is a whole {unit}, set cluster = "{column}".',
            unit="subarea" if job.subarea else "area",
            name=job.cluster,
            column=job.subarea or as_list(job.area)[-1],
        )
    return replace(known, codes=[*codes, cluster])
