"""On the driver: turn what the scan found into errors and warnings, before any long work."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from sae_dist.arrays import Array
from sae_dist.engine.pieces import Areas, survey_subarea_keys
from sae_dist.engine.rows import Problems, Recipe
from sae_dist.engine.scan import STRAY_SDS, Scan
from sae_dist.errors import InputError, Notes, counted_listing, listing, plural
from sae_dist.inputs.survey import Survey, report_missing
from sae_dist.job import Job, as_list

# Beyond this, the square of exp(x'beta) overflows single precision.
_LARGEST_LOG = 40


def check_rows(
    scans: Sequence[Scan], job: Job, areas: Areas, notes: Notes
) -> dict[str, dict[str, int]]:
    """Returns the rows left out for missing values, by column and area."""
    problems = Problems()
    for scan in scans:
        problems.add(scan.problems)
    for column, texts in _by_column(problems.not_numbers).items():
        raise InputError(
            f"The census's {column!r} must be numbers, but is text in "
            f"{plural(sum(texts.values()), 'row')}: {counted_listing(texts, 3)}. Code it as the "
            "survey does, with decimal points, and leave missing values blank."
        )
    missing: dict[str, dict[str, int]] = defaultdict(dict)
    for (column, area), rows in problems.missing.items():
        missing[column or ":".join(as_list(job.area))][":".join(areas.labels[area])] = rows
    report_missing("census", problems.incomplete["rows"], missing, job.missing, notes)
    for column, levels in _by_column(problems.unseen).items():
        raise InputError(
            f"{column!r} has levels in {plural(sum(levels.values()), 'census row')} that the "
            f"survey never has: {counted_listing(levels)}. The model has no coefficient for them. "
            f"Code both files alike, merge those levels with others, or remove {column!r}."
        )
    for column, rows in (+problems.not_positive).items():
        raise InputError(
            f"The census's {column!r} must be positive, and is not in {plural(rows, 'row')}. "
            "Correct those rows, or make them missing."
        )
    for term, rows in (+problems.not_finite).items():
        raise InputError(
            f"{term!r} is infinite or undefined in {plural(rows, 'census row')}. Correct those "
            "rows or change the term: log(x + 1), for one, is defined at 0."
        )
    if problems.overdrawn and job.census_is_sample:
        notes.warn(
            "The sample that stands in for the census has no room in its cells for "
            f"{plural(problems.overdrawn.total(), 'survey row')}, which are added to it."
        )
    elif problems.overdrawn:
        by_area = {":".join(areas.labels[area]): n for area, n in problems.overdrawn.items()}
        raise InputError(
            f"The census's cells have no room for {plural(sum(by_area.values()), 'survey row')}, "
            f"in the areas {counted_listing(by_area)}. Correct `census_count`; if it counts only "
            "those not surveyed, set `census_excludes_survey`; or use method 'census-eb'."
        )
    return dict(missing)


def check_range(scans: Sequence[Scan], recipe: Recipe, survey: Survey, notes: Notes) -> None:
    """Predictions far outside the survey's mean that a covariate has other units or codes."""
    reach = np.max([np.abs(scan.term_ranges).max(axis=0) for scan in scans], axis=0)
    in_survey = np.abs(survey.x - recipe.centre).max(axis=0)
    if not reach.any():
        return
    term = list(recipe.design.columns)[np.argmax((reach - in_survey) * np.abs(recipe.beta))]
    message = (
        f"Some census rows are predicted over {STRAY_SDS} standard deviations from the survey's "
        f"mean, mostly because of {term!r}, which goes far beyond its range in the survey. Check "
        "it for other units, or for a code such as 9999999 that means missing."
    )
    highest = max(scan.highest[:, 0].max() for scan in scans)
    if recipe.transform.name not in ("none", "ordernorm") and highest > _LARGEST_LOG:
        raise InputError(message)
    notes.warn(message)


def check_links(found: Array, job: Job, survey: Survey, areas: Areas, notes: Notes) -> None:
    """`found` counts the census rows that each survey row was linked to."""

    def by_area(rows: Array) -> str:
        counts = Counter(":".join(survey.areas[area]) for area in survey.area[rows])
        return f"{plural(int(rows.sum()), 'survey row')} (by area {counted_listing(counts, 5)})"

    if (found > 1).any():
        raise InputError(
            f"`unit_id` must identify a row within its area, but the {job.unit_id!r} of "
            f"{by_area(found > 1)} is on several census rows. Remove the duplicates."
        )
    lost = (found == 0) & (areas.of_survey[survey.area] >= 0)
    if not lost.any():
        return
    problem = f"No complete census row has the area and {job.unit_id!r} of {by_area(lost)}."
    if survey.kept_in_census:
        raise InputError(
            f"{problem} Method {job.method!r} needs every link: correct the identifiers, or use "
            "'census-eb'."
        )
    notes.warn(f"{problem} The bootstrap treats them as separate from the census.")


def check_subareas(scans: Sequence[Scan], survey: Survey, areas: Areas, notes: Notes) -> None:
    keys = survey_subarea_keys(survey, areas)
    names = np.array([":".join(label) for label in survey.subareas], object)
    distinct, counts = np.unique(keys, return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"The survey's subareas {listing(names[np.isin(keys, distinct[counts > 1])])} differ "
            "only in zeros or spaces. Spell each subarea one way."
        )
    lost = ~np.isin(keys, np.concatenate([scan.subareas for scan in scans]))
    lost &= areas.of_survey[survey.subarea_area] >= 0
    if lost.any():
        notes.warn(
            f"The census lacks {int(lost.sum()):,} of the survey's {plural(keys.size, 'subarea')}: "
            f"{listing(names[lost])}. They serve the fit and their areas' effects, but their own "
            "effects reach no census row. If they are there, give both files the same codes."
        )


def _by_column(counts: Counter[tuple[str, str]]) -> dict[str, dict[str, int]]:
    grouped: dict[str, dict[str, int]] = defaultdict(dict)
    for (column, label), rows in counts.items():
        grouped[column][label] = rows
    return grouped
