"""Made-up countries with what real ones have, each part of which can be left out."""

import numpy as np
import pandas as pd

from tests.support.countries import Country

MIXTURE = {"shares": [0.85, 0.15], "means": [0.06, -0.34], "sds": [0.35, 1.0]}
REALISTIC = {
    "sd_region": 0.15,
    "sd_area": 0.12,
    "sd_village": 0.15,
    "mixed": True,
    "bend": 0.2,  # the change of the slope on `school` at 0
    "fanning": 0.2,  # the slope of ln k on `school`
    "sd_spread": 0.15,
    "sd_tilt": 0.06,
    "context": 0.0,  # the slope on the area's mean of `school`
}
TEXTBOOK = dict.fromkeys(REALISTIC, 0) | {"sd_area": 0.2}
GROUPS = {"method": "adaptive-eb", "region": "region", "cluster": "village"}


def realistic_country(areas=60, villages=12, size=25, *, seed=0, visited=4, take=15, **parts):
    """Two areas in three are surveyed: `take` households in each of `visited` villages."""
    rng, parts = np.random.default_rng(seed), REALISTIC | parts
    village = np.repeat(np.arange(areas * villages), size)
    area, rows = village // villages, village.size

    def by(group, sd):
        return rng.normal(0, sd, group.max() + 1)[group]

    of_area = by(area, 0.4)
    people = pd.DataFrame(
        {
            "area": np.char.add("a", np.char.zfill(area.astype(str), 3)),
            "region": np.char.add("r", (area // 6).astype(str)),
            "village": village,
            "sex": rng.choice(["f", "m"], rows),
            "size": rng.integers(1, 7, rows),
            "school": (of_area + rng.normal(0, 1, rows)).round(1).clip(-3, 3),
            "urban": rng.binomial(1, 0.4, village.max() + 1)[village],
            "roof": rng.choice(["straw", "tile", "tin"], rows),
        }
    )
    school, errors = people["school"].to_numpy(), rng.normal(0, 0.5, rows)
    if parts["mixed"]:
        which = rng.choice(2, rows, p=MIXTURE["shares"])
        errors = rng.normal(np.take(MIXTURE["means"], which), np.take(MIXTURE["sds"], which))
    y = 2.8 + 0.3 * school + 0.1 * people["urban"] + 0.1 * (people["roof"] == "tile")
    y += parts["bend"] * np.maximum(school, 0) + parts["context"] * of_area
    y += by(area // 6, parts["sd_region"]) + by(area, parts["sd_area"])
    y += by(village, parts["sd_village"]) + by(area, parts["sd_tilt"]) * (school - of_area)
    y += errors * np.exp(parts["fanning"] * school + by(area, parts["sd_spread"]))
    people["income"] = np.exp(y)
    is_drawn = (area % 3 < 2) & (village % villages < visited) & (np.arange(rows) % size < take)
    return Country(people, people[is_drawn].reset_index(drop=True))


def true_values(people, line, by="area"):
    """By domain, with every household counted once."""

    def gini(own):
        ordered = np.sort(own)
        return (
            2 * np.arange(1, own.size + 1) @ ordered / ordered.sum() / own.size - 1 - 1 / own.size
        )

    income, groups = people["income"], people[by]
    terms = {"mean": income, "fgt0": income < line, "fgt1": (1 - income / line).clip(0)}
    found = {name: own.groupby(groups).mean() for name, own in terms.items()}
    return pd.DataFrame(found | {"gini": income.groupby(groups).agg(gini)}).sort_index(axis=1)
