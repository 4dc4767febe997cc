"""The design's degrees of freedom, which `run.json` keeps for each domain of a design variance."""

from typing import Final

import numpy as np
import pandas as pd

from sae_dist.inputs.domains import Domains
from sae_dist.results.stored.folder import Contents
from sae_dist.support.arrays import Array

FREEDOM: Final = "degrees_of_freedom"
# With fewer the variance is itself too unsure (Parker et al. 2017, the standards of the NCHS).
ENOUGH_FREEDOM = 8


def freedom_record(domains: Domains, freedom: Array) -> dict[str, dict[str, int]]:
    """By level and domain, without the domains that have none or were counted in full."""
    record: dict[str, dict[str, int]] = {level: {} for level in domains.labels}
    for level, name, own in zip(domains.levels, domains.names, freedom.tolist(), strict=True):
        if 0 < own < np.inf:
            record[level][name] = int(own)
    return record


def freedom_of(contents: Contents, rows: pd.DataFrame) -> Array:
    """For some rows of the table. NaN for other methods, and in a folder that did not keep them."""
    freedom = np.full(len(rows), np.nan)
    for label, record in contents.run["methods"].items():
        for level, by_domain in record.get(FREEDOM, {}).items():
            own = ((rows["method"] == label) & (rows["level"] == level)).to_numpy()
            freedom[own] = [by_domain.get(name, np.nan) for name in rows["domain"][own].tolist()]
    return freedom
