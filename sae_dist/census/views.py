"""A store as one job sees it: its columns under the job's names, and its codes as labels."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from sae_dist.census.formats import Spelling
from sae_dist.census.store import Census, manifest_of
from sae_dist.inputs.formats.headers import respellings


def renamed(census: Census, wanted: Iterable[str]) -> Census:
    manifest = manifest_of(census)
    new = respellings(census.columns, wanted)
    if all(old == name for old, name in new.items()):
        return census
    view = replace(
        manifest,
        area_columns=[new[name] for name in manifest.area_columns],
        columns={new[name]: info for name, info in manifest.columns.items()},
        partitions=[
            replace(part, digests={new[name]: digest for name, digest in part.digests.items()})
            for part in manifest.partitions
        ],
    )
    return Census(census.path, view)


def respelt(census: Census, spellings: Mapping[str, Spelling]) -> Census:
    """These columns become text when they are read. They may have been respelt already."""
    manifest, whole = manifest_of(census), census._spellings | dict(spellings)
    for name in spellings.keys() & census._spellings.keys():
        first, then = census._spellings[name], spellings[name]
        texts = then.texts | {old: then.of(new) for old, new in first.texts.items()}
        whole[name] = replace(first, texts=texts)
    columns = dict(manifest.columns)
    for name, spelling in spellings.items():
        known = columns[name].levels or columns[name].values
        levels = sorted(set(map(spelling.of, known))) if known else None
        columns[name] = replace(columns[name], type="string", levels=levels, values=None)
    areas = manifest.areas
    if spellings.keys() & set(census.area):
        spellers = [spellings[name].of if name in spellings else str for name in census.area]
        areas = [[of(label) for of, label in zip(spellers, area, strict=True)] for area in areas]
    view = replace(manifest, columns=columns, areas=areas)
    return Census(census.path, view, spellings=whole)
