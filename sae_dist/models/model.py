"""The fitted model, as users see it."""

import html
from typing import Any

import pandas as pd

# What is printed under the coefficients, where the method's record has it.
_FIGURES = {
    "sigma2_u": ("area variance (sigma2_u)", ".6g"),
    "sigma2_b": ("subarea variance (sigma2_b)", ".6g"),
    "sigma2_e": ("household variance (sigma2_e)", ".6g"),
    "icc": ("intraclass correlation", ".4f"),
    "loglik": ("log-likelihood", ".3f"),
}


class Model:
    """A method's model, fitted on a survey. It holds no survey rows.

    A variance or likelihood that the method's model does not have is None.
    """

    def __init__(self, record: dict[str, Any]) -> None:
        self._record = record

    @property
    def beta(self) -> pd.Series:
        """The coefficients, by term."""
        return pd.Series(self._record["beta"], name="beta", dtype=float)

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard errors, by term. NaN if the method gives none."""
        return pd.Series(self._record.get("se") or {}, self.beta.index, name="se", dtype=float)

    @property
    def sigma2_u(self) -> float | None:
        """The variance of the area effects."""
        return self._record.get("sigma2_u")

    @property
    def sigma2_b(self) -> float | None:
        """The variance of the subarea effects."""
        return self._record.get("sigma2_b")

    @property
    def sigma2_e(self) -> float | None:
        """The variance of the household errors."""
        return self._record.get("sigma2_e")

    @property
    def loglik(self) -> float | None:
        """The (restricted) log-likelihood of transformed welfare, constants included."""
        return self._record.get("loglik")

    @property
    def area_effects(self) -> pd.DataFrame:
        """For each surveyed area: `n_survey`, the predicted `effect` and its `variance`.

        It is empty for a model with no area effects.
        """
        none: dict[str, list[Any]] = {"area": [], "n_survey": [], "effect": [], "variance": []}
        return pd.DataFrame(self._record.get("area_effects") or none).set_index("area")

    def to_dict(self) -> dict[str, Any]:
        """What `fit.json` holds."""
        return dict(self._record)

    def __repr__(self) -> str:
        blocks = [self._heading(), self._coefficients(), self._figures()]
        return "\n\n".join(filter(None, blocks))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _heading(self) -> str:
        record, transform = self._record, self._record["transform"]
        title = record.get("title") or f"Nested-error model by {record['fit'].upper()}"
        counts = [("n_survey", "survey rows"), ("n_areas", "areas")]
        size = " in ".join(f"{record[key]:,} {noun}" for key, noun in counts if record.get(key))
        scale = f"transform {transform['name']}"
        if transform.get("shift"):
            scale += f", shift {transform['shift']:g}"
        if transform.get("lambda") is not None:
            scale += f", lambda {transform['lambda']:g}"
        return f"{title}: {record['formula']}\n{'; '.join(filter(None, [size, scale]))}"

    def _coefficients(self) -> str:
        table = pd.DataFrame({"coefficient": self.beta})
        if self.se.notna().any():
            table["std. error"] = self.se
            table["t"] = (self.beta / self.se).map("{:.2f}".format)
        return str(table.to_string(float_format="{:.5g}".format))

    def _figures(self) -> str:
        return "\n".join(
            f"{label:<31}{self._record[key]:{form}}"
            for key, (label, form) in _FIGURES.items()
            if self._record.get(key) is not None
        )
