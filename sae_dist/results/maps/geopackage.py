"""Write estimates with their boundaries, for a GIS."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping

import pandas as pd
import pyarrow as pa
import shapely

from sae_dist.errors import InputError, listing
from sae_dist.results.maps import polygons
from sae_dist.results.maps.gis_files import require_pyogrio
from sae_dist.results.maps.shapes import Shapes, members_of, read_shapes, require_shapes
from sae_dist.results.stored.folder import SHAPES, Contents

_SLIVER = 1e-4  # of the map's longer side


def check_geopackage(contents: Contents) -> None:
    require_pyogrio("Writing a GeoPackage")
    require_shapes(contents)


def write_geopackage(
    contents: Contents, path: str | os.PathLike[str], tables: Mapping[str, pd.DataFrame]
) -> None:
    """A new file with a layer for each level, from its table, whose `domain` names the rows.

    A level that the boundaries cannot draw has no geometry.
    """
    check_geopackage(contents)
    import pyogrio

    for names in (tables, *(frame.columns for frame in tables.values())):
        counts = Counter(name.lower() for name in names)
        if alike := [name for name in names if counts[name.lower()] > 1]:
            raise InputError(f"A GeoPackage cannot tell {listing(alike)} apart. Rename one.")
    shapes = read_shapes(contents.attachments[SHAPES])
    for level, frame in tables.items():
        table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
        column, spatial = _unused("geom", table), {}
        if drawn := _outlines(contents, shapes, level):
            outlines = pa.array([drawn.get(name) for name in frame["domain"]], pa.binary())
            table = table.append_column(column, outlines)
            spatial = {"geometry_name": column, "geometry_type": "MultiPolygon", "crs": shapes.crs}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            pyogrio.write_arrow(
                table,
                os.path.abspath(path),
                layer=level,
                driver="GPKG",
                dataset_options={"VERSION": "1.2"},  # older programs warn of a later one
                layer_options={"FID": _unused("fid", table), "GEOMETRY_NAME": column},
                **spatial,
            )


def _outlines(contents: Contents, shapes: Shapes, level: str) -> dict[str, bytes]:
    members = members_of(contents, shapes, level)
    sliver = _SLIVER * polygons.extent(shapes.geometry)
    joined = polygons.dissolved(shapes.geometry, list(members.values()), sliver)
    return dict(zip(members, shapely.to_wkb(polygons.mended(joined)), strict=True))


def _unused(name: str, table: pa.Table) -> str:
    while name in map(str.lower, table.column_names):
        name += "_"
    return name
