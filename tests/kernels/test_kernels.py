import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sae_dist.engine import Sampling, Streams
from sae_dist.kernels import ranks
from sae_dist.kernels.arithmetic import exp32, log32
from sae_dist.kernels.random import label_keys, normals, philox, stream_key
from sae_dist.support import codes
from tests import oracle


@numba.njit
def words(stream, area, position, quad):
    return philox(stream, area, position, quad)


@numba.njit
def exp_and_log(x, y):
    return np.array([exp32(value) for value in x]), np.array([log32(value) for value in y])


@numba.njit
def packed(values, weights):
    return np.array([ranks.pack(values[i], weights[i]) for i in range(values.size)])


def test_exp_and_log_have_single_precision():
    x = np.linspace(-80, 80, 200_001, dtype=np.float32)
    y = np.concatenate([np.exp(x), np.linspace(0.5, 2, 10_001, dtype=np.float32)])
    exps, logs = exp_and_log(x, y)
    assert_allclose(exps, np.exp(x.astype(float)), rtol=3e-7)
    assert_allclose(logs, np.log(y.astype(float)), rtol=3e-7)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # The known answers that the generator's authors publish with Random123.
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, [2**32 - 1] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_published_words(counter, key, expected):
    stream, area = np.uint64(key[0] | key[1] << 32), np.uint64(counter[2] | counter[3] << 32)
    assert list(words(stream, area, np.uint32(counter[0]), np.uint32(counter[1]))) == expected


def draw(units=1_000_000, count=8, stream=1, area=5):
    keys, positions = np.full(units, area, np.uint64), np.arange(units, dtype=np.uint32)
    return normals(np.uint64(stream), keys, positions, 0, count).astype(float)


def test_normals_are_normal_out_to_the_tails():
    values = draw(count=24).ravel()
    edges = np.array([-7, -4.5, -4, *np.linspace(-3.5, 3.5, 71), 4, 4.5, 7])
    expected = np.diff(stats.norm.cdf(edges))
    counts = np.histogram(values, edges)[0]
    assert stats.chisquare(counts, expected / expected.sum() * values.size).pvalue > 1e-4
    assert abs(values.var() - 1) < 4 * np.sqrt(2 / values.size)


@pytest.mark.parametrize("power", [1, 2])
def test_neighbouring_keys_are_uncorrelated(power):
    own = draw()
    series = np.vstack(
        [own, draw(count=2, stream=2), draw(count=2, area=6), np.roll(own[:2], 1, 1)]
    )
    correlation = np.corrcoef(series**power) - np.eye(len(series))
    assert np.abs(correlation).max() < 4.5 / np.sqrt(series.shape[1])


def test_a_draw_does_not_depend_on_what_is_drawn_with_it():
    keys, positions = label_keys(map(str, range(3000))), np.arange(3000, dtype=np.uint32)
    together = normals(stream_key(0, "x"), keys, positions, 0, 12)
    alone = normals(stream_key(0, "x"), keys[1001:1004].copy(), positions[1001:1004].copy(), 5, 6)
    assert_array_equal(alone, together[5:11, 1001:1004])


def scenarios(**sampling):
    return Streams(seed=0, purpose="test", **sampling)


def test_stratified_effects_fill_every_stratum_in_an_order_of_their_own():
    keys, design = (
        label_keys(map(str, range(400))),
        scenarios(draws=62, batches=3, sampling=Sampling.STRATIFIED),
    )
    effects = design.area_normals(range(62), keys)
    for batch in (effects[:21], effects[21:42], effects[42:]):
        strata = np.sort(np.floor(stats.norm.cdf(batch) * len(batch)), axis=0)
        assert (np.arange(len(batch)) == strata.T).all()
    # A permutation shared between areas would make their mean vary as much as each of them.
    assert effects.mean(axis=1).std() < 1.4 / np.sqrt(keys.size)
    assert_array_equal(design.area_normals(range(17, 45), keys[7:9]), effects[17:45, 7:9])


def test_antithetic_effects_come_in_opposite_pairs():
    design, keys = scenarios(draws=4, sampling=Sampling.ANTITHETIC), label_keys("abc")
    effects = design.area_normals(range(8), keys)
    assert_array_equal(effects[::2], -effects[1::2])
    assert np.unique(effects).size == effects.size
    assert_array_equal(design.area_normals(range(3, 6), keys), effects[3:6])


def read(values, weights, *statistics):
    row = np.sort(packed(np.float32(values), np.float32(weights)))[None, None]
    kinds, shares = zip(*statistics, strict=True)
    wanted = ranks.Ranks(np.array(kinds), np.array(shares, float), np.zeros(len(kinds), np.int64))
    return ranks.read_sorted(row, np.array([0]), np.array([len(values)]), wanted)[0, 0]


def test_ranks_by_hand():
    statistics = [
        (codes.GINI, 0),
        (codes.QUANTILE, 0.5),
        (codes.QUANTILE, 0.6),
        (codes.LORENZ, 0.2),
    ]
    assert_allclose(read([4, 1, 3, 2], [1] * 4, *statistics), [0.25, 2.5, 3, 0.08])
    # Half the weight lies exactly at or below 2, though 1.5 + 2.1 is not 3.6 in binary.
    assert read([1, 2, 3, 4], [1.5, 2.1, 1.8, 1.8], (codes.QUANTILE, 0.5)) == [2.5]


@settings(deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(-5, 40), st.integers(1, 6)), min_size=1, max_size=30))
def test_ranks_match_the_definitions_with_ties_and_negative_welfare(households):
    welfare, weights = np.array([*households, (1000, 1)], float).T
    gini, median, low = read(
        welfare, weights, (codes.GINI, 0), (codes.QUANTILE, 0.5), (codes.QUANTILE, 0.1)
    )
    differences = weights @ np.abs(welfare[:, None] - welfare) @ weights
    assert gini == pytest.approx(differences / (2 * weights.sum() * (weights @ welfare)))
    # A household of size m counts as m households of size 1.
    people = np.repeat(welfare, weights.astype(int))
    assert median == np.median(people)
    assert low == oracle.quantile(people, np.ones(people.size), 0.1)
