"""Read Shapefiles and GeoPackages, through GDAL."""

import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from sae_dist.errors import InputError, Notes
from sae_dist.inputs.files.finding import SourceFile
from sae_dist.inputs.formats.decoding import decode_all
from sae_dist.results.maps.layer import Layer, labels_of, text_reading

# GDAL goes by a file's content, and some of its other formats can point at any file or address.
_FIRST_BYTES = {".shp": b"\x00\x00\x27\x0a", ".gpkg": b"SQLite format 3\x00"}
_CODE_PAGE_BYTE, _VAGUE_CODE_PAGES = slice(29, 30), (b"\x00", b"\x57")  # in a .dbf file


def require_pyogrio(purpose: str, otherwise: str = "") -> Any:
    try:
        import pyogrio
    except ImportError:
        raise InputError(
            f"{purpose} needs the package pyogrio. Install sae-dist with its `geo` extra"
            f"{otherwise}."
        ) from None
    return pyogrio


def read_shapefile(parts: Mapping[str, bytes], file: SourceFile, notes: Notes) -> Layer:
    if lacking := [ending for ending in (".shx", ".dbf") if ending not in parts]:
        raise InputError(
            f"{file.name} lacks its {' and '.join(lacking)} file. A Shapefile is several files of "
            "one name: keep them together, or in one zip file."
        )
    if parts.get(".cpg") or parts[".dbf"][_CODE_PAGE_BYTE] not in _VAGUE_CODE_PAGES:
        [layer] = read_by_gdal(parts, ".shp", file)
        return layer
    # Latin-1 keeps every byte, for the same guess as is made of a table's encoding.
    [layer] = read_by_gdal({**parts, ".cpg": b"ISO-8859-1"}, ".shp", file)
    texts = list({text: None for key, own in layer.columns.items() for text in (key, *own)})
    reading = text_reading(file)
    decoded = decode_all([text.encode("latin-1") for text in texts], reading)
    spelt = dict(zip(texts, decoded, strict=True))
    notes.add(*reading.warnings)
    columns = {spelt[key]: [spelt[text] for text in own] for key, own in layer.columns.items()}
    return Layer(layer.name, layer.geometry, columns, layer.crs)


def read_by_gdal(parts: Mapping[str, bytes], ending: str, file: SourceFile) -> list[Layer]:
    """`parts` are the contents of the file and its companions, by their endings."""
    pyogrio = require_pyogrio(f"Reading {file.name}", ", or export the boundaries as GeoJSON")
    kind = "Shapefile" if ending == ".shp" else "GeoPackage"
    damaged = InputError(f"{file.name} is damaged, cut short or not a {kind}. Export it again.")
    if not parts[ending].startswith(_FIRST_BYTES[ending]) or _is_cut_short(parts):
        raise damaged
    with tempfile.TemporaryDirectory(prefix="sae-dist-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of heights, and of rings that are mended later
        for each, content in parts.items():
            Path(folder, f"shapes{each}").write_bytes(content)
        path = Path(folder, f"shapes{ending}")
        try:
            spatial = [name for name, geometry in pyogrio.list_layers(path) if geometry]
            return [_layer(pyogrio, path, name) for name in spatial]
        except UnicodeError:
            raise InputError(
                f"The names in {file.name} are not in the encoding that it declares. Save it again "
                "in UTF-8, or correct its .cpg file."
            ) from None
        except (RuntimeError, ValueError, shapely.errors.ShapelyError):
            raise damaged from None


def _is_cut_short(parts: Mapping[str, bytes]) -> bool:
    """GDAL reads such a Shapefile without a word, as if its last features had no geometry."""
    if ".shp" not in parts:
        return False
    shp, dbf = parts[".shp"], parts[".dbf"]
    rows, header, row = (int.from_bytes(dbf[a:b], "little") for a, b in ((4, 8), (8, 10), (10, 12)))
    return len(shp) < 2 * int.from_bytes(shp[24:28], "big") or len(dbf) < header + rows * row


def _layer(pyogrio: Any, path: Path, name: str) -> Layer:
    about, _, geometry, fields = pyogrio.raw.read(path, layer=name, force_2d=True)
    columns = {
        str(column): labels_of(np.asarray(values).tolist())
        for column, values in zip(about["fields"], fields, strict=True)
    }
    return Layer(str(name), shapely.from_wkb(geometry, on_invalid="fix"), columns, about["crs"])
