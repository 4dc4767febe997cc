"""The estimates that the page holds. A view is one indicator and line, level and method."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_dist.errors import listing, plural
from sae_dist.results.choice import is_head_count
from sae_dist.results.maps.scale import classed_scale
from sae_dist.results.ranking.targeting import ranks
from sae_dist.results.ranking.ties import rank_order, tied
from sae_dist.results.report.omissions import Omissions
from sae_dist.results.report.wording import Notation, line_in_words, method_in_words, wording_of
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.freedom import ENOUGH_FREEDOM, FREEDOM
from sae_dist.results.stored.reviewed import is_direct
from sae_dist.results.summary import GRADES, WITHHELD, summary
from sae_dist.support.arrays import Array

MOST_ESTIMATES = 120_000
MOST_VIEWS = 200
# A level with more domains than the first shows the second number of them, and no map.
MOST_DOMAINS, DOMAINS_OF_A_LARGER_LEVEL = 30_000, 5_000
_MOST_WORK = 30_000_000  # the errors that ranking sorts, and the rows that it searches
_PEOPLE = ("Atkinson", "Gini", "Sen", "Theil", "Watts")
_KEYS = ["method", "level", "indicator", "line"]
_Key = tuple[str, str, str, str | None]


@dataclass(frozen=True)
class View:
    method: str
    level: str
    indicator: str
    line: str | None
    rows: pd.DataFrame  # of `summary`, with the columns of `ranks`
    order: Array  # the places of the rows that have an estimate, the poorest first

    @property
    def name(self) -> str:
        """The indicator, as it stands inside a sentence."""
        title = wording_of(self.indicator).title
        keeps_capital = title == self.indicator or title.startswith(_PEOPLE)
        return title if keeps_capital else title[0].lower() + title[1:]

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
        """How many domains have each grade."""
        return [int((self.rows["reliability"] == grade).sum()) for grade in GRADES]


def choose_views(contents: Contents, omissions: Omissions) -> list[View]:
    chosen = _affordable(contents, omissions)
    graded = summary(replace(contents, table=contents.table.iloc[np.hstack([*chosen.values()])]))
    ends = np.cumsum([len(places) for places in chosen.values()])
    views = [
        _view(contents, key, graded.iloc[end - len(places) : end], omissions)
        for (key, places), end in zip(chosen.items(), ends, strict=True)
    ]
    for level, count in {view.level: len(view.rows) for view in views if not view.whole}.items():
        omissions.for_size.append(
            f"The level {level!r} has {plural(count, 'domain')}, so this page lists only the "
            f"{DOMAINS_OF_A_LARGER_LEVEL:,} that rank first, with no map. All are in estimates.csv."
        )
    return views


def _affordable(contents: Contents, omissions: Omissions) -> dict[_Key, Array]:
    """The places in the table of as many views as the limits allow, and at least one."""
    chosen: dict[_Key, Array] = {}
    left_out, estimates, work = [], 0, 0
    for key, places in _by_priority(contents):
        method, level, indicator, line = key
        shown = len(places) if len(places) <= MOST_DOMAINS else DOMAINS_OF_A_LARGER_LEVEL
        replicates = contents.replicates.get(method)
        to_rank = len(places) * (replicates.shape[2] if replicates else 1) + len(contents.table)
        fits = estimates + shown <= MOST_ESTIMATES and work + to_rank <= _MOST_WORK
        if not chosen or (fits and len(chosen) < MOST_VIEWS):
            chosen[key], estimates, work = places, estimates + shown, work + to_rank
        else:
            left_out.append(f"{indicator}{f' at {line}' if line else ''} by {level}, {method}")
    if left_out:
        omissions.for_size.append(
            f"To stay small, this page leaves out {len(left_out):,} of the "
            f"{len(left_out) + len(chosen):,} combinations of indicator, line, level and method: "
            f"{listing(left_out, 3)}. They are all in estimates.csv."
        )
    return chosen


def _by_priority(contents: Contents) -> Iterator[tuple[_Key, Array]]:
    """Poverty rates first, each indicator in every method before the next, and models first."""
    table = contents.table
    group = table.groupby(_KEYS, sort=False, dropna=False).ngroup().to_numpy()
    places = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    firsts = table[_KEYS].iloc[[own[0] for own in places]].astype(object)
    measure = firsts.groupby(["indicator", "line"], sort=False, dropna=False).ngroup()
    keys = list(firsts.where(firsts.notna(), None).itertuples(index=False, name=None))
    direct = [is_direct(contents, method) for method in firsts["method"]]
    for place in np.lexsort(
        (direct, measure, ~firsts["indicator"].map(is_head_count).astype(bool))
    ):
        yield keys[place], places[place]


def _view(contents: Contents, key: _Key, rows: pd.DataFrame, omissions: Omissions) -> View:
    (method, level, indicator, line), rows = key, rows.reset_index(drop=True)
    values = rows["estimate"].to_numpy()
    rows = rows.assign(estimate=tied(values))
    if len(rows) > 1:
        with omissions.attempt("the ranks"):
            ranked = ranks(contents, indicator, level=level, method=method, line=line)
            rows = rows.join(ranked.drop(columns=["domain", "estimate"]).reset_index(drop=True))
    return View(method, level, indicator, line, rows, rank_order(values, indicator))


def encode(views: list[View], contents: Contents) -> dict[str, Any]:
    """What the page's script reads. Views of the same domains share one list of them."""
    lists: list[dict[str, Any]] = []
    encoded = []
    for view in views:
        rows, order = view.rows, view.order
        if not view.whole:
            rows = rows.iloc[order[:DOMAINS_OF_A_LARGER_LEVEL]]
            order = np.arange(len(rows))
        domains = {"name": rows["domain"].tolist()}
        domains |= _columns(rows, n_survey=0, n_census=0)
        if domains not in lists:
            lists.append(domains)
        encoded.append(
            _describe(view, contents)
            | _values(view, rows)
            | {"domains": lists.index(domains), "order": order.tolist()}
        )
    return {"views": encoded, "domains": lists, "grades": [*GRADES, WITHHELD]}


