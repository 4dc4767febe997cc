"""Direct estimates in another method's domains, to set beside its own. No census is read."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sae_dist.errors import Notes
from sae_dist.indicators.definitions import Custom, Rank
from sae_dist.indicators.measures import Measure
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job
from sae_dist.methods.direct.estimator import DirectSurvey, direct_survey
from sae_dist.models.diagnostics.digests import FEWEST, rounded
from sae_dist.results.stored.freedom import FREEDOM
from sae_dist.results.stored.record import DirectRecord
from sae_dist.support import codes
from sae_dist.support.arrays import Array

MOST_REPLICATES = 50  # enough for a chart


def direct_job(run: Job) -> Job:
    """Two methods with the same one have the same direct estimates, on the same rows."""
    defaults = {key: field.default for key, field in Job.model_fields.items()}
    kept = (
        *("area", "indicators", "poverty_line", "levels", "bottom_code", "missing", "seed"),
        *("survey_weight", "household_size", "strata", "cluster", "fpc", "formula"),
        *("direct_estimator", "direct_variance", "fuzzy_alpha", "deprivation"),
    )
    keys = {key: getattr(run, key) for key in kept}
    keys |= {"bootstrap": min(run.bootstrap, MOST_REPLICATES), "method": "direct"}
    keys["census"] = None if run.census is None else "census"  # only whether there is one counts
    return run.model_copy(update=defaults | keys)


def direct_rows(job: Job, rows: Survey) -> Survey:
    """Another method's rows, with the weights and the design that it may have left unread."""
    file = TableFile(rows.table, frozenset())
    survey = direct_survey(file, job, Notes(shown=False), covariates=False)
    return replace(survey, left_out=pa.concat_tables([survey.left_out, rows.left_out]))


def direct_record(
    job: Job, rows: Survey, domains: Domains, withheld: dict[str, set[str]]
) -> DirectRecord:
    """By level, the direct estimates that may be shown. `job` is a `direct_job`."""
    placement = domains.place(rows)
    unknown = placement.unknown_levels
    job, notes = job.model_copy(update={"levels": placement.by_columns}), Notes(shown=False)
    survey = direct_rows(job, rows)
    direct = DirectSurvey(job, survey, domains, domains.place(survey).of_row, notes)
    found = direct.estimate(move_lines=True, keep_errors=False)
    lines = [line.text for line in survey.lines]
    lower, upper = direct.interval(found)
    errors = {
        "se": np.sqrt(found.known_variance),
        "below": found.estimate - lower,
        "above": upper - found.estimate,
        FREEDOM: np.broadcast_to(found.freedom[:, None], lower.shape),
    }
    figures = direct.members.count, found.estimate, errors
    levels = by_level(domains, direct.measures, lines, *figures, withheld) | {
        level: f"The level {level!r} cuts across areas, and the survey lacks its columns, so it "
        "has no direct estimates."
        for level in unknown
    }
    return {"levels": levels, "weighted": bool(job.survey_weight)}


def by_level(
    domains: Domains,
    measures: list[Measure],
    lines: list[str],
    sizes: Array,
    estimate: Array,
    errors: dict[str, Array],
    withheld: dict[str, set[str]],
    levels: list[str] | None = None,
) -> dict[str, Any]:
    names, record, first = domains.names, {}, 0
    for level in levels or domains.labels:
        own = np.arange(first, first := first + len(domains.labels[level]))
        own = own[~(sizes[own] < FEWEST) & np.isfinite(estimate[own]).any(axis=1)]
        own = own[np.array([names[domain] not in withheld[level] for domain in own], bool)]
        record[level] = {
            "domain": [names[domain] for domain in own],
            "measures": [
                {
                    "indicator": measure.indicator.name,
                    "line": lines[measure.line] if measure.line >= 0 else None,
                    "estimate": rounded(estimate[own, place], digits_of(measure)),
                }
                | {name: rounded(values[own, place], 5) for name, values in errors.items()}
                for place, measure in enumerate(measures)
            ],
        }
    return record


def digits_of(measure: Measure) -> int:
    """A sample's quantile is one household's own welfare, and so may a user's function be."""
    picks_a_row = any(
        isinstance(each, Custom) or (isinstance(each, Rank) and each.kind == codes.QUANTILE)
        for each in measure.indicator.statistics
    )
    return 3 if picks_a_row else 6
