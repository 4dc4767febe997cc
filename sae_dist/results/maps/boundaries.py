"""The job's boundaries, matched to its areas."""

from dataclasses import replace
from typing import Any

import shapely

from sae_dist.errors import InputError, Notes
from sae_dist.inputs.domains import Domains
from sae_dist.job import Job, as_list
from sae_dist.results.maps.keys import Label, check_named, describe_key, find_key, is_namesake
from sae_dist.results.maps.layer import Layer
from sae_dist.results.maps.matching import Matcher
from sae_dist.results.maps.reading import read_layers
from sae_dist.results.maps.shapes import Shapes, shapes_file
from sae_dist.results.stored.domains import split_name
from sae_dist.results.stored.folder import SHAPES, Contents
from sae_dist.support.urls import public_url


class Boundaries:
    def __init__(self, job: Job, notes: Notes) -> None:
        """Read the file, before any long work."""
        self._named, self._area = as_list(job.shapes_key), as_list(job.area)
        self._where = public_url(job.shapes) if isinstance(job.shapes, str) else "`shapes`"
        self._notes, self._has_census = notes, job.census is not None
        self._layers: list[Layer] = []
        self._matcher: Matcher | None = None
        if job.shapes is None:
            if self._named:
                raise InputError("`shapes_key` names a column of `shapes`, so give that file too.")
            return
        layers = read_layers(job.shapes, notes)
        self._layers = [each for each in layers if 2 in shapely.get_dimensions(each.geometry)]
        if not self._layers:
            raise InputError(f"{self._where} has no polygons. Name a file of the areas' outlines.")
        check_named(self._layers, self._named, self._area, self._where)

    def check(self, areas: list[Label]) -> None:
        """Match the census's areas, or with no census the survey's, before any long work."""
        if self._layers:
            # With no census, a method may yet estimate areas that the survey lacks.
            self._match(areas, complete=self._has_census)

    def files(self, domains: list[Domains]) -> dict[str, bytes]:
        areas = (area for each in domains for area in next(iter(each.labels.values())))
        return self.files_for(list(dict.fromkeys(areas)))

    def files_for(self, areas: list[Label]) -> dict[str, bytes]:
        return {SHAPES: shapes_file(self._match(areas, complete=True))} if self._layers else {}

    def _match(self, areas: list[Label], *, complete: bool) -> Shapes:
        is_news = self._matcher is None or not self._has_census
        self._matcher = self._matcher or self._find_matcher(areas)
        shapes = self._matcher.match(areas)
        if is_news:
            self._matcher.warn(shapes, self._notes, of_idle=complete)
        return shapes

    def _find_matcher(self, areas: list[Label]) -> Matcher:
        layers, named = self._layers, self._named
        key = find_key(layers, named, self._area, areas, self._where)
        is_plain = named or is_namesake(key, self._area)
        has_layer = len(layers) == 1 or any("/" in name for name in named)
        if not (is_plain and has_layer):
            self._notes.warn(
                "The areas are matched to the boundaries by {key}, which fits best. Set "
                "shapes_key = {key} to confirm that.",
                key=describe_key(key, layers),
            )
        return Matcher(key, self._where, self._notes)


def with_shapes(contents: Contents, shapes: Any, key: str | list[str] | None = None) -> Contents:
    """A finished result with these boundaries, in place of any that it has."""
    if shapes is None and not key:
        return contents
    level, about = next(iter(contents.run["levels"].items()))
    names = contents.table.loc[contents.table["level"] == level, "domain"].unique()
    areas = [tuple(split_name(name, about["columns"], about["ambiguous"])) for name in names]
    job = Job(area=about["columns"], shapes=shapes, shapes_key=key or None)
    files = Boundaries(job, Notes()).files_for(areas)
    return replace(contents, attachments=contents.attachments | files)
