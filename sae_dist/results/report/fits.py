"""Each model's summary and tables, for the reviewer."""

from dataclasses import dataclass
from typing import Any

from sae_dist.errors import listing, plural
from sae_dist.results.report.omissions import Omissions
from sae_dist.results.stored.folder import Contents

_MOST_MODELS, _MOST_TERMS = 20, 300
_FACTS = {
    "n_survey": ("Survey records", ",d"),
    "n_areas": ("Surveyed areas", ",d"),
    "n_subareas": ("Subareas", ",d"),
    "r2_marginal": ("Explained by covariates (R²)", ".1%"),
    "r2_conditional": ("Explained with area effects", ".1%"),
    "sigma2_u": ("Area variance", ",.4g"),
    "sigma2_b": ("Subarea variance", ",.4g"),
    "sigma2_e": ("Household variance", ",.4g"),
    "icc": ("Intraclass correlation", ".3f"),
    "loglik": ("Log-likelihood", ",.1f"),
}
_SHAPE = {
    "skewness": "Skewness (normal: 0)",
    "kurtosis": "Kurtosis (normal: 3)",
    "tail_ratio": "Tail ratio (normal: 1)",
    "anderson_darling_p": "Anderson-Darling p",
}
_MEANS = {
    "survey": "Survey",
    "expected": "Census, in the surveyed areas",
    "census": "Whole census",
    "se": "Standard error",
}


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[Any]]  # a name, then numbers or words


@dataclass(frozen=True)
class Fit:
    methods: list[str]
    title: str
    formula: str
    facts: dict[str, str]
    tables: list[Table]


def describe_fits(contents: Contents, omissions: Omissions) -> list[Fit]:
    records = []
    for file, record in contents.fits.items():
        users = {label: own for label, own in contents.run["methods"].items() if own["fit"] == file}
        records += [(users, each) for each in (record, *record.get("other_indicators", ()))]
    if len(records) > _MOST_MODELS:
        omissions.for_size.append(
            f"This page describes {_MOST_MODELS} of {len(records):,} models. All are in the "
            "folder's fit files."
        )
    fits = []
    for users, record in records[:_MOST_MODELS]:
        with omissions.attempt(f"the model of {listing(users)}"):
            comparison = next(iter(users.values()))["comparison"]
            tables = [_coefficients(record), _normality(record), _means(comparison)]
            fits.append(
                Fit(
                    list(users),
                    record.get("title") or f"Nested-error model by {record['fit'].upper()}",
                    record["formula"],
                    _facts(record),
                    [_shortened(table) for table in tables if table.rows],
                )
            )
    return fits


def _facts(record: dict[str, Any]) -> dict[str, str]:
    transform = record["transform"]
    numbers = [f"{key} {transform[key]:.4g}" for key in ("shift", "lambda") if transform.get(key)]
    facts = {"Transformation": ", ".join([transform["name"], *numbers])}
    if record.get("pseudo_eb"):
        facts["Survey weights"] = "used in the fit"
    return facts | {
        label: format(record[key], form)
        for key, (label, form) in _FACTS.items()
        if record.get(key) is not None
    }


def _coefficients(record: dict[str, Any]) -> Table:
    beta, errors = record["beta"], record.get("se")
    if not errors:
        return Table("Coefficients", ["Term", "Coefficient"], [*map(list, beta.items())])
    rows = [
        [term, value, errors[term], f"{value / errors[term]:.2f}" if errors[term] else None]
        for term, value in beta.items()
    ]
    return Table("Coefficients", ["Term", "Coefficient", "Standard error", "t"], rows)


def _normality(record: dict[str, Any]) -> Table:
    rows = [
        [name.replace("_", " ").capitalize(), *(shape[key] for key in _SHAPE)]
        for name, shape in (record.get("normality") or {}).items()
        if shape
    ]
    return Table("Normality", ["Of", *_SHAPE.values()], rows)


def _means(comparison: dict[str, Any]) -> Table:
    rows = [
        [term, *(own[key] for key in _MEANS), "differs" if own["flagged"] else "agrees"]
        for term, own in sorted(comparison.items(), key=lambda item: not item[1]["flagged"])
    ]
    header = ["Term", *_MEANS.values(), "Verdict"]
    return Table("Covariates' means in the survey and the census", header, rows)


def _shortened(table: Table) -> Table:
    if len(table.rows) <= _MOST_TERMS:
        return table
    title = f"{table.title}: the first {_MOST_TERMS} of {plural(len(table.rows), 'term')}"
    return Table(title, table.header, table.rows[:_MOST_TERMS])
