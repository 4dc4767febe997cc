"""A validation from start to end: a task for each method and fold, and then the scores."""

import math
from dataclasses import replace

from sae_dist.cluster import Cluster, Graph
from sae_dist.derived.names import Uses
from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.job import Job, method_of, require, runs_of, with_keys
from sae_dist.kernels.random import stream_key
from sae_dist.results.stored.validation import FORMAT_VERSION, MethodScore, ValidationRecord
from sae_dist.support.arrays import Array
from sae_dist.workflow.sources import Sources
from sae_dist.workflow.validation.basis import basis_of
from sae_dist.workflow.validation.contenders import Contenders, none_can_be_judged
from sae_dist.workflow.validation.folds import FEWEST_UNITS, Fold, Split
from sae_dist.workflow.validation.groups import Answers, HeldGroups, bin_edges, log_chances
from sae_dist.workflow.validation.scores import Scores
from sae_dist.workflow.validation.trial import FoldPrediction, HeldOut, predict

_MOST_FAILURES = 0.25  # of the folds, beyond which the method is left out, and not the folds


def validate_job(job: Job, cluster: Cluster) -> ValidationRecord:
    require(job, "survey", "area")
    notes = Notes()
    cluster.warnings = notes.notices
    alone = job if job.census_means else with_keys(job, census=None, store=None)
    with Sources(alone, cluster, notes) as sources:
        cluster.begin("Fitting the model")
        contenders = Contenders(alone, sources, notes)
        basis = basis_of(job, sources)
    split = Split(contenders, job.seed, notes)
    floors = [each.survey.bottom_code for each in contenders.judged.values()]
    floor = max(-math.inf if each is None else each for each in floors)
    edges = bin_edges(split.survey.welfare, floor)
    outcomes = _try_all(contenders, split, edges, Uses(job).names, cluster)
    reasons, remarks = dict(contenders.reasons), contenders.remarks + _limits(split)
    folds, predictions = _without_failures(split.folds, outcomes, reasons, remarks)

    judged = {label: contenders.judged[label] for label in predictions}
    groups = HeldGroups.of(split.survey, folds, list(judged.values()), contenders.lines)
    answers = {}
    for label, each in judged.items():
        chances = log_chances(split.survey, folds, predictions[label], edges)
        answers[label] = Answers.of(
            each, predictions[label], groups, _replicates(each.job), chances
        )
    scores = Scores(groups, answers, split.survey.welfare)
    if not scores.common.size:
        raise InputError(
            "No indicator of the job both exists and varies among the held-out households, so no "
            "method can be told from another. Is the poverty line in the units of welfare?"
        )
    methods: list[MethodScore] = []
    for label in runs_of(job):
        if label not in answers:
            methods.append({"method": label, "verdict": "not judged", "reason": reasons[label]})
            continue
        methods.append(score := scores.of_method(label))
        if label not in scores.ranked:
            score["reason"] = "It lacks some of the indicators by which the others are compared."
    return {
        "format_version": FORMAT_VERSION,
        "basis": basis,
        "seed": job.seed,
        "best": scores.best,
        "households": split.rows.size,
        "areas": len(split.survey.areas),
        "clusters": split.units if split.cluster else None,
        "folds": sum(not fold.of_areas for fold in folds),
        "area_folds": sum(fold.of_areas for fold in folds),
        "compared_on": [[*groups.questions[q]] for q in scores.common],
        "reach": round(scores.reach, 4),
        "methods": methods,
        "table": [row for label in answers for row in scores.of_measures(label)],
        "remarks": remarks,
    }


def _try_all(
    contenders: Contenders, split: Split, edges: Array, used: list[str], cluster: Cluster
) -> dict[str, list[FoldPrediction | str]]:
    graph, file, lines = Graph(), contenders.file, contenders.lines
    table = file.table.select([name for name in file.table.column_names if name in used])
    shared, survey = graph.data("survey", replace(file, table=table)), split.survey
    people = survey.size * survey.weight / survey.weight.mean()
    tasks = []
    for number, fold in enumerate(split.folds):
        rows = fold.scored
        held = graph.data("fold", HeldOut(fold.training, split.rows[rows], people[rows], edges))
        for each in contenders.judged.values():
            fixed = {
                "poverty_line": [lines[z.text].value or z.text for z in each.survey.lines],
                "bottom_code": each.survey.bottom_code,
                "seed": int(stream_key(each.job.seed, f"validate/{number}")) >> 32,
            }
            job = each.job.model_copy(update=fixed)
            tasks.append(graph.task("validate", predict, job, shared, held))
    found, count = cluster.gather(graph, tasks, "Validating"), len(contenders.judged)
    return {label: found[place::count] for place, label in enumerate(contenders.judged)}


def _without_failures(
    folds: list[Fold],
    outcomes: dict[str, list[FoldPrediction | str]],
    reasons: dict[str, str],
    remarks: list[str],
) -> tuple[list[Fold], dict[str, list[FoldPrediction]]]:
    """Methods are compared on the same folds. What is left out goes in `reasons` and `remarks`."""
    failures = {
        label: {n: each for n, each in enumerate(own) if isinstance(each, str)}
        for label, own in outcomes.items()
    }
    hopeless = set.intersection(*map(set, failures.values()))  # the fold's fault
    lost, allowed = set[int](), _MOST_FAILURES * (len(folds) - len(hopeless))
    for label, failed in failures.items():
        if not failed:
            continue
        text = f"in {len(failed)} of {plural(len(folds), 'fold')}. {next(iter(failed.values()))}"
        if len(failed) - len(hopeless) > allowed or len(hopeless) > len(folds) / 2:
            reasons[label] = f"It failed {text}"
        else:
            lost |= failed.keys()
            remarks.append(f"{label!r} failed {text} No method is scored on a fold that failed.")
    kept = [n for n in range(len(folds)) if n not in lost]
    predictions = {
        label: [each for n in kept if isinstance(each := own[n], FoldPrediction)]
        for label, own in outcomes.items()
        if label not in reasons
    }
    if not predictions:
        raise none_can_be_judged(reasons)
    if all(folds[n].of_areas for n in kept):
        raise InputError(
            f"In each fold of clusters one of {listing(predictions)} failed, so they cannot be "
            "compared. Validate fewer at a time."
        )
    return [folds[n] for n in kept], predictions


def _limits(split: Split) -> list[str]:
    remarks, areas = [], len(split.survey.areas)
    if not split.holds_out_areas:
        remarks.append(
            f"The survey has fewer than {FEWEST_UNITS} areas, so none is held out whole, and "
            "nothing here tests the estimates of unsurveyed areas."
        )
    if split.cluster and split.units == areas:
        remarks.append(
            "No area has two clusters, so nothing here tests what an area gains by its own survey."
        )
    if rows := int(split.kept_back.sum()):
        remarks.append(
            f"Some folds kept {plural(rows, 'household')} for the fit and did not score them, as "
            "a rare level or term would otherwise have had no rows."
        )
    return remarks


def _replicates(job: Job) -> float:
    count = job.bootstrap if "bootstrap" in method_of(job).options else 0
    return count or math.inf
