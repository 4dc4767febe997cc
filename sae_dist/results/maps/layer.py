"""Boundaries as a file holds them, whatever its format."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sae_dist.errors import Notice
from sae_dist.inputs.files.finding import SourceFile
from sae_dist.inputs.formats.reading import Reading, ReadRequest
from sae_dist.inputs.values.columns import label_of
from sae_dist.support.arrays import Array

LONGITUDE_LATITUDE = "EPSG:4326"


@dataclass(frozen=True)
class Layer:
    name: str
    geometry: Array  # of shapely's objects, or None
    columns: dict[str, list[str]]  # each feature's label, empty where it has none
    crs: str | None  # a code or WKT; None where the file does not say


def labels_of(values: Iterable[Any]) -> list[str]:
    def is_label(value: Any) -> bool:
        return value is not None and not isinstance(value, dict | list) and value == value

    # JSON can spell half of a surrogate pair, which no other format can store.
    return [
        label_of(value).encode(errors="replace").decode() if is_label(value) else ""
        for value in values
    ]


class _WithoutOptions(ReadRequest):
    def advice(self, option: str, example: str) -> Notice:
        return Notice("To settle it, save the boundaries again in UTF-8.")


def text_reading(file: SourceFile) -> Reading:
    """What the decoders of tables need to decode the names of boundaries."""
    return Reading(file, _WithoutOptions())
