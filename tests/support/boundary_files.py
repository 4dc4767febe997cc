"""Small files of boundaries, and results that are just enough to be mapped."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from sae_dist.results.maps.boundaries import with_shapes
from sae_dist.results.maps.shapes import read_shapes
from sae_dist.results.stored.folder import SHAPES, Contents


def squares(count):
    """In a row along the equator."""
    return [shapely.box(x, 0, x + 1, 1) for x in range(count)]


def collection(geometry=None, **columns):
    rows = pd.DataFrame(columns, dtype=object).to_dict("records")
    geometry = squares(len(rows)) if geometry is None else geometry
    features = [
        {"type": "Feature", "properties": row, "geometry": getattr(each, "__geo_interface__", each)}
        for row, each in zip(rows, geometry, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def write_geojson(folder, geometry=None, **columns):
    path = folder / "areas.geojson"
    path.write_text(json.dumps(collection(geometry, **columns)))
    return path


def write_gis(path, geometry=None, *, crs="EPSG:4326", layer=None, encoding=None, **columns):
    import pyogrio

    table = pa.table(columns)
    geometry = squares(len(table)) if geometry is None else geometry
    table = table.append_column("shape", pa.array(shapely.to_wkb(geometry)))
    options = {"geometry_name": "shape", "geometry_type": "Polygon", "encoding": encoding}
    pyogrio.write_arrow(table, path, layer=layer, crs=crs, **options)
    return path


def result_of(areas, level="area", further=("national",)):
    levels = {
        name: {"columns": [] if name == "national" else name.split(":"), "ambiguous": {}}
        for name in (level, *further)
    }
    return Contents(pd.DataFrame({"level": level, "domain": areas}), {"levels": levels}, {}, {})


def attach(contents, file, key=None):
    """The result with the boundaries, and the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        contents = with_shapes(contents, file, key)
    return contents, "\n".join(str(each.message) for each in caught)


def shapes_of(contents):
    return read_shapes(contents.attachments[SHAPES])


def places(contents):
    """For each area, the square that draws it."""
    shapes = shapes_of(contents)
    own = zip(shapes.areas, shapes.geometry, strict=True)
    return {area: int(outline.bounds[0]) for areas, outline in own for area in areas}


def parse_path(path):
    """What a browser fills by the even-odd rule."""
    assert re.fullmatch(r"(M\d+ \d+l[-\d ]+z)+", path)
    filled = shapely.Polygon()
    for ring in path.split("M")[1:]:
        steps = np.array(re.findall(r"-?\d+", ring), int).reshape(-1, 2)
        filled = filled.symmetric_difference(shapely.Polygon(steps.cumsum(axis=0)))
    return filled
