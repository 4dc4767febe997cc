"""The engine without a method: a made-up country scanned, and laws to put to it."""

from dataclasses import dataclass

import numpy as np

import sae_dist as sae
from sae_dist import engine
from sae_dist.cluster import Cluster
from sae_dist.errors import Notes
from sae_dist.indicators.definitions import parse_indicator
from sae_dist.indicators.measures import measures_of
from sae_dist.inputs.survey import Needs, Survey, prepare_survey
from sae_dist.methods.expectations import Expectation
from sae_dist.models.nested_error.fit import Fit
from sae_dist.models.nested_error.fitted import FittedSurvey
from sae_dist.workflow.sources import read_survey


@dataclass
class Scanned:
    survey: Survey
    fit: Fit
    population: engine.Population
    fitted: FittedSurvey

    def law(self, count=1, **parts):
        """The fitted model in `count` scenarios, knowing nothing of its areas, but for `parts`."""
        fit, each = self.fit, np.ones(count)
        usual = {
            "mean": engine.LinearMean(np.outer(each, fit.beta)),
            "effects": engine.NormalEffects.unconditional(
                each * fit.sigma2_u**0.5, len(self.survey.areas)
            ),
            "errors": engine.NormalErrors(each * fit.sigma2_e**0.5),
            "transform": self.population.gauge.frames,
        }
        return engine.Law(**usual | parts)

    def estimands(self, indicators, **more):
        measures = measures_of(list(map(parse_indicator, indicators)), len(self.survey.lines))
        return engine.Estimands(self.population, measures, **more)

    def expectation(self, indicators, scenarios):
        wanted = Expectation(self.estimands(indicators), scenarios)
        with Cluster(threads=0) as cluster:
            engine.evaluate([wanted.request], cluster, "Estimating")
        return wanted


def scanned(country, folder, **keys):
    job, notes = sae.Job(**country.job(**keys)), Notes(shown=False)
    survey = prepare_survey(read_survey(job), job, notes, Needs())
    fitted = FittedSurvey(survey, job, notes)
    fit = fitted.fit
    census = sae.ingest(country.census, folder / "store", area="area", partition_rows=2000)
    with Cluster(threads=0) as cluster:
        needs = engine.CensusNeeds(job, survey, engine.RoughFit.of(fit))
        (findings,) = engine.scan_census(census, [needs], cluster)
    return Scanned(survey, fit, findings.accept(notes), fitted)
