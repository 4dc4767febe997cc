"""The study from start to end: run what is not kept, score everything, and write the results."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pipelines.populations import report
from pipelines.populations.candidates import BASELINE, Entry
from pipelines.populations.running import run_trials
from pipelines.populations.samples import Sample
from pipelines.populations.scores import beside_truth, score_samples
from pipelines.populations.trials import Estimation, Trial, Validation
from pipelines.populations.truth import true_values
from sae_dist import InputError

VALIDATE = "validate"
Refusals = dict[tuple[str, str], list[str]]  # messages, by population and method


@dataclass(frozen=True)
class Study:
    samples: Sequence[Sample]
    methods: dict[str, Entry]  # by label
    validates: bool
    out: Path

    def run(self, redo: Collection[str], processes: int, say: Callable[[str], None]) -> str:
        """Writes the scores, and gives the Markdown."""
        truths = pd.concat(
            true_values(sample).assign(population=sample.population.name, sample=sample.number)
            for sample in self.samples
        )
        trials = self._trials()
        refused = _complete(trials, redo, processes, say)
        estimates = _answers(trials, Estimation)
        if estimates is None:
            raise InputError(f"Every run was refused. {next(iter(refused.values()))[0]}")
        ran = [label for label in self.methods if label in set(estimates["method"])]
        baseline = BASELINE if BASELINE in ran else ran[0]
        rows = beside_truth(estimates, truths)
        scores = score_samples(rows, baseline)
        rows.to_parquet(self.out / "estimates.parquet", index=False)
        scores.to_csv(self.out / "scores.csv", index=False)
        parts = [report.all_populations(scores, baseline)]
        if (found := _answers(trials, Validation)) is not None:
            found.to_csv(self.out / "validation.csv", index=False)
            picks = found[["population", "sample", "pick"]].drop_duplicates()
            parts.append(report.validation(scores, picks))
        if refused:
            parts.append(report.refusals(refused))
        text = "\n\n".join([*parts, *report.each_population(scores, baseline)])
        (self.out / "study.md").write_text(f"{text}\n", encoding="utf-8")
        return text

    def _trials(self) -> list[Trial]:
        trials: list[Trial] = []
        kept = self.out / "kept"
        for sample in self.samples:
            trials += [Estimation(sample, dict([own]), kept) for own in self.methods.items()]
            if self.validates:
                trials.append(Validation(sample, self.methods, kept))
        return trials


def _complete(
    trials: list[Trial], redo: Collection[str], processes: int, say: Callable[[str], None]
) -> Refusals:
    # A validation rests on all its methods, so it is stale with any of them.
    stale = [own for own in trials if {_name(own), *own.methods} & set(redo)]
    for trial in stale:
        trial.path.unlink(missing_ok=True)
    # Two labels ask the same where a population lacks the column that tells them apart.
    wanted = list({own.path: own for own in trials if not own.path.exists()}.values())
    if kept := sum(own.path.exists() for own in trials):
        say(f"Using {kept} kept runs. After a change to a method's code, give --redo.")
    refused, start = defaultdict(list), time.monotonic()
    for place, (trial, message) in enumerate(run_trials(wanted, processes), 1):
        population = trial.sample.population.name
        if message:
            refused[population, _name(trial)].append(message)
        say(
            f"{place}/{len(wanted)} after {time.monotonic() - start:.0f} s: {population}, "
            f"sample {trial.sample.number}, {_name(trial)}" + ", refused" * bool(message)
        )
    return refused


def _name(trial: Trial) -> str:
    return VALIDATE if isinstance(trial, Validation) else next(iter(trial.methods))


def _answers(trials: list[Trial], kind: type[Trial]) -> pd.DataFrame | None:
    answers = [own.answer() for own in trials if isinstance(own, kind) and own.path.exists()]
    return pd.concat(answers, ignore_index=True) if answers else None
