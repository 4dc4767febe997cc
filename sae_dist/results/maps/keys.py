"""Which columns of the boundaries name the areas: as `shapes_key` says, or as their values show."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sae_dist.errors import InputError, listing, suggest
from sae_dist.inputs.formats.headers import respell_names
from sae_dist.inputs.values.columns import canonical, match_labels
from sae_dist.results.maps.layer import Layer
from sae_dist.support.arrays import Array

Label = tuple[str, ...]
_NEARLY = 0.8  # a column that matches this share of the best one's areas may be the right one
_RIVALS = 3  # columns of the file that are tried for each of the areas'


@dataclass(frozen=True)
class Key:
    layer: Layer
    columns: tuple[str, ...]
    # The places of the areas' columns that they stand for. One column may hold them all, joined.
    parts: tuple[int, ...]

    def of_features(self) -> list[Label]:
        return list(zip(*(self.layer.columns[name] for name in self.columns), strict=True))

    def of_areas(self, areas: Sequence[Label]) -> list[Label]:
        labels = [tuple(area[part] for part in self.parts) for area in areas]
        is_joined = len(self.columns) < len(self.parts)
        return [(":".join(label),) for label in labels] if is_joined else labels


@dataclass(frozen=True)
class _Trial:
    key: Key
    units: int  # the areas' distinct labels under this key
    matched: int  # how many of those the file has
    of_features: Array  # the first area that each feature would draw, or -1
    is_namesake: bool  # its columns are called as the areas' are


def check_named(layers: list[Layer], named: list[str], area: list[str], where: str) -> None:
    """What can be said of `shapes_key` without the areas."""
    if len(named) > len(area) or len(set(named)) < len(named):
        raise InputError(
            f"`shapes_key` names {listing(named)}, and the areas are named by {listing(area)}. "
            "Give at most one column for each of those, in the same order."
        )
    if named and not any(_spelt(layer, named) for layer in layers):
        known = [_written(layer, name, layers) for layer in layers for name in layer.columns]
        lacking = (name for name in named if not any(_spelt(layer, [name]) for layer in layers))
        name = next(lacking, named[-1])
        raise InputError(
            f"{where} has no column {name!r}, which `shapes_key` names. {suggest(name, known)}"
        )


def find_key(
    layers: list[Layer], named: list[str], area: list[str], areas: list[Label], where: str
) -> Key:
    keys = _named_keys(layers, named, len(area)) if named else _possible_keys(layers, area, areas)
    trials = [_try(key, area, areas) for key in keys]
    likely = (each for each in trials if 2 * each.matched >= min(each.units, len(each.of_features)))
    sound = [trial for trial in (trials if named else likely) if trial.matched]
    if not sound:
        raise _no_match(layers, trials if named else [], areas, where)
    best = max(sound, key=_merit)
    for rival in sound:
        if _contests(rival, best):
            one, other = (describe_key(each.key, layers) for each in (best, rival))
            raise InputError(
                f"In {where}, both {one} and {other} match the areas, and they would draw "
                "different maps. Set `shapes_key` to the right one."
            )
    return best.key


def describe_key(key: Key, layers: list[Layer]) -> str:
    """As `shapes_key` would give it."""
    names = [f'"{_written(key.layer, name, layers)}"' for name in key.columns]
    return names[0] if len(names) == 1 else f"[{', '.join(names)}]"


def is_namesake(key: Key, area: list[str]) -> bool:
    wanted = [area[part].casefold() for part in key.parts]
    return ":".join(name.strip().casefold() for name in key.columns) == ":".join(wanted)


def _merit(trial: _Trial) -> tuple[float, bool, int, int]:
    """A finer layer repeats the names of a coarser one, so the fewest features win a tie."""
    matched = trial.matched / (_NEARLY if trial.is_namesake else 1)
    return matched, trial.is_namesake, -len(trial.of_features), len(trial.key.parts)


def _contests(rival: _Trial, best: _Trial) -> bool:
    """Whether `rival` is nearly as good, and yet puts areas elsewhere."""
    if rival is best or (best.is_namesake and not rival.is_namesake):
        return False
    if rival.key.layer is not best.key.layer:
        return _merit(rival) == _merit(best)
    both = (rival.of_features >= 0) & (best.of_features >= 0)
    differ = (rival.of_features != best.of_features)[both].any()
    return bool(differ and rival.matched >= _NEARLY * best.matched and rival.units == best.units)


def _try(key: Key, area: list[str], areas: list[Label]) -> _Trial:
    first: dict[Label, int] = {}
    for place, label in enumerate(key.of_areas(areas)):
        first.setdefault(label, place)
    features = key.of_features()
    distinct = list(dict.fromkeys(features))
    places = match_labels(list(first), distinct).tolist()
    drawn = {distinct[to]: own for own, to in zip(first.values(), places, strict=True) if to >= 0}
    of_features = np.array([drawn.get(label, -1) for label in features])
    return _Trial(key, len(first), len(drawn), of_features, is_namesake(key, area))


def _named_keys(layers: list[Layer], named: list[str], width: int) -> Iterator[Key]:
    for layer in layers:
        if columns := _spelt(layer, named):
            for parts in itertools.combinations(range(width), len(columns)):
                yield Key(layer, columns, parts)
            if len(columns) == 1 < width:
                yield Key(layer, columns, tuple(range(width)))


def _possible_keys(layers: list[Layer], area: list[str], areas: list[Label]) -> Iterator[Key]:
    plain, everything = functools.cache(canonical), tuple(range(len(area)))
    wanted = [{plain(label[part]) for label in areas} for part in everything]
    joined = {plain(":".join(label)) for label in areas}
    own_names = {name.casefold() for name in area}
    for layer in layers:
        values = {
            name: set(map(plain, set(labels)))
            for name, labels in layer.columns.items()
            # Row numbers match any areas that are coded 1, 2, 3, and mean nothing.
            if name.casefold() in own_names or not _counts_rows(labels)
        }
        rivals = [[None, *_nearest_columns(values, labels)] for labels in wanted]
        for choice in itertools.product(*rivals):
            chosen = {part: name for part, name in enumerate(choice) if name is not None}
            if chosen and len(set(chosen.values())) == len(chosen):
                yield Key(layer, tuple(chosen.values()), tuple(chosen))
        if len(area) > 1:
            for name in _nearest_columns(values, joined):
                yield Key(layer, (name,), everything)


def _nearest_columns(values: dict[str, set[str]], wanted: set[str]) -> list[str]:
    shares = {name: len(own & wanted) / len(own | wanted) for name, own in values.items()}
    return sorted(filter(shares.get, shares), key=lambda name: -shares[name])[:_RIVALS]


def _counts_rows(labels: list[str]) -> bool:
    return any(labels == [str(first + row) for row in range(len(labels))] for first in (0, 1))


def _spelt(layer: Layer, named: list[str]) -> tuple[str, ...] | None:
    """The layer's own spelling of the columns, if it has them all."""
    wanted = [name.removeprefix(f"{layer.name}/") for name in named]
    own = dict(zip(respell_names(list(layer.columns), wanted), layer.columns, strict=True))
    return tuple(own[name] for name in wanted) if own.keys() >= set(wanted) else None


def _written(layer: Layer, column: str, layers: list[Layer]) -> str:
    return f"{layer.name}/{column}" if len(layers) > 1 else column


def _no_match(
    layers: list[Layer], tried: list[_Trial], areas: list[Label], where: str
) -> InputError:
    ours = f"The areas have names like {listing(map(':'.join, areas[:3]))}"
    if tried:
        theirs = list(dict.fromkeys(map(":".join, tried[0].key.of_features())))[:3]
        return InputError(
            f"No area matches {describe_key(tried[0].key, layers)} in {where}. {ours}, and that "
            f"has {listing(theirs)}. Correct `shapes_key`, or spell the names alike."
        )
    samples = [
        f"{_written(layer, name, layers)} = {labels[0][:30]}"
        for layer in layers
        for name, labels in layer.columns.items()
    ]
    return InputError(
        f"No column of {where} clearly names the areas. {ours}, and its first feature has "
        f"{str(listing(samples, 20)) or 'no columns'}. Set `shapes_key` to the column that does."
    )
