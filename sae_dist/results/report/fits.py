"""Each model's summary and tables, for the reviewer."""

from dataclasses import dataclass

from sae_dist.errors import counted_listing, listing, plural
from sae_dist.inputs.survey import TermMeans
from sae_dist.models.summary import FitSummary, Table
from sae_dist.results.report.omissions import Omissions
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.record import MethodRecord

_MOST_MODELS, _MOST_TERMS = 20, 300
_MEANS = {
    "survey": "Survey",
    "expected": "Census, in the surveyed areas",
    "census": "Whole census",
    "se": "Standard error",
}


@dataclass(frozen=True)
class FitSection:
    methods: list[str]
    title: str
    formula: str | None
    facts: dict[str, str]
    choices: dict[str, str]
    tables: list[Table]


def describe_fits(contents: Contents, omissions: Omissions) -> list[FitSection]:
    records = []
    # In the methods' order, which a saved folder's files do not have.
    for file in dict.fromkeys(own["fit"] for own in contents.run["methods"].values() if own["fit"]):
        record = contents.fits[file]
        users = {label: own for label, own in contents.run["methods"].items() if own["fit"] == file}
        records += [(users, each) for each in (record, *record.get("other_indicators", ()))]
    if len(records) > _MOST_MODELS:
        omissions.for_size.append(
            f"This page describes {_MOST_MODELS} of {len(records):,} models. All are in the "
            "folder's fit files."
        )
    fits = []
    for users, record in records[:_MOST_MODELS]:
        with omissions.attempt("the model of {methods}", methods=listing(users)):
            fit = FitSummary(record, plain=True)
            method = next(iter(users.values()))
            facts = {"Transformation": fit.transform}
            if fit.is_weighted:
                facts["Survey weights"] = "used in the fit"
            facts |= fit.counts | fit.estimates
            tables = [fit.coefficients, fit.normality, _means(method["comparison"])]
            tables = [_for_page(table) for table in tables if table.rows]
            choices = fit.choices | _choices_in_census(method)
            fits.append(FitSection(list(users), fit.title, fit.formula, facts, choices, tables))
    return fits


def _choices_in_census(method: MethodRecord) -> dict[str, str]:
    choices = {}
    if share := method.get("explained_by_area_means"):
        choices["Areas"] = (
            f"An area's means of the covariates explain a further {share:.0%} of the variance "
            "between areas, and its estimates use that."
        )
    if size := method.get("assumed_cluster_size"):
        choices["Clusters"] = f"The census names none, so each is taken as {size:,} households."
    if held := method.get("held_in_range"):
        choices["Range"] = (
            f"Some census rows are held within the survey's range: {counted_listing(held)}."
        )
    return choices


def _means(comparison: dict[str, TermMeans]) -> Table:
    rows = [
        [term, *map(own.get, _MEANS), "differs" if own["flagged"] else "agrees"]
        for term, own in sorted(comparison.items(), key=lambda item: not item[1]["flagged"])
    ]
    header = ["Term", *_MEANS.values(), "Verdict"]
    return Table("Covariates' means in the survey and the census", header, rows)


def _for_page(table: Table) -> Table:
    title, header, rows = table
    if len(rows) > _MOST_TERMS:
        title += f": the first {_MOST_TERMS} of {plural(len(rows), 'term')}"
    header = [name if name == "t" else name.capitalize() for name in header]
    return Table(title, header, rows[:_MOST_TERMS])
