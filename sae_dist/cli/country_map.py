"""The demo's made-up island: its districts, its regions, and where its wealth lies."""

import json
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse, stats

from sae_dist.support.arrays import Array

# Where each region grows from, on an island whose radius is about 1.
_REGIONS = {
    "North": (0, 0.7),
    "East": (0.7, 0),
    "South": (0, -0.7),
    "West": (-0.7, 0),
    "Centre": (0, 0),
}
# Waves of the coast: how many go round the island, their size and their phase.
_CAPES = ((2, 0.22, -0.7), (3, 0.11, 1.9), (5, 0.08, 0.6), (7, 0.04, 2), (11, 0.025, 5))
_CITIES = np.array([(0.6, -0.3), (-0.1, 0.05), (-0.8, -0.45)])
_MIDDLE, _DEGREES = (-24, -18), (2.6, 2.5)  # in the open Atlantic


@dataclass(frozen=True)
class Island:
    """A row for each district, region by region."""

    names: list[str]
    regions: list[str]
    prosperity: Array  # between 0 and 1
    outlines: Array

    def geojson(self) -> str:
        features = [
            {
                "type": "Feature",
                "properties": {"district": name, "region": region},
                "geometry": shapely.geometry.mapping(outline),
            }
            for name, region, outline in zip(self.names, self.regions, self.outlines, strict=True)
        ]
        collection = {"type": "FeatureCollection", "features": features}
        return json.dumps(collection, separators=(",", ":"))


def make_island(districts: int) -> Island:
    generator = np.random.default_rng(1973)
    outlines = _outlines(generator, districts)
    seats = shapely.get_coordinates(shapely.centroid(outlines))
    region = _regions(outlines, seats)
    order = np.lexsort((-seats[:, 1], region))
    # Wealth falls with the distance from a city, and towards the north.
    wealth = -_distances(seats, _CITIES).min(axis=1) - 0.2 * seats[:, 1]
    wealth += generator.normal(0, 0.1, districts)
    prosperity = stats.beta.ppf((stats.rankdata(wealth) - 0.5) / districts, 2, 2)
    names = [f"D{number + 1:0{len(str(districts))}}" for number in range(districts)]
    regions = [list(_REGIONS)[place] for place in region[order]]
    bent = shapely.transform(shapely.segmentize(outlines[order], 0.005), _bent)
    return Island(names, regions, prosperity[order], shapely.orient_polygons(bent))


def _outlines(generator: np.random.Generator, count: int) -> Array:
    """Plump districts that fill the island, and are smaller near the cities."""
    land = _coast()
    places = generator.uniform(-1.5, 1.5, (40 * count, 2))
    places = places[shapely.contains_xy(land, *places.T)]
    density = 1 / (0.12 + _distances(places, _CITIES).min(axis=1)) ** 1.5
    seats = generator.choice(places, count, replace=False, p=density / density.sum())
    for _ in range(4):
        diagram = shapely.voronoi_polygons(shapely.multipoints(seats), extend_to=land, ordered=True)
        outlines = shapely.intersection(shapely.get_parts(diagram), land)
        seats = shapely.get_coordinates(shapely.centroid(outlines))
    return outlines


def _coast() -> shapely.Polygon:
    angle = np.linspace(0, 2 * np.pi, 240, endpoint=False)
    radius = 1 + sum(size * np.cos(count * angle + phase) for count, size, phase in _CAPES)
    return shapely.Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))


def _regions(outlines: Array, seats: Array) -> Array:
    """Each district joins the region whose capital is nearest by road, so regions are whole."""
    one, other = shapely.STRtree(outlines).query(shapely.buffer(outlines, 1e-9), "intersects")
    roads = sparse.csr_matrix((np.hypot(*(seats[one] - seats[other]).T), (one, other)))
    capitals = _distances(seats, np.array(list(_REGIONS.values()))).argmin(axis=0)
    return sparse.csgraph.dijkstra(roads, indices=capitals).argmin(axis=0)


def _distances(points: Array, others: Array) -> Array:
    return np.linalg.norm(points[:, None] - others, axis=2)


def _bent(points: Array) -> Array:
    """Wavy shears, from fine to coarse. Each can be undone, so no border comes to cross another."""
    generator = np.random.default_rng(1492)
    for wavelength in np.geomspace(0.03, 0.35, 26):
        angle, phase = generator.uniform(0, 2 * np.pi, 2)
        along, across = (np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))
        wave = np.sin(2 * np.pi * (points @ along) / wavelength + phase)
        points = points + np.outer(0.03 * wavelength * wave, across)
    return (points * _DEGREES + _MIDDLE).round(5)
