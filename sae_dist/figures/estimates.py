"""Charts of the estimates: in rank order, beside direct estimates, and method by method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sae_dist.errors import plural
from sae_dist.figures import marks
from sae_dist.figures.chart import Chart
from sae_dist.figures.marks import BLUE, MOST_NAMED, ORANGE, Quantity, bars, dots, measure_axis
from sae_dist.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE_CLASSES, _AREAS_IN_A_CLASS = 5, 6


@dataclass(frozen=True)
class DomainFigures:
    """Arrays over the same domains. Any but `names` may hold NaN."""

    names: Array
    estimate: Array
    lower: Array
    upper: Array
    cv: Array
    n_survey: Array

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def joined(cls, parts: Sequence["DomainFigures"]) -> "DomainFigures":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, rows: Array | slice) -> "DomainFigures":
        return DomainFigures(*(column[rows] for column in vars(self).values()))


def ranked(ax: "Axes", values: DomainFigures, quantity: Quantity, ranks: str) -> None:
    """Points and intervals in the order given: by name if there is room, else by rank."""
    named, drawn = len(values) <= MOST_NAMED, min(len(values), marks.MOST_MARKS)
    rows = np.linspace(0, len(values) - 1, drawn).round().astype(int)  # all, or evenly spaced
    unsurveyed = values.n_survey[rows] == 0
    labels = ("surveyed", "not surveyed") if unsurveyed.any() else (None, None)
    groups = (rows[~unsurveyed], BLUE, labels[0], "o"), (rows[unsurveyed], ORANGE, labels[1], "D")
    for own, colour, label, shape in groups:
        at, estimate = own if named else own + 1, values.estimate[own]
        bars(ax, at, values.lower[own], values.upper[own], colour, upright=not named)
        x, y = (estimate, at) if named else (at, estimate)
        dots(ax, x, y, colour, label, drawn, marker=shape)
    measure_axis(ax.xaxis if named else ax.yaxis, quantity.name, share=quantity.is_share)
    if named:
        marks.name_rows(ax, values.names.tolist())
    else:
        measure_axis(ax.xaxis, ranks, whole=True)


def thinning(count: int) -> str:
    if count <= marks.MOST_MARKS:
        return ""
    return f" Of the {count:,}, {marks.MOST_MARKS} at evenly spaced ranks are drawn."


def ranking_chart(values: DomainFigures, quantity: Quantity, level: str, out_of: int) -> Chart:
    """`values` are in rank order, and are the first of `out_of`."""
    order = "highest" if values.estimate[0] >= values.estimate[-1] else "lowest"
    which = "The domains" if len(values) == out_of else f"The first {len(values):,} of {out_of:,}"
    reading = (
        "Lines are 95% intervals. Where two overlap by much, their order could be the other way."
        if np.isfinite(values.lower).any()
        else "This run has no errors, so nothing shows how sure the order is."
    )
    caption = f"{which}, the {order} first. {reading}{thinning(len(values))}"
    draw = partial(ranked, values=values, quantity=quantity, ranks=f"rank, the {order} first")
    rows = len(values) * (len(values) <= MOST_NAMED)
    return Chart("ranking", f"Estimates by {level}, in rank order", caption, draw, rows=rows)


def direct_chart(
    model: DomainFigures, direct: DomainFigures, quantity: Quantity, level: str, note: str
) -> Chart:
    size = model.n_survey
    cut = np.nan if np.isnan(size).any() else np.floor(np.median(size))
    large = size > cut

    def draw(ax: "Axes") -> None:
        labels = f"up to {cut:,.0f} surveyed", f"over {cut:,.0f} surveyed"
        groups = [(~large, ORANGE, labels[0], "D"), (large, BLUE, labels[1], "o")]
        for own, colour, label, shape in groups if large.any() else [(~large, BLUE, None, "o")]:
            x, y = model.estimate[own], direct.estimate[own]
            dots(ax, x, y, colour, label, len(model), marker=shape)
        _model_across_and_direct_up(ax, quantity)

    ours, theirs = (quantity.written(each.estimate.mean()) for each in (model, direct))
    caption = (
        f"Each point is one of {plural(len(model), 'surveyed domain')}. Direct estimates are noisy "
        "but nearly unbiased, so points should scatter on both sides of the line, and nearer to it "
        "where the survey is larger. A cloud steeper than the line is usual, as the model smooths "
        "that noise; one that lies to one side shows bias. The plain average of these domains is "
        f"{ours} by the model and {theirs} by the survey alone.{note}"
    )
    return Chart("direct", f"Model against direct estimates, by {level}", caption, draw)


def sums_chart(
    model: DomainFigures, direct: DomainFigures, quantity: Quantity, levels: list[str], note: str
) -> Chart:
    named, rows = len(model) <= MOST_NAMED, np.arange(len(model))

    def draw(ax: "Axes") -> None:
        if not named:
            bars(ax, model.estimate, direct.lower, direct.upper, ORANGE, upright=True)
            dots(ax, model.estimate, direct.estimate, BLUE)
            _model_across_and_direct_up(ax, quantity)
            return
        sides = (model, -0.17, BLUE, "model", "o"), (direct, 0.17, ORANGE, "direct", "D")
        for values, offset, colour, label, shape in sides:
            bars(ax, rows + offset, values.lower, values.upper, colour)
            dots(ax, values.estimate, rows + offset, colour, label, marker=shape)
        marks.name_rows(ax, model.names.tolist())
        measure_axis(ax.xaxis, quantity.name, share=quantity.is_share)

    judged = int(np.isfinite(direct.lower).sum())
    inside = int(np.sum((direct.lower <= model.estimate) & (model.estimate <= direct.upper)))
    verdict = "The direct estimates have no intervals here."
    if judged:
        verdict = (
            "The model's figure should lie within the 95% interval of nearly every direct "
            f"estimate, and does in {inside:,} of {judged:,}. Misses that are many, or all to one "
            "side, show bias."
        )
    caption = (
        "Over many areas the survey alone is more precise, so it can check what the model's "
        f"estimates add up to. {verdict}{note}"
    )
    title = f"Larger domains against direct estimates: {', '.join(levels)}"
    return Chart("sums", title, caption, draw, rows=len(model) * named)


def _model_across_and_direct_up(ax: "Axes", quantity: Quantity) -> None:
    """Both axes get one range, and the line on which they agree."""
    low, high = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot([low, high], [low, high], color=marks.INK, linewidth=1, zorder=4)
    ax.set(xlim=(low, high), ylim=(low, high))
    measure_axis(ax.xaxis, f"model: {quantity.name}", share=quantity.is_share)
    measure_axis(ax.yaxis, "direct estimate", share=quantity.is_share)


def cv_chart(
    model: DomainFigures, direct_cv: Array, limits: Sequence[float], level: str, error_measure: str
) -> Chart:
    """Every domain has the model's CV, and some have a direct one too."""
    paired, unsurveyed = np.isfinite(direct_cv), model.n_survey == 0
    classes = {"none": np.flatnonzero(unsurveyed)} if unsurveyed.any() else {}
    classes |= _size_classes(np.flatnonzero(paired), model.n_survey[paired])

    def draw(ax: "Axes") -> None:
        sides = (direct_cv, -0.12, ORANGE, "direct", "D"), (model.cv, 0.12, BLUE, "model", "o")
        for cv, offset, colour, label, shape in sides:
            spread = [np.quantile(cv[own], [0.1, 0.5, 0.9]) for own in classes.values()]
            (low, middle, high), at = np.transpose(spread), np.arange(len(classes)) + offset
            bars(ax, at, low, high, colour, upright=True)
            dots(ax, at, middle, colour, label, marker=shape, markersize=7)
        for limit in limits:
            marks.rule(ax, y=limit, linestyle=":", color=marks.INK)
        ax.set_xticks(range(len(classes)), list(classes), size=10)
        ax.set(xlim=(-0.5, len(classes) - 0.5), ylim=(0, None))
        ax.set_xlabel("households surveyed in the domain", color=marks.INK)
        measure_axis(ax.yaxis, "coefficient of variation (CV)", share=True)

    ratio = float(np.median(model.cv[paired] / direct_cv[paired]))
    lacking = int(np.sum(~paired & ~unsurveyed))
    left_out = f" Left out: {plural(lacking, 'surveyed domain')} with no direct CV." * (lacking > 0)
    caption = (
        "The CV is an estimate's error as a share of itself, so lower is better. Points are "
        "medians, and lines span the middle 80% of domains. The model should gain most where the "
        f"survey is smallest. In the median domain its CV is {ratio:.2f} times the direct one, if "
        f"the model holds (its error is the {error_measure}). Dotted lines mark the limits of "
        f"reliability, {' and '.join(f'{100 * each:.3g}%' for each in limits)}.{left_out}"
    )
    return Chart("cv", f"Precision against survey size, by {level}", caption, draw)


