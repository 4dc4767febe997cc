"""Which route serves what, with nothing evaluated."""

from dataclasses import replace

import numpy as np
import pytest

from sae_dist import engine
from sae_dist.engine.routes.integration import Integration
from sae_dist.engine.routes.plan import plan_routes
from tests.support.countries import make_country
from tests.support.populations import scanned

SIZES = (3000, 3000, 60, 60, 3000, 60)
LARGE, SMALL, ALL = [0, 1, 4, 6], [2, 3, 5], list(range(7))  # the last domain is the nation
EXACT, DRAWN, SMOOTH = "exact integration", "Monte Carlo", "distributions from cells"
RANKED = {engine.WELFARE: engine.RankedOutcome(3, 0.6, 20)}


@pytest.fixture(scope="module")
def country(tmp_path_factory):
    lines = {"poverty_line": [14, "60% median"], "relative_line": "census"}
    country = make_country(SIZES, surveyed=50)
    return scanned(country, tmp_path_factory.mktemp("plan"), levels=["national"], **lines)


def scenarios(law, *how, **more):
    return engine.Scenarios(law, *how, seed=0, purpose="test", **more)


def plan(country, indicators, *sets, **more):
    """Each route's title, measures and domains."""
    estimands = country.estimands(indicators, ranked=RANKED, **more)
    return [
        (route.describe(), route.places, np.flatnonzero(route.needed).tolist())
        for route in plan_routes(estimands, sets)
    ]


def spread(welfare, weights):
    return welfare.std()


def test_a_normal_law_takes_the_fastest_route_for_each_measure_and_domain(country):
    indicators = ["mean", "fgt0", "gini", "theil", "fuzzy_monetary", spread]
    assert plan(country, indicators, scenarios(country.law())) == [
        (f"{DRAWN} with national ranks", [5], ALL),
        (f"{DRAWN} with national ranks", [2], ALL),  # the line that follows the census
        (DRAWN, [6], ALL),
        (EXACT, [0, 1], ALL),
        (SMOOTH, [3], LARGE),
        (DRAWN, [3], SMALL),
        (DRAWN, [4], ALL),
    ]


def test_many_scenarios_are_integrated_over_cells(country):
    sets = scenarios(country.law(5), engine.Wanted.TRUTH), scenarios(country.law(5))
    assert plan(country, ["mean"], *sets) == [(f"{EXACT} over cells", [0], ALL)]


class OtherErrors(engine.ScaledErrors):
    def draw(self, households):
        return np.sign(households.normals())


class LooksNormal(engine.NormalErrors):
    draw = OtherErrors.draw


class OtherEffects(engine.Effects):
    def draw(self, streams, draws, groups):
        return np.sign(streams.area_normals(draws, groups.area_keys))


class OtherMean(engine.LinearMean):
    def of_census(self, *arguments):
        return np.abs(super().of_census(*arguments))


@pytest.mark.parametrize(
    "part",
    [
        {"errors": OtherErrors(np.ones(1))},
        {"errors": LooksNormal(np.ones(1))},
        {"effects": OtherEffects()},
        {"mean": OtherMean(np.ones((1, 5)))},
    ],
)
def test_a_part_that_no_route_knows_is_simulated(country, part):
    alone, beside = [scenarios(country.law(**part))], [scenarios(country.law())]
    assert plan(country, ["mean", "gini"], *alone) == [(DRAWN, [0, 1], ALL)]
    assert plan(country, ["mean", "gini"], *beside, *alone) == [(DRAWN, [0, 1], ALL)]
    assert not engine.can_share_routes(*beside, *alone)


def test_effects_that_are_drawn_need_not_be_normal_to_be_integrated(country):
    truth = scenarios(country.law(effects=OtherEffects()), engine.Wanted.TRUTH)
    assert plan(country, ["mean"], truth) == [(f"{EXACT} over cells", [0], ALL)]


def test_whole_distributions_subsamples_and_the_users_wish_need_every_household(country):
    law, everything = country.law(), [(DRAWN, [0, 1], ALL)]
    subsample = engine.Subsample(20, np.full(4, 50), np.full(7, np.inf))
    assert plan(country, ["mean", "gini"], scenarios(law, engine.Wanted.CENSUS)) == everything
    assert plan(country, ["mean", "gini"], scenarios(law, subsample=subsample)) == everything
    assert plan(country, ["mean", "gini"], scenarios(law), plain_monte_carlo=True) == everything


def test_cells_give_no_distribution_where_their_curves_would_not_do(country):
    law = country.law()
    subareas = engine.SubareaEffects.unconditional(np.ones(1))
    for unfit in (
        replace(law, effects=replace(law.effects, subareas=subareas)),
        replace(law, errors=engine.NormalErrors(law.errors.sigma * 2)),
        replace(law, transform=replace(law.transform, has_light_tail=False)),
    ):
        expected = [(EXACT, [0], ALL), (DRAWN, [1], ALL)]
        assert plan(country, ["mean", "gini"], scenarios(unfit)) == expected


def test_a_methods_own_route_is_asked_first_and_the_others_take_what_it_leaves(country):
    class FirstTwo(Integration):
        title = "own"

        @classmethod
        def serves_domains(cls, population, sets):
            return np.arange(len(population.domains)) < 2

    found = plan(country, ["mean", "theil"], scenarios(country.law()), own_routes=(FirstTwo,))
    assert found == [("own", [0], [0, 1]), (EXACT, [0], ALL[2:]), (DRAWN, [1], ALL)]


@pytest.mark.parametrize("seed", range(20))
def test_every_measure_is_served_once_in_every_domain(country, seed):
    rng = np.random.default_rng(seed)
    names = ["mean", "fgt0", "watts", "gini", "qsr", "q1", "sen", "theil", "fuzzy_monetary", spread]
    chosen = [names[i] for i in rng.permutation(len(names))[: rng.integers(1, 8)]]
    parts = [{}, {"errors": OtherErrors(np.ones(1))}, {"effects": OtherEffects()}]
    sets = [
        scenarios(country.law(**parts[rng.choice(3, p=[0.6, 0.2, 0.2])]), wanted)
        for wanted in rng.choice(list(engine.Wanted), rng.integers(1, 3))
    ]
    served = np.zeros(country.estimands(chosen).shape, int)
    for _, places, domains in plan(country, chosen, *sets):
        served[np.ix_(domains, places)] += 1
    assert (served == 1).all()
