"""Means from the untransformed nested-error model, which need only sums of the census."""

import numpy as np

from sae_dist.engine import CensusNeeds, Population, RoughFit
from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.indicators.sample import Members
from sae_dist.inputs.new_rows import NewRows
from sae_dist.inputs.survey import Needs
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import combine_codes
from sae_dist.job import Job, indicators_of
from sae_dist.methods.direct.estimator import mean_square, replicates_matching
from sae_dist.methods.estimator import Estimator, Evaluate
from sae_dist.methods.placement import needs_for_placing, place_and_warn, prepare_for_placing
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.models.nested_error.predictive import normal_cdf
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.replicates import Replicates
from sae_dist.support.arrays import Array, one_blas_thread

_STREAM = 5803  # keeps these replicates apart from other methods' under the same seed


class _MeanFromTotals(Estimator):
    alternatives: str  # the methods that do the same for other indicators
    fitted: FittedSurvey

    def __init__(self, job: Job, file: TableFile, notes: Notes) -> None:
        if others := [each.name for each in indicators_of(job) if each.name != "mean"]:
            raise InputError(
                f"Method {job.method!r} estimates only the mean. For {listing(others)} use "
                f"{self.alternatives}. To run it beside other methods, write it as "
                f'{{name = "{job.method}", indicators = ["mean"]}}.'
            )
        job = job.model_copy(update={"transform": "none", "poverty_line": None, "unit_id": None})
        super().__init__(job, file, notes)
        self.survey = prepare_for_placing(file, job, notes, Needs())
        self.fitted = FittedSurvey(self.survey, job, notes)
        self.model = self.fitted.record

    def predictive_cdf(self, rows: NewRows, amounts: Array) -> Array:
        return normal_cdf(
            self.fitted.fit, rows, amounts, given_survey=self.traits.adds_area_effects
        )

    def census_needs(self) -> CensusNeeds:
        return needs_for_placing(self.job, self.survey, RoughFit.of(self.fitted.fit), totals=True)

    def check(self, population: Population | None) -> None:
        super().check(population)
        domains, areas = self.population.domains, len(self.population.domains.areas)
        placement = place_and_warn(self.survey, domains, self.notes)
        if (overfull := np.flatnonzero((domains.n_survey > domains.n_census)[:areas])).size:
            raise InputError(
                f"The survey has more households than the census in "
                f"{plural(overfull.size, 'area')}: {listing(np.array(domains.names)[overfull])}. "
                "If the census is a table of area means, name its column of households in "
                "`census_count`. If it leaves out the surveyed, set `census_excludes_survey`."
            )
        self.placement, self.members = placement, Members(placement.of_row, len(domains))
        self.totals = totals = self.population.totals()
        self.people = domains.people
        self.mean_x = totals.by_domain(totals.x) / self.people[:, None]
        # Each part's area among the survey's. Those with no survey are numbered on from there.
        place = len(self.survey.areas) + np.arange(areas)
        inside = placement.of_row[0] >= 0
        place[placement.of_row[0, inside]] = self.survey.area[inside]
        self.area_of_part = place[totals.domains[:, 0]]
        self.n_effects = len(self.survey.areas) + areas

    def _share_of_areas(self, values: Array) -> Array:
        """Each domain's mean over its people of (surveyed areas, ...), 0 in the other areas."""
        padded = np.zeros((self.n_effects, *values.shape[1:]))
        padded[: len(values)] = values
        sums = self.totals.by_domain((padded[self.area_of_part].T * self.totals.people).T)
        return (sums.T / self.people).T

    def _share_of_rows(self, values: Array) -> Array:
        """Each domain's mean over its people of (survey rows, ...), 0 for those not surveyed."""
        sums = self.members.sum((values.T * self.survey.size).T[self.members.row])
        return (sums.T / self.people).T

    def _estimates(
        self, mean: Array, mse: Array, error_measure: str, replicates: Replicates | None = None
    ) -> Estimates:
        return Estimates(
            domains=self.population.domains,
            measures=self.measures,
            survey=self.survey,
            regional_lines=np.empty((mean.size, 0)),
            estimate=mean[:, None],
            mse=mse[:, None],
            error_measure=error_measure,
            replicates=replicates,
        )


