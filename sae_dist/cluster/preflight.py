"""Before any work: are there workers, do they run our code, and can they reach the files?"""

import concurrent.futures
import contextlib
import inspect
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from distributed import Client

from sae_dist.cluster import compat, probe, sharing
from sae_dist.cluster.arrivals import in_thread
from sae_dist.cluster.progress import say
from sae_dist.errors import InputError, listing, plural
from sae_dist.support.urls import public_url

Waiting = Callable[[], None]  # called often during a wait, which it may end by raising

_MOST_FILES = 20  # of a census, for each worker to try
_SHARE = "Every worker needs it at the same path, on a shared disk, or at a URL such as s3://."


def admit_workers(client: Client, owned: contextlib.ExitStack, waiting: Waiting) -> None:
    """Check the scheduler and its workers, and until `owned` closes, those that join later."""
    wanted = probe.installed()
    question = _Probe("installed()")
    if fault := probe.difference(client.run_on_scheduler(eval, *question.arguments), wanted):
        raise _unlike("the scheduler", f"  {fault}", wanted)
    _wait_for_a_worker(client, waiting)
    answers = _ask(client, eval, *question.arguments)
    faults = _by_fault(answers, lambda found: probe.difference(found, wanted))
    if faults:
        raise _unlike(_how_many(faults, answers), _lines(faults), wanted)

    _raise_gate(client, owned, None)


def check_store(client: Client, store: str, owned: contextlib.ExitStack, waiting: Waiting) -> None:
    """Check that the workers can read it, and until `owned` closes, those that join later."""
    manifest = f"{store}/manifest.json"
    advice = f"{_SHARE} The job's key `store` says where a raw census is stored."
    what = f"the census store {public_url(store)}"
    _check_readable(client, [manifest], what, advice, waiting)
    _raise_gate(client, owned, manifest)


def check_ingest(client: Client, files: Sequence[str], folder: str, waiting: Waiting) -> None:
    """The workers must read the raw files, and write to a folder that the driver sees."""
    sample = files[:: len(files) // _MOST_FILES + 1]
    _check_readable(client, sample, "the census", _SHARE, waiting)
    answers = _ask(client, sharing.off_loop, sharing.leave_mark, folder)

    def unseen(mark: int) -> str:
        missed = sharing.patiently(sharing.take_mark, folder, mark)
        return "its files do not reach this machine" if missed else ""

    if faults := _by_fault(answers, unseen):
        raise InputError(
            f"{_how_many(faults, answers)} cannot write to the census store, in "
            f"{public_url(folder)}:\n{_lines(faults)}\n{_SHARE} Choose its place with the "
            "job's key `store`, or `--out` of `ingest`."
        )


def _raise_gate(client: Client, owned: contextlib.ExitStack, manifest: str | None) -> None:
    name = f"sae-dist-gate-{uuid.uuid4().hex}"
    owned.callback(_remove_gate, client, name)
    client.subscribe_topic(name, _tell_of_refusal)
    client.register_plugin(compat.Sweeper(name, client), name=name)
    gate = _Probe(f"Gate({name!r}, {probe.installed()!r}, {manifest!r}, turn_away)")
    # Only a worker that has just died fails here.
    with contextlib.suppress(OSError):
        client.register_plugin(gate, name=name)


def _check_readable(
    client: Client, urls: Sequence[str], what: str, advice: str, waiting: Waiting
) -> None:
    _wait_for_a_worker(client, waiting)
    here = sharing.patiently(sharing.readable_sizes, urls)
    if isinstance(here, str):
        raise InputError(f"Cannot read {what}: {here}.")

    def other_copy(sizes: list[int | None]) -> str:
        other = [url for url, own, size in zip(urls, here, sizes, strict=True) if own != size]
        return f"{public_url(other[0])} is another file there" if other else ""

    answers = _ask(client, sharing.off_loop, sharing.readable_sizes, list(urls))
    if faults := _by_fault(answers, other_copy):
        raise InputError(
            f"{_how_many(faults, answers)} cannot read {what}:\n{_lines(faults)}\n{advice}"
        )


def _wait_for_a_worker(client: Client, waiting: Waiting) -> None:
    if client.nthreads():
        return
    task = client.submit(int, pure=False)  # an adaptive cluster starts workers only for a task
    start, next_word = time.monotonic(), 0.0
    try:
        while not task.done():
            waiting()
            if (waited := time.monotonic() - start) >= next_word:
                since = f" ({waited / 60:.0f} min so far)" if next_word else ""
                say(f"Waiting for a worker to join the cluster{since}. Ctrl-C stops.")
                next_word = max(60, 2 * next_word)
            time.sleep(0.1)
        if task.cancelled():
            raise InputError("The Dask scheduler went away before any worker joined it.")
    finally:
        task.release()


def _ask(client: Client, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Each worker's answer or error. A worker that died meanwhile is no fault of the cluster."""
    answers = client.run(function, *arguments, on_error="return")
    if any(isinstance(answer, Exception) for answer in answers.values()):
        alive = client.nthreads()
        return {worker: answer for worker, answer in answers.items() if worker in alive}
    return answers


def _by_fault(answers: Mapping[str, Any], judge: Callable[[Any], str]) -> dict[str, list[str]]:
    """The workers that have each fault. An answer that is text tells of an error."""
    faults: dict[str, list[str]] = {}
    for worker, answer in sorted(answers.items()):
        if isinstance(answer, Exception):
            answer = sharing.described(answer)
        if fault := answer if isinstance(answer, str) else judge(answer):
            faults.setdefault(fault, []).append(worker)
    return faults


def _how_many(faults: Mapping[str, list[str]], answers: Mapping[str, Any]) -> str:
    return f"{sum(map(len, faults.values())):,} of {plural(len(answers), 'worker')}"


def _lines(faults: Mapping[str, list[str]]) -> str:
    return "\n".join(f"  on {listing(where)}: {fault}" for fault, where in faults.items())


def _unlike(who: str, faults: str, wanted: Mapping[str, str]) -> InputError:
    return InputError(
        f"The software on {who} is not that of this process:\n{faults}\nInstall this "
        f"sae-dist {wanted['sae-dist']} there with the same libraries, best as one environment "
        "or image for all, and start the scheduler and workers again."
    )


class _Probe(probe.Gate):
    """An expression in the names of probe.py, which another process evaluates without our code.

    It unpickles as that value. It is a plugin so that Dask takes it in the place of one.
    """

    def __init__(self, expression: str) -> None:
        source = inspect.getsource(probe) + inspect.getsource(compat.turn_away)
        scope = {"source": source, "expression": expression, "names": {}}
        self.arguments = ("exec(source, names) or eval(expression, names)", scope)

    def __reduce__(self) -> tuple[Any, ...]:
        return eval, self.arguments


def _remove_gate(client: Client, name: str) -> None:
    def remove() -> None:
        client.unsubscribe_topic(name)
        client.unregister_worker_plugin(name)
        client.unregister_scheduler_plugin(name)

    # Neither a failure nor a scheduler that hangs may cost the run its result, or hide its error.
    if not compat.is_lost(client):
        concurrent.futures.wait([in_thread(remove)], timeout=1)


def _tell_of_refusal(event: tuple[float, Sequence[str]]) -> None:
    worker, fault = event[1]
    say(f"Refused the worker {worker}, which joined late: {fault}.")
