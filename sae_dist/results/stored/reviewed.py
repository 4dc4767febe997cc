"""Read `review.json`: each method's direct estimates, and its model's digests."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_dist.errors import InputError
from sae_dist.figures.marks import Z_95
from sae_dist.job import as_list
from sae_dist.models.diagnostics.digests import FEWEST
from sae_dist.models.record import ModelEvidence
from sae_dist.results.choice import Choice, bounds_of, choose
from sae_dist.results.stored.folder import REVIEW, Contents
from sae_dist.results.stored.freedom import FREEDOM, freedom_of

Review = dict[str, dict[str, Any]]
_NOT_KEPT = (
    "This result was saved without direct estimates. Run the job again to compare with them."
)


def read_review(attachments: Mapping[str, bytes]) -> Review:
    """Empty for a folder that was written without the file."""
    return json.loads(attachments[REVIEW]) if REVIEW in attachments else {}


def entry_of(review: Review, group: str, label: str) -> Any:
    entry = review.get(group, {}).get(label, {})
    return review[group][entry] if isinstance(entry, str) else entry


def evidence_of(attachments: Mapping[str, bytes], label: str) -> ModelEvidence:
    return entry_of(read_review(attachments), "models", label)


def direct_rows(contents: Contents, review: Review, choice: Choice) -> pd.DataFrame:
    """`estimate`, `lower`, `upper`, `cv` and the degrees of freedom of each row, or NaN."""
    if contents.method(choice.method).traits.is_direct:
        raise InputError(f"Method {choice.method!r} is the direct estimates. Name a model.")
    entry = entry_of(review, "direct", choice.method)
    if label := entry.get("method") if entry else _direct_alike(contents, choice.method):
        rows = choose(contents, choice.indicator, choice.level, label, choice.line).rows
        rows = rows.assign(**{FREEDOM: freedom_of(contents, rows)})
        found = rows[rows["n_survey"] >= FEWEST].set_index("domain")
    elif "levels" not in entry:
        raise InputError(entry.get("otherwise", _NOT_KEPT))
    elif isinstance(stored := entry["levels"][choice.level], str):
        raise InputError(stored)
    else:
        measures = {(each["indicator"], each["line"]): each for each in stored["measures"]}
        found = _with_errors(stored["domain"], measures[choice.indicator, choice.line])
    return found[["estimate", "lower", "upper", "cv", FREEDOM]].reindex(choice.rows["domain"])


def weights_note(contents: Contents, review: Review, label: str) -> str:
    by_the_job = contents.run["job"]["survey_weight"] != 1
    if entry_of(review, "direct", label).get("weighted", by_the_job):
        return ""
    return (
        " The job names no survey weights, so direct estimates are biased unless all households "
        "had the same chance of being surveyed."
    )


def _direct_alike(contents: Contents, label: str) -> str | None:
    """With no review, the job's own direct method will do if neither has keys of its own."""
    plain = [entry for entry in as_list(contents.run["job"]["method"]) if isinstance(entry, str)]
    direct = (each for each in plain if label in plain and contents.method(each).traits.is_direct)
    return next(direct, None)


def _with_errors(domains: list[str], measure: dict[str, Any]) -> pd.DataFrame:
    estimate, se = np.array([measure["estimate"], measure["se"]], float)
    # A table of areas gives no design, nor does a folder of the first release.
    below, above = np.array([measure.get(side, Z_95 * se) for side in ("below", "above")], float)
    low, high = bounds_of(measure["indicator"]) or (-np.inf, np.inf)
    columns = {
        "estimate": estimate,
        "lower": np.maximum(estimate - below, np.minimum(low, estimate)),
        "upper": np.minimum(estimate + above, np.where(estimate > high, np.inf, high)),
        "cv": se / np.where(estimate == 0, np.nan, np.abs(estimate)),
        FREEDOM: np.array(measure.get(FREEDOM, np.nan * se), float),
    }
    return pd.DataFrame(columns, pd.Index(domains, dtype="str"))
