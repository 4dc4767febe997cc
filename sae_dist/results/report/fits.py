"""Each model's summary and tables, for the reviewer."""

from dataclasses import dataclass

from sae_dist.errors import listing, plural
from sae_dist.inputs.survey import TermMeans
from sae_dist.models.summary import FitSummary, Table
from sae_dist.results.report.omissions import Omissions
from sae_dist.results.stored.folder import Contents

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
            comparison = next(iter(users.values()))["comparison"]
            facts = {"Transformation": fit.transform}
            if fit.is_weighted:
                facts["Survey weights"] = "used in the fit"
            facts |= fit.counts | fit.estimates
            tables = [fit.coefficients, fit.normality, _means(comparison)]
            tables = [_for_page(table) for table in tables if table.rows]
            fits.append(FitSection(list(users), fit.title, fit.formula, facts, fit.choices, tables))
    return fits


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
