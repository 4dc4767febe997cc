"""On the driver: do the survey's covariates look like the census's?

Each survey row is set against the census's mean in its own area. So it does not matter which
areas the survey covers, nor how it shares its rows among them.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sae_dist.engine.population.pieces import Areas
from sae_dist.engine.population.rows import Piece, Recipe
from sae_dist.engine.population.scan import Scan
from sae_dist.errors import Notes, counted_listing
from sae_dist.indicators.sample import Members
from sae_dist.inputs.formula.design import Design, Factor
from sae_dist.inputs.survey import Survey
from sae_dist.inputs.values.columns import numbers
from sae_dist.job import Job
from sae_dist.models.sampling.design import Clusters
from sae_dist.support.arrays import Array

if TYPE_CHECKING:
    from sae_dist.engine.population.population import Population

# A gap is flagged if chance cannot explain it, and it is also large. With no weights it must be
# larger, as the survey may have favoured some households.
_STANDARD_ERRORS = 5
_DEVIATIONS, _DEVIATIONS_UNWEIGHTED = 0.25, 0.5
_MULTIPLE = 3  # a ratio of means that is large whatever their deviations
_ROUNDING = 1e-4
# From this many surveyed areas on, their spread reveals clusters that the job does not name.
_ENOUGH_AREAS = 20


class RunNotes(Notes):
    """Notes that also keep what the latest scan of the census saw, even if it ended in errors."""

    def __init__(self) -> None:
        super().__init__()
        self.areas: Areas | None = None
        self.comparison: dict[str, dict[str, Any]] | None = None
        self.population: Population | None = None  # of a scan that ended without errors
        self.doubts: list[str] = []  # of every scan: warnings, unless errors came first


@dataclass(frozen=True)
class _CensusMeans:
    whole: Array  # by term
    by_area: Array  # (terms, surveyed areas)
    area_rows: Array  # 0 for the areas that the census lacks
    variance: Array  # by term, over the surveyed areas

    @classmethod
    def of(cls, pieces: Sequence[Piece], scans: Sequence[Scan], areas: int) -> "_CensusMeans":
        found = [scan.covariates for scan in scans]
        sums, (rows, households) = np.zeros((found[0].total.size, areas)), np.zeros((2, areas))
        for piece, each in zip(pieces, found, strict=True):
            own = piece.survey_area[each.areas]
            sums[:, own] += each.sums
            rows[own] += each.area_rows
            households[own] += each.area_households
        covered = households.sum() or 1
        squares = np.sum([each.squares for each in found], axis=0) / covered
        return cls(
            np.sum([each.total for each in found], axis=0) / sum(each.households for each in found),
            sums / np.where(households > 0, households, 1),
            rows,
            np.maximum(squares - (sums.sum(axis=1) / covered) ** 2, 0),
        )


@np.errstate(invalid="ignore", over="ignore")  # an undefined term is an error of its own
def compare_means(
    job: Job, survey: Survey, recipe: Recipe, pieces: Sequence[Piece], scans: Sequence[Scan]
) -> dict[str, dict[str, Any]]:
    """By term, what run.json records."""
    census = _CensusMeans.of(pieces, scans, len(survey.areas))
    weight = _design_weights(job, survey) * (census.area_rows[survey.area] > 0)
    if not weight.any() or not any(survey.design.columns.values()):
        return {}
    weight /= weight.sum()
    area_weight = np.bincount(survey.area, weight)
    clusters = Clusters.of(survey, job.model_copy(update={"fpc": None}))
    everyone = Members(np.zeros((1, weight.size), int), 1)
    n_areas = np.count_nonzero(area_weight)
    # A survey that misses a long tail understates its own variance. The census knows better.
    variance_factor = np.sum(weight**2)
    if job.census_is_sample:
        variance_factor += np.sum(area_weight**2 / np.maximum(census.area_rows, 1))
    least = _DEVIATIONS if job.survey_weight else _DEVIATIONS_UNWEIGHTED
    critical = _critical_value(clusters, weight)

    record = {}
    for k, (term, parts) in enumerate(survey.design.columns.items()):
        if not parts or not np.isfinite(census.whole[k] + census.variance[k]):
            continue
        x, centre = survey.x[:, k], recipe.conditioning.centre[k]
        mean = np.sum(weight * x)
        expected = centre + np.sum(area_weight * census.by_area[k])
        gap = mean - expected
        influence = weight * (x - centre - census.by_area[k, survey.area] - gap)
        by_design = clusters.variance(everyone, influence[:, None])[0, 0]
        if not job.cluster and n_areas >= _ENOUGH_AREAS:
            by_design = max(by_design, np.sum(np.bincount(survey.area, influence) ** 2))
        errors = by_design**0.5, (variance_factor * census.variance[k]) ** 0.5
        se = max(errors)
        deviation = min(census.variance[k], np.sum(weight * (x - mean) ** 2)) ** 0.5
        large = abs(gap) > max(least * deviation, _ROUNDING * (abs(mean) + abs(centre)))
        flagged = large and abs(gap) > critical * se
        if abs(gap) > _ROUNDING * abs(centre) and _is_multiple(mean, expected):
            # Other units also scale the errors, which can hide the gap but not the ratio.
            relative = max(errors[0] / abs(mean), errors[1] / abs(expected))
            flagged |= abs(np.log(mean / expected)) > critical * relative
        figures = {"survey": mean, "expected": expected, "census": centre + census.whole[k]}
        record[term] = {name: float(f"{value:.6g}") for name, value in figures.items()} | {
            "se": float(f"{se:.3g}"),
            "flagged": bool(flagged),
        }
    return record


def report_gaps(
    comparison: dict[str, dict[str, Any]], job: Job, design: Design, miscoded: set[str]
) -> list[str]:
    """A message for each flagged term, unless a part's gap or a `miscoded` factor explains it."""
    explained = {
        text for text, f in design.factors.items() if isinstance(f, Factor) and f.column in miscoded
    }
    flagged = defaultdict(list)
    for term, figures in comparison.items():
        if figures["flagged"]:
            flagged[frozenset(text for text, _ in design.columns[term])].append(term)
    messages = []
    for factors, terms in flagged.items():
        if factors & explained or any(others < factors for others in flagged):
            continue
        term = max(terms, key=lambda t: abs(comparison[t]["survey"] - comparison[t]["expected"]))
        ours, theirs = comparison[term]["survey"], comparison[term]["expected"]
        unweighted = "" if job.survey_weight else " If the survey has weights, set `survey_weight`."
        messages.append(
            f"{term!r} averages {ours:,.6g} in the survey and {theirs:,.6g} in the census of the "
            f"same areas, which is more than sampling explains{_ratio(ours, theirs)}. Check that "
            f"both files give it the same units and codes.{unweighted}"
        )
    return messages


