"""The names, labels and formats of an SPSS or SAS file's columns, through pyreadstat."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import pyarrow as pa
from pyreadstat import ReadstatError

from sae_dist.inputs.formats.reading import Reading
from sae_dist.inputs.formats.statistical.texts import UNDECODED, Texts

Read = Callable[..., Any]  # pyreadstat's function, bound to a file
AS_STORED: dict[str, Any] = {
    "encoding": UNDECODED,
    "output_format": "dict",
    "disable_datetime_conversion": True,
}


class Dictionary:
    def __init__(
        self, read: Read, reading: Reading, units: Mapping[str, str], texts: type[Texts] = Texts
    ) -> None:
        """`units` are by pattern of format."""
        self.about = about = read(metadataonly=True, **AS_STORED)[1]
        try:
            declared = read(metadataonly=True, row_limit=1, output_format="dict")[1].file_encoding
        except (ReadstatError, UnicodeError):  # its labels are in some other encoding
            declared = None
        self.texts = texts(reading, declared)
        labels = [about.variable_value_labels.get(own, {}) for own in about.column_names]
        self.names = self.texts.describe(about.column_names, labels)
        kinds = [about.readstat_variable_types[own] for own in about.column_names]
        self.types = [pa.string() if kind == "string" else pa.float64() for kind in kinds]
        self.widths = [about.variable_storage_width[own] for own in about.column_names]
        for name, own in zip(self.names, about.column_names, strict=True):
            shown = re.sub(r"[\d.]*$", "", about.original_variable_types[own] or "").upper()
            fitting = (unit for pattern, unit in units.items() if re.fullmatch(pattern, shown))
            reading.note_unit(name, next(fitting, None))

    def arrays(self, lists: dict[str, list[Any]]) -> list[pa.Array]:
        """pyreadstat's columns, each of which is let go as soon as it is converted."""
        pairs = zip(list(lists), self.types, strict=True)
        return [pa.array(lists.pop(own), kind, from_pandas=True) for own, kind in pairs]

    def table(self, columns: list[pa.Array]) -> pa.Table:
        pairs = zip(self.names, columns, strict=True)
        return pa.table({name: self.texts.column(own, repr(name)) for name, own in pairs})
