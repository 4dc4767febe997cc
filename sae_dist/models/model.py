"""The fitted model, as users see it."""

import html
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from sae_dist.errors import InputError
from sae_dist.models.diagnostics.plots import Evidence, ModelPlots
from sae_dist.support.console import printable

if TYPE_CHECKING:
    from sae_dist.models.diagnostics.influence import Influence

# What is printed under the coefficients, where the method's record has it.
_FIGURES = {
    "sigma2_u": ("area variance (sigma2_u)", ".6g"),
    "sigma2_b": ("subarea variance (sigma2_b)", ".6g"),
    "sigma2_e": ("household variance (sigma2_e)", ".6g"),
    "icc": ("intraclass correlation", ".4f"),
    "r2_marginal": ("marginal R-squared", ".4f"),
    "r2_conditional": ("conditional R-squared", ".4f"),
    "loglik": ("log-likelihood", ".3f"),
}
_SHAPE = {
    "skewness": ("skewness", ".3f"),
    "kurtosis": ("kurtosis (normal: 3)", ".3f"),
    "tail_ratio": ("tail ratio (normal: 1)", ".3f"),
    "anderson_darling_p": ("Anderson-Darling p", ".2g"),
    "jarque_bera_p": ("Jarque-Bera p", ".2g"),
}
_MOST_INFLUENTIAL = 5


class Model(ModelPlots):
    """A method's model, fitted on a survey. It gives out no survey row's values.

    A variance or likelihood that the method's model does not have is None.
    """

    def __init__(self, record: dict[str, Any], influence: "Influence | None" = None) -> None:
        self._record, self._influence = record, influence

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

    @property
    def household_influence(self) -> pd.DataFrame:
        """By row of the survey, from 1: `leverage` and `cooks_distance`, the largest first."""
        return self._measured().households.copy()

    @property
    def area_influence(self) -> pd.DataFrame:
        """By surveyed area: `leverage` and `cooks_distance`, the largest first."""
        return self._measured().areas.copy()

    def _measured(self) -> "Influence":
        if self._influence is None:
            raise InputError(
                "Influence is measured by `fit`, for the model of 'census-eb' and 'eb'. A result "
                "never holds it, as it identifies households."
            )
        return self._influence

    def to_dict(self) -> dict[str, Any]:
        """What `fit.json` holds."""
        return dict(self._record)

    def __repr__(self) -> str:
        blocks = [self._heading(), self._coefficients(), self._figures()]
        blocks += [self._error_scale(), self._normality(), self._weights_test()]
        if self._influence:
            blocks.append(_most_influential(self._influence.households, "households"))
            blocks.append(_most_influential(self._influence.areas, "areas"))
        return printable("\n\n".join(filter(None, blocks)))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _heading(self) -> str:
        record, transform = self._record, self._record["transform"]
        title = record.get("title") or f"Nested-error model by {record['fit'].upper()}"
        if record.get("pseudo_eb"):
            title += ", with survey weights"
        counts = [("n_survey", "survey rows"), ("n_subareas", "subareas"), ("n_areas", "areas")]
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

    def _error_scale(self) -> str:
        scale = self._record.get("error_scale") or {}
        if "alpha" not in scale:
            return f"Errors are scaled by {scale['column']!r}." if "column" in scale else ""
        table = pd.DataFrame({"alpha": scale["alpha"]}).to_string(float_format="{:.5g}".format)
        return f"Variance model {scale['formula']}\n{table}"

    def _normality(self) -> str:
        columns = {
            name.replace("_", " "): {
                label: f"{shape[k]:{form}}" for k, (label, form) in _SHAPE.items()
            }
            for name, shape in (self._record.get("normality") or {}).items()
            if shape
        }
        return str(pd.DataFrame(columns).to_string()) if columns else ""

    def _weights_test(self) -> str:
        if not (test := self._record.get("weights_test")):
            return ""
        return (
            "The survey weights, which the model ignores, would move the mean residual by "
            f"{test['shift']:.3f} standard deviations (z = {test['z']:.1f})."
        )


def with_evidence(model: Model, evidence: Callable[[], Evidence]) -> Model:
    """`evidence` is called whenever a figure needs it."""
    model._evidence = evidence
    return model


def _most_influential(table: pd.DataFrame, units: str) -> str:
    usual = 4 / len(table)
    above = int((table["cooks_distance"] > usual).sum())
    shown = table.head(_MOST_INFLUENTIAL).rename(columns={"cooks_distance": "Cook's distance"})
    return (
        f"Most influential {units} ({above:,} of {len(table):,} have a Cook's distance above "
        f"4/n = {usual:.2g})\n"
        + str(shown.reset_index().to_string(index=False, float_format="{:.3g}".format))
    )
