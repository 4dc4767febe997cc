"""Turn pandas objects into Arrow tables of bounded size."""

import contextlib
from collections.abc import Iterator
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sae_dist.inputs.formats.headers import escaped, tidy_names
from sae_dist.inputs.formats.reading import chunk_rows
from sae_dist.inputs.values.columns import label_of

_NUMBERS = (Real, Decimal, np.bool_)


def frame_chunks(frame: pd.DataFrame) -> Iterator[pa.Table]:
    frame = _with_index(frame)
    names = tidy_names(list(frame.columns), "The DataFrame")
    step = chunk_rows(len(names))
    for start in range(0, len(frame), step):
        rows = frame.iloc[start : start + step]
        yield pa.table([to_arrow(column) for _, column in rows.items()], names=names)


def has_loose_numbers(frame: pd.DataFrame) -> list[bool]:
    """For each column of its chunks, whether it may have numbers, even if it comes as text."""
    found = (pd.api.types.infer_dtype(column) for _, column in _with_index(frame).items())
    return [kind.startswith(("mixed", "integer", "decimal")) for kind in found]


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        return frame.reset_index()
    return frame


def to_arrow(values: Any) -> pa.Array:
    if isinstance(getattr(values, "dtype", None), pd.SparseDtype):
        values = np.asarray(values)
    with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError, TypeError):
        return pa.array(values, from_pandas=True)
    series = pd.Series(values, dtype=object)
    items = [None if gap else value for value, gap in zip(series, series.isna(), strict=True)]
    if all(value is None or isinstance(value, _NUMBERS) for value in items):
        items = [None if value is None else _python_number(value) for value in items]
        with contextlib.suppress(pa.ArrowException, OverflowError):
            array = pa.array(items)
            is_factor = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
            return array.dictionary_encode() if is_factor else array
    # Text serves for numbers among words, and for integers beyond 64 bits.
    return pa.array([None if v is None else escaped(label_of(v)) for v in items], pa.string())


def _python_number(value: Any) -> int | float:
    is_whole = isinstance(value, Decimal) and value.is_finite() and value == int(value)
    return int(value) if is_whole or isinstance(value, Integral | np.bool_) else float(value)
