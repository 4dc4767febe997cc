"""The rows of one method, level, indicator and line, and what an indicator's name says of it."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_dist.errors import InputError, listing, suggest
from sae_dist.indicators.definitions import parse_indicator
from sae_dist.results.stored.folder import Contents
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Choice:
    method: str
    level: str
    indicator: str
    line: str | None
    rows: pd.DataFrame  # one for each domain
    domains: Array  # their places in the method's replicates
    measure: int  # likewise


def choose(
    contents: Contents,
    indicator: str,
    level: str | None,
    method: str | None,
    line: str | float | None,
) -> Choice:
    """By default the areas, and the first method that has both the level and the indicator."""
    table, level = contents.table, contents.area_level if level is None else level
    wanted = np.ones(len(table), bool)
    for column, name in (("method", method), ("level", level), ("indicator", indicator)):
        if name is None and column == "method":
            continue
        found = wanted & (table[column] == str(name)).to_numpy()
        if not found.any():
            owner = f"Method {method!r}" if method and column != "method" else "The result"
            known = table[column][wanted].unique()
            raise InputError(f"{owner} has no {column} {name!r}. {suggest(str(name), known)}")
        wanted = found
    method = str(table["method"].iloc[int(wanted.argmax())])
    of_method = (table["method"] == method).to_numpy()
    rows = np.flatnonzero(wanted & of_method)
    rows = rows[_at_line(table.iloc[rows], line)]
    return _choice(table, rows, *_layout(table, of_method))


def choices(contents: Contents) -> Iterator[Choice]:
    """All that there are."""
    table = contents.table
    for method in table["method"].unique():
        start, measures = _layout(table, of_method := (table["method"] == method).to_numpy())
        levels = table["level"][of_method].iloc[::measures]
        for domains in levels.groupby(levels, sort=False).indices.values():
            for measure in range(measures):
                yield _choice(table, start + domains * measures + measure, start, measures)


def _layout(table: pd.DataFrame, of_method: Array) -> tuple[int, int]:
    """A method's first row, and its number of measures: each of its domains has a row of each."""
    own = table.loc[of_method, ["level", "domain"]]
    return int(of_method.argmax()), int((own == own.iloc[0]).all(axis=1).sum())


def _choice(table: pd.DataFrame, rows: Array, start: int, measures: int) -> Choice:
    domains, measure = np.divmod(rows - start, measures)
    own = table.iloc[rows]
    method, level, indicator, line = own.iloc[0][["method", "level", "indicator", "line"]]
    line = None if pd.isna(line) else line
    return Choice(method, level, indicator, line, own, domains, int(measure[0]))


def _at_line(rows: pd.DataFrame, line: str | float | None) -> Array:
    lines, indicator = rows["line"].dropna().unique().tolist(), rows["indicator"].iloc[0]
    if line is None and len(lines) <= 1:
        return np.ones(len(rows), bool)
    if line is None:
        raise InputError(f"{indicator!r} has the lines {listing(lines)}. Name one in `line`.")
    if not lines:
        raise InputError(f"{indicator!r} has no poverty line. Leave `line` out.")
    same = [text for text in lines if text == line or _number(text) == _number(line)]
    if not same:
        raise InputError(f"{indicator!r} has no line {line!r}. Its lines are {listing(lines)}.")
    return (rows["line"] == (line if line in same else same[0])).to_numpy()


def _number(line: str | float) -> float:
    try:
        return float(line)
    except (TypeError, ValueError):
        return math.nan


def bounds_of(indicator: str) -> tuple[float, float] | None:
    """None for an amount of welfare."""
    try:
        return parse_indicator(indicator).bounds
    except InputError:  # the user's own function
        return -math.inf, math.inf


def high_is_poor(indicator: str) -> bool:
    return bounds_of(indicator) is not None


def is_head_count(indicator: str) -> bool:
    return bool(re.fullmatch(r"fgt0|fgt\( *-?0*\.?0+ *\)", indicator))
