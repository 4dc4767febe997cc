"""The outlines that the page holds, and the names that found no match."""

from dataclasses import dataclass
from typing import Any

from sae_dist.results.maps.outlines import outlines
from sae_dist.results.report.views import View
from sae_dist.results.stored.folder import Contents

_MOST_NAMES = 500


@dataclass(frozen=True)
class Unmatched:
    title: str
    count: int
    nearest: list[tuple[str, str | None]]  # a name, and the nearest on the other side


@dataclass(frozen=True)
class Geometry:
    drawn: dict[str, Any]  # for the page's script
    unmatched: list[Unmatched]
    key: list[str]


def geometry_of(contents: Contents, views: list[View]) -> Geometry | None:
    if (found := outlines(contents)) is None:
        return None
    shown = {view.level for view in views if view.whole}
    levels = {
        level: [[name, path, found.boxes[level][name]] for name, path in paths.items()]
        for level, paths in found.paths.items()
        if level in shown
    }
    drawn = {"width": found.width, "height": found.height, "levels": levels}
    sides = {
        "Areas with no boundary, which the map lacks": found.unmatched_areas,
        "Boundaries with no area, which are left blank": found.unmatched_shapes,
    }
    return Geometry(
        drawn | {"blank": list(found.blank.items()) if levels else []},
        [Unmatched(title, len(own), [*own.items()][:_MOST_NAMES]) for title, own in sides.items()],
        found.key,
    )
