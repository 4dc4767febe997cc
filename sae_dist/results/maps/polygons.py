"""Make a file's polygons sound, and join them."""

import numpy as np
import shapely

from sae_dist.support.arrays import Array

_POLYGON = shapely.GeometryType.POLYGON


def surfaces(geometry: Array) -> Array:
    """Each as a MultiPolygon without its points and lines, or None if that leaves nothing."""
    parts, owner = np.asarray(geometry, object), np.arange(len(geometry))
    while (shapely.get_type_id(parts) > _POLYGON).any():
        parts, within = shapely.get_parts(parts, return_index=True)
        owner = owner[within]
    kept = (shapely.get_type_id(parts) == _POLYGON) & ~shapely.is_empty(parts)
    found = np.full(len(geometry), None, object)
    if kept.any():
        shapely.multipolygons(parts[kept], indices=owner[kept], out=found)
    return found


def is_geographic(geometry: Array) -> bool:
    """Whether it is in degrees. No country in metres or feet lies so near its origin."""
    west, south, east, north = shapely.total_bounds(geometry)
    return bool(west >= -360 and east <= 360 and south >= -90.001 and north <= 90.001)


def across_antimeridian(geometry: Array) -> Array:
    """A country that spans longitude 180 is put in one piece, by counting on beyond it."""
    west, _, east, _ = shapely.total_bounds(geometry)
    if east - west <= 180 or not is_geographic(geometry):
        return geometry
    points = shapely.get_coordinates(geometry)
    points[:, 0] %= 360
    if np.ptp(points[:, 0]) >= east - west or np.ptp(points[:, 0]) > 270:
        return geometry
    moved = shapely.set_coordinates(geometry.copy(), points)
    # An area that was cut along the line now has two parts that touch.
    bounds = shapely.bounds(moved)
    cut = (bounds[:, 0] < 180) & (bounds[:, 2] > 180)
    moved[cut] = mended(moved[cut])
    return moved


def mended(geometry: Array) -> Array:
    """Valid polygons, or None where no surface is left."""
    invalid = ~shapely.is_valid(geometry) & ~shapely.is_missing(geometry)
    geometry = geometry.copy()
    repaired = shapely.make_valid(geometry[invalid], method="structure", keep_collapsed=False)
    geometry[invalid] = surfaces(repaired)
    return geometry


def joined(geometry: Array) -> shapely.Geometry:
    """The union of valid polygons."""
    try:  # far quicker, where neighbours share their corners
        union = shapely.coverage_union_all(geometry)
    except shapely.errors.GEOSException:
        return shapely.union_all(geometry)
    # Where polygons overlap or repeat, the quick way may lose some of them.
    is_whole = np.isclose(union.area, shapely.area(geometry).sum(), rtol=1e-9, atol=0)
    return union if is_whole and union.is_valid else shapely.union_all(geometry)


def dissolved(geometry: Array, members: list[list[int]], sliver: float) -> Array:
    """The union of each list of places in `geometry`.

    Borders that were traced twice leave gaps between neighbours. Holes narrower than `sliver` are
    filled, unless another boundary lies in them.
    """
    inner_points = shapely.STRtree(shapely.point_on_surface(geometry))

    def filled(polygon: shapely.Polygon) -> shapely.Polygon:
        rings = shapely.get_rings(polygon)
        holes = shapely.polygons(rings[1:])
        kept = 2 * shapely.area(holes) > sliver * shapely.length(holes)
        kept[inner_points.query(holes, "contains")[0]] = True
        return polygon if kept.all() else shapely.Polygon(rings[0], list(rings[1:][kept]))

    def union(places: list[int]) -> shapely.Geometry:
        if len(places) == 1:
            return geometry[places[0]]
        parts = shapely.get_parts(joined(geometry[places]))
        holed = shapely.get_num_interior_rings(parts) > 0
        parts[holed] = [filled(part) for part in parts[holed]]
        return shapely.multipolygons(parts)

    return np.array([union(places) for places in members], object)


def extent(geometry: Array) -> float:
    west, south, east, north = shapely.total_bounds(geometry)
    return float(max(east - west, north - south))
