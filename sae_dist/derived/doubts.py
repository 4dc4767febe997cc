"""Refuse or question the columns whose type or codes do not suit a job's use of them."""

import re
from collections.abc import Collection, Iterable, Mapping

import pyarrow as pa

from sae_dist.census.manifest import ColumnInfo
from sae_dist.census.store import Census, manifest_of
from sae_dist.cluster import Cluster
from sae_dist.derived import coded_numbers
from sae_dist.derived.coded_numbers import CodedNumbers
from sae_dist.derived.groups import stored_names, stored_values
from sae_dist.derived.names import Uses
from sae_dist.errors import InputError, Notes, Notice, plural
from sae_dist.inputs.formats.headers import respellings
from sae_dist.inputs.formats.reading import Detected, ReadRequest
from sae_dist.inputs.tables import TableFile, request_of, unclear_marks
from sae_dist.inputs.values.columns import NUMBER, column_of, factorise
from sae_dist.inputs.values.kinds import Caution
from sae_dist.inputs.values.rounding import rounding_warning
from sae_dist.job import census_area_columns

_ROWS_PER_DATE = 4  # with fewer, dates cannot be meant as a factor


def check_table(
    file: TableFile, key: str, uses: Uses, notes: Notes, keys: Iterable[str] = ()
) -> None:
    """For the survey or a side table. `keys` are further columns that serve as labels."""
    request, present = request_of(uses.job, key, ()), set(file.table.column_names)
    numbers = uses.numbers_in(file) & present
    codes = {*uses.domains, *uses.identifiers, *uses.links, *uses.equated, *keys}
    codes = (codes | uses.factors_in(file)) & present
    check_units(file.detected, codes | numbers)
    notes.add(*file.warnings)
    for name in sorted(codes | numbers):
        column, cautions = file.table[name], file.cautions.get(name, {})
        _check_type(key, name, cautions, as_number=name in numbers)
        if name in uses.bare - uses.averaged and Caution.NO_NUMBERS in cautions:
            _question_factor(key, name, cautions[Caution.NO_NUMBERS], column, notes)
        if name in codes and (doubt := rounding_warning(key, name, cautions, factorise(column)[1])):
            notes.add(doubt)
        if name in numbers:
            _check_regions(key, name, cautions, notes, is_text=name in file.text_at)
    for name in sorted((uses.numbers | uses.bare) & present):
        text_at = file.text_at.get(name) if name in uses.numbers else None
        _refuse_doubts(key, name, file.ambiguous.get(name), text_at, request)
    for name in sorted(numbers):
        coded = CodedNumbers.in_table(file, key, name, {}, uses.job)
        coded.check(uses, notes)
        if coded.labels and name in uses.bare - uses.numbers:
            coded.question_term(len(factorise(file.table[name])[1]), notes)


def check_census(
    census: Census, survey: TableFile, uses: Uses, cluster: Cluster, notes: Notes
) -> None:
    """Also what only the census's labels show of the survey."""
    manifest, job = manifest_of(census), uses.job
    infos, request = manifest.columns, request_of(job, "census", census_area_columns(job))
    if manifest.sources is None:
        request = ReadRequest(request.options.of(manifest.options))
    numbers = uses.as_numbers(survey) & uses.in_census & infos.keys()
    numbers -= {name for name in numbers & uses.averaged if _is_words(infos[name])}
    wanted = [*uses.domains, *uses.links, *uses.equated, *uses.factors_in(survey)]
    codes = set(stored_names(census, wanted, job)) & infos.keys()
    check_units(survey.detected | manifest.detected, codes | numbers)
    for text in manifest.warnings:
        notes.warn("{text}", text=text)
    for name in sorted(codes | numbers):
        info, values = infos[name], stored_values(census, name) or []
        _check_type("census", name, info.cautions, as_number=name in numbers)
        if name in codes and (doubt := rounding_warning("census", name, info.cautions, values)):
            notes.add(doubt)
        is_coded = values and coded_numbers.coded_texts(survey, name, info) == values
        if name in numbers and not is_coded:
            _check_regions("census", name, info.cautions, notes, is_text=bool(info.text_at))
            _refuse_doubts("census", name, info.ambiguous, info.text_at, request)

    in_survey = uses.numbers_in(survey) & set(survey.table.column_names)
    for ours in coded_numbers.in_census(census, sorted(numbers), survey, request, cluster):
        ours.check(uses, notes)
        name, labels = ours.name, infos[ours.name].value_labels or {}
        if name in in_survey and (labels or name in survey.value_labels):
            theirs = CodedNumbers.in_table(survey, "survey", name, labels, job)
            if (theirs.borrowed.keys() & theirs.counts.rows.keys()) - theirs.likely.keys():
                theirs.check(uses, notes)
            ours.compare(theirs, uses, notes)
            theirs.compare(ours, uses, notes)


