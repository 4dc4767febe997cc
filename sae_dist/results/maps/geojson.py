"""Read GeoJSON, with no library but shapely."""

import json
from typing import Any

import numpy as np
import shapely

from sae_dist.errors import InputError, Notes, listing
from sae_dist.inputs.files.finding import SourceFile
from sae_dist.inputs.formats.decoding import utf8_slabs
from sae_dist.results.maps.layer import LONGITUDE_LATITUDE, Layer, labels_of, text_reading
from sae_dist.support.arrays import Array


def read_geojson(content: bytes, file: SourceFile, notes: Notes) -> Layer:
    reading = text_reading(file)
    try:
        text = b"".join(utf8_slabs([content], reading)).decode().rstrip("\x1a\0")
        document = json.loads(text, object_hook=lambda record: _with_geometry(record, file.name))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file.name} is not GeoJSON, or is cut short: it cannot be read from line "
            f"{error.lineno:,}, column {error.colno:,}. Export it again."
        ) from None
    except InputError:
        raise
    except (ValueError, EOFError, RecursionError):
        raise InputError(f"{file.name} is damaged or cut short. Export it again.") from None
    notes.add(*reading.warnings)
    return _layer(document, file.name, _declared_crs(document))


def read_geo_object(source: Any) -> Layer:
    """A GeoDataFrame, or anything else with `__geo_interface__`."""
    crs = getattr(source, "crs", None)
    return _layer(source.__geo_interface__, "`shapes`", crs.to_wkt() if crs else None)


def _layer(document: Any, where: str, crs: str | None) -> Layer:
    kind = document.get("type") if isinstance(document, dict) else None
    if kind == "Topology":
        raise InputError(f"{where} is TopoJSON. Export it as GeoJSON.")
    features = [document] if kind == "Feature" else kind and document.get("features")
    if not isinstance(features, list) or not all(isinstance(each, dict) for each in features):
        raise InputError(
            f"{where} is not a GeoJSON FeatureCollection, whose features name the areas. Export it "
            "as one."
        )
    rows = [_properties(feature) for feature in features]
    names = list(dict.fromkeys(name for row in rows for name in row))
    columns = [labels_of(row.get(name) for row in rows) for name in names]
    geometry = np.array([_outline(feature, where) for feature in features], object)
    return Layer("", geometry, dict(zip(labels_of(names), columns, strict=True)), crs)


def _properties(feature: dict[str, Any]) -> dict[str, Any]:
    own = feature.get("properties")
    own = own if isinstance(own, dict) else {}
    return own | {"id": feature["id"]} if "id" in feature and "id" not in own else own


def _declared_crs(document: Any) -> str | None:
    """The standard has only longitude and latitude, but its first edition named other systems."""
    try:
        name = str(document["crs"]["properties"]["name"])
    except (KeyError, TypeError):
        return LONGITUDE_LATITUDE
    return LONGITUDE_LATITUDE if name.endswith("CRS84") else name


def _with_geometry(record: dict[str, Any], where: str) -> dict[str, Any]:
    """Converts while parsing, since coordinates take seven times the memory as Python's lists."""
    if record.get("type") == "Feature":
        record["geometry"] = _outline(record, where)
    return record


def _outline(feature: dict[str, Any], where: str) -> Any:
    try:
        return _geometry(feature.get("geometry"))
    except (ValueError, TypeError, LookupError, OverflowError, shapely.errors.ShapelyError):
        raise InputError(
            f"In {where}, the coordinates of the feature with "
            f"{str(listing(_properties(feature).values(), 4)) or 'no name'} are not all pairs of "
            "numbers, in rings. Correct it, or export the file again."
        ) from None


def _geometry(record: Any) -> Any:
    """None for what has no surface."""
    if not isinstance(record, dict):
        return record if isinstance(record, shapely.Geometry) else None
    kind, coordinates = record.get("type"), record.get("coordinates") or []
    if kind == "GeometryCollection":
        return shapely.geometrycollections([None, *map(_geometry, record.get("geometries") or [])])
    if kind == "MultiPolygon":
        return shapely.multipolygons([None, *map(_polygon, coordinates)])
    return _polygon(coordinates) if kind == "Polygon" else None


def _polygon(rings: Any) -> Any:
    points = [_points(ring) for ring in rings]
    if not points or len(points[0]) < 3:
        return None
    return shapely.Polygon(points[0], [hole for hole in points[1:] if len(hole) >= 3])


def _points(ring: Any) -> Array:
    try:
        points = np.array(ring, float)
    except ValueError:  # only some have a height
        points = np.array([point[:2] for point in ring], float)
    if len(points) and (points.ndim != 2 or not np.isfinite(points[:, :2]).all()):
        raise ValueError("not a ring")
    return points[:, :2] if len(points) else points
