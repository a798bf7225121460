"""The engine on a ``distributed`` cluster.

Held values are futures with their lineage, and only a stream is scattered, so whatever else a lost worker held is
computed again. Workers spill by Dask's own rules and share nothing but the input.
"""

from __future__ import annotations

import itertools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.task_spec import DataNode, Task, TaskRef
from distributed import Client, KilledWorker, as_completed

from hdfe_dask.backend import Backend
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DeviceError
from hdfe_dask.progress.events import Tracker
from hdfe_dask.reduce import blas, memory
from hdfe_dask.reduce.boxes import Box, box
from hdfe_dask.reduce.devices import Device
from hdfe_dask.reduce.engine import A, B, Capacity, Engine, Graph, Held, T
from hdfe_dask.reduce.held import flattened
from hdfe_dask.reduce.memo import Memo

_MOST_PAIRS = 4096
_CONFIGURING = threading.RLock()


class ClusterEngine(Engine):
    """``limit``, if given, caps what is assumed of each worker's memory; the workers' own limits apply anyway."""

    scheduler = "distributed"

    def __init__(self, client: Client, device: Device, limit: int | None) -> None:
        while not (workers := list(client.scheduler_info(n_workers=-1)["workers"].values())):
            client.wait_for_workers(1)  # the last one has just died
        here = memory.free() // 2
        shares = [min(worker["memory_limit"] or here, limit or np.inf) / worker["nthreads"] for worker in workers]
        self.capacity = Capacity(
            workers=len(workers),
            threads=sum(worker["nthreads"] for worker in workers),
            task_bytes=int(np.clip(min(shares) / 4, 48 << 20, 1 << 30)),
            solver_bytes=int(max(min(here, min(shares) / 2), 192 << 20)),
            shard_scale=2,  # a shuffle has a task for each pair of shards, and a task costs milliseconds
            is_in_process=False,
        ).within(device.room, max(worker["nthreads"] for worker in workers))
        self.backend, self.own_backend, self.tracker = device.backend, CPU, Tracker()
        self.client = client
        self._futures: dict[Any, Any] = {}
        room = int(sum(share * worker["nthreads"] for share, worker in zip(shares, workers, strict=True)) / 2)
        self.memo = Memo(self._free, self._size, self.capacity.solver_bytes // 2, room, np.inf)

    def hold(self, items: Sequence[T]) -> Held[T]:
        name = f"input-{uuid.uuid4().hex}"
        graph = {(name, i): DataNode((name, i), Box(item)) for i, item in enumerate(items)}
        return Held(self._submit(graph, list(graph)))

    def adopt(
        self, name: str, function: Callable[[Any], tuple[A, B]], delayed: Sequence[Any]
    ) -> tuple[Held[A], Held[B]]:
        token = uuid.uuid4().hex
        step = dask.delayed(partial(self._runner, partial(_kept, self.backend, partial(_one, function))), pure=False)
        with self._failures(), _configured({}):
            made = self.client.compute(
                [step(part, dask_key_name=(f"{name}-{token}", i)) for i, part in enumerate(delayed)]
            )
        return self._unzip(name, Held(self._await(self._track(made))))

    def receive(self, name: str, pairs: Iterable[tuple[A, B]]) -> tuple[Held[A], Held[B]]:
        light, heavy = [], []
        with self._failures():
            for small, large in pairs:
                light.append(small)
                heavy += self._track(self.client.scatter([Box(large)], hash=False))
        return self.hold(light), Held(heavy)

    def transform(self, name: str, function: Callable[..., T], *inputs: Held[Any]) -> Held[T]:
        graph, leaves = self._map_graph(name, partial(_kept, self.backend, function), inputs)
        return Held(self._await(self._submit(graph, leaves)))

    def expand(
        self, name: str, function: Callable[..., Iterable[tuple[A, B]]], *inputs: Held[Any]
    ) -> tuple[Held[A], Held[B]]:
        return self._unzip(name, self.transform(name, partial(_listed, function), *inputs))

    def expand_beside(
        self, name: str, function: Callable[..., tuple[A, B]], anchors: Held[Any], *inputs: Held[Any]
    ) -> tuple[Held[A], Held[B]]:
        """Left to itself, the scheduler would choose the place of the largest input, and later tasks would move it."""
        task = partial(_kept, self.backend, partial(_one, function))
        homes, futures = self.client.who_has(list(anchors.refs)), dict[int, Any]()
        places = [next(iter(homes.get(ref.key, ())), None) for ref in anchors.refs]
        for place in dict.fromkeys(places):
            own = [at for at, home in enumerate(places) if home == place]
            graph, leaves = self._map_graph(name, task, [held.pick(own) for held in (anchors, *inputs)])
            options = {} if place is None else {"workers": [place], "allow_other_workers": True}
            futures.update(zip(own, self._submit(graph, leaves, **options), strict=True))
        return self._unzip(name, Held(self._await([futures[at] for at in sorted(futures)])))

    def exchange(
        self,
        name: str,
        split: Callable[..., Iterable[Sequence[tuple[int, T]]]],
        gather: Callable[[list[T]], tuple[A, B]],
        count: int,
        *inputs: Held[Any],
    ) -> tuple[Held[A], Held[B]]:
        """With few enough pairs of shards, each pair is a task, whose arrays travel uncopied and stay in memory."""
        if count * len(inputs[0]) > _MOST_PAIRS:
            return self._peer_to_peer(name, split, gather, count, *inputs)
        graph, sources = self._map_graph(f"{name}-split", partial(_kept, self.backend, partial(_sorted, split)), inputs)
        token, unpack = uuid.uuid4().hex, partial(_kept, self.backend, partial(_joined, gather))
        shared = f"{name}-arguments-{token}"
        graph[shared] = DataNode(shared, unpack)
        for to in range(count):
            keys = [(f"{name}-parcel-{token}", at, to) for at in range(len(sources))]
            graph |= {
                key: Task(key, _addressed, self.backend, TaskRef(own), to)
                for key, own in zip(keys, sources, strict=True)
            }
            graph[f"{name}-{token}", to] = Task(
                (f"{name}-{token}", to), self._runner, TaskRef(shared), *map(TaskRef, keys)
            )
        return self._unzip(
            name, Held(self._await(self._submit(graph, [(f"{name}-{token}", to) for to in range(count)])))
        )

    def _peer_to_peer(
        self, name: str, split: Callable[..., Any], gather: Callable[..., Any], count: int, *inputs: Held[Any]
    ) -> tuple[Held[Any], Held[Any]]:
        """Parcels travel as the rows of a Dask DataFrame, whose ``set_index`` needs only a task for each shard."""
        import dask.dataframe as dd

        token, (split, rows) = uuid.uuid4().hex, flattened(split, inputs)
        post = dask.delayed(_Opaque(partial(_post, split)), name=f"{name}-split-arguments-{token}", traverse=False)
        unpack = dask.delayed(
            _Opaque(partial(_kept, self.backend, partial(_unpack, gather))),
            name=f"{name}-arguments-{token}",
            traverse=False,
        )
        call = dask.delayed(self._runner, pure=False)
        frames = [call(post, i, *refs, dask_key_name=(f"{name}-split-{token}", i)) for i, refs in enumerate(rows)]
        with self._failures(), _configured({"dataframe.convert-string": False}):
            mail = dd.from_delayed(frames, meta=_envelopes(0, []), verify_meta=False)
            boxes = mail.set_index("to", divisions=list(range(count + 1)), shuffle_method="p2p").to_delayed()
            made = self.client.compute(
                [call(unpack, part, dask_key_name=(f"{name}-{token}", i)) for i, part in enumerate(boxes)]
            )
        return self._unzip(name, Held(self._await(self._track(made))))

    def resume(self) -> bool:
        is_lost = any(future.status in ("cancelled", "error") for future in self._futures.values())
        return self.client.status == "running" and not is_lost

    def _live(self) -> list[Any]:
        return list(self._futures.values())

    def _free(self, refs: list[Any]) -> None:
        for future in refs:
            self._futures.pop(future.key, None)
            future.release()

    def _size(self, refs: list[Any]) -> int:
        with self._failures():
            for _ in as_completed(refs, loop=self.client.loop):
                pass
        with suppress(KeyError):  # a worker has just been lost
            return sum(self.client.nbytes([future.key for future in refs], summary=False).values())
        return 0

    def close(self) -> None:
        self._free(self._live())
        self.memo.clear()

    def make_room(self, size: int) -> None:
        self.memo.shed((self.capacity.solver_bytes - size) / 2)

    @property
    def spilled_bytes(self) -> None:
        return None

    @property
    def _runner(self) -> Callable[..., Any]:
        return partial(_run, self.backend)

    def _compute(self, graph: Graph, leaves: list[Any], root: Any) -> Any:
        # A future of a leaf would pin its summary in memory, so only that of the root outlives its task.
        result, *watched = self._submit(graph, [root, *(leaf for leaf in leaves if leaf != root)])
        self._await(watched or [result], release=bool(watched))
        with self._failures():
            value = result.result()
        self.release(Held([result]))
        return value

    def _unzip(self, name: str, lists: Held[Any]) -> tuple[Held[Any], Held[Any]]:
        """Give the two parts of each pair in a collection of lists a future of their own."""
        counts, token = self.collect(f"{name}-count", len, lists), uuid.uuid4().hex
        places = [(future, i) for future, count in zip(lists.refs, counts, strict=True) for i in range(count)]
        graph = {}
        for part, label in enumerate(["index", "values"]):
            for position, (future, i) in enumerate(places):
                key = (f"{name}-{label}-{token}", position)
                graph[key] = Task(key, _pick, self.backend, TaskRef(future.key), i, part)
        futures = self._submit(graph, list(graph))
        self.release(lists)
        return Held(futures[: len(places)]), Held(futures[len(places) :])

    def _submit(self, graph: Graph, keys: list[Any], **options: Any) -> list[Any]:
        with self._failures(), _configured({}):
            return self._track(self.client.get(graph, keys, sync=False, **options)) if keys else []

    def _track(self, futures: Any) -> list[Any]:
        self._futures.update((future.key, future) for future in futures)
        return list(futures)

    def _await(self, futures: list[Any], release: bool = False) -> list[Any]:
        with self._failures():
            for done, future in enumerate(as_completed(futures, loop=self.client.loop), 1):
                if future.status in ("error", "cancelled"):
                    future.result()
                if release:
                    self.release(Held([future]))
                self.tracker.tasks(done, len(futures))
        return futures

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
def _configured(settings: dict[str, Any]) -> Iterator[None]:
    """For submitting a graph. Dask's configuration is global, so fits on other threads take turns."""
    # Frames and coefficients go in the graph on purpose: scattered data would die with its worker.
    with _CONFIGURING, dask.config.set(settings | {"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        yield


@dataclass(frozen=True)
class _Opaque:
    """A function that ``dask.delayed`` does not look into."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _run(backend: Backend, function: Callable[..., Any], *arguments: Any) -> Any:
    memory.reuse_small_blocks()
    with blas.single_threaded(), backend.running():
        return function(*(argument.value if isinstance(argument, Box) else argument for argument in arguments))


def _kept(backend: Backend, function: Callable[..., Any], *items: Any) -> Box:
    return box(backend, function(*items))


def _one(function: Callable[..., Any], *items: Any) -> list[Any]:
    return [function(*items)]


def _listed(function: Callable[..., Iterable[Any]], *items: Any) -> list[Any]:
    return list(function(*items))


def _pick(backend: Backend, pairs: Box, position: int, part: int) -> Box:
    return box(backend, pairs.value[position][part])


def _sorted(split: Callable[..., Iterable[Sequence[tuple[int, Any]]]], *items: Any) -> dict[int, list[Any]]:
    found: dict[int, list[Any]] = {}
    for to, parcel in itertools.chain.from_iterable(split(*items)):
        found.setdefault(to, []).append(parcel)
    return found


def _addressed(backend: Backend, parcels: Box, to: int) -> Box:
    return box(backend, parcels.value.get(to, []))


def _joined(gather: Callable[[list[Any]], Any], *lists: list[Any]) -> list[Any]:
    parcels = list(itertools.chain.from_iterable(lists))
    return [gather(parcels)] if parcels else []


def _envelopes(source: int, parcels: list[tuple[int, bytes]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "to": np.array([to for to, _ in parcels], np.int64),
            "source": np.full(len(parcels), source, np.int64),
            "number": np.arange(len(parcels)),
            "parcel": pd.Series([parcel for _, parcel in parcels], dtype=object),
        }
    )


def _post(split: Callable[..., Iterable[Sequence[tuple[int, Any]]]], source: int, *items: Any) -> pd.DataFrame:
    return _envelopes(
        source, [(to, pickle.dumps(parcel, protocol=5)) for batch in split(*items) for to, parcel in batch]
    )


def _unpack(gather: Callable[[list[Any]], Any], mail: pd.DataFrame) -> list[Any]:
    parcels = [pickle.loads(parcel) for parcel in mail.sort_values(["source", "number"])["parcel"]]
    return [gather(parcels)] if parcels else []
