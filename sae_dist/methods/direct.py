"""Direct estimates: each domain's own survey rows and their weights, with no model."""

from dataclasses import dataclass, replace

import numpy as np

from sae_dist.arrays import Array, finite_mean
from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine.totals import census_totals
from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.indicators.measures import Measure, measures_of
from sae_dist.indicators.sample import Members, Sample
from sae_dist.inputs.survey import Needs, Survey, label_rows
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, as_list, indicators_of
from sae_dist.methods.estimator import Estimator
from sae_dist.methods.placement import (
    Placement,
    place_in_census,
    place_in_survey,
    prepare_for_placing,
)
from sae_dist.models.fuzzy import FuzzySurvey, with_fuzzy_needs
from sae_dist.models.sampling import Clusters, PoissonSample, design_columns
from sae_dist.results.estimates import Estimates
from sae_dist.results.replicates import Replicates
from sae_dist.stopwatch import Stopwatch

# A standard error below this share of the estimate is rounding error.
_ROUNDING = 1e-10
_STREAM = 5801  # keeps these replicates apart from other methods' under the same seed
_MOST_WEIGHT_MISMATCH = 0.2


@dataclass(frozen=True)
class DirectEstimates:
    """Arrays are shaped (domains, measures)."""

    estimate: Array
    variance: Array  # 0 where the survey shows no variation, and NaN where none was computed
    is_complete: Array  # (domains,): every household was surveyed, so that 0 is the true variance
    errors: Array | None  # (domains, measures, replicates)


def direct_survey(file: TableFile, job: Job, notes: Notes, *, covariates: bool) -> Survey:
    labels = design_columns(job) if job.direct_variance == "design" else ()
    needs = Needs(covariates, weighted=True, numbers=tuple(as_list(job.fpc)), labels=labels)
    return prepare_for_placing(file, job, notes, with_fuzzy_needs(needs, job))


