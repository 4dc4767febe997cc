"""Made-up clustered, weighted surveys, for the tests of the fit alone."""

import numpy as np
import pandas as pd

from sae_dist.errors import Notes
from sae_dist.inputs.survey import Needs, prepare_survey
from sae_dist.inputs.tables import read_table
from sae_dist.job import Job
from sae_dist.models.nested_error.fitted import FittedSurvey


def make_design(rng, areas=60, most_subareas=5, most_rows=8):
    """Rows sorted by area and subarea. Weights vary within and between subareas, and with k."""
    of_subarea = np.repeat(np.arange(areas), rng.integers(1, most_subareas + 1, areas))
    village = np.repeat(np.arange(of_subarea.size), rng.integers(1, most_rows + 1, of_subarea.size))
    area, z = of_subarea[village], rng.uniform(-1, 1, village.size)
    return pd.DataFrame(
        {
            "area": area,
            "village": village,
            "x": rng.normal(size=z.size),
            "remote": rng.normal(size=areas)[area],
            "z": z,
            "k": np.exp(0.5 * z),
            "w": 50
            * np.exp(rng.normal(0.3 * z, 0.4) + rng.normal(0, 0.4, of_subarea.size)[village]),
        }
    )


def draw(rng, design, sigma_u=0.25, sigma_b=0.2, sigma_e=0.4, unequal=True):
    """y, and the effects of its areas and subareas."""
    area, village = design["area"].to_numpy(), design["village"].to_numpy()
    u, b = rng.normal(0, sigma_u, area.max() + 1), rng.normal(0, sigma_b, village.max() + 1)
    errors = rng.normal(0, sigma_e, area.size) * (design["k"].to_numpy() if unequal else 1)
    mean = 3 + 0.5 * design["x"].to_numpy() - 0.2 * design["remote"].to_numpy()
    return mean + u[area] + b[village] + errors, u, b


def fit_survey(table, **keys):
    job = Job(**{"formula": "income ~ x + remote", "area": "area", "survey_weight": "w"} | keys)
    file, notes = read_table(table, "survey"), Notes()
    return FittedSurvey(prepare_survey(file, job, notes, Needs()), job, notes)
