"""Random jobs of every method and option, and the same jobs told in other words."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import sae_dist as sae

METHODS = [
    *("census-eb", "eb", "fast-eb", "hb", "ell", "direct", "fay-herriot", "eblup", "synthetic"),
    *("m-quantile", "percentile-adjusted", "frequency-calibrated", "adaptive-eb"),
]
EB = METHODS[:3]
ADDITIVE = ["mean", "fgt0", "fgt1", "fgt2", "fgt(1.5)"]
OTHERS = ["gini", "qsr", "median", "q10", "sen", "rmpg", "theil", "mld", "atkinson(0.5)", "watts"]
IN_MONEY = {"mean", "median", "q10"}
# Each spans the same columns after any change of its covariates' origins and units.
TERMS = [
    "x + urban",
    "x + I(x^2) + urban",
    "x + I(x^2) + I(x^3)",
    "wave*urban + x",
    "x*wave + light",
    "light + I(light^2) + x",
]
LINE = 14.137


@dataclass(frozen=True)
class RandomJob:
    survey: pd.DataFrame
    census: pd.DataFrame
    keys: dict
    currency: float = 1.0
    partition_rows: int | None = None

    def run(self, folder):
        census = self.census
        if self.partition_rows:
            census = sae.ingest(census, folder, area="area", partition_rows=self.partition_rows)
        return sae.estimate(survey=self.survey, census=census, **self.keys, threads=0)

    def in_currency(self, rate):
        def converted(frame):
            money = {"income", "own_line"} & set(frame)
            return frame.assign(**{name: frame[name] * rate for name in money})

        def amount(value):
            return value if isinstance(value, str) else value * rate

        keys = dict(self.keys)
        for key in {"shift", "bottom_code"} & set(keys):
            keys[key] = amount(keys[key])
        if "poverty_line" in keys:
            keys["poverty_line"] = list(map(amount, keys["poverty_line"]))
        survey, census = converted(self.survey), converted(self.census)
        return replace(self, survey=survey, census=census, keys=keys, currency=rate)

    def in_other_units(self, rng):
        """As with years of birth, degrees of latitude, months like 202001, or rates per head."""
        survey, census = self.survey.copy(), self.census.copy()
        farthest = {"x": 1e3, "light": 1e4, "wave": 2e5}
        for name, most in farthest.items():
            unit = rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 6)
            origin = rng.choice([0, most / 20, most])
            for frame in (survey, census):
                frame[name] = unit * (frame[name] + origin)
        k = 10 ** rng.uniform(-2, 2)
        survey["k"], census["k"] = survey["k"] * k, census["k"] * k
        if self.keys.get("direct_variance") != "poisson":  # which reads weights as inverse chances
            survey["w"] *= 10 ** rng.uniform(-3, 3)
        return replace(self, survey=survey, census=census)

    def shuffled(self, rng, *, census):
        order = rng.permutation(len(self.census)) if census else slice(None)
        survey = self.survey.iloc[rng.permutation(len(self.survey))]
        return replace(self, survey=survey, census=self.census.iloc[order])

    def spoilt(self, rng):
        """With a few of the mishaps of real files, of which some must be refused."""
        frames = {"survey": self.survey.copy(), "census": self.census.copy()}
        for _ in range(rng.integers(1, 4)):
            side = rng.choice(list(frames))
            frames[side] = _MISHAPS[rng.integers(len(_MISHAPS))](frames[side], rng)
        keys = self.keys | {"missing": rng.choice(["drop", "drop", "error"]).item()}
        return replace(self, **frames, keys=keys, partition_rows=int(rng.choice([0, 150])))


def _some_rows(frame, rng):
    """One row, a tenth of them, one area's, or all."""
    area = frame["area"] == frame["area"].iloc[0]
    choices = [np.arange(len(frame)) == 0, rng.random(len(frame)) < 0.1, area, area | True]
    return choices[rng.choice(4, p=[0.35, 0.3, 0.25, 0.1])]


def _blank(frame, rng):
    name = rng.choice(frame.columns)
    return frame.assign(**{name: frame[name].mask(_some_rows(frame, rng))})


def _overwrite(frame, rng):
    name = rng.choice(frame.select_dtypes("number").columns.drop("id", errors="ignore"))
    value = rng.choice([0, -1, 1, 999, -1e6, np.inf])
    return frame.assign(**{name: frame[name].astype(float).mask(_some_rows(frame, rng), value)})


def _spoil_welfare(frame, rng):
    name = "income" if "income" in frame else "x"
    return frame.assign(**{name: frame[name].mask(_some_rows(frame, rng), rng.choice([0, -3, 9]))})


