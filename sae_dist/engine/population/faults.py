"""On the driver: turn what the scan found into errors and warnings, before any long work."""

from collections import Counter, defaultdict

import numpy as np

from sae_dist.engine.population.pieces import Areas, survey_groups
from sae_dist.engine.population.rows import Problems
from sae_dist.errors import (
    Faults,
    InputError,
    Notes,
    Notice,
    counted_listing,
    domain_list,
    joined,
    listing,
    plural,
)
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.survey import Survey, report_missing
from sae_dist.inputs.values.spelling import near_spellings
from sae_dist.job import Job, as_list
from sae_dist.support.arrays import Array

# More unknown labels than this may be identifiers or names, which no message may show.
_MOST_LEVELS_SHOWN = 100
# A household is outsized with this many times its area's mean size, and this share of its people.
_OUTSIZED, _OUTSIZED_SHARE = 15, 0.1


def check_areas(areas: Areas, faults: Faults, notes: Notes) -> None:
    strangers = areas.strangers
    pairs = [Notice("{a!r} may be {b!r}", a=a, b=b) for a, b in strangers.items() if b]
    more = Notice(", and {more:,} more are near", more=len(pairs) - 10) if pairs[10:] else ""
    near = Notice(" By their spelling, {pairs}{more}.", pairs=joined(", ", pairs[:10]), more=more)
    hints = [near] * bool(pairs)
    if (areas.of_survey < 0).all():
        faults.add(
            f"The survey and the census have no area in common. The survey has "
            f"{listing(strangers, 4)}; the census has {listing(areas.unsurveyed, 4)}. Give "
            f"both the same codes or names.{joined('', hints)}"
        )
    elif strangers:
        if areas.unsurveyed and not all(strangers.values()):
            others = listing(areas.unsurveyed)
            hints.append(Notice(" The census's areas with no survey are {names}.", names=others))
        notes.warn(
            "The census lacks {count} of the survey: {names}. They serve the fit and get no "
            "estimate.{hints}",
            count=plural(len(strangers), "area"),
            names=listing(strangers, 50),
            hints=joined("", hints),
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
            "The sample that stands in for the census has no room in its cells for {rows}, "
            "which are added to it.",
            rows=plural(problems.overdrawn.total(), "survey row"),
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

    def by_area(rows: Array) -> Notice:
        counts = Counter(":".join(survey.areas[area]) for area in survey.area[rows])
        total = plural(counts.total(), "survey row")
        return Notice("{rows} (by area {areas})", rows=total, areas=counted_listing(counts, 5))

    if (found > 1).any():
        raise InputError(
            f"`unit_id` must identify a row within its area, but the {job.unit_id!r} of "
            f"{by_area(found > 1)} is on several census rows. Remove the duplicates."
        )
    lost = (found == 0) & (areas.of_survey[survey.area] >= 0)
    if not lost.any():
        return
    problem = Notice(
        "No complete census row has the area and {name!r} of {rows}.",
        name=job.unit_id,
        rows=by_area(lost),
    )
    if survey.kept_in_census:
        raise InputError(
            f"{problem} Method {job.method!r} needs every link: correct the identifiers, or use "
            "'census-eb'."
        )
    notes.warn("{problem} The bootstrap treats them as separate from the census.", problem=problem)


def check_subareas(found: Array, survey: Survey, areas: Areas, notes: Notes) -> None:
    """`found` are the keys of the census's subareas."""
    keys = survey_groups(survey, areas).subarea_keys
    assert keys is not None
    names = np.array([":".join(label) for label in survey.subareas], object)
    distinct, counts = np.unique(keys, return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"The survey's subareas {listing(names[np.isin(keys, distinct[counts > 1])])} differ "
            "only in zeros or spaces. Spell each subarea one way."
        )
    lost = ~np.isin(keys, found)
    lost &= areas.of_survey[survey.subarea_area] >= 0
    if lost.any():
        notes.warn(
            "The census lacks {lost:,} of the survey's {count}: {names}. They serve the fit and "
            "their areas' effects, but their own effects reach no census row. If they are there, "
            "give both files the same codes.",
            lost=int(lost.sum()),
            count=plural(keys.size, "subarea"),
            names=listing(names[lost]),
        )


def warn_of_outsized(largest: Array, column: str, domains: Domains, notes: Notes) -> None:
    """`largest` is the size of each domain's largest household."""
    people, others = domains.people, domains.n_census - 1
    outsized = largest * others > _OUTSIZED * (people - largest)
    outsized &= (others >= 1) & (largest > _OUTSIZED_SHARE * people)
    if (areas := np.flatnonzero(outsized[: len(domains.areas)])).size:
        notes.warn(
            "One census household has a {column!r} of over {times} times the others', and over "
            "{share:.0%} of the people, in {where}. It weighs that much in every estimate there. "
            "If it is an error or an institution, correct the row or take it out.",
            column=column,
            times=_OUTSIZED,
            share=_OUTSIZED_SHARE,
            where=domain_list(np.array(domains.names)[areas], most=8),
        )


def _by_column(counts: Counter[tuple[str, str]]) -> dict[str, dict[str, int]]:
    grouped: dict[str, dict[str, int]] = defaultdict(dict)
    for (column, label), rows in counts.items():
        grouped[column][label] = rows
    return grouped
