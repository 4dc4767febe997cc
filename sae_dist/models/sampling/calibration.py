"""Calibrate the survey's frequencies of categories to each area's known totals."""

import numpy as np

from sae_dist.support.arrays import Array


def calibrate(x: Array, weight: Array, totals: Array) -> tuple[Array, Array, Array]:
    """One area's weights (samples, rows), moved as little as possible to meet `totals`.

    `x` holds zeros and ones, with the intercept first. Also returns, for each sample, whether
    the equations were singular, and the share of rows whose weight would have been negative.
    """
    terms = x.shape[1]
    products = (weight[:, None] * x.T) @ x
    held = np.diagonal(products, axis1=1, axis2=2)
    # Two columns of zeros and ones are the same where their difference has no weight.
    differing = held[:, :, None] + held[:, None] - 2 * products
    same = differing <= 1e-11 * held[:, :1, None]
    kept = (held > 0) & ~(same & np.tri(terms, k=-1, dtype=bool)).any(axis=2)

    root = np.sqrt(np.where(kept, held, 1))
    both = kept[:, :, None] & kept[:, None]
    system = np.where(both, products / (root[:, :, None] * root[:, None]), np.eye(terms))
    singular = np.linalg.eigvalsh(system)[:, 0] < 1e-10
    system[singular] = np.eye(terms)
    shortfall = (totals - held) / root * kept * ~singular[:, None]
    multipliers = np.linalg.solve(system, shortfall[..., None])[..., 0] / root
    calibrated = weight * (1 + multipliers @ x.T)

    negative = np.mean(calibrated < -1e-9 * totals[0], axis=1)
    calibrated[calibrated < 1e-9 * totals[0]] = 0
    # Whatever was missed, an area counts by its population in the levels above it.
    people = calibrated.sum(axis=1, keepdims=True)
    return calibrated * (totals[0] / np.where(people > 0, people, 1)), singular, negative
