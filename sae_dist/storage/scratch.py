"""A temporary folder for confidential rows. What a killed run leaves, the next one removes."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from sae_dist.storage.location import is_link, open_folder
from sae_dist.storage.lock import Claim, claims, is_held_here

_PREFIX, _USE = "sae-dist-scratch-", "scratch"
_NAME = re.compile(_PREFIX + r"\w+")


@contextlib.contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """An empty folder that only this user can read, by default among the temporary files."""
    remove_abandoned(parent)
    own = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    try:
        with Claim(open_folder(own), _USE).staked():
            try:
                (own / _USE).mkdir()
                yield own / _USE
            finally:
                with contextlib.suppress(OSError):  # Windows removes no file that is still open
                    open_folder(own).remove(_USE)
    finally:
        with contextlib.suppress(OSError):
            if (own / _USE).exists():
                (own / Claim(open_folder(own), _USE).name).touch()  # a dead claim, for the next run
            own.rmdir()


def remove_abandoned(parent: Path | None = None) -> None:
    parent = parent or Path(tempfile.gettempdir())
    with contextlib.suppress(OSError):
        for path in (parent / name for name in os.listdir(parent) if _NAME.fullmatch(name)):
            with contextlib.suppress(OSError):  # it may be another user's
                _remove_if_abandoned(path)


def _remove_if_abandoned(path: Path) -> None:
    # The rows' folder is made only once the claim is held, and the claim outlasts it.
    if is_link(path) or not (path / _USE).exists():
        return
    folder = open_folder(path)
    for claim in claims(folder.names(), _USE):
        if is_held_here(folder, claim, remove=False) is False:
            folder.remove(_USE)
            folder.remove(claim)
            path.rmdir()
