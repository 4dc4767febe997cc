"""The key that says how to read a file, where the file itself leaves that open."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import field_validator, model_validator

from sae_dist.errors import InputError, suggest
from sae_dist.job.keys import NOT_A_SWITCH, SHARED, Keys

_TABLES = ("survey", "census", "area_data", "domain_totals", "benchmark_targets")


class ReadOptions(Keys):
    """Whatever is not given is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: Annotated[int, pydantic.Field(ge=1), NOT_A_SWITCH] | None = None
    sheet: str | None = None
    missing_values: list[str] | dict[str, list[str]] | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any], prefix: str = "") -> Self:
        for name in sorted(options.keys() - cls.model_fields.keys()):
            raise InputError(f"Unknown option `{prefix}{name}`. {suggest(name, cls.model_fields)}")
        try:
            return cls(**options)
        except pydantic.ValidationError as error:
            problem = error.errors()[0]
            name, reason = str(problem["loc"][0]), problem["msg"].removeprefix("Value error, ")
            raise InputError(
                f"`{prefix}{name}` cannot be {options[name]!r}: {reason[0].lower()}{reason[1:]}."
            ) from None

    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError('it is a name such as "utf-8", "cp1252" or "cp1251"') from None
        return name

    @field_validator("separator")
    @classmethod
    def _check_separator(cls, mark: str | None) -> str | None:
        mark = "\t" if mark in ("tab", "\\t") else mark
        if mark is not None and not (len(mark) == 1 and mark.isascii() and mark not in '"\r\n\0'):
            raise ValueError('it is one character, such as ";", or "tab"')
        return mark

    @field_validator("sheet", mode="before")
    @classmethod
    def _a_year_is_a_name(cls, name: Any) -> Any:
        return str(name) if type(name) is int else name

    @field_validator("missing_values", mode="before")
    @classmethod
    def _as_texts(cls, value: Any) -> Any:
        def texts(values: Any) -> list[str]:
            values = values if isinstance(values, list | tuple) else [values]
            if not all(type(each) in (str, int, float) for each in values):
                raise ValueError("it lists values, as in [-99], or by column, as in {age = [-99]}")
            return [str(each).strip() for each in values]

        if isinstance(value, Mapping):
            return {name: texts(values) for name, values in value.items()}
        return None if value is None else texts(value)


class ReadingKeys(Keys):
    read: Annotated[dict[str, dict[str, Any]] | None, SHARED] = None

    @field_validator("read", mode="before")
    @classmethod
    def _check_read(cls, value: Any) -> Any:
        for table, options in value.items() if isinstance(value, Mapping) else ():
            if table not in _TABLES or not isinstance(options, Mapping):
                raise InputError(
                    f'`read` takes options by file, as in read.survey.decimal = ",", and cannot '
                    f"have {table!r} so. {suggest(str(table), _TABLES)}"
                )
            ReadOptions.of(options, f"read.{table}.")
        return value

    def read_options(self, table: str) -> ReadOptions:
        return ReadOptions.of((self.read or {}).get(table, {}))

    @model_validator(mode="after")
    def _check_tables_are_given(self) -> Self:
        if "area_data" in (self.read or {}) and getattr(self, "area_data", None) is None:
            raise InputError("`read.area_data` is for `area_data`, which the job does not give.")
        return self
