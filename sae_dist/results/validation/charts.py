"""The figures of a validation, from its record."""

import numpy as np

from sae_dist.figures.chart import Chart
from sae_dist.figures.marks import MOST_NAMED
from sae_dist.figures.validation import bias_chart, error_chart
from sae_dist.results.report.wording import wording_of
from sae_dist.results.stored.validation import ValidationRecord
from sae_dist.results.validation.narrative import Narrative, line_in_short
from sae_dist.support.arrays import Array

_MOST_LINES = 4


def validation_charts(record: ValidationRecord) -> list[Chart]:
    """The errors, if there are methods to compare, and the bias of the leading indicator."""
    ranked = [each for each in Narrative(record).methods if "excess" in each][:MOST_NAMED]
    labels, reach, charts = [each["method"] for each in ranked], record["reach"], []
    if len(ranked) > 1:
        figures = [[each["excess"], each["excess_lower"], each["excess_upper"]] for each in ranked]
        charts.append(error_chart(labels, *np.transpose(figures)))
    rows = [row for row in record["table"] if "bias" in row and row["method"] in labels]
    if rows:
        names = [row["indicator"] for row in rows]
        lead, lines = "fgt0" if "fgt0" in names else names[0], dict[str | None, Array]()
        for row in (row for row in rows if row["indicator"] == lead):
            line = row["line"] and line_in_short(row["line"])
            own = lines.setdefault(line, np.full((2, len(labels)), np.nan))
            own[:, labels.index(row["method"])] = row["bias"], reach * row["bias_se"]
        shown = dict(list(lines.items())[:_MOST_LINES])
        charts.append(bias_chart(labels, wording_of(lead).name, shown))
    return charts
