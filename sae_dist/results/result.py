"""The result of a run, as users see it."""

import copy
import html
import os
from functools import partial
from typing import Any

import pandas as pd

from sae_dist.errors import InputError, listing, plural, suggest
from sae_dist.models.model import Model, with_evidence
from sae_dist.results.choice import choose
from sae_dist.results.plots import Plots
from sae_dist.results.ranking.targeting import difference, ranks_of, require_replicates
from sae_dist.results.stored.domains import split_name
from sae_dist.results.stored.folder import (
    Contents,
    read_folder,
    with_validation,
    write_folder,
    write_report,
)
from sae_dist.results.stored.reviewed import evidence_of
from sae_dist.results.summary import summary
from sae_dist.storage.location import open_folder
from sae_dist.support.console import printable

_SHOWN = ["level", "domain", "indicator", "line", "estimate", "cv", "lower", "upper", "n_survey"]


class Result(Plots):
    """Estimates, their errors and the record of how they were made. It holds no census rows."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def table(self) -> pd.DataFrame:
        """A row for each method, domain, indicator and poverty line."""
        return self._contents.table.copy(deep=False)

    @property
    def model(self) -> Model:
        """The fitted model: the first, if several methods have one."""
        if not self._contents.fits:
            raise InputError("None of this result's methods fits a model.")
        label = next(label for label, own in self._contents.run["methods"].items() if own["fit"])
        evidence = partial(evidence_of, self._contents.attachments, label)
        return with_evidence(Model(self._contents.fits["fit.json"]), evidence)

    @property
    def warnings(self) -> list[str]:
        """Everything that the run warned of."""
        return list(self._contents.run["warnings"])

    @property
    def run(self) -> dict[str, Any]:
        """What `run.json` holds: the job, versions, fingerprints, paths taken and timings."""
        return copy.deepcopy(dict(self._contents.run))

    def wide(self, level: str | None = None) -> pd.DataFrame:
        """A row for each domain of one level, by default the areas, keyed by the level's columns.

        Each indicator has a column, and with a bootstrap also `<indicator>_mse` and so on. With
        several lines a name is `fgt0_<line>`, and with several methods each has its own rows.
        """
        levels = self._contents.run["levels"]
        level = self._contents.area_level if level is None else level
        if level not in levels:
            raise InputError(f"The result has no level {level!r}. {suggest(level, levels)}")
        table = self._contents.table
        several_lines, several_methods = table["line"].nunique() > 1, table["method"].nunique() > 1
        values = ["estimate"] + ["mse", "cv", "lower", "upper"] * bool(table["mse"].notna().any())
        frames = []
        for method, rows in table[table["level"] == level].groupby("method", sort=False):
            measures = rows.groupby(["indicator", "line"], sort=False, dropna=False)
            first = rows[:: measures.ngroups].reset_index(drop=True)
            columns = {"method": method} if several_methods else {}
            _add(columns, _key_columns(first["domain"], **levels[level]))
            _add(columns, {name: first[name] for name in ("n_survey", "n_census")})
            for (indicator, line), own in measures:
                name = f"{indicator}_{line}" if several_lines and pd.notna(line) else indicator
                for value in values:
                    title = name if value == "estimate" else f"{name}_{value}"
                    _add(columns, {title: own[value].to_numpy()})
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """`table`, with each estimate's `reliability` and the number of `poor` people."""
        return summary(self._contents)

    def ranks(
        self,
        indicator: str,
        *,
        level: str | None = None,
        method: str | None = None,
        line: str | float | None = None,
        share: float = 0.2,
    ) -> pd.DataFrame:
        """Each domain's `rank` with a 95% interval, the poorest first.

        `probability` is that of being among the poorest `share` of the level's domains.
        """
        choice = choose(self._contents, indicator, level, method, line)
        require_replicates(self._contents, choice)
        found = ranks_of(self._contents, choice, share)
        return found.sort_values("rank", kind="stable", ignore_index=True)

    def difference(
        self,
        a: Any,
        b: Any,
        indicator: str,
        *,
        level: str | None = None,
        method: str | None = None,
        line: str | float | None = None,
    ) -> pd.Series:
        """The indicator in domain `a` less that in `b`, with its `se` and a 95% interval.

        `probability` is that `a` is the poorer.
        """
        choice = choose(self._contents, indicator, level, method, line)
        require_replicates(self._contents, choice)
        return difference(self._contents, choice, a, b)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        shapes: Any = None,
        shapes_key: str | list[str] | None = None,
    ) -> None:
        """Write `summary` and the ranks for Excel (.xlsx), Stata (.dta) or a GIS (.gpkg).

        A GeoPackage has the job's boundaries, or else those of `shapes`.
        """
        from sae_dist.results.exports import destination, export

        contents = self._contents
        file = destination(path, overwrite=overwrite, has_shapes=shapes is not None)
        if shapes is not None or shapes_key:
            from sae_dist.results.maps.boundaries import with_shapes

            contents = with_shapes(contents, shapes, shapes_key)
        export(contents, file, overwrite=overwrite)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write the output folder. An earlier result there is replaced, with a notice."""
        from sae_dist.results.report import build_report

        # The results come first, so that nothing that befalls the report can lose them.
        destination = open_folder(folder)
        write_folder(destination, self._contents)
        if report:
            page = build_report(with_validation(self._contents, destination))
            write_report(destination, page, of=self._contents)

    def __repr__(self) -> str:
        shown = self._preview().to_string(index=False, na_rep="", float_format="{:.5g}".format)
        lines = [self._headline(), shown, *(f"Warning: {w}" for w in self.warnings)]
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        shown = self._preview().to_html(index=False, na_rep="", float_format="{:.5g}".format)
        warnings = "".join(f"<p>Warning: {html.escape(text)}</p>" for text in self.warnings)
        return f"<p>{html.escape(self._headline())}</p>{shown}{warnings}"

    def _preview(self) -> pd.DataFrame:
        return self._contents.table[_SHOWN].head(8).dropna(axis="columns", how="all")

    def _headline(self) -> str:
        table = self._contents.table
        domains = len(table[["level", "domain"]].drop_duplicates())
        return (
            f"{plural(len(table), 'estimate')} by {listing(table['method'].unique())}: "
            f"{', '.join(table['indicator'].unique())} for {plural(domains, 'domain')}"
        )


def load(folder: str | os.PathLike[str]) -> Result:
    """Read an output folder, and check that its files are those that the run wrote."""
    return Result(read_folder(open_folder(folder)))


def _add(columns: dict[str, Any], more: dict[str, Any]) -> None:
    if twice := columns.keys() & more.keys():
        raise InputError(
            f"The wide table would have two columns named {listing(twice)}. Use `table`, or rename "
            "that column of the census."
        )
    columns.update(more)


def _key_columns(
    domains: pd.Series, columns: list[str], integer: list[bool], ambiguous: dict[str, list[str]]
) -> dict[str, Any]:
    parts = [split_name(name, columns, ambiguous) for name in domains]
    keys = {}
    for place, name in enumerate(columns):
        labels = pd.Series([part[place] for part in parts], dtype="str")
        keys[name] = labels.astype(int) if integer[place] else labels
    return keys
