"""Small trials of whether a worker and the driver see the same files."""

import asyncio
import contextlib
import os
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any

import fsspec

_PAUSES = (0.2, 1.0)  # seconds before each further attempt; a shared disk may lag


async def off_loop(trial: Callable[..., Any], *arguments: Any) -> Any:
    return await asyncio.to_thread(patiently, trial, *arguments)


def patiently(trial: Callable[..., Any], *arguments: Any) -> Any:
    """A trial's result, or its error as text: of a raised one, Dask would log the URLs too."""
    for pause in _PAUSES:
        with contextlib.suppress(Exception):
            return trial(*arguments)
        time.sleep(pause)
    try:
        return trial(*arguments)
    except Exception as error:
        return described(error)


def described(error: Exception) -> str:
    """Never in a server's own words, which may quote a key or a signed URL."""
    if isinstance(error, ImportError):
        return str(error)
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return type(error).__name__


def readable_sizes(urls: Sequence[str]) -> list[int | None]:
    sizes = []
    for url in urls:
        filesystem, path = _open(url)
        with filesystem.open(path, "rb", block_size=0 if url.startswith("http") else 1) as stream:
            stream.read(1)
        sizes.append(filesystem.size(path))
    return sizes


def leave_mark(folder: str) -> int:
    filesystem, path = _open(folder)
    mark = secrets.randbits(63)
    filesystem.pipe_file(f"{path}/.worker-{mark}", b"")
    return mark


def take_mark(folder: str, mark: int) -> None:
    filesystem, path = _open(folder)
    filesystem.info(f"{path}/.worker-{mark}")  # an object store removes what is absent, too
    filesystem.rm_file(f"{path}/.worker-{mark}")


def _open(url: str) -> tuple[Any, str]:
    filesystem, path = fsspec.core.url_to_fs(url)
    filesystem.invalidate_cache()
    return filesystem, path
