"""The keys that say what the data is and what is wanted of it. Every method reads them."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import field_validator

from sae_dist.indicators.lines import share_of_median
from sae_dist.job.keys import NOT_A_SWITCH, PATH, SHARED, Count, Keys, Switch


class DataKeys(Keys):
    survey: Annotated[Any, PATH, SHARED] = None
    census: Annotated[Any, PATH, SHARED] = None
    store: Annotated[str | None, PATH, SHARED] = None
    formula: str | None = None
    area: Annotated[str | list[str] | None, SHARED] = None
    census_area: Annotated[str | list[str] | None, SHARED] = None
    method: Annotated[str | dict[str, Any] | list[str | dict[str, Any]], SHARED] = "census-eb"
    indicators: list[str | Callable[..., Any]] | None = None
    poverty_line: Any = None
    household_size: Annotated[str | None, SHARED] = None
    survey_weight: str | None = None
    strata: str | None = None
    cluster: str | None = None
    levels: list[str] = []  # noqa: RUF012 - pydantic copies it
    bottom_code: Annotated[float | str | None, NOT_A_SWITCH] = None
    unit_id: str | None = None
    census_excludes_survey: Annotated[Switch, SHARED] = False
    census_count: Annotated[str | None, SHARED] = None
    missing: Annotated[Literal["error", "drop"], SHARED] = "error"
    seed: Count = 0
    keep_replicates: Annotated[Switch, SHARED] = True

    @field_validator("indicators", "levels", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) or callable(value) else value

    @field_validator("household_size", "survey_weight", mode="before")
    @classmethod
    def _one_means_no_column(cls, value: Any) -> Any:
        return None if type(value) in (int, float) and value == 1 else value

    @field_validator("poverty_line")
    @classmethod
    def _check_lines(cls, value: Any) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, list | tuple):
            lines = [cls._check_lines(line) for line in value if line is not None]
            if any(isinstance(line, list) for line in lines):
                raise ValueError("a list of lines cannot hold another list")
            return lines
        is_amount = type(value) in (int, float) and 0 < value < math.inf
        is_text = isinstance(value, str) and ("%" not in value or share_of_median(value))
        if not (value is None or is_amount or is_text):
            raise ValueError('a line is a number above 0, a share like "60% median", or a column')
        return value

    @field_validator("bottom_code")
    @classmethod
    def _check_bottom_code(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, str) and not share_of_median(value):
            raise ValueError('it is a number, or a share like "15% median"')
        return value
