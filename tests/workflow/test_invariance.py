"""Over random jobs of every method: what must not matter does not, and what is wrong is refused."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from tests.support.random_jobs import ADDITIVE, IN_MONEY, METHODS, random_job

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")


def jobs(each):
    """The methods with many options get more turns."""
    turns = dict.fromkeys(METHODS, each) | dict.fromkeys(
        ["census-eb", "eb", "ell", "adaptive-eb"], 2 * each
    )
    return [(method, turn) for method in METHODS for turn in range(turns[method])]


def generator(purpose, method, turn):
    return np.random.default_rng([purpose, METHODS.index(method), turn])


def figures(result, currency=1.0):
    table = result.table
    rate = np.where(table["indicator"].isin(IN_MONEY), currency, 1)
    return table.assign(estimate=table["estimate"] / rate, se=table["mse"] ** 0.5 / rate)


def gaps(ours, theirs, column):
    """As shares of each indicator's usual size."""
    assert (ours[column].isna() == theirs[column].isna()).all()
    usual = ours[column].abs().groupby(ours["indicator"]).transform("mean")
    return ((ours[column] - theirs[column]).abs() / usual).fillna(0)


@pytest.mark.parametrize(("method", "turn"), jobs(2))
def test_currency_units_order_and_partitions_change_nothing(method, turn, tmp_path):
    rng = generator(0, method, turn)
    job = random_job(rng, method)
    # The dual power of a multiple is another transformation.
    rate = 1 if job.keys.get("transform") == "dual" else 10 ** rng.uniform(-4, 7)
    other = job.in_currency(rate).in_other_units(rng).shuffled(rng, census=False)
    other = replace(other, partition_rows=int(rng.integers(200, 900)))
    result = job.run(tmp_path / "a")
    ours, theirs = figures(result), figures(other.run(tmp_path / "b"), rate)

    # Rounding can carry one drawn household over a line, or to another donor. That is rare, and
    # moves few domains.
    assert gaps(ours, theirs, "estimate").quantile(0.9) < 1e-4
    assert gaps(ours, theirs, "se").quantile(0.9) < 2e-3
    assert gaps(ours, theirs, "estimate")[~(ours["mc_se"] > 0)].le(1e-4).all()
    if method not in ("direct", "frequency-calibrated"):
        assert_levels_add_up(job, ours)


def assert_levels_add_up(job, table):
    census, keys = job.census, job.keys
    if keys.get("census_excludes_survey"):
        census = pd.concat([census, job.survey[census.columns]], ignore_index=True)
    people = census.get(keys.get("household_size"), 1) * census.get(keys.get("census_count"), 1)
    census = census.assign(people=people, national="national")
    census["area:sex"] = census["area"] + ":" + census["sex"]
    additive = table[table["indicator"].isin(ADDITIVE)]
    for _, own in additive.groupby(["indicator", "line"], dropna=False):
        means = []
        for level, rows in own.groupby("level"):
            domain = census[level].astype(str)
            weights = census["people"].groupby(domain).sum()[rows["domain"]]
            means.append(np.average(rows["estimate"], weights=weights))
        # A subsample holds other numbers of people than the domains do.
        assert_allclose(means, means[0], 0.05 if keys["method"] == "fast-eb" else 1e-4)


@pytest.mark.parametrize(("method", "turn"), jobs(1))
def test_the_order_of_the_census_moves_only_what_is_drawn(method, turn, tmp_path):
    rng = generator(1, method, turn)
    job = random_job(rng, method)
    keys = {"draws": 60} if "draws" in job.keys else {}
    job = replace(job, keys=job.keys | keys | ({"bootstrap": 2} if "bootstrap" in job.keys else {}))
    ours, theirs = (figures(each.run(tmp_path)) for each in (job, job.shuffled(rng, census=True)))
    # One draw below 0 leaves an indicator of logs undefined.
    both = (ours["estimate"] + theirs["estimate"]).notna() | ours["indicator"].isin(ADDITIVE)
    ours, theirs = ours[both], theirs[both]
    drawn = (ours["mc_se"] > 0) | (theirs["mc_se"] > 0)
    assert gaps(ours, theirs, "estimate")[~drawn].le(1e-4).all()
    if drawn.any():
        noise = np.hypot(ours["mc_se"], theirs["mc_se"])
        assert ((ours["estimate"] - theirs["estimate"]).abs() / noise)[drawn].quantile(0.9) < 3


@pytest.mark.parametrize(("method", "turn"), jobs(4))
def test_spoilt_files_give_numbers_or_an_input_error(method, turn, tmp_path):
    rng = generator(2, method, turn)
    try:
        table = random_job(rng, method).spoilt(rng).run(tmp_path).table
    except sae.InputError:
        return
    assert not np.isinf(table[["estimate", "mse"]].to_numpy(float)).any()
    assert not (table["mse"] < 0).any()
