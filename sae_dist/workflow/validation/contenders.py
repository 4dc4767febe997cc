"""Which of a job's methods can be judged on held-out households, and under what job."""

import re
from dataclasses import dataclass

from sae_dist.errors import InputError, Notes, Notice
from sae_dist.indicators.lines import Line
from sae_dist.inputs.formula.parsing import parse_formula
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import require_columns
from sae_dist.job import Job, indicators_of, method_of, regional_lines, require, runs_of
from sae_dist.job.methods.declaration import ReplicateKind, Traits
from sae_dist.support.arrays import Array
from sae_dist.workflow.sources import Sources
from sae_dist.workflow.steps import start

_MOST_REPLICATES, _MOST_DRAWS = 30, 200
# The held-out households are a plain census, in which none was surveyed, and no part of a region
# that they could be benchmarked to. The survey has its derived columns already.
_CLEARED = (
    *("survey", "store", "census_area", "census_count", "census_is_sample", "unit_id"),
    *("census_excludes_survey", "benchmark", "benchmark_targets", "benchmark_method"),
    *("area_data", "census_means", "shapes", "withhold_below", "relative_line"),
    *("double_bootstrap", "deprivation", "fuzzy_alpha"),
)


@dataclass(frozen=True)
class Contender:
    job: Job  # as it runs in a fold, but for its lines and bottom code
    survey: Survey  # the whole of it, as this method reads it

    @property
    def rows(self) -> Array:
        return self.survey.file_row - 1


class Contenders:
    """Each method is fitted once to the whole survey, which shows most faults before the folds."""

    file: TableFile

    def __init__(self, job: Job, sources: Sources, notes: Notes) -> None:
        self.judged: dict[str, Contender] = {}
        self.reasons: dict[str, str] = {}  # why each of the others is not
        self.remarks: list[str] = []
        self._notes = notes
        runs, errors = runs_of(job), dict[str, InputError]()
        for label, run in runs.items():
            require(run, "survey", "formula", "area")
            if reason := _unfit_for_folds(run) or self._other_welfare(run):
                self.reasons[label] = reason
                continue
            method_of(run).check(run)
            if not self.judged:
                self.file = sources.survey(run)
            own = self._job_for_folds(run)
            try:
                estimator = start(own, self.file, Notes(shown=False))
                self.judged[label] = Contender(own, estimator.survey)
            except InputError as error:
                errors[label] = error
        if not self.judged:
            raise next(iter(errors.values()), None) or none_can_be_judged(self.reasons)
        for label, fault in errors.items():
            self.reasons[label] = f"It cannot be fitted to this survey. {gist(fault)}"
            notes.warn("Method {label!r} is not judged. {error}", label=label, error=str(fault))

    @property
    def lines(self) -> dict[str, Line]:
        """By their text. A relative line has one value, whatever the method and the fold."""
        lines: dict[str, Line] = {}
        for each in self.judged.values():
            lines |= {line.text: line for line in each.survey.lines if line.text not in lines}
        return lines

    def _other_welfare(self, run: Job) -> str | None:
        first, *_ = names = [
            parse_formula(str(job.formula)).response
            for job in [*(each.job for each in self.judged.values()), run]
        ]
        return None if names[-1] == first else f"Its welfare is {names[-1]!r}, and not {first!r}."

    def _job_for_folds(self, run: Job) -> Job:
        columns = self.file.table.column_names
        where = "The survey, whose households are judged at their own poverty lines,"
        require_columns(columns, regional_lines(run), where)
        kept = [not indicator.is_fuzzy for indicator in indicators_of(run)]
        changes = {key: Job.model_fields[key].default for key in _CLEARED} | {
            "census": "held-out households",
            "keep_replicates": False,
            "draws": min(run.draws, _MOST_DRAWS),
            "bootstrap": min(run.bootstrap, _MOST_REPLICATES) * has_mse(method_of(run).traits),
            # Only the areas are scored, but an option may rest on a level.
            "levels": [level for level in run.levels if level == run.adjustment_level],
        }
        if run.indicators and not all(kept):
            changes["indicators"] = [
                i for i, keep in zip(run.indicators, kept, strict=True) if keep
            ]
            self._remark("Fuzzy indices rest on the whole nation's ranks, and are not judged.")
        if run.household_size and run.household_size not in columns:
            changes["household_size"] = None
            notice = Notice(
                "The survey lacks {name!r}, so every held-out household counts as one person.",
                name=run.household_size,
            )
            self._notes.add(notice)
            self._remark(str(notice))
        if run.benchmark is not None:
            self._remark("A method with `benchmark` is judged before its benchmarking.")
        return run.model_copy(update=changes)

    def _remark(self, text: str) -> None:
        self.remarks += [text] * (text not in self.remarks)


def has_mse(traits: Traits) -> bool:
    """A resampled survey shows nothing of how a few households differ from their expectation."""
    return traits.replicates is not ReplicateKind.RESAMPLE


def none_can_be_judged(reasons: dict[str, str]) -> InputError:
    each = " ".join(f"{label!r}: {reason}" for label, reason in reasons.items())
    return InputError(f"None of the job's methods can be judged on held-out households. {each}")


def gist(error: Exception) -> str:
    """A sentence without the error's details, which could quote survey rows."""
    if not isinstance(error, InputError):
        return f"There was an unexpected {type(error).__name__}."
    return re.split(r"[:;.]\s", str(error))[0].rstrip(".") + "."


def _unfit_for_folds(run: Job) -> str | None:
    traits = method_of(run).traits
    if traits.is_direct or traits.rests_on_survey_rows:
        return "It weights the surveyed households themselves, and predicts no others."
    if traits.is_area_level:
        return "It models whole areas, and predicts nothing for a part of an area's households."
    if all(indicator.is_fuzzy for indicator in indicators_of(run)):
        return "It has only fuzzy indices, which rest on the whole nation's ranks."
    return None
