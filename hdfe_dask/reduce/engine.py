"""The one interface through which estimators use Dask."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from dask.task_spec import TaskRef

from hdfe_dask.backend import Backend
from hdfe_dask.progress.events import Tracker
from hdfe_dask.reduce.held import Held
from hdfe_dask.reduce.memo import Memo
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.reduce.work import Runner, Work, kept

T = TypeVar("T")
A = TypeVar("A")
B = TypeVar("B")

__all__ = ["A", "B", "Capacity", "Engine", "Held", "T"]

LEAST_TASK_BYTES = 48 << 20
_MOST_TASK_BYTES = 1 << 30

Report = Callable[[int, float, float], None]
"""Like `hdfe_dask.progress.events.Tracker.iteration`."""


@dataclass(frozen=True)
class Capacity:
    """What an engine has to work with.

    Attributes:
        workers: processes.
        threads: tasks that run at once, in all.
        task_bytes: the memory that one task may use.
        solver_bytes: the memory that this process may use for summaries and solves.
        worker_bytes: the memory that a solve may use on a worker, or on the GPU if there is one.
        is_in_process: whether tasks run in the caller's process.
    """

    workers: int
    threads: int
    task_bytes: int
    solver_bytes: int
    worker_bytes: int
    is_in_process: bool = True


def task_size(host_bytes: float, device_room: int | None, tasks: int) -> int:
    """The ``tasks`` that run at once on a GPU get a quarter of its room, however large that is."""
    return int(
        min(max(host_bytes, LEAST_TASK_BYTES), _MOST_TASK_BYTES if device_room is None else device_room / (4 * tasks))
    )


def solve_size(host_bytes: float, device_room: int | None) -> int:
    return int(max(host_bytes, 4 * LEAST_TASK_BYTES) if device_room is None else max(device_room / 5, LEAST_TASK_BYTES))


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
    runner: Runner

    def expect(self, size: int) -> None:  # noqa: B027
        """The collections to come will take about so many bytes each."""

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

    def transform(self, name: str, function: Callable[..., T], *inputs: Held[Any]) -> Held[T]:
        """Keep one result for each item."""
        runs = (work := self.work()).each(name, function, inputs, kept)
        return self.held(runs, self.evaluate(work, kept=[node for _, node in runs])[1])

    def expand_beside(
        self, name: str, function: Callable[..., tuple[A, B]], anchors: Held[Any], *inputs: Held[Any]
    ) -> tuple[Held[A], Held[B]]:
        """Keep one pair for each of the ``anchors``, which is the first argument, in the place where that is."""
        return self.expand(name, _Listed(function), anchors, *inputs)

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
        work = self.work()
        root = work.tree(name, work.fold(name, function, inputs, merge), merge)
        return self.evaluate(work, [root if finish is None else work.add(f"{name}-finish", finish, root)])[0][0]

    def collect(self, name: str, function: Callable[..., T], *inputs: Held[Any]) -> list[T]:
        """One small result for each item, in order."""
        results: list[T] = self.reduce(name, _Listed(function), *inputs)
        return results

    def total(self, summaries: Held[Any]) -> Any:
        """Merge summaries that are held, and free them."""
        merged = self.reduce("total", itself, summaries)
        self.release(summaries)
        return merged

    def fetch(self, small: Held[T]) -> list[T]:
        return self.collect("fetch", itself, small) if len(small) else []

    def work(self) -> Work:
        return Work(self.runner, self.capacity.threads)

    @abstractmethod
    def evaluate(
        self, work: Work, fetched: Sequence[TaskRef] = (), kept: Sequence[TaskRef] = ()
    ) -> tuple[list[Any], list[Any]]:
        """The values of some tasks; and references to those of others, which last until they are dropped.

        It waits for the values and for the leaves, and reports as those finish.
        """

    @abstractmethod
    def held(self, runs: Sequence[tuple[range, Any]], refs: Sequence[Any]) -> Held[Any]:
        """The collection of the items in some `Run` values, to which `evaluate` has given references."""

    @contextmanager
    def reporting(self) -> Iterator[Report]:
        """A function by which a task tells the tracker of its iterations, during an `evaluate` inside the block."""
        yield _unheard


@dataclass(frozen=True)
class _Listed:
    function: Callable[..., Any]

    def __call__(self, *items: Any) -> list[Any]:
        return [self.function(*items)]


def itself(item: T) -> T:
    return item


def _as_heavy(item: T) -> tuple[None, T]:
    return None, item


def _unheard(number: int, residual: float, fraction: float) -> None:
    pass
