"""A GeoPackage: a layer for each level, with one feature for each domain."""

import re
from pathlib import Path

import pandas as pd

from sae_dist.errors import InputError
from sae_dist.results.choice import is_head_count
from sae_dist.results.exports.columns import POOR, TARGETING, exported_table
from sae_dist.results.maps.geopackage import check_geopackage, write_geopackage
from sae_dist.results.stored.folder import Contents

_SIZES = ["n_survey", "n_census", "people"]
_VALUES = ["estimate", "mse", "cv", "lower", "upper", "reliability"]
_MOST_FIELDS = 1990  # SQLite takes 2,000 columns, and GDAL needs a few


def write(contents: Contents, path: Path) -> None:
    check_geopackage(contents)
    table = exported_table(contents)
    several = table["method"].nunique() > 1, table["line"].nunique() > 1
    layers = {
        str(level): _layer(rows, *several) for level, rows in table.groupby("level", sort=False)
    }
    write_geopackage(contents, path, layers)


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
