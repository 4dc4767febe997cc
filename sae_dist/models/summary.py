"""A fit's record in words and tables. The printed model and the report both lay these out."""

from typing import Any, NamedTuple

from sae_dist.models.adaptive.words import describe_choices
from sae_dist.models.record import FitRecord

# Each figure's label and format when it is printed, and then in the report's plainer words.
_COUNTS = {
    "n_survey": [("survey rows", ",d"), ("Survey records", ",d")],
    "n_subareas": [("subareas", ",d"), ("Subareas", ",d")],
    "n_areas": [("areas", ",d"), ("Surveyed areas", ",d")],
}
_REGION_VARIANCE = [("region variance ({})", ".6g"), ("Region variance ({})", ",.4g")]
_ESTIMATES = {
    "sigma2_u": [("area variance (sigma2_u)", ".6g"), ("Area variance", ",.4g")],
    "sigma2_b": [("subarea variance (sigma2_b)", ".6g"), ("Subarea variance", ",.4g")],
    "sigma2_cluster": [("cluster variance", ".6g"), ("Cluster variance", ",.4g")],
    "sigma2_e": [("household variance (sigma2_e)", ".6g"), ("Household variance", ",.4g")],
    "icc": [("intraclass correlation", ".4f"), ("Intraclass correlation", ".3f")],
    "r2_marginal": [("marginal R-squared", ".4f"), ("Explained by covariates (R²)", ".1%")],
    "r2_conditional": [("conditional R-squared", ".4f"), ("Explained with area effects", ".1%")],
    "loglik": [("log-likelihood", ".3f"), ("Log-likelihood", ",.1f")],
}
_SHAPE = {
    "skewness": ("skewness (normal: 0)", ".3f"),
    "kurtosis": ("kurtosis (normal: 3)", ".3f"),
    "tail_ratio": ("tail ratio (normal: 1)", ".3f"),
    "anderson_darling_p": ("Anderson-Darling p", ".2g"),
    "jarque_bera_p": ("Jarque-Bera p", ".2g"),
}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[Any]]  # a name, then numbers or words


class FitSummary:
    def __init__(self, record: FitRecord, *, plain: bool) -> None:
        self.title = record.get("title") or f"Nested-error model by {record['fit'].upper()}"
        self.formula, self.is_weighted = record["formula"], record.get("pseudo_eb", False)
        transform = record["transform"]
        self.transform = transform["name"]
        if transform.get("shift"):
            self.transform += f", shift {transform['shift']:g}"
        if transform.get("lambda") is not None:
            self.transform += f", lambda {transform['lambda']:g}"
        self.counts = _figures(record, _COUNTS, plain)
        self.estimates = {}
        for level in record.get("regions", []):
            label, form = _REGION_VARIANCE[plain]
            self.estimates[label.format(level["column"])] = format(level["sigma2"], form)
        self.estimates |= _figures(record, _ESTIMATES, plain)
        self.choices = describe_choices(record)
        self.coefficients, self.normality = _coefficients(record), _normality(record)


def _figures(
    record: FitRecord, words: dict[str, list[tuple[str, str]]], plain: bool
) -> dict[str, str]:
    found = [(record.get(key), *both[plain]) for key, both in words.items()]
    return {label: format(value, form) for value, label, form in found if value is not None}


def _coefficients(record: FitRecord) -> Table:
    beta, errors = record["beta"], record.get("se")
    if not errors:
        return Table("Coefficients", ["term", "coefficient"], [*map(list, beta.items())])
    rows = [
        [term, value, errors[term], f"{value / errors[term]:.2f}" if errors[term] else None]
        for term, value in beta.items()
    ]
    return Table("Coefficients", ["term", "coefficient", "std. error", "t"], rows)


def _normality(record: FitRecord) -> Table:
    shapes = {name: own for name, own in (record.get("normality") or {}).items() if own}
    rows = [
        [label, *(format(shape[key], form) for shape in shapes.values())]
        for key, (label, form) in _SHAPE.items()
        if shapes
    ]
    return Table("Normality", ["measure", *(name.replace("_", " ") for name in shapes)], rows)
