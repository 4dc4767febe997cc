"""Charts of a validation: each method's extra error, and its bias at each line."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sae_dist.figures import marks
from sae_dist.figures.chart import Chart
from sae_dist.figures.marks import BLUE, ORANGE, bars, dots, measure_axis
from sae_dist.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def error_chart(methods: Sequence[str], excess: Array, lower: Array, upper: Array) -> Chart:
    is_worse = lower > 0

    def draw(ax: "Axes") -> None:
        rows = np.arange(len(methods))
        kinds = (~is_worse, BLUE, "best, or close to it", "o"), (is_worse, ORANGE, "worse", "D")
        for own, colour, label, shape in kinds:
            bars(ax, rows[own], lower[own], upper[own], colour)
            dots(ax, excess[own], rows[own], colour, label, marker=shape, markersize=6)
        marks.rule(ax, x=0, color=marks.INK)
        marks.name_rows(ax, methods)
        measure_axis(ax.xaxis, "squared error above the best method's", share=True)

    caption = (
        "Further left is better. Lines are 95% intervals of each method's difference from the "
        "best. Where one crosses 0, this survey cannot tell the two apart."
    )
    return Chart("validation", "Error on held-out households", caption, draw, 2 * len(methods))


def bias_chart(methods: Sequence[str], name: str, lines: Mapping[str | None, Array]) -> Chart:
    """For each line, the biases and the reach of their intervals, shaped (2, methods)."""

    def draw(ax: "Axes") -> None:
        for place, (line, (bias, reach)) in enumerate(lines.items()):
            at = np.arange(len(methods)) + 0.6 * ((place + 0.5) / len(lines) - 0.5)
            colour, shape = marks.COLOURS[place], marks.SHAPES[place]
            bars(ax, at, bias - reach, bias + reach, colour)
            dots(ax, bias, at, colour, line and f"line {line}", marker=shape, markersize=6)
        marks.rule(ax, x=0, color=marks.INK)
        marks.name_rows(ax, methods)
        measure_axis(ax.xaxis, "predicted over observed, less 1", share=True)

    caption = (
        "A method to the right of 0 overstates it, over all held-out households. Lines are 95% "
        "intervals. A bias is shared by all areas, so it stays when they are added up."
    )
    rows = len(methods) * max(len(lines), 2)
    return Chart("validation-bias", f"Bias in the {name}", caption, draw, rows)
