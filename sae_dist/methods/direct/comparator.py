"""Direct estimates in another method's domains, to set beside its own. No census is read."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sae_dist.errors import Notes
from sae_dist.indicators.definitions import Custom, Rank
from sae_dist.indicators.measures import Measure
from sae_dist.inputs.survey import Survey, label_rows
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import match_labels
from sae_dist.job import Job
from sae_dist.methods.direct.estimator import DirectSurvey, direct_survey
from sae_dist.methods.fay_herriot.area_inputs import AreaInputs
from sae_dist.methods.placement import Placement
from sae_dist.models.diagnostics.digests import FEWEST, rounded
from sae_dist.results.estimates import Domains
from sae_dist.results.stored.freedom import FREEDOM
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


def direct_record(
    job: Job, rows: Survey, domains: Domains, withheld: dict[str, set[str]]
) -> dict[str, Any]:
    """By level, the direct estimates that may be shown. `job` is a `direct_job`."""
    crossing, known = crossing_levels(rows, domains)
    job, notes = job.model_copy(update={"levels": known}), Notes(shown=False)
    survey = direct_survey(TableFile(rows.table, frozenset()), job, notes, covariates=False)
    survey = replace(survey, left_out=pa.concat_tables([survey.left_out, rows.left_out]))
    placement = place_rows(survey, domains, crossing, known)
    direct = DirectSurvey(job, survey, placement, domains.people, notes)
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
    levels = _by_level(domains, direct.measures, lines, *figures, withheld) | {
        level: f"The level {level!r} cuts across areas, and the survey lacks its columns, so it "
        "has no direct estimates."
        for level in placement.unknown_levels
    }
    return {"levels": levels, "weighted": bool(job.survey_weight)}


def area_table_record(
    data: AreaInputs, survey: Survey, withheld: dict[str, set[str]]
) -> dict[str, Any]:
    """Those that a table of areas gave to Fay-Herriot."""
    areas, *higher = data.domains.labels
    variance = np.nan * data.direct if data.variance is None else data.variance
    lines, sizes = [line.text for line in survey.lines], data.domains.n_survey[: len(data.direct)]
    figures = sizes, data.direct, {"se": np.sqrt(np.where(variance > 0, variance, np.nan))}
    record = _by_level(data.domains, data.measures, lines, *figures, withheld, [areas])
    record |= dict.fromkeys(higher, "A table of areas has no direct estimates above them.")
    return {"levels": record, "weighted": True}


def crossing_levels(rows: Survey, domains: Domains) -> tuple[list[str], list[str]]:
    """The levels that cut across surveyed areas, and those of them whose columns the survey has."""
    area = match_labels(rows.areas, next(iter(domains.labels.values())))
    crossing = [
        level
        for place, level in list(enumerate(domains.columns))[1:]
        if domains.enclosing is None or (domains.enclosing[area[area >= 0], place] < 0).any()
    ]
    known = [c for c in crossing if set(domains.columns[c]) <= set(rows.table.column_names)]
    return crossing, known


def place_rows(
    survey: Survey, domains: Domains, crossing: list[str], known: list[str]
) -> Placement:
    """As the direct method does: through the areas where those nest, else by the rows' columns."""
    area = match_labels(survey.areas, next(iter(domains.labels.values())))[survey.area]
    of_row, first = np.full((len(domains.labels), area.size), -1), 0
    for place, (level, labels) in enumerate(domains.labels.items()):
        if level in known:
            of_label, found = label_rows(survey.table, domains.columns[level])
            domain = match_labels(found, labels)[of_label]
            of_row[place] = np.where(domain >= 0, first + domain, -1)
        elif level not in crossing:
            of_row[place] = area if domains.enclosing is None else domains.enclosing[area, place]
        first += len(labels)
    unknown = [level for level in crossing if level not in known]
    return Placement(domains, np.where(area >= 0, of_row, -1), unknown)


def _by_level(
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
                    "estimate": rounded(estimate[own, place], 3 if _picks_a_row(measure) else 6),
                }
                | {name: rounded(values[own, place], 5) for name, values in errors.items()}
                for place, measure in enumerate(measures)
            ],
        }
    return record


def _picks_a_row(measure: Measure) -> bool:
    """A sample's quantile is one household's own welfare, and so may a user's function be."""
    return any(
        isinstance(each, Custom) or (isinstance(each, Rank) and each.kind == codes.QUANTILE)
        for each in measure.indicator.statistics
    )
