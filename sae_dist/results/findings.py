"""What `check` found, for a terminal and for a notebook."""

import html
import textwrap
from dataclasses import dataclass

import pandas as pd

from sae_dist.errors import listing, plural
from sae_dist.figures.marks import number
from sae_dist.support.console import printable

_WIDTH = 100
_MOST_ROWS = 60
_LEGEND = (
    "Covariates' means. `expected` is the census's mean in the surveyed areas, weighted as the "
    "survey is, and `se` the standard error of the survey's gap from it."
)


@dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """`errors` would stop a run, and `warnings` would not."""

    errors: list[str]
    warnings: list[str]
    # A row for each area of either file: area, n_survey, in_census, near. Empty with no census.
    areas: pd.DataFrame
    # A row for each of the model's columns: survey, expected, census, se, flagged.
    means: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether a run would accept the job."""
        return not self.errors

    def __repr__(self) -> str:
        parts = ["\n".join(map(_wrapped, self._area_lines()))]
        if len(self.means):
            table = "\n".join(map(str.rstrip, self._shown_means().to_string().splitlines()))
            parts.append(f"{_wrapped(_LEGEND)}\n{table}")
        parts += [_wrapped(f"{kind}: {text}") for kind, text in self._messages()]
        return printable("\n\n".join(filter(None, [*parts, self._verdict()])))

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{self._verdict()}</b></p>"]
        parts += [f"<p><b>{kind}:</b> {html.escape(text)}</p>" for kind, text in self._messages()]
        parts.append(f"<p>{'<br>'.join(map(html.escape, self._area_lines()))}</p>")
        if len(self.means):
            parts += [f"<p>{html.escape(_LEGEND)}</p>", self._shown_means().to_html()]
        return "\n".join(parts)

    def _messages(self) -> list[tuple[str, str]]:
        return [("Warning", text) for text in self.warnings] + [("Error", e) for e in self.errors]

    def _verdict(self) -> str:
        counts = f"{plural(len(self.errors), 'error')}, {plural(len(self.warnings), 'warning')}"
        return f"{counts}: the job {'can run' if self.ok else 'cannot run'}."

    def _area_lines(self) -> list[str]:
        areas = self.areas
        if not len(areas):
            return []
        surveyed, in_census = areas["n_survey"] > 0, areas["in_census"]
        lines = [f"Areas in both files: {(surveyed & in_census).sum():,}"]
        for file, rows in (("census", ~surveyed), ("survey", ~in_census)):
            names = f" ({listing(areas['area'][rows])})" if rows.any() else ""
            lines.append(f"Areas in the {file} only: {rows.sum():,}{names}")
        return lines

    def _shown_means(self) -> pd.DataFrame:
        """A long table keeps its flagged rows."""
        means = self.means
        means = means[means["flagged"] | (pd.RangeIndex(len(means)) < _MOST_ROWS)]
        shown = means.drop(columns="flagged").map(number, digits=4)
        shown[""] = means["flagged"].map({True: "differs", False: ""})
        if hidden := len(self.means) - len(means):
            shown.loc[f"and {hidden:,} more"] = ""
        return shown.rename_axis(None)


def _wrapped(text: str) -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
