"""Wrappers that tell a cluster's workers how large held values are, where they lie, and how to move them.

Dask would count a dataclass of arrays as a few bytes. Values on a GPU lie in the worker's own `DeviceStore`, and
dask-cuda is told to leave them there, because its spilling would move all the data in every pass.
"""

from __future__ import annotations

import atexit
import functools
import importlib
import io
import pickle
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask.sizeof import sizeof
from distributed import get_worker
from distributed.protocol.cuda import cuda_deserialize, cuda_serialize

from hdfe_dask import scratch
from hdfe_dask.backend import Backend
from hdfe_dask.cpu import CPU
from hdfe_dask.gpu.launch import cupy, synchronize, typed
from hdfe_dask.gpu.transport import Offloaded, put_together, take_apart
from hdfe_dask.reduce import blas, memory
from hdfe_dask.reduce.device_store import DeviceStore
from hdfe_dask.reduce.work import Run

_lock = threading.Lock()


@dataclass(frozen=True)
class Box:
    value: Any


@dataclass(frozen=True)
class DeviceBox(Box):
    """Holds `Lodged` values."""


@dataclass(frozen=True)
class Rooms:
    """The bytes of held values that a worker keeps on its GPU, and in its host's memory."""

    device: int
    host: int


class Lodged:
    """A value with arrays on a GPU, which is in this process's store for as long as this lasts."""

    def __init__(self, rooms: Rooms, value: Any) -> None:
        with _lock:
            self._store = _store(cupy())
        self._store.device_capacity, self.rooms = rooms.device, rooms
        self._store.allow(rooms.host)
        self._slot = self._store.put(value.restore() if isinstance(value, Offloaded) else value)
        self.size = self._slot.size
        weakref.finalize(self, self._store.free, [self._slot])

    def load(self) -> Any:
        return self._store.load(self._slot)

    def __reduce__(self) -> tuple[Any, ...]:
        value = self._store.as_it_lies(self._slot)
        return Lodged, (self.rooms, value if isinstance(value, Offloaded) else Offloaded.of(value))


@dataclass(frozen=True)
class WorkerRunner:
    """A `hdfe_dask.reduce.work.Runner`. Each task's result is a `Box`."""

    backend: Backend
    rooms: Rooms

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Box:
        _tune_memory()
        with blas.single_threaded(), self.backend.running():
            opened = [self.open(own.value) if isinstance(own, Box) else own for own in arguments]
            result = function(*opened)
            result = result if isinstance(result, Run) else self.keep(result)
        return DeviceBox(result) if self.backend != CPU and _Measure.of(result).lodged else Box(result)

    def keep(self, value: Any) -> Any:
        return Lodged(self.rooms, value) if self.backend != CPU and take_apart(value)[1] else value

    carry = keep

    def open(self, kept: Any) -> Any:
        return kept.load() if isinstance(kept, Lodged) else kept


@functools.cache
def _tune_memory() -> None:
    memory.reuse_small_blocks()
    with suppress(ValueError):  # not on a worker
        if limit := get_worker().memory_manager.memory_limit:
            memory.trim_above(limit // 2)


@functools.cache
def _store(library: Any) -> DeviceStore:
    """It spills into the worker's own folder, which goes when the worker does."""
    with suppress(ImportError):  # a plain worker with a GPU also spills by size, which is only slow
        importlib.import_module("dask_cuda.is_spillable_object").is_spillable_object.register(DeviceBox, lambda _: True)
    try:
        folder = Path(get_worker().local_directory)
    except ValueError:  # the first value may arrive outside a task
        folder = scratch.folder()
    store = DeviceStore(0, 0, sys.maxsize, folder)
    atexit.register(store.close, lambda: None)
    return store


class _Measure(pickle.Pickler):
    """Counts the bytes of a value without moving any."""

    size = lodged = 0

    @staticmethod
    def of(value: Any) -> _Measure:
        buffers: list[pickle.PickleBuffer] = []
        found = _Measure(header := io.BytesIO(), protocol=5, buffer_callback=buffers.append)
        found.dump(value)
        found.size += header.tell() + sum(buffer.raw().nbytes for buffer in buffers)
        return found

    def reducer_override(self, item: Any) -> Any:
        if not isinstance(item, Lodged):
            return NotImplemented
        self.size, self.lodged = self.size + item.size, self.lodged + 1
        return tuple, ()


def _to_device_frames(held: DeviceBox) -> tuple[dict[str, Any], list[Any]]:
    """For transports that send device memory, such as UCX."""
    header, arrays = take_apart(held.value, {Lodged: lambda own: (Lodged, (own.rooms, own.load()))})
    frames = [typed(array, array.dtype).reshape(-1).view("uint8") for array in arrays if array.size]
    synchronize()
    return {"pickle": header, "arrays": [(array.dtype.str, array.shape) for array in arrays]}, frames


def _from_device_frames(header: dict[str, Any], frames: list[Any]) -> DeviceBox:
    xp, rest = cupy(), iter(frames)
    arrays = [
        xp.asarray(next(rest)).view(dtype).reshape(tuple(shape)) if all(shape) else xp.empty(tuple(shape), dtype)
        for dtype, shape in header["arrays"]
    ]
    return DeviceBox(put_together(header["pickle"], arrays))


sizeof.register(Box, lambda held: _Measure.of(held.value).size)
cuda_serialize.register(DeviceBox, _to_device_frames)
cuda_deserialize.register(DeviceBox, _from_device_frames)
