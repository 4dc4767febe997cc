"""The analytic MSE of an M-quantile mean (Chambers, Chandra and Tzavidis 2011).

With the fit's weights held fixed, the predicted total of the households that were not observed
is a'E, a weighted sum of the whole survey's welfare. Its variance and its bias follow from a.
"""

import numpy as np

from sae_dist.engine import Population, by_part
from sae_dist.inputs.survey import Survey
from sae_dist.models.m_quantile import AreaLines, huber_weights, neighbours
from sae_dist.support.arrays import Array

_VALUES_AT_ONCE = 2_000_000


def mean_mse(survey: Survey, fit: AreaLines, population: Population, *, adjusted: bool) -> Array:
    """By domain, from the sums over each pair of a domain and an area."""
    totals, count = population.totals(unlinked=True), len(population.domains)
    levels = totals.domains.shape[1]
    keys = np.column_stack([totals.domains.ravel(), np.repeat(totals.domains[:, 0], levels)])
    sums = totals.x, totals.people, totals.squared_sizes
    keys, x, unobserved, squared_sizes = by_part(keys, *(np.repeat(s, levels, 0) for s in sums))
    place = np.full(count + 1, -1)  # each pair's area among the survey's, or -1
    place[population.domains.place(survey).of_row[0]] = survey.area
    domain, place = keys[:, 0], place[keys[:, 1]]
    unsurveyed = place < 0

    def by_domain(values: Array) -> Array:
        return np.bincount(domain, values, count)

    weigh = _LineWeights(survey, fit)
    people = np.bincount(survey.area, survey.size)
    x_totals = np.column_stack([np.bincount(survey.area, survey.size * v) for v in survey.x.T])
    # The adjustment adds a mean of E - x'beta, so it takes that mean's x from the line's target.
    own = np.where(unsurveyed, 0, unobserved / people[place]) * adjusted
    targets = x - own[:, None] * x_totals[place]
    pooled = survey.size - weigh(np.zeros(people.size, int), fit.orders, x_totals, 1)[0]
    borrowed = by_domain(unobserved * unsurveyed) * adjusted / people.sum()
    orders = np.where(unsurveyed, 0.5, fit.orders[place])

    variance, expected = np.empty((2, count))
    squared, predicted = fit.residual**2, survey.welfare - fit.residual
    # Domains of like orders go together, so that each batch needs few lines.
    ranked = np.argsort(by_domain(orders) / by_domain(np.ones(orders.size)), kind="stable")
    rank, step = np.argsort(ranked)[domain], max(_VALUES_AT_ONCE // squared.size, 1)
    for first in range(0, count, step):
        domains = ranked[first : first + step]
        pairs = np.flatnonzero((rank >= first) & (rank < first + step))
        a = weigh(rank[pairs] - first, orders[pairs], targets[pairs], domains.size)
        direct = np.zeros((domains.size, people.size + 1))
        direct[rank[pairs] - first, place[pairs]] = own[pairs]
        a += direct[:, survey.area] * survey.size
        for row in np.flatnonzero(borrowed[domains]):
            a[row] += borrowed[domains[row]] * pooled
        expected[domains] = a @ predicted
        variance[domains] = np.square(a, out=a) @ squared

    beta = np.vstack([fit.beta, fit.median_beta])[place]
    bias = expected - by_domain(np.einsum("pt,pt->p", x, beta))
    variance += by_domain(squared_sizes) * squared.mean()
    # The survey says nothing of how far an area outside it lies from the median line.
    variance += by_domain(np.where(unsurveyed, unobserved**2 * fit.between_variance, 0))
    return (variance + bias**2) / population.domains.people**2


class _LineWeights:
    """OX (X'OX)^-1 t: the weights of the survey's welfare in t'beta(order)."""

    def __init__(self, survey: Survey, fit: AreaLines) -> None:
        self._regression, self._orders = fit.regression, fit.lines.orders
        self._weights, basis = fit.regression.residuals(survey.welfare, fit.lines), self._basis
        for row, order, spread in zip(self._weights, self._orders, fit.lines.spread, strict=True):
            row[:] = huber_weights(row, order, spread)
        self._inverses = np.linalg.inv([(basis * row) @ basis.T for row in self._weights])

    @property
    def _basis(self) -> Array:
        return self._regression.basis

    def __call__(self, row: Array, orders: Array, targets: Array, rows: int) -> Array:
        """Shaped (rows, survey rows): each target's weights are added to its row."""
        below, share = neighbours(self._orders, orders)
        by_line = np.zeros((self._orders.size, rows, targets.shape[1]))
        np.add.at(by_line, (below, row), (1 - share)[:, None] * targets)
        np.add.at(by_line, (below + 1, row), share[:, None] * targets)
        result = np.zeros((rows, self._weights.shape[1]))
        for line in np.flatnonzero(by_line.any(axis=(1, 2))):
            used = np.flatnonzero(by_line[line].any(axis=1))
            solved = by_line[line, used] @ self._regression.to_beta.T @ self._inverses[line]
            result[used] += solved @ self._basis * self._weights[line]
        return result
