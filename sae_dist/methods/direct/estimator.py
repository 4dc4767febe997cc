"""Direct estimates: each domain's own survey rows and their weights, with no model."""

from dataclasses import dataclass

import numpy as np

from sae_dist.engine import CensusNeeds, Population
from sae_dist.errors import Notes, Notice, domain_list, listing, plural
from sae_dist.indicators.definitions import Average, Indicator
from sae_dist.indicators.measures import Measure, measures_of
from sae_dist.indicators.sample import Members, Sample
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Needs, Survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, as_list, indicators_of, levels_of
from sae_dist.methods.direct.designs import design_of
from sae_dist.methods.estimator import Estimator, Evaluate
from sae_dist.methods.placement import needs_for_placing, place_and_warn, prepare_for_placing
from sae_dist.models.fuzzy import FuzzySurvey, with_fuzzy_needs
from sae_dist.models.sampling.design import design_columns
from sae_dist.models.sampling.intervals import is_yes_no, share_interval, student, without_rounding
from sae_dist.results.estimates import WHY_UNDEFINED, Estimates
from sae_dist.results.stored.freedom import FREEDOM, freedom_record
from sae_dist.results.stored.record import MethodDetails
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array, finite_mean

_STREAM = 5801  # keeps these replicates apart from other methods' under the same seed
_MOST_WEIGHT_MISMATCH = 0.2


@dataclass(frozen=True)
class DirectEstimates:
    """Arrays are shaped (domains, measures)."""

    estimate: Array
    variance: Array  # 0 where the survey shows no variation, and NaN where none was computed
    freedom: Array  # (domains,): the design's degrees of it, and infinite in a full count
    errors: Array | None  # (domains, measures, replicates)

    @property
    def is_complete(self) -> Array:
        """The domains in which every household was surveyed, so that 0 is the true variance."""
        return np.isinf(self.freedom)

    @property
    def known_variance(self) -> Array:
        return np.where((self.variance == 0) & ~self.is_complete[:, None], np.nan, self.variance)


def direct_survey(file: TableFile, job: Job, notes: Notes, *, covariates: bool) -> Survey:
    labels = design_columns(job) if job.direct_variance == "design" else ()
    needs = Needs(covariates, weighted=True, numbers=tuple(as_list(job.fpc)), labels=labels)
    return prepare_for_placing(file, job, notes, with_fuzzy_needs(needs, job))


