"""Array types, a mean that skips gaps, and the guard that keeps array algebra repeatable."""

import functools
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = int | np.integer[Any]


def finite_mean(values: Array) -> Array:
    """Over the last axis, of the values that exist."""
    exists = np.isfinite(values)
    with np.errstate(all="ignore"):
        return np.where(exists, values, 0).sum(axis=-1) / exists.sum(axis=-1)


def one_blas_thread() -> Any:
    """BLAS results change with its thread count, and ours must not."""
    return _pools().limit(limits=1, user_api="blas")


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
