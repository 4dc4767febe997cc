"""The top of the page: what was estimated, and a short answer to each question."""

from dataclasses import dataclass

import pandas as pd

from sae_dist.errors import plural
from sae_dist.job import NATIONAL
from sae_dist.results.report.views import View
from sae_dist.results.stored.folder import Contents


@dataclass(frozen=True)
class Headline:
    figure: str
    subject: str
    detail: str


def overview(contents: Contents, views: list[View]) -> dict[str, str | Headline]:
    """It speaks of the first view."""
    lead = views[0]
    is_poverty = lead.line or lead.indicator.startswith("fuzzy")
    subject = "Poverty" if is_poverty else lead.wording.title
    return {
        "title": f"{subject} by {lead.level.replace(':', ' and ')}",
        "basis": _basis(lead),
        "where": _where(contents, lead, views),
        "sureness": _sureness(lead),
        "soundness": _soundness(contents, lead),
    }


def _basis(lead: View) -> str:
    rows = lead.rows
    sources = [
        f"{int(rows[column].sum()):,} {source} records"
        for column, source in (("n_survey", "survey"), ("n_census", "census"))
        if rows[column].sum() > 0
    ]
    text = f"Estimates for {plural(len(rows), 'area')} by the method {lead.method}"
    text += f", from {' and '.join(sources)}." if sources else "."
    return text + (f" The poverty line is {lead.line_in_words}." if lead.line else "")


def _where(contents: Contents, lead: View, views: list[View]) -> Headline:
    name, shown = lead.wording.name, lead.notation
    if not lead.order.size:
        return Headline("None", "of the areas has an estimate", "The warnings below say why.")
    first, last = (lead.rows.iloc[place] for place in lead.order[[0, -1]])
    low, high = sorted((first, last), key=lambda row: row["estimate"])
    spread = (
        f"By area it runs from {shown(low['estimate'])} in {low['domain']} to "
        f"{shown(high['estimate'])} in {high['domain']}."
    )
    wanted = (lead.method, NATIONAL, lead.indicator, lead.line)
    for view in views:
        if (view.method, view.level, view.indicator, view.line) == wanted and view.order.size:
            nation = view.rows.iloc[0]
            detail = _poor(nation, contents) + spread
            return Headline(view.notation(nation["estimate"]), f"is the national {name}", detail)
    if lead.order.size == 1:
        return Headline(shown(first["estimate"]), f"is the {name} in {first['domain']}", "")
    figure = f"{shown(low['estimate'])} to {shown(high['estimate'])}"
    return Headline(figure, f"is the range of the {name}", spread)


def _poor(nation: pd.Series, contents: Contents) -> str:
    count, note = nation["poor"], nation.get("count_note")
    if not count >= 1 or contents.run["job"]["household_size"] == 1:  # records may be households
        return ""
    lacking = f", a count that {note} with missing values" if pd.notna(note) else ""
    return f"That is about {float(f'{count:.3g}'):,.0f} people{lacking}. "


def _sureness(lead: View) -> Headline:
    reliable, caution, unreliable, withheld = lead.grades
    if lead.rows["mse"].isna().all():
        detail = "The estimates have no margins of error, so small differences may be chance."
        return Headline("Not measured", "in this run", detail)
    detail = f"To use with caution: {caution:,}. Unreliable: {unreliable:,}."
    if ungraded := lead.order.size - (reliable + caution + unreliable):
        detail += f" Not graded: {ungraded:,}."
    if withheld:
        detail += f" Withheld: {withheld:,}."
    if unsurveyed := (lead.rows["n_survey"].iloc[lead.order] == 0).sum():
        detail += f" Not surveyed, so from the model alone: {unsurveyed:,}."
    figure = f"{reliable:,} of {lead.order.size:,}"
    return Headline(figure, "areas have a reliable estimate", detail)


def _soundness(contents: Contents, lead: View) -> Headline:
    count = len(contents.run["warnings"])
    fit = contents.fits.get(contents.run["methods"][lead.method]["fit"] or "", {})
    detail = "A reviewer should still read the checks below."
    if not contents.fits:
        detail = "No model was fitted: the estimates come from the survey alone."
    elif pd.notna(explained := fit.get("r2_marginal")):
        detail = f"The model's covariates explain {explained:.0%} of the differences in welfare."
    if count:
        return Headline(str(plural(count, "warning")), "to read before using the estimates", detail)
    return Headline("No warnings", "from the automatic checks", detail)
