"""The figures that the page shows."""

import re
from dataclasses import dataclass, field

from markupsafe import Markup

from sae_dist.errors import listing
from sae_dist.figures.chart import Chart
from sae_dist.results.charts import charts_of
from sae_dist.results.report.omissions import Omissions
from sae_dist.results.report.views import View
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.validation import ValidationRecord
from sae_dist.results.validation.charts import validation_charts

MOST_FIGURES = 24
_STYLED_TAG = re.compile(r'(<\w+[^<>]*?) style="([^"<>]*)"')


@dataclass
class Section:
    figures: list[tuple[Chart, Markup]] = field(default_factory=list)  # each with its SVG
    absent: dict[str, list[str | None]] = field(default_factory=dict)  # methods, by the reason


class Gallery:
    def __init__(self) -> None:
        self.sections = {"sure": Section(), "model": Section(), "validation": Section()}
        self._styles: dict[str, int] = {}

    def fill(self, contents: Contents, lead: View, omissions: Omissions) -> None:
        charts, absent = charts_of(contents, lead.indicator, lead.line)
        for each in absent:
            self.sections[each.section].absent.setdefault(each.reason, []).append(each.method)
        turn = [None, lead.method, *contents.run["methods"]].index
        charts.sort(key=lambda chart: turn(chart.method))
        if left_out := charts[MOST_FIGURES:]:
            omissions.for_size.append(
                f"This page draws {MOST_FIGURES} of {len(charts):,} figures, and leaves out some "
                f"or all of those of {listing(dict.fromkeys(c.method for c in left_out))}. In "
                "Python, a result's plot methods draw them."
            )
        for chart in charts[:MOST_FIGURES]:
            with omissions.attempt("the figure {title!r}", title=chart.title):
                svg = self._with_classes(chart.svg())
                self.sections[chart.section].figures.append((chart, svg))

    def add_validation(self, record: ValidationRecord) -> None:
        for chart in validation_charts(record):
            self.sections["validation"].figures.append((chart, self._with_classes(chart.svg())))

    @property
    def style_sheet(self) -> str:
        return "".join(f'[data-s="{n}"]{{{style}}}' for style, n in self._styles.items())

    def _with_classes(self, svg: str) -> Markup:
        """Move matplotlib's styles to the page's sheet, the only one that its policy allows."""

        def numbered(match: re.Match[str]) -> str:
            style = Markup(match[2]).unescape().replace("<", "")
            return f'{match[1]} data-s="{self._styles.setdefault(style, len(self._styles))}"'

        return Markup(_STYLED_TAG.sub(numbered, svg))
