"""Where rows that were dropped for missing values leave people out of a domain's counts."""

from collections import Counter, defaultdict

import pandas as pd

from sae_dist.errors import plural
from sae_dist.inputs.values.columns import match_labels
from sae_dist.job import NATIONAL
from sae_dist.results.stored.domains import enclosing
from sae_dist.results.stored.folder import Contents
from sae_dist.results.stored.record import DroppedRows


def count_notes(contents: Contents) -> pd.Series | None:
    """For each row of the table, what its counts lack. None if no method's can lack anything."""
    table = contents.table
    lacking = {label: _uncounted(contents, label) for label in contents.run["methods"]}
    if not any(lacking.values()):
        return None
    notes = pd.Series(index=table.index, dtype="str")
    for (label, level), rows in table.groupby(["method", "level"], sort=False):
        files = lacking[str(label)].items()
        parts = [_by_domain(contents, str(level), file, dropped) for file, dropped in files]
        said = {name: [part[name] for part in parts] for name in rows["domain"].unique()}
        joined = {name: " and ".join(filter(None, own)) or None for name, own in said.items()}
        notes.loc[rows.index] = rows["domain"].map(joined).astype("str")
    return notes


def _uncounted(contents: Contents, label: str) -> dict[str, DroppedRows]:
    """By file. The survey's rows count only where they are part of the population or a total."""
    keys, dropped = contents.keys_of(label), contents.run["methods"][label]["dropped"]
    used = {key: keys.get(key) for key in contents.method(label).options}
    is_table = used.get("sampling_variance") or used.get("sample_size")
    is_total = used.get("direct_estimator") == "horvitz-thompson"
    counts_survey = keys.get("census_excludes_survey") or is_table or is_total
    files = ["census", "survey"] if counts_survey else ["census"]
    return {file: dropped[file] for file in files if dropped[file]}


def _by_domain(contents: Contents, level: str, file: str, dropped: DroppedRows) -> dict[str, str]:
    """The note for any domain of a level."""
    by_area: dict[str, list[int]] = defaultdict(list)
    for areas in dropped.values():
        for area, rows in areas.items():
            by_area[area].append(rows)
    # A row that lacks two values is listed under both columns, so only a bound is known.
    least, most = Counter[str | None](), Counter[str | None]()
    for domain, counts in zip(_homes(contents, level, [*by_area]), by_area.values(), strict=True):
        least[domain] += max(counts)
        most[domain] += sum(counts)
    notes = defaultdict[str, str](lambda: f"may leave out {file} rows" if most[None] else "")
    for domain in filter(None, least):
        bound = "at least " * (most[domain] + most[None] > least[domain])
        notes[domain] = f"leaves out {bound}{plural(least[domain], f'{file} row')}"
    return notes


def _homes(contents: Contents, level: str, areas: list[str]) -> list[str | None]:
    """The domain that holds each area's rows, or None where that could be any."""
    if level == NATIONAL:
        return [NATIONAL] * len(areas)
    within, labels = enclosing(contents, level), [tuple(area.split(":")) for area in areas]
    domains = list(within.values())
    places = match_labels(labels, [tuple(name.split(":")) for name in within])
    # An area with no row left has no estimate, and takes nothing from the other areas.
    is_areas = level == contents.area_level
    return [
        domains[place] if place >= 0 else area if is_areas and all(label) else None
        for area, label, place in zip(areas, labels, places, strict=True)
    ]
