"""The boundaries as SVG paths, for the page."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from sae_dist.results.maps.drawing import drawing_of
from sae_dist.results.maps.shapes import Shapes
from sae_dist.results.stored.folder import SHAPES, Contents

_MOST_BYTES = 7_000_000  # beyond this, further levels are left out


@dataclass(frozen=True)
class Outlines:
    width: int
    height: int
    paths: dict[str, dict[str, str]]  # by level and domain; to be filled by the even-odd rule
    boxes: dict[str, dict[str, list[int]]]  # left, top, right, bottom
    blank: dict[str, str]  # the boundaries that match no area
    shapes: Shapes

    def for_script(self, shown: set[str]) -> dict[str, Any]:
        """What the page's script reads to draw these levels."""
        levels = {
            level: [[name, path, self.boxes[level][name]] for name, path in paths.items()]
            for level, paths in self.paths.items()
            if level in shown
        }
        blank = list(self.blank.items()) if levels else []
        return {"width": self.width, "height": self.height, "levels": levels, "blank": blank}


def outlines(contents: Contents) -> Outlines | None:
    """Of every level that the boundaries can draw. None if the result has no boundaries."""
    if SHAPES not in contents.attachments:
        return None
    drawing = drawing_of(contents.attachments[SHAPES])
    paths, boxes, size = {}, {}, 0
    for level in contents.run["levels"]:
        if size < _MOST_BYTES and (drawn := drawing.level(contents, level)):
            paths[level] = _paths(drawn)
            corners = shapely.bounds(list(drawn.values())).round().astype(int).tolist()
            boxes[level] = dict(zip(drawn, corners, strict=True))
            size += sum(map(len, paths[level].values()))
    blank = _paths(drawing.blank)
    return Outlines(drawing.width, drawing.height, paths, boxes, blank, drawing.shapes)


def _paths(drawn: dict[str, shapely.Geometry]) -> dict[str, str]:
    return {
        name: "".join(map(_ring, shapely.get_rings(shapely.get_parts(outline))))
        for name, outline in drawn.items()
    }


def _ring(ring: shapely.LinearRing) -> str:
    points = shapely.get_coordinates(ring)[:-1].round().astype(np.int64)
    steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
    return f"M{points[0, 0]} {points[0, 1]}l{steps}z"