def _describe(view: View, contents: Contents) -> dict[str, Any]:
    return {
        **{key: getattr(view, key) for key in _KEYS},
        **asdict(wording_of(view.indicator)),
        **asdict(view.notation),
        "lineInWords": view.line_in_words,
        "methodInWords": method_in_words(contents.run["job"], view.method),
        "errorMeasure": contents.run["methods"][view.method]["error_measure"],
        "replicates": contents.run["methods"][view.method]["replicates"],
        "count": len(view.rows),
        "ranked": len(view.order),
        "whole": view.whole,
        "enoughFreedom": FREEDOM in contents.run["methods"][view.method] and ENOUGH_FREEDOM,
        "grades": [*view.grades, int((view.rows["reliability"] == WITHHELD).sum())],
    }


def _values(view: View, rows: pd.DataFrame) -> dict[str, Any]:
    scale, places = classed_scale(view.rows["estimate"], view.indicator), view.notation.places
    return {
        "colours": scale.colours,
        "labels": scale.labels,
        "shade": scale.classes(rows["estimate"]).tolist(),
        "grade": pd.Index([*GRADES, WITHHELD]).get_indexer(rows["reliability"]).tolist(),
        **_columns(rows, estimate=places, lower=places, upper=places, cv=3, probability=2),
        **_columns(rows, poor=0, rank=0, rank_lower=0, rank_upper=0),
        **_count_notes(rows),
    }


def _count_notes(rows: pd.DataFrame) -> dict[str, list[str]]:
    if "count_note" not in rows:
        return {}
    notes = rows["count_note"].where(rows["poor"].notna())
    return {"count_note": notes.fillna("").tolist()} if notes.notna().any() else {}


def _columns(rows: pd.DataFrame, **places: int) -> dict[str, list[float | None]]:
    """Those that have any value, rounded as the page shows them so that none is rounded twice."""
    columns = {}
    for name in (name for name in places if name in rows):
        values = rows[name].to_numpy(float, na_value=np.nan).round(places[name]) + 0.0  # not -0
        if (known := np.isfinite(values)).any():
            kind = float if places[name] else int
            columns[name] = [
                kind(value) if there else None
                for value, there in zip(values.tolist(), known.tolist(), strict=True)
            ]
    return columns
