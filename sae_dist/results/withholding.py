"""Keep the estimates of very small domains out of everything that is published."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from sae_dist.arrays import Array
from sae_dist.errors import InputError, Notes, listing, plural
from sae_dist.inputs.columns import match_labels
from sae_dist.job import Job, runs_of
from sae_dist.job.area_level import is_area_table
from sae_dist.results.domains import domains_file, stored_domains
from sae_dist.results.estimates import Domains, Estimates
from sae_dist.results.folder import DOMAINS, Contents
from sae_dist.results.recovery import recoverable

Withheld = dict[str, set[str]]  # the names of domains, by level

_VALUES = ["estimate", "mse", "cv", "lower", "upper", "mc_se"]
_FEW_ROWS = 3
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
# Such a warning can give a value away, as when it says that nobody is poor in these domains.
_LIST_OF_DOMAINS = re.compile(
    r"(?:[\d,]+ (?:domain|area)s? \(|(?<=`benchmark` is 0 in ))"
    rf"(?P<names>{_QUOTED}(?:, {_QUOTED})*)(?P<more> and [\d,]+ more)?\)?"
)


def check_withholding(job: Job) -> None:
    """Before any long work."""
    for run in runs_of(job).values() if job.withhold_below else ():
        if is_area_table(run) and not (
            run.sample_size or (run.census_count and run.census is None)
        ):
            raise InputError(
                "`withhold_below` needs the size of each area, and `survey` is a table of areas "
                "that gives none. Name its column of households in `census_count`, or of survey "
                "rows in `sample_size`."
            )


def domains_to_withhold(job: Job, estimates: Mapping[str, Estimates]) -> Withheld:
    """During a run. A domain is withheld for every method, or for none."""
    all_domains = [each.domains for each in estimates.values()]
    small: Withheld = {level: set() for domains in all_domains for level in domains.labels}
    for level in small if job.withhold_below else ():
        # The census's word counts before the survey's, also for a method that did not read it.
        having = [domains for domains in all_domains if level in domains.labels]
        counted = [d for d in having if not np.isnan(d.n_census[d.of_level(level)]).any()]
        for domains in having:
            labels, size = domains.labels[level], _sizes(domains)[domains.of_level(level)]
            for other in counted if len(having) > 1 else ():
                place = match_labels(labels, other.labels[level])
                theirs = np.where(place < 0, np.nan, other.n_census[other.of_level(level)][place])
                has_own = any(domains is each for each in counted)
                size = np.fmin(size, theirs) if has_own else np.where(place < 0, size, theirs)
            below = ~(np.rint(size) >= job.withhold_below)
            small[level] |= {":".join(labels[d]) or level for d in np.flatnonzero(below)}
    return small


def _sizes(domains: Domains) -> Array:
    """Census households, or else survey rows. No domain is smaller than the areas in it."""
    size = np.where(np.isnan(domains.n_census), domains.n_survey, domains.n_census)
    if domains.enclosing is None:
        return size
    area, level = np.nonzero(domains.enclosing >= 0)
    inside = np.bincount(domains.enclosing[area, level], np.nan_to_num(size[area]), size.size)
    return np.fmax(size, inside)


def published_areas(job: Job, estimates: Mapping[str, Estimates], names: Sequence[str]) -> Array:
    """Which of the survey's areas, as the survey spells them, may have their values shown.

    An area that the census lacks has no households in it, and so may not.
    """
    if not job.withhold_below:
        return np.ones(len(names), bool)
    small = next(iter(domains_to_withhold(job, estimates).values()))
    shown, hidden = np.zeros((2, len(names)), bool)
    for each in estimates.values():
        areas = each.domains.names[each.domains.of_level(next(iter(each.domains.labels)))]
        place = match_labels(_parts(names), _parts(areas))
        is_small = np.array([name in small for name in areas])[place]
        shown |= (place >= 0) & ~is_small
        hidden |= (place >= 0) & is_small
    return shown & ~hidden


def _parts(names: Sequence[str]) -> list[tuple[str, ...]]:
    return [tuple(name.split(":")) for name in names]


def withheld(contents: Contents) -> Withheld:
    """Every level has an entry."""
    small: Withheld = {level: set() for level in contents.run["levels"]}
    if contents.run.get("job", {}).get("withhold_below"):
        stored = stored_domains(contents)
        assert stored is not None
        for level, rows in stored[stored["withheld"]].groupby("level"):
            small[str(level)] = set(rows["domain"])
    return small


def withheld_rows(contents: Contents) -> Array:
    """For each row of the table."""
    return _rows(contents.table, withheld(contents))


def _rows(table: pd.DataFrame, small: Withheld) -> Array:
    rows = np.zeros(len(table), bool)
    for level, names in small.items():
        if names:
            rows |= ((table["level"] == level) & table["domain"].isin(names)).to_numpy()
    return rows


def publishable(
    job: Job, contents: Contents, estimates: dict[str, Estimates], notes: Notes
) -> Contents:
    """The contents with the record of their domains, and without what must be withheld."""
    small = domains_to_withhold(job, estimates)
    domains = {label: each.domains for label, each in estimates.items()}
    # `|` leaves unmade the files that are made on first use.
    attachments = cast(Any, contents.attachments) | {DOMAINS: domains_file(domains, small)}
    if not job.withhold_below:
        return replace(contents, attachments=attachments)

    _warn(job, list(domains.values()), small, notes)
    table, rows = contents.table.copy(), _rows(contents.table, small)
    table.loc[rows, _VALUES] = np.nan
    _warn_of_few_rows(job, table, notes)
    for label, replicates in contents.replicates.items():
        _, measures, count = replicates.shape
        places = np.flatnonzero(rows[table["method"] == label][::measures])
        for part in (places[chunk] for chunk in replicates.chunks() if chunk.start < places.size):
            empty = np.full((part.size, measures, count), np.nan, np.float32)
            replicates.put(part, range(measures), empty)
    methods = {
        label: _without_details(record, runs_of(job)[label], estimates[label].domains, small)
        for label, record in contents.run["methods"].items()
    }
    run = contents.run | {"methods": methods, "warnings": _without_names(notes.messages, small)}
    fits = {name: _without_effects(fit, job, estimates) for name, fit in contents.fits.items()}
    return replace(contents, table=table, run=run, fits=fits, attachments=attachments)


def _warn(job: Job, all_domains: list[Domains], small: Withheld, notes: Notes) -> None:
    if not any(small.values()):
        return
    has_census = {bool(known) for d in all_domains for known in np.unique(~np.isnan(d.n_census))}
    units = ["census households"] * (True in has_census) + ["survey rows"] * (False in has_census)
    counts = (f"{len(names):,} of {level!r}" for level, names in small.items() if names)
    notes.warn(
        f"The estimates of {plural(sum(map(len, small.values())), 'domain')} with fewer than "
        f"{job.withhold_below:,} {' or else '.join(units)} are withheld: {', '.join(counts)}. "
        "Their rows are left empty."
    )
    exposed = [each for domains in all_domains for each in recoverable(domains, small)]
    if names := list(dict.fromkeys((level, name) for level, name, _ in exposed)):
        notes.warn(
            f"Subtraction from {listing(dict.fromkeys(total for _, _, total in exposed))} gives "
            f"away the means and poverty rates of {plural(len(names), 'withheld domain')}: "
            f"{listing(name for _, name in names)}. Take that out of `levels`, merge those domains "
            "with a neighbour, or change `withhold_below`."
        )


def _warn_of_few_rows(job: Job, table: pd.DataFrame, notes: Notes) -> None:
    """A direct estimate from one row is that household's own welfare, however large the domain."""
    direct = [label for label, run in runs_of(job).items() if run.method == "direct"]
    shown = table[table["method"].isin(direct) & table["estimate"].notna()]
    few = shown[shown["n_survey"] < _FEW_ROWS].drop_duplicates(["level", "domain"])
    if len(few):
        notes.warn(
            f"The direct estimates of {plural(len(few), 'published domain')} rest on fewer than "
            f"{_FEW_ROWS} survey rows, and can give away a household's welfare: "
            f"{listing(few['domain'])}. Publish a run without 'direct'."
        )


