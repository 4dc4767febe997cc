"""Poverty maps for whole countries: small area estimation on Dask.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sae_dist.errors import InputError, InputWarning
from sae_dist.support.stopping import ClusterError

if TYPE_CHECKING:
    from sae_dist.api import check, estimate, fit, ingest, select, submit, validate
    from sae_dist.census.store import Census, open_census
    from sae_dist.cli.practice import demo_country
    from sae_dist.job import Job
    from sae_dist.models.model import Model
    from sae_dist.models.selection.terms import Selection
    from sae_dist.results.findings import Findings
    from sae_dist.results.result import Result, load
    from sae_dist.results.validation.validation import Validation
    from sae_dist.workflow.background import Run

__version__ = "0.1.0"

__all__ = [
    "Census",
    "ClusterError",
    "Findings",
    "InputError",
    "InputWarning",
    "Job",
    "Model",
    "Result",
    "Run",
    "Selection",
    "Validation",
    "check",
    "demo_country",
    "estimate",
    "fit",
    "ingest",
    "load",
    "open_census",
    "select",
    "submit",
    "validate",
]

# Imported on first use, so that `import sae_dist` and `sae-dist --help` are quick.
_HOMES = {
    "Census": "census.store",
    "Findings": "results.findings",
    "Job": "job",
    "Model": "models.model",
    "Result": "results.result",
    "Run": "workflow.background",
    "Selection": "models.selection.terms",
    "Validation": "results.validation.validation",
    "check": "api",
    "demo_country": "cli.practice",
    "estimate": "api",
    "fit": "api",
    "ingest": "api",
    "load": "results.result",
    "open_census": "census.store",
    "select": "api",
    "submit": "api",
    "validate": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sae_dist' has no attribute {name!r}")
    return getattr(import_module(f"sae_dist.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
