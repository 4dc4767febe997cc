"""No withheld domain is a linear combination of published ones, by a dense test of rank."""

import json

import numpy as np
import pandas as pd
import pytest

import sae_dist as sae
from sae_dist.disclosure import recovery
from sae_dist.disclosure.recovery import MakeUp, further_domains
from tests.support.countries import make_country

pytestmark = pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
LEVELS = ["district", "state", "national", "sex", "zone", "area:sex", "state:sex", "state:zone"]


def recoverable(secret, published):
    """Which of the rows `secret` that are not empty lie in the span of the rows `published`."""
    secret, published = np.array(secret, float), np.array(published, float)
    if not (secret.size and published.size):
        return np.zeros(len(secret), bool)
    rest = secret - np.linalg.lstsq(published.T, secret.T, rcond=1e-9)[0].T @ published
    return secret.any(axis=1) & (np.abs(rest).max(axis=1) < 1e-7)


def random_parts(rng):
    """Nested and crossed levels with gaps, and a row of 0s and 1s for each domain."""
    area, a, b = np.nonzero(rng.random((rng.integers(4, 25), 2, 3)) < rng.uniform(0.3, 1))
    state = rng.integers(0, 4, area.max() + 1)[area]
    keys = [area, state, 0 * area, a, b, area * 2 + a, area * 3 + b, state * 3 + b, a * 3 + b]
    levels = [
        np.unique(key, return_inverse=True)[1] for key in keys if rng.random() < 0.7 or key is area
    ]
    parts = np.column_stack(levels) + np.cumsum([0, *(own.max() + 1 for own in levels[:-1])])
    return parts, (parts == np.arange(parts.max() + 1)[:, None, None]).any(axis=2)


@pytest.mark.parametrize("most_parts", [recovery._MOST_PARTS, 10])
def test_nothing_follows_in_either_make_up(monkeypatch, most_parts):
    monkeypatch.setattr(recovery, "_MOST_PARTS", most_parts)
    at_risk = 0
    for rng in map(np.random.default_rng, range(150)):
        parts, rows = random_parts(rng)
        surveyed, everything = rng.random(len(parts)) < 0.5, np.ones(len(rows), bool)
        told, withheld = rng.random(len(rows)) < 0.9, rng.random(len(rows)) < 0.1
        at_risk += recoverable(rows[withheld], rows[~withheld]).any()
        make_ups = [MakeUp(parts, everything), MakeUp(parts[surveyed], told)]
        withheld[list(further_domains(withheld, rng.permutation(len(rows)), make_ups))] = True
        assert not recoverable(rows[withheld], rows[~withheld]).any()
        assert not recoverable(
            rows[withheld][:, surveyed], rows[~withheld & told][:, surveyed]
        ).any()
    assert at_risk > 75


def test_no_further_domain_could_be_published():
    for rng in map(np.random.default_rng, range(60)):
        parts, rows = random_parts(rng)
        small = rng.random(len(rows)) < 0.1
        make_up = MakeUp(parts, np.ones(len(rows), bool))
        further = list(further_domains(small, rng.permutation(len(rows)), [make_up]))
        published = np.delete(rows, [*np.flatnonzero(small), *further], axis=0)
        assert all(recoverable(rows[small], [*published, rows[d]]).any() for d in further)


