"""Bring a job's files into line: the same names for columns, and the same labels for codes.

A column that names domains is spelt as the census has it, since results show it. A factor of the
model is spelt as the survey has it, since the formula may name its levels.
"""

from collections.abc import Iterable

from sae_dist.census import views
from sae_dist.census.formats import Spelling
from sae_dist.census.store import Census, manifest_of
from sae_dist.derived.groups import stored_names
from sae_dist.derived.names import Uses
from sae_dist.errors import InputError, Notes
from sae_dist.inputs.columns import factorise
from sae_dist.inputs.missing_codes import code_warning, extremes, likely_codes
from sae_dist.inputs.reading import Request
from sae_dist.inputs.tables import TableFile, may_be_numbers, request_of
from sae_dist.inputs.value_labels import Side, translate
from sae_dist.job import Job, census_area_columns


class Alignment:
    def __init__(self, survey: TableFile, uses: Uses, job: Job, notes: Notes) -> None:
        self._survey, self._uses, self._job, self._notes = survey, uses, job, notes
        self._factors = factors_of(survey, uses)
        self._numbers = uses.numbers | (uses.bare - self._factors - uses.domains)
        check_numbers(survey, "survey", uses, job, notes)

    @property
    def labels_domains(self) -> bool:
        """Whether the survey has labelled codes that name domains."""
        return bool(self._uses.domains & self._survey.value_labels.keys())

    def survey(self, census: Census | None) -> TableFile:
        survey = self._survey
        for name in _present(self._uses.domains | self._factors, survey):
            survey = self.respell(survey, name, name, census)
        return survey

    def respell(self, file: TableFile, own: str, name: str, census: Census | None) -> TableFile:
        """`file` with its column `own` spelt as the job spells `name`."""
        stored = stored_names(census, [name], self._job)[0] if census else name
        infos = manifest_of(census).columns if census and name in self._uses.domains else {}
        labelled = own in file.value_labels or name in self._survey.value_labels
        if not (labelled or (stored in infos and infos[stored].value_labels)):
            return file
        ours = self._side(file, own, name)
        theirs = self._census_side(census, stored, name) if census and stored in infos else None
        if theirs is None and name in self._survey.table.column_names:
            theirs = self._side(self._survey, name, name)
        if theirs is None or theirs == ours or not (ours.labels or theirs.labels):
            return file.respelt(own, dict(zip(ours.values, ours.shown, strict=True)))
        return file.respelt(own, translate(ours, theirs, repr(name), self._notes))

    def census(self, census: Census) -> Census:
        infos, spellings = manifest_of(census).columns, {}
        self._check_census(census)
        for name in sorted(self._uses.domains | self._uses.factors | self._uses.bare):
            stored = stored_names(census, [name], self._job)[0]
            if stored not in infos:
                continue
            info, texts = infos[stored], None
            in_survey = name in self._survey.table.column_names
            if name in self._uses.domains or not in_survey:
                if info.value_labels and name not in self._numbers:
                    texts = self._own_labels(census, stored, name)
            elif info.value_labels or name in self._survey.value_labels:
                texts = self._survey_labels(census, stored, name)
            decimals = None if name in self._numbers or texts else info.decimals
            if texts or decimals:
                spellings[stored] = Spelling(texts or {}, decimals, info.type == "string")
        return views.respelt(census, spellings) if spellings else census

    def _own_labels(self, census: Census, stored: str, name: str) -> dict[str, str] | None:
        side = self._census_side(census, stored, name)
        if side is None:
            return None
        return dict(zip(side.values, side.shown, strict=True))

    def _survey_labels(self, census: Census, stored: str, name: str) -> dict[str, str] | None:
        theirs, ours = self._side(self._survey, name, name), self._census_side(census, stored, name)
        if name in self._numbers:
            # Amounts are never recoded, but a factor that the job takes by its codes may be.
            ours_are_amounts = ours is None or not (
                ours.is_fully_labelled or manifest_of(census).columns[stored].type == "string"
            )
            if ours_are_amounts or not theirs.is_fully_labelled:
                return None
        if ours is None:
            return dict(zip(theirs.values, theirs.shown, strict=True))
        return translate(ours, theirs, repr(name), self._notes)

    def _side(self, file: TableFile, own: str, name: str) -> Side:
        values, labels = factorise(file.table[own])[1], file.value_labels.get(own, {})
        return Side(values, labels, name not in self._numbers)

    def _census_side(self, census: Census, stored: str, name: str) -> Side | None:
        """None where its values are too many to be known."""
        manifest = manifest_of(census)
        info = manifest.columns[stored]
        values = info.levels or info.values or list(info.value_labels or ())
        if stored in census.area:
            place = census.area.index(stored)
            values = sorted({labels[place] for labels in manifest.areas} - {""})
        return Side(values, info.value_labels or {}, name not in self._numbers) if values else None

    def _check_census(self, census: Census) -> None:
        manifest, job = manifest_of(census), self._job
        request = request_of(job, "census", census_area_columns(job))
        if manifest.sources is None:
            request = Request(request.options.of(manifest.options))
        for text in manifest.warnings:
            self._notes.warn(text)
        for name in sorted(self._numbers & self._uses.in_census & set(census.columns)):
            info = manifest.columns[name]
            _refuse_doubts("census", name, info.ambiguous, info.text_at, request)
            _warn_of_codes("census", name, info.likely_codes, self._uses, request, self._notes)


def factors_of(file: TableFile, uses: Uses) -> set[str]:
    """The formula's factors. A term that stands alone is one if it is text, or all labelled."""

    def is_factor(name: str) -> bool:
        if name in file.value_labels:
            values = factorise(file.table[name])[1]
            return Side(values, file.value_labels[name]).is_fully_labelled
        return not may_be_numbers(file, name)

    bare = [name for name in uses.bare if name in file.table.column_names and is_factor(name)]
    return (uses.factors | set(bare)) - uses.numbers


def check_numbers(file: TableFile, key: str, uses: Uses, job: Job, notes: Notes) -> None:
    """Refuse numbers that may have been misread, and warn of codes for missing values."""
    request = request_of(job, key, ())
    for text in file.warnings:
        notes.warn(text)
    factors = factors_of(file, uses)
    for name in _present(uses.numbers | uses.bare, file):
        text_at = file.text_at.get(name) if name in uses.numbers else None
        _refuse_doubts(key, name, file.ambiguous.get(name), text_at, request)
        if name not in factors:
            codes = likely_codes([extremes(file.table[name])])
            _warn_of_codes(key, name, codes, uses, request, notes)


def _warn_of_codes(
    key: str, name: str, codes: dict[str, int], uses: Uses, request: Request, notes: Notes
) -> None:
    if name in uses.positive:
        codes = {code: rows for code, rows in codes.items() if int(code) > 0}
    if warning := code_warning(key, name, codes, request):
        notes.warn(warning)


def _present(names: Iterable[str], file: TableFile) -> list[str]:
    return sorted(set(names) & set(file.table.column_names))


def _refuse_doubts(
    key: str, name: str, ambiguous: str | None, text_at: str | None, request: Request
) -> None:
    if ambiguous:
        advice = request.advice("decimal", '","')
        raise InputError(f"The {key}'s {name!r} has {ambiguous}. {advice}")
    if text_at:
        advice = request.advice("missing_values", '["unknown"]')
        raise InputError(
            f"The {key}'s {name!r} must be numbers, but is text in {text_at}. Correct that, or say "
            f"which texts mean that a value is missing. {advice}"
        )
