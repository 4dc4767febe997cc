"""The array types used in annotations, and the guard that keeps array algebra repeatable."""

import functools
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = int | np.integer[Any]


def one_blas_thread() -> Any:
    """BLAS results change with its thread count, and ours must not."""
    return _pools().limit(limits=1, user_api="blas")


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()
