"""Charts of a model's fit, drawn from the digests of `models.diagnostics` and from its record."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sae_dist.errors import listing, plural
from sae_dist.figures import marks
from sae_dist.figures.chart import Chart
from sae_dist.figures.estimates import DomainFigures, ranked, thinning
from sae_dist.figures.marks import BAND, BLUE, INK, RED, Z_95, dots, floats, key, measure_axis
from sae_dist.job.model import TRANSFORMS, TransformTraits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Digest = Mapping[str, Any]
_MOST_INFLUENTIAL, _MOST_TERMS, _WIDEST_GAP = 12, 30, 10


def qq_chart(digest: Digest, what: str) -> Chart:
    expected, observed = floats(digest["expected"]), floats(digest["observed"])

    def draw(ax: "Axes") -> None:
        band = floats(digest["lower"]), floats(digest["upper"])
        ax.fill_between(expected, *band, color=BAND, linewidth=0, **key("95% band if normal"))
        ax.plot(expected[[0, -1]], expected[[0, -1]], color=INK, linewidth=1)
        dots(ax, expected, observed, BLUE)
        measure_axis(ax.xaxis, "expected if normal")
        measure_axis(ax.yaxis, f"standardised {what}")

    fewest = min(digest["sizes"])
    grouped = f" Each point is the mean of {fewest} or more neighbours." * (fewest > 1)
    caption = (
        f"The {digest['n']:,} {what} in order, against what a normal distribution gives. Points "
        "should follow the line. Ends that turn away from it show heavy or light tails, and a bow "
        f"shows skewness. In a large survey, even harmless departures leave the band.{grouped}"
    )
    return Chart(f"qq-{what.replace(' ', '-')}", f"Are the {what} normal?", caption, draw)


def residual_chart(digest: Digest, unit: str, *, normal: bool) -> Chart:
    x, mean, sd = (floats(digest["trend"][name]) for name in ("x", "mean", "sd"))

    def draw(ax: "Axes") -> None:
        _shade(ax, digest)
        marks.rule(ax, y=0, color=RED, zorder=2)
        ax.plot(x, mean, color="black", marker="o", markersize=3, **key("mean"))
        for edge, label in (mean + sd, "± 1 standard deviation"), (mean - sd, None):
            ax.plot(x, edge, color="black", linestyle="--", linewidth=1, **key(label))
        measure_axis(ax.xaxis, "fitted value, on the model's scale")
        measure_axis(ax.yaxis, "standardised residual")

    expected = 2 * 0.00135 * digest["n"]
    usual = f"about {expected:,.0f}" if expected >= 1 else "at most one or two"
    beyond = f"{digest['beyond_3']:,} of {digest['n']:,}"
    outliers = f" {beyond} lie beyond ±3, where normal errors would put {usual}."
    caption = (
        f"Darker cells hold more {unit}s. The mean should stay near 0, and the spread the same "
        "from left to right. A bend means that the formula misses something, and a funnel that the "
        f"errors' variance is not constant.{outliers * normal}"
    )
    return Chart("residuals", "Residuals against fitted values", caption, draw)


def effects_chart(effects: Digest) -> Chart:
    effect, error = floats(effects["effect"]), Z_95 * np.sqrt(floats(effects["variance"]))
    unknown = np.full(effect.size, np.nan)
    names = np.array(effects["area"], object)
    values = DomainFigures(names, effect, effect - error, effect + error, unknown, unknown)
    values = values[np.argsort(effect, kind="stable")[: np.isfinite(effect).sum()]]
    named = len(values) <= marks.MOST_NAMED

    def draw(ax: "Axes") -> None:
        marks.rule(ax, x=0 if named else None, y=None if named else 0, color=INK)
        ranked(ax, values, marks.Quantity("effect, on the model's scale"), "rank, the lowest first")

    clear = int(np.sum(np.abs(effect) > error))
    caption = (
        "How far each surveyed area lies above or below what its covariates predict, with a 95% "
        f"interval. {clear:,} of {len(values):,} differ clearly from 0. The larger the effects, "
        "the less can be said of areas with no survey. An area far from all the rest may have an "
        f"error in its data, or call for a further covariate.{thinning(len(values))}"
    )
    return Chart("area-effects", "Area effects", caption, draw, rows=len(values) * named)


def area_influence_chart(digest: Digest) -> Chart:
    distance, usual = floats(digest["cooks_distance"]), 4 / digest["n"]
    distance[np.isnan(distance)] = np.inf
    top = np.argsort(-distance, kind="stable")[:_MOST_INFLUENTIAL]
    names, alone = np.array(digest["area"], object), np.isinf(distance)

    def draw(ax: "Axes") -> None:
        longest = 1.15 * max(distance[~alone].max(initial=0), usual)
        colours = np.where(alone[top], RED, BLUE).tolist()
        ax.barh(range(top.size), np.minimum(distance[top], longest), 0.6, color=colours)
        marks.rule(ax, x=usual, color=INK, linestyle=":", zorder=2, **key("4 / number of areas"))
        marks.name_rows(ax, names[top].tolist())
        measure_axis(ax.xaxis, "Cook's distance")
        ax.set_xlim(0, longest)

    caption = (
        "How far the coefficients would move without each area, for those that move them most. "
        f"{int(np.sum(distance > usual)):,} of {distance.size:,} pass the dotted line, and it "
        "is usual for a few to. Check the data of an area that stands far out, or passes 1."
    )
    if alone.any():
        caption += (
            f" Some coefficient rests wholly on each of {listing(names[alone], 3)}, whose distance "
            "is infinite (red)."
        )
    if hidden := digest["n"] - distance.size:
        caption += f" Left out: {plural(hidden, 'area')} too small to show."
    return Chart("influence-areas", "The most influential areas", caption, draw, rows=top.size)


def household_influence_chart(digest: Digest) -> Chart:
    def draw(ax: "Axes") -> None:
        _shade(ax, digest)
        usual = 4 / digest["n"]
        marks.rule(ax, y=usual, color=INK, linestyle=":", zorder=2, **key("4 / households"))
        measure_axis(ax.xaxis, "leverage: how unusual the covariates are")
        measure_axis(ax.yaxis, "Cook's distance")

    caption = (
        "How far the coefficients would move without each household. Darker cells hold more of "
        f"them. {digest['above'] / digest['n']:.0%} pass the dotted line, and about 5% usually do. "
        "Look for a lone cell far above the rest; the command 'sae-dist fit' lists them."
    )
    if digest["infinite"]:
        lone = plural(digest["infinite"], "household")
        caption += f" Not drawn: {lone} without which some coefficient cannot be estimated."
    return Chart("influence-households", "Influence of households", caption, draw)


def profile_chart(digest: Digest) -> Chart:
    family, best, used, (low, high) = (digest[k] for k in ("family", "best", "used", "interval"))
    parameter, loglik = floats(digest["parameter"]), floats(digest["loglik"])
    traits = TRANSFORMS.get(family, TransformTraits())  # a later release may have others

    def draw(ax: "Axes") -> None:
        ends = parameter[0] if low is None else low, parameter[-1] if high is None else high
        ax.axvspan(*ends, color=BAND, linewidth=0, **key("95% interval"))
        ax.plot(parameter, loglik, color=BLUE)
        dots(ax, [used], [np.interp(used, parameter, loglik)], RED, "in use", markersize=8)
        measure_axis(ax.xaxis, f"{traits.parameter} of the {family} transformation")
        measure_axis(ax.yaxis, "log-likelihood, less its highest")

    start, end = ("the end of its range" if e is None else marks.number(e) for e in (low, high))
    inside = (low is None or low <= used) and (high is None or used <= high)
    verdict = "within that" if inside else "outside that, so another value fits better"
    caption = (
        f"How well the model fits under each {traits.parameter}.{traits.landmarks} The best is "
        f"{marks.number(best)}, with a 95% interval from {start} to {end}. The model uses "
        f"{marks.number(used)}, which is {verdict}."
    )
    return Chart("profile", "Likelihood of the transformation", caption, draw)


def covariates_chart(comparison: Mapping[str, Digest]) -> Chart:
    survey, census, se, flagged = (
        np.array([figures[name] for figures in comparison.values()])
        for name in ("survey", "expected", "se", "flagged")
    )
    with np.errstate(all="ignore"):
        z = np.where(survey == census, 0, (survey - census) / se)
    worst_first = np.lexsort([-np.abs(z), ~flagged])
    shown, worst = np.sort(worst_first[:_MOST_TERMS]), worst_first[0]
    terms = np.array(list(comparison), object)

    def draw(ax: "Axes") -> None:
        ax.axvspan(-Z_95, Z_95, color=BAND, linewidth=0, **key("95% of chance gaps"))
        marks.rule(ax, x=0)
        at, rows = np.clip(z[shown], -_WIDEST_GAP, _WIDEST_GAP), np.arange(shown.size)
        marked = flagged[shown]
        dots(ax, at[~marked], rows[~marked], BLUE)
        dots(ax, at[marked], rows[marked], RED, "warned of", marker="D", markersize=6)
        marks.name_rows(ax, terms[shown].tolist())
        measure_axis(ax.xaxis, "survey less census, in std. errors")
        widest = max(math.ceil(np.abs(at).max()), 3) + 0.5
        ax.set_xlim(-widest, widest)

    caption = (
        "Each term's mean in the survey, less its mean in the census of the same areas. Most "
        "should lie in the band. One far outside may be defined, coded or measured differently in "
        "the two, which biases every estimate; or the survey may need weights. The widest gap is "
        f"in {terms[worst]!r}: {marks.number(survey[worst])} in the survey and "
        f"{marks.number(census[worst])} in the census."
    )
    if np.abs(z).max() > _WIDEST_GAP:
        caption += f" Gaps beyond ±{_WIDEST_GAP} are drawn there."
    if shown.size < terms.size:
        caption += f" The {shown.size} widest of {terms.size:,} are drawn."
    return Chart("covariates", "Survey against census covariates", caption, draw, rows=shown.size)


def _shade(ax: "Axes", digest: Digest) -> None:
    """A grid of counts, in which a count of one still shows."""
    from matplotlib.colors import LinearSegmentedColormap, LogNorm

    counts = np.ma.masked_equal(digest["counts"], 0)
    shades = LinearSegmentedColormap.from_list("counts", ["#c3def0", "#3d94c6"])
    norm = LogNorm(1, max(counts.max(), 4))
    edges = digest["x"][0], digest["x"][-1], digest["y"][0], digest["y"][-1]
    ax.imshow(
        counts, shades, norm, aspect="auto", interpolation="nearest", origin="lower", extent=edges
    )
    ax.use_sticky_edges = False
    ax.margins(0.03)
