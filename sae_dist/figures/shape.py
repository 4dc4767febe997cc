"""Charts of what the adaptive model chose: the shape of its errors, its mean and its spread."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sae_dist.figures.chart import Chart
from sae_dist.figures.marks import BLUE, INK, RED, Z_95, dots, floats, key, measure_axis
from sae_dist.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Digest = Mapping[str, Any]
_INDEX = "predicted welfare, in standard deviations"


def errors_chart(shape: Digest) -> Chart:
    own = shape["errors"]
    at, mixture, is_mixed = floats(own["at"]), floats(own["mixture"]), own["components"] > 1

    def draw(ax: "Axes") -> None:
        dots(ax, floats(own["middles"]), floats(own["observed"]), BLUE, "survey")
        ax.plot(at, mixture, color=RED, **key("fitted mixture" if is_mixed else "fitted normal"))
        if is_mixed:
            ax.plot(at, floats(own["normal"]), color=INK, linestyle="--", **key("one normal"))
        measure_axis(ax.xaxis, "household error, on the log scale")
        ax.set_yscale("log")
        ax.set_ylabel("density")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        ax.set_ylim(mixture.min() / 2, mixture.max() * 2)

    caption = (
        "How common each size of error is, on a log scale that brings out the tails. The points "
        "should follow the red line."
    )
    if is_mixed:
        caption += (
            " The dashed line is what the textbook model assumes. Where it lies above the points "
            "on the left, that model finds too many poor households."
        )
    return Chart("shape-errors", "The shape of the errors", caption, draw)


def mean_chart(shape: Digest) -> Chart:
    index, fitted = (floats(shape["fitted"][name]) for name in ("x", "mean"))
    weights = np.sqrt(shape["fitted"]["n"])
    line = np.polyval(np.polyfit(index, fitted, 1, w=weights), index) if index.size > 1 else fitted

    def draw(ax: "Axes") -> None:
        ax.axhline(0, color=INK, linestyle="--", linewidth=1, **key("a straight mean"))
        _compare(ax, shape["observed"], shape["fitted"], line)
        measure_axis(ax.xaxis, _INDEX)
        measure_axis(ax.yaxis, "log welfare, less a straight line")

    caption = (
        "How far mean welfare lies from a straight line, in slices of the households from the "
        "poorest by their covariates to the richest, with 95% intervals. The red line should "
        "follow the points. If it rises on the left, the poorest are less poor than a straight "
        "line has them."
    )
    return Chart("shape-mean", "The bend of the mean", caption, draw)


def spread_chart(shape: Digest) -> Chart:
    by_k = shape["sizes_by_k"]

    def draw(ax: "Axes") -> None:
        _compare(ax, shape["observed_size"], shape["fitted_size"], np.zeros(1))
        measure_axis(ax.xaxis, "size by the covariates, over the typical one" if by_k else _INDEX)
        measure_axis(ax.yaxis, "mean size of the errors")
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])

    first, last = ("most predictable", "least") if by_k else ("poorest", "richest")
    caption = (
        "How far households lie from their prediction on average, on the log scale, in slices "
        f"from the {first} by their covariates to the {last}, with 95% intervals. The red line "
        "should follow the points. The textbook model would be flat."
    )
    return Chart("shape-spread", "The spread of the errors", caption, draw)


def _compare(ax: "Axes", observed: Digest, fitted: Digest, less: Array) -> None:
    index, mean = floats(observed["x"]), floats(observed["mean"]) - less
    # What the fitted values vary by within a slice is no error.
    variance = np.maximum(floats(observed["sd"]) ** 2 - floats(fitted["sd"]) ** 2, 0)
    reach = Z_95 * np.sqrt(variance / observed["n"])
    ax.vlines(index, mean - reach, mean + reach, color=BLUE, linewidth=1)
    dots(ax, index, mean, BLUE, "survey")
    ax.plot(index, floats(fitted["mean"]) - less, color=RED, **key("fitted"))
