"""Connect to a running scheduler, by its address or its file, with or without TLS."""

import json
import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import dask
from distributed import Client

from sae_dist.cluster import tls
from sae_dist.cluster.progress import say
from sae_dist.errors import InputError
from sae_dist.support.urls import public_url

_FILE_SECONDS = 30
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Remote:
    scheduler: str | os.PathLike[str] = field(repr=False)  # a path object is always a file
    certificates: tls.Certificates = field(default_factory=tls.Certificates)

    def connect(self, waiting: Callable[[], None]) -> Client:
        security = tls.security_of(self.certificates)
        if not _is_file(self.scheduler):
            return self._client_at(str(self.scheduler), security)
        file = Path(self.scheduler).expanduser()
        address = _address_in(file, waiting)
        try:
            return self._client_at(address, security)
        except InputError as error:
            # An earlier scheduler's file may have been replaced meanwhile.
            if (newer := _address_in(file, waiting)) != address:
                return self._client_at(newer, security)
            raise InputError(f"{error} The address is from {file}.") from None

    def _client_at(self, address: str, security: tls.Security) -> Client:
        if "@" in address:
            raise InputError(
                "A Dask scheduler's address cannot hold a user name or password. Give it without "
                "them; to log in, use TLS certificates."
            )
        address = tls.secured(address, security, self.certificates)
        try:
            return Client(
                address, security=security, set_as_default=False, timeout=_connect_timeout()
            )
        except (OSError, ValueError, TypeError, RuntimeError):
            advice = tls.diagnose(address, security) or "Is it running, and is that its address?"
            raise InputError(
                f"Cannot reach a Dask scheduler at {public_url(address)}. {advice}"
            ) from None


def _connect_timeout() -> str | float:
    """Dask's own default is a long wait for a mistyped address."""
    chosen = dask.config.get("distributed.comm.timeouts.connect")
    return _CONNECT_SECONDS if chosen == "30s" else chosen


def _is_file(scheduler: str | os.PathLike[str]) -> bool:
    if not isinstance(scheduler, str):
        return True
    if "://" in scheduler or re.search(r":\d+(\?.*)?$", scheduler):
        return False
    return scheduler.endswith(".json") or os.sep in scheduler or os.path.isfile(scheduler)


def _address_in(file: Path, waiting: Callable[[], None]) -> str:
    """A scheduler that was started just before us may not have finished writing its file."""
    deadline, told = time.monotonic() + _FILE_SECONDS, False
    while True:
        try:
            return _read_address(file)
        except (FileNotFoundError, EOFError):
            if time.monotonic() > deadline:
                raise InputError(
                    f"No scheduler wrote {file} within {_FILE_SECONDS} seconds. Is one running, "
                    "with that as its --scheduler-file, on a disk that this machine sees?"
                ) from None
        if not told:
            say(f"Waiting for the scheduler file {file}.")
            told = True
        waiting()
        time.sleep(0.1)


def _read_address(file: Path) -> str:
    try:
        text = file.read_bytes().strip()
        if not text or text.count(b"{") > text.count(b"}"):  # half written
            raise EOFError
        address = json.loads(text)["address"]
    except FileNotFoundError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read the scheduler file {file}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        address = None
    if not isinstance(address, str):
        raise InputError(
            f"{file} is not a scheduler file: it names no address. Give the file that "
            "`dask scheduler --scheduler-file` writes."
        )
    return address
