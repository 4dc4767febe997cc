"""A route's merging trees, one for each block of draws, less the nodes that are saved."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dask.task_spec import TaskRef

from sae_dist.cluster import Graph
from sae_dist.engine.execution import tasks
from sae_dist.engine.execution.blocks import FAN_IN, Block
from sae_dist.engine.execution.saved import Node, SavedRoute
from sae_dist.engine.routes.route import NodeState
from sae_dist.support.arrays import Array

# With this many blocks, whole ones are checkpoints enough, and open summaries can be very large.
_MANY_BLOCKS = 8

Finished = Iterator[tuple[Array, Any]]  # domains, and what the request's `finish` made of them


class Forest:
    """Each node finishes some domains, once it is known in every block. That happens on a worker,
    unless some block of the node is saved: then on the driver, which alone can read it."""

    def __init__(
        self,
        graph: Graph,
        shared: tasks.Shared,
        shared_node: TaskRef,
        route: int,
        leaves: int,
        blocks: Sequence[Block],
        saved: SavedRoute | None,
    ) -> None:
        self._graph, self._shared, self._shared_node = graph, shared, shared_node
        self._route, self._blocks, self._saved = route, blocks, saved
        self._widths = [leaves]  # by height
        while self._widths[-1] > 1 or len(self._widths) == 1:
            self._widths.append(-(-self._widths[-1] // FAN_IN))
        self._root = len(self._widths) - 1, 0
        self._fresh: dict[Node, dict[Block, TaskRef]] = {
            (height, place): {}
            for height, width in enumerate(self._widths)
            for place in range(width if height else 0)
        }
        self._arrived: dict[Node, dict[Block, NodeState]] = {node: {} for node in self._fresh}
        self._jobs: dict[Any, tuple[Node, Block | None, bool]] = {}  # what each output brings
        self.outputs: list[TaskRef] = []

    def grow(self, block: Block, leaf: Callable[[int], TaskRef]) -> list[TaskRef]:
        """Add one block's tasks, and give the last of them, if there are any."""
        made: list[TaskRef] = []

        def visit(node: Node, feeds_parent: bool) -> TaskRef | None:
            saved, children = self._saved, self._children(node)
            if saved and saved.tallies(block, node):
                handed_on = saved.open(block, node) if feeds_parent else None
                if handed_on or not feeds_parent:
                    saved.count(reused=True)
                    for child in children if node[0] > 1 else ():
                        visit(child, False)
                    return self._graph.data("saved", handed_on) if handed_on else None
            parts = [visit(child, True) if child[0] else leaf(child[1]) for child in children]
            arguments = self._shared_node, self._route, block, *parts
            made.append(self._graph.task("reduce", tasks.merge, *arguments))
            self._fresh[node][block] = made[-1]
            return made[-1]

        visit(self._root, False)
        if block == self._blocks[-1]:
            for node in self._fresh:
                self._add_outputs(node)
        return made[-1:]

    def restored(self) -> Finished:
        """What is saved in every block."""
        return (self._finish(node) for node, fresh in self._fresh.items() if not fresh)

    def take(self, output: TaskRef, value: Any) -> Finished:
        node, block, finishes = self._jobs[output.key]
        finished, files = value
        if block is not None:
            assert self._saved is not None
            self._saved.save(files, block, self._children(node))
        if finishes:
            yield finished
        elif self._on_driver(node):
            assert self._saved is not None
            assert block is not None
            self._arrived[node][block] = self._saved.tallies_among(files, block, node)
            if len(self._arrived[node]) == len(self._fresh[node]):
                yield self._finish(node)

    def _add_outputs(self, node: Node) -> None:
        fresh, shared = self._fresh[node], (self._shared_node, self._route)
        with_open = node != self._root and len(self._blocks) < _MANY_BLOCKS
        labels = {b: self._saved.label(b, node, with_open) for b in fresh if self._saved}
        if fresh and not self._on_driver(node):
            # A lone block is packed by the task that finishes it.
            block, label = labels.popitem() if len(labels) == 1 else (None, None)
            task = self._graph.task(
                "reduce-draws", tasks.finish_and_pack, *shared, label, *fresh.values()
            )
            self._output(task, node, block, finishes=True)
        for block, label in labels.items():
            task = self._graph.task("checkpoint", tasks.pack_only, label, fresh[block])
            self._output(task, node, block, finishes=False)

    def _output(self, task: TaskRef, node: Node, block: Block | None, finishes: bool) -> None:
        self._jobs[task.key] = node, block, finishes
        self.outputs.append(task)
        if block is not None and self._saved:
            self._saved.count(reused=False)

    def _on_driver(self, node: Node) -> bool:
        return len(self._fresh[node]) < len(self._blocks)

    def _finish(self, node: Node) -> tuple[Array, Any]:
        assert self._saved is not None
        arrived = self._arrived.pop(node)
        parts = [arrived.get(block) or self._saved.reload(block, node) for block in self._blocks]
        return tasks.finish(self._shared, self._route, *parts)

    def _children(self, node: Node) -> list[Node]:
        height, first = node[0] - 1, node[1] * FAN_IN
        stop = min(first + FAN_IN, self._widths[height])
        return [(height, place) for place in range(first, stop)]
