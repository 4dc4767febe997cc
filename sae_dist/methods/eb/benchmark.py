"""Benchmarking: adjust linear indicators so that a level's areas add up to its targets.

Each group of areas gets one affine map. It is applied to the group's areas and to every part of
another domain that lies in the group, so that all levels stay consistent with each other.
"""

from dataclasses import dataclass

import numpy as np

from sae_dist.engine import Population
from sae_dist.errors import InputError, Notes, domain_list, listing, plural
from sae_dist.indicators.measures import Measure
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Survey
from sae_dist.job import NATIONAL, Job, columns_of, levels_of
from sae_dist.methods.eb.targets import DirectTargets, official_targets
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array


def with_benchmark_levels(job: Job) -> Job:
    """The job, and after its own levels those that benchmarking needs."""
    if job.benchmark is None:
        return job
    needed = [job.benchmark, *(_parts_level(job, level) for level in job.levels)]
    return job.model_copy(update={"levels": list(dict.fromkeys([*job.levels, *needed]))})


@dataclass(frozen=True)
class _Parts:
    """The domains that cut one level by the groups."""

    ids: Array
    group: Array
    domain: Array  # the id of the level's domain that each belongs to
    people: Array


class Benchmark:
    def __init__(
        self,
        job: Job,
        survey: Survey,
        population: Population,
        measures: list[Measure],
        notes: Notes,
    ) -> None:
        self._job, self._measures, self._notes = job, measures, notes
        self._linear = [place for place, m in enumerate(measures) if m.indicator.linear]
        if not self._linear:
            raise InputError("`benchmark` adjusts means, FGT and Watts, and the job asks for none.")
        if others := dict.fromkeys(m.indicator.name for m in measures if not m.indicator.linear):
            notes.warn(
                "`benchmark` leaves {names} as they are, as they do not add up.",
                names=listing(others),
            )
        level, domains = str(job.benchmark), population.domains
        self._labels, groups = domains.labels[level], domains.of_level(level)
        self._groups = np.arange(groups.start, groups.stop)
        self._parts = _cut_levels(job, domains, _groups_of_areas(domains, level) - groups.start)
        linear, self._direct = [measures[place] for place in self._linear], None
        if job.benchmark_targets is None:
            self._direct = DirectTargets(job, survey, domains, linear)
            self._direct.warn_of_unsurveyed(domains, notes)
            self._targets = self._direct.of(survey.welfare)
        else:
            self._targets = official_targets(job, survey, self._labels, linear, notes)
        self._capped = False
        self._report_targets()

    def estimates(self, values: Array) -> Array:
        """Benchmarked values (domains, measures)."""
        result = values.copy()
        for place, target in zip(self._linear, self._targets.T, strict=True):
            result[:, place] = self._adjust(values[:, place, None], target[:, None], place)[:, 0]
            own, bounds = result[:, place], self._measures[place].indicator.bounds
            if bounds and (
                count := int(np.sum((own < bounds[0] - 1e-9) | (own > bounds[1] + 1e-9)))
            ):
                self._notes.warn(
                    "Benchmarking took {name!r} out of range in {domains}. Under benchmark_method "
                    '= "ratio" rates stay in.',
                    name=self._measures[place].indicator.name,
                    domains=plural(count, "domain"),
                )
        if self._capped:
            self._notes.warn(
                "Benchmarking would take a rate above 1 in a domain that cuts across areas. It is "
                "held at 1 there, so that level adds up to a little less than the target."
            )
        return result

    def settled(self, shape: tuple[int, int]) -> Array:
        """(domains, measures): where targets alone give the value, so no draw can move it."""
        result = np.zeros(shape, bool)
        for parts in self._parts:
            is_group = self._is_group(parts)
            for place, target in zip(self._linear, self._targets.T, strict=True):
                result[parts.domain, place] = True
                result[parts.domain[~is_group | np.isnan(target[parts.group])], place] = False
        return result

    def replicates(self, welfare: list[Array], predicted: Replicates, truth: Replicates) -> None:
        """Benchmark each replicate: to its own survey, or for official figures to its truth."""
        if self._direct is None:
            targets = truth.get(self._groups)[:, self._linear].astype(float)
            targets[np.isnan(self._targets)] = np.nan
        else:
            targets = np.stack([self._direct.of(own) for own in welfare], axis=-1)
        for column, place in enumerate(self._linear):
            values = self._adjust(predicted.get(slice(None), place), targets[:, column], place)
            predicted.put(np.arange(len(values)), [place], values[:, None])

    def warn_of_clusters(self, fitted: FittedSurvey, mse: Array) -> None:
        if self._direct is not None:
            own = mse[self._groups][:, self._linear]
            self._direct.warn_of_clusters(self._job, fitted, own, self._notes)

    def describe(self) -> dict[str, list[float | None]]:
        """Each group's targets, in the order of the linear measures."""
        rows = np.where(np.isnan(self._targets), np.array(None), self._targets).tolist()
        names = (":".join(label) or NATIONAL for label in self._labels)
        return dict(zip(names, rows, strict=True))

    def _adjust(self, values: Array, targets: Array, place: int) -> Array:
        """`values` are (domains, replicates), and `targets` (groups, replicates)."""
        areas, groups = self._parts[0], len(targets)
        total = _average(values[areas.ids], areas.group, areas.people, groups)
        targets = np.where(np.isnan(targets), total, targets)
        is_rate = self._measures[place].indicator.bounds == (0, 1)
        with np.errstate(all="ignore"):
            slope = targets / total
            if is_rate:
                # Where an area's rate would pass 1, the complements are multiplied instead.
                highest = np.zeros(total.shape)
                np.fmax.at(highest, areas.group, values[areas.ids])
                slope = np.where(slope * highest <= 1, slope, (1 - targets) / (1 - total))
        usable = np.isfinite(slope) & (slope >= 0) & (self._job.benchmark_method == "ratio")
        slope = np.where(usable, slope, 1)
        shift, result = targets - slope * total, values.copy()
        for parts in self._parts:
            adjusted = slope[parts.group] * values[parts.ids] + shift[parts.group]
            whole = self._is_group(parts)  # a subsample's group is not quite the sum of its areas
            adjusted[whole] = targets[parts.group[whole]]
            if is_rate and self._job.benchmark_method == "ratio":
                # The areas alone choose the map, so a part of one may still pass 1.
                highest = np.maximum(values[parts.ids], 1)
                self._capped |= bool((adjusted > highest + 1e-6).any())
                adjusted = np.minimum(adjusted, highest)
            domains, member = np.unique(parts.domain, return_inverse=True)
            result[domains] = _average(adjusted, member, parts.people, domains.size)
        return result

    def _is_group(self, parts: _Parts) -> Array:
        return np.bincount(parts.group)[parts.group] == 1

    def _report_targets(self) -> None:
        names = np.array([":".join(label) or NATIONAL for label in self._labels])
        if (absent := np.isnan(self._targets).all(axis=1)).any():
            self._notes.warn(
                "`benchmark` has no target for {names}, whose areas are left as they are.",
                names=listing(names[absent]),
            )
        if (zero := (self._targets == 0).any(axis=1)).any():
            self._notes.warn(
                "A target of `benchmark` is 0 in {where}, and with it estimates of their areas. "
                "Benchmark to a level with larger samples.",
                where=domain_list(names[zero], None, 8),
            )


