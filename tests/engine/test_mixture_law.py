"""Mixture errors with clusters, spreads and tilts: both routes against a plain simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist import engine
from sae_dist.cluster import Cluster
from sae_dist.engine.routes import integration
from sae_dist.errors import Notes
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.methods.expectations import Expectation
from sae_dist.methods.mse import PosteriorErrors
from sae_dist.models.adaptive.bending import Bending, Linear
from sae_dist.models.adaptive.mixture import Mixture
from sae_dist.models.nested_error.fit import ErrorScale
from sae_dist.models.transforms.transform import Log
from sae_dist.workflow.sources import read_survey
from tests.support.countries import LINE
from tests.support.populations import Scanned
from tests.support.realistic import realistic_country

COUNTRY = realistic_country(areas=3, villages=60, size=20)
INDICATORS = ["mean", "fgt0", "fgt1"]
MIXTURE = Mixture(np.array([0.8, 0.2]), np.array([0.1, -0.4]), np.array([0.35, 1.0]))
SHIFT, CAP = 6.0, 150.0
# By Intercept, school, the interaction and a hinge at 0.5.
BETA, ALPHA = np.array([2.8, 0.3, 0.1, 0.2]), np.array([0, 0.2, 0, -0.1])
BENDING = Bending(
    Linear(np.array([0, 0.9]), 0.1),
    (0.5,),
    (Linear(np.array([0, 1.0]), 0), Linear(np.array([0.5, 1]), 0)),
    0.2,
)
SDS = {"area": 0.04, "village": 0.25, "spread": 0.1, "village spread": 0.12, "tilt": 0.08}
CENTRES = np.array([0.4, -0.3, 0])  # the last area has no survey


def simulated(draws):
    """(draws, areas, indicators), household by household."""
    rng, people = np.random.default_rng(0), COUNTRY.people
    area, village = pd.factorize(people["area"])[0], people["village"].to_numpy()
    school = people["school"].clip(*COUNTRY.survey["school"].agg(["min", "max"])).to_numpy()
    interaction = np.tanh(school) * (0.5 + school)
    index = 0.9 * school + 0.1 + 0.2 * interaction
    x = np.column_stack([1 + 0 * school, school, interaction, np.maximum(index - 0.5, 0)])

    def drawn(name, group):
        return rng.normal(0, SDS[name], (draws, group.max() + 1))[:, group]

    which = (rng.random((draws, area.size)) > MIXTURE.shares[0]).astype(int)
    errors = 1.1 * rng.normal(MIXTURE.means[which], MIXTURE.sds[which])
    errors *= np.exp(np.clip(x @ ALPHA, -0.3, 0.3))
    errors *= np.exp(drawn("spread", area) + drawn("village spread", village))
    y = x @ BETA + drawn("area", area) + drawn("village", village) + errors
    y += drawn("tilt", area) * (index - CENTRES[area])
    welfare = np.clip(np.exp(y) - SHIFT, 0, CAP)
    shares = np.eye(3)[area] * people["size"].to_numpy()[:, None]
    terms = welfare, welfare < LINE, np.maximum(1 - welfare / LINE, 0)
    return np.stack([own @ shares / shares.sum(axis=0) for own in terms], axis=-1)


@pytest.fixture(scope="module")
def truths():
    return simulated(3000)


def scan(folder, census):
    job = sae.Job(**COUNTRY.job(formula="income ~ school", household_size="size"))
    notes, scale = Notes(shown=False), ErrorScale(ALPHA, log_range=(-0.3, 0.3))
    survey = prepare_survey(read_survey(job), job, notes, Needs())
    rough = engine.RoughFit(Log(SHIFT, cap=CAP, least=0.0), BETA, 0.4, scale, BENDING)
    store = sae.ingest(census, folder / "store", area="area", partition_rows=700)
    with Cluster(threads=0) as cluster:
        needs = engine.CensusNeeds(job, survey, rough, cluster="village")
        (findings,) = engine.scan_census(store, [needs], cluster)
    return Scanned(survey, None, findings.accept(notes), None)


@pytest.fixture(scope="module", params=["named", "named and shuffled", "assumed"])
def country(request, tmp_path_factory):
    census = COUNTRY.census
    if request.param == "assumed":  # a village's rows are neighbours
        census = census.drop(columns="village")
    elif request.param == "named and shuffled":
        census = census.sample(frac=1, random_state=0)
    return scan(tmp_path_factory.mktemp("mixture"), census)


def scenarios(country, count, **how):
    each, gauge = np.ones(count), country.population.gauge

    def effects(name):
        return engine.NormalEffects.unconditional(each * SDS[name], 2)

    errors = engine.MixtureErrors(
        1.1 * each,
        Mixture.stacked([MIXTURE] * count),
        engine.ClusterEffects(np.outer(each, [SDS["village"], SDS["village spread"]]), 20),
        effects("spread"),
        effects("tilt"),
        engine.NormalEffects(CENTRES[None, :2], np.zeros((1, 2)), np.zeros(1)),
        scales=(gauge.scale,) * count,
    )
    law = engine.Law(engine.LinearMean(np.outer(each, BETA)), effects("area"), errors, gauge.frames)
    return engine.Scenarios(law, seed=0, purpose="test", **how)


def answered(request):
    with Cluster(threads=0) as cluster:
        engine.evaluate([request], cluster, "Estimating")
    return {route.describe() for route in request.routes}


@pytest.mark.slow
def test_expectations(country, truths, monkeypatch):
    given, found = scenarios(country, 1, draws=3000, batches=30), {}
    for plain, most in (False, 10**9), (False, 0), (True, 0):
        monkeypatch.setattr(integration, "_MOST_JAGGED", most)
        wanted = Expectation(country.estimands(INDICATORS, plain_monte_carlo=plain), given)
        (route,) = answered(wanted.request)
        noise = np.sqrt(truths.var(axis=0) / len(truths) + wanted.mc_variance)
        assert (np.abs(wanted.value - truths.mean(axis=0)) < 4 * noise).all()
        found[route] = wanted.value
    assert len(found) == 3
    assert_allclose(found["exact integration over cells"], found["exact integration"], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("plain", [False, True])
def test_drawn_censuses_vary_as_much_as_the_plain_ones(country, truths, plain):
    drawn = scenarios(country, 3000, wanted=engine.Wanted.TRUTH)
    errors = PosteriorErrors(country.estimands(INDICATORS, plain_monte_carlo=plain), drawn)
    assert answered(errors.request) == {"Monte Carlo" if plain else "exact integration over cells"}
    mse, offsets = errors.around(truths.mean(axis=0))
    bias = offsets.get(slice(None)).mean(axis=-1)
    assert (np.abs(bias) < 4 * np.sqrt(2 * mse / len(truths))).all()
    # Villages make about a quarter of it. Each ratio has a standard error of 4%.
    assert_allclose((mse / truths.var(axis=0)).mean(axis=0), 1, atol=0.08)


def test_clusters_are_counted_whole_though_partitions_cut_them(country):
    people = COUNTRY.people.groupby(["area", "village"])["size"].sum()
    expected = people.groupby("area").agg(lambda own: own.sum() ** 2 / (own**2).sum())
    is_named = country.population.spec.cluster
    assert_allclose(country.population.clusters(20), expected if is_named else 60, 1e-6)


def test_a_truth_of_few_clusters_is_drawn(tmp_path):
    few = scan(tmp_path, COUNTRY.census.assign(village=COUNTRY.census["village"] // 10))
    drawn = replace(scenarios(few, 2), wanted=engine.Wanted.TRUTH)
    assert answered(PosteriorErrors(few.estimands(INDICATORS), drawn).request) == {"Monte Carlo"}
