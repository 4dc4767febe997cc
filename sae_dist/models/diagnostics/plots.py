"""A model's diagnostic charts, and the methods that draw them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from sae_dist.errors import InputError, suggest
from sae_dist.figures import diagnostics, shape
from sae_dist.figures.chart import Chart
from sae_dist.models.record import Digest, FitRecord, ModelEvidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NOT_KEPT = (
    "The residuals, influence and likelihood profile were not kept with this model. Run or fit the "
    "job again to draw them."
)
SHAPES = {"errors": shape.errors_chart, "mean": shape.mean_chart, "spread": shape.spread_chart}


@dataclass(frozen=True)
class ModelCharts:
    """Each method raises `InputError` if this model has no such chart."""

    record: FitRecord
    evidence: ModelEvidence
    method: str | None = None  # its label in a result

    def qq(self, of: str) -> Chart:
        _check_choice(of, ["residuals", "area_effects", "subarea_effects"])
        digest = self._digest(f"qq_{of}", "The model has no `subarea`, and so no such effects.")
        chart = diagnostics.qq_chart(digest, of.replace("_", " "))
        return self._qualified(self._of_residuals(chart) if of == "residuals" else chart)

    def shape(self, of: str) -> Chart:
        _check_choice(of, list(SHAPES))
        if "adaptive" not in self.record:
            raise InputError("Only method 'adaptive-eb' takes its shape from the survey.")
        return self._qualified(SHAPES[of](self._digest("shape")))

    def residuals(self) -> Chart:
        digest, normal = self._digest("residuals"), "qq_residuals" in self.evidence
        chart = diagnostics.residual_chart(digest, self.evidence["unit"], normal=normal)
        return self._qualified(self._of_residuals(chart))

    def area_effects(self) -> Chart:
        effects = self.record.get("area_effects")
        if not effects:
            raise InputError("The method predicts no area effects, so there are none to draw.")
        if self.record.get("sigma2_u") == 0:
            raise InputError("The variance of the area effects is estimated as 0, so all are 0.")
        if all(effect is None for effect in effects["effect"]):
            raise InputError("Every surveyed area is withheld, and so is its effect.")
        chart = diagnostics.effects_chart(effects)
        if "regions" in self.record:
            chart = replace(chart, caption=f"{chart.caption} The regions' effects come on top.")
        return self._qualified(chart, is_own=True)

    def influence(self, of: str) -> Chart:
        _check_choice(of, ["areas", "households"])
        digest = self._digest(f"influence_{of}")
        if of == "areas":
            return self._qualified(diagnostics.area_influence_chart(digest))
        return self._qualified(diagnostics.household_influence_chart(digest))

    def profile(self) -> Chart:
        return self._qualified(diagnostics.profile_chart(self._digest("profile")))

    def _digest(self, name: str, missing: str = NOT_KEPT) -> Digest:
        otherwise = self.evidence.get("otherwise", missing if self.evidence else NOT_KEPT)
        digest = self.evidence.get(name, otherwise)
        if not isinstance(digest, dict):
            raise InputError(digest)
        return digest

    def _of_residuals(self, chart: Chart) -> Chart:
        note = self.evidence.get("residual_note")
        return replace(chart, caption=f"{note} {chart.caption}") if note else chart

    def _qualified(self, chart: Chart, *, is_own: bool = False) -> Chart:
        """Say which model it is, where that is in doubt."""
        note = None if is_own else self.evidence.get("note")
        if indicator := self.record.get("indicator"):
            line = f" at the line {self.record['line']}" if self.record.get("line") else ""
            note = f"This is the model of {indicator}{line}."
        caption = f"{chart.caption} {note}" if note else chart.caption
        return replace(chart, caption=caption, method=self.method)


class ModelPlots:
    """Each returns a matplotlib figure with a caption, or draws on `ax` without one."""

    _record: FitRecord
    _evidence: Callable[[], ModelEvidence] = ModelEvidence

    def plot_qq(self, of: str = "residuals", *, ax: "Axes | None" = None) -> "Figure":
        """A normal QQ plot of the "residuals", "area_effects" or "subarea_effects"."""
        return self._charts().qq(of).figure(ax)

    def plot_shape(self, of: str = "errors", *, ax: "Axes | None" = None) -> "Figure":
        """What adaptive EB chose for the "errors", the "mean" or the "spread"."""
        return self._charts().shape(of).figure(ax)

    def plot_residuals(self, *, ax: "Axes | None" = None) -> "Figure":
        """Standardised residuals against fitted values."""
        return self._charts().residuals().figure(ax)

    def plot_area_effects(self, *, ax: "Axes | None" = None) -> "Figure":
        """The surveyed areas' effects in order, with 95% intervals."""
        return self._charts().area_effects().figure(ax)

    def plot_influence(self, of: str = "areas", *, ax: "Axes | None" = None) -> "Figure":
        """Cook's distances of the "areas" or the "households"."""
        return self._charts().influence(of).figure(ax)

    def plot_profile(self, *, ax: "Axes | None" = None) -> "Figure":
        """The likelihood of the transformation's parameter; under the log, of Box-Cox's."""
        return self._charts().profile().figure(ax)

    def _charts(self) -> ModelCharts:
        return ModelCharts(self._record, self._evidence())


def _check_choice(of: str, choices: list[str]) -> None:
    if of not in choices:
        raise InputError(f"`of` cannot be {of!r}. {suggest(str(of), choices)}")
