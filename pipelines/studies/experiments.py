"""The experiments on the population of eighty areas: a design, and the methods that it compares."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from pipelines.studies import design
from pipelines.studies.experiment import Experiment
from sae_dist.job import METHODS

Methods = dict[str, dict[str, Any]]

_LINKED = {"unit_id": "id"}
_SRS = {"direct_estimator": "horvitz-thompson", "direct_variance": "srs"}
_POISSON = _SRS | {"direct_variance": "poisson"}
_EB, _CENSUS_EB = {"name": "eb"}, {"name": "census-eb"}
_ELL = {"name": "ell", "draws": 50}
ADAPTIVE: Methods = {"Adaptive EB": {"name": "adaptive-eb"}}
PSEUDO_ADAPTIVE: Methods = {"Adaptive EB": {"name": "adaptive-eb", "pseudo_eb": True}}


def short_name(label: str) -> str:
    """As it is typed on the command line: `census-eb` for Census EB."""
    return re.sub(r"\W+", "-", label.lower())


def with_methods(experiment: Experiment, offered: Methods, names: Collection[str]) -> Experiment:
    """On the same populations, so that its rows can stand beside those of any other choice."""
    methods = {label: entry for label, entry in offered.items() if short_name(label) in names}
    used = {key for entry in methods.values() for key in METHODS[entry["name"]].options}
    if "census_excludes_survey" not in used:  # the job would refuse it, so give the whole census
        keys = experiment.keys | {"census_excludes_survey": False}
        experiment = replace(experiment, census=design.eighty_areas, keys=keys)
    name = "+".join([experiment.name, *map(short_name, methods)])
    stream = experiment.stream or experiment.name
    return replace(experiment, name=name, methods=methods, stream=stream)


def _rivals(sampling: dict[str, str], link: dict[str, str]) -> Methods:
    return {
        "Direct": {"name": "direct", **sampling},
        "FH": {"name": "fay-herriot", "fh_smoothing": "none", **sampling},
        "HB": {"name": "hb", "draws": 100, **link},
        "EB": _EB | link,
        "ELL": _ELL,
    }


def _linked(name: str, draw: Any, methods: Methods, **keys: Any) -> Experiment:
    return Experiment(name, design.eighty_areas, draw, methods, design.KEYS | keys)


def _same_rows(name: str, draw: Any, methods: Methods, **keys: Any) -> Experiment:
    keys = design.KEYS | keys | {"census_excludes_survey": True}
    return Experiment(name, design.unsurveyed_rows, draw, methods, keys)


MODEL_HOLDS = _same_rows(
    "model-holds",
    design.new_population,
    _rivals(_SRS, {})
    | {
        "Census EB": _CENSUS_EB,
        "FH, smoothed": {"name": "fay-herriot", "fh_smoothing": "all", **_SRS},
        "ELL, by cluster": _ELL | {"ell_form": "traditional", "subarea": "cluster"},
    },
)

# The printed (a, b), (0.05, 2.5) and (0.02, 4), give neither the paper's sample sizes nor its
# tables. These are inferred from matching both.
MILDLY_INFORMATIVE = _linked(
    "mildly-informative",
    partial(design.informative_sample, level=3, slope=0.1, a=0.02, b=4),
    _rivals(_POISSON, _LINKED),
)
HIGHLY_INFORMATIVE = _linked(
    "highly-informative",
    partial(design.informative_sample, level=4.5, slope=1.5, a=0.05, b=1.5),
    _rivals(_POISSON, _LINKED)
    | {
        "Census EB": _CENSUS_EB,
        "Pseudo-EB": {**_EB, **_LINKED, "pseudo_eb": True},
        "Pseudo Census EB": {**_CENSUS_EB, "pseudo_eb": True},
    },
)

# The shares are those of the tables' captions. The paper's text has ten times as many.
MILD_OUTLIERS = _same_rows(
    "mild-outliers",
    partial(design.new_population, outliers=0.01, variance_ratio=10),
    _rivals(_SRS, {}),
)
WILD_OUTLIERS = _same_rows(
    "wild-outliers",
    partial(design.new_population, outliers=0.05, variance_ratio=100),
    _rivals(_SRS, {}) | {"Census EB": _CENSUS_EB},
)

ONE_POPULATION = _linked(
    "one-population",
    design.new_sample,
    {"EB": _EB | _LINKED, "Direct": {"name": "direct", **_SRS}, "ELL": _ELL},
)
BOOTSTRAP = _linked(
    "bootstrap",
    design.new_population,
    {"EB": _EB | _LINKED, "Census EB, linked": _CENSUS_EB | _LINKED, "Census EB": _CENSUS_EB},
    bootstrap=50,
)
FUZZY = _same_rows(
    "fuzzy",
    design.new_population,
    # A fast sample is never smaller than the area's survey, so 1 asks for just that size.
    {"EB": _EB, "Fast EB": {"name": "fast-eb", "fast_sample": 1}, "Direct": {"name": "direct"}},
    indicators=["fgt0", "fuzzy_monetary"],
    draws=50,
)
