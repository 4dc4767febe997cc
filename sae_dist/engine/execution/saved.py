"""What a checkpoint holds: the state of one node of a route's merging tree, in one block of draws.

A node has two files. Its `tallies` are those of the domains that it finished. Its `open` file has
the summaries that it hands on, and is removed once its parent is saved. docs/checkpoints.md has the
format, which later releases must read.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sae_dist.cluster.checkpoints import SUFFIX, Checkpoints, pack, unpack
from sae_dist.engine.execution.blocks import Block, Leaf
from sae_dist.engine.laws.scenarios import Scenarios
from sae_dist.engine.routes.route import NodeState, Route
from sae_dist.engine.routes.summaries import Summary, Tally
from sae_dist.errors import InputError
from sae_dist.support.arrays import Array

Node = tuple[int, int]  # its height above the leaves, and its place at that height
_TALLIES, _OPEN = "tallies", "open"
_SUMMARY_ARRAYS = ("sums", "bins")
# Another processor's fit differs in the last digits. Other data differs by far more.
_SAME_PARAMETERS = 1e-7


@dataclass(frozen=True)
class Packing:
    """Tells a worker how to pack a node."""

    name: str
    with_open: bool
    parameters: Array


def packed(label: Packing, progress: NodeState) -> dict[str, bytes]:
    """On a worker: the node's files, by name."""
    tallies = {"domains": progress.finished, "parameters": label.parameters}
    for number, tally in enumerate(progress.tallies):
        tallies[f"first_slot.{number}"] = np.array(tally.first_slot)
        tallies[f"total.{number}"] = tally.total
        narrow = np.min_scalar_type(tally.count.max(initial=0))
        tallies[f"count.{number}"] = tally.count.astype(narrow)
    files = {f"{label.name}.{_TALLIES}": tallies}
    summaries = [summary for own in progress.unfinished.values() for summary in own]
    # Single households' values stay on the workers.
    if label.with_open and all(summary.values is None for summary in summaries):
        files = {f"{label.name}.{_OPEN}": _open_arrays(progress)} | files
    return {name: pack(name, arrays) for name, arrays in files.items()}


def _open_arrays(progress: NodeState) -> dict[str, Array]:
    own = list(progress.unfinished.values())
    arrays = {
        "domains": np.array(list(progress.unfinished), np.int64),
        "seen": np.array([summaries[0].seen for summaries in own], np.int64),
        "weight": np.array([summaries[0].weight for summaries in own], float),
    }
    for number, summaries in enumerate(zip(*own, strict=True)):
        for name in _SUMMARY_ARRAYS:
            parts = [getattr(summary, name) for summary in summaries]
            if present := [part for part in parts if part is not None]:
                arrays[f"{name}.{number}"] = np.stack(present)
                arrays[f"has_{name}.{number}"] = np.array([part is not None for part in parts])
    return arrays


def _tallies_in(arrays: dict[str, Array]) -> NodeState:
    sets = range(sum(name.startswith("total.") for name in arrays))
    parts = ([arrays[f"{name}.{n}"] for name in ("first_slot", "total", "count")] for n in sets)
    tallies = [Tally(int(first), total, count.astype("i4")) for first, total, count in parts]
    return NodeState(arrays["domains"], tallies, {}, is_leaf=False)


def _open_in(arrays: dict[str, Array], sets: int) -> NodeState:
    domains = arrays["domains"].tolist()
    unfinished: dict[int, list[Summary]] = {domain: [] for domain in domains}
    for number in range(sets):
        held: list[dict[str, Array]] = [{} for _ in domains]
        for name in _SUMMARY_ARRAYS:
            places = np.flatnonzero(arrays.get(f"has_{name}.{number}", []))
            for place, part in zip(
                places.tolist(), arrays.get(f"{name}.{number}", []), strict=True
            ):
                held[place][name] = part
        for place, domain in enumerate(domains):
            seen, weight = int(arrays["seen"][place]), arrays["weight"][place]
            unfinished[domain].append(Summary(seen, weight, **held[place]))
    return NodeState(np.zeros(0, np.int64), [], unfinished, is_leaf=False)


