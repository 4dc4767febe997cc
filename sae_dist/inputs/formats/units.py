"""Dates stay the numbers that their package stores, and each package counts in its own way."""

from collections.abc import Collection, Mapping
from typing import Any

from sae_dist.errors import InputError
from sae_dist.inputs.formats.headers import respell_names
from sae_dist.inputs.formats.reading import Reading


def note_unit(reading: Reading, column: str, unit: str | None) -> None:
    if unit:
        reading.detected.setdefault("units", {})[column] = unit


def check_units(detected: Mapping[str, Mapping[str, Any]], used: Collection[str]) -> None:
    """Refuse a column that the job uses, if its files state different units for it.

    `detected` is what the readers found, by file.
    """
    first: dict[str, tuple[str, str]] = {}
    for file, found in detected.items():
        units = found.get("units", {})
        for name, unit in zip(
            respell_names(list(units), sorted(used)), units.values(), strict=True
        ):
            other, usual = first.setdefault(name, (file, unit))
            if name in used and unit != usual:
                raise InputError(
                    f"{name!r} is in {usual} in {other}, but in {unit} in {file}. Give it the same "
                    "unit in both, or use a plain number made from it, such as a date's year."
                )
