"""Array types, a mean that skips gaps, and the guard that keeps array algebra repeatable."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = int | np.integer[Any]

_blas_guard, _blas_limit, _blas_users = threading.Lock(), contextlib.ExitStack(), 0


def finite_mean(values: Array) -> Array:
    """Over the last axis, of the values that exist."""
    exists = np.isfinite(values)
    with np.errstate(all="ignore"):
        return np.where(exists, values, 0).sum(axis=-1) / exists.sum(axis=-1)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS results change with its thread count, and ours must not.

    The count belongs to the process, so the last thread to leave gives it back.
    """
    global _blas_users
    with _blas_guard:
        # Every thread sets it, since a BLAS built on OpenMP keeps a count for each.
        limit = _pools().limit(limits=1, user_api="blas")
        if not _blas_users:
            _blas_limit.enter_context(limit)
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_guard:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def bytes_held(holder: object) -> int:
    """The size of the arrays among an object's attributes."""
    return sum(each.nbytes for each in vars(holder).values() if isinstance(each, np.ndarray))