_MISHAPS = [
    *(_blank, _blank, _overwrite, _overwrite, _spoil_welfare),
    lambda frame, rng: frame.groupby("area").head(rng.choice([1, 2, 3])),
    lambda frame, rng: frame[frame["area"].isin(frame["area"].unique()[: rng.choice([1, 2, 6])])],
    lambda frame, rng: pd.concat([frame, frame.head(3)]),
    lambda frame, rng: frame.assign(roof=frame["roof"].mask(_some_rows(frame, rng), "slate")),
    lambda frame, rng: frame.astype(dict.fromkeys(frame.select_dtypes(float), "float32")),
    lambda frame, rng: frame.round(),
]


def random_job(rng, method):
    def maybe(chance=0.35):
        return rng.random() < chance

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    as_cells = maybe(0.25)
    people = _population(rng, discrete=as_cells)
    if method == "adaptive-eb" and maybe(0.8):  # or else it falls back to the simple model
        people["income"] *= np.exp(0.25 * rng.standard_t(2.5, len(people)).clip(-12, 12))
        people["income"] *= np.exp(0.2 * people["x"].abs() + 0.3 * people["x"] * people["urban"])
    surveyed = people["area"].str[1:].astype(int) % 5 < 4
    survey = people[surveyed].groupby("area").head(int(rng.integers(20, 40)))
    survey = survey.assign(w=rng.uniform(3, 12, len(survey)))
    census = people.drop(columns=["income", "water", "fridge"])

    terms = "C(urban)" if method == "frequency-calibrated" else pick(*TERMS)
    constant = "" if method == "frequency-calibrated" else pick("", "", "0 + ")
    keys = {
        "method": method,
        "area": "area",
        "formula": f"income ~ {constant}{pick(f'{terms} + roof', f'roof + {terms}')}",
        "levels": [level for level in ("region", "sex", "area:sex") if maybe()] + ["national"],
        "seed": int(rng.integers(1000)),
    }
    if method == "fay-herriot":
        keys["levels"] = [level for level in keys["levels"] if "sex" not in level]
        keys["formula"] = f"income ~ {pick('x', 'x + I(x^2)', 'light + I(light^2)', 'wave + x')}"
    for key, column in {"household_size": "size", "survey_weight": "w"}.items():
        if maybe(0.5):
            keys[key] = column
    if method not in ("hb", "ell", "synthetic"):
        keys["bootstrap"] = 6
    if method in (*EB, "hb", "ell", "m-quantile", "adaptive-eb"):
        keys["draws"] = 8

    if method in ("eblup", "synthetic"):
        keys["indicators"] = ["mean"]
    else:
        others = [] if method == "fay-herriot" else rng.choice(OTHERS, pick(0, 0, 2), False)
        keys["indicators"] = [*map(str, [*rng.choice(ADDITIVE, 2, replace=False), *others])]
        keys["poverty_line"] = pick([LINE], ["63.7% median"], ["own_line"], [LINE, "63.7% median"])
    if method in (*EB, "hb", "ell"):
        keys |= _model_keys(maybe, pick, keys, as_cells)
    if method == "adaptive-eb":
        keys |= _adaptive_keys(maybe, pick, keys)
    keys |= _own_keys(maybe, pick, keys)

    if as_cells:
        columns = [name for name in census if name != "id"]
        census = census.groupby(columns).size().rename("n").reset_index()
        keys["census_count"] = "n"
    elif method in ("eb", "hb", "m-quantile") and maybe(0.4):
        census, keys["census_excludes_survey"] = census.drop(survey.index), True
    elif method == "eb" or (method in (*EB, "hb", "m-quantile") and maybe()):
        keys["unit_id"] = "id"
    return RandomJob(survey, census, keys)


def _population(rng, discrete):
    sizes = rng.choice([45, 90, 300, 900], 15, p=[0.4, 0.3, 0.2, 0.1])
    area = np.repeat(np.arange(sizes.size), sizes)
    rows = area.size
    x = rng.normal(0, 0.5, sizes.size)[area] + rng.uniform(-1.5, 1.5, rows)
    frame = pd.DataFrame(
        {
            "id": rng.permutation(rows),
            "area": np.char.add("a", area.astype(str)),
            "region": area % 3,
            "province": area % 2,
            "village": rng.integers(0, 3, rows),
            "sex": rng.choice(["f", "m"], rows),
            "size": rng.integers(1, 3 if discrete else 7, rows),
            "x": x.round() if discrete else x,
            "light": rng.uniform(-1.5, 1.5, sizes.size)[area],
            "wave": rng.integers(0, 2, rows).astype(float),
            "urban": rng.integers(0, 2, rows),
            "roof": rng.choice(["straw", "tile", "tin"], rows),
            "own_line": LINE * (1 + 0.1 * (area % 2)),
        }
    )
    frame["k"] = 1 + 0.3 * frame["urban"]
    mean = 2.7 + 0.25 * frame["x"] - 0.05 * frame["x"] ** 2 + 0.1 * frame["light"]
    mean += 0.2 * frame["urban"] + 0.1 * frame["wave"] + 0.2 * (frame["roof"] == "tile")
    effects = rng.normal(0, 0.25, sizes.size)[area]
    effects += rng.normal(0, 0.15, (sizes.size, 3))[area, frame["village"]]
    frame["income"] = np.exp(mean + effects + frame["k"] * rng.normal(0, 0.4, rows))
    for item in ("water", "fridge"):
        frame[item] = np.digitize(np.log(frame["income"]) + rng.normal(0, 0.5, rows), [2.3, 3, 3.5])
    return frame.sample(frac=1, random_state=rng).reset_index(drop=True)


