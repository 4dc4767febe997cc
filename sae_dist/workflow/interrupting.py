"""Ctrl-C for a thread other than the main one, at a moment when that does no harm."""

import ctypes
import sys
import threading
import traceback

from sae_dist.support.stopping import Cancelled

# These only compute. Elsewhere a thread may hold a lock, or be halfway through writing a folder.
_OUR_ARITHMETIC = tuple(
    f"sae_dist.{name}."
    for name in (
        *("census.spills", "derived", "disclosure", "engine", "figures", "inputs", "methods"),
        *("models", "results.maps", "results.report", "workflow.review"),
    )
)
_LIBRARIES = ("formulaic.", "matplotlib.", "numpy.", "pandas.", "pyarrow.", "scipy.", "shapely.")


def interrupt_if_computing(thread: threading.Thread) -> bool:
    """Raise `Cancelled` in the thread, unless it is doing anything but arithmetic just now."""
    frame = sys._current_frames().get(thread.ident or 0)
    stack = traceback.walk_stack(frame) if frame else ()
    modules = [f"{each.f_globals.get('__name__')}." for each, _ in stack]
    caller = next((name for name in modules if not name.startswith(_LIBRARIES)), "")
    if not caller.startswith(_OUR_ARITHMETIC) or any("importlib" in name for name in modules):
        return False
    raise_in = ctypes.pythonapi.PyThreadState_SetAsyncExc
    return raise_in(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(Cancelled)) == 1
