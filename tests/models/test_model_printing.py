import pytest

import sae_dist as sae
from sae_dist.models.summary import FitSummary

LEAST = {
    "title": "M-quantile regression",
    "formula": "y ~ x",
    "fit": None,
    "beta": {"Intercept": 1.5, "x": -2},
    "transform": {"name": "none", "shift": 0, "lambda": None},
}
OPTIONAL = ("se", "sigma2_u", "sigma2_e", "sigma2_b", "loglik", "area_effects", "n_survey")


@pytest.mark.parametrize("record", [LEAST, LEAST | dict.fromkeys(OPTIONAL)])
def test_a_model_serves_a_record_that_has_only_coefficients(record):
    model = sae.Model(record)
    assert repr(model).split() == [
        *("M-quantile", "regression:", "y", "~", "x", "transform", "none"),
        *("coefficient", "Intercept", "1.5", "x", "-2"),
    ]
    assert list(model.se.index) == ["Intercept", "x"]
    assert model.se.isna().all()
    assert model.area_effects.empty
    assert {model.sigma2_u, model.sigma2_b, model.sigma2_e, model.loglik} == {None}


def test_a_model_prints_whatever_its_record_has():
    transform = {"name": "box-cox", "shift": 10, "lambda": 0.0}
    more = {"se": {"Intercept": 0.5, "x": 1}, "sigma2_u": 0.0, "sigma2_b": 0.25, "n_areas": 1200}
    text = " ".join(repr(sae.Model(LEAST | more | {"transform": transform})).split())
    assert "1,200 areas; transform box-cox, shift 10, lambda 0 " in text
    assert "x -2 1 -2.00 area variance (sigma2_u) 0 subarea variance (sigma2_b) 0.25" in text
    assert "sigma2_e" not in text


def test_the_report_words_the_same_summary_more_plainly():
    record = LEAST | {"r2_marginal": 0.34125, "se": {"Intercept": None, "x": 1}}
    printed, plain = (FitSummary(record, plain=plain) for plain in (False, True))
    assert printed.estimates == {"marginal R-squared": "0.3412"}
    assert plain.estimates == {"Explained by covariates (R²)": "34.1%"}
    assert printed.coefficients == plain.coefficients
    assert [row[-1] for row in plain.coefficients.rows] == [None, "-2.00"]