def _model_keys(maybe, pick, job, as_cells):
    method = job["method"]
    keys = {"transform": pick("log", "log", "none", "log-shift", "box-cox", "dual", "ordernorm")}
    if keys["transform"] in ("log-shift", "box-cox", "dual") and maybe():
        keys["transform_lambda"] = "skewness"
    if keys["transform"] == "box-cox" and maybe():
        keys["transform_lambda"] = pick(-0.5, 0.5)
    if keys["transform"] in ("log", "box-cox") and maybe(0.2):
        keys["shift"] = 2.0
    if maybe(0.2):
        keys["bottom_code"] = pick(5.0, "25% median")
    if maybe():
        keys["error_scale"] = "k" if method == "hb" else pick("k", "~ x + I(x^2)", "~ wave*urban")
    if maybe(0.15):
        keys["indicators"] = [*job["indicators"], "fuzzy_monetary"]
    if method != "hb":
        keys["fit"] = pick("reml", "ml", "h3")
        if "survey_weight" in job and maybe(0.5):
            keys["pseudo_eb"] = True
        if maybe(0.25):
            keys["subarea"] = "village"
    if method in EB:
        if maybe(0.4):
            keys["region"] = pick("region", ["region", "province"])
        keys |= pick(
            *[{}] * 4,
            {"plain_monte_carlo": True},
            {"bootstrap_type": "wild"},
            {"double_bootstrap": True},
            {"benchmark": "region", "benchmark_method": pick("ratio", "additive")},
            {"relative_line": "census", "poverty_line": ["63.7% median"]},
            {"deprivation": {"home": ["water", "fridge"]}, "indicators": ["fgt0", "fuzzy_latent"]},
        )
    return keys


def _adaptive_keys(maybe, pick, job):
    keys = pick(
        {}, {"cluster": "village"}, {"subarea": "village"}, {"subarea": "sex", "cluster": "village"}
    )
    if maybe(0.6):
        keys["region"] = pick("region", ["region", "province"])
    if "survey_weight" in job and maybe(0.5):
        keys["pseudo_eb"] = True
    return keys | pick(
        *[{}] * 3,
        {"plain_monte_carlo": True},
        {"bottom_code": "25% median"},
        {"benchmark": "region", "benchmark_method": pick("ratio", "additive")},
        {"relative_line": "census", "poverty_line": ["63.7% median"]},
        {"deprivation": {"home": ["water", "fridge"]}, "indicators": ["fgt0", "fuzzy_latent"]},
    )


def _own_keys(maybe, pick, job):
    choices = {
        "fast-eb": {"fast_sample": [60, 500]},
        "ell": {"ell_form": ["parametric", "traditional"]},
        "direct": {"cluster": ["village"], "strata": ["area"]},
        "fay-herriot": {"fit": ["ml"], "fh_smoothing": ["all"]},
        "eblup": {"fit": ["ml", "h3"]},
        "m-quantile": {"mq_residuals": ["pooled"]},
        "percentile-adjusted": {"adjustment": ["rast", "none"]},
        "frequency-calibrated": {"adjustment": ["rast", "none"]},
    }.get(job["method"], {})
    keys = {key: pick(*values) for key, values in choices.items() if maybe(0.5)}
    if keys.get("ell_form") == "traditional":
        keys |= {"fit": "reml", "ell_errors": pick("normal", "empirical", "empirical-by-cluster")}
    if job["method"] == "m-quantile" and "mean" in job["indicators"] and maybe():
        keys["mq_mean"] = "naive"
    if job["method"] == "direct" and not keys:
        keys["direct_variance"] = pick("design", "srs", "poisson")
    if job["method"] == "fay-herriot" and maybe(0.5):
        keys |= pick(
            {"fh_scale": "log", "indicators": ["mean"]},
            {"fh_scale": "arcsine", "indicators": ["fgt0"]},
        )
    return keys
