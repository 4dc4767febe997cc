"""Let a worker use the memory of one array for the next."""

import ctypes
import functools
import os
import platform

_DASKS_DEFAULT = "65536"
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_LARGEST_KEPT = 32 * 2**20  # where glibc's own tuning ends


@functools.cache
def reuse_freed_memory() -> None:
    """Dask's nanny has glibc hand every freed array back to the system. Clearing those pages again
    would add half to our tasks' time. Any other setting is the user's, and stays."""
    is_default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_DEFAULT
    if is_default and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT)
        mallopt(_TRIM_THRESHOLD, 4 * _LARGEST_KEPT)
