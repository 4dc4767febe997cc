"""A GeoPackage: a layer for each level, with one feature for each domain."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pyarrow as pa
import shapely

from sae_dist.errors import InputError, listing
from sae_dist.results.choice import is_head_count
from sae_dist.results.exports.columns import POOR, TARGETING, exported_table
from sae_dist.results.maps import polygons
from sae_dist.results.maps.gis_files import require_pyogrio
from sae_dist.results.maps.shapes import members_of, read_shapes, require_shapes
from sae_dist.results.stored.folder import Contents

_SIZES = ["n_survey", "n_census", "people"]
_VALUES = ["estimate", "mse", "cv", "lower", "upper", "reliability"]
_MOST_FIELDS = 1990  # SQLite takes 2,000 columns, and GDAL needs a few
_SLIVER = 1e-4  # of the map's longer side


def write(contents: Contents, path: Path) -> None:
    require_pyogrio("Writing a GeoPackage")
    require_shapes(contents)
    table = exported_table(contents)
    several = table["method"].nunique() > 1, table["line"].nunique() > 1
    levels = table.groupby("level", sort=False)
    write_geopackage(contents, path, {str(level): _layer(rows, *several) for level, rows in levels})


def _layer(rows: pd.DataFrame, several_methods: bool, several_lines: bool) -> pd.DataFrame:
    """A GIS colours a map by a field, so each method, indicator and line has fields of its own."""
    sizes = rows.groupby("domain", sort=False)[_SIZES].first()
    fields = {name: sizes[name] for name in _SIZES}
    taken = {"domain", *_SIZES}
    keys = ["method", "indicator", "line"]
    for (method, indicator, line), own in rows.groupby(keys, sort=False, dropna=False):
        names_line = several_lines and pd.notna(line)
        parts = [method] * several_methods + [indicator] + [line] * names_line
        own, stem = own.set_index("domain"), "_".join(map(str, parts))
        note = ["count_note"] * ("count_note" in own)
        for value in _VALUES + POOR * is_head_count(str(indicator)) + TARGETING + note:
            if value == "estimate" or own[value].notna().any():
                title = stem if value == "estimate" else f"{stem}_{value}"
                fields[_field_name(title, taken)] = own[value].reindex(sizes.index)
    if len(fields) > _MOST_FIELDS:
        raise InputError(
            f"The layer {rows['level'].iloc[0]!r} would have {len(fields):,} fields, and a "
            f"GeoPackage takes {_MOST_FIELDS:,}. Run fewer methods, indicators or lines at once."
        )
    return pd.DataFrame(fields).reset_index()


def _field_name(title: str, taken: set[str]) -> str:
    """Of letters, digits and underscores. SQLite does not tell names apart by their case."""
    stem = name = re.sub(r"[\W_]+", "_", title).strip("_") or "indicator"
    number = 1
    while name.casefold() in taken:
        number += 1
        name = f"{stem}_{number}"
    taken.add(name.casefold())
    return name


def write_geopackage(contents: Contents, path: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """A new file with a layer for each level, from its table, whose `domain` names the rows.

    A level that the boundaries cannot draw has no geometry.
    """
    import pyogrio

    for names in (tables, *(frame.columns for frame in tables.values())):
        counts = Counter(name.lower() for name in names)
        if alike := [name for name in names if counts[name.lower()] > 1]:
            raise InputError(f"A GeoPackage cannot tell {listing(alike)} apart. Rename one.")
    shapes = read_shapes(require_shapes(contents))
    sliver = _SLIVER * polygons.extent(shapes.geometry)
    for level, frame in tables.items():
        table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
        column, spatial = _unused("geom", table), {}
        if members := members_of(contents, shapes, level):
            joined = polygons.dissolved(shapes.geometry, list(members.values()), sliver)
            drawn = dict(zip(members, shapely.to_wkb(polygons.mended(joined)), strict=True))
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


def _unused(name: str, table: pa.Table) -> str:
    while name in map(str.lower, table.column_names):
        name += "_"
    return name
