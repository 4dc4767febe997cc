import json
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_dist as sae
from sae_dist.job import model as job_model
from sae_dist.job.model import WITH_PARAMETER, ModelKeys
from sae_dist.models.transforms.families import BoxCox, Dual, LogShift, Parametric
from sae_dist.models.transforms.table import TRANSFORMS
from sae_dist.models.transforms.transform import IDENTITY, CLogLog, Log, OrderNorm
from tests.methods.test_reference import AUSTRIA
from tests.support.surveys import draw, fit_survey, make_design

DESIGN = make_design(np.random.default_rng(0), areas=150)
Y = draw(np.random.default_rng(1), DESIGN, sigma_b=0, unequal=False)[0]
TRUTHS = [BoxCox(0, 0.4), Dual(0, 0.5), LogShift(12.0)]
SURVEY = DESIGN.assign(income=TRUTHS[0].inverse(Y))
EVERYTHING = {"subarea": "village", "error_scale": "~ z", "pseudo_eb": True}


def parameter(transform):
    return transform.power if isinstance(transform, BoxCox | Dual) else transform.shift


def test_the_static_type_of_the_job_key_agrees_with_its_table():
    # In order, too: an unknown name's message lists the choices.
    assert get_args(ModelKeys.model_fields["transform"].annotation) == tuple(job_model.TRANSFORMS)


def test_every_value_of_the_job_key_has_its_class():
    assert set(TRANSFORMS) == set(get_args(ModelKeys.model_fields["transform"].annotation))
    parametric = {name for name, kind in TRANSFORMS.items() if issubclass(kind, Parametric)}
    assert parametric == set(WITH_PARAMETER)


@pytest.mark.parametrize(
    ("transform", "traits"),
    [
        (IDENTITY, "is_identity has_light_tail reaches_zero"),
        (Log(), "has_light_tail can_overflow"),
        (LogShift(2), "has_light_tail can_overflow reaches_zero"),
        (BoxCox(0, 0), "has_light_tail can_overflow reaches_zero clips"),
        (BoxCox(0, -0.5), "is_power can_overflow reaches_zero clips"),
        (Dual(0, 0.5), "is_power has_light_tail can_overflow"),
        (OrderNorm.fitted(np.array([1.0, 2, 5])), "is_table clips"),
        (CLogLog(), "has_light_tail can_overflow"),
    ],
)
def test_what_the_engine_is_told_of_each(transform, traits):
    every = [
        "is_identity",
        "is_table",
        "is_power",
        "has_light_tail",
        "can_overflow",
        "reaches_zero",
        "clips",
    ]
    assert [trait for trait in every if getattr(transform, trait)] == traits.split()
    assert (transform.clipping_fate() is not None) == isinstance(transform, BoxCox)


@pytest.mark.parametrize("power", [-1, -0.3, 0, 1e-12, 0.5, 2])
def test_powers_equal_their_definitions(power):
    welfare = np.array([-1.5, 0, 3, 400])
    box_cox, dual = BoxCox(2, power), Dual(2, abs(power))
    assert_allclose(box_cox.forward(welfare), stats.boxcox(welfare + 2, power))
    both = stats.boxcox(welfare + 2, power) + stats.boxcox(welfare + 2, -power)
    assert_allclose(dual.forward(welfare), both / 2)
    for transform in (box_cox, dual):
        assert_allclose(transform.inverse(transform.forward(welfare)), welfare, atol=1e-9)


def test_beyond_box_cox_lie_the_floor_and_the_cap():
    floored = fit_survey(SURVEY, transform="box-cox", transform_lambda=0.5, shift=3).transform
    assert (
        floored.inverse(np.array([-2.0, -50])).tolist() == [floored.lowest_welfare] * 2 == [-3, -3]
    )
    capped = fit_survey(SURVEY, transform="box-cox", transform_lambda=-0.5)
    highest = 10 * SURVEY["income"].max()
    assert capped.transform.inverse(np.array([2 - 1e-9, 2, 50])).tolist() == [highest] * 3
    assert capped.record["transform"]["cap"] == highest


