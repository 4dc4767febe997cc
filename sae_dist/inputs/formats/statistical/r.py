"""Read a data frame from R's .rds or .RData, whole. Nothing else in the file is converted."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from rdata.parser import CharFlags, RObject, RObjectType

from sae_dist.errors import InputError, Notice
from sae_dist.inputs.files.signatures import SIGNATURE_BYTES, identify
from sae_dist.inputs.files.unpacking import UNPACKERS, Unpacked, open_bytes, whole_content
from sae_dist.inputs.formats.choosing import choose_table
from sae_dist.inputs.formats.headers import tidy_names
from sae_dist.inputs.formats.reading import Reading, chunk_rows
from sae_dist.inputs.formats.statistical.r_parser import Strings, parse
from sae_dist.inputs.formats.statistical.texts import NAME_OR_LABEL, Texts, Where
from sae_dist.inputs.values.columns import canonical, label_of

_UNITS = {"Date": "days since 1970", "POSIXct": "seconds since 1970", "ITime": "seconds"}
_TIME_SPANS = {"secs": "seconds", "mins": "minutes"}
# Its own NA, and the bytes of a double's NA and NaN, which functions that ignore the class put in.
_INTEGER64_GAPS = [-(2**63), 0x7FF00000000007A2, 0x7FF80000000007A2, 0x7FF8000000000000]


@dataclass(frozen=True)
class Vector:
    values: Any  # an array, `Strings`, or a list of objects; None for any other kind of object
    attributes: dict[str, RObject]


def read_r(reading: Reading) -> Iterator[pa.Table]:
    name = reading.file.name
    with open_bytes(reading.file) as stream:
        content = whole_content(stream, name)
    for packing, unpack in UNPACKERS.items():  # R packs a file without saying so in its name
        if (outer := identify(content[:SIGNATURE_BYTES])) and outer.packing == packing:
            unpacked = Unpacked(unpack(io.BytesIO(content)), len(content), name)
            content = whole_content(unpacked, name)
    try:
        found, encoding = parse(content)
    except (NotImplementedError, RecursionError):
        raise InputError(
            f"{name} holds an R object of a kind that cannot be read. In R, save the data frame "
            "alone with saveRDS."
        ) from None
    del content
    converter = Converter(reading, encoding)
    if not (frames := converter.frames(found)):
        raise InputError(f"{name} holds no data frame. In R, make one with as.data.frame.")
    headers = {title: converter.names(frame) for title, frame in frames.items()}
    table = converter.table(frames[choose_table(headers, "data frames", reading)])
    step = chunk_rows(table.num_columns)
    for start in range(0, len(table), step):
        yield table.slice(start, step)


class Converter:
    def __init__(self, reading: Reading, native_encoding: str | None) -> None:
        self._reading, self._texts = reading, Texts(reading, native_encoding)

    def frames(self, found: RObject) -> dict[str, Vector]:
        """The data frame itself, or those that a workspace or a list holds, by name."""
        if found.info.type == RObjectType.LIST:
            tags = self._texts.decode([_symbol(tag) for tag, _ in found.value], Notice("a name"))
            named = dict(zip(tags, (_vector(each) for _, each in found.value), strict=True))
        else:
            named = {"": _vector(found)}
        return dict(pair for title, each in named.items() for pair in self._frames(title, each))

    def _frames(self, title: str, vector: Vector) -> Iterator[tuple[str, Vector]]:
        if "data.frame" in self._listed(vector, "class"):
            yield title, vector
        elif not title and isinstance(vector.values, list):
            names = self.names(vector) or [""] * len(vector.values)
            for place, (name, each) in enumerate(zip(names, vector.values, strict=True), 1):
                yield from self._frames(name or str(place), _vector(each))

    def names(self, vector: Vector) -> list[str]:
        return [name or "" for name in self._listed(vector, "names")]

    def table(self, frame: Vector) -> pa.Table:
        pairs = list(self._columns(frame, ""))
        names = tidy_names([name for name, _ in pairs], self._reading.file.name)
        columns = [self._column(vector, n) for n, (_, vector) in zip(names, pairs, strict=True)]
        # What has no single value in a row is a list, which only a job that uses it must refuse.
        rows = next((len(column) for column in columns if column is not None), 0)
        lists = pa.ListArray.from_arrays(np.zeros(rows + 1, np.int32), pa.array([], pa.int8()))
        return pa.table({n: lists if c is None else c for n, c in zip(names, columns, strict=True)})

    def _columns(self, frame: Vector, prefix: str) -> Iterator[tuple[str, Vector]]:
        """A data frame within the data frame gives its columns, named as by write.csv."""
        for name, each in zip(self.names(frame), frame.values, strict=True):
            if "data.frame" in self._listed(vector := _vector(each), "class"):
                yield from self._columns(vector, f"{prefix}{name}.")
            else:
                yield prefix + name, vector

    def _column(self, vector: Vector, name: str) -> pa.Array | None:
        classes = self._listed(vector, "class")
        # scale() makes a matrix of one column.
        if any(size != 1 for size in self._listed(vector, "dim")[1:]):
            return None
        if (values := self._plain(vector, repr(name))) is None:
            return None
        if "factor" in classes:
            return _factor(values, self._listed(vector, "levels"))
        self._reading.note_unit(name, self._unit(vector, classes))
        return self._labelled(values, vector, name)

    def _unit(self, vector: Vector, classes: list[str]) -> str | None:
        if "difftime" in classes:
            return "".join(_TIME_SPANS.get(unit, unit) for unit in self._listed(vector, "units"))
        if "units" in classes and "units" in vector.attributes:
            parts = _vector(vector.attributes["units"]).values
            above, below = ("*".join(self._plain_list(_vector(part))) for part in parts)
            return f"{above or 1}/{below}" if below else above
        return next((unit for own, unit in _UNITS.items() if own in classes), None)

    def _labelled(self, values: pa.Array, vector: Vector, name: str) -> pa.Array:
        """Codes from Stata or SPSS. Only attributes tell, as rio and foreign give no class."""
        if found := vector.attributes.get("labels") or vector.attributes.get("value.labels"):
            labels = _vector(found)
            codes = self._plain_list(labels)
            if values.type != pa.string():  # foreign writes numbers as text, such as "1e+05"
                codes = [canonical(str(c)) if isinstance(c, str | bool) else c for c in codes]
            pairs = zip(codes, self.names(labels), strict=False)
            known = {label_of(code): text for code, text in pairs if code is not None}
            self._reading.note_labels(name, known.items())
        gaps = [(code, code) for code in self._listed(vector, "na_values") if code is not None]
        for low, high in filter(None, [*gaps, self._listed(vector, "na_range")]):
            is_gap = pc.and_(pc.greater_equal(values, low), pc.less_equal(values, high))
            values = pc.if_else(is_gap, None, values)
        return values

    def _listed(self, vector: Vector, attribute: str) -> list[Any]:
        found = vector.attributes.get(attribute)
        return [] if found is None else self._plain_list(_vector(found))

    def _plain_list(self, vector: Vector) -> list[Any]:
        values = self._plain(vector, NAME_OR_LABEL)
        return [] if values is None else values.to_pylist()

    def _plain(self, vector: Vector, where: Where) -> pa.Array | None:
        values = vector.values
        if isinstance(values, Strings):
            return self._strings(values, where)
        if not isinstance(values, np.ndarray) or values.dtype.kind == "c":
            return None
        if values.dtype == float and "integer64" in self._listed(vector, "class"):
            values = values.view(np.int64)  # bit64 keeps them in the bytes of doubles
            return pa.array(values, mask=np.isin(values, _INTEGER64_GAPS))
        is_gap = np.isnan(values) if values.dtype == float else np.ma.getmaskarray(values)
        return pa.array(np.ma.getdata(values), mask=is_gap)

    def _strings(self, strings: Strings, where: Where) -> pa.Array:
        """Each text is marked as UTF-8 or Latin-1, or else is in the session's own encoding."""
        raw, flags = pa.array(strings.texts, pa.binary()), np.array(strings.flags, np.int32)
        is_utf8, is_latin = flags & CharFlags.UTF8 > 0, flags & CharFlags.LATIN1 > 0
        texts = self._texts.column(pc.if_else(is_utf8 | is_latin, None, raw), where)
        for is_marked, encoding in ((is_utf8, "utf-8"), (is_latin, "cp1252")):
            if is_marked.any():
                own = self._texts.marked(encoding).column(pc.if_else(is_marked, raw, None), where)
                texts = pc.coalesce(own, texts)
        return texts


