"""The fitted model, as users see it."""

import html
from typing import Any

import pandas as pd


class Model:
    """A nested-error model fitted on a survey. It holds no survey rows."""

    def __init__(self, record: dict[str, Any]) -> None:
        self._record = record

    @property
    def beta(self) -> pd.Series:
        """The coefficients, by term."""
        return pd.Series(self._record["beta"], name="beta")

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard errors, by term."""
        return pd.Series(self._record["se"], name="se")

    @property
    def sigma2_u(self) -> float:
        """The variance of the area effects."""
        return float(self._record["sigma2_u"])

    @property
    def sigma2_e(self) -> float:
        """The variance of the household errors."""
        return float(self._record["sigma2_e"])

    @property
    def loglik(self) -> float:
        """The (restricted) log-likelihood of transformed welfare, constants included."""
        return float(self._record["loglik"])

    @property
    def area_effects(self) -> pd.DataFrame:
        """For each surveyed area: `n_survey`, the predicted `effect` and its `variance`."""
        return pd.DataFrame(self._record["area_effects"]).set_index("area")

    def to_dict(self) -> dict[str, Any]:
        """What `fit.json` holds."""
        return dict(self._record)

    def __repr__(self) -> str:
        record, transform = self._record, self._record["transform"]
        shift = f", shift {transform['shift']:g}" if transform["shift"] else ""
        table = pd.DataFrame({"coefficient": self.beta, "std. error": self.se})
        table["t"] = (self.beta / self.se).map("{:.2f}".format)
        correlation = self.sigma2_u / (self.sigma2_u + self.sigma2_e)
        return "\n".join(
            [
                f"Nested-error model by {record['fit'].upper()}: {record['formula']}",
                f"{record['n_survey']:,} survey rows in {record['n_areas']:,} areas; "
                f"transform {transform['name']}{shift}",
                "",
                table.to_string(float_format="{:.5g}".format),
                "",
                f"area variance (sigma2_u)       {self.sigma2_u:.6g}",
                f"household variance (sigma2_e)  {self.sigma2_e:.6g}",
                f"intraclass correlation         {correlation:.4f}",
                f"log-likelihood                 {self.loglik:.3f}",
            ]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
