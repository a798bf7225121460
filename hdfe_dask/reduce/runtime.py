"""Turns the keywords that say where a fit runs into an engine and a back end."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import dask
from dask.utils import parse_bytes

from hdfe_dask import scratch
from hdfe_dask.backend import Backend
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DeviceError, FormulaError, HdfeError, require_choice
from hdfe_dask.gpu.probe import is_out_of_memory
from hdfe_dask.progress.display import listening
from hdfe_dask.progress.events import Tracker
from hdfe_dask.reduce import blas
from hdfe_dask.reduce.connection import connect
from hdfe_dask.reduce.devices import choose_device
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.reduce.gauges import cluster_gauges, own_gauges
from hdfe_dask.reduce.threads import ThreadEngine

_DEFAULTS = {"device": "auto", "precision": "float64", "progress": "auto"}
_DEVICE_SHARES = (1, 1 / 4, 1 / 16)

T = TypeVar("T")

AMBIENT: ContextVar[tuple[Any, Any] | None] = ContextVar("ambient", default=None)
"""Inside a job: the client and the listener that every call uses."""

LEFTOVERS: list[Any] = []
"""What an earlier call keeps in memory in case it is wanted. The next call needs that room more."""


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
        return replace(full, memory_limit=_limit_in_bytes(full.memory_limit, "memory_limit"))


@dataclass(frozen=True)
class Runtime:
    engine: Engine
    precision: str
    notes: tuple[str, ...]

    @property
    def backend(self) -> Backend:
        return self.engine.backend


def run(settings: Settings, work: Callable[[Runtime], T]) -> T:
    """Do ``work`` on an engine of its own. When a GPU runs out of memory, start again with less on it."""
    for share in _DEVICE_SHARES:
        on_device = False
        try:
            with start(settings, share) as runtime:
                on_device = runtime.backend is not CPU
                return runtime.engine.tracker.conclude(work(runtime))
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, HdfeError) or not (on_device and is_out_of_memory(error)):
                raise
            reason = str(error)
        gc.collect()  # the failed tasks' frames hold device arrays
    raise DeviceError(
        f"The GPU ran out of memory even with much smaller shards ({reason}). Stop what else is using it, set "
        "hdfe.device_memory_limit in Dask's configuration to what is really free, or pass device='cpu'."
    )


@contextmanager
def start(settings: Settings, device_share: float = 1.0) -> Iterator[Runtime]:
    """An engine for the length of one call; all that it holds is freed on the way out, whatever happens."""
    LEFTOVERS.clear()
    scratch.sweep(scratch.folder(), scratch.PREFIX)
    settings = settings.resolved()
    if (ambient := AMBIENT.get()) is not None:
        settings = replace(settings, client=ambient[0], progress=ambient[1])
    limit = None if settings.memory_limit is None else int(settings.memory_limit)
    engine: Engine
    with ExitStack() as stack:
        client = connect(settings.client, stack)
        device_limit = _limit_in_bytes(dask.config.get("hdfe.device_memory_limit", None), "hdfe.device_memory_limit")
        device = choose_device(str(settings.device), client, device_limit)
        if device.room is not None:
            device = replace(device, room=int(device.room * device_share))

        def gauges() -> dict[str, Any]:
            return own_gauges(limit, engine.spilled_bytes) if client is None else cluster_gauges(client)

        tracker = Tracker(stack.enter_context(listening(settings.progress, gauges)))
        stack.enter_context(blas.single_threaded())
        if client is None:
            engine = ThreadEngine(device, limit, tracker)
        else:
            from hdfe_dask.reduce.cluster import ClusterEngine

            engine = ClusterEngine(client, device, limit, tracker)
        stack.callback(engine.close)
        yield Runtime(engine, str(settings.precision), device.notes)


def _limit_in_bytes(limit: str | int | None, name: str) -> int | None:
    if limit is None:
        return None
    try:
        size = int(parse_bytes(limit))
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = 0
    if size < 1024:
        raise FormulaError(f"{name}={limit!r} is not a usable size. Give it with a unit, as in '2GB'.")
    return size
