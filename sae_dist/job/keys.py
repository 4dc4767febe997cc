"""What the groups of a job's keys share."""

import re
from collections.abc import Iterator
from typing import Annotated, Any

import pydantic

from sae_dist.errors import InputError


def _no_switch(value: Any) -> Any:
    if isinstance(value, bool):  # bootstrap = true would otherwise be one replicate
        raise ValueError("it takes a number")
    return value


NOT_A_SWITCH = pydantic.BeforeValidator(_no_switch)
# Marks a key that may hold a path, which in a job file is relative to that file.
PATH = object()
# Marks a key that says what the data is: all methods share it, so a method's table cannot set it.
SHARED = object()

Number = Annotated[float, NOT_A_SWITCH]
Count = Annotated[int, pydantic.Field(ge=0), NOT_A_SWITCH]
Switch = pydantic.StrictBool
Table = Annotated[Any, PATH]  # a file, or in Python a DataFrame


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def texts_in(value: Any) -> Iterator[str]:
    """Every text in a key's value, however deep, and the names in its tables."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.items() if isinstance(value, dict) else value:
            yield from texts_in(item)


def unquoted(value: Any) -> Any:
    """The number or truth value that a text spells. None if it spells neither."""
    text = value.strip().lower() if isinstance(value, str) else ""
    if text in ("true", "false"):
        return text == "true"
    if re.fullmatch(r"[+-]?\d{1,100}", text):
        return int(text)
    return float(text) if re.fullmatch(r"[+-]?\d*\.?\d+(e[+-]?\d+)?", text) else None


class Keys(pydantic.BaseModel):
    """A group of a job's keys. `Job` inherits from every group."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def _refuse_empty(self, *keys: str) -> None:
        for key in keys:
            if isinstance(value := getattr(self, key), str | list) and not value:
                raise InputError(f"`{key}` cannot be empty.")
