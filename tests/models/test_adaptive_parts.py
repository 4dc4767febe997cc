"""The parts of the adaptive model, each against a closed form or a plain oracle."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sae_dist.models.adaptive.bending import Bending
from sae_dist.models.adaptive.groups import NestedGroups
from sae_dist.models.adaptive.hierarchy import Hierarchy
from sae_dist.models.adaptive.mixture import BinnedErrors, Mixture
from sae_dist.models.adaptive.shift import choose_shift, highest_welfare
from sae_dist.models.adaptive.spread import SpreadDesign
from sae_dist.models.basis import Basis

TRUE = Mixture(np.array([0.8, 0.2]), np.array([0.1, -0.4]), np.array([0.4, 1.1]))


def sample(rng, rows, mixture=TRUE):
    which = rng.choice(len(mixture), rows, p=mixture.shares)
    return rng.normal(mixture.means[which], mixture.sds[which])


def density(errors, shares, means, sds):
    return stats.norm.pdf(errors[:, None], means, sds) @ shares


def chosen(errors, weights=None):
    binned = BinnedErrors(errors, np.ones(errors.size) if weights is None else weights)
    return binned, binned.choose(binned.candidates())


def generators(count):
    return [np.random.default_rng([5, number]) for number in range(count)]


def test_a_mixtures_functions_agree_with_scipy_and_with_each_other():
    at, step = np.linspace(-6, 5, 45), 1e-5
    assert_allclose(np.exp(TRUE.log_density(at)), density(at, TRUE.shares, TRUE.means, TRUE.sds))
    slope = (TRUE.log_density(at + step) - TRUE.log_density(at - step)) / (2 * step)
    assert_allclose(TRUE.score(at), -slope, atol=1e-6)
    normals = np.linspace(-6, 6, 25)
    assert_allclose(special.ndtri(TRUE.cdf(TRUE.quantiles(normals))), normals, atol=1e-3)


def test_em_on_bins_finds_the_maximum_of_the_rows_own_likelihood():
    errors = sample(np.random.default_rng(0), 5000)

    def deviance(p):
        return -2 * np.log(density(errors, np.array([p[0], 1 - p[0]]), p[1:3], p[3:])).sum()

    bounds = [(0.5, 0.99), *[(-2, 2)] * 2, *[(0.1, 3)] * 2]
    best = optimize.minimize(deviance, [0.8, 0.1, -0.4, 0.4, 1.1], bounds=bounds)
    binned, start = chosen(errors)
    found = binned.fitted(start, steps=300)
    assert len(found) == 2
    assert deviance(np.array([found.shares[0], *found.means, *found.sds])) - best.fun < 0.5


def test_normal_errors_get_one_component():
    rng = np.random.default_rng(1)
    assert [len(chosen(rng.normal(0, 0.5, rows))[1]) for rows in (40, 400, 4000) * 5] == [1] * 15


def test_weights_undo_an_unequal_draw():
    rng = np.random.default_rng(2)
    errors = sample(rng, 60_000)
    chance = special.expit(-1.5 * errors) * 0.8 + 0.1
    kept = rng.random(errors.size) < chance
    weights, at = 1 / chance[kept], np.linspace(-2, 1.5, 8)
    found = chosen(errors[kept], weights * weights.sum() / (weights @ weights))[1]
    assert_allclose(found.cdf(at), TRUE.cdf(at), atol=0.01)
    assert np.abs(chosen(errors[kept])[1].cdf(at) - TRUE.cdf(at)).max() > 0.05


def test_a_known_spread_of_scales_is_taken_out():
    rng = np.random.default_rng(3)
    binned, start = chosen(sample(rng, 100_000) * rng.lognormal(0, 0.3, 100_000))
    assert binned.fitted(start, 0.3, 300).variance == pytest.approx(TRUE.variance, rel=0.03)
    assert binned.fitted(start, 0.0, 300).variance > 1.15 * TRUE.variance


@pytest.mark.slow
def test_drawn_mixtures_vary_as_those_of_other_surveys_do():
    def tail(mixture):  # about its own centre, which the draws leave alone
        centre = optimize.brentq(lambda at: mixture.score(np.array([at]))[0], -1, 1)
        return mixture.cdf(np.array([centre - 1.5]))[0]

    rng = np.random.default_rng(4)
    binned, start = chosen(sample(rng, 3000))
    drawn = binned.drawn(binned.fitted(start, steps=200), 0.0, generators(200), same_size=False)
    others = [BinnedErrors(sample(rng, 3000), np.ones(3000)).fitted(TRUE) for _ in range(200)]
    ours, theirs = (
        np.std([tail(drawn.take(r)) for r in range(200)]),
        np.std(list(map(tail, others))),
    )
    assert ours == pytest.approx(theirs, rel=0.25)


@pytest.fixture(scope="module")
def nested():
    """Five regions, whose variance is far from known, and the posterior on a grid."""
    rng = np.random.default_rng(6)
    area = np.repeat(np.arange(20), 5)
    region, x = area // 4, np.column_stack([np.ones(100), rng.normal(size=100)])
    y = x @ [1, 0.5] + rng.normal(0, 0.3, 5)[region] + rng.normal(0, 0.4, 20)[area]
    y += rng.normal(size=100)
    logs, same = np.linspace(-6, 2, 49), [own[:, None] == own for own in (region, area)]
    log_density = np.empty((logs.size, logs.size))
    for i, j in np.ndindex(log_density.shape):
        sds = np.exp(logs[[i, j]])
        inverse = np.linalg.inv(np.eye(100) + sds[0] ** 2 * same[0] + sds[1] ** 2 * same[1])
        left = y - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        determinants = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(x.T @ inverse @ x)[1]
        prior = np.sum(stats.t.logpdf(sds, 3, scale=0.5) + np.log(sds))
        log_density[i, j] = (determinants - 98 * np.log(left @ inverse @ left)) / 2 + prior
    solver = NestedGroups([region, area], 1, has_subareas=False).solver(x, ["one", "x"])
    return Hierarchy(solver, y, 0.5), logs, special.softmax(log_density)


@pytest.mark.slow
def test_the_variances_are_at_their_posteriors_mode_and_are_drawn_from_it(nested):
    hierarchy, logs, chances = nested
    best = logs[list(np.unravel_index(chances.argmax(), chances.shape))]
    assert_allclose(hierarchy.mode, best, atol=np.diff(logs)[0] / 2)
    drawn = [fit for fit, _ in hierarchy.drawn(generators(2000))]
    sds = np.sqrt([[level.sigma2 / fit.sigma2_e for level in fit.levels] for fit in drawn])
    for own, marginal in zip(sds.T, (chances.sum(1), chances.sum(0)), strict=True):
        mean = marginal @ np.exp(logs)
        assert own.mean() == pytest.approx(mean, rel=0.07)
        assert own.std() == pytest.approx((marginal @ (np.exp(logs) - mean) ** 2) ** 0.5, rel=0.12)


def test_estimates_of_known_precision_are_shrunk_as_by_fay_and_herriot():
    rng = np.random.default_rng(7)
    precisions = rng.uniform(20, 400, 200)
    values = 0.3 + rng.normal(0, 0.1, 200) + rng.normal(0, precisions**-0.5)
    groups = NestedGroups([np.repeat(np.arange(200), 3)], 0, has_subareas=False)
    fit = Hierarchy.of_estimates(groups, values, precisions, 0.15).fit
    total = fit.sigma2_u + 1 / precisions
    assert fit.sigma2_u**0.5 == pytest.approx(0.1, rel=0.25)
    assert_allclose(fit.beta, np.average(values, weights=1 / total))
    assert_allclose(fit.effect, fit.sigma2_u / total * (values - fit.beta), atol=1e-12)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(8)
    x = np.column_stack([np.ones(6000), rng.normal(size=(6000, 3))])
    return x, Basis(x, list("1abc")), np.ones(6000), np.arange(6000) // 100


def test_an_interaction_is_found_where_there_is_one(rows):
    (x, basis, weights, area), rng = rows, np.random.default_rng(9)
    noise = rng.normal(0, 0.5, len(x))
    assert Bending.fitted(basis, x[:, 1] + noise, weights, area)[0].interaction is None
    extra = 0.3 * np.tanh(x[:, 1]) * x[:, 2]
    bending, columns = Bending.fitted(basis, x[:, 1] + extra + noise, weights, area)
    missed = [
        np.linalg.lstsq(np.column_stack([x, own]), extra)[1].item()
        for own in (columns[:, :-1], columns[:, 1:-1])
    ]
    assert missed[0] < 0.05 * missed[1]
    # The survey's own differ only by leaving each row out.
    assert_allclose(bending.extended(x)[:, 4:], columns, atol=0.1)


def test_knots_need_rows_on_both_sides_and_room_among_the_columns(rows):
    x, basis, weights, area = rows
    assert Bending.fitted(basis, x[:, 1] + x[::-1, 2], weights, area)[0].knots == (-1, 0, 1)
    dummy = np.column_stack([x[:, 0], x[:, 1] > 0])
    assert Bending.fitted(Basis(dummy, ["1", "d"]), x[:, 1], weights, area)[0].knots == ()


def test_the_spread_follows_the_covariates_only_where_it_does(rows):
    (x, basis, weights, _), errors = rows, sample(np.random.default_rng(10), 6000)
    design = SpreadDesign.of(x, basis, x[:, 1:2], weights)
    assert design.fit(errors) is None
    spread = design.fit(errors * np.exp(0.3 * x[:, 1] - 0.2 * x[:, 3]))
    scale = spread.scale()
    assert_allclose(scale.alpha[1:], [0.3, 0, -0.2], atol=0.04)
    assert_allclose(scale.k(x @ scale.alpha + scale.offset), spread.k)
    assert scale.k(np.array([-99.0, 99])) == pytest.approx([spread.k.min(), spread.k.max()])


@pytest.mark.parametrize(("share", "expected"), [(0, 0), (0.2, 0.2), (0.8, 0.8)])
def test_the_shift_is_the_one_that_made_the_data(rows, share, expected):
    (x, basis, weights, _), rng = rows, np.random.default_rng(11)
    shifted = np.exp(0.3 * x[:, 1] + rng.normal(0, 0.1, len(x)))
    lowest = share / (1 + share) * np.median(shifted)
    welfare = np.maximum(shifted - lowest, 0)
    found = choose_shift(welfare, 0.0, basis.columns, weights)
    assert found / np.median(welfare[welfare > 0]) == pytest.approx(expected)


def test_a_typing_error_hardly_raises_the_cap():
    welfare = np.random.default_rng(12).lognormal(0, 1, 4000)
    assert highest_welfare(welfare) == 2 * welfare.max()
    assert highest_welfare(np.append(welfare, 1e9)) < 5 * highest_welfare(welfare)
