"""Give each area its boundary, and say what was mended, joined or left over."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import shapely

from sae_dist.errors import InputError, Notes, counted_listing, listing, plural
from sae_dist.inputs.values.columns import match_labels
from sae_dist.results.maps import polygons
from sae_dist.results.maps.keys import Key, Label
from sae_dist.results.maps.layer import LONGITUDE_LATITUDE
from sae_dist.results.maps.shapes import Nearest, Shapes, nearest

_NAMELESS = "(no name)"
_MOST_LISTED = 10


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
        for faulty, fault, outcome in (
            (missing, "with no polygon", "left out"),
            (changed & ~missing, "whose outline crosses itself", "repaired"),
        ):
            if names := [_name(labels[place]) for place in np.flatnonzero(faulty)]:
                count = plural(len(names), "feature")
                notes.warn(f"The boundaries have {count} {fault}, now {outcome}: {listing(names)}.")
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
        shapes = Shapes(
            names,
            drawn,
            self._geometry,
            self._key.layer.crs,
            list(self._key.columns),
            unmatched_areas=nearest(lacking, idle),
            unmatched_shapes=nearest(idle, lacking),
        )
        is_mislabelled = shapes.crs == LONGITUDE_LATITUDE and not polygons.is_geographic(
            self._geometry
        )
        return replace(shapes, crs=None) if is_mislabelled else shapes

    def warn_of_areas(self, shapes: Shapes, notes: Notes) -> None:
        if lacking := shapes.unmatched_areas:
            notes.warn(
                f"The map lacks {plural(len(lacking), 'area')} with no boundary of the same name: "
                f"{_with_nearest(lacking)}. Spell the names alike, or check `shapes_key`."
            )
        if shared := next((areas for areas in shapes.areas if len(areas) > 1), None):
            notes.warn(
                f"Several areas have the same boundary, such as {listing(shared, 3)}, so the map "
                "can draw only a level that joins them. If they are different places, give "
                "`shapes_key` a column for each column of `area`."
            )
        counts = zip(shapes.names, self._features, shapes.areas, strict=True)
        if several := {name: count for name, count, areas in counts if count > 1 and areas}:
            notes.warn(
                f"Features of the boundaries that share a name are drawn as one area: "
                f"{counted_listing(several)}. If they are different places, give `shapes_key` a "
                "column that tells them apart."
            )


def warn_of_idle_shapes(shapes: Shapes, notes: Notes) -> None:
    if idle := shapes.unmatched_shapes:
        notes.warn(
            f"The boundaries have {plural(len(idle), 'name')} that no area has, left blank on the "
            f"map: {_with_nearest(idle)}."
        )


def _name(label: Label) -> str:
    return ":".join(label) if any(label) else _NAMELESS


def _with_nearest(names: Nearest) -> str:
    """Those with a near name come first, as they are the ones to correct."""
    ranked = sorted(names.items(), key=lambda pair: pair[1] is None)[:_MOST_LISTED]
    shown = ", ".join(f"{name!r}" + f" (nearest: {near!r})" * bool(near) for name, near in ranked)
    return shown + f" and {len(names) - len(ranked):,} more" * (len(names) > len(ranked))
