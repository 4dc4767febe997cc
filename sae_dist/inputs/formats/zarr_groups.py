"""Stream a user's Zarr group that has an array for each column, as xarray writes it."""

import base64
import contextlib
import json
import struct
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import zarr

from sae_dist.errors import InputError, Notice, counted_listing, joined, listing
from sae_dist.inputs.formats.cf_times import with_times
from sae_dist.inputs.formats.decoding import decode_all
from sae_dist.inputs.formats.frames import to_arrow
from sae_dist.inputs.formats.headers import respell_names, tidy_names
from sae_dist.inputs.formats.reading import Reading, chunk_rows
from sae_dist.inputs.formats.zarr_files import GroupFiles, open_group_files
from sae_dist.support.arrays import Array

_LAYOUT = "A table in Zarr is a group with a one-dimensional array for each column."


def read_zarr(reading: Reading) -> Iterator[pa.Table]:
    name = reading.file.name
    with open_group_files(reading.file) as files:
        arrays = _columns(_members(files, name), reading)
        names = tidy_names(list(arrays), name)
        step = chunk_rows(len(names))
        columns = [_pieces(array, step) for array in arrays.values()]
        for pieces in zip(*columns, strict=True):
            pairs = zip(pieces, arrays.values(), strict=True)
            yield pa.table([_decoded(piece, array, reading) for piece, array in pairs], names)
        # Where the fill value means missing, the job says so of every row.
        absent = Counter(key.partition("/")[0] for key in files.absent)
    filled = {key: absent[key] for key in arrays if absent[key] and not _fills_gaps(arrays[key])}
    if filled:
        reading.warn(
            "{file} lacks chunks of {arrays}, whose rows are read as the array's fill value. Zarr "
            "leaves out a chunk that holds nothing else, but so does a copy or a write that broke "
            "off. To be sure, write it with write_empty_chunks=True.",
            arrays=counted_listing(filled),
        )


def _members(files: GroupFiles, name: str) -> dict[str, Any]:
    """By the folder's listing where there is one, as consolidated metadata may be out of date."""
    with warnings.catch_warnings(action="ignore"):  # of types and codecs beyond the specification
        try:
            group = zarr.open(files, mode="r", use_consolidated=False if files.folders else None)
        except zarr.errors.NodeNotFoundError:
            raise InputError(
                f"There is no Zarr group at {name}, or a worker cannot reach it."
            ) from None
        if isinstance(group, zarr.Array):
            raise InputError(f"{name} is a single Zarr array. {_LAYOUT} Name the group.")
        members = {} if files.folders else dict(group.members())
        for key in files.folders:
            try:
                members[key] = group[key]
            except KeyError:
                raise InputError(
                    f"Cannot read {name}: its {key!r} lacks its description. Copy the whole folder "
                    "again, with its hidden files."
                ) from None
            except (ValueError, TypeError) as error:
                if isinstance(error, json.JSONDecodeError):
                    raise EOFError from None
                raise InputError(
                    f"Cannot read {name}: its {key!r} has a type or a codec that the package zarr "
                    "does not know. Write it as plain numbers or text, with the default codecs."
                ) from None
    if "columns" in group.attrs and members and all(key[0].isdigit() for key in members):
        raise InputError(f"{name} is a partition of a census store. Name the store instead.")
    return dict(sorted(members.items()))


