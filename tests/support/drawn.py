"""Read the numbers back from a matplotlib figure."""

import numpy as np


def points(figure, label=None):
    """(points, 2): every marker's place, or those of one entry in the legend."""
    lines = [line for line in figure.axes[0].lines if line.get_linestyle() == "None"]
    return np.vstack([line.get_xydata() for line in lines if label in (None, line.get_label())])


def intervals(figure):
    """(intervals, 2 ends, 2): each is drawn as two points and a gap."""
    lines = [line.get_xydata() for line in figure.axes[0].lines if line.get_alpha() == 0.55]
    return np.vstack(lines).reshape(-1, 3, 2)[:, :2]


def row_names(figure):
    return [text.get_text() for text in figure.axes[0].get_yticklabels()]


def caption(figure):
    return " ".join(figure.get_supxlabel().split())


def in_order(pairs):
    pairs = np.asarray(pairs, float)
    return pairs[np.argsort(pairs[:, 0], kind="stable")]
