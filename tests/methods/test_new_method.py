"""A new method takes a class and a declaration. CONTRIBUTING.md walks through this one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae_dist as sae
from sae_dist import engine
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.job import METHODS
from sae_dist.job.methods.declaration import Method, Traits
from sae_dist.methods.estimator import Estimator
from sae_dist.methods.expectations import Expectation
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.results.estimates import Estimates
from tests import oracle
from tests.support.countries import LINE, make_country


class Marginal(Estimator):
    """The nested-error model's expectation, as if no area had been surveyed."""

    def __init__(self, job, file, notes):
        super().__init__(job, file, notes)
        self.survey = prepare_survey(file, job, notes, Needs())
        self.fitted = FittedSurvey(self.survey, job, notes)
        self.model = self.fitted.record

    def census_needs(self):
        return engine.CensusNeeds(self.job, self.survey, engine.RoughFit.of(self.fitted.fit))

    def requests(self):
        fit, job = self.fitted.fit, self.job
        law = engine.Law(
            engine.LinearMean(fit.beta[None]),
            engine.NormalEffects.unconditional(np.sqrt([fit.sigma2_u]), len(self.survey.areas)),
            engine.NormalErrors(np.sqrt([fit.sigma2_e])),
            self.population.gauge.frames,
        )
        how = {"seed": job.seed, "purpose": "marginal", "draws": job.draws, "batches": 10}
        estimands = engine.Estimands(self.population, self.measures)
        self.expected = Expectation(estimands, engine.Scenarios(law, **how))
        return [self.expected.request]

    def estimate(self, evaluate):
        return Estimates(
            domains=self.population.domains,
            measures=self.measures,
            survey=self.survey,
            regional_lines=self.population.regional_lines,
            estimate=self.expected.value,
            mse=np.full_like(self.expected.value, np.nan),
            mc_se=np.sqrt(self.expected.mc_variance),
            error_measure="none",
        )


SUMMARY = "A model predicts welfare from the census alone."
MARGINAL = Method(
    f"{__name__}:Marginal", ("fit", "draws"), Traits(SUMMARY, adds_area_effects=False)
)
COUNTRY = make_country((200,) * 9 + (15,), surveyed=40)


@pytest.fixture(autouse=True)
def _declared(monkeypatch):
    monkeypatch.setitem(METHODS, "marginal", MARGINAL)


def test_it_gives_the_oracles_values():
    keys = {"indicators": ["mean", "fgt0", "fgt1", "gini"], "levels": ["sex"], "draws": 400}
    table = sae.estimate(**COUNTRY.job(method="marginal", household_size="size", **keys)).table
    survey, people = COUNTRY.survey, COUNTRY.people
    fit = oracle.fit(oracle.design(survey), np.log(survey["income"]), survey["area"])
    mean, sizes = oracle.design(people) @ fit["beta"], people["size"].to_numpy()
    domains = oracle.domain_rows(people, ["area", "sex"])
    found = table.set_index(["indicator", "level", "domain"]).sort_index()
    for name in ("mean", "fgt0", "fgt1"):
        terms = oracle.expected_term(name, mean, fit["sigma2_u"] + fit["sigma2_e"], LINE)
        expected = [np.average(terms[rows], weights=sizes[rows]) for rows in domains.values()]
        assert_allclose(found["estimate"][name][list(domains)], expected, rtol=2e-5)

    rng, area = np.random.default_rng(0), people["area"].factorize()[0]
    draws = []
    for _ in range(400):
        y = mean + rng.normal(0, fit["sigma2_u"] ** 0.5, area.max() + 1)[area]
        welfare = np.exp(y + rng.normal(0, fit["sigma2_e"] ** 0.5, area.size))
        draws.append(oracle.measure(["gini"], welfare, sizes, LINE, domains)[:, 0])
    gap = found["estimate"]["gini"][list(domains)] - np.mean(draws, axis=0)
    assert (gap.abs() < 4.5 * np.std(draws, axis=0) * (2 / 400) ** 0.5).all()


def test_it_is_checked_withheld_saved_resumed_and_reported_like_any_other(tmp_path):
    job = COUNTRY.job(method=["marginal", "census-eb"], bootstrap=0, withhold_below=20)
    assert sae.check(**job).ok
    assert "sigma2_u" in repr(sae.fit(**job))
    with pytest.warns(sae.InputWarning, match="withheld"):
        table = sae.estimate(**job, out=tmp_path).table
    own = table[table["method"] == "marginal"]
    assert set(own["domain"][own["estimate"].isna()]) >= {"a009"}
    assert SUMMARY in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert sae.load(tmp_path).table.equals(table)

    first, again = (sae.estimate(**job | {"withhold_below": 0}, out=tmp_path / "b") for _ in "12")
    assert again.run["checkpoints"]["reused"] == first.run["checkpoints"]["blocks"] > 0
    with pytest.raises(sae.InputError, match=r"`subarea` is an option of.*would ignore it"):
        sae.Job(**COUNTRY.job(method="marginal", subarea="sex"))
