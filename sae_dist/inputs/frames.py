"""Turn pandas objects into Arrow tables of bounded size."""

import contextlib
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from sae_dist.inputs.headers import printable, tidy_names
from sae_dist.inputs.reading import chunk_rows


def frame_chunks(frame: pd.DataFrame, where: str = "The DataFrame") -> Iterator[pa.Table]:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = tidy_names(list(frame.columns), where)
    step = chunk_rows(len(names))
    for start in range(0, len(frame), step):
        rows = frame.iloc[start : start + step]
        yield pa.table([to_arrow(column) for _, column in rows.items()], names=names)


def to_arrow(values: Any) -> pa.Array:
    # Text serves for mixed types, integers beyond 64 bits, periods and the intervals of pd.cut.
    with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError):
        array = pa.array(values, from_pandas=True)
        held = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
        if not isinstance(held, pa.BaseExtensionType):
            return array
    series = pd.Series(values, dtype=object)
    pairs = zip(series, series.isna(), strict=True)
    return pa.array([None if gap else printable(str(value)) for value, gap in pairs], pa.string())