class DirectSurvey:
    """A survey in its domains, with the design that its variances follow."""

    def __init__(
        self, job: Job, survey: Survey, domains: Domains, of_row: Array, notes: Notes
    ) -> None:
        """`of_row` is that of a `Placement`, for some or all of the levels."""
        self._job, self._survey = job, survey
        self._people = domains.people if job.direct_estimator == "horvitz-thompson" else None
        self._weights = survey.weight * survey.size
        self.members = Members(np.where(survey.weight > 0, of_row, -1), len(domains))
        self.measures = measures_of(indicators_of(job), len(survey.lines))
        self.fuzzy = FuzzySurvey(survey, job, notes)
        self.design = design_of(job, survey, domains, of_row[0], notes)
        if self._people is not None:
            self._compare_weights(self._people, np.array(domains.levels), notes)

    def _compare_weights(self, people: Array, levels: Array, notes: Notes) -> None:
        weighted = self.members.sum(self._weights[self.members.row])
        for level in dict.fromkeys(levels[weighted > 0].tolist()):
            surveyed = (levels == level) & (weighted > 0)
            ratio = weighted[surveyed].sum() / people[surveyed].sum()
            if abs(ratio - 1) > _MOST_WEIGHT_MISMATCH:
                notes.warn(
                    "In the surveyed domains of {level!r} the weights add up to {ratio:.3g} times "
                    "the census's population, and Horvitz-Thompson estimates are out by that "
                    'factor. Check `survey_weight`, or use direct_estimator = "hajek".',
                    level=level,
                    ratio=ratio,
                )

    def sample(self, measures: list[Measure]) -> Sample:
        survey, degrees = self._survey, self.fuzzy.degrees(self._survey, self._job)
        lines = survey.lines, survey.line_values
        return Sample(measures, survey.welfare, *lines, self.members, degrees)

    def estimate(self, *, move_lines: bool, keep_errors: bool) -> DirectEstimates:
        """With `move_lines`, the variances allow for a relative line being an estimate."""
        sample, members = self.sample(self.measures), self.members
        estimate, linear = sample.evaluate(self._weights, self._people), sample.linear
        variance = np.full(estimate.shape, np.nan)
        contributions = sample.contributions(self._weights, self._people)
        variance[:, linear] = self.design.variance(members, contributions)

        errors, moving = None, linear & sample.has_relative_line & move_lines
        if self._job.bootstrap and (keep_errors or moving.any() or not linear.all()):
            needed = moving | ~linear | keep_errors
            errors = self._errors(needed, estimate, move_lines)
            replicated = np.full(estimate.shape, np.nan)
            replicated[:, needed] = mean_square(errors)
            variance[:, ~linear] = replicated[:, ~linear]
            if moving.any():
                # The same replicates at a fixed line: in the ratio, most of their noise cancels.
                fixed = mean_square(self._errors(moving, estimate, move_lines=False))
                variance[:, moving] *= _ratio(replicated[:, moving], fixed)

        units = [1 if m.indicator.bounds else sample.typical_welfare for m in self.measures]
        estimate, variance = without_rounding(estimate, variance, np.array(units))
        freedom = self.design.freedom(members).astype(float)
        variance[(freedom == 0)[:, None] & ~np.isnan(variance)] = 0
        variance[np.isnan(estimate)] = np.nan
        is_certain = members.sum(~self.design.certain[members.row]) == 0
        freedom[(members.count > 0) & is_certain] = np.inf
        return DirectEstimates(estimate, variance, freedom, errors if keep_errors else None)

    @np.errstate(divide="ignore", invalid="ignore")
    def interval(self, found: DirectEstimates) -> tuple[Array, Array]:
        """Korn and Graubard's for shares (FGT, and a 0/1 outcome's mean), and else Student's."""
        estimate, variance, freedom = found.estimate, found.variance, found.freedom[:, None]
        reach = student(freedom) * np.sqrt(found.known_variance)
        members, weights = self.members, self._weights[self.members.row, None]
        # Where the survey shows no variation, as when nobody is poor, its size still sets a limit.
        by_weights = members.sum(weights) ** 2 / members.sum(weights**2)
        size = np.where(variance == 0, by_weights, estimate * (1 - estimate) / variance)
        is_fgt = [m.indicator.linear and m.indicator.bounds == (0, 1) for m in self.measures]
        is_mean = np.array([m.indicator.name == "mean" for m in self.measures])
        is_share = is_fgt | (is_mean & is_yes_no(self._survey.welfare))
        is_share = is_share & np.isfinite(freedom) & (size > 0) & (estimate <= 1)
        lower, upper = share_interval(estimate, size, members.count[:, None], freedom)
        lower, upper = np.where(is_share, (lower, upper), (estimate - reach, estimate + reach))
        return lower, upper

    def _errors(self, chosen: Array, estimate: Array, move_lines: bool) -> Array:
        """(domains, the `chosen` measures, replicates)"""
        sample = self.sample([self.measures[place] for place in np.flatnonzero(chosen)])
        estimate = estimate[:, chosen]
        errors = np.empty((*estimate.shape, self._job.bootstrap), np.float32)
        generator = np.random.default_rng([self._job.seed, _STREAM])
        for replicate in range(self._job.bootstrap):
            weights = self._weights * self.design.replicate_factors(generator)
            if weights.any():
                values = sample.evaluate(weights, self._people, move_lines=move_lines)
                errors[..., replicate] = values - estimate
            else:
                errors[..., replicate] = np.nan
        return errors


