"""The charts of a result: which rows of its table go into each, and which the report shows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from sae_dist.errors import InputError, listing, plural, suggest
from sae_dist.figures import estimates as drawn
from sae_dist.figures.chart import Chart
from sae_dist.figures.diagnostics import covariates_chart
from sae_dist.figures.estimates import DomainFigures
from sae_dist.figures.marks import MOST_NAMED, Quantity
from sae_dist.job.job import NATIONAL
from sae_dist.models.diagnostics.digests import FEWEST
from sae_dist.models.diagnostics.plots import SHAPES, ModelCharts
from sae_dist.results.choice import Choice, choose, is_head_count
from sae_dist.results.maps.shading import is_share
from sae_dist.results.ranking.ties import rank_order, tied
from sae_dist.results.stored import reviewed
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.freedom import ENOUGH_FREEDOM, FREEDOM
from sae_dist.results.summary import cv_thresholds
from sae_dist.support.arrays import Array

LineName = str | float | None
_FIGURES = ["estimate", "lower", "upper", "cv"]
_DIAGNOSTICS = (  # the methods of `ModelCharts`, with their arguments
    *(("shape", of) for of in SHAPES),
    ("qq", "residuals"),
    ("residuals",),
    ("qq", "area_effects"),
    ("qq", "subarea_effects"),
    ("area_effects",),
    ("influence", "areas"),
    ("influence", "households"),
    ("profile",),
)
_NAMES = {"fgt0": "poverty rate", "fgt1": "poverty gap", "fgt2": "poverty severity"}
_NAMES |= {"mean": "mean welfare", "median": "median welfare", "gini": "Gini coefficient"}
_OTHER_INDICATOR = (
    "The method does not estimate this indicator at this line. In Python, a result's plot methods "
    "draw its own."
)


@dataclass(frozen=True)
class Absent:
    section: str
    method: str | None
    reason: str


class Charts:
    """Of one indicator: by default the poverty rate, or else the first, at its first line.

    Each method raises `InputError` if the result has no such chart.
    """

    def __init__(
        self, contents: Contents, indicator: str | None = None, line: LineName = None
    ) -> None:
        self._contents, self._given = contents, (indicator, line)
        self._records = contents.run["methods"]

    def choose(self, level: str | None, method: str | None) -> Choice:
        (indicator, line), table = self._given, self._contents.table
        if indicator is None:
            if method is not None:
                table = table[table["method"] == self._known(method)]
            names = table["indicator"].unique().tolist()
            indicator = next(filter(is_head_count, names), names[0])
            first = table["line"].iloc[int((table["indicator"] == indicator).to_numpy().argmax())]
            line = first if line is None and pd.notna(first) else line
        return choose(self._contents, indicator, level, method, line)

    def ranking(self, level: str | None, method: str | None, top: int | None = None) -> Chart:
        if top is not None and (not isinstance(top, int | np.integer) or top < 1):
            raise InputError(f"`top` must be a whole number of at least 1, not {top!r}.")
        choice = self.choose(level, method)
        values = _values(choice.rows.assign(estimate=tied(choice.rows["estimate"].to_numpy())))
        values = values[_rank_order(choice)]
        chart = drawn.ranking_chart(values[:top], _quantity(choice), choice.level, len(values))
        return replace(chart, method=choice.method)

    def direct(self, level: str | None, method: str | None) -> Chart:
        choice = self.choose(level, method or self._first_model(level))
        model, direct = self._pairs(choice)
        note = reviewed.weights_note(self._contents, self._review, choice.method)
        if few := int(choice.rows["n_survey"].between(1, FEWEST - 1).sum()):
            note += f" Left out: {plural(few, 'domain')} with fewer than {FEWEST} surveyed."
        chart = drawn.direct_chart(model, direct, _quantity(choice), choice.level, note)
        return replace(chart, method=choice.method)

    def cv(self, level: str | None, method: str | None) -> Chart:
        choice = self.choose(level, method or self._first_model(level))
        self._pairs(choice)  # for its refusals
        model, direct = _values(choice.rows), self._direct(choice)
        if np.isnan(model.cv).all():
            raise InputError(
                f"The estimates of {choice.indicator!r} have no errors, so there is no gain in "
                "precision to draw. Run with a `bootstrap`."
            )
        if not (direct.cv > 0)[kept := np.isfinite(model.cv)].any():
            raise InputError(
                f"No domain of {choice.level!r} has a direct CV of {choice.indicator!r}, so there "
                "is no gain in precision to draw. That takes several clusters in a domain, and "
                "some variation among them."
            )
        error_measure = self._records[choice.method]["error_measure"]
        direct_cv = np.where(direct.cv > 0, direct.cv, np.nan)[kept]
        limits = cv_thresholds(self._contents)
        chart = drawn.cv_chart(model[kept], direct_cv, limits, choice.level, error_measure)
        caption = chart.caption + self._few_clusters([choice], "CV is itself unsure, and often low")
        return replace(chart, caption=caption, method=choice.method)

    def sums(self, levels: list[str] | None, method: str | None) -> Chart:
        method = self._known(method or self._first_model(levels[0] if levels else None))
        if not (levels := levels or next(iter(self.sum_levels(method)), None)):
            raise InputError(
                "There is no level above the areas at which to check their sums. Add one to the "
                'job, such as levels = ["national"].'
            )
        choices = [self.choose(level, method) for level in levels]
        pairs = [self._pairs(choice) for choice in choices]
        model, direct = (DomainFigures.joined(side) for side in zip(*pairs, strict=True))
        if len(set(levels) - {NATIONAL}) > 1:  # two levels may both have a domain "1"
            prefixes = np.array(["" if at == NATIONAL else f"{at} " for at in levels], object)
            sizes = [len(own) for own, _ in pairs]
            model = replace(model, names=np.repeat(prefixes, sizes) + model.names)
        note = " The method is benchmarked, so at that level it meets its targets by construction."
        note *= "benchmark_targets" in self._records[method]
        note += self._few_clusters(choices, "interval is wide, and checks little")
        note += reviewed.weights_note(self._contents, self._review, method)
        chart = drawn.sums_chart(model, direct, _quantity(choices[0]), levels, note)
        return replace(chart, method=method)

    def sum_levels(self, method: str) -> list[list[str]]:
        """The levels above the areas, coarsest first: as many together as can be named."""
        table, sizes, failure = self._contents.table, {}, None
        rows = table["level"][table["method"] == method].value_counts(sort=False)
        for level in rows.index[rows < rows[self._contents.area_level]]:
            try:
                sizes[level] = len(self._pairs(self.choose(level, method))[0])
            except InputError as error:
                failure = error
        if failure and not sizes:
            raise failure
        order = sorted(sizes, key=sizes.__getitem__)
        together = int(np.sum(np.cumsum([sizes[level] for level in order]) <= MOST_NAMED))
        return [order[:together]] * (together > 0) + [[level] for level in order[together:]]

    def methods(self, level: str | None) -> Chart:
        first = self.choose(level, None)
        names = first.rows["domain"].to_numpy(object)[_rank_order(first)]
        estimates = {}
        for label in self.having(first.level):
            rows = choose(self._contents, first.indicator, first.level, label, first.line).rows
            estimates[label] = rows.set_index("domain")["estimate"].reindex(names).to_numpy(float)
        if len(estimates) < 2:
            raise InputError(
                f"Only {first.method!r} estimates {first.indicator!r} by {first.level!r}, so there "
                "are no methods to set side by side. List several in the job's `method`."
            )
        return drawn.methods_chart(names, estimates, _quantity(first), first.level)

    def having(self, level: str | None) -> list[str]:
        """The methods that estimate the indicator there."""
        first, table = self.choose(level, None), self._contents.table
        rows = (table["level"] == first.level) & (table["indicator"] == first.indicator)
        if first.line:
            rows &= table["line"] == first.line
        return table["method"][rows].unique().tolist()

    def covariates(self, method: str | None) -> Chart:
        label = self._known(method or self._first_with("comparison"))
        if not (comparison := self._records[label].get("comparison")):
            raise InputError(
                "No covariates were compared between survey and census: that needs a model with "
                "covariates, a survey of households and a census."
            )
        return replace(covariates_chart(comparison), method=label)

    def model(self, method: str | None) -> ModelCharts:
        """By default the first that has one. Fay-Herriot has a model for each indicator."""
        label = self._known(method or self._first_with("fit"))
        if not (file := self._records[label]["fit"]):
            raise InputError(f"Method {label!r} fits no model, so it has no diagnostics.")
        record = self._contents.fits[file]
        evidence = reviewed.entry_of(self._review, "models", label)
        choice = self.choose(None, label)
        if "indicator" in record:
            fits = [record, *record.get("other_indicators", [])]
            measures = [(each["indicator"], each["line"]) for each in fits]
            place = measures.index((choice.indicator, choice.line))
            record = fits[place]
            evidence = [evidence, *evidence.get("other_indicators", [evidence] * place)][place]
        return ModelCharts(record, evidence, label)

    @cached_property
    def _review(self) -> reviewed.Review:
        return reviewed.read_review(self._contents.attachments)

    def _known(self, method: str) -> str:
        if method not in (labels := self._records):
            raise InputError(f"The result has no method {method!r}. {suggest(str(method), labels)}")
        return method

    def _first_with(self, key: str) -> str:
        return max(self._records, key=lambda label: bool(self._records[label].get(key)))

    def _first_model(self, level: str | None) -> str:
        for label in (labels := self.having(level)):
            if not self._contents.method(label).traits.is_direct:
                return label
        raise InputError(
            f"Only {listing(labels)} estimates that, so there is no model to compare with direct "
            "estimates. Add one to the job's `method`."
        )

    def _direct(self, choice: Choice) -> DomainFigures:
        found = reviewed.direct_rows(self._contents, self._review, choice)
        return _values(choice.rows.assign(**{name: found[name].to_numpy() for name in _FIGURES}))

    def _few_clusters(self, choices: list[Choice], outcome: str) -> str:
        rows = pd.concat(reviewed.direct_rows(self._contents, self._review, c) for c in choices)
        few = int((rows[FREEDOM].between(1, ENOUGH_FREEDOM - 1) & rows["lower"].notna()).sum())
        return (
            f" In {plural(few, 'domain')} the survey has under {ENOUGH_FREEDOM} degrees of "
            f"freedom, so the direct {outcome}."
        ) * (few > 0)

    def _pairs(self, choice: Choice) -> tuple[DomainFigures, DomainFigures]:
        model, direct = _values(choice.rows), self._direct(choice)
        if not (both := np.isfinite(model.estimate + direct.estimate)).any():
            raise InputError(
                f"No domain of {choice.level!r} has both a model's and a direct estimate of "
                f"{choice.indicator!r}. That takes {FEWEST} surveyed households in a domain that "
                "is not withheld."
            )
        return model[both], direct[both]


def charts_of(
    contents: Contents, indicator: str, line: str | None
) -> tuple[list[Chart], list[Absent]]:
    """All that the report shows, and why each of the others cannot be drawn. None is drawn yet."""
    charts, made, absent = Charts(contents, indicator, line), list[Chart](), []

    @contextmanager
    def attempt(section: str, method: str | None) -> Iterator[Callable[[Chart], None]]:
        try:
            yield lambda chart: made.append(replace(chart, section=section, method=method))
        except InputError as error:
            absent.append(Absent(section, method, str(error)))

    records, labels = contents.run["methods"], charts.having(None)
    if len(records) > 1:
        with attempt("sure", None) as add:
            add(charts.methods(None))
    for label in (label for label in records if not contents.method(label).traits.is_direct):
        if label not in labels:
            absent.append(Absent("sure", label, _OTHER_INDICATOR))
            continue
        for make in (charts.direct, charts.cv):
            with attempt("sure", label) as add:
                add(make(None, label))
        with attempt("sure", label) as add:
            for levels in charts.sum_levels(label) or [[]]:
                add(charts.sums(levels, label))
    fits, comparisons = [], []
    for label, record in records.items():
        if (file := record["fit"]) and file not in fits:  # methods can share a fit
            fits.append(file)
            model = cache(partial((charts if label in labels else Charts(contents)).model, label))
            for name, *arguments in _DIAGNOSTICS:
                has_subareas, is_adaptive = map(contents.fits[file].get, ("sigma2_b", "adaptive"))
                is_expected = has_subareas or arguments != ["subarea_effects"]
                if is_expected and (is_adaptive or name != "shape"):
                    with attempt("model", label) as add:
                        add(getattr(model(), name)(*arguments))
        if file and record["comparison"] not in comparisons:
            comparisons.append(record["comparison"])
            with attempt("model", label) as add:
                add(charts.covariates(label))
    return made, list(dict.fromkeys(absent))


def _values(rows: pd.DataFrame) -> DomainFigures:
    figures = (rows[name].to_numpy(float, na_value=np.nan) for name in [*_FIGURES, "n_survey"])
    return DomainFigures(rows["domain"].to_numpy(object), *figures)


def _rank_order(choice: Choice) -> Array:
    """The rows that have an estimate, the poorest first."""
    estimate = choice.rows["estimate"].to_numpy(float)
    if np.isnan(estimate).all():
        raise InputError(
            f"No domain of {choice.level!r} has an estimate of {choice.indicator!r} that can be "
            "shown: all are withheld, or it does not exist in them."
        )
    return rank_order(estimate, choice.indicator)


def _quantity(choice: Choice) -> Quantity:
    name, line = _NAMES.get(choice.indicator, choice.indicator), choice.line
    if line is not None:
        amount = pd.to_numeric(line, errors="coerce")
        name += f" (line {line if pd.isna(amount) else format(amount, ',.7g')})"
    return Quantity(name, is_share(choice.indicator))