class DirectSurvey:
    """A survey in its domains, with the design that its variances follow."""

    def __init__(
        self, job: Job, survey: Survey, placement: Placement, people: Array | None, notes: Notes
    ) -> None:
        """`people` are the domains' populations, which Horvitz-Thompson needs."""
        self._job, self._survey = job, survey
        self._people = people if job.direct_estimator == "horvitz-thompson" else None
        self._weights = survey.weight * survey.size
        of_row = np.where(survey.weight > 0, placement.of_row, -1)
        self.members = Members(of_row, placement.domains.n_survey.size)
        self.measures = measures_of(indicators_of(job), len(survey.lines))
        self.fuzzy = FuzzySurvey.of(survey, job, notes)
        self.design = _design(job, survey, placement, notes)
        if self._people is not None:
            self._compare_weights(self._people, np.array(placement.domains.levels), notes)

    def _compare_weights(self, people: Array, levels: Array, notes: Notes) -> None:
        weighted = self.members.sum(self._weights[self.members.row])
        for level in dict.fromkeys(levels[weighted > 0].tolist()):
            surveyed = (levels == level) & (weighted > 0)
            ratio = weighted[surveyed].sum() / people[surveyed].sum()
            if abs(ratio - 1) > _MOST_WEIGHT_MISMATCH:
                notes.warn(
                    f"In the surveyed domains of {level!r} the weights add up to {ratio:.3g} times "
                    "the census's population, and Horvitz-Thompson estimates are out by that "
                    'factor. Check `survey_weight`, or use direct_estimator = "hajek".'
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

        rounding = _ROUNDING * np.maximum(np.abs(estimate), self._floors())
        variance[variance <= rounding**2] = 0
        variance[self.design.too_few(members)[:, None] & ~np.isnan(variance)] = 0
        variance[np.isnan(estimate)] = np.nan
        is_complete = (members.count > 0) & (members.sum(~self.design.certain[members.row]) == 0)
        return DirectEstimates(estimate, variance, is_complete, errors if keep_errors else None)

    def _floors(self) -> Array:
        """The size of each measure's rounding error does not vanish with an index that is 0."""
        return np.array([float(m.indicator.bounds is not None) for m in self.measures])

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

    def check(self, census: Census | None, cluster: Cluster) -> None:
        job, survey, people = self.job, self.survey, None
        if census is None:
            placement = place_in_survey(job, survey)
        else:
            population, placement = place_in_census(job, survey, census, cluster, self.notes)
            placement.require_all_levels("direct")
            if job.direct_estimator == "horvitz-thompson":
                totals = census_totals(population, cluster)
                people = totals.by_domain(totals.people)
            if job.levels and (outside := int(np.count_nonzero(placement.of_row[0] < 0))):
                self.notes.warn(
                    f"Direct estimates of {listing(job.levels)} cover the census's areas only, and "
                    f"leave out {plural(outside, 'survey row')} of other areas."
                )
        self.domains = placement.domains
        self.direct = DirectSurvey(job, survey, placement, people, self.notes)

    def estimate(self, cluster: Cluster, clock: Stopwatch) -> Estimates:
        job, direct = self.job, self.direct
        found = direct.estimate(move_lines=True, keep_errors=job.keep_replicates)
        flagged = (found.variance == 0) & ~found.is_complete[:, None]
        if job.bootstrap:
            flagged |= np.isnan(found.variance) & ~np.isnan(found.estimate)
        undefined = np.isnan(found.estimate) & (direct.members.count > 0)[:, None]
        self._warn(flagged, undefined)
        variance = np.where(flagged, np.nan, found.variance)
        return Estimates(
            domains=self.domains,
            measures=direct.measures,
            lines=self.survey.lines,
            regional_lines=common_lines(self.survey, direct.members),
            estimate=found.estimate,
            mse=variance,
            replicates=replicates_matching(found.errors, variance) if job.keep_replicates else None,
            error_measure="design variance",
            details={"variances_not_estimable": int(flagged.sum())} | direct.fuzzy.describe(),
        )

    def _warn(self, flagged: Array, undefined: Array) -> None:
        def where(marked: Array) -> tuple[str, str]:
            measures = zip(self.direct.measures, marked.T, strict=True)
            indicators = dict.fromkeys(m.indicator.name for m, found in measures if found.any())
            domains = np.array(self.domains.names)[marked.any(axis=1)]
            return listing(indicators), f"{plural(domains.size, 'domain')} ({listing(domains, 5)})"

        if flagged.any():
            indicators, domains = where(flagged)
            self.notes.warn(
                f"The direct variance of {indicators} cannot be estimated in {domains}, where the "
                "survey has one row or one cluster, or shows no variation, as when nobody is poor. "
                "`mse` is left empty there."
            )
        if undefined.any():
            indicators, domains = where(undefined)
            self.notes.warn(
                f"The direct estimate of {indicators} does not exist in {domains}, and is left "
                "empty: it needs somebody poor, or positive welfare (see `bottom_code`)."
            )


def mean_square(errors: Array) -> Array:
    """Over the last axis, and over the replicates in which the error exists."""
    return finite_mean(np.square(errors, dtype=float))


def replicates_matching(errors: Array | None, mse: Array) -> Replicates | None:
    """The errors (domains, measures, replicates), scaled so that their mean square is `mse`."""
    if errors is None:
        return None
    scale = np.where(np.isnan(mse), np.nan, np.sqrt(_ratio(mse, mean_square(errors))))
    replicates = Replicates(*errors.shape)
    scaled = errors * scale[..., None].astype(np.float32)
    replicates.put(np.arange(len(errors)), range(errors.shape[1]), scaled)
    return replicates


def common_lines(survey: Survey, members: Members) -> Array:
    """(domains, lines): the value that a domain's rows share, or NaN."""
    values = survey.line_values.T[members.row]
    common = np.full((members.count.size, values.shape[1]), np.nan)
    common[members.domain] = values
    return np.where(members.sum(values != common[members.domain]) > 0, np.nan, common)


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.ones(above.shape), where=below > 0)


def _design(
    job: Job, survey: Survey, placement: Placement, notes: Notes
) -> Clusters | PoissonSample:
    if job.direct_variance == "poisson":
        return PoissonSample.of(survey, job)
    if job.direct_variance == "srs":
        return _sampled_by_area(job, survey, placement)
    clusters = Clusters.of(survey, job)
    if job.strata and clusters.lone.any():
        names = np.array(label_rows(survey.table, [job.strata])[1])[clusters.lone, 0]
        notes.warn(
            f"The survey has a single cluster in {names.size:,} of its strata: {listing(names)}. "
            "Each is compared with the whole survey's mean, which overstates direct variances. "
            "Merge such strata with their neighbours."
        )
    return clusters


def _sampled_by_area(job: Job, survey: Survey, placement: Placement) -> Clusters:
    """Simple random samples of the areas: of the census's households, or of the weights' sum."""
    clusters = Clusters(np.arange(survey.area.size), survey.area)
    if job.census is None and not job.survey_weight:
        return clusters
    sampled = np.bincount(survey.area)
    domain = placement.of_row[0, np.cumsum(sampled) - 1]
    households = np.append(placement.domains.n_census, np.inf)[domain]
    if job.census is None:
        households = np.bincount(survey.area, survey.weight)
    if (overfull := np.flatnonzero(sampled > households * (1 + 1e-9))).size:
        source = "the census has" if job.census is not None else "`survey_weight` adds up to"
        raise InputError(
            f"The survey has more rows than {source} in {plural(overfull.size, 'area')}: "
            f"{listing(':'.join(survey.areas[area]) for area in overfull)}. Correct that, or use "
            'direct_variance = "design".'
        )
    return replace(clusters, sampled_share=np.minimum(sampled / households, 1))
