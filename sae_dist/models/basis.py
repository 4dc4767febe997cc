"""An orthonormal basis of a model's columns. Every fit works in it, whatever their units."""

from collections.abc import Sequence

import numpy as np

from sae_dist.inputs.formula.conditioning import Conditioning
from sae_dist.models.estimable import check_full_rank
from sae_dist.support.arrays import Array


class Basis:
    def __init__(self, x: Array, terms: Sequence[str], which: str = "") -> None:
        """Refuses collinear terms. `which` says, for that message, which rows these are."""
        # Conditioning treats equal rows alike, so a term of whole areas stays constant in them.
        conditioning = Conditioning.of(x, centred=False)
        columns, triangle = np.linalg.qr(conditioning.apply(x))
        triangle = triangle @ conditioning.mixing.T
        check_full_rank(x, triangle, terms, which)
        self.log_det = float(2 * np.log(np.abs(np.diag(triangle))).sum())  # of X'X
        # From coordinates in the basis to the terms' coefficients.
        self.to_beta = np.linalg.inv(triangle)
        if np.ptp(x[:, 0]):
            # Draws of the coefficients follow the basis. With no intercept first, an offset would
            # turn it, so it is turned to face fixed directions instead.
            turn, along = np.linalg.qr(columns.T @ np.random.default_rng(0).normal(size=x.shape))
            turn *= np.sign(np.diag(along))
            columns, self.to_beta = columns @ turn, self.to_beta @ turn
        self.columns = columns  # (rows, terms)


def draw_errors(
    to_beta: Array, covariance: Array, generator: np.random.Generator, count: int
) -> Array:
    """Normal errors of the coefficients (count, terms), given their `covariance` in the basis."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return generator.standard_normal((count, len(root))) @ root @ to_beta.T
