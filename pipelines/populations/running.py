"""Run the trials that are not yet kept, in this process or in several."""

import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor

from pipelines.populations.trials import Trial


def run_trials(trials: Sequence[Trial], processes: int) -> Iterator[tuple[Trial, str | None]]:
    """Each trial in turn as it ends, with the product's message if it refused."""
    if min(processes, len(trials)) <= 1:
        yield from ((trial, trial.run()) for trial in trials)
        return
    # A forked child would inherit Arrow's and BLAS's locks without their threads.
    pool = ProcessPoolExecutor(min(processes, len(trials)), multiprocessing.get_context("spawn"))
    try:
        yield from zip(trials, pool.map(Trial.run, trials), strict=True)
    finally:
        pool.shutdown(cancel_futures=True)
