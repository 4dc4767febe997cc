"""What adaptive EB chooses, on countries where the answer is known, and how it shows that."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_dist as sae
from tests.support.pages import page_data
from tests.support.realistic import GROUPS, MIXTURE, REALISTIC, TEXTBOOK, realistic_country

COUNTRY = realistic_country(areas=30)


def fitted(country, **keys):
    return sae.fit(**country.job(**GROUPS | keys))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Welfare looks like an error")  # of so many, one is that rich
def test_it_finds_each_part_of_a_country_that_has_them_all():
    record = fitted(realistic_country(areas=240, villages=8, size=15, visited=8)).to_dict()
    own, at = record["adaptive"], np.linspace(-2, 2, 9)
    assert record["transform"]["shift"] == 0
    sds = np.sqrt([record["regions"][0]["sigma2"], record["sigma2_u"], record["sigma2_cluster"]])
    true, groups = (
        [REALISTIC[f"sd_{name}"] for name in ("region", "area", "village")],
        [40, 160, 1280],
    )
    assert (np.abs(np.log(sds / true)) < 4 / np.sqrt(2 * np.array(groups))).all()  # standard errors
    ours, true = (
        stats.norm.cdf(at[:, None], each["means"], each["sds"]) @ each["shares"]
        for each in (own, MIXTURE)
    )
    assert_allclose(ours, true, atol=0.025)
    assert own["bends"][own["knots"].index(0)] == pytest.approx(REALISTIC["bend"], abs=0.08)
    # School has an sd of 1.08, so its 95th percentile is 3.5 above its 5th.
    assert np.diff(np.log(own["usual_k"]))[0] == pytest.approx(3.5 * REALISTIC["fanning"], 0.15)
    assert own["spread_sds"]["area"] == pytest.approx(REALISTIC["sd_spread"], 0.25)
    assert own["tilt_sds"]["area"] == pytest.approx(1.08 * REALISTIC["sd_tilt"], 0.3)
    assert own["spread_sds"]["village"] < 0.08


@pytest.mark.slow
def test_where_the_textbook_holds_it_is_census_eb():
    simple = 0
    for seed in range(8):
        job = realistic_country(seed=seed, **TEXTBOOK).job(bootstrap=0, indicators=["fgt0"])
        ours, theirs = sae.estimate(**job, method="adaptive-eb"), sae.estimate(**job)
        own = ours.model.to_dict()["adaptive"]
        parts = own["bends"], own["spread_sds"], own["tilt_sds"], own["interacts"], own["sds"][1:]
        if not (any(parts) or "alpha" in own):
            simple += 1
            assert_allclose(ours.table["estimate"], theirs.table["estimate"], atol=0.003)
            assert "They are normal" in repr(ours.model)
    assert simple >= 7


@pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")
def test_a_wild_value_hardly_moves_its_areas_effect():
    survey = COUNTRY.survey.copy()
    survey.loc[0, "income"] *= 1e4
    moved = [
        fitted(COUNTRY, survey=survey, **keys).area_effects["effect"].iloc[0]
        - fitted(COUNTRY, **keys).area_effects["effect"].iloc[0]
        for keys in ({"region": None, "cluster": None}, {"method": "census-eb", "region": None})
    ]
    assert abs(moved[0]) < 0.03
    assert moved[1] > 0.1


def test_the_printed_model_gives_each_choice_in_words():
    model = fitted(COUNTRY)
    words, own = " ".join(repr(model).split()), model.to_dict()["adaptive"]
    assert f"a mixture of {len(own['sds'])} normals" in words
    assert f"standard deviation {own['sds'][-1]:.2g}" in words
    assert f"{own['usual_k'][0]:.2f} to {own['usual_k'][1]:.2f} times" in words
    assert f"{own['spread_sds']['village']:.0%} by 'village'" in words
    assert list(model.beta.index) == list(sae.fit(**COUNTRY.job()).beta.index)


@pytest.mark.slow
def test_the_pictures_show_the_survey_beside_the_fit():
    model = fitted(COUNTRY)
    lines = {line.get_label(): line for line in model.plot_shape().axes[0].get_lines()}
    at, density = lines["fitted mixture"].get_data()
    assert np.trapezoid(density, at) == pytest.approx(1, abs=0.01)
    middles, observed = lines["survey"].get_data()
    rows = np.array([observed, np.interp(middles, at, density)]) * len(COUNTRY.survey)
    counted, expected = rows * np.diff(middles)[0]
    squares = ((counted - expected) ** 2 / expected)[expected > 10]
    assert stats.chi2.sf(squares.sum(), squares.size) > 0.001
    for of in ("mean", "spread"):
        lines = {line.get_label(): line for line in model.plot_shape(of).axes[0].get_lines()}
        assert_allclose(lines["survey"].get_ydata(), lines["fitted"].get_ydata(), atol=0.15)
    with pytest.raises(sae.InputError, match="Only method 'adaptive-eb'"):
        sae.fit(**COUNTRY.job()).plot_shape()


@pytest.mark.slow
def test_the_report_has_the_words_and_the_pictures(tmp_path):
    sae.estimate(**COUNTRY.job(**GROUPS, bootstrap=5), out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("a mixture of", "The shape of the errors", "The bend of the mean", "The spread"):
        assert words in page
    assert page_data(page)
    assert sae.load(tmp_path).plot_shape("spread").axes
