"""The one interface through which estimators use Dask."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from dask.task_spec import DataNode, List, Task, TaskRef

from hdfe_dask.backend import Backend
from hdfe_dask.progress.events import Tracker
from hdfe_dask.reduce.held import Held, flattened
from hdfe_dask.reduce.memo import Memo
from hdfe_dask.reduce.summaries import merge_all

T = TypeVar("T")
A = TypeVar("A")
B = TypeVar("B")

__all__ = ["A", "B", "Capacity", "Engine", "Graph", "Held", "T"]

FAN_IN = 4

Graph = dict[Any, Any]


@dataclass(frozen=True)
class Capacity:
    """What an engine has to work with.

    Attributes:
        workers: processes.
        threads: tasks that run at once, in all.
        task_bytes: the memory that one task may use.
        solver_bytes: the memory that a summary, or a solve on one machine, may use.
        shard_scale: how much larger than the device's own size shards should be, for tasks that are costly to start.
        is_in_process: whether tasks run in the caller's process.
    """

    workers: int
    threads: int
    task_bytes: int
    solver_bytes: int
    shard_scale: int = 1
    is_in_process: bool = True

    def within(self, device_room: int | None, tasks: int) -> Capacity:
        """With the ``tasks`` that run at once on a GPU kept to a quarter of its room."""
        return (
            self if device_room is None else replace(self, task_bytes=min(self.task_bytes, device_room // (4 * tasks)))
        )


class Engine(ABC):
    """Runs pure functions over held collections. A function gets one item of each collection.

    Methods that make collections give two: the light part of each result (an index, a schema) and its
    heavy part (the values), so that later passes can load the first without the second.
    """

    scheduler: str
    """Its name, for reports."""

    backend: Backend
    own_backend: Backend
    """The device that this process can use. A cluster's client may have no GPU."""

    capacity: Capacity
    tracker: Tracker
    memo: Memo

    @abstractmethod
    def hold(self, items: Sequence[T]) -> Held[T]:
        """Make a collection from values that the caller has."""

    @abstractmethod
    def adopt(
        self, name: str, function: Callable[[Any], tuple[A, B]], delayed: Sequence[Any]
    ) -> tuple[Held[A], Held[B]]:
        """Compute ``dask.delayed`` objects, and keep what ``function`` makes of each."""

    @abstractmethod
    def receive(self, name: str, pairs: Iterable[tuple[A, B]]) -> tuple[Held[A], Held[B]]:
        """Keep pairs that only this process can produce, one at a time. They cannot be computed again."""

    @abstractmethod
    def transform(self, name: str, function: Callable[..., T], *inputs: Held[Any]) -> Held[T]:
        """Keep one result for each item."""

    @abstractmethod
    def expand_beside(
        self, name: str, function: Callable[..., tuple[A, B]], anchors: Held[Any], *inputs: Held[Any]
    ) -> tuple[Held[A], Held[B]]:
        """Keep one pair for each of the ``anchors``, which is the first argument, in the place where that is."""

    @abstractmethod
    def expand(
        self, name: str, function: Callable[..., Iterable[tuple[A, B]]], *inputs: Held[Any]
    ) -> tuple[Held[A], Held[B]]:
        """Keep any number of results for each item, in order."""

    @abstractmethod
    def exchange(
        self,
        name: str,
        split: Callable[..., Iterable[Sequence[tuple[int, T]]]],
        gather: Callable[[list[T]], tuple[A, B]],
        count: int,
        *inputs: Held[Any],
    ) -> tuple[Held[A], Held[B]]:
        """Shuffle: ``split`` yields batches of (destination below ``count``, parcel).

        ``gather`` gets the parcels of each destination that has any, in the order of the items and
        batches that they came from, however the tasks were timed.
        """

    def exchange_beside(
        self,
        name: str,
        split: Callable[..., Iterable[Sequence[tuple[int, T]]]],
        gather: Callable[[Any, list[T]], tuple[A, B]],
        count: int,
        anchors: Held[Any],
        *inputs: Held[Any],
    ) -> tuple[Held[A], Held[B]]:
        """`exchange`, to destinations that each have one of the ``anchors``, which ``gather`` gets first."""
        nothing, parcels = self.exchange(name, split, _as_heavy, count, *inputs)
        made = self.expand_beside(name, gather, anchors, parcels)
        self.release(nothing, parcels)
        return made

    def release(self, *collections: Held[Any]) -> None:
        """Free collections, unless the `memo` has them. Freeing one again does nothing."""
        self._free([ref for held in collections for ref in held.refs if not self.memo.is_claimed(ref)])

    @contextmanager
    def scope(self) -> Iterator[None]:
        """What is made inside is freed at the end, unless the `memo` has it."""
        before = set(self._live())
        try:
            with self.memo.scope():
                yield
        finally:
            self.release(Held([ref for ref in self._live() if ref not in before]))

    @abstractmethod
    def resume(self) -> bool:
        """Get ready for another call. False if what is held has been lost for good."""

    @abstractmethod
    def _live(self) -> list[Any]:
        """All references that take room."""

    @abstractmethod
    def _free(self, refs: list[Any]) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Stop all work and free all that is held."""

    @abstractmethod
    def make_room(self, size: int) -> None:
        """Leave ``size`` bytes of this process's memory for the caller, until the call ends."""

    @property
    @abstractmethod
    def spilled_bytes(self) -> int | None:
        """How much went to disk; None when that is the cluster's business."""

    def reduce(
        self,
        name: str,
        function: Callable[..., T],
        *inputs: Held[Any],
        merge: Callable[[list[T]], T] = merge_all,
        finish: Callable[[T], Any] | None = None,
    ) -> Any:
        """Map, merge the summaries in a tree of fixed shape, and return the root, or ``finish`` of it."""
        graph, leaves = self._map_graph(name, function, inputs)
        level, token = leaves, uuid.uuid4().hex
        while len(level) > 1:
            parents = []
            for first in range(0, len(level), FAN_IN):
                key = (f"{name}-merge-{token}", len(graph))
                children = List(*map(TaskRef, level[first : first + FAN_IN]))
                graph[key] = Task(key, self._runner, merge, children)
                parents.append(key)
            level = parents
        root = level[0]
        if finish is not None:
            root = (f"{name}-finish-{token}", 0)
            graph[root] = Task(root, self._runner, finish, TaskRef(level[0]))
        return self._compute(graph, leaves, root)

    def collect(self, name: str, function: Callable[..., T], *inputs: Held[Any]) -> list[T]:
        """One small result for each item, in order."""
        results: list[T] = self.reduce(name, _Listed(function), *inputs)
        return results

    def total(self, summaries: Held[Any]) -> Any:
        """Merge summaries that are held, and free them."""
        merged = self.reduce("total", _same, summaries)
        self.release(summaries)
        return merged

    def fetch(self, small: Held[T]) -> list[T]:
        return self.collect("fetch", _same, small) if len(small) else []

    @property
    @abstractmethod
    def _runner(self) -> Callable[..., Any]:
        """Calls a task's function on its arguments."""

    @abstractmethod
    def _compute(self, graph: Graph, leaves: list[Any], root: Any) -> Any:
        """Run a graph, reporting as its leaves finish, and fetch its root."""

    def _map_graph(
        self, name: str, function: Callable[..., Any], inputs: Sequence[Held[Any]]
    ) -> tuple[Graph, list[Any]]:
        """The function, with whatever it carries, is one node: it is sent once, and the scheduler can send it again."""
        token, (function, items) = uuid.uuid4().hex, flattened(function, inputs)
        shared = f"{name}-arguments-{token}"
        graph: Graph = {shared: DataNode(shared, function)}
        leaves = []
        for position, refs in enumerate(items):
            key = (f"{name}-{token}", position)
            graph[key] = Task(key, self._runner, TaskRef(shared), *refs)
            leaves.append(key)
        return graph, leaves


@dataclass(frozen=True)
class _Listed:
    function: Callable[..., Any]

    def __call__(self, *items: Any) -> list[Any]:
        return [self.function(*items)]


def _same(item: T) -> T:
    return item


def _as_heavy(item: T) -> tuple[None, T]:
    return None, item
