"""Turns the keywords that say where a fit runs into an engine and a back end."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import dask
from dask.utils import parse_bytes

from hdfe_dask.backend import Backend
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DeviceError, FormulaError, HdfeError, require_choice
from hdfe_dask.gpu.probe import is_out_of_memory
from hdfe_dask.progress.display import listening
from hdfe_dask.progress.events import Tracker
from hdfe_dask.reduce import blas
from hdfe_dask.reduce.devices import choose_device
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.reduce.threads import ThreadEngine

_DEFAULTS = {"device": "auto", "precision": "float64", "progress": "auto"}
_CONNECT_SECONDS = 5
_WORKER_WAIT_SECONDS = 10
_DEVICE_SHARES = (1, 1 / 4, 1 / 16)

T = TypeVar("T")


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
                return work(runtime)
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
    settings = settings.resolved()
    limit = None if settings.memory_limit is None else int(settings.memory_limit)
    with ExitStack() as stack:
        client = connect(settings.client, stack)
        device_limit = _limit_in_bytes(dask.config.get("hdfe.device_memory_limit", None), "hdfe.device_memory_limit")
        device = choose_device(str(settings.device), client, device_limit)
        if device.room is not None:
            device = replace(device, room=int(device.room * device_share))
        tracker = Tracker(stack.enter_context(listening(settings.progress)))
        stack.enter_context(blas.single_threaded())
        engine: Engine
        if client is None:
            engine = ThreadEngine(device, limit, tracker)
        else:
            from hdfe_dask.reduce.cluster import ClusterEngine

            engine = ClusterEngine(client, device, limit, tracker)
        stack.callback(engine.close)
        yield Runtime(engine, str(settings.precision), device.notes)


def connect(client: Any, stack: ExitStack) -> Any:
    """The Dask client to use, with at least one worker; None for threads. A new one closes with ``stack``."""
    client = _connect(client, stack)
    try:
        if client is not None:
            client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
    except TimeoutError:
        raise DeviceError(
            "The cluster has no workers. Start some with `dask worker ADDRESS`, or scale it up."
        ) from None
    return client


def _connect(client: Any, stack: ExitStack) -> Any:
    if client is None and "distributed" not in sys.modules:
        return None
    from distributed import Client

    if client is None:
        try:
            return Client.current()
        except ValueError:
            return None
    if isinstance(client, Client):
        if client.status != "running":
            raise DeviceError("The Dask client is closed. Connect again, or leave out client to run in this process.")
        return client
    try:
        return stack.enter_context(Client(client, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TypeError) as error:
        raise DeviceError(
            f"Cannot reach a Dask scheduler at {client!r}: {error}. "
            "Check the address, and that the scheduler is running."
        ) from error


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
