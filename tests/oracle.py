"""The textbook algorithms in plain NumPy. Nothing here uses the package."""

import numpy as np
from scipy import optimize, stats


def quantile(welfare, weights, share):
    order = np.argsort(welfare)
    welfare, cumulated = welfare[order], np.cumsum(weights[order])
    target = share * cumulated[-1]
    i = np.searchsorted(cumulated, target * (1 - 1e-12))
    if abs(cumulated[i] - target) <= 1e-12 * target:
        return (welfare[i] + welfare[i + 1]) / 2
    return welfare[i]


def gini(welfare, weights):
    order = np.argsort(welfare)
    welfare, weights = welfare[order], weights[order]
    cumulated = np.cumsum(weights)
    return (weights * welfare) @ (2 * cumulated - weights) / cumulated[-1] / (weights @ welfare) - 1


def qsr(welfare, weights):
    order = np.argsort(welfare)
    people, income = (np.append(0, np.cumsum(v[order])) for v in (weights, weights * welfare))
    bottom, below_top = np.interp([0.2, 0.8], people / people[-1], income / income[-1])
    return (1 - below_top) / bottom


def indicator(name, welfare, weights, line=None):
    def mean(values):
        return weights @ values / weights.sum()

    family, _, rest = name.partition("(")
    parameter = float(rest[:-1]) if rest else None
    if name in ("gini", "qsr"):
        return globals()[name](welfare, weights)
    if name == "median" or name[0] == "q":
        return quantile(welfare, weights, 0.5 if name == "median" else float(name[1:]) / 100)
    if name == "mean":
        return mean(welfare)
    if name == "theil":
        return mean(welfare * np.log(welfare)) / mean(welfare) - np.log(mean(welfare))
    if name == "mld":
        return np.log(mean(welfare)) - mean(np.log(welfare))
    if family == "ge":
        ratio = mean(welfare**parameter) / mean(welfare) ** parameter
        return (ratio - 1) / (parameter * (parameter - 1))
    if name == "atkinson(1)":
        return 1 - np.exp(mean(np.log(welfare))) / mean(welfare)
    if family == "atkinson":
        return 1 - mean(welfare ** (1 - parameter)) ** (1 / (1 - parameter)) / mean(welfare)

    poor, ratio = welfare < line, welfare / line
    if name.startswith("fgt"):
        return mean(
            poor * np.abs(1 - ratio) ** (float(name[3]) if parameter is None else parameter)
        )
    if name == "watts":
        return mean(poor * -np.log(ratio))
    if name == "rmpg":
        return 1 - quantile(ratio[poor], weights[poor], 0.5) if poor.any() else np.nan
    assert name == "sen"
    among_poor = gini(ratio[poor], weights[poor]) if poor.any() else 0
    return mean(poor) * among_poor + mean(poor * (1 - ratio)) * (1 - among_poor)


def expected_term(name, mean, variance, line, shift=0.0, log=True):
    """Closed forms of the mean, FGT0-2 and Watts for each household."""
    sd, level = np.sqrt(variance), line + shift
    if name == "mean":
        return (np.exp(mean + variance / 2) if log else mean) - shift
    t = ((np.log(level) if log else level) - mean) / sd
    below, density = stats.norm.cdf(t), stats.norm.pdf(t)
    if name == "watts":
        return sd * (t * below + density)
    if log:
        p1, p2 = (
            np.exp(j * mean + j * j * variance / 2) * stats.norm.cdf(t - j * sd) for j in (1, 2)
        )
        gap, squared = level * below - p1, level**2 * below - 2 * level * p1 + p2
    else:
        gap, squared = sd * (t * below + density), variance * ((t * t + 1) * below + t * density)
    return {"fgt0": below, "fgt1": gap / line, "fgt2": squared / line**2}[name]


def design(frame):
    """The columns of `countries.FORMULA`, in its order."""
    columns = [frame["school"], frame["urban"], frame["roof"] == "tile", frame["roof"] == "tin"]
    return np.column_stack([np.ones(len(frame)), *columns]).astype(float)


def fit(x, y, area, reml=True):
    """By generalised least squares on quasi-demeaned rows. `area` is any array of labels."""
    labels, area = np.unique(area, return_inverse=True)
    sizes, both = np.bincount(area), np.column_stack([x, y])
    means = np.array([np.bincount(area, column) for column in both.T]).T / sizes[:, None]
    freedom = len(y) - reml * x.shape[1]

    def solve(correlation):
        ratio = correlation / (1 - correlation)
        whitened = both - ((1 - (1 + ratio * sizes) ** -0.5)[:, None] * means)[area]
        information = whitened[:, :-1].T @ whitened[:, :-1]
        beta = np.linalg.solve(information, whitened[:, :-1].T @ whitened[:, -1])
        sigma2_e = np.sum((whitened[:, -1] - whitened[:, :-1] @ beta) ** 2) / freedom
        deviance = freedom * (1 + np.log(2 * np.pi * sigma2_e)) + np.log1p(ratio * sizes).sum()
        return deviance + reml * np.linalg.slogdet(information)[1], beta, ratio, sigma2_e

    best = optimize.minimize_scalar(
        lambda value: solve(value)[0], bounds=(0, 0.9999), options={"xatol": 1e-9}
    )
    deviance, beta, ratio, sigma2_e = min(solve(0.0), solve(best.x), key=lambda fit: fit[0])
    gamma = ratio * sizes / (1 + ratio * sizes)
    return {
        "beta": beta,
        "sigma2_u": ratio * sigma2_e,
        "sigma2_e": sigma2_e,
        "loglik": -deviance / 2,
        "effect": dict(zip(labels, gamma * (means[:, -1] - means[:, :-1] @ beta), strict=True)),
        "variance": dict(zip(labels, ratio * sigma2_e * (1 - gamma), strict=True)),
    }


def effect_law(model, areas):
    """The mean and variance of each area's effect, given the survey."""
    mean = np.array([model["effect"].get(area, 0) for area in areas])
    return mean, np.array([model["variance"].get(area, model["sigma2_u"]) for area in areas])


def domain_rows(frame, levels):
    """The rows of each (level, domain)."""
    rows = {}
    for level in levels:
        if level == "national":
            rows[level, level] = np.arange(len(frame))
        else:
            first, *others = (frame[name].astype(str) for name in level.split(":"))
            names = first.str.cat(others, sep=":") if others else first
            rows |= {(level, str(name)): own for name, own in frame.groupby(names).indices.items()}
    return rows


def measure(names, welfare, weights, line, domains):
    """(domains, indicators) of one census."""
    line = np.broadcast_to(line, welfare.shape)
    return np.array(
        [
            [indicator(name, welfare[r], weights[r], line[r]) for name in names]
            for r in domains.values()
        ]
    )


def fuzzy_degrees(values, weights, alpha, oneself=1):
    """Each row's degree, by a full sort. A census leaves `oneself` out of the people."""
    order = np.argsort(values)
    beyond = np.searchsorted(values[order], values, side="right")
    people, total = (
        np.append(np.cumsum(amount[order][::-1])[::-1], 0) for amount in (weights, weights * values)
    )
    share = np.minimum(people[beyond] / (people[0] - oneself), 1)
    return share ** (alpha - 1) * total[beyond] / total[0]
