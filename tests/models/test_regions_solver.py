"""Any number of nested levels, against lme4 and against dense matrices."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sae_dist.models.nested_error.moments import Variances
from sae_dist.models.nested_error.solver import NestedError, Response

TERMS = ["1", "x", "z"]


class Design:
    """Rows in subareas, areas and some levels of regions, whose areas are not consecutive."""

    def __init__(self, rng, counts=(4, 9), areas=24, two_fold=True):
        of_subarea = np.repeat(np.arange(areas), rng.integers(1, 4, areas))
        subarea = np.repeat(np.arange(of_subarea.size), rng.integers(1, 6, of_subarea.size))
        self.area, self.subarea, self.regions = of_subarea[subarea], subarea, []
        inner = self.area
        for count in reversed(counts):
            inner = rng.permutation(np.arange(inner.max() + 1) % count)[inner]
            self.regions.insert(0, inner)
        self.codes = [*self.regions, self.area, *[subarea] * two_fold]
        self.two_fold, n = two_fold, subarea.size
        self.x = np.column_stack(
            [np.ones(n), rng.normal(size=n), rng.normal(size=areas)[self.area]]
        )
        self.k, self.weight = rng.uniform(0.6, 1.6, n), rng.uniform(0.3, 3, n)

    def solver(self, method="reml", weighted=False):
        subarea, weight = self.subarea if self.two_fold else None, self.weight if weighted else None
        return NestedError(
            self.x, self.area, TERMS, method, subarea=subarea, weight=weight, regions=self.regions
        ).scaled(self.k)

    def draw(self, rng, sds):
        effects = [
            sd * rng.normal(size=of.max() + 1) for sd, of in zip(sds, self.codes, strict=False)
        ]
        total = sum(own[of] for own, of in zip(effects, self.codes, strict=True))
        return self.x @ [1, 0.5, -0.3] + total + self.k * rng.normal(size=self.k.size), effects

    def covariance(self, variances, unit):
        shared = sum(v * (of[:, None] == of) for v, of in zip(variances, self.codes, strict=True))
        return shared + unit * np.diag(self.k**2)

    def deviance(self, y, ratios, restricted):
        inverse = np.linalg.inv(self.covariance(ratios, 1))
        information = self.x.T @ inverse @ self.x
        left = y - self.x @ np.linalg.solve(information, self.x.T @ inverse @ y)
        freedom = y.size - 3 * restricted
        logs = restricted * np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return freedom * (1 + math.log(2 * math.pi * (left @ inverse @ left) / freedom)) + logs


def test_three_nested_effects_are_lme4s(shared):
    reference = json.loads((shared / "reference/mexico_threefold_fit.json").read_text())["REML"]
    rows = pd.read_parquet(shared / "data/real/mexico_enigh2010.parquet")
    rows = rows[(rows.welfare > 0) & (rows.cluster % 4 == 0)].sort_values(["area", "cluster"])
    (region, regions), (area, areas), (cluster, _) = (
        pd.factorize(rows[name]) for name in ("region", "area", "cluster")
    )
    x = rows.assign(**{"(Intercept)": 1})[list(reference["beta"])].to_numpy(float)
    solver = NestedError(
        x, area, list(reference["beta"]), "reml", subarea=cluster, regions=[region]
    )
    fit = solver.fit(np.log(rows.welfare.to_numpy(float)))
    theirs = [reference[f"sigma2_{name}"] for name in ("region", "u", "cluster", "e")]
    assert_allclose([*(level.sigma2 for level in fit.levels), fit.sigma2_e], theirs, rtol=1e-4)
    assert_allclose(fit.beta, list(reference["beta"].values()), rtol=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.covariance)), list(reference["se"].values()), rtol=1e-4)
    assert fit.loglik == pytest.approx(reference["loglik"], abs=1e-3)
    for (own, _), name, labels in zip(
        fit.own_effects(), ["region", "area"], [regions, areas], strict=False
    ):
        expected = np.array([reference[f"{name}_effect"][label] for label in labels])
        assert_allclose(own, expected, atol=1e-4 * expected.std())


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("counts", "two_fold"), [((5,), False), ((4, 9), True), ((2, 5, 11), True)]
)
def test_a_fit_is_generalised_least_squares(method, counts, two_fold):
    rng = np.random.default_rng(1)
    design = Design(rng, counts, two_fold=two_fold)
    y, solver, x = design.draw(rng, [0.8] * 5)[0], design.solver(method), design.x
    fit = solver.fit(y)
    variances = np.array([level.sigma2 for level in fit.levels])
    inverse = np.linalg.inv(design.covariance(variances, fit.sigma2_e))
    assert_allclose(fit.covariance, np.linalg.inv(x.T @ inverse @ x), rtol=1e-8)
    assert_allclose(fit.beta, fit.covariance @ x.T @ inverse @ y, rtol=1e-8)
    dense = design.deviance(y, variances / fit.sigma2_e, method == "reml")
    assert_allclose([-2 * fit.loglik, Response(solver, y).deviance(fit.variances.ratios)], dense)
    left = y - x @ fit.beta
    for (own, variance), v, of in zip(fit.own_effects(), variances, design.codes, strict=True):
        z = np.eye(own.size)[of]
        assert_allclose(own, v * z.T @ inverse @ left, atol=1e-9)
        assert_allclose(variance, v - v**2 * np.diag(z.T @ inverse @ z), atol=1e-9)
    assert_allclose(solver.residuals(y, fit), fit.sigma2_e * design.k * (inverse @ left), atol=1e-9)
    of_x, of_y = (solver.group_means(values, fit.variances) for values in (x, y))
    for level, x_means, y_means in zip(fit.levels, of_x, of_y, strict=True):
        assert_allclose(level.residual, y_means - x_means @ fit.beta, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_least_deviance_from_anywhere(seed):
    rng = np.random.default_rng(seed)
    design = Design(rng, [(3,), (4, 9), (2, 5, 11)][seed % 3])
    y, solver = design.draw(rng, rng.choice([0, 0.2, 1, 10], 5))[0], design.solver()
    response, fit = Response(solver, y), solver.fit(y)
    count = len(fit.variances.ratios)
    for start in rng.uniform(0, 3, (4, count)):
        other = minimize(
            lambda at: response.deviance(np.expm1(at)), start, bounds=[(0, 12)] * count
        )
        assert -2 * fit.loglik <= other.fun + 1e-6
    for near in [(0.0,) * count, (100.0,) * count]:
        assert solver.fit(y, near).loglik == pytest.approx(fit.loglik, abs=1e-6)


def test_with_weights_the_stated_variances_are_those_of_the_linear_maps():
    design = Design(np.random.default_rng(2), areas=14)
    solver, variances = design.solver(weighted=True), Variances(0.3, 0.2, 1.1, (0.5, 0.4))
    fits = [solver.solve(Response(solver, y), variances) for y in np.eye(design.k.size)]
    to_beta = np.array([fit.beta for fit in fits]).T
    whole = design.covariance([0.5, 0.4, 0.3, 0.2], 1.1)
    assert_allclose(to_beta @ design.x, np.eye(3), atol=1e-10)
    assert_allclose(fits[0].covariance, to_beta @ whole @ to_beta.T, rtol=1e-8)
    # With beta known, an area's prediction is a linear map of the rows' errors.
    to_effect = np.zeros((1, design.k.size))
    means = solver.group_means(np.eye(design.k.size), variances)
    for level, own in zip(fits[0].levels[:3], means, strict=False):
        above = to_effect[level.parent]
        to_effect = above + level.gamma[:, None] * (own - above)
    first = np.unique(design.area, return_index=True)[1]
    shared = design.covariance([0.5, 0.4, 0.3, 0], 0)[first]
    mse = 1.2 + np.sum((to_effect @ whole - 2 * shared) * to_effect, axis=1)
    assert_allclose(fits[0].effect_variance, mse, rtol=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
def test_henderson_solves_the_dense_equations(weighted):
    rng = np.random.default_rng(3)
    design = Design(rng, (6, 18), areas=50)
    y, root = design.draw(rng, [3, 2, 1.5, 1])[0], design.weight ** (weighted / 2) / design.k
    parts = [design.covariance(each[:4], each[4]) for each in np.eye(5)]
    squares, expected = [], []
    for of in [None, *design.codes]:
        x = design.x if of is None else np.hstack([design.x, np.eye(of.max() + 1)[of]])
        x = x * root[:, None]
        form = root[:, None] * (np.eye(y.size) - x @ np.linalg.pinv(x, 1e-10)) * root
        squares.append(y @ form @ y)
        expected.append([np.sum(form * part) for part in parts])
    fit = design.solver("h3", weighted).fit(y)
    found = [*(level.sigma2 for level in fit.levels), fit.sigma2_e]
    assert_allclose(found, np.linalg.solve(expected, squares), rtol=1e-8)


@pytest.mark.parametrize("method", ["reml", "ml", "h3"])
@pytest.mark.parametrize(
    ("counts", "idle"), [((1,), [0]), ((24,), [0]), ((5, 5), [0]), ((5, 24), [1])]
)
def test_a_level_that_cannot_be_estimated_is_as_if_absent(method, counts, idle):
    rng = np.random.default_rng(4)
    design = Design(rng, counts)
    y, solver = design.draw(rng, [0.7] * 4)[0], design.solver(method)
    assert solver.idle_regions == idle
    del design.regions[idle[0]]
    ours, without = solver.fit(y), design.solver(method).fit(y)
    assert ours.regions[idle[0]].sigma2 == 0
    assert_allclose(ours.effect, without.effect, atol=1e-4)
    assert ours.loglik == pytest.approx(without.loglik, abs=1e-5)