class SavedRoute:
    """One route's checkpoints. The folder that they lie in is named after the job and its data."""

    def __init__(
        self,
        checkpoints: Checkpoints,
        question: object,
        route: Route,
        sets: Sequence[Scenarios],
        leaves: Sequence[Leaf],
    ) -> None:
        self._checkpoints, self._sets = checkpoints, sets
        shapes = [(len(each) > 1, each.draws, each.batches) for each in sets]
        cuts = [(leaf.pieces, leaf.stretch) for leaf in leaves]
        digest = hashlib.sha256(repr((question, route.identity, shapes, cuts)).encode())
        digest.update(route.needed.astype("<i8").tobytes())
        self._key = digest.hexdigest()[:16]

    def continued(self, blocks: Sequence[Block]) -> list[Block]:
        """These blocks, or where a shorter bootstrap has cut the first draws, its cuts and then
        theirs."""
        ends = [draws.stop for draws in blocks[-1]]
        fitting = [
            block
            for block in self._saved_blocks()
            if all(draws.stop <= end for draws, end in zip(block, ends, strict=True))
        ]
        result: list[Block] = []
        done = [0] * len(ends)
        while done != ends:
            following = [_stops(block) for block in fitting if [d.start for d in block] == done]
            planned = ([*map(max, done, _stops(block))] for block in blocks)
            stops = max(following) if following else next(s for s in planned if s != done)
            result.append(tuple(map(range, done, stops)))
            done = stops
        return result

    def label(self, block: Block, node: Node, with_open: bool) -> Packing:
        return Packing(self._name(block, node), with_open, self._parameters(block))

    def tallies(self, block: Block, node: Node) -> NodeState | None:
        arrays = self._checkpoints.load(self._tallies_file(block, node))
        if arrays is None:
            return None
        saved, own = arrays["parameters"], self._parameters(block)
        room = _SAME_PARAMETERS * np.abs(own).max(initial=0)
        same = saved.shape == own.shape and np.allclose(saved, own, _SAME_PARAMETERS, room, True)
        return _tallies_in(arrays) if same else None

    def open(self, block: Block, node: Node) -> NodeState | None:
        arrays = self._checkpoints.load(self._open_file(block, node))
        return None if arrays is None else _open_in(arrays, len(self._sets))

    def reload(self, block: Block, node: Node) -> NodeState:
        """Tallies that were there when the graph was planned."""
        if (progress := self.tallies(block, node)) is None:
            raise InputError(
                "A checkpoint was removed or changed while this run was using it. Is another run "
                "writing to the same folder? Run the command again."
            )
        return progress

    def tallies_among(self, files: dict[str, bytes], block: Block, node: Node) -> NodeState:
        name = self._tallies_file(block, node)
        arrays = unpack(name, files[name])
        assert arrays is not None
        return _tallies_in(arrays)

    def save(self, files: dict[str, bytes], block: Block, children: Sequence[Node]) -> None:
        self._checkpoints.save(files, [self._open_file(block, child) for child in children])

    def count(self, reused: bool) -> None:
        self._checkpoints.blocks += 1
        self._checkpoints.reused += reused

    def _tallies_file(self, block: Block, node: Node) -> str:
        return f"{self._name(block, node)}.{_TALLIES}"

    def _open_file(self, block: Block, node: Node) -> str:
        return f"{self._name(block, node)}.{_OPEN}"

    def _name(self, block: Block, node: Node) -> str:
        draws = "_".join(f"{own.start}-{own.stop}" for own in block)
        return f"{self._key}.{draws}.{node[0]}-{node[1]}"

    def _saved_blocks(self) -> Iterable[Block]:
        pattern = re.compile(rf"{self._key}\.((?:\d+-\d+_?){{{len(self._sets)}}})\..*{_TALLIES}")
        for text in {m[1] for name in self._checkpoints.names if (m := pattern.fullmatch(name))}:
            block = tuple(range(*map(int, own.split("-"))) for own in text.split("_"))
            if any(block) and all(own.start <= own.stop for own in block):
                yield block

    def _parameters(self, block: Block) -> Array:
        """A few numbers of each scenario: a second guard, beside the folder's name."""
        parts = []
        for each, draws in zip(self._sets, block, strict=True):
            own, law = range(draws.start // each.draws, -(-draws.stop // each.draws)), each.law
            parts += [part.signature(own) for part in (law.mean, law.errors, law.effects)]
        return np.concatenate(parts)


def is_open_file(name: str) -> bool:
    return name.endswith(f".{_OPEN}{SUFFIX}")


def _stops(block: Block) -> list[int]:
    return [draws.stop for draws in block]
