"""The engine on a ``distributed`` cluster.

Held values are futures with their lineage, and only a stream is scattered, so whatever else a lost worker held is
computed again. A future holds a run of a collection's items. The runs are fixed when it is made, so no result depends
on where they are. Workers share nothing but the input.
"""

from __future__ import annotations

import itertools
import queue
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, TaskRef
from distributed import Client, KilledWorker, as_completed, get_worker

from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DeviceError
from hdfe_dask.progress.events import Tracker
from hdfe_dask.reduce import memory, post
from hdfe_dask.reduce.boxes import Box, Rooms, WorkerRunner
from hdfe_dask.reduce.devices import Device
from hdfe_dask.reduce.engine import A, B, Capacity, Engine, Held, Report, T, solve_size, task_size
from hdfe_dask.reduce.memo import Memo
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.reduce.work import Graph, Item, Run, Runner, Work

_RUNS_PER_THREAD = 4
_RUNS_IN_MEMORY = 16  # a task may need three times its run, and Dask leaves it a quarter of the memory
_REPORT_SECONDS = 0.2
_CONFIGURING = threading.RLock()
_SUBSCRIBED: weakref.WeakSet[Client] = weakref.WeakSet()
_NEWS: dict[str, queue.SimpleQueue[Any]] = {}


class ClusterEngine(Engine):
    """``limit``, if given, caps what is assumed of each worker's memory; the workers' own limits apply anyway."""

    scheduler = "distributed"

    def __init__(self, client: Client, device: Device, limit: int | None) -> None:
        while not (workers := list(client.scheduler_info(n_workers=-1)["workers"].values())):
            client.wait_for_workers(1)  # the last one has just died
        here, threads = memory.free() // 2, [worker["nthreads"] for worker in workers]
        sizes = [min(worker["memory_limit"] or here, limit or np.inf) for worker in workers]
        share = min(size / count for size, count in zip(sizes, threads, strict=True))
        self.capacity = Capacity(
            workers=len(workers),
            threads=sum(threads),
            task_bytes=task_size(share / 4, device.room, max(threads)),
            solver_bytes=solve_size(min(here, share / 2), None),
            worker_bytes=solve_size(min(sizes) / 2, device.room),
            is_in_process=False,
        )
        self.backend, self.own_backend, self.tracker = device.backend, CPU, Tracker()
        self.client, self.runner = client, WorkerRunner(device.backend, Rooms(device.resident, int(min(sizes) / 2)))
        self._run_bytes = min(share, device.room or np.inf) / _RUNS_IN_MEMORY
        self._expected: int | None = None
        self._items: dict[Any, set[Item]] = {}
        self._loose: weakref.WeakSet[Any] = weakref.WeakSet()
        self._news: queue.SimpleQueue[Any] | None = None
        self.memo = Memo(self._free, self._size, self.capacity.solver_bytes // 2, int(sum(sizes) / 2), np.inf)

    def expect(self, size: int) -> None:
        self._expected = max(self._expected or 0, size)

    def hold(self, items: Sequence[T]) -> Held[T]:
        name, runs = f"input-{uuid.uuid4().hex}", self._runs(len(items))
        graph = {(name, at): DataNode((name, at), Box(Run(items[i] for i in run))) for at, run in enumerate(runs)}
        return self._held(
            self._submit(graph, list(graph), self._places({key: key[1] for key in graph}, {})), map(len, runs)
        )

    def adopt(
        self, name: str, function: Callable[[Any], tuple[A, B]], delayed: Sequence[Any]
    ) -> tuple[Held[A], Held[B]]:
        token, work = uuid.uuid4().hex, self.work()
        step = dask.delayed(_Opaque(partial(self.runner, partial(_adopted, self.runner, function))), pure=False)
        with self._failures(), _configured():
            made = self.client.compute(
                [step(own, dask_key_name=(f"{name}-{token}", i)) for i, own in enumerate(delayed)]
            )
        self._loose.update(made)
        self._await(made)
        return self._unzip(work, name, made)

    def receive(self, name: str, pairs: Iterable[tuple[A, B]]) -> tuple[Held[A], Held[B]]:
        light, heavy = [], list[Item]()
        with self._failures():
            for small, large in pairs:
                light.append(small)
                heavy += self._held(self.client.scatter([Box(Run([large]))], hash=False), [1]).refs
        return self.hold(light), Held(heavy)

    def expand(
        self, name: str, function: Callable[..., Iterable[tuple[A, B]]], *inputs: Held[Any]
    ) -> tuple[Held[A], Held[B]]:
        work = self.work()
        return self._unzip(work, name, [node for _, node in work.each(name, function, inputs, _pairs)])

    def exchange(
        self,
        name: str,
        split: Callable[..., Iterable[Sequence[tuple[int, T]]]],
        gather: Callable[[list[T]], tuple[A, B]],
        count: int,
        *inputs: Held[Any],
    ) -> tuple[Held[A], Held[B]]:
        work = self.work()
        sources = [node for _, node in work.each(f"{name}-split", split, inputs, post.addressed)]
        unpack = work.shared(name, partial(post.delivered, self.runner, gather))
        made = [
            work.add(name, unpack, *mail, turn=at)
            for at, mail in enumerate(post.routed(work, name, sources, self._runs(count)))
        ]
        work.leaves += [node.key for node in made]
        return self._unzip(work, name, made)

    def evaluate(
        self, work: Work, fetched: Sequence[TaskRef] = (), kept: Sequence[TaskRef] = ()
    ) -> tuple[list[Any], list[Any]]:
        wanted = [node.key for node in (*fetched, *kept)]
        keys = list(dict.fromkeys([*wanted, *work.leaves]))
        futures = dict(zip(keys, self._submit(work.graph, keys, self._places(work.turns, work.anchors)), strict=True))
        # A future of a leaf would pin its result in memory, so it is dropped as soon as it has told of that.
        self._await([futures[key] for key in work.leaves], set(wanted))
        roots = [futures[node.key] for node in fetched]
        if self._news is not None:
            self._listen(roots, self._news)
        with self._failures():
            values = [box.value for box in self.client.gather(roots)] if roots else []
        return values, [futures[node.key] for node in kept]

    def held(self, runs: Sequence[tuple[range, Any]], refs: Sequence[Any]) -> Held[Any]:
        return self._held(refs, (len(run) for run, _ in runs))

    @contextmanager
    def reporting(self) -> Iterator[Report]:
        """The scheduler never forgets a topic, so all of a client's solves share one."""
        topic, name = f"hdfe-{self.client.id}", uuid.uuid4().hex
        with _CONFIGURING:
            if self.client not in _SUBSCRIBED:
                _SUBSCRIBED.add(self.client)
                self.client.subscribe_topic(topic, _pass_on)
        _NEWS[name] = self._news = queue.SimpleQueue()
        try:
            yield _Reporter(topic, name)
        finally:
            self._news = None
            del _NEWS[name]

    def resume(self) -> bool:
        is_lost = any(future.status in ("cancelled", "error") for future in self._items)
        return self.client.status == "running" and not is_lost

    def _live(self) -> list[Any]:
        return [item for items in self._items.values() for item in items]

    def _free(self, refs: list[Any]) -> None:
        for item in refs:
            if (items := self._items.get(item.run)) is not None:
                items.discard(item)
                if not items:
                    del self._items[item.run]
                    item.run.release()

    def _size(self, refs: list[Any]) -> int:
        futures = list({item.run for item in refs})
        with self._failures():
            for _ in as_completed([own for own in futures if own.status != "finished"], loop=self.client.loop):
                pass
        with suppress(KeyError):  # a worker has just been lost
            return sum(self.client.nbytes([future.key for future in futures], summary=False).values())
        return 0

    def close(self) -> None:
        self._items.clear()
        for future in list(self._loose):
            future.release()
        self.memo.clear()

    def make_room(self, size: int) -> None:
        self.memo.shed((self.capacity.solver_bytes - size) / 2)

    @property
    def spilled_bytes(self) -> None:
        return None

    def _runs(self, count: int) -> list[range]:
        """A few for each thread, so that a slow one holds up no round for long; more if those would not fit."""
        threads, runs = self.capacity.threads, count
        if self._expected is not None:
            wanted = threads * max(_RUNS_PER_THREAD, int(self._expected / self._run_bytes / threads) + 1)
            runs = count if count < 2 * wanted else wanted
        return [range(at * count // runs, (at + 1) * count // runs) for at in range(runs)]

    def _unzip(self, work: Work, name: str, pairs: Sequence[Any]) -> tuple[Held[Any], Held[Any]]:
        """Give the two halves of each run of pairs a future of their own. Nothing is opened for that."""
        if not pairs:
            return Held([]), Held([])
        counts = work.tree(f"{name}-count", [work.add(f"{name}-count", _count, own) for own in pairs], merge_all)
        halves = [
            work.add(f"{name}-{label}", _half, own, at) for at, label in enumerate(["index", "values"]) for own in pairs
        ]
        (sizes,), futures = self.evaluate(work, [counts], halves)
        return self._held(futures[: len(pairs)], sizes), self._held(futures[len(pairs) :], sizes)

    def _held(self, futures: Sequence[Any], sizes: Iterable[int]) -> Held[Any]:
        runs = [[Item(future, at) for at in range(size)] for future, size in zip(futures, sizes, strict=True)]
        self._loose.update(futures)
        self._items.update((run[0].run, set(run)) for run in runs if run)
        return Held(list(itertools.chain(*runs)))

    def _places(self, turns: dict[Any, int], anchors: dict[Any, Any]) -> dict[Any, str]:
        """The workers to prefer. One that is idle or new may still take another's tasks."""
        if not turns:
            return {}
        with self._failures():
            homes = self.client.who_has(list(set(anchors.values()))) if anchors else {}
            known = {key: own for key, anchor in anchors.items() if len(own := homes.get(anchor.key, ())) == 1}
            threads = self.client.nthreads() if len(known) < len(turns) else {}
        order = [own for _, own in sorted((at, own) for own, count in threads.items() for at in range(count))]
        found = {key: order[turn % len(order)] for key, turn in turns.items()} if order else {}
        for key, anchor in anchors.items():
            if (own := homes.get(anchor.key)) and found.get(key) not in own:
                found[key] = min(own)
        return found

    def _submit(self, graph: Graph, keys: list[Any], places: dict[Any, str]) -> list[Any]:
        """Dask would hash a plain graph with all that it carries, which a layered one spares."""
        wishes = {"workers": partial(_place_of, places), "allow_other_workers": True} if places else None
        layered = HighLevelGraph({"hdfe": MaterializedLayer(graph, annotations=wishes)}, {"hdfe": set()})
        with self._failures(), _configured():
            futures = list(self.client.get(layered, keys, sync=False)) if keys else []
        self._loose.update(futures)
        return futures

    def _await(self, futures: list[Any], wanted: set[Any] | None = None) -> None:
        with self._failures():
            for done, future in enumerate(as_completed(futures, loop=self.client.loop) if futures else (), 1):
                if future.status in ("error", "cancelled"):
                    future.result()
                if wanted is not None and future.key not in wanted:
                    future.release()
                self.tracker.tasks(done, len(futures))

    def _listen(self, futures: list[Any], news: queue.SimpleQueue[Any]) -> None:
        """Pass on what tasks report until they are done. Listeners expect to be called on this thread."""
        for future in futures:
            future.add_done_callback(lambda _: news.put(None))
        for _ in futures:
            while (event := news.get()) is not None:
                self.tracker.iteration(*event)

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise DeviceError(
                f"Workers died each time they ran the task {error.task}, most likely for lack of memory. "
                "Give them more, or pass a lower memory_limit to get smaller shards."
            ) from error
        except CancelledError as error:
            raise DeviceError(
                f"The cluster cancelled the fit's tasks ({error}). Check that it is still up. The rows of a stream are "
                "lost with their worker: write them as Parquet to survive that."
            ) from error


@contextmanager
def _configured() -> Iterator[None]:
    """For submitting a graph. Dask's configuration is global, so fits on other threads take turns."""
    # Frames and coefficients go in the graph on purpose: scattered data would die with its worker.
    with _CONFIGURING, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        yield


@dataclass(frozen=True)
class _Opaque:
    """A function that ``dask.delayed`` does not look into."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


@dataclass
class _Reporter:
    topic: str
    name: str
    last: float = -np.inf

    def __call__(self, number: int, residual: float, fraction: float) -> None:
        if time.monotonic() - self.last > _REPORT_SECONDS:
            self.last = time.monotonic()
            get_worker().log_event(self.topic, (self.name, number, float(residual), float(fraction)))


def _pass_on(event: tuple[float, Sequence[Any]]) -> None:
    if (news := _NEWS.get(event[1][0])) is not None:
        news.put(event[1][1:])


def _place_of(places: dict[Any, str], key: Any) -> list[str]:
    return [places[key]] if key in places else []


def _adopted(runner: Runner, function: Callable[[Any], Any], part: Any) -> Run:
    return _pairs(runner, [[function(part)]])


def _pairs(runner: Runner, results: Iterable[Iterable[tuple[Any, Any]]]) -> Run:
    return Run((runner.keep(light), runner.keep(heavy)) for pairs in results for light, heavy in pairs)


def _half(pairs: Run, at: int) -> Run:
    return Run(pair[at] for pair in pairs)


def _count(pairs: Run) -> list[int]:
    return [len(pairs)]
