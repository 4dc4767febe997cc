"""What is asked of a file's reader, and what it finds out besides the rows."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypedDict

from sae_dist.errors import Notice
from sae_dist.inputs.files.source import SourceFile
from sae_dist.job.reading import ReadOptions

CHUNK_VALUES = 3_000_000


@dataclass(frozen=True)
class ReadRequest:
    options: ReadOptions = field(default_factory=ReadOptions)
    areas: tuple[str, ...] = ()  # these columns are labels, whatever they look like
    prefix: str | None = ""  # of the options in a job; "" in `ingest`; None where there are none

    def advice(self, option: str, example: str) -> Notice:
        """The sentence that says which key settles a doubt."""
        if self.prefix is None:
            return Notice(
                "Save the table alone as CSV in UTF-8, with plain numbers and decimal points."
            )
        if self.prefix:
            key = self.prefix + option
            return Notice("Set `{key}`, as in {key} = {example}.", key=key, example=example)
        return Notice(
            "Set `{option}` when ingesting: --{flag}, or in Python {option}={example}.",
            option=option,
            flag=option.replace("_", "-").replace("values", "value"),
            example=example.replace('" = ', '": '),
        )


class Detected(TypedDict, total=False):
    """How a file was read, for run.json and a store's manifest."""

    format: str
    encoding: str
    separator: str
    decimal: str
    thousands: str
    sheet: str
    header_row: int
    rows: int
    empty_rows: int
    repeated_headers: int
    stray_quotes: int
    units: dict[str, str]  # by column
    passed_over: dict[str, str]  # by file: the reason
    passed_over_arrays: list[str]


@dataclass
class Reading:
    """One pass over one file."""

    file: SourceFile
    request: ReadRequest
    detected: Detected = field(default_factory=Detected)
    untyped: set[str] = field(default_factory=set)  # columns of text that may yet be numbers
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)  # by column and code
    ambiguous: dict[str, str] = field(default_factory=dict)  # by column: what is unclear, and where
    warnings: list[Notice] = field(default_factory=list)

    @property
    def options(self) -> ReadOptions:
        return self.request.options

    def note_unit(self, column: str, unit: str | None) -> None:
        """Dates stay the numbers that their package stores, and each counts in its own way."""
        if unit:
            self.detected.setdefault("units", {})[column] = unit

    def note_labels(self, column: str, labels: Iterable[tuple[str, str]]) -> None:
        if own := {code: text for code, text in labels if text.strip()}:
            self.value_labels[column] = own

    def warn(self, template: str, /, **values: object) -> None:
        """The template's {file} is this file's name."""
        self.warnings.append(Notice(template, file=self.file.name, **values))

    def warn_once(self, template: str, /, **values: object) -> None:
        """Of a fault that recurs, only the first is reported."""
        if all(notice.template != template for notice in self.warnings):
            self.warn(template, **values)


def chunk_rows(columns: int) -> int:
    return max(CHUNK_VALUES // max(columns, 1), 1)
