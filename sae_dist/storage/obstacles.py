"""What would keep a local file or folder from being written, found out before the work."""

import contextlib
import errno
import os
import re
import stat
import sys
import time
from pathlib import Path

from sae_dist.storage import access
from sae_dist.storage.location import partial_name

IS_WINDOWS = sys.platform == "win32"
_NOT_ON_WINDOWS = re.compile(r'(?i)[<>:"|?*]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)')


def is_name_allowed(name: str) -> bool:
    return not (IS_WINDOWS and name != ".." and _NOT_ON_WINDOWS.search(name))


def folder_obstacle(path: Path) -> str | None:
    """Why files cannot be written in this folder, which need not exist yet."""
    nearest = next(filter(os.path.exists, (path, *path.parents)), None)
    if nearest is None:
        return f"there is no drive or share {path.anchor}"
    for name in path.relative_to(nearest).parts:
        if not is_name_allowed(name):
            return f"Windows does not allow the name {name!r}"
    return None if _is_writable(nearest) else f"{nearest} is not a writable folder"


def _is_writable(folder: Path) -> bool:
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        return False
    if IS_WINDOWS:  # where `os.access` calls every folder writable
        probe = folder / partial_name()
        try:
            probe.touch()
        except OSError:
            return False
        with contextlib.suppress(OSError):
            probe.unlink()
    return True


def is_replaceable(path: Path) -> bool:
    """Patient, since a virus scanner or another reader holds a file only for a moment."""
    for pause in access.PAUSES:
        if _is_replaceable(path):
            return True
        time.sleep(pause)
    return _is_replaceable(path)


def _is_replaceable(path: Path) -> bool:
    try:
        os.replace(path, path)  # changes nothing, and Windows refuses it while the file is open
        if path.is_file() and not path.is_symlink():
            path.open("rb+").close()
    except FileNotFoundError:
        return True
    except OSError as error:
        # Except on Windows, a file need not be writable to be replaced.
        if IS_WINDOWS or error.errno != errno.EACCES or os.access(path, os.W_OK):
            return False
    return os.access(path.parent, os.W_OK) and not _is_anothers_in_shared_folder(path)


def _is_anothers_in_shared_folder(path: Path) -> bool:
    if sys.platform == "win32":
        return False
    folder = path.parent.stat()
    is_sticky = bool(folder.st_mode & stat.S_ISVTX) and os.path.lexists(path)
    return is_sticky and os.geteuid() not in (0, folder.st_uid, path.lstat().st_uid)
