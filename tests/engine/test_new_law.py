"""A new law of errors takes one class, and nothing in the engine knows of it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sae_dist import engine
from sae_dist.cluster import Cluster
from tests import oracle
from tests.support.countries import LINE, make_country
from tests.support.populations import scanned

COUNTRY = make_country((400,) * 9, surveyed=60)
LAPLACE = stats.laplace(scale=0.5**0.5)  # of variance 1


class LaplaceErrors(engine.ScaledErrors):
    def draw(self, households):
        return LAPLACE.ppf(special.ndtr(households.normals().astype(float)))

    def draw_survey(self, streams, scenario, rows):
        return LAPLACE.rvs(rows, random_state=streams.survey_generator(scenario))


@pytest.fixture(scope="module")
def country(tmp_path_factory):
    return scanned(COUNTRY, tmp_path_factory.mktemp("law"))


def head_counts(fit, errors):
    """By area: each household's chance of being poor, over a quadrature of its area's effect."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    room = np.log(LINE) - oracle.design(COUNTRY.people) @ fit.beta
    below = errors.cdf((room[:, None] - fit.sigma2_u**0.5 * nodes) / fit.sigma2_e**0.5)
    chance = COUNTRY.people.assign(chance=below @ weights / weights.sum())
    return chance.groupby("area")["chance"].mean().to_numpy()


def test_its_expectations_are_the_oracles_and_not_the_normal_laws(country):
    law = country.law(errors=LaplaceErrors(np.sqrt([country.fit.sigma2_e])))
    draws = {"draws": 1000, "batches": 20, "sampling": engine.Sampling.STRATIFIED}
    found = country.expectation(["fgt0"], engine.Scenarios(law, seed=0, purpose="test", **draws))
    value, noise = found.value[:, 0], np.sqrt(found.mc_variance[:, 0])
    assert (np.abs(value - head_counts(country.fit, LAPLACE)) < 4.5 * noise).all()
    assert (np.abs(value - head_counts(country.fit, stats.norm)) > 10 * noise).all()


def test_it_draws_surveys_whose_areas_have_the_effects_of_their_censuses(country):
    count, survey, fit = 60, country.survey, country.fit
    law = country.law(count, errors=LaplaceErrors(np.full(count, fit.sigma2_e**0.5)))
    truth = engine.Scenarios(law, engine.Wanted.TRUTH, seed=0, purpose="test")
    groups = engine.survey_groups(survey, country.population.areas)
    effects = law.effects.draw(truth, range(count), groups)
    y = np.array(list(law.draw_surveys(truth, survey, groups)))
    errors = (y - survey.x @ fit.beta - effects[:, survey.area]) / fit.sigma2_e**0.5
    assert stats.kstest(errors.ravel(), LAPLACE.cdf).pvalue > 1e-3
    assert stats.kstest(errors.ravel(), stats.norm.cdf).pvalue < 1e-9

    # With no errors, an area's mean in a census shows the effect that the workers drew.
    means = np.empty((len(country.population.domains), count))
    request = engine.Request.planned(
        country.estimands(["mean"]),
        "truth",
        [replace(truth, law=replace(law, errors=engine.NoErrors()))],
        lambda values: values.mean[..., 0],
        lambda domains, _, found: means.__setitem__(domains, found),
    )
    with Cluster(threads=0) as cluster:
        engine.evaluate([request], cluster, "Estimating")
    fitted = COUNTRY.people.assign(fitted=np.exp(oracle.design(COUNTRY.people) @ fit.beta))
    in_census = np.log(means.T / fitted.groupby("area")["fitted"].mean().to_numpy())
    assert_allclose(in_census[:, country.population.areas.of_survey], effects, atol=1e-5)
