"""The report of 5,000 areas with detailed boundaries: its cost, its size, and how it responds."""

import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import shapely

import sae_dist as sae
from pipelines.benchmark.bench import Bench
from pipelines.benchmark.process import measure
from pipelines.benchmark.report import Row, Target, cost_cells, figure, table, verdict
from pipelines.benchmark.workload import INDICATORS, REPLICATES, Workload
from sae_dist.support.arrays import Array

_AREAS, _HOUSEHOLDS_IN_AREA, _POINTS_IN_OUTLINE = 5000, 100, 200
_TIME, _SIZE, _DELAY = Target(15, unit="s"), Target(15, unit="MB"), Target(500, unit="ms")
_ACTIONS = {
    "change the indicator": "indicator.selectedIndex = 1; fire(indicator, 'change')",
    "zoom in": "document.getElementById('zoom-in').click()",
    "point at an area": "fire(areas.lastChild, 'pointermove')",
    "sort by name": "estimates.querySelector('th').click()",
    "search": "search.value = '12'; fire(search, 'input')",
}
# The second frame begins only when the first has been painted.
_UNTIL_PAINTED = """async () => {
  const fire = (node, type) => node.dispatchEvent(new Event(type, { bubbles: true }));
  const start = performance.now();
  %s;
  for (const _ of [1, 2]) await new Promise(requestAnimationFrame);
  return [start, performance.now()];
}"""


def reporting(bench: Bench) -> str:
    areas = min(_AREAS, bench.households // _HOUSEHOLDS_IN_AREA)
    workload = Workload(areas * _HOUSEHOLDS_IN_AREA, areas)
    folder = bench.ingested(workload)
    shapes, out = folder / "areas.geojson", folder / "reported"
    points = write_boundaries(shapes, areas)
    with warnings.catch_warnings(action="ignore", category=sae.InputWarning):
        result = bench.estimate(workload, "poverty", shapes=str(shapes), levels=["national"])
    shutil.rmtree(out, ignore_errors=True)
    result.save(out, report=False)

    rows, page = [], out / "report.html"
    for options in (["--shapes", shapes], []):
        command = [sys.executable, "-m", "sae_dist", "report", out, *options]
        cost = min((measure(command) for _ in range(bench.repeats)), key=lambda cost: cost.cpu)
        megabytes = page.stat().st_size / 1e6
        rows.append(
            {"step": f"`sae-dist report{' --shapes' * bool(options)}`", **cost_cells(cost)}
            | {"MB": figure(megabytes), "ms": ""}
            | verdict((_TIME, cost.cpu), (_SIZE, megabytes))
        )
    return table(
        rows + _responses(page),
        f"{areas:,} areas whose boundaries have {points:,} points, with "
        f"{len(INDICATORS['poverty'])} indicators and {REPLICATES} replicates. The commands are "
        "whole processes. The rest is the time to the next frame in headless Chromium, with no "
        "graphics card.",
    )


def _responses(page: Path) -> list[Row]:
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        return [{"step": "in a browser", "ms": "Chromium is not installed"}]
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        tab.goto(page.absolute().as_uri())
        _, opened = tab.evaluate(_UNTIL_PAINTED % "map.scrollIntoView()")
        rows = [{"step": "open the page", "ms": figure(opened)}]
        for name, action in _ACTIONS.items():
            start, end = tab.evaluate(_UNTIL_PAINTED % action)
            rows.append({"step": name, "ms": figure(end - start)} | verdict((_DELAY, end - start)))
    return rows


def write_boundaries(path: Path, areas: int) -> int:
    """Areas that crowd around towns and share winding borders. Returns the number of points."""
    generator = np.random.default_rng(3)
    towns = generator.uniform(-3, 3, (30, 2))
    centres = generator.uniform(-5, 5, (4 * areas, 2))
    centres[::3] = generator.normal(generator.choice(towns, len(centres[::3])), 0.2)
    land = shapely.Point(0, 0).buffer(5)
    centres = centres[shapely.contains_xy(land, *centres.T)][:areas]
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=land, ordered=True)
    cells = shapely.intersection(shapely.get_parts(cells), land)
    cells = shapely.segmentize(cells, shapely.length(cells).mean() / _POINTS_IN_OUTLINE)
    cells = shapely.transform(cells, lambda points: _winding(points).round(6))
    features = (
        f'{{"type": "Feature", "properties": {json.dumps({"area": area})}, "geometry": {outline}}}'
        for area, outline in enumerate(shapely.to_geojson(cells))
    )
    path.write_text(f'{{"type": "FeatureCollection", "features": [{",".join(features)}]}}')
    return int(shapely.get_num_coordinates(cells).sum())


def _winding(points: Array) -> Array:
    """Shears at every scale. Each is one to one, so neighbours still meet and do not overlap."""
    x, y = points.T
    for wave in 0.8 * 2.3 ** np.arange(8):
        x = x + 0.45 / wave * np.sin(wave * y + wave)
        y = y + 0.45 / wave * np.sin(1.3 * wave * x + 2 * wave)
    return np.column_stack([x, y])