class Eblup(_MeanFromTotals):
    """Battese, Harter and Fuller (1988). Surveyed households keep their own welfare."""

    alternatives = "'census-eb', 'eb' or 'fay-herriot'"

    def check(self, population: Population | None) -> None:
        super().check(population)
        self.placement.require_all_levels("eblup")

    def estimate(self, evaluate: Evaluate) -> Estimates:
        with one_blas_thread():
            mean = self._predict(self.fitted.fit, self.survey.welfare)
            errors = self._bootstrap_errors()[:, None]
        mse = mean_square(errors)
        keep = self.job.bootstrap and self.job.keep_replicates
        replicates = replicates_matching(errors, mse) if keep else None
        return self._estimates(mean, mse[:, 0], "parametric bootstrap MSE", replicates)

    def _predict(self, fit: Fit, y: Array) -> Array:
        residual = y - self.survey.x @ fit.beta - fit.effect[self.survey.area]
        fitted = self.mean_x @ fit.beta + self._share_of_areas(fit.effect)
        return fitted + self._share_of_rows(residual)

    def _bootstrap_errors(self) -> Array:
        """(domains, replicates). The errors of a part's unsurveyed households come as one sum."""
        fit, survey = self.fitted.fit, self.survey
        generator = np.random.default_rng([self.job.seed, _STREAM])
        rest_sd = np.sqrt(fit.sigma2_e * self._unsurveyed_squares())
        in_survey, in_census = survey.x @ fit.beta, self.mean_x @ fit.beta
        errors = np.empty((self.people.size, self.job.bootstrap), np.float32)
        for replicate in range(self.job.bootstrap):
            effect = generator.normal(0, fit.sigma2_u**0.5, self.n_effects)
            noise = generator.normal(0, fit.sigma2_e**0.5, in_survey.size)
            rest = self.totals.by_domain(generator.normal(0, rest_sd)) / self.people
            truth = in_census + self._share_of_areas(effect) + self._share_of_rows(noise) + rest
            y = in_survey + effect[survey.area] + noise
            errors[:, replicate] = self._predict(self.fitted.refit(y, fit.transform), y) - truth
        return errors

    def _unsurveyed_squares(self) -> Array:
        """For each part, the sum of the squared sizes of its households outside the survey."""
        parts = len(self.totals.people)
        both = np.concatenate([self.totals.domains.T, self.placement.of_row], axis=1)
        part, first = combine_codes(list(both), both.shape[1])
        surveyed = np.bincount(part[parts:], self.survey.size**2, first.size)[part[:parts]]
        return np.maximum(self.totals.squared_sizes - surveyed, 0)


class Synthetic(_MeanFromTotals):
    """The regression's prediction at the census's mean covariates, with no area effect."""

    alternatives = "'ell', which is the synthetic estimator of those, or 'census-eb'"

    def estimate(self, evaluate: Evaluate) -> Estimates:
        fit, survey, totals = self.fitted.fit, self.survey, self.totals
        rows = np.bincount(survey.area)
        gamma = fit.sigma2_u / (fit.sigma2_u + fit.sigma2_e / rows)
        shrunk_x = np.add.reduceat(survey.x, np.cumsum(rows) - rows) * (gamma / rows)[:, None]
        # beta was fitted to some of the effects and errors that make up the domain's true mean.
        # Their covariance is small for an area, but cancels most of a country's MSE.
        overlap = self._share_of_areas(shrunk_x)
        overlap += self._share_of_rows(survey.x - shrunk_x[survey.area])
        with one_blas_thread():
            mean = self.mean_x @ fit.beta
            own, overlap = self.mean_x @ fit.to_beta, overlap @ fit.to_beta
            from_beta = np.sum(own @ fit.basis_covariance * (own - 2 * overlap), axis=1)
        squared_areas = np.zeros(self.people.size)
        for domain in totals.domains.T:
            pair, first = combine_codes([domain, self.area_of_part], domain.size)
            np.add.at(squared_areas, domain[first], np.bincount(pair, totals.people) ** 2)
        spread = fit.sigma2_u * squared_areas
        spread += fit.sigma2_e * totals.by_domain(totals.squared_sizes)
        mse = np.maximum(spread / self.people**2 + from_beta, 0)
        return self._estimates(mean, mse, "analytic MSE")
