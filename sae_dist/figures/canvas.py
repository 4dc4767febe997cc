"""Put a chart on a matplotlib figure, with no pyplot and no display."""

import base64
import hashlib
import io
import re
import textwrap
import threading
import warnings
from functools import partial
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from PIL import Image

from sae_dist.errors import InputError
from sae_dist.figures.chart import WIDTH, Chart
from sae_dist.figures.marks import INK, RULE, printable

_POINTS = 72  # in an inch
_LEGEND_ROW, _LEGEND_CHARACTERS = 17, 48  # a row's height in points, and its room
_CAPTION_CHARACTERS = 88
_LARGE_IMAGE = 30_000  # characters
_SETTINGS_IN_USE = threading.Lock()  # matplotlib's are global, and jobs can run in threads
_PAGE_STYLE = {"svg.fonttype": "none", "font.size": 11, "font.sans-serif": ["DejaVu Sans"]}
_LEGEND_STYLE: dict[str, Any] = {"frameon": False, "fontsize": 10, "columnspacing": 1.0}
_LEGEND_STYLE |= {"borderpad": 0, "borderaxespad": 0.3, "handlelength": 1.3, "handletextpad": 0.4}


def shown_in_notebooks(figure: Figure) -> Figure:
    """A plain figure shows there only after pyplot has been used."""
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, bbox_inches="tight")
    return image.getvalue()


def check_axes(ax: Any) -> None:
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"`ax` must be one matplotlib Axes, not a {type(ax).__name__}.")


def _captioned_axes(chart: Chart) -> Axes:
    lines = textwrap.wrap(printable(chart.caption), _CAPTION_CHARACTERS)
    figure = Figure((WIDTH, chart.height + 0.3 + 0.135 * len(lines)), layout="constrained")
    style = {"ha": "left", "size": 8, "color": INK, "parse_math": False, "usetex": False}
    figure.supxlabel("\n".join(lines), x=0.02, **style)
    return shown_in_notebooks(figure).add_subplot()


def as_figure(chart: Chart, ax: Axes | None) -> Figure:
    check_axes(ax)
    ax = _captioned_axes(chart) if ax is None else ax
    legend_rows = _draw(chart, ax)
    title = chart.title + (f" ({chart.method})" if chart.method else "")
    ax.set_title(textwrap.fill(printable(title), 50), pad=8 + _LEGEND_ROW * legend_rows, size=11)
    _keep_text_literal(ax)
    return cast(Figure, ax.get_figure(root=True))


def as_svg(chart: Chart) -> str:
    """The same bytes whatever the user's own matplotlib settings are."""
    salt = hashlib.sha256(repr((chart.name, chart.method, chart.title)).encode()).hexdigest()[:8]
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    settings: Any = defaults | _PAGE_STYLE | {"svg.hashsalt": salt}
    with _SETTINGS_IN_USE, matplotlib.rc_context(settings), warnings.catch_warnings():
        # The browser draws the text, with fonts for scripts that matplotlib's lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((WIDTH, chart.height))
        ax = figure.add_subplot()
        legend_rows = _draw(chart, ax)
        _keep_text_literal(ax)
        _set_margins(figure, ax, legend_rows)
        text = io.StringIO()
        figure.savefig(text, format="svg", dpi=110)
    return _compact(text.getvalue())


def _keep_text_literal(ax: Axes) -> None:
    """A name such as "$5 to $10" is neither mathtext nor TeX."""
    for text in ax.findobj(Text):
        text.set(parse_math=False, usetex=False)


def _draw(chart: Chart, ax: Axes) -> int:
    """Returns the rows of the legend, which stands above the axes."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[:].set_color(RULE)
    ax.tick_params(color=RULE, labelcolor=INK)
    chart.draw(ax)
    # By their own list, as matplotlib's would drop a method whose label begins with "_".
    keyed = [each for each in ax.get_children() if each.get_gid() == "key"]
    if not keyed:
        return 0
    labels = [str(each.get_label()) for each in keyed]
    longest_first = np.cumsum(sorted((len(label) + 3 for label in labels), reverse=True))
    columns = max(int(np.sum(longest_first <= _LEGEND_CHARACTERS)), 1)
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": columns}
    legend = ax.legend(keyed, ["key"] * len(keyed), **place, **_LEGEND_STYLE)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, color=INK)
    for line in legend.get_lines():  # a crowd's points are too small and faint to be told apart
        line.set(alpha=1, markersize=max(line.get_markersize(), 5))
    return -(-len(keyed) // columns)


def _set_margins(figure: Figure, ax: Axes, legend_rows: int) -> None:
    """By arithmetic: a layout engine draws everything once more, which doubles the time."""
    width, height = figure.get_size_inches() * _POINTS
    measure = text_to_path.get_text_width_height_descent
    ticks = ax.get_yticklabels()
    widths = [measure(tick.get_text(), tick.get_fontproperties(), False)[0] for tick in ticks]
    left = max(widths, default=0) + 12 + 20 * bool(ax.get_ylabel())
    figure.subplots_adjust(
        left=min(left / width, 0.6),
        right=1 - 22 / width,
        bottom=40 / height,
        top=1 - (8 + _LEGEND_ROW * legend_rows) / height,
    )
    # Fixed places also spare the search for the labels' own.
    box = ax.get_position()
    ax.xaxis.set_label_coords((box.x0 + box.x1) / 2, 18 / height, figure.transFigure)
    ax.yaxis.set_label_coords(16 / width, (box.y0 + box.y1) / 2, figure.transFigure)


def _compact(svg: str) -> str:
    """Without the prolog, idle ids and digits, and in the page's own font."""

    def tag(match: re.Match[str]) -> str:
        text = re.sub(r' id="[\w.]+_\d+"| id="key"|; font-family: [^;"]*', "", match[0])
        if len(text) > _LARGE_IMAGE and "base64," in text:
            return re.sub(r'(?<=base64,)[^"]*', lambda image: _few_colours(image[0]), text)
        text = re.sub(r"(\.\d\d)\d+", r"\1", text)
        return " ".join(text.split())

    svg = re.sub(r"<(metadata|style)\b.*?</\1>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    return re.sub(r">\s*\n\s*<", "><", re.sub(r"<[^<>]+>", tag, svg))


def _few_colours(encoded: str) -> str:
    """A crowd of translucent points makes a PNG that is several times smaller with a palette."""
    image, smaller = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    image.quantize(64, Image.Quantize.FASTOCTREE).save(smaller, "png")
    return base64.b64encode(smaller.getvalue()).decode()
