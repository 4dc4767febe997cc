"""What `validate` returns."""

import html
import os
import textwrap

import pandas as pd

from sae_dist.models.summary import Table
from sae_dist.results.stored.validation import MeasureScore, MethodScore, ValidationRecord
from sae_dist.results.validation.narrative import Narrative
from sae_dist.results.validation.saving import save_validation
from sae_dist.storage.location import open_folder
from sae_dist.support.console import printable

_WIDTH = 100
_TEXTS = {"method", "verdict", "reason", "indicator", "line"}


class Validation:
    """How a job's methods did on held-out parts of its survey. It names no domain or household."""

    def __init__(self, record: ValidationRecord) -> None:
        self._record = record

    @property
    def best(self) -> str:
        """The label of the method with the lowest held-out error."""
        return self._record["best"]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each judged method, indicator and line: its `rmse`, `bias` and `coverage`."""
        return _frame(self._record["table"], list(MeasureScore.__annotations__))

    @property
    def methods(self) -> pd.DataFrame:
        """A row for each method, the best first: its `verdict`, `excess` error and `likelihood`."""
        return _frame(Narrative(self._record).methods, list(MethodScore.__annotations__))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `validation.json`. The report of the same job in that folder then shows it."""
        save_validation(open_folder(folder), self._record)

    def __repr__(self) -> str:
        narrative = Narrative(self._record)
        parts = [_wrapped(narrative.headline), _printed(narrative.overview, 1)]
        parts += [*map(_wrapped, narrative.findings), _printed(narrative.details, 2)]
        return printable(
            "\n\n".join([*parts, _wrapped(narrative.design), _wrapped(narrative.legend)])
        )

    def _repr_html_(self) -> str:
        narrative = Narrative(self._record)
        parts = [f"<p><b>{html.escape(narrative.headline)}</b></p>", _html(narrative.overview)]
        parts += [f"<p>{html.escape(text)}</p>" for text in narrative.findings]
        small = html.escape(f"{narrative.design} {narrative.legend}")
        return "\n".join([*parts, _html(narrative.details), f"<p><small>{small}</small></p>"])


def _frame(rows: list[MeasureScore] | list[MethodScore], columns: list[str]) -> pd.DataFrame:
    types = {name: "str" if name in _TEXTS else float for name in columns if name != "relative"}
    return pd.DataFrame(rows, columns=columns).astype(types)


def _printed(table: Table, names: int) -> str:
    """The first `names` columns, and the verdicts, are set to the left."""
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = ["<" if p < names or name == "Verdict" else ">" for p, name in enumerate(table.header)]
    forms = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
    return "\n".join("  ".join(map(format, line, forms)).rstrip() for line in lines)


def _html(table: Table) -> str:
    return str(pd.DataFrame(table.rows, columns=table.header).to_html(index=False))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