class Direct(Estimator):
    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        super().__init__(job, file, notes)
        self.survey = direct_survey(file, job, notes, covariates=False)

    def census_needs(self) -> CensusNeeds:
        return needs_for_placing(self.job, self.survey, fit=None, totals=False)

    def check(self, population: Population | None) -> None:
        super().check(population)
        job, survey = self.job, self.survey
        levels = levels_of(job)
        self.domains = population.domains if population else Domains.of_survey(survey, levels)
        placement = place_and_warn(survey, self.domains, self.notes)
        placement.require_all_levels("direct")
        if job.levels and (outside := np.count_nonzero(placement.of_row[0] < 0)):
            self.notes.warn(
                "Direct estimates of {levels} cover the census's areas only, and leave out {rows} "
                "of other areas.",
                levels=listing(job.levels),
                rows=plural(int(outside), "survey row"),
            )
        self.direct = DirectSurvey(job, survey, self.domains, placement.of_row, self.notes)
        self.fuzzy = self.direct.fuzzy

    def estimate(self, evaluate: Evaluate) -> Estimates:
        job, direct = self.job, self.direct
        found = direct.estimate(move_lines=True, keep_errors=job.keep_replicates)
        variance = found.known_variance
        expected = found.estimate if job.bootstrap else found.variance
        flagged = np.isnan(variance) & ~np.isnan(expected)
        undefined = np.isnan(found.estimate) & (direct.members.count > 0)[:, None]
        self._warn(flagged, undefined)
        details: MethodDetails = {
            "variances_not_estimable": int(flagged.sum()),
            FREEDOM: freedom_record(self.domains, found.freedom),
        }
        return Estimates(
            domains=self.domains,
            measures=direct.measures,
            survey=self.survey,
            regional_lines=common_lines(self.survey, direct.members),
            estimate=found.estimate,
            mse=variance,
            interval=direct.interval(found),
            replicates=replicates_matching(found.errors, variance) if job.keep_replicates else None,
            error_measure="design variance",
            details=details,
        )

    def _warn(self, flagged: Array, undefined: Array) -> None:
        def about(marked: Array) -> dict[str, object]:
            measures = zip(self.direct.measures, marked.T, strict=True)
            names = dict.fromkeys(m.indicator.name for m, found in measures if found.any())
            domains = np.array(self.domains.names)[marked.any(axis=1)]
            return {"names": listing(names), "where": domain_list(domains)}

        if flagged.any():
            self.notes.warn(
                "The direct variance of {names} cannot be estimated in {where}, where the survey "
                "has one row or one cluster, or shows no variation, as when nobody is poor. `mse` "
                "is left empty there.",
                **about(flagged),
            )
        needs = np.array([_need_of(measure.indicator) for measure in self.direct.measures])
        for need in dict.fromkeys(needs[undefined.any(axis=0)]):
            self.notes.warn(
                "The direct estimate of {names} does not exist in {where}, and is left empty: "
                "{why}.",
                why=Notice(need),
                **about(undefined & (needs == need)),
            )


def _need_of(indicator: Indicator) -> str:
    """Why an indicator may not exist."""
    averages = [each for each in indicator.statistics if isinstance(each, Average)]
    if not indicator.exists_at_zero:
        return "it needs all welfare to be positive (see `bottom_code`)"
    if not all(each.exists_below_zero for each in averages):
        return "it needs some positive welfare, and none that is negative (see `bottom_code`)"
    if indicator.name in WHY_UNDEFINED:
        return WHY_UNDEFINED[indicator.name]
    return "total welfare is not positive" if averages else "it is not a number"


def mean_square(errors: Array) -> Array:
    """Over the last axis, and over the replicates in which the error exists."""
    return finite_mean(np.square(errors, dtype=float))


def replicates_matching(errors: Array | None, mse: Array) -> Replicates | None:
    """The errors (domains, measures, replicates), stretched so that their mean square is `mse`."""
    if errors is None:
        return None
    factor = np.where(np.isnan(mse), np.nan, np.sqrt(_ratio(mse, mean_square(errors))))
    replicates = Replicates(*errors.shape)
    stretched = errors * factor[..., None].astype(np.float32)
    replicates.put(np.arange(len(errors)), range(errors.shape[1]), stretched)
    return replicates


def common_lines(survey: Survey, members: Members) -> Array:
    """(domains, lines): the value that a domain's rows share, or NaN."""
    values = survey.line_values.T[members.row]
    common = np.full((members.count.size, values.shape[1]), np.nan)
    common[members.domain] = values
    return np.where(members.sum(values != common[members.domain]) > 0, np.nan, common)


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.ones(above.shape), where=below > 0)
