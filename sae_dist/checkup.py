"""Everything that a run checks before its long work."""

import warnings

from sae_dist.cluster import Cluster
from sae_dist.errors import InputError, InputWarning, Notes
from sae_dist.job import Job, check_runnable, runs_of
from sae_dist.results.findings import Findings
from sae_dist.run import _start
from sae_dist.sources import Sources


def check_job(job: Job, cluster: Cluster) -> Findings:
    check_runnable(job)
    notes, errors = Notes(), []
    with warnings.catch_warnings(), Sources(job, cluster, notes) as sources:
        warnings.simplefilter("ignore", InputWarning)
        for run in runs_of(job).values():
            try:
                _start(run, sources, notes).check(sources.census(run), cluster)
            except InputError as error:
                errors.append(str(error))
    return Findings(errors, notes.messages)
