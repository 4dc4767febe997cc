"""Keep the estimates of very small domains out of everything that is published."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_dist.errors import DomainList, Notes, Notice, joined, listing, plural
from sae_dist.inputs.domains import Domains
from sae_dist.inputs.values.columns import match_labels
from sae_dist.job import Job
from sae_dist.results.choice import is_head_count
from sae_dist.results.estimates import Estimates
from sae_dist.results.stored.domains import domains_file, stored_domains
from sae_dist.results.stored.folder import DOMAINS, Contents
from sae_dist.results.stored.record import MethodRecord
from sae_dist.support.arrays import Array

Withheld = dict[str, set[str]]  # the names of domains, by level

_ERRORS = ["mse", "cv", "lower", "upper"]
_VALUES = ["estimate", *_ERRORS, "mc_se"]
_FEW_ROWS = 3


@dataclass(frozen=True)
class Withholding:
    """What a run keeps back. Every level has an entry."""

    small: Withheld
    domains: Withheld  # those, and the ones that would give them away
    direct: Withheld  # the same for the direct estimates that the figures compare with
    areas: dict[str, bool] | None = None  # whether a fit may show each; None: it may show any
    terms: Sequence[str] = ()  # whose coefficients no fit may show
    # By method: the domains that lose their errors, and whether of more than their head counts.
    errors: dict[str, tuple[Withheld, bool]] = field(default_factory=dict)
    # For the publisher alone: each further domain with one that it would give away, and the
    # withheld groups whose figures `benchmark_targets` holds.
    risks: Sequence[tuple[str, str]] = ()
    official: Sequence[str] = ()

    def shown_in_fits(self, names: Sequence[str]) -> Array:
        """Which of the survey's areas, as the survey spells them, may have their values shown.

        An area that the census lacks has no households in it, and so may not.
        """
        if self.areas is None:
            return np.ones(len(names), bool)
        place = match_labels(_parts(names), _parts(list(self.areas)))
        return np.array([*self.areas.values(), False])[place]


def _parts(names: Sequence[str]) -> list[tuple[str, ...]]:
    return [tuple(name.split(":")) for name in names]


def withheld(contents: Contents) -> Withheld:
    """Every level has an entry."""
    hidden: Withheld = {level: set() for level in contents.run["levels"]}
    if contents.run["job"].get("withhold_below"):
        stored = stored_domains(contents)
        assert stored is not None
        for level, rows in stored[stored["withheld"]].groupby("level"):
            hidden[str(level)] = set(rows["domain"])
    return hidden


def rows_in(table: pd.DataFrame, hidden: Withheld) -> Array:
    rows = np.zeros(len(table), bool)
    for level, names in hidden.items():
        if names:
            rows |= ((table["level"] == level) & table["domain"].isin(names)).to_numpy()
    return rows


def publishable(
    job: Job, contents: Contents, estimates: dict[str, Estimates], chosen: Withholding, notes: Notes
) -> Contents:
    """The contents with the record of their domains, and without what must be withheld."""
    hidden = chosen.domains
    domains = {label: each.domains for label, each in estimates.items()}
    # `|` leaves unmade the files that are made on first use.
    attachments = contents.attachments | {DOMAINS: domains_file(domains, hidden)}
    if not job.withhold_below:
        return replace(contents, attachments=attachments)

    _announce(job, list(domains.values()), chosen, notes)
    table, rows = contents.table.copy(), rows_in(contents.table, hidden)
    table.loc[rows, _VALUES] = np.nan
    no_error = _telling_rows(table, chosen)
    table.loc[no_error, _ERRORS] = np.nan
    if no_error.any():
        notes.warn(
            "The errors of {estimates} are left empty, to protect withheld domains.",
            estimates=plural(no_error.sum(), "direct estimate"),
        )
    if chosen.terms:
        notes.warn("Coefficients that rest on withheld areas alone are left empty.")
    _advise(contents, table, chosen)
    for label, replicates in contents.replicates.items():
        measures = replicates.shape[1]
        emptied = (rows | no_error)[table["method"] == label].reshape(-1, measures)
        places = np.flatnonzero(emptied.any(axis=1))
        for part in (places[chunk] for chunk in replicates.chunks() if chunk.start < places.size):
            kept = np.where(emptied[part, :, None], np.float32(np.nan), replicates.get(part))
            replicates.put(part, range(measures), kept)
    methods = {
        label: _without_details(record, contents.keys_of(label)["benchmark"], hidden)
        for label, record in contents.run["methods"].items()
    }
    warnings = warnings_without(notes.notices, hidden)
    run = contents.run | {"methods": methods, "warnings": warnings}
    fits = {name: _without_effects(fit, chosen) for name, fit in contents.fits.items()}
    return replace(contents, table=table, run=run, fits=fits, attachments=attachments)


def _telling_rows(table: pd.DataFrame, chosen: Withholding) -> Array:
    rows = np.zeros(len(table), bool)
    head_counts = table["indicator"].isin([*filter(is_head_count, table["indicator"].unique())])
    for label, (domains, of_all) in chosen.errors.items():
        own = (table["method"] == label) & (head_counts | of_all) & table["estimate"].notna()
        rows |= own.to_numpy() & rows_in(table, domains)
    return rows


def _announce(job: Job, all_domains: list[Domains], chosen: Withholding, notes: Notes) -> None:
    levels = dict.fromkeys(level for domains in all_domains for level in domains.labels)
    counts = {level: len(chosen.small[level]) for level in levels if chosen.small[level]}
    if not counts:
        return
    has_census = {bool(known) for d in all_domains for known in np.unique(~np.isnan(d.n_census))}
    units = ["census households"] * (True in has_census) + ["survey rows"] * (False in has_census)
    parts = (Notice("{count:,} of {level!r}", count=counts[at], level=at) for at in counts)
    others = plural(len(chosen.risks), "other domain")
    further = Notice(" So are those of {others}, to protect them.", others=others)
    notes.warn(
        "The estimates of {domains} with fewer than {least:,} {units} are withheld: {by_level}."
        "{further} Their rows are left empty.",
        domains=plural(sum(counts.values()), "domain"),
        least=job.withhold_below,
        units=joined(" or else ", map(Notice, units)),
        by_level=joined(", ", parts),
        further=further if chosen.risks else "",
    )


def _advise(contents: Contents, table: pd.DataFrame, chosen: Withholding) -> None:
    """These tell where to look, so they are shown as the run ends and are never saved."""
    unsaved = Notes().about("For the publisher only")
    if chosen.risks:
        further, at_risk = zip(*chosen.risks, strict=True)
        unsaved.warn(
            "subtraction would give away {at_risk}, so the run also withholds {further}. To "
            "publish more, merge small domains with a neighbour, or report fewer `levels`.",
            at_risk=listing(dict.fromkeys(at_risk)),
            further=listing(further),
        )
    if chosen.official:
        unsaved.warn(
            "`benchmark_targets` has the figures of {groups}, which are withheld. If that table is "
            "public, it can give withheld domains away. Benchmark to a larger level.",
            groups=listing(chosen.official),
        )
    # A direct estimate from one row is that household's own welfare, however large the domain.
    direct = [label for label in contents.run["methods"] if contents.method(label).traits.is_direct]
    shown = table[table["method"].isin(direct) & table["estimate"].notna()]
    few = shown[shown["n_survey"] < _FEW_ROWS].drop_duplicates(["level", "domain"])
    if len(few):
        unsaved.warn(
            "the direct estimates of {domains} rest on fewer than {rows} survey rows, and can give "
            "away a household's welfare: {names}. Publish a run without 'direct'.",
            domains=plural(len(few), "published domain"),
            rows=_FEW_ROWS,
            names=listing(few["domain"]),
        )


def _without_effects(record: Any, chosen: Withholding) -> Any:
    """A fit in which every table by area keeps only the names and sizes of withheld areas.

    Nor does it keep the coefficients that rest on those alone, or then any region's effect.
    """
    if isinstance(record, list):
        return [_without_effects(each, chosen) for each in record]
    if not isinstance(record, dict):
        return record
    if not isinstance(record.get("area"), list):
        kept = {key: _without_effects(value, chosen) for key, value in record.items()}
        for key in ("beta", "se", "alpha"):
            if isinstance(own := kept.get(key), dict):
                kept[key] = own | dict.fromkeys(own.keys() & chosen.terms)
        # A region's effect is a known multiple of the sum of its areas', and regions' add up to 0.
        if "regions" in kept and not chosen.shown_in_fits(record["area_effects"]["area"]).all():
            kept["regions"] = [
                level | {key: [None] * len(level[key]) for key in ("effect", "variance")}
                for level in kept["regions"]
            ]
        return kept
    shown = chosen.shown_in_fits(record["area"])
    return record | {
        key: [value if ok else None for value, ok in zip(values, shown, strict=True)]
        for key, values in record.items()
        if key not in ("area", "n_survey")
    }


def _without_details(record: MethodRecord, benchmark: str, hidden: Withheld) -> MethodRecord:
    shares = record["defined_in_share_of_draws"]
    kept = [each for each in shares if each["domain"] not in hidden[each["level"]]]
    record = record | {"defined_in_share_of_draws": kept}
    if "benchmark_targets" in record:
        record["benchmark_targets"] = {
            name: [None] * len(own) if name in hidden[benchmark] else own
            for name, own in record["benchmark_targets"].items()
        }
    return record


def warnings_without(notices: list[Notice], hidden: Withheld) -> list[str]:
    """Warnings that say nothing of withheld domains, not even how many of them they are about.

    A list of domains can give a value away, as in a warning that nobody is poor in them.
    """
    names = set[str]().union(*hidden.values())
    edited = (_without_names(notice, names) if names else notice for notice in notices)
    return [str(notice) for notice in edited if notice]


def _without_names(value: object, hidden: set[str]) -> object:
    """A notice, or one of its values. None if it has a list of hidden domains alone."""
    if isinstance(value, Notice):
        own = {key: _without_names(each, hidden) for key, each in value.values.items()}
        is_emptied = any(own[key] is None and value.values[key] is not None for key in own)
        return None if is_emptied else Notice(value.template, **own)
    if not isinstance(value, DomainList):
        return value
    # A list that was cut short would show by its length that a name was taken out.
    if len(value.names.names) > value.names.most:
        return Notice("many domains")
    shown = [name for name in value.names.names if name not in hidden]
    return Notice("some domains ({names})", names=listing(shown, len(shown))) if shown else None
