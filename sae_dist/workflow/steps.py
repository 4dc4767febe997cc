"""The steps that a run and `check` share, so that the two agree on whether a job is refused."""

import pkgutil
from collections.abc import Mapping
from dataclasses import replace

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine import CensusFindings, scan_census
from sae_dist.errors import Notes
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, method_of
from sae_dist.job.job import check_size
from sae_dist.methods.estimator import Estimator
from sae_dist.models.diagnostics.suspects import log_residuals, warn_of_suspects


def start(run: Job, file: TableFile, notes: Notes) -> Estimator:
    estimator: Estimator = pkgutil.resolve_name(method_of(run).estimator)(run, file, notes)
    if not estimator.traits.is_design_based:
        warn_of_suspects(estimator.survey, log_residuals(estimator.survey), notes)
    return estimator


def scan_for(
    estimators: Mapping[str, Estimator], census: Census | None, cluster: Cluster
) -> dict[str, CensusFindings]:
    """One scan, for those of the methods that read the census."""
    needs = {}
    for label, each in estimators.items():
        # For the methods that scan no census. The scan knows the domains of the others.
        check_size(each.job, len(each.survey.areas), each.survey.area.size)
        if census is not None and (own := each.census_needs()):
            # Withholding must know what every domain is made of.
            needs[label] = replace(own, totals=own.totals or each.job.withhold_below > 0)
    if census is None or not needs:
        return {}
    return dict(zip(needs, scan_census(census, list(needs.values()), cluster), strict=True))


def check(estimator: Estimator, findings: CensusFindings | None) -> None:
    estimator.check(findings.accept(estimator.notes) if findings else None)
