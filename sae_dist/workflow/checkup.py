"""Everything that a run checks before its long work, going on where a run would stop.

Each method first takes a run's own steps.
After a refusal, whatever is at fault is set aside to find what lies behind it.
"""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine import Areas, CensusFindings, CensusNeeds, RoughFit, scan_census
from sae_dist.errors import Faults, InputError, InputWarning, Notes
from sae_dist.inputs.formula.expressions import Column, leaves
from sae_dist.inputs.formula.parsing import Formula, parse_formula
from sae_dist.inputs.survey import Needs, Survey, TermMeans, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import require_columns
from sae_dist.job import Job, as_list, check_runnable, levels_of, method_of, runs_of
from sae_dist.job.methods.area_level import is_area_table
from sae_dist.results.findings import Findings
from sae_dist.results.maps.boundaries import Boundaries
from sae_dist.workflow.sources import Sources
from sae_dist.workflow.steps import check, scan_for, start

# The keys that name a column which the file must have, whatever the method.
_IN_SURVEY = ("survey_weight", "strata", "cluster", "region", "subarea")
_IN_CENSUS = ("household_size", "census_count", "region", "subarea")
_PLAIN: dict[str, Any] = {
    **dict.fromkeys(("unit_id", "error_scale", "poverty_line", "bottom_code", "indicators")),
    "pseudo_eb": False,
    "census_excludes_survey": False,
}


def check_job(job: Job, cluster: Cluster) -> Findings:
    notes = Notes(shown=False)
    with warnings.catch_warnings(), Sources(job, cluster, notes) as sources:
        warnings.simplefilter("ignore", InputWarning)  # they are returned instead
        checkup = _Checkup(sources, cluster, notes)
        with checkup.faults.gathering():
            check_runnable(job)
        runnable, boundaries = not checkup.faults.messages, None
        with checkup.faults.gathering():
            boundaries = Boundaries(job, notes) if job.area else None
        complete = {
            label: run
            for label, run in runs_of(job).items()
            if run.survey is not None and run.formula is not None and run.area is not None
        }
        if complete:
            checkup.examine(complete, runnable=runnable)
        if boundaries and checkup.labels:
            with checkup.faults.gathering():
                boundaries.check([label for label in checkup.labels if all(label)])
    columns = ["survey", "expected", "census", "se", "flagged"]
    return Findings(
        errors=checkup.faults.messages,
        warnings=notes.messages,
        areas=checkup.areas,
        means=pd.DataFrame.from_dict(checkup.means, "index", columns=columns).rename_axis("term"),
    )


