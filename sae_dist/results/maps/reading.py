"""Find the job's `shapes`, on a disk, at a URL or in a zip file, and read its layers."""

import gzip
import io
import posixpath
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sae_dist.errors import InputError, Notes
from sae_dist.inputs.files.archives import open_zip, read_member, slabs_of
from sae_dist.inputs.files.finding import SourceFile, absolute_url
from sae_dist.inputs.files.unpacking import Unpacked, check_growth
from sae_dist.results.maps.geojson import read_geo_object, read_geojson
from sae_dist.results.maps.gis_files import read_by_gdal, read_shapefile
from sae_dist.results.maps.layer import Layer
from sae_dist.storage.access import is_absent, open_filesystem, reaching, retried

_GEOJSON = (".geojson", ".json")
_ENDINGS = (*_GEOJSON, ".shp", ".gpkg")
_COMPANIONS = (".shx", ".dbf", ".prj", ".cpg")  # of a .shp file
_BYTES_AT_ONCE = 2**24
# Given an ending, the content of the file that has it in place of its own, if there is one.
_Fetch = Callable[[str], bytes | None]


def read_layers(source: Any, notes: Notes) -> list[Layer]:
    if not isinstance(source, str):
        if not hasattr(type(source), "__geo_interface__"):
            raise InputError(
                f"`shapes` must be one file or a GeoDataFrame, not a {type(source).__name__}."
            )
        return [read_geo_object(source)]
    file = SourceFile(absolute_url(source), {}, "")
    name = file.name.lower()
    if not name.endswith((*_ENDINGS, ".zip", "json.gz")):
        raise InputError(
            f"Cannot read the boundaries {file.name}: the name must end in one of "
            f"{' '.join(_ENDINGS)} .zip. Name a GeoJSON file, a Shapefile or a GeoPackage."
        )
    if (content := _download(file.url)) is None:
        raise InputError(f"There is no file {file.name}, which `shapes` names.")
    try:
        if name.endswith(".zip"):
            return _read_zip(content, file, notes)
        if name.endswith(".gz"):
            stream = Unpacked(gzip.GzipFile(fileobj=io.BytesIO(content)), len(content), file.name)
            content = b"".join(slabs_of(stream, _BYTES_AT_ONCE))
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError):
        raise InputError(f"Cannot unpack {file.name}: it is damaged or cut short.") from None
    return _read_file(content, file, lambda ending: _companion(file.url, ending), notes)


def _read_file(content: bytes, file: SourceFile, fetch: _Fetch, notes: Notes) -> list[Layer]:
    if file.suffix == ".gpkg":
        # While a GIS program has the file open, the latest edits lie in a journal beside it.
        journal = None if "://" in file.url else fetch(".gpkg-wal")
        return read_by_gdal({".gpkg": content, ".gpkg-wal": journal or b""}, ".gpkg", file)
    if file.suffix in _GEOJSON:
        layer = read_geojson(content, file, notes)
    else:
        parts = {end: part for end in _COMPANIONS if (part := fetch(end)) is not None}
        layer = read_shapefile({".shp": content, **parts}, file, notes)
    return [replace(layer, name=posixpath.splitext(posixpath.basename(file.name))[0])]


def _read_zip(content: bytes, file: SourceFile, notes: Notes) -> list[Layer]:
    archive = open_zip(io.BytesIO(content), file.name)
    entries = {
        entry.filename.lower(): entry
        for entry in archive.infolist()
        if not posixpath.basename(entry.filename).startswith(".")
    }
    check_growth(len(content), sum(entry.file_size for entry in entries.values()), file.name)
    # Beside other boundaries, a .json file only describes them.
    names = [name for name in entries if name.endswith((".geojson", ".shp", ".gpkg"))]
    names = names or [name for name in entries if name.endswith(".json")]
    if not names:
        raise InputError(f"{file.name} holds no GeoJSON file, Shapefile or GeoPackage.")

    def read(name: str) -> list[Layer]:
        def fetch(ending: str) -> bytes | None:
            entry = entries.get(posixpath.splitext(name)[0] + ending)
            return read_member(archive, entry.filename, file.name) if entry else None

        member = SourceFile(file.url, {}, "", entries[name].filename)
        return _read_file(read_member(archive, member.member, file.name), member, fetch, notes)

    return [layer for name in sorted(names) for layer in read(name)]


def _companion(url: str, ending: str) -> bytes | None:
    path, mark, query = url.partition("?") if "://" in url else (url, "", "")
    for spelling in (ending, ending.upper()):
        content = _download(posixpath.splitext(path)[0] + spelling + mark + query)
        if content is not None:
            return content
    return None


def _download(url: str) -> bytes | None:
    filesystem, path = open_filesystem(url)
    with reaching(url, "read"):
        try:
            return bytes(retried(lambda: filesystem.cat_file(path)))
        except OSError as error:
            if is_absent(error):
                return None
            raise
