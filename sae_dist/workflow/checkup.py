"""Everything that a run checks before its long work, going on where a run would stop.

Each method first takes a run's own steps, so the two always agree on whether a job is refused.
After a refusal, whatever is at fault is set aside to find what lies behind it.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine.population.comparison import RunNotes
from sae_dist.engine.population.pieces import Areas, Scales
from sae_dist.engine.population.population import scan_census
from sae_dist.errors import Faults, InputWarning, Notes
from sae_dist.inputs.formula.expressions import Column, leaves
from sae_dist.inputs.formula.parsing import Formula, parse_formula
from sae_dist.inputs.survey import Needs, Survey, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import require_columns
from sae_dist.job import Job, as_list, check_runnable, levels_of, runs_of
from sae_dist.job.methods.area_level import is_area_table
from sae_dist.results.findings import Findings
from sae_dist.results.maps.boundaries import Boundaries
from sae_dist.workflow.run import check, estimator_of, start
from sae_dist.workflow.sources import Sources

# The keys that name a column which the file must have, whatever the method.
_IN_SURVEY = ("survey_weight", "strata", "cluster", "subarea")
_IN_CENSUS = ("household_size", "census_count", "subarea")
_PLAIN: dict[str, Any] = {
    **dict.fromkeys(("unit_id", "error_scale", "poverty_line", "bottom_code", "indicators")),
    "pseudo_eb": False,
    "census_excludes_survey": False,
}


def check_job(job: Job, cluster: Cluster) -> Findings:
    notes = RunNotes()
    with warnings.catch_warnings(), Sources(job, cluster, notes) as sources:
        warnings.simplefilter("ignore", InputWarning)  # they are returned instead
        checkup = _Checkup(sources, cluster, notes)
        with checkup.faults.gathering():
            check_runnable(job)
        runnable, boundaries = not checkup.faults.messages, None
        with checkup.faults.gathering():
            boundaries = Boundaries(job, notes) if job.area else None
        for run in runs_of(job).values():
            if run.survey is not None and run.formula is not None and run.area is not None:
                checkup.examine(run, runnable=runnable)
        if boundaries and checkup.labels:
            with checkup.faults.gathering():
                boundaries.check([label for label in checkup.labels if all(label)])
    columns = ["survey", "expected", "census", "se", "flagged"]
    return Findings(
        errors=checkup.faults.messages,
        warnings=list(dict.fromkeys(notes.messages + notes.doubts)),
        areas=checkup.areas,
        means=pd.DataFrame.from_dict(checkup.means, "index", columns=columns).rename_axis("term"),
    )


class _Checkup:
    def __init__(self, sources: Sources, cluster: Cluster, notes: RunNotes) -> None:
        self._sources, self._cluster, self._notes = sources, cluster, notes
        self.faults = Faults()
        self.areas = pd.DataFrame(columns=["area", "n_survey", "in_census", "near"])
        self.labels: list[tuple[str, ...]] = []  # of the areas that a map would show
        self.means: dict[str, dict[str, Any]] = {}

    def examine(self, run: Job, *, runnable: bool) -> None:
        notes, file, census = self._notes, None, None
        with self.faults.gathering():
            file = self._sources.survey(run)
        with self.faults.gathering():
            census = self._sources.census(run)
        if file is None:
            return
        notes.areas = notes.comparison = None
        survey, passed = None, False
        if runnable:
            with self.faults.gathering():
                estimator = start(run, self._sources, notes)
                survey = estimator.survey
                if census is not None or run.census is None:
                    check(estimator, census, self._cluster)
                passed = True
        if not passed and notes.areas is None and not is_area_table(run):
            with self.faults.gathering():
                survey = self._look_further(run, file, census, fit=runnable and survey is None)
        if not self.labels and survey is not None and (notes.areas or run.census is None):
            self.labels = notes.areas.labels if notes.areas else survey.areas
        if survey is not None and notes.areas is not None:
            self.areas = self.areas if len(self.areas) else _area_table(survey, notes.areas)
            for term, figures in (notes.comparison or {}).items():
                self.means.setdefault(term, figures)

    def _look_further(
        self, run: Job, file: TableFile, census: Census | None, *, fit: bool
    ) -> Survey:
        absent = self._absent_keys(run, file, census)
        for name in as_list(run.area):
            self._has(file.table.column_names, name, "The survey")
        formula = self._sound_formula(run, file, census)
        plain = run.model_copy(update=_PLAIN | absent | {"formula": formula})
        with self.faults.gathering():
            prepare_survey(file, plain, self._notes, Needs())
        survey = prepare_survey(
            file, plain.model_copy(update={"missing": "drop"}), Notes(), Needs()
        )
        if fit:
            with self.faults.gathering():
                sound = run.model_copy(update={"formula": formula})
                estimator_of(sound)(sound, replace(file, table=survey.table), Notes())
        if census is not None:
            with self.faults.gathering():
                scales = Scales.least_squares(survey)
                scan_census(plain, survey, scales, census, self._cluster, self._notes)
        return survey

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
            name = getattr(run, key)
            if name and not self._has(file.table.column_names, name, "The survey"):
                changes[key] = None
        for key in _IN_CENSUS:
            if not self._in_census(run, census, as_list(getattr(run, key))):
                changes[key] = None
        levels = list(levels_of(run).items())[1:]
        return changes | {
            "levels": [name for name, of in levels if self._in_census(run, census, of)]
        }

    def _sound_formula(self, run: Job, file: TableFile, census: Census | None) -> str:
        """The formula without the terms that either file cannot supply."""
        formula = parse_formula(str(run.formula))
        lenient = run.model_copy(update=_PLAIN | dict.fromkeys(_IN_SURVEY) | {"missing": "drop"})
        sound = set()
        for text, factor in {} if run.method == "direct" else formula.factors.items():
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
