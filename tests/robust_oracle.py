"""The M-quantile and percentile-adjusted predictors in plain NumPy, without the package."""

import numpy as np

from tests import oracle

GRID = sorted([*np.linspace(0.006, 0.951, 22), 0.01, 0.02, 0.5, 0.96, 0.98, 0.994])


def m_quantile(x, y, order):
    """Coefficients and final weights."""
    beta = np.linalg.lstsq(x, y)[0]
    for _ in range(500):
        e = y - x @ beta
        scale = np.median(np.abs(e)) / 0.6745
        weight = 2 * np.minimum(1, 1.345 * scale / np.abs(e)) * np.where(e > 0, order, 1 - order)
        before, beta = beta, np.linalg.solve((x.T * weight) @ x, (x.T * weight) @ y)
        if np.abs(x @ (beta - before)).max() < 1e-8 * scale:
            break
    return beta, weight


def unit_order(residuals):
    above, below = np.flatnonzero(residuals > 0), np.flatnonzero(residuals < 0)
    if not above.size or not below.size:
        return GRID[-1] if above.size else GRID[0]
    i, j = above[residuals[above].argmin()], below[residuals[below].argmax()]
    return np.interp(0, residuals[[j, i]], [GRID[j], GRID[i]])


class MQuantile:
    def __init__(self, survey, size=None):
        self.x, self.y = oracle.design(survey), survey["income"].to_numpy()
        self.area = survey["area"].to_numpy(str)
        self.size = survey[size].to_numpy(float) if size else np.ones(len(survey))
        residuals = np.array([self.y - self.x @ m_quantile(self.x, self.y, q)[0] for q in GRID])
        unit = np.array([unit_order(own) for own in residuals.T])
        self.orders = {a: unit[self.area == a].mean() for a in np.unique(self.area)}
        self.fits = {a: m_quantile(self.x, self.y, q) for a, q in self.orders.items()}
        self.median = m_quantile(self.x, self.y, 0.5)
        self.predicted = self.predict(survey)
        self.residual = self.y - self.predicted

    def predict(self, frame):
        beta = [self.fits.get(area, self.median)[0] for area in frame["area"]]
        return np.sum(oracle.design(frame) * beta, axis=1)

    def donors(self, area, pooled=False):
        own = (self.area == area) | (pooled or area not in self.fits)
        return self.residual[own], self.size[own] / self.size[own].sum()

    def smeared(self, frame, alpha, line, pooled=False):
        """Each row's expected FGT term, or for no `alpha` its welfare."""
        line, result = np.broadcast_to(line, len(frame)), self.predict(frame)
        for area, rows in frame.groupby("area").indices.items():
            residual, share = self.donors(area, pooled)
            welfare = result[rows, None] + residual
            result[rows] = term(welfare, alpha, line[rows, None]) @ share
        return result

    def mean_mse(self, area, others, size, linked, adjusted):
        """Of a surveyed area, whose households outside the survey are `others`."""
        (beta, weight), ms = self.fits[area], self.size * (self.area == area)
        tr, ts = size @ oracle.design(others), ms @ self.x
        ratio = size.sum() / ms.sum() * adjusted
        through = (self.x.T * weight).T @ np.linalg.inv((self.x.T * weight) @ self.x)
        b = ms * linked + ms * ratio + through @ (tr - ts * ratio)
        variance = ((b - ms * linked) ** 2 + size @ size / self.y.size) @ self.residual**2
        bias = b @ self.predicted - (tr + ts * linked) @ beta
        return (variance + bias**2) / (size.sum() + ms.sum() * linked) ** 2


def term(welfare, alpha, line):
    return welfare if alpha is None else (welfare < line) * np.abs(1 - welfare / line) ** alpha


def log_predictions(survey, frame, design=oracle.design):
    shift = survey["income"][survey["income"] > 0].median() / 10_000
    y = np.log(survey["income"] + shift)
    model = oracle.fit(design(survey), y, survey["area"], reml=False)
    effects = oracle.effect_law(model, frame["area"])[0]
    return np.maximum(np.exp((design(frame) * model["beta"]).sum(axis=1) + effects) - shift, 0)


def percentile_adjusted(survey, survey_weight, frame, predicted, weight, by="area", count=99):
    """Adjusted welfare, and the share of each row that has none instead."""
    income, shares = survey["income"].to_numpy(), np.arange(1, count + 1) / 100
    zeros, lost, logs = survey_weight @ (income == 0) / survey_weight.sum(), 0.0 * weight, {}
    domains = frame.groupby(by).indices
    for domain, rows in domains.items():
        p, w = predicted[rows], weight[rows]
        below, tied = (p[:, None] > p) @ w, (p[:, None] == p) @ w
        lost[rows] = np.clip((zeros * w.sum() - below) / np.maximum(tied, 1e-300), 0, 1)
        w, own = w * (1 - lost[rows]), (survey[by] == domain).to_numpy() & (income > 0)
        if own.any():
            pairs = (income[own], survey_weight[own]), (p[w > 0], w[w > 0])
            logs[domain] = np.log([[oracle.quantile(*pair, s) for s in shares] for pair in pairs])
    y, x = np.hstack([both - both.mean(axis=1, keepdims=True) for both in logs.values()])
    power = x @ y / (x @ x)
    intercepts = {domain: np.mean(y - power * x) for domain, (y, x) in logs.items()}
    usual = np.mean(list(intercepts.values()))
    return np.exp([intercepts.get(domain, usual) for domain in frame[by]]) * predicted**power, lost


def measure_with_zeros(names, welfare, lost, weight, line, domains):
    line, result = np.broadcast_to(line, welfare.shape), []
    for rows in domains.values():
        values = np.append(welfare[rows], 0 * welfare[rows])
        people = np.append(1 - lost[rows], lost[rows]) * np.tile(weight[rows], 2)
        own = values[people > 0], people[people > 0], np.tile(line[rows], 2)[people > 0]
        result.append([oracle.indicator(name, *own) for name in names])
    return np.array(result)


def calibrated(x, weight, totals):
    kept = []
    for k, column in enumerate(x.T):
        if column.any() and not any((column == x[:, j]).all() for j in kept):
            kept.append(k)
    x, products = x[:, kept], (x[:, kept].T * weight) @ x[:, kept]
    if np.linalg.matrix_rank(products) == len(kept):
        multipliers = np.linalg.solve(products, totals[kept] - weight @ x)
        weight = np.maximum(weight * (1 + x @ multipliers), 0)
    return weight * totals[0] / weight.sum()


def table_of(result, domains, names, column="estimate"):
    """A result's column, shaped as the oracles' (domains, indicators)."""
    values = result.table.set_index(["level", "domain", "indicator"])[column].to_dict()
    return np.array([[values[*domain, name] for name in names] for domain in domains])