def _without_effects(record: Any, job: Job, estimates: Mapping[str, Estimates]) -> Any:
    """A fit in which every table by area keeps only the names and sizes of withheld areas."""
    if isinstance(record, list):
        return [_without_effects(each, job, estimates) for each in record]
    if not isinstance(record, dict):
        return record
    if not isinstance(record.get("area"), list):
        return {key: _without_effects(value, job, estimates) for key, value in record.items()}
    shown = published_areas(job, estimates, record["area"])
    return record | {
        key: [value if ok else None for value, ok in zip(values, shown, strict=True)]
        for key, values in record.items()
        if key not in ("area", "n_survey")
    }


def _without_details(
    record: dict[str, Any], run: Job, domains: Domains, small: Withheld
) -> dict[str, Any]:
    shares = record["defined_in_share_of_draws"]
    kept = [each for each in shares if each["domain"] not in small[each["level"]]]
    record = record | {"defined_in_share_of_draws": kept}
    if "benchmark_targets" in record:
        level, targets = str(run.benchmark), record["benchmark_targets"]
        # Where the groups are not among the levels their sizes are not known here.
        could_be_small = level not in domains.labels and any(next(iter(small.values())))
        record["benchmark_targets"] = {
            name: [None] * len(own) if could_be_small or name in small.get(level, ()) else own
            for name, own in targets.items()
        }
    return record


def _without_names(messages: list[str], small: Withheld) -> list[str]:
    """Warnings that say nothing of withheld domains, not even how many of them they are about."""
    hidden = {repr(name) for names in small.values() for name in names}
    kept = []
    for message in messages:
        if hidden and (match := _LIST_OF_DOMAINS.search(message)):
            names = [name for name in re.findall(_QUOTED, match["names"]) if name not in hidden]
            if not names and not match["more"]:
                continue
            # A list that was cut short would show by its length that a name was taken out.
            where = "many domains" if match["more"] else f"some domains ({', '.join(names)})"
            message = message[: match.start()] + where + message[match.end() :]
        kept.append(message)
    return kept
