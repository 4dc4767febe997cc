"""Keep the estimates of very small domains out of everything that is published."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from sae_dist.errors import Notes, listing, plural
from sae_dist.inputs.values.columns import match_labels
from sae_dist.job import Job, runs_of
from sae_dist.results.choice import is_head_count
from sae_dist.results.estimates import Domains, Estimates
from sae_dist.results.stored.domains import domains_file, stored_domains
from sae_dist.results.stored.folder import DOMAINS, Contents
from sae_dist.support.arrays import Array

Withheld = dict[str, set[str]]  # the names of domains, by level

_ERRORS = ["mse", "cv", "lower", "upper"]
_VALUES = ["estimate", *_ERRORS, "mc_se"]
_FEW_ROWS = 3
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
# Such a warning can give a value away, as when it says that nobody is poor in these domains.
_LIST_OF_DOMAINS = re.compile(
    r"(?:[\d,]+ (?:domain|area)s? \(|(?<=`benchmark` is 0 in ))"
    rf"(?P<names>{_QUOTED}(?:, {_QUOTED})*)(?P<more> and [\d,]+ more)?\)?"
)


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
    if contents.run.get("job", {}).get("withhold_below"):
        stored = stored_domains(contents)
        assert stored is not None
        for level, rows in stored[stored["withheld"]].groupby("level"):
            hidden[str(level)] = set(rows["domain"])
    return hidden


def withheld_rows(contents: Contents) -> Array:
    """For each row of the table."""
    return _rows(contents.table, withheld(contents))


def _rows(table: pd.DataFrame, hidden: Withheld) -> Array:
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
    attachments = cast(Any, contents.attachments) | {DOMAINS: domains_file(domains, hidden)}
    if not job.withhold_below:
        return replace(contents, attachments=attachments)

    _announce(job, list(domains.values()), chosen, notes)
    table, rows = contents.table.copy(), _rows(contents.table, hidden)
    table.loc[rows, _VALUES] = np.nan
    no_error = _telling_rows(table, chosen)
    table.loc[no_error, _ERRORS] = np.nan
    if no_error.any():
        notes.warn(
            f"The errors of {plural(int(no_error.sum()), 'direct estimate')} are left empty, to "
            "protect withheld domains."
        )
    if chosen.terms:
        notes.warn("Coefficients that rest on withheld areas alone are left empty.")
    _advise(job, table, chosen)
    for label, replicates in contents.replicates.items():
        measures = replicates.shape[1]
        emptied = (rows | no_error)[table["method"] == label].reshape(-1, measures)
        places = np.flatnonzero(emptied.any(axis=1))
        for part in (places[chunk] for chunk in replicates.chunks() if chunk.start < places.size):
            kept = np.where(emptied[part, :, None], np.float32(np.nan), replicates.get(part))
            replicates.put(part, range(measures), kept)
    methods = {
        label: _without_details(record, runs_of(job)[label], hidden)
        for label, record in contents.run["methods"].items()
    }
    run = contents.run | {"methods": methods, "warnings": _without_names(notes.messages, hidden)}
    fits = {name: _without_effects(fit, chosen) for name, fit in contents.fits.items()}
    return replace(contents, table=table, run=run, fits=fits, attachments=attachments)


def _telling_rows(table: pd.DataFrame, chosen: Withholding) -> Array:
    rows = np.zeros(len(table), bool)
    head_counts = table["indicator"].isin([*filter(is_head_count, table["indicator"].unique())])
    for label, (domains, of_all) in chosen.errors.items():
        own = (table["method"] == label) & (head_counts | of_all) & table["estimate"].notna()
        rows |= own.to_numpy() & _rows(table, domains)
    return rows


def _announce(job: Job, all_domains: list[Domains], chosen: Withholding, notes: Notes) -> None:
    levels = dict.fromkeys(level for domains in all_domains for level in domains.labels)
    counts = {level: len(chosen.small[level]) for level in levels if chosen.small[level]}
    if not counts:
        return
    has_census = {bool(known) for d in all_domains for known in np.unique(~np.isnan(d.n_census))}
    units = ["census households"] * (True in has_census) + ["survey rows"] * (False in has_census)
    further = f" So are those of {plural(len(chosen.risks), 'other domain')}, to protect them."
    notes.warn(
        f"The estimates of {plural(sum(counts.values()), 'domain')} with fewer than "
        f"{job.withhold_below:,} {' or else '.join(units)} are withheld: "
        f"{', '.join(f'{count:,} of {level!r}' for level, count in counts.items())}."
        f"{further * bool(chosen.risks)} Their rows are left empty."
    )


def _advise(job: Job, table: pd.DataFrame, chosen: Withholding) -> None:
    """These tell where to look, so they are shown as the run ends and are never saved."""
    unsaved = Notes().about("For the publisher only")
    if chosen.risks:
        further, at_risk = zip(*chosen.risks, strict=True)
        unsaved.warn(
            f"subtraction would give away {listing(dict.fromkeys(at_risk))}, so the run also "
            f"withholds {listing(further)}. To publish more, merge small domains with a neighbour, "
            "or report fewer `levels`."
        )
    if chosen.official:
        unsaved.warn(
            f"`benchmark_targets` has the figures of {listing(chosen.official)}, which are "
            "withheld. If that table is public, it can give withheld domains away. Benchmark to a "
            "larger level."
        )
    # A direct estimate from one row is that household's own welfare, however large the domain.
    direct = [label for label, run in runs_of(job).items() if run.method == "direct"]
    shown = table[table["method"].isin(direct) & table["estimate"].notna()]
    few = shown[shown["n_survey"] < _FEW_ROWS].drop_duplicates(["level", "domain"])
    if len(few):
        unsaved.warn(
            f"the direct estimates of {plural(len(few), 'published domain')} rest on fewer than "
            f"{_FEW_ROWS} survey rows, and can give away a household's welfare: "
            f"{listing(few['domain'])}. Publish a run without 'direct'."
        )


def _without_effects(record: Any, chosen: Withholding) -> Any:
    """A fit in which every table by area keeps only the names and sizes of withheld areas.

    Nor does it keep the coefficients that rest on those alone.
    """
    if isinstance(record, list):
        return [_without_effects(each, chosen) for each in record]
    if not isinstance(record, dict):
        return record
    if not isinstance(record.get("area"), list):
        kept = {key: _without_effects(value, chosen) for key, value in record.items()}
        for key in ("beta", "se"):
            if isinstance(own := kept.get(key), dict):
                kept[key] = own | dict.fromkeys(own.keys() & chosen.terms)
        return kept
    shown = chosen.shown_in_fits(record["area"])
    return record | {
        key: [value if ok else None for value, ok in zip(values, shown, strict=True)]
        for key, values in record.items()
        if key not in ("area", "n_survey")
    }


def _without_details(record: dict[str, Any], run: Job, hidden: Withheld) -> dict[str, Any]:
    shares = record["defined_in_share_of_draws"]
    kept = [each for each in shares if each["domain"] not in hidden[each["level"]]]
    record = record | {"defined_in_share_of_draws": kept}
    if "benchmark_targets" in record:
        level, targets = str(run.benchmark), record["benchmark_targets"]
        record["benchmark_targets"] = {
            name: [None] * len(own) if name in hidden[level] else own
            for name, own in targets.items()
        }
    return record


def _without_names(messages: list[str], hidden: Withheld) -> list[str]:
    """Warnings that say nothing of withheld domains, not even how many of them they are about."""
    quoted = {repr(name) for names in hidden.values() for name in names}
    kept = []
    for message in messages:
        if quoted and (match := _LIST_OF_DOMAINS.search(message)):
            names = [name for name in re.findall(_QUOTED, match["names"]) if name not in quoted]
            if not names and not match["more"]:
                continue
            # A list that was cut short would show by its length that a name was taken out.
            where = "many domains" if match["more"] else f"some domains ({', '.join(names)})"
            message = message[: match.start()] + where + message[match.end() :]
        kept.append(message)
    return kept