def _factor(codes: pa.Array, levels: list[str | None]) -> pa.Array:
    """addNA makes NA a level, which R's models use like any other."""
    gap = "<NA>" if "NA" in levels else "NA"
    coded = pa.array([gap if level is None else level for level in levels], pa.string())
    coded = coded.dictionary_encode()  # levels may repeat
    return coded.take(pc.subtract(codes.cast(pa.int32()), 1))


def _vector(found: RObject) -> Vector:
    values, attributes = found.value, found.attributes
    if found.info.type == RObjectType.ALTREP:
        about, state, attributes = found.value
        values = _expanded(_symbol(about.value[0][1]), state)
    elif not (isinstance(values, np.ndarray | Strings) or found.info.type == RObjectType.VEC):
        values = None
    pairs = attributes.value if attributes and attributes.info.type == RObjectType.LIST else []
    return Vector(values, {_symbol(tag).decode("latin1"): each for tag, each in pairs})


def _expanded(form: bytes, state: RObject) -> Any:
    """The values of a vector that R stores by a recipe (ALTREP)."""
    if form in (b"compact_intseq", b"compact_realseq"):
        count, start, step = state.value
        return (start + step * np.arange(count)).astype(np.int32 if b"int" in form else float)
    if form.startswith(b"wrap_"):
        first = state.value[0]
        return _vector(first[1] if state.info.type == RObjectType.LIST else first).values
    if form == b"deferred_string":  # as.character of numbers
        numbers = np.ma.masked_invalid(_vector(state.value[0][1]).values).tolist()
        texts = [n if n is None else label_of(n if n % 1 == 0 else f"{n:.15g}") for n in numbers]
        return Strings([None if t is None else t.encode() for t in texts], [0] * len(texts))
    # Packages such as arrow store the plain vector.
    return _vector(state).values if form.startswith(b"arrow::") else None


def _symbol(found: RObject) -> bytes:
    return (found.referenced_object or found).value.value
