"""What `benchmark` adds up to: the survey's direct estimates, or a table of official figures."""

from collections import Counter
from dataclasses import replace

import numpy as np

from sae_dist.errors import InputError, Notes, Notice, listing, plural
from sae_dist.indicators.measures import Measure
from sae_dist.indicators.sample import Members, Sample
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Needs, Survey, label_rows
from sae_dist.inputs.tables import read_table
from sae_dist.inputs.values.columns import combine_codes, match_labels, numbers, require_columns
from sae_dist.job import NATIONAL, Job, as_list, columns_of, regional_lines
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.sampling.design import Clusters
from sae_dist.results.stored.freedom import ENOUGH_FREEDOM
from sae_dist.support.arrays import Array

_CHANCE = 0.005
_LEAST_RATIO = 1.5  # of variances, at which a 95% interval covers 89%


def with_target_needs(needs: Needs, job: Job) -> Needs:
    if job.benchmark is None or job.benchmark_targets is not None:
        return needs
    return replace(needs, weighted=True, numbers=(*needs.numbers, *regional_lines(job)))


class DirectTargets:
    """Hajek estimates from the survey's rows in the census's areas, as method 'direct' has them."""

    def __init__(self, job: Job, survey: Survey, domains: Domains, measures: list[Measure]) -> None:
        level = str(job.benchmark)
        domain = domains.place(survey).of_row[list(domains.labels).index(level)]
        group = np.maximum(domain - domains.of_level(level).start, -1)
        self._members = Members(group[None], len(domains.labels[level]))
        self._survey, self._measures = survey, measures

    def warn_of_unsurveyed(self, domains: Domains, notes: Notes) -> None:
        """Weights that add up to the surveyed areas alone make a target for those alone."""
        weighted, areas = self._survey.weight[self._members.row].sum(), slice(len(domains.areas))
        households = domains.n_census[areas]
        surveyed = households[domains.n_survey[areas] > 0].sum()
        if abs(weighted / surveyed - 1) < 0.005 and surveyed < 0.97 * households.sum():
            notes.warn(
                "The survey's weights add up to the surveyed areas' households alone, so targets "
                "of `benchmark` leave out the other {share:.0%}, whose areas are still made to fit "
                "them. If those differ, give `benchmark_targets`.",
                share=1 - surveyed / households.sum(),
            )

    def warn_of_clusters(self, job: Job, fitted: FittedSurvey, mse: Array, notes: Notes) -> None:
        """The bootstrap draws surveys from the model, which knows no clusters but its subareas."""
        survey = self._survey
        if not job.cluster or job.cluster in (
            *as_list(job.region),
            *as_list(job.area),
            job.subarea,
        ):
            return
        clusters, weights = Clusters.of(survey, job), survey.weight * survey.size
        rows = np.full((1, weights.size), -1)
        rows[0, self._members.row] = self._members.domain
        members = Members(np.where(weights > 0, rows, -1), len(mse))
        sample = Sample(self._measures, survey.welfare, survey.lines, survey.line_values, members)
        design = clusters.variance(members, sample.contributions(weights))
        ratio = _excess(design, mse, clusters.freedom(members))
        if not ratio:
            return
        # Coarse strata raise a design variance too, though the model is right. So the clusters must
        # also differ in what the model leaves unexplained.
        unit = survey.area if survey.subarea is None else survey.subarea
        cluster, first = combine_codes([unit, clusters.of_row], unit.size)
        are_told_apart = first.size - np.unique(unit).size >= ENOUGH_FREEDOM
        residuals = fitted.y - survey.x @ fitted.fit.beta
        around = unit if are_told_apart or job.subarea else np.zeros_like(unit)
        if not _clusters_differ(residuals, fitted.k(fitted.fit) ** -2, cluster, around):
            return
        cause = Notice(
            'The clusters of {name!r} differ in ways that the model lacks. Set subarea = "{name}" '
            "if the census has that column. Otherwise take"
            if around is unit
            else "With so few areas that have two clusters of {name!r}, the model cannot tell a "
            "cluster's effect from its area's. Unless an area's clusters are all alike, take",
            name=job.cluster,
        )
        notes.warn(
            "The targets of `benchmark` have a design variance {ratio:.1f} times the MSE that the "
            "model gives them, so intervals and grades are too sure, of {level!r} and likely of "
            'its areas. {cause} those of {level!r} from method "direct", which has the same '
            "estimates.",
            ratio=ratio,
            level=job.benchmark,
            cause=cause,
        )

    def of(self, welfare: Array) -> Array:
        """Shaped (groups, measures), and NaN for a group with no survey."""
        survey = self._survey
        sample = Sample(self._measures, welfare, survey.lines, survey.line_values, self._members)
        return sample.evaluate(survey.weight * survey.size)


