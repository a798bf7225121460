"""Builds the graph of one round of tasks.

A cluster keeps a collection as a few *runs* of items for each worker, and a task walks a whole run. So the scheduler's
work does not grow with the shards. On threads each item is a run of its own.
"""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from dask.task_spec import DataNode, Task, TaskRef

from hdfe_dask.backend import Backend
from hdfe_dask.reduce.held import Held, flattened

FAN_IN = 4

Graph = dict[Any, Any]
Merge = Callable[[list[Any]], Any]


class Run(list[Any]):
    """Values as `Runner.keep` left them, which tasks pass on without opening."""


@dataclass(frozen=True, eq=False)
class Item:
    """Refers to one place in a stored `Run`."""

    run: Any
    at: int


@dataclass(frozen=True, eq=False)
class Later:
    """Refers to a value that is computed only as a task is about to need it, and is not kept."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Runner(Protocol):
    """How an engine's tasks get at stored values."""

    @property
    def backend(self) -> Backend: ...

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The body of each task."""

    def keep(self, value: Any) -> Any:
        """What stands for a value in a `Run`. It may move the value out of the device's or the host's memory."""

    def carry(self, value: Any) -> Any:
        """The same for a value that lasts no longer than its round."""

    def open(self, kept: Any) -> Any: ...


class Work:
    """
    Attributes:
        leaves: the keys of the tasks that walk runs, by which progress is told.
        turns: for some tasks, a number that says which of a cluster's threads should run them, counted round and round.
        anchors: for some of those, a stored run beside which they should be instead.
    """

    def __init__(self, runner: Runner, threads: int) -> None:
        self.graph: Graph = {}
        self.leaves: list[Any] = []
        self.turns: dict[Any, int] = {}
        self.anchors: dict[Any, Any] = {}
        self._runner, self._ahead, self._token = runner, 2 * threads, uuid.uuid4().hex

    def add(
        self, name: str, function: Callable[..., Any] | TaskRef, *arguments: Any, turn: int | None = None
    ) -> TaskRef:
        """One task. Its arguments are other tasks, references to whole stored values, or small constants."""
        node = self._put(name, self._runner, function, *arguments)
        if turn is not None:
            self.turns[node.key] = turn
        return node

    def shared(self, name: str, value: Any) -> TaskRef:
        """A value that is sent once for many tasks, and that the scheduler can send again."""
        key = f"{name}-arguments-{self._token}-{len(self.graph)}"
        self.graph[key] = DataNode(key, value)
        return TaskRef(key)

    def each(
        self, name: str, function: Callable[..., Any], inputs: Sequence[Held[Any]], close: Callable[..., Any]
    ) -> list[tuple[range, TaskRef]]:
        """For each run, its positions and a task. That gives ``close`` of the runner and the function's results.

        It runs beside the first input. Left to itself, the scheduler would move the rows to any larger argument.
        """
        function, rows = flattened(function, inputs)
        shared, found = self.shared(name, function), list[tuple[range, TaskRef]]()
        for _, group in itertools.groupby(rows, lambda row: [id(_source(ref)) for ref in row]):
            own, start = list(group), found[-1][0].stop if found else 0
            places = [[ref.at if isinstance(ref, Item) else None for ref in row] for row in own]
            sources, gate = list(map(_source, own[0])), None
            for at, later in enumerate(sources):
                if isinstance(later, Later):  # without a gate, all would be made at once, and wait in memory
                    if gate is None and len(found) >= self._ahead:
                        gate = self._put(f"{name}-done", _nothing, found[-self._ahead][1])
                    sources[at] = self.add(later.name, partial(_after, later.function), gate, *later.arguments)
            node = self.add(name, partial(_walk, self._runner, close, places), shared, *sources, turn=len(found))
            self.anchors[node.key] = sources[0]
            found.append((range(start, start + len(own)), node))
            self.leaves.append(node.key)
        return found

    def fold(self, name: str, function: Callable[..., Any], inputs: Sequence[Held[Any]], merge: Merge) -> list[TaskRef]:
        """The merged summary of each run."""
        return [node for _, node in self.each(name, function, inputs, partial(_folded, merge))]

    def fold_and_keep(
        self, name: str, function: Callable[..., Any], inputs: Sequence[Held[Any]], merge: Merge
    ) -> tuple[list[TaskRef], list[tuple[range, TaskRef]]]:
        """The same for a function that gives a summary and a value to keep; and the runs of those values."""
        both = self.each(name, function, inputs, partial(_folded_and_kept, merge))
        summaries = [self.add(f"{name}-summary", partial(_summary_of, self._runner), node) for _, node in both]
        return summaries, [(run, self.add(f"{name}-kept", _kept_of, node)) for run, node in both]

    def tree(self, name: str, nodes: Sequence[TaskRef], merge: Merge, turn: int | None = None) -> TaskRef:
        """Its shape is fixed, so that the result does not depend on which task finishes first."""
        while len(nodes) > 1:
            families = (nodes[first : first + FAN_IN] for first in range(0, len(nodes), FAN_IN))
            nodes = [self.add(f"{name}-merge", partial(_merged, merge), *own, turn=turn) for own in families]
        return nodes[0]

    def _put(self, name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = f"{name}-{self._token}", len(self.graph)
        self.graph[key] = Task(key, function, *arguments)
        return TaskRef(key)


def kept(runner: Runner, results: Iterable[Any]) -> Run:
    return Run(map(runner.keep, results))


def _source(ref: Any) -> Any:
    return ref.run if isinstance(ref, Item) else ref


def _walk(
    runner: Runner, close: Callable[..., Any], places: list[list[int | None]], function: Any, *sources: Any
) -> Any:
    def result(row: list[int | None]) -> Any:
        items = [own if at is None else runner.open(own[at]) for own, at in zip(sources, row, strict=True)]
        with runner.backend.running():
            return function(*items)

    return close(runner, map(result, places))


def _folded(merge: Merge, _: Runner, summaries: Iterable[Any]) -> Any:
    """As in a tree, so that few wait at a time."""
    depths: list[list[Any]] = []
    for summary in summaries:
        for waiting in depths:
            waiting.append(summary)
            if len(waiting) < FAN_IN:
                break
            summary = merge(waiting.copy())
            waiting.clear()
        else:
            depths.append([summary])
    rest = list(itertools.chain.from_iterable(reversed(depths)))
    return rest[0] if len(rest) == 1 else merge(rest)


def _folded_and_kept(merge: Merge, runner: Runner, pairs: Iterable[tuple[Any, Any]]) -> Run:
    values = Run()

    def summaries() -> Iterator[Any]:
        for summary, value in pairs:
            values.append(runner.keep(value))
            yield summary

    return Run([runner.carry(_folded(merge, runner, summaries())), *values])


def _summary_of(runner: Runner, both: Run) -> Any:
    return runner.open(both[0])


def _kept_of(both: Run) -> Run:
    return Run(both[1:])


def _merged(merge: Merge, *parts: Any) -> Any:
    return merge(list(parts))


def _after(function: Callable[..., Any], _: None, *arguments: Any) -> Any:
    return function(*arguments)


def _nothing(_: Any) -> None:
    return None