@pytest.mark.slow
def test_a_hundred_thousand_domains_lose_only_the_smallest_neighbours():
    area = np.arange(90_000)
    parts = np.column_stack([area, 90_000 + area // 9, np.full(area.size, 100_000)])
    size = np.bincount(parts.ravel(), np.repeat(100 + area % 9, 3))
    small = np.isin(np.arange(size.size), area[4::18])
    make_up = MakeUp(parts, np.ones(size.size, bool))
    further = further_domains(small, np.argsort(-size, kind="stable"), [make_up])
    assert further == dict(zip(area[::18], area[4::18], strict=True))


def random_country(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.permutation([12, *np.ceil(rng.lognormal(4.2, 0.7, 23)).astype(int) + 8])
    country = make_country(sizes, seed=seed, surveyed=12)
    areas = sorted(set(country.people["area"]))
    district = dict(zip(areas, np.sort(rng.integers(0, 11, len(areas))), strict=True))
    for frame in (country.people, country.survey):
        frame["district"] = frame["area"].map(district)
        frame["state"] = frame["district"] // 3
        # Most areas are wholly urban or rural, so that the level nearly nests.
        frame["zone"] = np.where(frame["area"] < "a004", frame["urban"], frame["district"] % 2)
    return country, [level for level in LEVELS if rng.random() < 0.6]


def members(frame, domains):
    def rows(level, name):
        if level == "national":
            return np.ones(len(frame), bool)
        pairs = zip(level.split(":"), name.split(":"), strict=True)
        return np.all([frame[column].astype(str) == label for column, label in pairs], axis=0)

    return [rows(*domain) for domain in domains]


def exposed(frame, secret, published):
    return recoverable(members(frame, secret), members(frame, published)).any()


def split(result):
    """The withheld domains, and the others."""
    table = result.summary().drop_duplicates(["level", "domain"])
    hidden = table["reliability"] == "withheld"
    return [
        rows[["level", "domain"]].to_numpy().tolist() for rows in (table[hidden], table[~hidden])
    ]


def compared(result, folder):
    """The domains that have a direct estimate in review.json."""
    result.save(folder, report=False)
    entries = json.loads((folder / "review.json").read_text())["direct"].values()
    levels = [pair for entry in entries for pair in entry.get("levels", {}).items()]
    return [[level, name] for level, own in levels for name in own["domain"]]


def run(country, **keys):
    usual = {"indicators": ["mean"], "bootstrap": 0, "withhold_below": 30}
    return sae.estimate(**country.job(**usual | keys))


@pytest.mark.parametrize("seed", range(12))
def test_whole_runs_on_random_geographies(seed, tmp_path):
    country, levels = random_country(seed)
    method = ["census-eb", "direct", ["eblup", "direct"], "m-quantile"][seed % 4]
    result = run(country, method=method, levels=levels)
    withheld, published = split(result)
    assert withheld
    assert len(published) > len(withheld) / 2
    if method != "direct":
        assert not exposed(country.people, withheld, published)
    direct = published if "direct" in method else compared(result, tmp_path)
    assert direct
    assert not exposed(country.survey, withheld, direct)


def lone_district():
    """The north's only surveyed area is small, and so is another there."""
    country = make_country((30, 150, 20) + (150,) * 5 + (140,) * 4)
    country.survey = country.survey[~country.survey["area"].isin(["a001", "a003"])]
    return country


def test_a_comparison_makes_way_at_no_cost_to_the_table(tmp_path):
    result = run(lone_district(), levels=["region"], withhold_below=40)
    assert split(result)[0] == [["area", "a000"], ["area", "a002"]]
    assert [name for at, name in compared(result, tmp_path) if at == "region"] == ["south", "west"]


@pytest.mark.parametrize("levels", [["region"], ["national"], []], ids=str)
def test_a_benchmark_does_not_publish_an_area_s_direct_estimate(levels):
    country = lone_district()
    result = run(country, levels=levels, benchmark="region", withhold_below=40)
    withheld, published = split(result)
    targets = result.run["methods"]["census-eb"]["benchmark_targets"]
    assert targets["north"] == [None] != targets["south"]
    published += [["region", name] for name, own in targets.items() if own != [None]]
    assert not exposed(country.people, [*withheld, ["region", "north"]], published)


def test_official_targets_count_as_published():
    country = make_country((30, 140) + (150,) * 10)
    targets = pd.DataFrame({"region": ["north", "south", "west"], "mean": 25.0})
    result = run(country, benchmark="region", benchmark_targets=targets, withhold_below=40)
    assert split(result)[0] == [["area", "a000"], ["area", "a001"]]


def test_methods_with_different_levels_are_taken_together():
    methods = [
        {"name": "direct", "label": "by region", "levels": ["region"]},
        {"name": "direct", "label": "whole", "levels": ["national"]},
    ]
    country = lone_district()
    assert not exposed(country.survey, *split(run(country, method=methods, withhold_below=40)))


@pytest.mark.parametrize("formula", ["income ~ school", "income ~ school + region"])
def test_the_published_effects_do_not_add_up_to_a_withheld_one(formula):
    country = make_country((30,) + (150,) * 17)
    effects = run(country, formula=formula, withhold_below=0).model.area_effects["effect"]
    group = country.survey.groupby("area")["region"].first()[effects.index]
    group = group if "region" in formula else group.str[:0]
    assert effects.groupby(group).sum().abs().max() < 1e-6 < effects.abs().min()
    result = run(country, formula=formula, withhold_below=40)
    blank = result.model.area_effects["effect"].isna()
    assert split(result)[0] == [["area", "a000"]]
    assert group[blank].tolist() == [group["a000"]] * 2


def test_nor_do_estimates_that_are_a_mean_plus_an_effect():
    areas = pd.DataFrame({"area": range(9), "y": np.arange(9) ** 2.0, "v": 9, "n": range(9, 18)})
    keys = {"formula": "y ~ 1", "area": "area", "sampling_variance": "v", "sample_size": "n"}
    result = sae.estimate(
        survey=areas, **keys, method="fay-herriot", withhold_below=10, bootstrap=0
    )
    assert split(result)[0] == [["area", "0"], ["area", "1"]]