class _Checkup:
    def __init__(self, sources: Sources, cluster: Cluster, notes: Notes) -> None:
        self._sources, self._cluster, self._notes = sources, cluster, notes
        self.faults = Faults()
        self.areas = pd.DataFrame(columns=["area", "n_survey", "in_census", "near"])
        self.labels: list[tuple[str, ...]] = []  # of the areas that a map would show
        self.means: dict[str, TermMeans] = {}

    def examine(self, runs: dict[str, Job], *, runnable: bool) -> None:
        files, estimators, census = {}, {}, None
        for label, run in runs.items():
            with self.faults.gathering():
                files[label] = self._sources.survey(run)
        with self.faults.gathering():
            census = self._sources.census
        for label, file in files.items() if runnable else ():
            with self.faults.gathering():
                estimators[label] = start(runs[label], file, self._notes)
        together = None
        with contextlib.suppress(InputError):  # each is then scanned alone, to see whose it is
            together = scan_for(estimators, census, self._cluster)
        for label, file in files.items():
            run, estimator, findings, passed = runs[label], estimators.get(label), None, False
            with self.faults.gathering():
                if estimator and (census is not None or run.census is None):
                    scanned = together or scan_for({label: estimator}, census, self._cluster)
                    check(estimator, findings := scanned.get(label))
                passed = estimator is not None
            survey = estimator.survey if estimator else None
            if not (passed or findings or is_area_table(run)):
                with self.faults.gathering():
                    fit = runnable and estimator is None
                    survey, findings = self._look_further(run, file, census, fit=fit)
            if survey is not None:
                self._record(run, survey, findings)

    def _record(self, run: Job, survey: Survey, findings: CensusFindings | None) -> None:
        if findings:
            self._notes.add(*findings.doubts)
            self.labels = self.labels or findings.areas.labels
            self.areas = self.areas if len(self.areas) else _area_table(survey, findings.areas)
            for term, means in findings.means.items():
                self.means.setdefault(term, means)
        elif run.census is None:
            self.labels = self.labels or survey.areas

    def _look_further(
        self, run: Job, file: TableFile, census: Census | None, *, fit: bool
    ) -> tuple[Survey, CensusFindings | None]:
        absent = self._absent_keys(run, file, census)
        for name in as_list(run.area):
            self._has(file.table.column_names, name, "The survey")
        formula = self._sound_formula(run, file, census)
        plain = run.model_copy(update=_PLAIN | absent | {"formula": formula})
        with self.faults.gathering():
            prepare_survey(file, plain, self._notes, Needs())
        lenient = plain.model_copy(update={"missing": "drop"})
        survey = prepare_survey(file, lenient, Notes(), Needs())
        if fit:
            with self.faults.gathering():
                sound = run.model_copy(update={"formula": formula})
                start(sound, replace(file, table=survey.table), Notes())
        findings = None
        if census is not None:
            with self.faults.gathering():
                needs = CensusNeeds(plain, survey, RoughFit.least_squares(survey))
                findings = scan_census(census, [needs], self._cluster)[0]
                findings.accept(self._notes)
        return survey, findings

    def _has(self, available: list[str], name: str, where: str) -> bool:
        with self.faults.gathering():
            require_columns(available, [name], where)
            return True
        return False

    def _in_census(self, run: Job, census: Census | None, names: list[str]) -> bool:
        if census is None:
            return True
        available = census.columns + as_list(run.area)
        found = [self._has(available, name, "The census") for name in names]
        return all(found)

    def _absent_keys(self, run: Job, file: TableFile, census: Census | None) -> dict[str, Any]:
        """New values for the keys that name a column which is not there."""
        changes: dict[str, Any] = {}
        for key in _IN_SURVEY:
            for name in filter(None, as_list(getattr(run, key))):
                if not self._has(file.table.column_names, name, "The survey"):
                    changes[key] = None
        for key in _IN_CENSUS:
            if not self._in_census(run, census, as_list(getattr(run, key))):
                changes[key] = None
        levels = list(levels_of(run).items())[1:]
        changes["levels"] = [name for name, of in levels if self._in_census(run, census, of)]
        return changes

    def _sound_formula(self, run: Job, file: TableFile, census: Census | None) -> str:
        """The formula without the terms that either file cannot supply."""
        formula = parse_formula(str(run.formula))
        lenient = run.model_copy(update=_PLAIN | dict.fromkeys(_IN_SURVEY) | {"missing": "drop"})
        sound = set()
        for text, factor in {} if method_of(run).traits.is_direct else formula.factors.items():
            in_census = self._in_census(run, census, [leaf.name for leaf in leaves(factor)])
            with self.faults.gathering():
                alone = lenient.model_copy(update={"formula": _written(formula, [[text]])})
                prepare_survey(file, alone, Notes(), Needs())
                sound |= {text} if in_census else set()
        if len(sound) == len(formula.factors):
            return str(run.formula)
        return _written(formula, [term for term in formula.terms if sound.issuperset(term)])


def _written(formula: Formula, terms: list[list[str]]) -> str:
    def spelt(text: str) -> str:
        return f"`{text}`" if formula.factors[text] == Column(text) else f"{{{text}}}"

    right = " + ".join(":".join(map(spelt, term)) for term in terms if term)
    return f"`{formula.response}` ~ {right or 1}"


def _area_table(survey: Survey, areas: Areas) -> pd.DataFrame:
    rows, matched = np.bincount(survey.area), areas.of_survey >= 0
    n_survey = np.zeros(len(areas.labels), np.int64)
    n_survey[areas.of_survey[matched]] = rows[matched]
    names = [":".join(label) for label in areas.labels]
    lacking = [":".join(survey.areas[place]) for place in np.flatnonzero(~matched)]
    table = pd.DataFrame(
        {
            "area": names + lacking,
            "n_survey": np.append(n_survey, rows[~matched]),
            "in_census": np.arange(len(names) + len(lacking)) < len(names),
            "near": [None] * len(names) + [areas.strangers[name] for name in lacking],
        }
    )
    labelled = [all(label) for label in areas.labels] + [True] * len(lacking)
    return table[labelled].reset_index(drop=True)
