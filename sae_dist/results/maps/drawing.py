"""The boundaries as they are drawn: projected, thinned, and on a grid whose y runs downwards."""

import functools
from dataclasses import dataclass

import numpy as np
import shapely

from sae_dist.results.maps import polygons
from sae_dist.results.maps.shapes import Shapes, members_of, read_shapes
from sae_dist.results.maps.thinning import thinned
from sae_dist.results.stored.folder import Contents
from sae_dist.support.arrays import Array

_GRID = (20_000, 200_000)  # units along the longer side: more where some areas are tiny
_UNITS_OF_A_SMALL_AREA = 150
_TOLERANCE, _SLIVER = 1e-4, 8e-4  # of the longer side
_MOST_CORNERS = 400_000


@dataclass(frozen=True)
class Drawing:
    shapes: Shapes
    geometry: Array  # None for a boundary that is out of the picture
    width: int
    height: int

    def level(self, contents: Contents, level: str) -> dict[str, shapely.Geometry]:
        """Its domains' outlines, the largest first so that none hides another."""
        members = members_of(contents, self.shapes, level)
        sliver = _SLIVER * max(self.width, self.height)
        outlines = polygons.dissolved(self.geometry, list(members.values()), sliver)
        names = list(members)
        return {names[at]: outlines[at] for at in np.argsort(-shapely.area(outlines), stable=True)}

    @property
    def blank(self) -> dict[str, shapely.Geometry]:
        own = zip(self.shapes.names, self.shapes.areas, self.geometry, strict=True)
        return {name: outline for name, areas, outline in own if outline and not areas}


@functools.lru_cache(maxsize=1)  # one result is often mapped many times
def drawing_of(shapes_file: bytes) -> Drawing:
    shapes = read_shapes(shapes_file)
    is_matched = np.array(list(map(bool, shapes.areas)))
    shown = is_matched | _is_near(shapes.geometry, shapes.geometry[is_matched])
    flat = shapes.geometry[shown]
    if polygons.is_geographic(flat):
        flat = _projected(flat)
    west, south, east, north = shapely.total_bounds(flat)
    longer, small = polygons.extent(flat), np.quantile(np.sqrt(shapely.area(flat)), 0.01)
    grid = np.clip(_UNITS_OF_A_SMALL_AREA * longer / small, *_GRID)
    margin, zoom = grid / 200, grid / longer
    placed = shapely.transform(flat, lambda xy: (xy - (west, north)) * (zoom, -zoom) + margin)
    outlines = polygons.mended(thinned(placed, grid * _TOLERANCE, _MOST_CORNERS))
    # An area too small for the grid is still there to be found.
    lost = shapely.is_missing(outlines)
    x, y = shapely.get_coordinates(shapely.centroid(placed[lost])).round().T
    outlines[lost] = shapely.box(x - 1, y - 1, x + 1, y + 1)
    geometry = np.full(len(shown), None, object)
    geometry[shown] = outlines
    width, height = (round(side * zoom + 2 * margin) for side in (east - west, north - south))
    return Drawing(shapes, geometry, width, height)


def _is_near(geometry: Array, matched: Array) -> Array:
    """A continent's file must not shrink one province's map to a dot."""
    if not len(matched):
        return np.ones(len(geometry), bool)
    frame, bounds = shapely.total_bounds(matched), shapely.bounds(geometry)
    reach = polygons.extent(matched)
    return ((bounds[:, :2] >= frame[:2] - reach) & (bounds[:, 2:] <= frame[2:] + reach)).all(axis=1)


def _projected(geometry: Array) -> Array:
    """Lambert's azimuthal equal-area projection, about the middle of the map."""
    west, south, east, north = np.radians(shapely.total_bounds(geometry))
    middle, tilt = (west + east) / 2, (south + north) / 2

    def project(degrees: Array) -> Array:
        longitude, latitude = np.radians(degrees[:, 0]) - middle, np.radians(degrees[:, 1])
        if east - west > np.pi * 1.1:  # the far side of the globe would be torn
            return np.column_stack([longitude * np.cos(latitude), latitude])
        up, out = np.sin(latitude), np.cos(latitude)
        ahead = out * np.cos(longitude)
        stretch = np.sqrt(2 / (1 + np.sin(tilt) * up + np.cos(tilt) * ahead))
        x, y = out * np.sin(longitude), np.cos(tilt) * up - np.sin(tilt) * ahead
        return np.column_stack([stretch * x, stretch * y])

    return shapely.transform(geometry, project)
