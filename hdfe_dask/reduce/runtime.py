"""Turns the keywords that say where a fit runs into an engine and a back end."""

from __future__ import annotations

import gc
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import dask

from hdfe_dask import scratch
from hdfe_dask.backend import Backend
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DeviceError, HdfeError, require_choice
from hdfe_dask.gpu.probe import is_out_of_memory
from hdfe_dask.keywords import size_in_bytes
from hdfe_dask.progress.display import listening
from hdfe_dask.reduce import blas
from hdfe_dask.reduce.connection import connect
from hdfe_dask.reduce.devices import Device, choose_device
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.reduce.gauges import cluster_gauges, own_gauges
from hdfe_dask.reduce.levels import Diverged
from hdfe_dask.reduce.threads import ThreadEngine

_DEFAULTS = {"device": "auto", "precision": "float64", "progress": "auto"}
_MOST_REPEATS = 3
_DEVICE_SHARES = (1, 1 / 4, 1 / 16)

T = TypeVar("T")

AMBIENT: ContextVar[tuple[Any, Any] | None] = ContextVar("ambient", default=None)
"""Inside a job: the client and the listener that every call uses."""


@dataclass(frozen=True)
class Settings:
    """The keywords that every function takes. None stands for the default in ``dask.config`` under ``hdfe.``."""

    client: Any = None
    device: str | None = None
    memory_limit: str | int | None = None
    precision: str | None = None
    progress: Any = None

    def resolved(self) -> Settings:
        unset = [field.name for field in fields(self) if getattr(self, field.name) is None]
        full = replace(self, **{name: dask.config.get(f"hdfe.{name}", _DEFAULTS.get(name)) for name in unset})
        require_choice("device", full.device, ["auto", "cpu", "cuda"])
        require_choice("precision", full.precision, ["float64", "float32"])
        return replace(full, memory_limit=size_in_bytes(full.memory_limit, "memory_limit"))


@dataclass(frozen=True)
class Runtime:
    engine: Engine
    precision: str
    notes: tuple[str, ...]

    @property
    def backend(self) -> Backend:
        return self.engine.backend


class Station:
    """An engine that starts when it is first needed, and serves one call at a time until it is closed."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.turn, self._stack = threading.RLock(), ExitStack()
        self._started: tuple[Engine, Device, Callable[[], dict[str, Any]]] | None = None
        self._shares = list(_DEVICE_SHARES)
        self._finalizer: Any = None

    def run(self, work: Callable[[Runtime], T], settings: Settings) -> T:
        """``settings`` give the call's precision and progress. A GPU that runs out of memory starts again with less."""
        with self.turn:
            attempt = 0
            while True:
                on_device = False
                try:
                    with self.call(settings) as runtime:
                        on_device = runtime.backend is not CPU
                        return runtime.engine.tracker.conclude(work(runtime))
                except Diverged:
                    if (attempt := attempt + 1) > _MOST_REPEATS:
                        raise
                    self.close()
                    continue
                except (MemoryError, RuntimeError) as error:
                    if isinstance(error, HdfeError) or not (on_device and is_out_of_memory(error)):
                        raise
                    reason = str(error)
                self.close()
                gc.collect()  # the failed tasks' frames hold device arrays
                if len(self._shares) == 1:
                    raise DeviceError(
                        f"The GPU ran out of memory even with much smaller shards ({reason}). Stop what else is using "
                        "it, set hdfe.device_memory_limit in Dask's configuration to what is really free, or pass "
                        "device='cpu'."
                    )
                del self._shares[0]

    @contextmanager
    def call(self, settings: Settings) -> Iterator[Runtime]:
        """All that the call makes and the engine does not remember is freed on the way out, whatever happens."""
        settings, ambient = settings.resolved(), AMBIENT.get()
        if self._started is None or not self._started[0].resume():
            self.close()
            self._finalizer = weakref.finalize(self, _close, self._stack)
            self._started = self._start()
        engine, device, gauges = self._started
        with listening(settings.progress if ambient is None else ambient[1], gauges) as listener:
            engine.tracker.begin(listener)
            with blas.single_threaded(), engine.scope():
                yield Runtime(engine, str(settings.precision), device.notes)

    def close(self) -> None:
        """Free all that is held. A later call starts afresh."""
        with self.turn:
            self._started = None
            if self._finalizer is not None:
                self._finalizer.detach()
            self._stack.close()

    def _start(self) -> tuple[Engine, Device, Callable[[], dict[str, Any]]]:
        scratch.sweep(scratch.folder(), scratch.PREFIX)
        settings, ambient = self.settings.resolved(), AMBIENT.get()
        limit = None if settings.memory_limit is None else int(settings.memory_limit)
        client = connect(settings.client if ambient is None else ambient[0], self._stack)
        device_limit = size_in_bytes(dask.config.get("hdfe.device_memory_limit", None), "hdfe.device_memory_limit")
        device = choose_device(str(settings.device), client, device_limit)
        if device.room is not None:
            device = replace(device, room=int(device.room * self._shares[0]))
        engine: Engine
        if client is None:
            engine = ThreadEngine(device, limit)
        else:
            from hdfe_dask.reduce.cluster import ClusterEngine  # `distributed` is slow to import

            engine = ClusterEngine(client, device, limit)
        self._stack.callback(engine.close)
        return (
            engine,
            device,
            lambda: own_gauges(limit, engine.spilled_bytes) if client is None else cluster_gauges(client),
        )


def run(settings: Settings, work: Callable[[Runtime], T]) -> T:
    """Do ``work`` on an engine of its own."""
    with closing(Station(settings)) as station:
        return station.run(work, settings)


@contextmanager
def start(settings: Settings) -> Iterator[Runtime]:
    """An engine for the length of a block."""
    with closing(Station(settings)) as station, station.call(settings) as runtime:
        yield runtime


def _close(stack: ExitStack) -> None:
    """The collector may run this on any thread, and neither a pool's nor a client's own can wait for itself."""
    here = threading.current_thread()
    if here is threading.main_thread():
        stack.close()
    else:
        threading.Thread(target=stack.close, name="hdfe-close").start()
