"""Is the formula's left side what the job takes it for: welfare, in the line's own units?"""

import re

import numpy as np
import pyarrow as pa

from sae_dist.errors import InputError, Notes, Notice, listing
from sae_dist.indicators.lines import share_of_median
from sae_dist.inputs.values.columns import numbers
from sae_dist.job import Job, as_list, indicators_of, method_of
from sae_dist.job.methods.area_level import is_area_table
from sae_dist.job.model import TRANSFORMS
from sae_dist.support.arrays import Array

_NAME_OF_A_LOG = (
    r"(^|_)(ln|log)|(ln|log)\d*$|(^|_)lg(_|$)"
    r"|^l_?((r|real|hh|tot|eq|pc)_?)*(y$|inc|ing|exp|cons|pc|wage|welf|gasto)"
)
_YES_NO_CODES = ([0, 1], [1, 2], [0, 100])
_FEWEST_ROWS = 20
_LARGEST_LOG = 30  # of ten million million
# No country's ninth decile is under twice its first. That of the logarithms nearly always is.
_NARROW = 1.75
_DECILES_APART = (0.3, 4)  # how far those two deciles of the logarithms lie apart
# Welfare reaches much further above its median than below it. Its logarithms do not.
_SKEWED, _ROWS_FOR_TAILS = 1.7, 200
# A line for another period is 12 or more times out, and a sound one seldom strays so far.
_TOO_HIGH, _TOO_LOW = 6, 10  # times the median, and parts of it
_AS_A_SHARE = Notice(
    'To map the share of 1s, set indicators = ["mean"], and either method = "census-eb" with '
    'transform = "none", or method = "fay-herriot" or "direct".'
)
_CODED_FIRST = Notice("Code it as 0/1. {advice}", advice=_AS_A_SHARE)


def words_of(name: str) -> str:
    """A column's name in lower case, with _ between its words."""
    return re.sub(r"\W+|(?<=[a-z])(?=[A-Z])", "_", name).lower()


def yes_no_codes(values: Array) -> list[int] | None:
    found = np.unique(values[np.isfinite(values)]).tolist()
    return next((codes for codes in _YES_NO_CODES if codes == found), None)


def is_logarithm(name: str, values: Array) -> bool:
    """By its name and its size, or else by values that are too alike for welfare."""
    values = values[np.isfinite(values)]
    if not values.size or np.quantile(np.abs(values), 0.99) > _LARGEST_LOG:
        return False
    if _is_named_as_log(name):
        return True
    # Marks, scores and measurements are as narrow, but are not written to so many places.
    is_rounded = np.mean(np.abs(values * 10 - np.rint(values * 10)) < 1e-3) > 0.5
    return values.size >= _FEWEST_ROWS and _is_narrow(values) and not is_rounded


def _is_named_as_log(name: str) -> bool:
    return bool(re.search(_NAME_OF_A_LOG, words_of(name)))


def _is_narrow(values: Array) -> bool:
    bottom, low, median, high, top = np.quantile(values, [0.02, 0.1, 0.5, 0.9, 0.98])
    if not (1 <= median <= 20 and _DECILES_APART[0] < high - low < _DECILES_APART[1]):
        return False
    is_even = values.size >= _ROWS_FOR_TAILS and top - median < _SKEWED * (median - bottom)
    return bool(is_even or (median >= 2 and high < _NARROW * low))


def check_yes_no(name: str, column: pa.ChunkedArray, run: Job, notes: Notes) -> bool:
    """Whether it is such an outcome."""
    values, texts = numbers(column)
    if len(texts) == 2 and np.isnan(values).all():
        raise InputError(
            f"The survey's {name!r} is a binary (yes/no) outcome, {listing(sorted(texts))}, and "
            f"not welfare. {_CODED_FIRST}"
        )
    if not (codes := yes_no_codes(values.astype(float))):
        return False
    low, high = codes
    found = Notice(
        "The survey's {name!r} is a binary (yes/no) outcome, coded {low}/{high}",
        name=name,
        low=low,
        high=high,
    )
    advice = _AS_A_SHARE if codes == [0, 1] else _CODED_FIRST
    if TRANSFORMS[transform := _transform_of(run)].is_for_welfare:  # cloglog refuses it itself
        raise InputError(
            f"{found}. The {transform} transformation is for welfare, and would give no share. "
            f"{advice}"
        )
    counts_rows = method_of(run).traits.is_design_based and all(
        not isinstance(line, str) and low < line <= high for line in as_list(run.poverty_line)
    )
    sound = ["mean", "fgt0"] if counts_rows else ["mean"]
    if others := [each.name for each in indicators_of(run) if each.name not in sound]:
        notes.warn(
            "{found}, and not welfare, so {others} cannot be trusted. {advice}",
            found=found,
            others=listing(others),
            advice=advice,
        )
    elif low:
        notes.warn(
            "{found}, so its mean is 1 more than the share of 2s. For shares, code it 0/1.",
            found=found,
        )
    return True


