"""A run's review: its check against direct estimates, and in `review.json` what the figures need.

That file is made only when a figure or the output folder asks for it. Until then it holds on to the
survey and its fit, but not to the census or the cluster.

Under "direct" and "models" each method has its entry, or the label of an earlier method that has
the same. An entry's "otherwise" says why whatever it lacks is not there.
"""

import contextlib
import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from sae_dist.engine import Request
from sae_dist.errors import InputError
from sae_dist.inputs.formula.parsing import parse_formula
from sae_dist.job import Job
from sae_dist.methods.direct.agreement import ModelAgainstSurvey, comparable
from sae_dist.methods.direct.comparator import direct_job, direct_record
from sae_dist.methods.direct.verdict import Verdict
from sae_dist.methods.estimator import Estimator, Shown
from sae_dist.models.diagnostics.influence import INFLUENCE
from sae_dist.models.model import Model, with_evidence
from sae_dist.models.record import FitRecord, ModelEvidence
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.folder import REVIEW, Attachments
from sae_dist.results.stored.record import DirectRecord
from sae_dist.results.stored.reviewed import evidence_of
from sae_dist.results.withholding import Withholding
from sae_dist.support.arrays import one_blas_thread

Entry = ModelEvidence | DirectRecord
Parts = dict[str, Callable[[], Entry] | str]

_FAILED = {
    "direct": "There are no direct estimates to compare with",
    "check": "The estimates were not checked against direct ones",
    "models": "The model's diagnostics could not be made",
}
_ADVICE = {"direct": " Add the method 'direct' to the job for the details."}


class DirectChecks:
    """Each model against the direct estimates. No failure here may cost a run its results."""

    def __init__(self, estimators: dict[str, Estimator]) -> None:
        self._estimators = {
            k: each
            for k, each in estimators.items()
            if not each.traits.is_direct and comparable(each.measures)
        }
        self._agreements: dict[str, ModelAgainstSurvey] = {}
        self._failures: dict[str, str] = {}

    def requests(self, label: str, own: list[Request]) -> list[Request]:
        """What the check wants of the census, given what the method does."""
        if label in self._estimators and own:
            with self._attempt(label):
                self._agreements[label] = ModelAgainstSurvey(
                    self._estimators[label], own[0].population.domains, own
                )
        return self._agreements[label].requests if label in self._agreements else []

    def conclude(self, estimates: dict[str, Estimates], withholding: Withholding) -> None:
        """Warn, and add each method's record to its details."""
        levels = withholding.domains.items()
        hidden = {level: own | withholding.direct[level] for level, own in levels}
        for label, estimator in self._estimators.items():
            own, warning = estimates[label], None
            if estimator.given_estimates(hidden):  # a table of areas has no households
                continue
            with self._attempt(label):
                agreement = self._agreements.get(label) or ModelAgainstSurvey(
                    estimator, own.domains, []
                )
                gaps = agreement.gaps(own, hidden)
                verdict = Verdict(estimator, gaps, set[str]().union(*hidden.values()))
                own.details["direct_check"], warning = verdict.record(), verdict.warning(label)
            if label in self._failures:
                own.details["direct_check"] = {"otherwise": self._failures[label]}
            elif warning:
                estimator.notes.add(warning)

    @contextlib.contextmanager
    def _attempt(self, label: str) -> Iterator[None]:
        try:
            with one_blas_thread(), np.errstate(all="ignore"):
                yield
        except Exception as error:
            self._failures[label] = _why("check", error)


def review_files(
    estimators: dict[str, Estimator], estimates: dict[str, Estimates], withholding: Withholding
) -> Attachments:
    try:
        direct = _direct_parts(estimators, estimates, withholding.direct)
        models = _model_parts(estimators, withholding.shown_in_fits)
    except Exception as error:
        direct = dict.fromkeys(estimators, partial(_failure, "direct", error))
        models = dict.fromkeys(estimators, partial(_failure, "models", error))
    return Attachments({REVIEW: partial(_encoded, direct=direct, models=models)})


def fitted_model(label: str, estimator: Estimator) -> Model:
    """A fit alone is not published, and withholds nothing."""
    record = estimator.model.copy() if estimator.model else FitRecord()
    influence = record.pop(INFLUENCE, None)
    part = estimator.evidence(lambda names: np.ones(len(names), bool))
    files = Attachments({REVIEW: partial(_encoded, models={label: part})})
    return with_evidence(Model(record, influence), partial(evidence_of, files, label))


def _encoded(**groups: Parts) -> bytes:
    review = {
        group: {label: _attempt(part, group) for label, part in parts.items()}
        for group, parts in groups.items()
    }
    return json.dumps(review, separators=(",", ":")).encode() + b"\n"


def _attempt(part: Callable[[], Entry] | str, group: str) -> Entry | str:
    """No failure here may cost a run its results."""
    if isinstance(part, str):
        return part
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            entry = part()
        json.dumps(entry, allow_nan=False)
    except Exception as error:
        return _failure(group, error)
    return entry


def _failure(group: str, error: Exception) -> Entry:
    return {"otherwise": _why(group, error)}


def _why(group: str, error: Exception) -> str:
    """Without the error's details, which could quote survey rows."""
    if not isinstance(error, InputError):
        return f"{_FAILED[group]}, because of an unexpected {type(error).__name__}."
    problem = str(error).split(": ")[0].split(". ")[0].rstrip(".")
    return f"{_FAILED[group]}. {problem}.{_ADVICE.get(group, '')}"


def _direct_parts(
    estimators: dict[str, Estimator], estimates: dict[str, Estimates], small: dict[str, set[str]]
) -> Parts:
    parts: Parts = {}
    seen: list[tuple[Any, str]] = []
    asked = [label for label, each in estimators.items() if each.traits.is_direct]
    offered = {label: _questions(estimators[label].job, estimates[label]) for label in asked}
    for label, estimator in estimators.items():
        run, survey, domains = estimator.job, estimator.survey, estimates[label].domains
        if label in asked:
            continue
        wanted = _questions(run, estimates[label])
        if own := next((each for each in asked if wanted <= offered[each]), None):
            weighted = bool(estimators[own].job.survey_weight)
            parts[label] = partial(DirectRecord, method=own, weighted=weighted)
        elif given := estimator.given_estimates(small):
            parts[label] = given
        else:
            job = direct_job(run)
            basis = job, survey.area.size, domains.labels
            same = next((other for theirs, other in seen if theirs == basis), None)
            parts[label] = same or partial(direct_record, job, survey, domains, small)
            seen.append((basis, label))
    return parts


def _questions(run: Job, estimates: Estimates) -> set[tuple[Any, ...]]:
    """What a method estimates, in enough detail to tell whether another estimates the same."""
    welfare = parse_formula(str(run.formula)).response, run.bottom_code
    lines = estimates.survey.lines
    measures = [(m.indicator.name, m.line >= 0 and lines[m.line].text) for m in estimates.measures]
    return {(*welfare, level, *each) for level in estimates.domains.labels for each in measures}


def _model_parts(estimators: dict[str, Estimator], shown: Shown) -> Parts:
    parts: Parts = {}
    for label, estimator in estimators.items():
        if estimator.model:
            same = next((o for o in parts if estimators[o].model == estimator.model), None)
            parts[label] = same or estimator.evidence(shown)
    return parts
