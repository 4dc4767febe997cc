"""Join the labels of one file that differ only in spaces, or in how their accents are composed.

Spellings that both files have stay apart, as both may mean something by them, except in `levels`.
So do the census's areas, by which its store is sorted. Labelled codes may be two places of one
name, so they join only in a factor, and only a twin that the other file has.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from sae_dist.census import views
from sae_dist.census.formats import Spelling
from sae_dist.census.store import Census, manifest_of
from sae_dist.derived.groups import stored_names, stored_side
from sae_dist.derived.names import Uses
from sae_dist.errors import Notes, listing
from sae_dist.inputs.tables import TableFile
from sae_dist.inputs.values.columns import column_of, tidy
from sae_dist.inputs.values.value_labels import Side
from sae_dist.job import as_list


def has_twins(survey: TableFile, names: Iterable[str]) -> bool:
    return any(_twins(survey.side(name)) for name in names)


def join_in_table(
    file: TableFile, key: str, names: Iterable[str], census: Census | None, uses: Uses, notes: Notes
) -> TableFile:
    """For the survey or a side table, which the job's `key` names."""
    area = set(as_list(uses.job.area))
    factors, levels = uses.factors_in(file) - area, uses.levels - area
    for name in sorted(names):
        ours, theirs = file.side(name), Side([], {})
        if census:
            theirs = stored_side(census, stored_names(census, [name], uses.job)[0])
        if joins := _joins(ours, theirs, is_factor=name in factors, is_level=name in levels):
            _announce(key, name, ours, joins, notes)
            file = replace(file.respelt(name, joins), untyped=file.untyped)
    return file


def join_in_census(
    census: Census, survey: TableFile, names: Iterable[str], uses: Uses, notes: Notes
) -> Census:
    spellings, factors = {}, uses.factors_in(survey)
    for name in sorted(set(names) - set(census.area)):
        ours, theirs = stored_side(census, name), survey.side(name)
        if joins := _joins(ours, theirs, is_factor=name in factors, is_level=name in uses.levels):
            _announce("census", name, ours, joins, notes)
            stored_as_text = manifest_of(census).columns[name].type == "string"
            spellings[name] = Spelling(joins, None, stored_as_text)
    return views.respelt(census, spellings) if spellings else census


def _twins(side: Side) -> list[dict[str, str]]:
    """Each group of twins: their values, and the text of each."""
    groups = defaultdict[str, dict[str, str]](dict)
    for value, text in zip(side.values, side.texts, strict=True):
        groups[tidy(text)][value] = text
    return [group for group in groups.values() if len(group) > 1]


def _joins(ours: Side, theirs: Side, *, is_factor: bool, is_level: bool) -> dict[str, str]:
    """The twin that each of our values joins, for those that join one."""
    texts, values, joins = set(theirs.texts), set(theirs.values), dict[str, str]()
    for group in _twins(ours):
        shared = [v for v in group if group[v] in texts] or [v for v in group if v in values]
        if ours.labels and not (is_factor and shared):
            continue
        usual = min((group[v] != tidy(group[v]), len(group[v]), v) for v in shared or group)[-1]
        staying = [usual] if is_level and not ours.labels else [usual, *shared]
        joins |= {value: usual for value in sorted(group) if value not in staying}
    return joins


def _announce(file: str, name: str, side: Side, joins: dict[str, str], notes: Notes) -> None:
    old, new = ([side.labels.get(v, v) for v in values] for values in (joins, joins.values()))
    notes.warn(
        "{column} has labels that look alike, and differ only in spaces or in how accents are "
        "stored. They are taken as one: {old} as {new}.",
        column=column_of(file, name),
        old=listing(old),
        new=listing(dict.fromkeys(new)),
    )
