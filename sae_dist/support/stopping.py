"""How a run ends early: by a signal, by being cancelled, or with its cluster."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_UNTOUCHED: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_SECONDS_TO_CLEAN_UP = 5
_received: dict[int, float] = {}  # when each signal came


class ClusterError(RuntimeError):
    """The cluster failed the run. The job may well be right, and can be run again."""


class Cancelled(BaseException):
    """Unwinds a cancelled run. Like Ctrl-C, it passes every `except Exception`."""


@contextlib.contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Let SIGTERM clean up as Ctrl-C does. A program's own handlers stay in charge."""
    ours = [n for n, usual in _UNTOUCHED.items() if _is_main() and signal.getsignal(n) == usual]
    for number in ours:
        signal.signal(number, _on_signal)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, _UNTOUCHED[number])
            _received.pop(number, None)


@contextlib.contextmanager
def exiting_on_signals() -> Iterator[None]:
    """For a whole program: after a signal, exit as soon as the stack has unwound."""
    with unwinding_on_signals():
        try:
            yield
        except SystemExit as leaving:
            if not _received:
                raise
            with contextlib.suppress(OSError):
                if signal.SIGTERM in _received:
                    print("\nStopped by SIGTERM.", file=sys.stderr)
            # Workers' threads may still be compiling, and would crash an orderly shutdown.
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(OSError):
                    stream.flush()
            os._exit(leaving.code if isinstance(leaving.code, int) else 1)


def repeat_lost_signal() -> None:
    """Python drops what is raised in a finaliser, or in a callback from Numba's compiler."""
    if _received and _is_main():
        raise _exception_for(next(iter(_received)))


def _on_signal(number: int, frame: object) -> None:
    # An impatient second signal would leave the temporary store half removed.
    now = time.monotonic()
    if all(now - then > _SECONDS_TO_CLEAN_UP for then in _received.values()):
        _received[number] = now
        raise _exception_for(number)


def _exception_for(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()
