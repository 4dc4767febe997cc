"""What Fay-Herriot is fitted to, from a table of areas or from a survey and a census."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sae_dist.engine import Population
from sae_dist.errors import InputError, Notes, counted_listing, listing, plural
from sae_dist.indicators.measures import Measure, measures_of
from sae_dist.indicators.sample import Members
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.formula.parsing import parse_formula
from sae_dist.inputs.survey import Needs, Survey, prepare_survey
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import numbers, require_columns
from sae_dist.job import Job, as_list, indicators_of, levels_of
from sae_dist.methods.direct.comparator import by_level
from sae_dist.methods.direct.estimator import DirectSurvey
from sae_dist.methods.placement import place_and_warn
from sae_dist.models.area_model import area_transform
from sae_dist.models.sampling.intervals import without_rounding
from sae_dist.results.stored.record import DirectRecord
from sae_dist.support.arrays import Array, finite_mean

_HAS_ESTIMATE = "\0has a direct estimate"


@dataclass(frozen=True)
class AreaInputs:
    """Arrays run over the areas, which are the first of the domains."""

    domains: Domains
    measures: list[Measure]
    regional_lines: Array  # (domains, lines)
    members: Members  # the areas of each domain
    people: Array
    x: Array  # (areas, terms)
    direct: Array  # (areas, measures), NaN where there is none
    variance: Array | None  # (areas, measures); None: `sample_size` is the effective one
    sample_size: Array | None
    is_complete: Array  # a variance of 0 is true


def area_table(file: TableFile, job: Job, notes: Notes) -> tuple[Survey, AreaInputs]:
    lines = as_list(job.poverty_line)
    measures = measures_of(indicators_of(job), len(lines))
    if len(measures) > 1 or any(isinstance(line, str) for line in lines):
        raise InputError(
            "A table of areas holds the direct estimates of one indicator. Name it alone in "
            "`indicators`, and give its `poverty_line`, if it has one, as a number."
        )
    count = job.census_count if job.census is None else None
    if job.census is not None:
        notes.warn("`survey` is a table of areas, so 'fay-herriot' does not use the `census`.")
    if job.levels and not count:
        raise InputError(
            "`levels` average the areas by their populations. Put those in the table of areas, "
            "name that column in `census_count`, and give no `census`."
        )
    survey = _read_table(file, job, count, notes)
    names = np.array([":".join(area) for area in survey.areas])

    def refuse(wrong: Array, problem: str) -> None:
        if wrong.any():
            where = f"{plural(int(wrong.sum()), 'area')}: {listing(names[wrong])}"
            raise InputError(f"In the table of areas, {problem} in {where}. Correct those rows.")

    if survey.area.size > names.size:
        raise InputError(
            "With `sampling_variance` or `sample_size`, `survey` must have one row an area, but it "
            f"has several for {listing(names[np.bincount(survey.area) > 1])}. If its rows are "
            "households, remove those keys and give a `census`."
        )
    sampled = survey.column(_HAS_ESTIMATE) > 0
    variance, size, people = (
        survey.column(name) if name else None
        for name in (job.sampling_variance, job.sample_size, count)
    )
    direct, variance = _as_meant(np.where(sampled, survey.welfare, np.nan), variance, job)
    if variance is not None:
        wrong = sampled & ((variance < 0) | np.isinf(variance))
        refuse(wrong, f"{job.sampling_variance!r} is negative or infinite")
    for name, values, needed in ((job.sample_size, size, sampled), (count, people, True)):
        if values is not None:
            refuse(needed & ~(np.isfinite(values) & (values > 0)), f"{name!r} is not above 0")

    domains = Domains.of_survey(survey, levels_of(job))
    of_row = domains.place(survey).of_row
    order = np.argsort(of_row[0])
    members = Members(of_row[:, order], len(domains))
    unknown = np.full(names.size, np.nan)
    surveyed = np.where(sampled, unknown if size is None else size, 0)
    population = members.sum((unknown if people is None else people)[order][members.row])
    n_survey = np.rint(members.sum(surveyed[order][members.row]))
    domains = replace(domains, n_survey=n_survey, n_census=population, people=population)
    data = AreaInputs(
        domains=domains,
        measures=measures,
        regional_lines=np.full((members.count.size, len(lines)), np.nan),
        members=members,
        people=np.ones(names.size) if people is None else people[order],
        x=survey.x[order],
        direct=direct[order, None],
        variance=None if variance is None else variance[order, None],
        sample_size=None if size is None else size[order],
        is_complete=np.zeros(names.size, bool),
    )
    # As the rows' weights, the variances are part of the survey's fingerprint.
    return replace(survey, weight=surveyed if variance is None else variance), data


def _as_meant(direct: Array, variance: Array | None, job: Job) -> tuple[Array, Array | None]:
    """Other programs write 4e-35 for a variance of 0, and 1.0000000000000002 for a share of 1."""
    typical = np.nan_to_num(finite_mean(np.abs(direct)))
    if area_transform(job.fh_scale).is_for_shares:
        direct = np.where(np.abs(direct - 1) < 1e-12, 1, direct)
    given = np.nan * direct if variance is None else variance
    direct, given = without_rounding(direct, given, typical)
    return direct, None if variance is None else given


def _read_table(file: TableFile, job: Job, count: str | None, notes: Notes) -> Survey:
    """Every row, including those that have no direct estimate."""
    assert job.formula is not None
    table, response = file.table, parse_formula(job.formula).response
    names = [name for name in (response, job.sampling_variance, job.sample_size, count) if name]
    require_columns(table.column_names, names, "The table of areas")
    for name in names:
        if unreadable := numbers(table[name])[1]:
            raise InputError(
                f"In the table of areas, {name!r} must be numbers, but has the text "
                f"{counted_listing(unreadable, 3)}. Use decimal points, and leave gaps blank."
            )
    direct = numbers(table[response])[0].astype(float)
    filled = pa.array(np.where(np.isnan(direct), 0, direct))
    table = table.set_column(table.column_names.index(response), response, filled)
    table = table.append_column(_HAS_ESTIMATE, pa.array(~np.isnan(direct) * 1.0))
    own = job.model_copy(update={"unit_id": None})
    return prepare_survey(replace(file, table=table), own, notes, Needs(as_census=True))


def census_areas(job: Job, survey: Survey, population: Population, notes: Notes) -> AreaInputs:
    domains = population.domains
    placement = place_and_warn(survey, domains, notes)
    cuts_areas = np.any(domains.enclosing < 0, axis=0)
    if crossing := np.array(list(domains.columns))[cuts_areas].tolist():
        raise InputError(
            f"Fay-Herriot estimates whole areas, and {listing(crossing)} cuts across them. Take it "
            "out of `levels`, cross it into `area`, or use 'census-eb' or 'eblup'."
        )
    # The totals' parts are then the areas.
    totals, areas = population.totals(), len(domains.areas)
    direct = DirectSurvey(job, survey, domains, placement.of_row[:1], notes)
    found = direct.estimate(move_lines=False, keep_errors=False)
    return AreaInputs(
        domains=domains,
        measures=direct.measures,
        regional_lines=population.regional_lines,
        members=Members(totals.domains.T, len(domains)),
        people=totals.people,
        x=totals.x / totals.people[:, None],
        direct=found.estimate[:areas],
        variance=found.variance[:areas],
        sample_size=direct.members.count[:areas],
        is_complete=found.is_complete[:areas],
    )


def area_table_record(
    data: AreaInputs, survey: Survey, withheld: dict[str, set[str]]
) -> DirectRecord:
    """Those that a table of areas gave to Fay-Herriot."""
    areas, *higher = data.domains.labels
    variance = np.nan * data.direct if data.variance is None else data.variance
    lines, sizes = [line.text for line in survey.lines], data.domains.n_survey[: len(data.direct)]
    figures = sizes, data.direct, {"se": np.sqrt(np.where(variance > 0, variance, np.nan))}
    record = by_level(data.domains, data.measures, lines, *figures, withheld, [areas])
    record |= dict.fromkeys(higher, "A table of areas has no direct estimates above them.")
    return {"levels": record, "weighted": True}
