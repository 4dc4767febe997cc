"""For methods that must know the domain of each survey row."""

from collections import Counter
from dataclasses import replace

from sae_dist.engine import CensusNeeds, RoughFit
from sae_dist.errors import Notes, counted_listing, plural
from sae_dist.inputs.domains import Domains, Placement
from sae_dist.inputs.survey import Needs, Survey, label_rows, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.job import Job, levels_of


def prepare_for_placing(file: TableFile, job: Job, notes: Notes, needs: Needs) -> Survey:
    """The survey, with the columns of those levels that a census could not supply."""
    present = set(file.table.column_names)
    levels = dict(list(levels_of(job).items())[1:])
    if job.census is not None and not job.census_excludes_survey:
        levels = {name: columns for name, columns in levels.items() if present.issuperset(columns)}
    own = job.model_copy(update={"levels": list(levels), "unit_id": None})
    return prepare_survey(file, own, notes, replace(needs, as_census=True))


def needs_for_placing(job: Job, survey: Survey, fit: RoughFit | None, totals: bool) -> CensusNeeds:
    return CensusNeeds(job.model_copy(update={"unit_id": None}), survey, fit, totals)


def place_and_warn(survey: Survey, domains: Domains, notes: Notes) -> Placement:
    placement = domains.place(survey)
    for own, (level, columns) in zip(placement.of_row, domains.columns.items(), strict=True):
        is_lost = (own < 0) & (placement.of_row[0] >= 0)
        if is_lost.any() and level not in placement.unknown_levels:
            place, found = label_rows(survey.table, columns)
            notes.warn(
                "The census has no domain of {level!r} for {rows}, which are left out of that "
                "level: {labels}. Code both files alike.",
                level=level,
                rows=plural(is_lost.sum(), "survey row"),
                labels=counted_listing(Counter(":".join(found[i]) for i in place[is_lost])),
            )
    return placement
