"""Drop the corners that a screen cannot show, alike on both sides of every border.

Shapely's `coverage_simplify` does this too, but only where no two polygons overlap, which few
offices' files satisfy, and with one tolerance, which erases a capital's districts.
"""

import numpy as np
import pandas as pd
import shapely

from sae_dist.support.arrays import Array

_STEPS_ACROSS_AN_AREA = 100  # however small a polygon is, it keeps its form
_GROWTH = 1.5


def thinned(geometry: Array, tolerance: float, most_corners: int) -> Array:
    """MultiPolygons on whole coordinates, as near to the originals as `most_corners` allows."""
    _, points, (ring_starts, *outer) = shapely.to_ragged_array(geometry)
    points = points.round()
    ring = np.repeat(np.arange(len(ring_starts) - 1), np.diff(ring_starts))
    # An area's own size, so that a coast's many islets are not kept in detail.
    bounds = shapely.bounds(geometry)
    size = np.repeat((bounds[:, 2:] - bounds[:, :2]).max(axis=1), np.diff(outer[0][outer[1]]))
    allowed = np.clip(size / _STEPS_ACROSS_AN_AREA, 0.5, tolerance)
    moved = np.append(True, (points[1:] != points[:-1]).any(axis=1) | (ring[1:] != ring[:-1]))
    points, ring = points[moved], ring[moved]
    for attempt in range(12):
        kept = _kept(points, ring, allowed * _GROWTH**attempt)
        points, ring = points[kept], ring[kept]
        if len(points) <= most_corners:
            break
    return _rebuilt(points, ring, *outer)


def _kept(points: Array, ring: Array, allowed: Array) -> Array:
    """Douglas-Peucker between the junctions. A corner that one ring keeps, all keep."""
    corner = pd.factorize(points[:, 0].astype(np.int64) * 2**32 + points[:, 1].astype(np.int64))[0]
    is_last = np.append(ring[1:] != ring[:-1], True)
    is_first = np.roll(is_last, 1)
    # At a junction, rings part ways: they differ in the corners before and after.
    before, after = np.roll(corner, 1), np.roll(corner, -1)
    way = np.minimum(before, after) * len(corner) + np.maximum(before, after)
    some_way = np.zeros(corner.max() + 1, np.int64)
    some_way[corner] = way
    keep = np.zeros(some_way.size, bool)
    keep[corner[(way != some_way[corner]) | is_first | is_last]] = True

    stops = np.flatnonzero(keep[corner])
    has_more = np.diff(stops) > 1
    starts, lengths = stops[:-1][has_more], np.diff(stops)[has_more] + 1
    if starts.size:
        arc = np.repeat(np.arange(starts.size), lengths)
        places = np.arange(arc.size) + (starts - (np.cumsum(lengths) - lengths))[arc]
        # The third coordinate carries each corner's number through.
        arcs = shapely.linestrings(np.column_stack([points[places], corner[places]]), indices=arc)
        simple = shapely.simplify(arcs, allowed[ring[starts]], preserve_topology=False)
        keep[shapely.get_coordinates(simple, include_z=True)[:, 2].astype(np.int64)] = True
    return keep[corner]


def _rebuilt(points: Array, ring: Array, polygon_starts: Array, owner_starts: Array) -> Array:
    """Without the rings that have shrunk to a line. None where that leaves nothing."""
    polygon = np.repeat(np.arange(len(polygon_starts) - 1), np.diff(polygon_starts))
    owner = np.repeat(np.arange(len(owner_starts) - 1), np.diff(owner_starts))
    stays = np.bincount(ring, minlength=polygon.size) >= 4
    has_shell = stays[polygon_starts[:-1]]
    stays &= has_shell[polygon]
    found = np.full(len(owner_starts) - 1, None, object)
    if stays.any():
        own = stays[ring]
        rings = shapely.linearrings(points[own], indices=(np.cumsum(stays) - 1)[ring[own]])
        polygons = shapely.polygons(rings, indices=(np.cumsum(has_shell) - 1)[polygon[stays]])
        shapely.multipolygons(polygons, indices=owner[has_shell], out=found)
    return found