def _parts_level(job: Job, level: str) -> str:
    return ":".join(dict.fromkeys(columns_of(level) + columns_of(str(job.benchmark)))) or NATIONAL


def _groups_of_areas(domains: Domains, level: str) -> Array:
    """The id of each area's group, in the order of the areas' domains."""
    group = domains.enclosing[:, list(domains.labels).index(level)]
    if (group < 0).any():
        split = [":".join(domains.areas[area]) for area in np.flatnonzero(group < 0)]
        raise InputError(
            f"`benchmark` must be a level that holds whole areas, but {level!r} cuts across "
            f"{plural(len(split), 'area')}: {listing(split)}. Use a level above the areas."
        )
    return group


def _cut_levels(job: Job, domains: Domains, group_of_area: Array) -> list[_Parts]:
    """For each of the job's own levels, the areas first."""
    people, areas = domains.people, np.arange(group_of_area.size)
    result = [_Parts(areas, group_of_area, areas, people[areas])]

    def places(labels: list[tuple[str, ...]], columns: list[str], level: str) -> Array:
        number = {label: place for place, label in enumerate(domains.labels[level])}
        picked = [columns.index(name) for name in columns_of(level)]
        return np.array([number[tuple(label[i] for i in picked)] for label in labels])

    for level in list(levels_of(job))[1:]:
        cut = _parts_level(job, level)
        labels, columns = domains.labels[cut], columns_of(cut)
        ids = domains.of_level(cut).start + np.arange(len(labels))
        group, domain = places(labels, columns, str(job.benchmark)), places(labels, columns, level)
        result.append(_Parts(ids, group, domains.of_level(level).start + domain, people[ids]))
    return result


def _average(values: Array, group: Array, weights: Array, groups: int) -> Array:
    """Over the members that have a value."""
    sums, totals = np.zeros((2, groups, values.shape[1]))
    np.add.at(sums, group, np.nan_to_num(values) * weights[:, None])
    np.add.at(totals, group, ~np.isnan(values) * weights[:, None])
    return np.divide(sums, totals, out=np.full(sums.shape, np.nan), where=totals > 0)
