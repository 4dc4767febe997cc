"""Place the survey's rows in a job's domains: the census's if there is one, else the survey's."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from sae_dist.census.store import Census
from sae_dist.cluster import Cluster
from sae_dist.engine.population.pieces import Scales
from sae_dist.engine.population.population import Population, scan_census
from sae_dist.errors import InputError, Notes, counted_listing, listing, plural
from sae_dist.inputs.survey import Needs, Survey, label_rows, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import match_labels, natural_key
from sae_dist.job import Job, levels_of
from sae_dist.methods.domains import domains_of
from sae_dist.results.estimates import Domains
from sae_dist.support.arrays import Array


@dataclass(frozen=True)
class Placement:
    domains: Domains
    of_row: Array  # (levels, survey rows): each row's domain, or -1
    unknown_levels: list[str]  # they cut across areas, and the survey lacks their columns

    @property
    def n_areas(self) -> int:
        """The areas are the first domains."""
        return len(next(iter(self.domains.labels.values())))

    def require_all_levels(self, method: str) -> None:
        if self.unknown_levels:
            raise InputError(
                f"Method {method!r} must know each survey row's domain, but "
                f"{listing(self.unknown_levels)} cuts across areas, and the survey lacks its "
                "columns. Add them to the survey, or take it out of `levels`."
            )


def prepare_for_placing(file: TableFile, job: Job, notes: Notes, needs: Needs) -> Survey:
    """The survey, with the columns of those levels that a census could not supply."""
    present = set(file.table.column_names)
    levels = dict(list(levels_of(job).items())[1:])
    if job.census is not None and not job.census_excludes_survey:
        levels = {name: columns for name, columns in levels.items() if present.issuperset(columns)}
    own = job.model_copy(update={"levels": list(levels), "unit_id": None})
    return prepare_survey(file, own, notes, replace(needs, as_census=True))


def place_in_survey(job: Job, survey: Survey) -> Placement:
    labels: dict[str, list[tuple[str, ...]]] = {}
    of_row = []
    for level, columns in levels_of(job).items():
        place, found = label_rows(survey.table, columns)
        keys = [tuple(map(natural_key, label)) for label in found]
        order = sorted(range(len(found)), key=keys.__getitem__)
        of_row.append(np.argsort(order)[place] + sum(map(len, labels.values())))
        labels[level] = [found[i] for i in order]
    integer = {
        level: [all(map(is_integer, column)) for column in zip(*own, strict=True)]
        for level, own in labels.items()
    }
    n_survey = np.bincount(np.concatenate(of_row)).astype(float)
    unknown = np.full(n_survey.size, np.nan)
    enclosing = enclosing_by_rows(np.array(of_row), len(next(iter(labels.values()))))
    domains = Domains(levels_of(job), labels, integer, n_survey, unknown, {}, enclosing=enclosing)
    return Placement(domains, np.array(of_row), [])


def enclosing_by_rows(of_row: Array, areas: int) -> Array:
    """`Domains.enclosing` as far as the survey shows it, from its rows' domains (levels, rows)."""
    rows = of_row[:, of_row[0] >= 0].T
    enclosing = np.full((areas, len(of_row)), -1)
    enclosing[rows[:, 0]] = rows
    enclosing[:, 0] = np.arange(areas)
    # A few rows of an area may share a domain by chance, where the level cuts across the others.
    enclosing[:, (enclosing[rows[:, 0]] != rows).any(axis=0)] = -1
    return enclosing


def place_in_census(
    job: Job, survey: Survey, census: Census, cluster: Cluster, notes: Notes
) -> tuple[Population, Placement]:
    """Through their areas where those nest in a level, else by the rows' own columns."""
    unlinked = job.model_copy(update={"unit_id": None})
    scales = Scales.least_squares(survey)
    population = scan_census(unlinked, survey, scales, census, cluster, notes)
    area = population.areas.of_survey[survey.area]
    inside = (area >= 0) & (population.enclosing[area, 0] >= 0)
    of_row, unknown, first = np.where(inside, population.enclosing[area].T, -1), [], 0
    for own, (level, columns) in zip(of_row, levels_of(job).items(), strict=True):
        labels, in_split_area = population.labels[level], inside & (own < 0)
        if in_split_area.any() and not set(columns) <= set(survey.table.column_names):
            unknown.append(level)
        elif in_split_area.any():
            place, found = label_rows(survey.table, columns)
            domain = match_labels(found, labels)[place]
            own[:] = np.where(inside & (domain >= 0), first + domain, -1)
            if lost := Counter(":".join(found[i]) for i in place[inside & (domain < 0)]):
                notes.warn(
                    f"The census has no domain of {level!r} for "
                    f"{plural(lost.total(), 'survey row')}, which are left out of that level: "
                    f"{counted_listing(lost)}. Code both files alike."
                )
        first += len(labels)
    return population, Placement(domains_of(job, population), of_row, unknown)


def is_integer(label: str) -> bool:
    return bool(re.fullmatch(r"0|-?[1-9]\d{0,17}", label))