def report_survey_only_levels(
    survey: Survey, areas: Areas, scans: Sequence[Scan], unseen: Counter[tuple[str, str]]
) -> list[str]:
    """Levels that no census row has, though survey rows of the census's areas do."""
    inside = survey.x[areas.of_survey[survey.area] >= 0]
    ours = _rows_by_level(survey.design, np.count_nonzero(inside, axis=0), len(inside), Counter())
    found = [scan.covariates for scan in scans]
    nonzero, rows = np.sum([each.nonzero for each in found], axis=0), sum(f.rows for f in found)
    theirs = _rows_by_level(survey.design, nonzero, rows, unseen)
    lacking: dict[str, dict[str, int]] = defaultdict(dict)
    for (column, level), count in ours.items():
        if count and theirs[column, level] <= 0:
            lacking[column][level] = count
    return [
        f"{column!r} has levels in the survey that the census never has: {counted_listing(levels)}"
        ". Check that both files code it alike."
        for column, levels in lacking.items()
    ]


def _rows_by_level(
    design: Design, nonzero: Array, rows: int, unseen: Counter[tuple[str, str]]
) -> dict[tuple[str, str], int]:
    """Read off the model's columns, for the factors that are a term on their own."""
    counts = dict(zip(design.columns.values(), nonzero.tolist(), strict=True))
    by_level: dict[tuple[str, str], int] = {}
    for text, factor in design.factors.items():
        if isinstance(factor, Factor) and ((text, 1),) in counts:
            others = [counts[((text, k),)] for k in range(1, len(factor.levels))]
            unknown = sum(n for (column, _), n in unseen.items() if column == factor.column)
            own = zip(factor.levels, [rows - unknown - sum(others), *others], strict=True)
            by_level |= {(factor.column, level): count for level, count in own}
    return by_level


def _design_weights(job: Job, survey: Survey) -> Array:
    """From the table, since `survey.weight` is 1 unless the method itself uses weights."""
    if not job.survey_weight:
        return np.ones(survey.area.size)
    weight = numbers(survey.table[job.survey_weight])[0].astype(float)
    return np.where(np.isfinite(weight) & (weight > 0), weight, 0.0)


def _critical_value(clusters: Clusters, weight: Array) -> float:
    """Student's t at the tail of `_STANDARD_ERRORS`, by Wallace's approximation."""
    used = np.unique(clusters.of_row[weight > 0])
    freedom = max(used.size - np.unique(clusters.stratum[used]).size, 4)
    normal = _STANDARD_ERRORS * (8 * freedom + 3) / (8 * freedom + 1)
    return float(np.sqrt(freedom * np.expm1(normal**2 / freedom)))


def _is_multiple(ours: float, theirs: float) -> bool:
    return ours * theirs > 0 and not 1 / _MULTIPLE < theirs / ours < _MULTIPLE


def _ratio(ours: float, theirs: float) -> str:
    if not _is_multiple(ours, theirs):
        return ""
    larger, ratio = ("census", theirs / ours) if theirs / ours > 1 else ("survey", ours / theirs)
    return f": the {larger}'s is {float(f'{ratio:.3g}'):,g} times as large"
