"""Bring a job's files into line: the same names for columns, and the same labels for codes.

A column that names domains is spelt as the census has it, since results show it. A factor of the
model is spelt as the survey has it, since the formula may name its levels.
"""

from dataclasses import replace

from sae_dist.census import views
from sae_dist.census.formats import Spelling
from sae_dist.census.store import Census, manifest_of
from sae_dist.derived.groups import stored_names, stored_side
from sae_dist.derived.names import Uses
from sae_dist.errors import Notes
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.labelled_numbers import recode
from sae_dist.inputs.values.value_labels import Side, translate


class Alignment:
    def __init__(self, survey: TableFile, uses: Uses, notes: Notes) -> None:
        self._survey, self._uses, self._notes = survey, uses, notes
        self._factors, self._numbers = uses.factors_in(survey), uses.as_numbers(survey)

    def survey(self, census: Census | None) -> TableFile:
        survey = self._survey
        for name in sorted((self._uses.domains | self._factors) & set(survey.table.column_names)):
            survey = self.respell(survey, "survey", name, name, census)
        return survey

    def respell(
        self, file: TableFile, key: str, own: str, name: str, census: Census | None
    ) -> TableFile:
        """The job's table `key`, with its column `own` spelt as the job spells `name`."""
        stored = stored_names(census, [name], self._uses.job)[0] if census else name
        infos = manifest_of(census).columns if census and name in self._uses.domains else {}
        labelled = own in file.value_labels or name in self._survey.value_labels
        if not (labelled or (stored in infos and infos[stored].value_labels)):
            return file
        ours = self._side(file, own, name)
        theirs = self._census_side(census, stored, name) if census and stored in infos else None
        if theirs is None and name in self._survey.table.column_names:
            theirs = self._side(self._survey, name, name)
        if theirs is None or theirs == ours or not (ours.labels or theirs.labels):
            return file.respelt(own, ours.spellings)
        if name in self._numbers and ours.labels and theirs.labels:
            reference = "census" if stored in infos else "survey"
            return file.respelt(own, recode(ours, theirs, name, (key, reference), self._notes))
        return file.respelt(own, translate(ours, theirs, name, self._notes))

    def census(self, census: Census) -> Census:
        infos, spellings = manifest_of(census).columns, {}
        for name in sorted(self._uses.in_census):
            stored = stored_names(census, [name], self._uses.job)[0]
            if stored not in infos:
                continue
            info, texts = infos[stored], None
            in_survey = name in self._survey.table.column_names
            if name in self._uses.domains or not in_survey:
                if info.value_labels and name not in self._numbers:
                    side = self._census_side(census, stored, name)
                    texts = side.spellings if side else None
            elif info.value_labels or name in self._survey.value_labels:
                texts = self._survey_labels(census, stored, name)
            decimals = None if name in self._numbers or texts else info.decimals
            if texts or decimals:
                spellings[stored] = Spelling(texts or {}, decimals, info.type == "string")
        return views.respelt(census, spellings) if spellings else census

    def _survey_labels(self, census: Census, stored: str, name: str) -> dict[str, str] | None:
        theirs, ours = self._side(self._survey, name, name), self._census_side(census, stored, name)
        if name in self._numbers:
            if ours and ours.labels and theirs.labels:
                if name in self._uses.averaged:
                    return None
                return recode(ours, theirs, name, ("census", "survey"), self._notes)
            # Amounts are never recoded, but labels in text take the survey's codes.
            is_text = manifest_of(census).columns[stored].type == "string"
            if not (ours and is_text and theirs.is_fully_labelled):
                return None
            theirs = replace(theirs, values=list(dict.fromkeys([*theirs.values, *theirs.labels])))
        if ours is None:
            return theirs.spellings
        return translate(ours, theirs, name, self._notes)

    def _side(self, file: TableFile, own: str, name: str) -> Side:
        return replace(file.side(own), shows_labels=name not in self._numbers)

    def _census_side(self, census: Census, stored: str, name: str) -> Side | None:
        """None where its values are too many to be known."""
        side = stored_side(census, stored)
        values = side.values or list(side.labels)
        return Side(values, side.labels, name not in self._numbers) if values else None
