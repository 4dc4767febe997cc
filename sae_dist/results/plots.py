"""The report's figures, as methods of a result."""

from typing import TYPE_CHECKING, Any

from sae_dist.results.charts import Charts, LineName
from sae_dist.results.stored.folder import Contents

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """Each returns a matplotlib figure with a caption, or draws on `ax` without one.

    By default they show the poverty rate, or else the first indicator, in the areas, by the first
    method that can give the figure.
    """

    _contents: Contents

    def plot_map(
        self,
        indicator: str | None = None,
        *,
        level: str | None = None,
        method: str | None = None,
        line: LineName = None,
        shapes: Any = None,
        shapes_key: str | list[str] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """A choropleth, on the job's boundaries or else on `shapes`: a file or a GeoDataFrame."""
        from sae_dist.figures.canvas import check_axes, shown_in_notebooks
        from sae_dist.results.maps.boundaries import with_shapes
        from sae_dist.results.maps.choropleth import draw_map

        check_axes(ax)
        choice = Charts(self._contents, indicator, line).choose(level, method)
        figure = draw_map(with_shapes(self._contents, shapes, shapes_key), choice, ax)
        return shown_in_notebooks(figure) if ax is None else figure

    def plot_ranking(
        self,
        indicator: str | None = None,
        *,
        level: str | None = None,
        method: str | None = None,
        line: LineName = None,
        top: int | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Estimates and their 95% intervals, the poorest first: all, or the first `top`."""
        return Charts(self._contents, indicator, line).ranking(level, method, top).figure(ax)

    def plot_direct(
        self,
        indicator: str | None = None,
        *,
        level: str | None = None,
        method: str | None = None,
        line: LineName = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """The model's estimates against direct ones, in the surveyed domains."""
        return Charts(self._contents, indicator, line).direct(level, method).figure(ax)

    def plot_cv(
        self,
        indicator: str | None = None,
        *,
        level: str | None = None,
        method: str | None = None,
        line: LineName = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """The model's CV beside the direct estimates', by the size of a domain's survey."""
        return Charts(self._contents, indicator, line).cv(level, method).figure(ax)

    def plot_sums(
        self,
        indicator: str | None = None,
        *,
        level: str | None = None,
        method: str | None = None,
        line: LineName = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """The model beside direct estimates above the areas, by default at the coarsest levels."""
        levels = None if level is None else [level]
        return Charts(self._contents, indicator, line).sums(levels, method).figure(ax)

    def plot_methods(
        self,
        indicator: str | None = None,
        *,
        level: str | None = None,
        line: LineName = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Every method's estimates, side by side."""
        return Charts(self._contents, indicator, line).methods(level).figure(ax)

    def plot_covariates(self, *, method: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Each term's mean in the survey against its mean in the census of the same areas."""
        return Charts(self._contents).covariates(method).figure(ax)

    def plot_qq(
        self,
        of: str = "residuals",
        *,
        method: str | None = None,
        indicator: str | None = None,
        line: LineName = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """As `Model.plot_qq`. `indicator` and `line` choose among Fay-Herriot's models."""
        return Charts(self._contents, indicator, line).model(method).qq(of).figure(ax)

    def plot_residuals(
        self,
        *,
        method: str | None = None,
        indicator: str | None = None,
        line: LineName = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """As `Model.plot_residuals`. `indicator` and `line` are as in `plot_qq`."""
        return Charts(self._contents, indicator, line).model(method).residuals().figure(ax)

    def plot_area_effects(
        self,
        *,
        method: str | None = None,
        indicator: str | None = None,
        line: LineName = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """As `Model.plot_area_effects`. `indicator` and `line` are as in `plot_qq`."""
        return Charts(self._contents, indicator, line).model(method).area_effects().figure(ax)

    def plot_influence(
        self,
        of: str = "areas",
        *,
        method: str | None = None,
        indicator: str | None = None,
        line: LineName = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """As `Model.plot_influence`. `indicator` and `line` are as in `plot_qq`."""
        return Charts(self._contents, indicator, line).model(method).influence(of).figure(ax)

    def plot_shape(
        self, of: str = "errors", *, method: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """As `Model.plot_shape`."""
        return Charts(self._contents).model(method).shape(of).figure(ax)

    def plot_profile(self, *, method: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """As `Model.plot_profile`."""
        return Charts(self._contents).model(method).profile().figure(ax)
