"""The engine on Dask's threaded scheduler, inside the caller's process."""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef

from hdfe_dask import scratch
from hdfe_dask.backend import Backend
from hdfe_dask.cpu import CPU
from hdfe_dask.progress.events import Tracker
from hdfe_dask.reduce import memory
from hdfe_dask.reduce.device_store import DeviceStore
from hdfe_dask.reduce.devices import Device
from hdfe_dask.reduce.engine import LEAST_TASK_BYTES, A, B, Capacity, Engine, Held, T, solve_size, task_size
from hdfe_dask.reduce.memo import Memo
from hdfe_dask.reduce.store import Slot, Store
from hdfe_dask.reduce.work import Graph, Work

_MUCH = 256 << 20
_GPU_THREADS = 2  # one copies while the other computes


class ThreadEngine(Engine):
    """Of the memory that ``limit`` leaves, up to a third is for running tasks and about half for held values."""

    scheduler = "threads"

    def __init__(self, device: Device, limit: int | None) -> None:
        if limit is not None:
            memory.give_back()
        memory.reuse_small_blocks()
        start = memory.resident()
        room = memory.free() // 2 if limit is None else max(limit - start, 0)
        threads = max(1, min(dask.config.get("num_workers", None) or CPU_COUNT, room // (3 * LEAST_TASK_BYTES)))
        if device.room is not None:
            threads = min(threads, _GPU_THREADS)
        task_bytes = task_size(room // (3 * threads), device.room, threads)
        self._spare = int(0.85 * room) - threads * max(task_bytes, LEAST_TASK_BYTES)
        solves = solve_size(self._spare, None), solve_size(self._spare, device.room)
        self.capacity = Capacity(1, threads, task_bytes, *solves)
        self.backend = self.own_backend = device.backend
        self.tracker = Tracker()
        host = self._spare, start + int(0.72 * room), scratch.folder()
        self._store = Store(*host) if device.room is None else DeviceStore(device.resident, *host)
        self.runner = _Runner(self.backend, self._store)
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="hdfe")
        kept = self.capacity.solver_bytes
        self.memo = Memo(self._store.free, _size, kept // 2, kept, kept + scratch.free_bytes() / 2)

    def hold(self, items: Sequence[T]) -> Held[T]:
        return Held([Slot(item) for item in items])

    def adopt(
        self, name: str, function: Callable[[Any], tuple[A, B]], delayed: Sequence[Any]
    ) -> tuple[Held[A], Held[B]]:
        step = partial(self.runner, lambda part: self._keep_pair(function(part)))
        keep = dask.delayed(step, pure=False, name=f"{name}-{uuid.uuid4().hex}")
        return _unzip(dask.compute(*map(keep, delayed), scheduler="threads", pool=self._pool))

    def receive(self, name: str, pairs: Iterable[tuple[A, B]]) -> tuple[Held[A], Held[B]]:
        return _unzip(list(map(self._keep_pair, pairs)))

    def expand(
        self, name: str, function: Callable[..., Iterable[tuple[A, B]]], *inputs: Held[Any]
    ) -> tuple[Held[A], Held[B]]:
        lists = self._map(name, lambda *items: list(map(self._keep_pair, function(*items))), inputs)
        return _unzip([pair for pairs in lists for pair in pairs])

    def exchange(
        self,
        name: str,
        split: Callable[..., Iterable[Sequence[tuple[int, T]]]],
        gather: Callable[[list[T]], tuple[A, B]],
        count: int,
        *inputs: Held[Any],
    ) -> tuple[Held[A], Held[B]]:
        mail = self._posted(name, split, inputs)
        pairs = self._map(name, lambda slots: self._keep_pair(self._delivered(gather, slots)), [mail])
        if self._store.used > _MUCH:
            memory.give_back()
        return _unzip(pairs)

    def exchange_beside(
        self,
        name: str,
        split: Callable[..., Iterable[Sequence[tuple[int, T]]]],
        gather: Callable[[Any, list[T]], tuple[A, B]],
        count: int,
        anchors: Held[Any],
        *inputs: Held[Any],
    ) -> tuple[Held[A], Held[B]]:
        mail = self._posted(name, split, inputs)
        return self.expand_beside(
            name, lambda anchor, slots: self._delivered(partial(gather, anchor), slots), anchors, mail
        )

    def _delivered(self, gather: Callable[[list[Any]], T], slots: list[Slot]) -> T:
        parcels = self._store.take(slots)
        with self.backend.running():  # they were made on other streams, and must outlive this one's work
            return gather(parcels)

    def _posted(self, name: str, split: Callable[..., Any], inputs: Sequence[Held[Any]]) -> Held[list[Slot]]:
        """The parcels of each destination that has any."""
        token = uuid.uuid4().hex

        def post(batch: Sequence[tuple[int, T]]) -> list[tuple[int, Slot]]:
            slots = self._store.put_many([(f"{token}-{to}", parcel) for to, parcel in batch])
            return [(to, slot) for (to, _), slot in zip(batch, slots, strict=True)]

        boxes: dict[int, list[Slot]] = defaultdict(list)
        for batches in self._map(f"{name}-split", lambda *items: list(map(post, split(*items))), inputs):
            for batch in batches:
                for to, slot in batch:
                    boxes[to].append(slot)
        return self.hold([boxes[to] for to in sorted(boxes)])

    def resume(self) -> bool:
        self._store.allow(self._spare - self.memo.memory)
        return True

    def _live(self) -> list[Any]:
        return self._store.slots

    def _free(self, refs: list[Any]) -> None:
        self._store.free(refs)

    def close(self) -> None:
        self._store.close(partial(self._pool.shutdown, wait=True, cancel_futures=True))
        self.memo.clear()

    def make_room(self, size: int) -> None:
        self.memo.shed((self.capacity.solver_bytes - size) / 2)
        self._store.shrink(self._spare - size - self.memo.memory)
        if size > self._spare / 4:
            memory.give_back()

    @property
    def spilled_bytes(self) -> int:
        return self._store.spilled

    def evaluate(
        self, work: Work, fetched: Sequence[TaskRef] = (), kept: Sequence[TaskRef] = ()
    ) -> tuple[list[Any], list[Any]]:
        keys, before = [node.key for node in (*fetched, *kept)], self._store.used
        values = list(self._compute(work.graph, work.leaves, keys)) if keys else []
        if self._store.used - before > _MUCH:
            memory.give_back()  # NumPy cannot use what Arrow's allocator has kept from reading
        return values[: len(fetched)], list(map(Slot, values[len(fetched) :]))

    def held(self, runs: Sequence[tuple[range, Any]], refs: Sequence[Any]) -> Held[Any]:
        return Held([slot for run in refs for slot in run.value])

    def _keep_pair(self, pair: tuple[Any, Any]) -> tuple[Slot, Slot]:
        return self._store.put(pair[0]), self._store.put(pair[1])

    def _map(self, name: str, function: Callable[..., Any], inputs: Sequence[Held[Any]]) -> list[Any]:
        runs = (work := self.work()).each(name, function, inputs, lambda _, results: list(results))
        return [result for own in self.evaluate(work, [node for _, node in runs])[0] for result in own]

    def _compute(self, graph: Graph, leaves: list[Any], keys: list[Any]) -> Any:
        waiting = set(leaves)

        def after(key: Any, *_: Any) -> None:
            if key in waiting:
                waiting.remove(key)
                self.tracker.tasks(len(leaves) - len(waiting), len(leaves))

        # One leaf makes a chain, which costs more to schedule than a small task does. A GPU's streams are the pool's.
        if len(leaves) <= 1 and self.backend == CPU:
            values: dict[Any, Any] = {}
            for key, node in graph.items():
                values[key] = node(values)
                after(key)
            return [values[key] for key in keys]
        return dask.threaded.get(graph, keys, pool=self._pool, callbacks=[(None, None, None, after, None)])


@dataclass(frozen=True)
class _Runner:
    backend: Backend
    store: Store

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self.backend.running():
            opened = list(map(self.open, arguments))
            return function(*opened)

    def keep(self, value: Any) -> Slot:
        return self.store.put(value)

    def carry(self, value: Any) -> Any:
        return value

    def open(self, kept: Any) -> Any:
        return self.store.load(kept) if isinstance(kept, Slot) else kept


def _size(slots: list[Slot]) -> int:
    return sum(slot.size for slot in slots)


def _unzip(pairs: Sequence[tuple[Slot, Slot]]) -> tuple[Held[Any], Held[Any]]:
    return Held([light for light, _ in pairs]), Held([heavy for _, heavy in pairs])
