"""On the driver: turn what the scan found into errors and warnings, before any long work."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from sae_dist.engine.population.pieces import Areas, survey_subarea_keys
from sae_dist.engine.population.rows import Problems
from sae_dist.engine.population.scan import Scan
from sae_dist.errors import Faults, InputError, Notes, counted_listing, listing, plural
from sae_dist.inputs.survey import Survey, report_missing
from sae_dist.inputs.values.spelling import near_spellings
from sae_dist.job import Job, as_list
from sae_dist.support.arrays import Array

# More unknown labels than this may be identifiers or names, which no message may show.
_MOST_LEVELS_SHOWN = 100


def check_areas(areas: Areas, faults: Faults, notes: Notes) -> None:
    pairs = [f"{ours!r} may be {theirs!r}" for ours, theirs in areas.strangers.items() if theirs]
    more = f", and {len(pairs) - 10:,} more are near" * (len(pairs) > 10)
    near = f" By their spelling, {', '.join(pairs[:10])}{more}." * bool(pairs)
    if (areas.of_survey < 0).all():
        faults.add(
            f"The survey and the census have no area in common. The survey has "
            f"{listing(areas.strangers, 4)}; the census has {listing(areas.unsurveyed, 4)}. Give "
            f"both the same codes or names.{near}"
        )
    elif areas.strangers:
        unsurveyed = areas.unsurveyed
        if unsurveyed and not all(areas.strangers.values()):
            near += f" The census's areas with no survey are {listing(unsurveyed)}."
        notes.warn(
            f"The census lacks {plural(len(areas.strangers), 'area')} of the survey: "
            f"{listing(areas.strangers, 50)}. They serve the fit and get no estimate.{near}"
        )


def check_rows(
    problems: Problems, job: Job, survey: Survey, areas: Areas, faults: Faults, notes: Notes
) -> dict[str, dict[str, int]]:
    """Returns the rows left out for missing values, by column and area."""
    for column, texts in _by_column(problems.not_numbers).items():
        faults.add(
            f"The census's {column!r} must be numbers, but is text in "
            f"{plural(sum(texts.values()), 'row')}{_shown(texts, 3)}. Code it as the "
            "survey does, with decimal points, and leave missing values blank."
        )
    missing: dict[str, dict[str, int]] = defaultdict(dict)
    for (column, area), rows in problems.missing.items():
        missing[column or ":".join(as_list(job.area))][":".join(areas.labels[area])] = rows
    if problems.missing.total() > problems.not_numbers.total():  # text also counts as missing
        with faults.gathering():
            report_missing("census", problems.incomplete["rows"], missing, job.missing, notes)
    for column, levels in _by_column(problems.unseen).items():
        faults.add(
            f"{column!r} has levels in {plural(sum(levels.values()), 'census row')} that the "
            f"survey never has{_shown(levels, 8)}. The model has no coefficient for them. "
            f"Code both files alike, merge those levels with others, or remove {column!r}."
            + _near_levels(survey, column, list(levels))
        )
    for column, rows in (+problems.not_positive).items():
        faults.add(
            f"The census's {column!r} must be positive, and is not in {plural(rows, 'row')}. "
            "Correct those rows, or make them missing."
        )
    for term, rows in (+problems.not_finite).most_common(8):
        faults.add(
            f"{term!r} is infinite or undefined in {plural(rows, 'census row')}. Correct those "
            "rows or change the term: log(x + 1), for one, is defined at 0."
        )
    if problems.overdrawn and job.census_is_sample:
        notes.warn(
            "The sample that stands in for the census has no room in its cells for "
            f"{plural(problems.overdrawn.total(), 'survey row')}, which are added to it."
        )
    elif problems.overdrawn and not faults.messages:  # else it follows from those
        by_area = {":".join(areas.labels[area]): n for area, n in problems.overdrawn.items()}
        faults.add(
            f"The census's cells have no room for {plural(sum(by_area.values()), 'survey row')}, "
            f"in the areas {counted_listing(by_area)}. Correct `census_count`; if it counts only "
            "those not surveyed, set `census_excludes_survey`; or use method 'census-eb'."
        )
    return dict(missing)


def _shown(counts: dict[str, int], most: int) -> str:
    if len(counts) > _MOST_LEVELS_SHOWN:
        return f", with over {_MOST_LEVELS_SHOWN} different values"
    return f": {counted_listing(counts, most)}"


def _near_levels(survey: Survey, column: str, unseen: list[str]) -> str:
    if len(unseen) > _MOST_LEVELS_SHOWN:
        return " Is it an identifier?"
    designs = filter(None, [survey.design, survey.scale_design])
    known = next(filter(None, (design.levels_of(column) for design in designs)))
    if near := near_spellings(sorted(unseen), known):
        pairs = [f"{theirs!r} may be the survey's {ours!r}" for theirs, ours in near.items()]
        return f" By their spelling, {', '.join(pairs[:8])}."
    return f" The survey has {listing(known)}."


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