@pytest.mark.filterwarnings("ignore::sae_dist.InputWarning")  # Austria's tails are heavy
@pytest.mark.parametrize("name", ["box-cox", "dual", "log-shift"])
def test_parameters_equal_emdi(shared, name):
    file = shared / f"reference/austria_ebp_{name.replace('-', '')}_fit.json"
    theirs, survey = json.loads(file.read_text()), shared / "data/austria/eusilcA_smp.csv"
    keys = {"survey": survey, "formula": AUSTRIA, "area": "district", "transform": name}
    chosen = sae.fit(**keys).to_dict()["transform"]
    if name == "log-shift":
        assert chosen["lambda"] == chosen["shift"] == pytest.approx(theirs["lambda"], rel=1e-3)
    else:
        assert chosen["lambda"] == pytest.approx(theirs["lambda"], abs=5e-4)
    fixed = sae.fit(transform_lambda=theirs["lambda"], **keys)
    assert_allclose(fixed.beta, list(theirs["beta"].values()), rtol=1e-4)
    assert fixed.sigma2_u == pytest.approx(theirs["sigma2_u"], rel=1e-4)
    assert fixed.sigma2_e == pytest.approx(theirs["sigma2_e"], rel=1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("truth", TRUTHS, ids=lambda truth: truth.name)
def test_the_parameter_maximises_the_likelihood_of_welfare(truth, method):
    y = draw(np.random.default_rng(2), DESIGN)[0]
    survey = DESIGN.assign(income=truth.inverse(y))
    keys = {"transform": truth.name, "fit": method, "subarea": "village", "error_scale": "k"}

    def loglik(value):
        fitted = fit_survey(survey, transform_lambda=value, **keys)
        welfare, forward = fitted.survey.welfare, fitted.transform.forward
        slope = (forward(welfare + 1e-5) - forward(welfare - 1e-5)) / 2e-5
        return fitted.fit.loglik + (y.size - 3 * (method == "reml")) * np.log(slope).mean()

    best = parameter(fit_survey(survey, **keys).transform)
    assert loglik(best) > max(loglik(best * 0.998), loglik(best * 1.002))


@pytest.mark.parametrize("truth", TRUTHS, ids=lambda truth: truth.name)
def test_zero_skewness(truth):
    survey = DESIGN.assign(income=truth.inverse(Y))
    fitted = fit_survey(survey, transform=truth.name, transform_lambda="skewness")
    assert abs(stats.skew(fitted.residuals)) < 1e-4
    assert parameter(fitted.transform) == pytest.approx(parameter(truth), rel=0.3)


@pytest.mark.parametrize("keys", [{}, EVERYTHING | {"fit": "h3"}])
@pytest.mark.parametrize("name", ["box-cox", "dual", "log-shift", "ordernorm"])
def test_a_refit_is_the_fit_of_the_drawn_survey(name, keys):
    truth = {each.name: each for each in TRUTHS}.get(name, TRUTHS[0])
    rng, unequal = np.random.default_rng(3), bool(keys)
    survey = DESIGN.assign(income=truth.inverse(draw(rng, DESIGN, unequal=unequal)[0]))
    fitted = fit_survey(survey, transform=name, **keys)
    y = fitted.y + rng.normal(0, 0.3 * fitted.y.std(), fitted.y.size)
    refit = fitted.refit(y, fitted.transform)
    drawn = fitted.survey.table.to_pandas().assign(income=fitted.transform.inverse(y))
    afresh = fit_survey(drawn, transform=name, **keys).fit
    # The variance model's rounds stop within a small part of the parameter's standard error.
    close = 0.02 if keys else 1e-4
    assert parameter(refit.transform) == pytest.approx(parameter(afresh.transform), rel=close)
    assert refit.sigma2_e == pytest.approx(afresh.sigma2_e, rel=3 * close)
    assert_allclose(refit.beta, afresh.beta, rtol=close, atol=close / 10)
    assert name == "ordernorm" or parameter(refit.transform) != parameter(fitted.transform)


def test_the_power_is_unbiased_beside_a_variance_model():
    # The variance grows with the mean, which a power chosen alone would mistake for skewness.
    rng, truth = np.random.default_rng(4), TRUTHS[0]
    design = DESIGN.assign(k=np.exp(0.2 * DESIGN["x"]))
    survey = design.assign(income=truth.inverse(draw(rng, design, sigma_b=0)[0]))
    means = []
    for keys in ({"error_scale": "~ x"}, {}):
        fitted = fit_survey(survey, transform="box-cox", **keys)
        rows = fitted.survey.table.to_pandas()
        refits = [fitted.refit(draw(rng, rows, sigma_b=0)[0], truth) for _ in range(40)]
        means.append(np.mean([refit.transform.power for refit in refits]))
    assert means[0] == pytest.approx(0.4, abs=0.03)
    assert means[1] < 0.25


def test_a_refit_survives_draws_beyond_box_cox():
    fitted = fit_survey(SURVEY, transform="box-cox")
    y = np.where(np.arange(Y.size) < 3, -100, fitted.y)
    assert fitted.refit(y, fitted.transform).transform.power == pytest.approx(0.4, abs=0.25)


@pytest.mark.parametrize(("name", "power"), [("box-cox", 0), ("log-shift", 1)])
@pytest.mark.parametrize("unit", [1e-4, 1e7])
def test_the_currency_changes_nothing(name, power, unit):
    survey = DESIGN.assign(income=TRUTHS[2 * power].inverse(Y))
    usual = parameter(fit_survey(survey, transform=name).transform)
    other = fit_survey(survey.assign(income=survey["income"] * unit), transform=name).transform
    assert parameter(other) == pytest.approx(usual * unit**power, rel=1e-5)


def test_ordernorm_gives_normal_scores_and_ties_one_value():
    fitted = fit_survey(SURVEY.round({"income": 0}), transform="ordernorm")
    welfare, transform = fitted.survey.welfare, fitted.transform
    assert_allclose(fitted.y, stats.norm.ppf((stats.rankdata(welfare) - 0.5) / welfare.size))
    assert_allclose(transform.inverse(fitted.y), welfare)
    assert transform.inverse(np.array([-9, 9])).tolist() == [
        transform.lowest_welfare,
        welfare.max(),
    ]


def test_cloglog_moves_the_ends_halfway_in():
    score = np.append([0, 1], 1 - np.exp(-np.exp(Y[2:] - 4)))
    transform = fit_survey(DESIGN.assign(income=score), transform="cloglog").transform
    moved = np.append([score[2:].min() / 2, (1 + score[2:].max()) / 2], score[2:])
    assert_allclose(transform.forward(score), np.log(-np.log(1 - moved)))
    assert_allclose(transform.inverse(transform.forward(score)), moved)
    assert transform.inverse(np.array([-1e3, 1e3])).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("income", "keys", "message"),
    [
        (np.exp(Y) + 30, {"transform": "log-shift"}, "at 0, the lower end.*plain log"),
        (np.exp(np.exp(Y / 2)), {"transform": "dual"}, "at 0, the lower end.*plain log"),
        (Y**0.2, {"transform": "box-cox"}, "at 2, the upper end.*adaptive-eb"),
        (Y, {"transform": "log-shift"}, "upper end"),
    ],
)
def test_a_parameter_at_a_bound_is_reported(income, keys, message):
    with pytest.warns(sae.InputWarning, match=message):
        fit_survey(DESIGN.assign(income=income), **keys)


