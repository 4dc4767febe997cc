"""Each area's regions: found by the scan, checked against the survey's, and turned into keys."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sae_dist.engine.population.pieces import Areas, region_keys
from sae_dist.engine.population.rows import Piece, Rows
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.inputs.area_regions import commonest_regions, refuse_lookalikes, refuse_split_areas
from sae_dist.inputs.domains import Label
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import canonical, column_of, warn_of_lookalikes
from sae_dist.job import Job, as_list

# By the census's area: its commonest region, the rows in that, and all its rows.
RegionsFound = dict[int, tuple[Label, int, int]]


def find_regions(rows: Rows, piece: Piece, spec: ReadSpec) -> RegionsFound:
    """On a worker. Rows that were added from the survey do not speak for the census."""
    if not spec.regions:
        return {}
    places = [spec.level_columns.index(name) for name in spec.regions]
    own = slice(None) if rows.link is None or spec.unit_id else rows.link < 0
    area, codes = rows.area[own], rows.level_codes[places][:, own]
    labels, totals = [rows.level_labels[place] for place in places], np.bincount(area)
    return {
        piece.first_area + int(area[row]): (
            tuple(map(list.__getitem__, labels, codes[:, row])),
            int(count),
            int(totals[area[row]]),
        )
        for row, count in zip(*commonest_regions(area, codes), strict=True)
    }


def with_regions(
    pieces: Sequence[Piece],
    found: Sequence[RegionsFound],
    job: Job,
    survey: Survey,
    areas: Areas,
    notes: Notes,
) -> list[Piece]:
    """On the driver: the pieces with their `region_keys`, once both files are seen to agree."""
    census = _of_census(found, job, areas)
    refuse_lookalikes("census", census.values())
    places = areas.of_survey.tolist()
    surveyed = {a: label for a, label in zip(places, survey.area_regions, strict=True) if a >= 0}
    _refuse_disagreement(surveyed, census, as_list(job.region), areas)
    _warn_of_unsurveyed(survey.area_regions, list(census.values()), as_list(job.region), notes)
    labels = surveyed | census  # the survey's rows may be all that an area has
    keys = np.zeros((len(survey.regions), len(areas.labels)), np.uint64)
    keys[:, list(labels)] = region_keys(list(labels.values()), len(keys))
    return [
        replace(own, region_keys=keys[:, own.first_area :][:, : own.area_rows.size])
        for own in pieces
    ]


def _of_census(found: Sequence[RegionsFound], job: Job, areas: Areas) -> dict[int, Label]:
    counts, totals = defaultdict[int, Counter[Label]](Counter), Counter[int]()
    for each in found:
        for area, (label, rows, total) in each.items():
            counts[area][label] += rows
            totals[area] += total
    outside = {":".join(areas.labels[a]): totals[a] - max(counts[a].values()) for a in counts}
    refuse_split_areas("census", outside, job)
    return {area: next(iter(own)) for area, own in counts.items()}


def _refuse_disagreement(
    survey: dict[int, Label], census: dict[int, Label], columns: list[str], areas: Areas
) -> None:
    both = sorted(survey.keys() & census.keys())
    for place, name in enumerate(columns):
        pairs = {area: (survey[area][place], census[area][place]) for area in both}
        differ = {a: pair for a, pair in pairs.items() if len(set(map(canonical, pair))) > 1}
        if not differ:
            continue
        ours, theirs = (sorted({label[place] for label in f.values()}) for f in (survey, census))
        if not set(map(canonical, ours)) & set(map(canonical, theirs)):
            raise InputError(
                f"The survey and the census have no value of {name!r} in common. The survey has "
                f"{listing(ours, 4)}; the census has {listing(theirs, 4)}. Give both the same "
                "codes or names."
            )
        examples = "; ".join(
            f"{':'.join(areas.labels[a])!r} has {own!r} in the survey and {other!r} in the census"
            for a, (own, other) in list(differ.items())[:5]
        )
        raise InputError(
            f"The survey and the census disagree on the {name!r} of {plural(len(differ), 'area')}"
            f": {examples}{'; and so on' * (len(differ) > 5)}. Give each area the same region, "
            "spelt the same, in both files."
        )


def _warn_of_unsurveyed(
    survey: list[Label], census: list[Label], columns: list[str], notes: Notes
) -> None:
    for depth, name in enumerate(columns, 1):
        warn_of_lookalikes(column_of("census", name), (own[depth - 1] for own in census), notes)
        known = {tuple(map(canonical, label[:depth])) for label in set(survey)}
        own = {label[:depth] for label in census}
        if lost := [label for label in own if tuple(map(canonical, label)) not in known]:
            notes.warn(
                "The survey has no row in {count} of {name!r}: {names}. No effect is predicted "
                "for them, so their estimates are less precise.",
                count=plural(len(lost), "region"),
                name=name,
                names=listing(sorted(map(":".join, lost))),
            )
