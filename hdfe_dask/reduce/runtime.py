"""Turns the keywords that say where a fit runs into an engine and a back end."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import dask
from dask.utils import parse_bytes

from hdfe_dask.backend import Backend
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DeviceError, FormulaError, require_choice
from hdfe_dask.progress.display import listening
from hdfe_dask.progress.events import Tracker
from hdfe_dask.reduce import blas
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.reduce.threads import ThreadEngine

_DEFAULTS = {"device": "auto", "precision": "float64", "progress": "auto"}
_CONNECT_SECONDS = 5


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
        return replace(full, memory_limit=_limit_in_bytes(full.memory_limit))


@dataclass(frozen=True)
class Runtime:
    engine: Engine
    backend: Backend
    precision: str
    memory_limit: int | None


@contextmanager
def start(settings: Settings) -> Iterator[Runtime]:
    """An engine for the length of one call; all that it holds is freed on the way out, whatever happens."""
    settings = settings.resolved()
    limit = None if settings.memory_limit is None else int(settings.memory_limit)
    if settings.device == "cuda":
        raise DeviceError("device='cuda' cannot be had: this version has CPU kernels only. Pass device='cpu'.")
    with ExitStack() as stack:
        client = _connect(settings.client, stack)
        tracker = Tracker(stack.enter_context(listening(settings.progress)))
        stack.enter_context(blas.single_threaded())
        engine: Engine
        if client is None:
            engine = ThreadEngine(limit, tracker)
        else:
            from hdfe_dask.reduce.cluster import ClusterEngine

            engine = ClusterEngine(client, limit, tracker)
        stack.callback(engine.close)
        yield Runtime(engine, CPU, str(settings.precision), limit)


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


def _limit_in_bytes(limit: str | int | None) -> int | None:
    if limit is None:
        return None
    try:
        size = int(parse_bytes(limit))
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = 0
    if size < 1024:
        raise FormulaError(f"memory_limit={limit!r} is not a usable size. Give it with a unit, as in '2GB'.")
    return size
