"""What a run says and stores of a method's gaps from the direct estimates."""

import numpy as np

from sae_dist.errors import Notice, domain_list, joined, listing, plural
from sae_dist.indicators.measures import Measure
from sae_dist.job import NATIONAL, method_of
from sae_dist.methods.direct.agreement import Gaps
from sae_dist.methods.direct.comparator import digits_of
from sae_dist.methods.estimator import Estimator
from sae_dist.models.diagnostics.checks import are_informative
from sae_dist.models.diagnostics.digests import rounded
from sae_dist.models.diagnostics.remedies import remedy_for_shape
from sae_dist.models.sampling.intervals import is_yes_no
from sae_dist.results.stored.record import DirectCheck, GapRecord

_MOST_QUOTED = 4


class Verdict:
    """While any domain is `hidden` it has no figures, as a sum of areas could give one away."""

    def __init__(self, estimator: Estimator, gaps: Gaps, hidden: set[str]) -> None:
        self._estimator, self._gaps, self._hidden = estimator, gaps, hidden
        self._flagged = gaps.flagged

    def record(self) -> DirectCheck:
        gaps, entries = self._gaps, []
        judged = np.isfinite(gaps.reach)
        # The areas can be very many, so a level lists only its gaps.
        for domain, place in np.argwhere(np.vstack([judged[:1], self._flagged[1:]])).tolist():
            measure = gaps.measures[place]
            figures = [each[domain, place] for each in (gaps.model, gaps.direct, gaps.reach)]
            shown = [None] * 3 if self._hidden else rounded(figures, digits_of(measure))
            entry = GapRecord(
                level=gaps.level if domain else NATIONAL,
                domain=gaps.names[domain],
                indicator=measure.indicator.name,
                line=self._line(measure),
                model=shown[0],
                direct=shown[1],
                allowed=shown[2],
                flagged=bool(self._flagged[domain, place]),
            )
            entries.append(entry)
        return {"level": gaps.level, "compared": int(judged.sum()), "gaps": entries}

    def warning(self, label: str) -> Notice | None:
        if not self._flagged.any():
            return None
        return Notice(
            "The model and the survey disagree by more than chance, under {label!r}. {findings} "
            "{advice}",
            label=label,
            findings=joined(" ", filter(None, [self._of_nation(), self._of_level()])),
            advice=joined(" ", self._advice()),
        )

    def _of_nation(self) -> Notice | None:
        gaps, places = self._gaps, np.flatnonzero(self._flagged[0])
        if not places.size:
            return None
        parts = []
        for place in places[:_MOST_QUOTED]:
            name, model, direct = self._name(place), gaps.model[0, place], gaps.direct[0, place]
            figures = Notice(
                "{model:,.10g} against a direct {direct:,.10g}",
                model=rounded(model, 3),
                direct=rounded(direct, 3),
            )
            if self._hidden:
                figures = Notice("too high") if model > direct else Notice("too low")
            parts.append(Notice("{name!r} is {figures}", name=name, figures=figures))
        if rest := places[_MOST_QUOTED:].size:
            parts.append(Notice("and {rest} too", rest=plural(rest, "other indicator")))
        return Notice("Over all the surveyed areas, {parts}.", parts=joined("; ", parts))

    def _of_level(self) -> Notice | None:
        flagged = self._flagged[1:]
        if not flagged.any():
            return None
        # Withholding goes by names alone, and a domain may have that of a withheld area.
        names = np.array(self._gaps.names[1:])[flagged.any(axis=1)].tolist()
        names = [name for name in names if name not in self._hidden]
        return Notice(
            "At the level {level!r} they disagree on {indicators} in {where}.",
            level=self._gaps.level,
            indicators=listing(
                map(self._name, np.flatnonzero(flagged.any(axis=0)).tolist()), _MOST_QUOTED
            ),
            where=domain_list(names) if names else Notice("some domains"),
        )

    def _advice(self) -> list[Notice]:
        estimator, gaps, advice = self._estimator, self._gaps, []
        job, options = estimator.job, method_of(estimator.job).options
        test = (estimator.model or {}).get("weights_test")
        if test and are_informative(test):
            advice.append(Notice("The weights look informative, so set `pseudo_eb` = true first."))
        if not is_yes_no(estimator.survey.welfare):
            advice.append(remedy_for_shape(job))
        linear = self._flagged & [each.indicator.linear for each in gaps.measures]
        if linear.any() and job.benchmark_targets is not None:
            advice.append(Notice("`benchmark_targets` may differ from the survey too."))
        elif linear.any() and "benchmark" in options and job.relative_line != "census":
            # Areas that were made to fit their direct estimates would gain nothing from a model.
            is_above = gaps.level in job.levels and linear[1:].any()
            if is_above or linear[0].any():
                level = gaps.level if is_above else NATIONAL
                advice.append(
                    Notice('benchmark = "{level}" makes means and FGT agree there.', level=level)
                )
        if unset := [f"`{key}`" for key in ("survey_weight", "cluster") if not getattr(job, key)]:
            keys = joined(" and ", unset)
            advice.append(Notice("An unstated design can be the cause: check {keys}.", keys=keys))
        return advice

    def _line(self, measure: Measure) -> str | None:
        return self._estimator.survey.lines[measure.line].text if measure.line >= 0 else None

    def _name(self, place: int) -> str:
        measure = self._gaps.measures[place]
        line = self._line(measure) if len(self._estimator.survey.lines) > 1 else None
        return measure.indicator.name + (f" at {line}" if line else "")