def check_magnitude(name: str, table: pa.Table, run: Job, notes: Notes) -> None:
    """A logarithm in the place of welfare, or a poverty line in other units."""
    welfare = numbers(table[name])[0].astype(float)
    welfare = welfare[np.isfinite(welfare)]
    if not welfare.size:
        return
    median, logged = float(np.median(welfare)), is_logarithm(name, welfare)
    lines = _lines(table, run)
    if is_area_table(run):  # areas' means are alike anyway, and their indicator need not be money
        logged, lines = logged and _is_named_as_log(name), []
    found = Notice(
        "The survey's {name!r} looks like a logarithm already: its median is {median:.3g}",
        name=name,
        median=median,
    )
    advice = Notice(
        "Put welfare itself, in money, on the left of the formula. The models take its log "
        "themselves."
    )
    if lines and (logged or _is_narrow(welfare)):
        # The line's own logarithm, natural or common, is then among the values.
        top, log = np.quantile(welfare, 0.99), np.log(min(lines))
        if min(lines) > 2 * top and (logged or welfare.min() < log < top):
            raise InputError(f"{found}, and the poverty line is {min(lines):,.6g}. {advice}")
    if logged and (harm := _harm_of_a_log(name, run, has_line=bool(lines))):
        notes.warn("{found}. {harm} {advice}", found=found, harm=harm, advice=advice)
    elif lines and welfare.size >= _FEWEST_ROWS and (fate := _fate(welfare, lines)):
        notes.warn(
            "The poverty line ({lines}) is far from the survey's {name!r}, whose median is about "
            "{median:,.12g}, so {who} is poor. Give both in the same currency and for the same "
            "period, and check that neither is a logarithm already.",
            lines=", ".join(f"{line:,.6g}" for line in lines),
            name=name,
            median=float(f"{median:.2g}"),  # the median itself is one household's welfare
            who=fate,
        )


def _harm_of_a_log(name: str, run: Job, *, has_line: bool) -> Notice | None:
    transform = TRANSFORMS.get(_transform_of(run))  # Fay-Herriot has some of its own
    if transform and transform.takes_logs:
        return Notice("This job would take its log again.")
    names = [each.name for each in indicators_of(run)]
    is_named = _is_named_as_log(name)
    if has_line and (set(names) <= {"mean", "fgt0", "median"} or not is_named):
        return None  # a line in the same units shows that it is meant, and gives the right count
    if names == ["mean"] and not is_named:
        return None  # any number has a mean
    return Notice("The estimates of {names} would be those of the logarithm.", names=listing(names))


def _fate(welfare: Array, lines: list[float]) -> Notice | None:
    positive = welfare[welfare > 0]
    if not positive.size:
        return None
    median = np.median(positive)
    if np.mean(positive < min(lines)) > (0.9 if min(lines) > _TOO_HIGH * median else 0.99):
        return Notice("nearly everybody")
    if max(lines) < median / _TOO_LOW and np.mean(positive < max(lines)) < 0.03:
        return Notice("hardly anybody")
    return None


def _lines(table: pa.Table, run: Job) -> list[float]:
    """The amounts that the job uses, and of a column its median."""
    if not any(each.uses_line for each in indicators_of(run)):
        return []
    lines = []
    for line in as_list(run.poverty_line):
        if not isinstance(line, str):
            lines.append(float(line))
        elif line in table.column_names and not share_of_median(line):
            values = numbers(table[line])[0].astype(float)
            lines += [float(np.median(values[values > 0]))] if (values > 0).any() else []
    return lines


def _transform_of(run: Job) -> str:
    """Of the left side itself. Fay-Herriot transforms only what a table of areas holds."""
    if is_area_table(run):
        return run.fh_scale
    method = method_of(run)
    return run.transform if "transform" in method.options else method.traits.fixed_transform
