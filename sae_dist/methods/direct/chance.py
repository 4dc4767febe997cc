"""How far a sound model may lie from a direct estimate by the luck of the sample alone."""

import numpy as np

from sae_dist.indicators.definitions import Average
from sae_dist.indicators.measures import Measure
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.job import Job
from sae_dist.methods.direct.estimator import DirectSurvey
from sae_dist.models.sampling.design import Clusters
from sae_dist.models.sampling.intervals import is_yes_no, student
from sae_dist.support import codes
from sae_dist.support.arrays import Array

# From this many areas on, their spread reveals clusters that the job does not name.
_ENOUGH_AREAS = 8
_MOST_GROWTH = 4  # of an error, or a wild estimate would excuse itself


class Chance:
    """Arrays are shaped (domains, measures). The survey's areas count as it weights them."""

    def __init__(self, job: Job, survey: Survey, direct: DirectSurvey, of_rows: Array) -> None:
        """`of_rows` is the model's estimate in each survey row's area."""
        assert isinstance(direct.design, Clusters)
        self._survey, self._members, self._measures = survey, direct.members, direct.measures
        self._cluster, self._weights = direct.design.of_row, survey.weight * survey.size
        found = direct.estimate(move_lines=job.relative_line == "census", keep_errors=False)
        self.direct, self._variance = found.estimate, found.variance.copy()
        self._clusters = self._effective_clusters(self._weights)
        self._freedom = np.minimum(found.freedom, self._clusters - 1)[:, None]
        sample = direct.sample(direct.measures)
        linear = np.flatnonzero(sample.linear)
        within = self._within_areas(job, direct, sample.contributions(self._weights), of_rows)
        moves = sample.has_relative_line[linear] & (job.relative_line == "census")
        self._variance[:, linear] = np.fmax(within, self._variance[:, linear] * moves)
        # The other variances come from replicates, whose number limits their worth.
        is_exact = sample.linear & (job.relative_line != "census")
        self._freedom = np.minimum(self._freedom, np.where(is_exact, np.inf, job.bootstrap))

    @np.errstate(all="ignore")
    def reach(self, model: Array, model_variance: Array, tail: Array) -> Array:
        """The gap that is passed on one side with the chance `tail`, or NaN if none can be told.

        A sample that misses the very poor or the very rich has too low an estimate, and too low a
        variance with it. So the variance is raised towards what the model's value implies.
        """
        direct, measures = self.direct, self._measures
        yes_no = is_yes_no(self._survey.welfare)
        is_count = np.array([_is_count(each, yes_no) for each in measures])
        is_share = is_count | [
            m.indicator.linear and m.indicator.bounds == (0, 1) for m in measures
        ]
        share = np.clip(model, 0, 1)
        binomial = np.sqrt(share * (1 - share) / (direct * (1 - direct)))
        # An amount's error grows with it, and faster if it rests on the richest few.
        ratio = np.maximum(model / direct, 1) ** [1 + _rests_on_the_top(each) for each in measures]
        ratio = np.where(is_share, ratio, np.minimum(ratio, _MOST_GROWTH))
        # A count is tested on the root's scale, where it is normal.
        growth = np.where(is_count, (1 + binomial) / 2, ratio) ** 2
        variance = self._variance * np.where(np.isfinite(growth), np.maximum(growth, 1), 1)
        # What rests on the poor alone is only as sure as the clusters that have any.
        freedom = np.minimum(self._freedom, self._poor_clusters() - 1)
        usual = student(freedom, 1 - tail) * np.sqrt(variance + model_variance)
        # However few they are, a share varies no more than if each cluster were all or nothing.
        most = np.fmax(share * (1 - share) / self._clusters[:, None], self._variance)
        bound = student(self._freedom, 1 - tail) * np.sqrt(most + model_variance)
        return np.fmin(np.where(variance > 0, usual, np.nan), np.where(is_share, bound, np.nan))

    def _within_areas(self, job: Job, direct: DirectSurvey, terms: Array, of_rows: Array) -> Array:
        """Both sides weight the areas alike, so the differences between areas add no variance."""
        members, weights = self._members, self._weights[self._members.row, None]
        shares = weights / members.sum(weights)[members.domain]
        expected = of_rows[members.row][:, [each.indicator.linear for each in self._measures]]
        terms = terms - shares * (expected - members.sum(shares * expected)[members.domain])
        variance = direct.design.variance(members, terms)
        if job.cluster:
            return variance
        area = self._survey.area
        by_area = Clusters(area, np.zeros(area.max() + 1, int))
        are_enough = by_area.freedom(members)[:, None] + 1 >= _ENOUGH_AREAS
        return np.maximum(variance, by_area.variance(members, terms) * are_enough)

    def _effective_clusters(self, weights: Array) -> Array:
        """By domain, how many equal clusters hold these weights (Kish 1965)."""
        members = self._members
        part, first = combine_codes([members.domain, self._cluster[members.row]], members.row.size)
        totals, domain = np.bincount(part, weights[members.row]), members.domain[first]
        sums, squares = (np.bincount(domain, totals**k, members.count.size) for k in (1, 2))
        return sums**2 / np.where(squares > 0, squares, 1)

    def _poor_clusters(self) -> Array:
        survey = self._survey
        poor = (self._weights * (survey.welfare < line) for line in survey.line_values)
        by_line = [*map(self._effective_clusters, poor), np.full(self._clusters.size, np.inf)]
        return np.column_stack([by_line[each.line] for each in self._measures])


def _is_count(measure: Measure, yes_no: bool) -> bool:
    """Whether it is an average of 0s and 1s."""
    statistics = measure.indicator.statistics
    return statistics == (Average(codes.POOR),) or (
        yes_no and statistics == (Average(codes.WELFARE),)
    )


def _rests_on_the_top(measure: Measure) -> bool:
    return any(
        each.kind == codes.ENTROPY or (each.kind == codes.POWER and each.parameter > 1)
        for each in measure.indicator.statistics
        if isinstance(each, Average)
    )