def test_skewness_that_remains_is_reported():
    with pytest.warns(sae.InputWarning) as caught:
        fit_survey(
            DESIGN.assign(income=99 - np.exp(Y - 2)), transform="dual", transform_lambda="skewness"
        )
    assert any("removes the residuals' skewness" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("income", "keys", "message"),
    [
        (Y - 2, {"transform": "box-cox"}, r"box-cox .* not positive in \d+ survey rows.*log-shift"),
        (
            Y - 2,
            {"transform": "log-shift", "transform_lambda": 0.5},
            "shift of 0.5 is not positive",
        ),
        (Y, {"transform": "cloglog"}, "score from 0 to 1"),
        (1.0 * (Y > 3), {"transform": "cloglog"}, "every survey row has 0 or 1"),
        (5.0, {"transform": "log-shift"}, "the same in every survey row"),
        (Y, {"transform_lambda": 0.5}, "transform 'log' has none"),
        (Y, {"transform": "dual", "transform_lambda": -1}, "lies from 0 to 2"),
        (Y, {"transform": "dual", "transform_lambda": "skew"}, "Did you mean 'skewness'"),
        (Y, {"transform": "ordernorm", "shift": 1}, "takes no `shift`"),
    ],
)
def test_what_cannot_be_transformed_is_named(income, keys, message):
    with pytest.raises(sae.InputError, match=message):
        fit_survey(DESIGN.assign(income=income), **keys)
