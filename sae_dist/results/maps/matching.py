"""Give each area its boundary, and say what was mended, joined or left over."""

from collections import defaultdict

import numpy as np
import shapely

from sae_dist.errors import InputError, Notes, Notice, counted_listing, joined, listing, plural
from sae_dist.inputs.values.columns import match_labels
from sae_dist.results.maps import polygons
from sae_dist.results.maps.keys import Key, Label
from sae_dist.results.maps.layer import LONGITUDE_LATITUDE
from sae_dist.results.maps.shapes import Nearest, Shapes, nearest

_NAMELESS = "(no name)"
_MOST_LISTED = 10
_NO_POLYGON = "The boundaries have {count} with no polygon, now left out: {names}."
_REPAIRED = "The boundaries have {count} whose outline crosses itself, now repaired: {names}."


class Matcher:
    """One sound boundary for each name in the key's columns."""

    def __init__(self, key: Key, where: str, notes: Notes) -> None:
        labels, drawn = key.of_features(), polygons.surfaces(key.layer.geometry)
        if not np.isfinite(shapely.get_coordinates(drawn)).all():
            raise InputError(f"{where} has coordinates that are not numbers. Export it again.")
        drawn = polygons.across_antimeridian(drawn)
        geometry = polygons.mended(drawn)
        # Most official files have rings that touch themselves, whose repair changes nothing.
        changed = ~np.isclose(shapely.area(geometry), shapely.area(drawn), rtol=1e-3, atol=0)
        missing, features = shapely.is_missing(geometry), defaultdict(list)
        for place in np.flatnonzero(~missing).tolist():
            features[labels[place]].append(place)
        if not features:
            raise InputError(f"No polygon in {where} has any surface. Export it again.")
        for faulty, template in ((missing, _NO_POLYGON), (changed & ~missing, _REPAIRED)):
            if names := [_name(labels[place]) for place in np.flatnonzero(faulty)]:
                notes.warn(template, count=plural(len(names), "feature"), names=listing(names))
        self._key, self._labels = key, list(features)
        self._features = [len(places) for places in features.values()]
        self._geometry = polygons.surfaces(polygons.dissolved(geometry, [*features.values()], 0))

    def match(self, areas: list[Label]) -> Shapes:
        ours, names = self._key.of_areas(areas), list(map(_name, self._labels))
        distinct = list(dict.fromkeys(ours))
        place_of = dict(zip(distinct, match_labels(distinct, self._labels).tolist(), strict=True))
        drawn: list[list[str]] = [[] for _ in names]
        lacking = {}
        for area, label in zip(map(":".join, areas), ours, strict=True):
            if place_of[label] >= 0:
                drawn[place_of[label]].append(area)
            else:
                lacking[area] = ":".join(label)
        idle = {name: name for name, own in zip(names, drawn, strict=True) if not own}
        crs, key = self._key.layer.crs, list(self._key.columns)
        if crs == LONGITUDE_LATITUDE and not polygons.is_geographic(self._geometry):
            crs = None  # the file is mislabelled
        unmatched_areas, unmatched_shapes = nearest(lacking, idle), nearest(idle, lacking)
        return Shapes(names, drawn, self._geometry, crs, key, unmatched_areas, unmatched_shapes)

    def warn(self, shapes: Shapes, notes: Notes, *, of_idle: bool) -> None:
        if lacking := shapes.unmatched_areas:
            notes.warn(
                "The map lacks {areas} with no boundary of the same name: {names}. Spell the names "
                "alike, or check `shapes_key`.",
                areas=plural(len(lacking), "area"),
                names=_with_nearest(lacking),
            )
        if shared := next((areas for areas in shapes.areas if len(areas) > 1), None):
            notes.warn(
                "Several areas have the same boundary, such as {names}, so the map can draw only a "
                "level that joins them. If they are different places, give `shapes_key` a column "
                "for each column of `area`.",
                names=listing(shared, 3),
            )
        counts = zip(shapes.names, self._features, shapes.areas, strict=True)
        if several := {name: count for name, count, areas in counts if count > 1 and areas}:
            notes.warn(
                "Features of the boundaries that share a name are drawn as one area: {names}. If "
                "they are different places, give `shapes_key` a column that tells them apart.",
                names=counted_listing(several),
            )
        if of_idle and (idle := shapes.unmatched_shapes):
            notes.warn(
                "The boundaries have {count} that no area has, left blank on the map: {names}.",
                count=plural(len(idle), "name"),
                names=_with_nearest(idle),
            )


def _name(label: Label) -> str:
    return ":".join(label) if any(label) else _NAMELESS


def _with_nearest(names: Nearest) -> Notice:
    """Those with a near name come first, as they are the ones to correct."""
    ranked = sorted(names.items(), key=lambda pair: pair[1] is None)[:_MOST_LISTED]
    forms = "{name!r}", "{name!r} (nearest: {near!r})"
    shown = joined(", ", (Notice(forms[bool(near)], name=name, near=near) for name, near in ranked))
    rest = len(names) - len(ranked)
    return Notice("{shown} and {rest:,} more", shown=shown, rest=rest) if rest else shown
