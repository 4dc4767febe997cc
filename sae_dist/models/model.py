"""The fitted model, as users see it."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from sae_dist.errors import InputError
from sae_dist.models.diagnostics.plots import ModelPlots
from sae_dist.models.record import FitRecord, ModelEvidence
from sae_dist.models.summary import FitSummary, Table
from sae_dist.support.console import Printed, printable

if TYPE_CHECKING:
    from sae_dist.models.diagnostics.influence import Influence

_MOST_INFLUENTIAL = 5


class Model(ModelPlots, Printed):
    """A method's model, fitted on a survey. It gives out no survey row's values.

    A variance or likelihood that the method's model does not have is None.
    """

    def __init__(self, record: FitRecord, influence: "Influence | None" = None) -> None:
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
    def sigma2_region(self) -> pd.Series:
        """The variance of the region effects, by column of `region`. It is empty without one."""
        levels = self._record.get("regions", [])
        found = {level["column"]: level["sigma2"] for level in levels}
        return pd.Series(found, name="sigma2_region", dtype=float)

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

        An effect leaves out those of the area's regions. It is empty for a model with none.
        """
        none: dict[str, list[Any]] = {"area": [], "n_survey": [], "effect": [], "variance": []}
        return pd.DataFrame(self._record.get("area_effects") or none).set_index("area")

    @property
    def region_effects(self) -> pd.DataFrame:
        """As `area_effects`, by column of `region` and surveyed region."""
        rows = [
            (own["column"], *row)
            for own in self._record.get("regions", [])
            for row in zip(
                own["region"], own["n_survey"], own["effect"], own["variance"], strict=True
            )
        ]
        names = ["column", "region", "n_survey", "effect", "variance"]
        return pd.DataFrame(rows, columns=names).set_index(names[:2])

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
        summary = FitSummary(self._record, plain=False)
        size = " in ".join(f"{count} {noun}" for noun, count in summary.counts.items())
        paragraphs = [
            f"{summary.title}{', with survey weights' * summary.is_weighted}: {summary.formula}\n"
            f"{size and size + '; '}transform {summary.transform}",
            "\n".join(map(_wrapped, summary.choices.items())),
            _printed(summary.coefficients),
            "\n".join(f"{label:<30} {value}" for label, value in summary.estimates.items()),
            self._error_scale(),
            _printed(summary.normality),
            self._weights_test(),
        ]
        if self._influence:
            paragraphs.append(_most_influential(self._influence.households, "households"))
            paragraphs.append(_most_influential(self._influence.areas, "areas"))
        return printable("\n\n".join(filter(None, paragraphs)))

    def _error_scale(self) -> str:
        scale = self._record.get("error_scale") or {}
        if "alpha" not in scale:
            return f"Errors are scaled by {scale['column']!r}." if "column" in scale else ""
        table = pd.DataFrame({"alpha": scale["alpha"]}).to_string(float_format="{:.5g}".format)
        return f"Variance model {scale['formula']}\n{table}"

    def _weights_test(self) -> str:
        if not (test := self._record.get("weights_test")):
            return ""
        return (
            "The survey weights, which the model ignores, would move the mean residual by "
            f"{test['shift']:.3f} standard deviations (z = {test['z']:.1f})."
        )


def with_evidence(model: Model, evidence: Callable[[], ModelEvidence]) -> Model:
    """`evidence` is called whenever a figure needs it."""
    model._evidence = evidence
    return model


def _wrapped(choice: tuple[str, str]) -> str:
    part, words = choice
    return textwrap.fill(words, 100, initial_indent=f"{part + ':':<8}", subsequent_indent=" " * 8)


def _printed(table: Table) -> str:
    frame = pd.DataFrame(table.rows, columns=table.header).set_index(table.header[0])
    return frame.to_string(index_names=False, float_format="{:.5g}".format) if table.rows else ""


def _most_influential(table: pd.DataFrame, units: str) -> str:
    usual = 4 / len(table)
    above = int((table["cooks_distance"] > usual).sum())
    shown = table.head(_MOST_INFLUENTIAL).rename(columns={"cooks_distance": "Cook's distance"})
    return (
        f"Most influential {units} ({above:,} of {len(table):,} have a Cook's distance above "
        f"4/n = {usual:.2g})\n"
        + str(shown.reset_index().to_string(index=False, float_format="{:.3g}".format))
    )