def _columns(members: Mapping[str, Any], reading: Reading) -> dict[str, Any]:
    """The arrays along the dimension that has the areas, or else the longest."""
    name, areas = reading.file.name, set(reading.request.areas)
    shapes = {key: getattr(member, "shape", None) for key, member in members.items()}
    along: dict[tuple[str | None, int], dict[str, Any]] = defaultdict(dict)
    for key, shape in shapes.items():
        if shape and len(shape) == 1:
            along[_dimension(members[key]), shape[0]][key] = members[key]
    # An array that names no dimension belongs with the others of its length.
    for dimension, length in [place for place in along if place[0]]:
        along[dimension, length] |= along.pop((None, length), {})

    def merit(place: tuple[str | None, int]) -> tuple[bool, int]:
        own = list(along[place])
        return len(own) > 1 and areas <= set(respell_names(own, areas)), place[1]

    best = max(along, key=merit, default=None)
    arrays = along[best] if best else {}
    # A scalar describes the whole table.
    others = {key: shape for key, shape in shapes.items() if key not in arrays and shape != ()}
    described = joined(", ", [_described(*other) for other in others.items()][:8])
    if best is None or (len(arrays) == 1 and others):
        raise InputError(
            f"{name} holds {described if others else 'no array that can be listed'}, which is no "
            f"table. {_LAYOUT} Name such a group, or flatten the arrays."
        )
    if uneven := [key for key in others if best[0] and _dimension(members[key]) == best[0]]:
        raise InputError(
            f"{name} has {best[1]:,} rows along {best[0]!r}, but not in {listing(uneven)}. A write "
            "may have broken off: write it again."
        )
    if others:
        reading.detected["passed_over_arrays"] = list(others)
        reading.warn(
            "{file} is read as a table of {rows:,} rows, without {others}, as a column must be one "
            "array of that length.",
            rows=best[1],
            others=described,
        )
    return arrays


def _described(key: str, shape: tuple[int, ...] | None) -> Notice:
    if shape is None:
        return Notice("{key!r} (a group)", key=key)
    return Notice("{key!r} ({sizes})", key=key, sizes=joined(" by ", (f"{n:,}" for n in shape)))


def _dimension(array: Any) -> str | None:
    if len(getattr(array, "shape", ())) != 1:
        return None
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return names[0] if names else None


def _pieces(array: Any, step: int) -> Iterator[Array]:
    """`step` values at a time, with no chunk decoded twice."""
    length, chunk = array.shape[0], array.chunks[0]
    held, read = array[:0], 0
    for start in range(0, length, step):
        if read < min(start + step, length):
            stop = -(-(start + step) // chunk) * chunk
            held, read = np.concatenate([held, array[read:stop]]), stop
        yield held[:step]
        held = held[step:]


def _gap_values(array: Any) -> list[Any]:
    """By the CF conventions. In Zarr 2, xarray keeps `_FillValue` as the array's own."""
    attributes = array.attrs
    fill = attributes.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind in "fS":  # as xarray spells it in JSON
        with contextlib.suppress(ValueError, struct.error):
            raw = base64.b64decode(fill, validate=True)
            fill = raw if array.dtype.kind == "S" else struct.unpack("<d", raw)[0]
    if fill is None and array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        fill = array.metadata.fill_value
    values = [fill, *np.ravel(attributes.get("missing_value", []))]
    if array.dtype.kind == "f":
        values = [array.dtype.type(value) for value in values if value is not None]
    return [value for value in values if value is not None]


def _fills_gaps(array: Any) -> bool:
    fill = array.metadata.fill_value
    return fill is not None and (fill != fill or fill in ("", b"", *_gap_values(array)))


def _decoded(values: Array, array: Any, reading: Reading) -> pa.Array:
    attributes, gaps = array.attrs, np.zeros(len(values), bool)
    if values.dtype.kind in "Vc":
        raise InputError(
            f"Cannot read {reading.file.name}: its {array.basename!r} holds records, raw bytes or "
            f"complex numbers. {_LAYOUT}"
        )
    for value in _gap_values(array):
        gaps |= values == value
    if values.dtype.kind in "SOUT":
        texts = values.astype(object)
        texts[gaps] = None
        if any(isinstance(text, bytes) for text in texts[~gaps][:1]):
            coded = pa.array(texts, pa.binary()).dictionary_encode()
            labels = decode_all(coded.dictionary.to_pylist(), reading)
            return pa.array(labels, pa.string()).take(coded.indices)
        return to_arrow(texts)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind == "i" and attributes.get("_Unsigned") == "true":
        values = values.view(f"u{values.itemsize}")
    if "scale_factor" in attributes or "add_offset" in attributes:
        factor, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = values.astype(np.float64) * factor + offset
    return with_times(pa.array(values, mask=gaps if gaps.any() else None), attributes)
