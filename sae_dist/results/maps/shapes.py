"""`shapes.parquet`: the boundaries with the areas that each draws, as GeoParquet."""

import json
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as parquet
import shapely

from sae_dist.errors import InputError
from sae_dist.inputs.values.spelling import near_spellings
from sae_dist.results.maps.layer import LONGITUDE_LATITUDE
from sae_dist.results.stored.domains import enclosing
from sae_dist.results.stored.folder import SHAPES, Contents
from sae_dist.support.arrays import Array

Nearest = dict[str, str | None]  # for a name, the nearest on the other side


@dataclass(frozen=True)
class Shapes:
    names: list[str]  # as the user's file spells them
    areas: list[list[str]]  # none for an unmatched boundary, and several for a crossing's
    geometry: Array  # valid MultiPolygons, in the file's own coordinates
    crs: str | None
    key: list[str]
    unmatched_areas: Nearest
    unmatched_shapes: Nearest


def nearest(names: dict[str, str], known: dict[str, str]) -> Nearest:
    """Both sides give each name with the part of it that is compared."""
    near = near_spellings(list(dict.fromkeys(names.values())), list(known.values()))
    first = {text: name for name, text in reversed(known.items())}
    return {name: first[near[text]] if text in near else None for name, text in names.items()}


def shapes_file(shapes: Shapes) -> bytes:
    column = {"encoding": "WKB", "geometry_types": ["MultiPolygon"]} | _geoparquet_crs(shapes.crs)
    own = ("crs", "key", "unmatched_areas", "unmatched_shapes")
    records = {
        "geo": {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}},
        "sae_dist": {name: getattr(shapes, name) for name in own},
    }
    columns = {
        "name": pa.array(shapes.names, pa.string()),
        "areas": pa.array(shapes.areas, pa.list_(pa.string())),
        "geometry": pa.array(shapely.to_wkb(shapes.geometry), pa.binary()),
    }
    table = pa.table(columns, metadata={name: json.dumps(each) for name, each in records.items()})
    file = pa.BufferOutputStream()
    parquet.write_table(table, file, compression="zstd", use_dictionary=False)
    return file.getvalue().to_pybytes()


def read_shapes(content: bytes) -> Shapes:
    table = parquet.ParquetFile(pa.BufferReader(content)).read()
    geometry = shapely.from_wkb(table["geometry"].to_numpy())
    about = json.loads(table.schema.metadata[b"sae_dist"])
    return Shapes(table["name"].to_pylist(), table["areas"].to_pylist(), geometry, **about)


def require_shapes(contents: Contents) -> bytes:
    if SHAPES not in contents.attachments:
        raise InputError("The result has no boundaries. Give their file in `shapes` (--shapes).")
    return contents.attachments[SHAPES]


def members_of(contents: Contents, shapes: Shapes, level: str) -> dict[str, list[int]]:
    """The boundaries that make up each domain. Empty if the level cuts through any of them."""
    within, members = enclosing(contents, level), dict[str, list[int]]()
    for place, areas in enumerate(shapes.areas):
        domains = {within.get(area) for area in areas}
        if len(domains) > 1 or None in domains:
            return {}
        for domain in domains:
            members.setdefault(str(domain), []).append(place)
    return members


def _geoparquet_crs(crs: str | None) -> dict[str, Any]:
    """The standard takes no entry for longitude and latitude, and null for an unknown system."""
    if crs == LONGITUDE_LATITUDE:
        return {}
    try:
        import pyproj

        return {"crs": crs and pyproj.CRS(crs).to_json_dict()}
    except (ImportError, RuntimeError):
        return {"crs": None}