def _excess(design: Array, mse: Array, freedom: Array) -> float:
    """The largest of the measures' pooled ratios of the two that is beyond chance, or 0."""
    from scipy.special import chdtri

    weight = freedom[:, None] * ((mse > 0) & np.isfinite(design))
    total = np.maximum(weight.sum(axis=0), 1)
    ratio = np.divide(weight * design, mse, np.zeros(mse.shape), where=weight > 0).sum(0) / total
    least = np.maximum(chdtri(total, _CHANCE) / total, _LEAST_RATIO)
    return float(ratio.max(where=ratio > least, initial=0))


def _clusters_differ(values: Array, precision: Array, cluster: Array, around: Array) -> bool:
    """Fisher's F, for clusters that lie within the groups of `around`."""
    from scipy.special import fdtri

    of_cluster, of_group = (
        (np.bincount(code, precision * values) / np.bincount(code, precision))[code]
        for code in (cluster, around)
    )
    between, within = cluster.max() - around.max(), cluster.size - cluster.max() - 1
    if not (between and within):
        return False
    least = max(fdtri(between, within, 1 - _CHANCE), _LEAST_RATIO)
    noise = np.sum(precision * (values - of_cluster) ** 2) / within
    return bool(np.sum(precision * (of_cluster - of_group) ** 2) / between > least * noise)


def official_targets(
    job: Job, survey: Survey, groups: list[tuple[str, ...]], measures: list[Measure], notes: Notes
) -> Array:
    """Shaped (groups, measures), and NaN where the table has no figure."""
    table = read_table(job.benchmark_targets, "benchmark_targets", job).table
    keys = columns_of(str(job.benchmark))
    require_columns(table.column_names, keys, "`benchmark_targets`")
    row_label, labels = label_rows(table, keys)
    if repeated := [labels[label] for label, n in Counter(row_label.tolist()).items() if n > 1]:
        raise InputError(
            "`benchmark_targets` must have one row for each domain, and has several for "
            f"{listing(':'.join(label) or NATIONAL for label in repeated)}."
        )
    group = match_labels(labels, groups)[row_label]
    if strangers := [":".join(labels[label]) for label in row_label[group < 0]]:
        raise InputError(
            f"The census has no {job.benchmark!r} for {plural(len(strangers), 'row')} of "
            f"`benchmark_targets`: {listing(strangers)}. It has {listing(map(':'.join, groups))}."
        )
    names = [_column_name(measure, survey) for measure in measures]
    if absent := [name for name in names if name not in table.column_names]:
        if absent == names:
            raise InputError(f"`benchmark_targets` has none of the columns {listing(names)}.")
        notes.warn(
            "`benchmark_targets` has no column {names}: those stay as they are.",
            names=listing(absent),
        )
    targets = np.full((len(groups), len(measures)), np.nan)
    for column, name, measure in zip(targets.T, names, measures, strict=True):
        if name not in absent:
            column[group], unreadable = numbers(table[name])
            low, high = measure.indicator.bounds or (-np.inf, np.inf)
            if unreadable or np.any((column < low) | (column > high) | np.isinf(column)):
                kind = "shares from 0 to 1, not percentages" if high == 1 else "numbers"
                raise InputError(f"The column {name!r} of `benchmark_targets` must hold {kind}.")
    return targets


def _column_name(measure: Measure, survey: Survey) -> str:
    """As in a result's wide table."""
    several = measure.line >= 0 and len(survey.lines) > 1
    return measure.indicator.name + (f"_{survey.lines[measure.line].text}" if several else "")
