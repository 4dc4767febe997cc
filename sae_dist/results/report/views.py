"""The estimates that the page holds. A view is one indicator and line, level and method."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_dist.errors import listing, plural
from sae_dist.results.choice import Choice, choices, is_head_count
from sae_dist.results.maps.shading import shading_of
from sae_dist.results.ranking.targeting import ranks_of
from sae_dist.results.ranking.ties import rank_order, tied
from sae_dist.results.report.omissions import Omissions
from sae_dist.results.report.wording import Notation, Wording, line_in_words, wording_of
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.freedom import ENOUGH_FREEDOM, FREEDOM
from sae_dist.results.summary import GRADES, WITHHELD, summary
from sae_dist.support.arrays import Array

MOST_ESTIMATES = 120_000
MOST_VIEWS = 200
# A level with more domains than the first shows the second number of them, and no map.
MOST_DOMAINS, DOMAINS_OF_A_LARGER_LEVEL = 30_000, 5_000
_MOST_WORK = 30_000_000  # the errors that ranking sorts, and the table's rows for each view
_GRADES = [*GRADES, WITHHELD]


@dataclass(frozen=True)
class View(Choice):
    """Its `rows` are those of `summary`, with the columns of `ranks`."""

    order: Array  # the places of the rows that have an estimate, the poorest first

    @property
    def wording(self) -> Wording:
        return wording_of(self.indicator)

    @property
    def notation(self) -> Notation:
        return Notation.of(self.indicator, self.rows["estimate"].to_numpy())

    @property
    def line_in_words(self) -> str | None:
        return self.line and line_in_words(self.line, self.rows["poverty_line"].to_numpy())

    @property
    def whole(self) -> bool:
        return len(self.rows) <= MOST_DOMAINS

    @property
    def grades(self) -> list[int]:
        """How many domains have each grade, and last how many are withheld."""
        return [int((self.rows["reliability"] == grade).sum()) for grade in _GRADES]


def choose_views(contents: Contents, omissions: Omissions) -> list[View]:
    chosen = _affordable(contents, omissions)
    graded = summary(replace(contents, table=pd.concat(choice.rows for choice in chosen)))
    views = [_view(contents, choice, graded.loc[choice.rows.index], omissions) for choice in chosen]
    for level, count in {view.level: len(view.rows) for view in views if not view.whole}.items():
        omissions.for_size.append(
            f"The level {level!r} has {plural(count, 'domain')}, so this page lists only the "
            f"{DOMAINS_OF_A_LARGER_LEVEL:,} that rank first, with no map. All are in estimates.csv."
        )
    return views


def _affordable(contents: Contents, omissions: Omissions) -> list[Choice]:
    """As many as the limits allow, and at least one."""
    chosen, left_out, estimates, work = list[Choice](), [], 0, 0
    for choice in _by_priority(contents):
        count, replicates = len(choice.rows), contents.replicates.get(choice.method)
        shown = count if count <= MOST_DOMAINS else DOMAINS_OF_A_LARGER_LEVEL
        to_rank = count * (replicates.shape[2] if replicates else 1) + len(contents.table)
        fits = estimates + shown <= MOST_ESTIMATES and work + to_rank <= _MOST_WORK
        if not chosen or (fits and len(chosen) < MOST_VIEWS):
            chosen.append(choice)
            estimates, work = estimates + shown, work + to_rank
        else:
            at_line = f" at {choice.line}" if choice.line else ""
            left_out.append(f"{choice.indicator}{at_line} by {choice.level}, {choice.method}")
    if left_out:
        omissions.for_size.append(
            f"To stay small, this page leaves out {len(left_out):,} of the "
            f"{len(left_out) + len(chosen):,} combinations of indicator, line, level and method: "
            f"{listing(left_out, 3)}. They are all in estimates.csv."
        )
    return chosen


def _by_priority(contents: Contents) -> list[Choice]:
    """Poverty rates first, each indicator in every method before the next, and models first."""
    every = list(choices(contents))
    measures = list(dict.fromkeys((choice.indicator, choice.line) for choice in every))

    def priority(choice: Choice) -> tuple[bool, int, bool]:
        turn = measures.index((choice.indicator, choice.line))
        is_direct = contents.method(choice.method).traits.is_direct
        return not is_head_count(choice.indicator), turn, is_direct

    return sorted(every, key=priority)


def _view(contents: Contents, choice: Choice, rows: pd.DataFrame, omissions: Omissions) -> View:
    values = rows["estimate"].to_numpy()
    rows = rows.reset_index(drop=True).assign(estimate=tied(values))
    if len(rows) > 1:
        with omissions.attempt("the ranks"):
            rows = rows.join(ranks_of(contents, choice).drop(columns=["domain", "estimate"]))
    return View(**vars(choice) | {"rows": rows}, order=rank_order(values, choice.indicator))


def encode(views: list[View], contents: Contents) -> dict[str, Any]:
    """What the page's script reads. Views of the same domains share one list of them."""
    lists: list[dict[str, Any]] = []
    encoded = []
    for view in views:
        rows, order = view.rows, view.order
        if not view.whole:
            rows = rows.iloc[order[:DOMAINS_OF_A_LARGER_LEVEL]]
            order = np.arange(len(rows))
        domains = {"name": rows["domain"].tolist(), **_columns(rows, n_survey=0, n_census=0)}
        if domains not in lists:
            lists.append(domains)
        places = {"domains": lists.index(domains), "order": order.tolist()}
        encoded.append(_describe(view, contents) | _values(view, rows) | places)
    return {"views": encoded, "domains": lists, "grades": _GRADES}


def _describe(view: View, contents: Contents) -> dict[str, Any]:
    return {
        **{key: getattr(view, key) for key in ("method", "level", "indicator", "line")},
        **{key: getattr(view.wording, key) for key in ("title", "meaning", "first")},
        **asdict(view.notation),
        "lineInWords": view.line_in_words,
        "methodInWords": contents.method(view.method).traits.summary,
        "errorMeasure": contents.run["methods"][view.method]["error_measure"],
        "replicates": contents.run["methods"][view.method]["replicates"],
        "count": len(view.rows),
        "ranked": len(view.order),
        "whole": view.whole,
        "enoughFreedom": FREEDOM in contents.run["methods"][view.method] and ENOUGH_FREEDOM,
        "grades": view.grades,
    }


def _values(view: View, rows: pd.DataFrame) -> dict[str, Any]:
    shading, places = shading_of(view.rows["estimate"], view.indicator), view.notation.places
    values: dict[str, Any] = {
        "colours": shading.colours,
        "labels": shading.labels,
        "shade": shading.classes(rows["estimate"]).tolist(),
        "grade": pd.Index(_GRADES).get_indexer(rows["reliability"]).tolist(),
        **_columns(rows, estimate=places, lower=places, upper=places, cv=3, probability=2),
        **_columns(rows, poor=0, rank=0, rank_lower=0, rank_upper=0),
    }
    if "count_note" in rows and (notes := rows["count_note"].where(rows["poor"].notna())).count():
        values["count_note"] = notes.fillna("").tolist()
    return values


def _columns(rows: pd.DataFrame, **places: int) -> dict[str, list[float | None]]:
    """Those that have any value, rounded as the page shows them so that none is rounded twice."""
    columns = {}
    for name in (name for name in places if name in rows):
        values = rows[name].to_numpy(float, na_value=np.nan).round(places[name]) + 0.0  # not -0
        if np.isfinite(values).any():
            kind = float if places[name] else int
            columns[name] = [kind(v) if math.isfinite(v) else None for v in values.tolist()]
    return columns
