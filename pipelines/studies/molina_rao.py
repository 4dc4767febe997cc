"""Molina and Rao (2010), and Ferretti and Molina (2011), who use the same population.

Both papers show plots. The figures in brackets here come from an independent check of their
designs, which is not published.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pipelines.studies import experiments
from pipelines.studies.experiment import Laboratory
from pipelines.studies.markdown import INDICATORS, Row, section, table, yes_or_no
from pipelines.studies.outcomes import Outcomes, Series, standard_error

Checks = dict[tuple[str, str], str]

_UNIT = 1e4
_LEGEND = (
    "MSEs are means over the areas, times 10,000, ± their Monte Carlo error. The paper shows only "
    "plots: in brackets is an independent, unpublished check of its design."
)
_MODEL_BASED = {
    ("EB", "fgt0"): "10.2",
    ("Census EB", "fgt0"): "10.9",
    ("Direct", "fgt0"): "20.5",
    ("ELL", "fgt0"): "54",
    ("EB", "fgt1"): "0.79",
    ("Direct", "fgt1"): "1.61",
    ("ELL", "fgt1"): "4.1",
}
_DESIGN_BASED = {("EB", "fgt0"): "10-11", ("Direct", "fgt0"): "20-21", ("ELL", "fgt0"): "47-65"}
_BOOTSTRAP = {
    ("EB", "fgt0"): "10.3",
    ("Census EB, linked", "fgt0"): "10.9",
    ("Census EB", "fgt0"): "14.8",
}
_FUZZY = {
    ("EB", "fgt0"): "10.2",
    ("Fast EB", "fgt0"): "11.6",
    ("Direct", "fgt0"): "20.5",
    ("Fast EB", "fuzzy_monetary"): "12.2",
    ("Direct", "fuzzy_monetary"): "13.9",
}


def model_based(laboratory: Laboratory, populations: int) -> str:
    outcomes = laboratory.run(experiments.MODEL_HOLDS, populations)
    measured = ("HB", "ELL", "ELL, by cluster", "Direct", "FH", "FH, smoothed")
    return section(
        "Molina and Rao (2010): over populations",
        f"{populations:,} populations. {_LEGEND}",
        table(_mse_row(outcomes, m, _MODEL_BASED) for m in ("EB", "Census EB", "Direct", "ELL")),
        *_orderings(outcomes, "EB", "Direct", "ELL"),
        "Each method's own error measure against its true error. `ELL, by cluster` puts its "
        "effects on ten clusters in each area, where the truth has them on the areas.",
        table(row for method in measured for row in _measure_rows(outcomes, method, {})),
    )


def design_based(laboratory: Laboratory, samples: int) -> str:
    outcomes = laboratory.run(experiments.ONE_POPULATION, samples)
    eb, direct, ell = (outcomes[method, "fgt0"] for method in ("EB", "Direct", "ELL"))
    biases = {m: {"ARB, head count": f"{outcomes[m, 'fgt0'].arb():.1f}%"} for m in outcomes.methods}
    return section(
        "Molina and Rao (2010): over samples of one population",
        f"{samples:,} samples. {_LEGEND} Its ranges are over three other populations.",
        table(_mse_row(outcomes, m, _DESIGN_BASED) | biases[m] for m in outcomes.methods),
        *_orderings(outcomes, "EB", "Direct", "ELL"),
        f"EB's head count beats the direct one in {np.sum(eb.area_mse() < direct.area_mse())} of "
        f"{eb.truth.shape[1]} areas (72-76). ELL's 95% interval holds the true head count in under "
        f"half of the samples in {np.sum(ell.area_coverage() < 50)} areas.",
    )


def bootstrap(laboratory: Laboratory, populations: int) -> str:
    experiment = experiments.BOOTSTRAP
    outcomes = laboratory.run(experiment, populations)
    return section(
        "Molina and Rao (2010): the bootstrap MSE",
        f"{populations:,} populations, each with {experiment.keys['bootstrap']} bootstrap "
        f"replicates. {_LEGEND} The survey is a fifth of the census, which `Census EB` does not "
        "know and `Census EB, linked` learns from `unit_id`.",
        table(row for m in outcomes.methods for row in _measure_rows(outcomes, m, _BOOTSTRAP)),
    )


def fuzzy(laboratory: Laboratory, populations: int) -> str:
    experiment = experiments.FUZZY
    outcomes = laboratory.run(experiment, populations)
    return section(
        "Ferretti and Molina (2011): fast EB and the fuzzy monetary index",
        f"{populations:,} populations, with {experiment.keys['draws']} draws. {_LEGEND}",
        table(_mse_row(outcomes, method, _FUZZY) for method in outcomes.methods),
        *_orderings(outcomes, "EB", "Fast EB", "Direct"),
    )


def mse_ratio(one: Series, other: Series) -> float:
    return one.true_mse() / other.true_mse()


def reported_over_true(series: Series) -> float:
    return series.reported_mse() / series.true_mse()


def _mse_row(outcomes: Outcomes, method: str, checks: Checks) -> Row:
    return {"method": method} | {
        f"MSE, {INDICATORS[name]}": _true_mse(outcomes[method, name])
        + _beside(checks, method, name)
        for name in outcomes.indicators
    }


def _measure_rows(outcomes: Outcomes, method: str, checks: Checks) -> Iterator[Row]:
    for name in outcomes.indicators:
        series = outcomes[method, name]
        ratio, error = reported_over_true(series), standard_error(reported_over_true, series)
        yield {
            "method": method,
            "indicator": INDICATORS[name],
            "true MSE": _true_mse(series),
            "reported": f"{_UNIT * series.reported_mse():.2f}{_beside(checks, method, name)}",
            "reported / true": _with_error(ratio, error),
            "95% intervals cover": f"{series.coverage():.1f}%",
        }


def _orderings(outcomes: Outcomes, *methods: str) -> Iterator[str]:
    """A method beats another if it does so by three Monte Carlo errors."""
    for name in outcomes.indicators:
        verdicts = []
        for better, worse in pairwise(methods):
            pair = outcomes[better, name], outcomes[worse, name]
            ratio, error = mse_ratio(*pair), standard_error(mse_ratio, *pair)
            verdicts.append(
                f"{better} beats {worse}: {yes_or_no(ratio + 3 * error < 1)} "
                f"(ratio of MSEs {_with_error(ratio, error)})."
            )
        yield " ".join([f"{INDICATORS[name].capitalize()}.", *verdicts])


def _true_mse(series: Series) -> str:
    mse, error = _UNIT * series.true_mse(), _UNIT * standard_error(Series.true_mse, series)
    return _with_error(mse, error)


def _with_error(value: float, error: float) -> str:
    digits = 2 if error >= 0.01 else 3
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _beside(checks: Checks, method: str, indicator: str) -> str:
    return f" ({checks[method, indicator]})" if (method, indicator) in checks else ""
