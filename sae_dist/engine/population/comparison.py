"""On the driver: do the survey's covariates look like the census's?

Each survey row is set against the census's mean in its own area. So it does not matter which
areas the survey covers, nor how it shares its rows among them.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sae_dist.engine.population.pieces import Areas
from sae_dist.engine.population.rows import Piece
from sae_dist.engine.population.spec import ReadSpec
from sae_dist.engine.population.totals import CovariateSums, by_domain
from sae_dist.errors import Notice, counted_listing
from sae_dist.indicators.sample import Members
from sae_dist.inputs.formula.design import Design, Factor
from sae_dist.inputs.survey import Survey, TermMeans
from sae_dist.inputs.values.columns import numbers
from sae_dist.job import Job
from sae_dist.models.sampling.design import Clusters
from sae_dist.support.arrays import Array

# A gap is flagged if chance cannot explain it, and it is also large. With no weights it must be
# larger, as the survey may have favoured some households.
_STANDARD_ERRORS = 5
_DEVIATIONS, _DEVIATIONS_UNWEIGHTED = 0.25, 0.5
_MULTIPLE = 3  # a ratio of means that is large whatever their deviations
_ROUNDING = 1e-4
# From this many surveyed areas on, their spread reveals clusters that the job does not name.
_ENOUGH_AREAS = 20
_WEIGHTS_ADVICE = Notice(" If the survey has weights, set `survey_weight`.")


@dataclass(frozen=True)
class _CensusMeans:
    whole: Array  # by term
    by_area: Array  # (terms, surveyed areas)
    area_rows: Array  # 0 for the areas that the census lacks
    variance: Array  # by term, over the surveyed areas

    @classmethod
    def of(cls, pieces: Sequence[Piece], found: Sequence[CovariateSums], areas: int) -> Self:
        pairs = zip(pieces, found, strict=True)
        area = np.concatenate([piece.survey_area[each.keys[:, :1]] for piece, each in pairs])
        both = np.vstack([np.hstack([each.sizes[:, :2], each.of_households]) for each in found])
        (rows, households), sums = np.vsplit(by_domain(both, area, areas).T, [2])
        covered = households.sum() or 1
        squares = np.sum([each.squares for each in found], axis=0) / covered
        whole, means = both[:, 2:].sum(axis=0) / both[:, 1].sum(), sums.sum(axis=1) / covered
        by_area = sums / np.where(households > 0, households, 1)
        return cls(whole, by_area, rows, np.maximum(squares - means**2, 0))


@np.errstate(invalid="ignore", over="ignore")  # an undefined term is an error of its own
def compare_means(
    job: Job, survey: Survey, spec: ReadSpec, pieces: Sequence[Piece], sums: Sequence[CovariateSums]
) -> dict[str, TermMeans]:
    """By term, what run.json records."""
    census = _CensusMeans.of(pieces, sums, len(survey.areas))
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
        x, centre = survey.x[:, k], spec.conditioning.centre[k]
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
            # Other units also stretch the errors, which can hide the gap but not the ratio.
            relative = max(errors[0] / abs(mean), errors[1] / abs(expected))
            flagged |= abs(np.log(mean / expected)) > critical * relative
        record[term] = TermMeans(
            survey=float(f"{mean:.6g}"),
            expected=float(f"{expected:.6g}"),
            census=float(f"{centre + census.whole[k]:.6g}"),
            se=float(f"{se:.3g}"),
            flagged=bool(flagged),
        )
    return record


def report_gaps(
    comparison: dict[str, TermMeans], job: Job, design: Design, miscoded: set[str]
) -> list[Notice]:
    """A notice for each flagged term, unless a part's gap or a `miscoded` factor explains it."""
    explained = {
        text for text, f in design.factors.items() if isinstance(f, Factor) and f.column in miscoded
    }
    flagged = defaultdict(list)
    for term, figures in comparison.items():
        if figures["flagged"]:
            flagged[frozenset(text for text, _ in design.columns[term])].append(term)
    notices = []
    for factors, terms in flagged.items():
        if factors & explained or any(others < factors for others in flagged):
            continue
        term = max(terms, key=lambda t: abs(comparison[t]["survey"] - comparison[t]["expected"]))
        ours, theirs = comparison[term]["survey"], comparison[term]["expected"]
        notice = Notice(
            "{term!r} averages {ours:,.6g} in the survey and {theirs:,.6g} in the census of the "
            "same areas, which is more than sampling explains{ratio}. Check that both files give "
            "it the same units and codes.{advice}",
            term=term,
            ours=ours,
            theirs=theirs,
            ratio=_ratio(ours, theirs) if _is_multiple(ours, theirs) else "",
            advice="" if job.survey_weight else _WEIGHTS_ADVICE,
        )
        notices.append(notice)
    return notices


def report_survey_only_levels(
    survey: Survey, areas: Areas, found: Sequence[CovariateSums], unseen: Counter[tuple[str, str]]
) -> list[Notice]:
    """Levels that no census row has, though survey rows of the census's areas do."""
    inside = survey.x[areas.of_survey[survey.area] >= 0]
    ours = _rows_by_level(survey.design, np.count_nonzero(inside, axis=0), len(inside), Counter())
    nonzero = np.sum([each.nonzero for each in found], axis=0)
    rows = int(sum(each.sizes[:, 0].sum() for each in found))
    theirs = _rows_by_level(survey.design, nonzero, rows, unseen)
    lacking: dict[str, dict[str, int]] = defaultdict(dict)
    for (column, level), count in ours.items():
        if count and theirs[column, level] <= 0:
            lacking[column][level] = count
    return [
        Notice(
            "{column!r} has levels in the survey that the census never has: {levels}. Check that "
            "both files code it alike.",
            column=column,
            levels=counted_listing(levels),
        )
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


def _ratio(ours: float, theirs: float) -> Notice:
    times = float(f"{max(theirs / ours, ours / theirs):.3g}")
    if theirs / ours > 1:
        return Notice(": the census's is {times:,g} times as large", times=times)
    return Notice(": the survey's is {times:,g} times as large", times=times)
