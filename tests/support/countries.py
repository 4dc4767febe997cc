"""Made-up countries that follow the model, so that the truth is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

FORMULA = "income ~ school + urban + roof"
LINE = 14


@dataclass
class Country:
    people: pd.DataFrame  # every household, with its income
    survey: pd.DataFrame

    @property
    def census(self):
        return self.people.drop(columns="income")

    def job(self, **keys):
        """Keywords for `sae.estimate`."""
        return {
            "survey": self.survey,
            "census": self.census,
            "formula": FORMULA,
            "area": "area",
            "poverty_line": LINE,
        } | keys


def make_country(sizes=(150,) * 12, *, seed=0, surveyed=20, sigma_u=0.2, sigma_e=0.5, skewed=False):
    """Every third area has no survey. `surveyed` households are drawn in each of the others."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(len(sizes)), sizes)
    rows = area.size
    school = rng.lognormal(0, 0.6, rows) if skewed else rng.normal(0, 1, rows)
    people = pd.DataFrame(
        {
            "id": rng.permutation(rows) + 1000,
            "area": np.char.add("a", np.char.zfill(area.astype(str), 3)),
            "region": np.array(["north", "south", "west"])[area * 3 // len(sizes)],
            "sex": rng.choice(["f", "m"], rows),
            "size": rng.integers(1, 7, rows),
            "school": school.round(3),
            "urban": rng.binomial(1, rng.uniform(0.2, 0.8, len(sizes))[area]),
            "roof": rng.choice(["straw", "tile", "tin"], rows),
        }
    )
    roof = people["roof"].map({"straw": 0, "tile": 0.3, "tin": 0.1})
    mean = 2.8 + 0.25 * people["school"] + 0.2 * people["urban"] + roof
    noise = rng.normal(0, sigma_u, len(sizes))[area] + rng.normal(0, sigma_e, rows)
    people["income"] = np.exp(mean + noise)
    people = people.sample(frac=1, random_state=rng)
    survey = people[area[people.index] % 3 < 2].groupby("area").head(surveyed)
    return Country(people.reset_index(drop=True), survey.reset_index(drop=True))