def _size_classes(rows: Array, sizes: Array) -> dict[str, Array]:
    """Classes of about equal counts, by their labels. Equal sizes stay together."""
    if np.isnan(sizes).any():
        return {"any": rows}
    count = int(np.clip(rows.size // _AREAS_IN_A_CLASS, 2, _SIZE_CLASSES))
    cuts = np.quantile(sizes, np.arange(1, count) / count, method="lower")
    of_row, classes = np.searchsorted(cuts, sizes), {}
    for own in (of_row == each for each in np.unique(of_row)):
        ends = dict.fromkeys(f"{end:.0f}" for end in (sizes[own].min(), sizes[own].max()))
        classes["\N{EN DASH}".join(ends)] = rows[own]
    return classes


def methods_chart(
    names: Array, estimates: Mapping[str, Array], quantity: Quantity, level: str
) -> Chart:
    """The domains are in the rank order of the first method."""
    named, rows = len(names) <= MOST_NAMED, np.arange(len(names))
    (first, lead), *others = estimates.items()

    def draw(ax: "Axes") -> None:
        for place, (label, values) in enumerate(estimates.items()):
            offset = 0.5 * (place / len(others) - 0.5)
            x, y = (values, rows + offset) if named else (rows + 1, values)
            colour = marks.COLOURS[place % len(marks.COLOURS)]
            style = {"marker": marks.SHAPES[place % len(marks.SHAPES)], "zorder": 3 + (place == 0)}
            dots(ax, x, y, colour, label, 0 if named else len(names) * len(estimates), **style)
        measure_axis(ax.xaxis if named else ax.yaxis, quantity.name, share=quantity.is_share)
        if named:
            marks.name_rows(ax, names.tolist())
        else:
            measure_axis(ax.xaxis, f"rank by {first}", whole=True)

    gaps = []
    for label, values in others:
        if (both := np.isfinite(values - lead)).any():
            gap = float(np.abs(values - lead)[both].mean())
            written = f"{100 * gap:.2g} points" if quantity.is_share else marks.number(gap)
            gaps.append(f"{label} by {written}")
    average = f" On average the others differ from it: {', '.join(gaps)}." * bool(gaps)
    caption = (
        f"Domains are in the rank order of {first}. Where methods agree, the estimate does not "
        "hinge on the choice among them. Look for one that lies to one side throughout, or at one "
        f"end.{average}"
    )
    title = f"Methods side by side, by {level}"
    return Chart("methods", title, caption, draw, rows=len(names) * named)