def check_units(detected: Mapping[str, Detected], used: Collection[str]) -> None:
    """Refuse a column that the job uses, if its files state different units for it."""
    first: dict[str, tuple[str, str]] = {}
    for file, found in detected.items():
        units = found.get("units", {})
        for own, name in respellings(list(units), sorted(used)).items():
            other, usual = first.setdefault(name, (file, unit := units[own]))
            if name in used and unit != usual:
                raise InputError(
                    f"{name!r} is in {usual} in {other}, but in {unit} in {file}. Give it the same "
                    "unit in both, or use a plain number made from it, such as a date's year."
                )


def _is_words(info: ColumnInfo) -> bool:
    """Whether `census_means` takes this column for a factor, and is sure to be meant to."""
    has_numbers = any(re.fullmatch(NUMBER, level.strip()) for level in info.levels or ())
    return bool(info.levels) and not (has_numbers or info.cautions or info.ambiguous)


def _check_type(key: str, name: str, cautions: Mapping[str, str], *, as_number: bool) -> None:
    subject = column_of(key, name)
    if held := cautions.get(Caution.UNUSABLE):
        raise InputError(
            f"{subject} holds {held}, and the job needs one value a row. Make a column of what "
            "you need from it, or take it out of the job."
        )
    if as_number and (held := cautions.get(Caution.NO_NUMBERS)):
        raise InputError(
            f"{subject} holds {held}, and the job needs numbers. Make a column of numbers from it, "
            "such as years or days, in the same way in each file."
        )


def _check_regions(
    key: str, name: str, cautions: Mapping[str, str], notes: Notes, *, is_text: bool
) -> None:
    """Files whose codes clash are read by their labels, and then have no codes left to use."""
    if dispute := cautions.get(Caution.DISPUTED):
        problem = Notice(
            "The job takes the codes of {name!r} as numbers, but the {file}'s files do not mean "
            "the same by them: {dispute}. Give all files the same codes and labels.",
            name=name,
            file=key,
            dispute=dispute,
        )
        if is_text:
            raise InputError(str(problem))
        notes.add(problem)


def _question_factor(key: str, name: str, held: str, column: pa.ChunkedArray, notes: Notes) -> None:
    levels = len(factorise(column)[1])
    problem = Notice(
        "{column} holds {held}, which are no numbers", column=column_of(key, name), held=held
    )
    advice = Notice(
        "Make a column of numbers from it, or write C({name}) to confirm that it is a factor.",
        name=name,
    )
    if levels > 20 and levels * _ROWS_PER_DATE > len(column):
        raise InputError(f"{problem}, and are too many for a factor. {advice}")
    notes.warn(
        "{problem}, so it is taken as a factor of {levels}. {advice}",
        problem=problem,
        levels=plural(levels, "level"),
        advice=advice,
    )


def _refuse_doubts(
    key: str, name: str, ambiguous: str | None, text_at: str | None, request: ReadRequest
) -> None:
    if ambiguous:
        raise unclear_marks(key, name, ambiguous, request)
    if text_at:
        advice = request.advice("missing_values", '["unknown"]')
        raise InputError(
            f"The {key}'s {name!r} must be numbers, but is text in {text_at}. Correct that, or say "
            f"which texts mean that a value is missing. {advice}"
        )
