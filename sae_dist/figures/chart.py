"""A chart: what it says in words, and how to draw it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTH, HEIGHT = 5.5, 3.8  # inches


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    caption: str  # what it shows, and what to look for
    draw: Callable[["Axes"], None]
    rows: int = 0  # the names down its side, which set its height
    section: str = "model"  # of the report
    method: str | None = None

    @property
    def height(self) -> float:
        return max(1.3 + 0.21 * self.rows, 2.0) if self.rows else HEIGHT

    def svg(self) -> str:
        """An element for a page, which shows the title and the caption itself."""
        from sae_dist.figures.canvas import as_svg

        return as_svg(self)

    def figure(self, ax: "Axes | None" = None) -> "Figure":
        """A figure of its own, with the caption; or else drawn on `ax`, without."""
        from sae_dist.figures.canvas import as_figure

        return as_figure(self, ax)
