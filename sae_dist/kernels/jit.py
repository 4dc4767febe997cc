"""The Numba settings that every kernel shares."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Numba's cache misses edits to a callee in another file, so each cache entry is named after
# the source of the whole folder.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:10]

# No `fastmath` of any kind: see lanes.py.
_SHARED: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Helpers neither allocate nor face Python. Saying so halves the time that compiling takes.
_HELPER: dict[str, Any] = _SHARED | {"no_cpython_wrapper": True, "_nrt": False}


def kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    function.__qualname__ = f"{function.__name__}_{_SOURCE_DIGEST}"
    try:
        return cast(F, numba.njit(cache=True, **_SHARED)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(F, numba.njit(**_SHARED)(function))


def loop(function: F) -> F:
    """Compile a helper that only kernels call, and that makes no array."""
    return cast(F, numba.njit(**_HELPER)(function))


def scalar(function: F) -> F:
    """Compile a scalar helper into its callers, so that their loops vectorise."""
    return cast(F, numba.njit(forceinline=True, **_HELPER)(function))
