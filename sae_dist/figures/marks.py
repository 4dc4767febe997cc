"""The colours, marks and axes that the charts share.

A mark that is given a `label` goes in the legend.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sae_dist.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

INK, RULE, BAND = "#333333", "#999999", "#e4e4e4"
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = BLUE, ORANGE, GREEN, RED, *_ = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#000000",
)  # fmt: skip
SHAPES = "osD^vP"
MOST_NAMED = 40  # rows that have their names down the side
MOST_MARKS = 400  # beyond this, points are drawn as an image and intervals are thinned
Z_95 = 1.959964


@dataclass(frozen=True)
class Quantity:
    name: str
    is_share: bool = False

    def written(self, value: float) -> str:
        return f"{value:.1%}" if self.is_share else number(value)


def number(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"


def printable(text: str) -> str:
    """XML has no place for control characters, nor a label for line breaks."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def shortened(name: str, most: int = 24) -> str:
    """Both ends are kept, as crossed labels and terms differ at either."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def floats(values: Any) -> Array:
    """None becomes NaN."""
    return np.array(values, float)


def key(label: str | None) -> dict[str, Any]:
    return {} if label is None else {"label": shortened(label, 44), "gid": "key"}


def dots(
    ax: "Axes", x: Any, y: Any, colour: str, label: str | None = None, among: int = 0, **style: Any
) -> None:
    """`among` counts the points of the whole chart, if there are others."""
    if not np.size(x):
        return
    crowd = max(among, np.size(x))
    size = 5 if crowd <= 60 else 3.5 if crowd <= MOST_MARKS else 2.5
    style = {"marker": "o", "markersize": size, "markeredgewidth": 0, "zorder": 3} | style
    ax.plot(x, y, linestyle="none", color=colour, **style, **key(label))
    if crowd > MOST_MARKS:
        ax.lines[-1].set(rasterized=True, alpha=max(0.25, min(0.7, 20 / math.sqrt(crowd))))


def bars(ax: "Axes", at: Any, low: Any, high: Any, colour: str, *, upright: bool = False) -> None:
    """Intervals, as one broken line: far smaller and quicker than a line each."""
    gaps = np.full(np.size(at), np.nan)
    along, across = np.column_stack([low, high, gaps]).ravel(), np.repeat(at, 3)
    x, y = (across, along) if upright else (along, across)
    width = 1.5 if np.size(at) <= 60 else 0.8
    ax.plot(x, y, color=colour, linewidth=width, alpha=0.55, rasterized=np.size(at) > MOST_MARKS)


def rule(ax: "Axes", *, x: float | None = None, y: float | None = None, **style: Any) -> None:
    style = {"color": RULE, "linewidth": 1, "zorder": 1, **style}
    if x is not None:
        ax.axvline(x, **style)
    if y is not None:
        ax.axhline(y, **style)


def name_rows(ax: "Axes", names: Sequence[str]) -> None:
    """The rows are at 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [shortened(name) for name in names], size=10)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color=BAND)
    ax.set_axisbelow(True)


def measure_axis(axis: "Axis", title: str, *, share: bool = False, whole: bool = False) -> None:
    """Every tick gives its whole value: matplotlib's offsets and powers are easily missed."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    def written(value: float, _: Any) -> str:
        value = 0.0 if abs(value) < 1e-9 * np.ptp(axis.get_view_interval()) else value
        if share:
            return f"{100 * value:,.6g}%"
        return f"{value:.12f}".rstrip("0") if 1e-8 < abs(value) < 1e-4 else f"{value:,.10g}"

    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10], integer=whole))
    axis.set_major_formatter(FuncFormatter(written))
    axis.set_label_text(shortened(title, 56), color=INK)
