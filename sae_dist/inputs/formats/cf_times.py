"""Dates and durations that are stored as counts of a unit, by the CF conventions of xarray."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_SECONDS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_NANOSECONDS = {unit: seconds * 10**9 for unit, seconds in _SECONDS.items()}
_NANOSECONDS |= {"millisecond": 10**6, "microsecond": 10**3, "nanosecond": 1}
_NOT_A_TIME = np.iinfo(np.int64).min


def with_times(counts: pa.Array, attributes: Mapping[str, Any]) -> pa.Array:
    """Each file has a unit and an epoch of its own, so its counts mean nothing in another.

    A unit alone, as of hours worked, leaves them numbers.
    """
    units = str(attributes.get("units", "")).strip()
    dated = re.fullmatch(r"(?i)(\w+)\s+since\s+([+-]?\d.*)", units)
    if not (dated or str(attributes.get("dtype")).startswith("timedelta64")):
        return counts
    if counts.type == pa.int64() or pa.types.is_floating(counts.type):
        is_gap = pc.equal(counts, _NOT_A_TIME) if counts.type == pa.int64() else pc.is_nan(counts)
        counts = pc.if_else(is_gap, None, counts)
    calendar = str(attributes.get("calendar", "standard")).lower()
    with contextlib.suppress(KeyError, ValueError):
        spans = _durations(counts, (dated[1] if dated else units).lower().removesuffix("s"))
        return pc.add_checked(_epoch(dated[2], calendar), spans) if dated else spans
    # What Arrow's calendar cannot hold is a label, which no job takes for a number.
    return pc.binary_join_element_wise(counts.cast(pa.string()), f"{units} ({calendar})", " ")


def _durations(counts: pa.Array, unit: str) -> pa.Array:
    # Nanoseconds span only 584 years.
    tick, ticks = ("ns", 1) if unit == "nanosecond" else ("us", _NANOSECONDS[unit] // 1000)
    if pa.types.is_floating(counts.type):
        whole = pc.round(pc.multiply(counts.cast(pa.float64()), float(ticks))).cast(pa.int64())
    else:
        whole = pc.multiply_checked(counts.cast(pa.int64()), ticks)
    return whole.cast(pa.duration(tick))


def _epoch(text: str, calendar: str) -> pa.Scalar:
    if not re.match(r"\d{4}", text):  # pandas would take 1-1-1 for 2001
        raise ValueError(text)
    epoch = pd.Timestamp(text)
    is_reformed = calendar in ("standard", "gregorian") and epoch.year > 1582
    if not (is_reformed or calendar == "proleptic_gregorian"):
        raise ValueError(calendar)
    return pa.scalar(epoch.to_datetime64())
