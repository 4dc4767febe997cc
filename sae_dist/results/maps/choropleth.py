"""The report's map as a matplotlib figure."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path

from sae_dist.errors import InputError, listing
from sae_dist.results import summary
from sae_dist.results.choice import Choice
from sae_dist.results.maps.drawing import drawing_of
from sae_dist.results.maps.shading import NO_ESTIMATE, WITHHELD, shading_of
from sae_dist.results.maps.shapes import members_of, require_shapes
from sae_dist.results.stored.folder import Contents

_BORDER, _DARK_INK, _LIGHT_INK = "#707070", "#222222", "#ffffff"
_INCHES, _LEGEND_INCHES = 6.0, 2.0


def draw_map(contents: Contents, choice: Choice, ax: Axes | None = None) -> Figure:
    drawing = drawing_of(require_shapes(contents))
    if not (drawn := drawing.level(contents, choice.level)):
        levels = [at for at in contents.run["levels"] if members_of(contents, drawing.shapes, at)]
        raise InputError(
            f"The boundaries cannot draw the level {choice.level!r}, as its domains are not known "
            f"to be made of whole boundaries. They can draw {str(listing(levels)) or 'no level'}."
        )
    if ax is None:
        longer = max(drawing.width, drawing.height)
        width, height = drawing.width / longer, drawing.height / longer
        size = (max(width * _INCHES, 2.5) + _LEGEND_INCHES, max(height * _INCHES, 2.8) + 0.4)
        ax = Figure(size, layout="constrained").add_subplot()
    graded = summary.summary(replace(contents, table=choice.rows)).set_index("domain")
    keys = _paint(ax, drawn, graded, choice.indicator)
    if blank := drawing.blank:
        _add(ax, blank.values(), facecolors="white", edgecolors=_BORDER, linewidths=0.3, zorder=0.5)
        keys.append(_key("Name not matched", "white"))
    ax.set(xlim=(0, drawing.width), ylim=(drawing.height, 0), aspect="equal")
    ax.set_anchor("E")  # so that a layout leaves the legend its room
    ax.set_axis_off()
    at_line = f" at the line {choice.line}" if choice.line else ""
    title = f"{choice.indicator}{at_line}, by {choice.level} ({choice.method})"
    ax.set_title(title, loc="left", parse_math=False)
    ax.legend(handles=keys, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return cast(Figure, ax.get_figure(root=True))


def _paint(ax: Axes, drawn: dict[str, Any], graded: pd.DataFrame, indicator: str) -> list[Patch]:
    """Returns the legend's entries."""
    shading, rows = shading_of(graded["estimate"], indicator), graded.reindex(list(drawn))
    shade, outlines = shading.classes(rows["estimate"]), np.array(list(drawn.values()), object)
    withheld = (rows["reliability"] == summary.WITHHELD).to_numpy()
    fills = np.where(withheld, WITHHELD, np.array([*shading.colours, NO_ESTIMATE])[shade])
    stroke = np.clip(6 / np.sqrt(len(drawn)), 0.05, 0.6)
    _add(ax, outlines, facecolors=fills, edgecolors=_BORDER, linewidths=stroke, gid="areas")
    keys = list(map(_key, shading.labels, shading.colours))

    unsurveyed = (rows["n_survey"].to_numpy(float, na_value=np.nan) == 0) & (shade >= 0)
    unreliable = (rows["reliability"] == summary.GRADES[-1]).to_numpy()
    is_dark = np.array([sum(bytes.fromhex(fill[1:])) < 320 for fill in fills])
    hatches = ("Unreliable", unreliable, "////"), ("Not surveyed", unsurveyed, "...")
    for label, marked, hatch in hatches:
        for ink, own in ((_DARK_INK, marked & ~is_dark), (_LIGHT_INK, marked & is_dark)):
            if own.any():
                style = {"edgecolors": ink, "linewidths": 0, "hatch": hatch, "gid": label + ink}
                _add(ax, outlines[own], facecolors="none", hatch_linewidth=0.4, **style)
        if marked.any():
            keys.append(_key(label, "white", hatch=hatch, hatch_linewidth=0.4))
    for label, colour in (("Withheld", WITHHELD), ("No estimate", NO_ESTIMATE)):
        if colour in fills:
            keys.append(_key(label, colour))
    return keys


def _add(ax: Axes, outlines: Iterable[Any], **style: Any) -> None:
    ax.add_collection(PathCollection(list(map(_path, outlines)), **style), autolim=False)


def _path(outline: shapely.Geometry) -> Path:
    # matplotlib tells a hole by its running the other way round.
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(outline)))
    return Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings))


def _key(label: str, colour: str, **style: Any) -> Patch:
    return Patch(facecolor=colour, edgecolor=_DARK_INK, linewidth=0.3, label=label, **style)
