"""Finds the Dask client to use, and checks that its cluster can do our work."""

from __future__ import annotations

import pkgutil
import sys
from contextlib import ExitStack, suppress
from typing import Any

import dask
from dask.utils import parse_timedelta

from hdfe_dask.errors import DeviceError, FormulaError
from hdfe_dask.version import __version__

_CONNECT_SECONDS = 4
_WORKER_WAIT_SECONDS = 8
_COMING_SECONDS = 900  # for a cluster that has asked for workers
_VERSION = "hdfe_dask.version:__version__"


def connect(client: Any, stack: ExitStack) -> Any:
    """The client, with at least one worker; None for threads. A new one closes with ``stack``."""
    client = find_client(client, stack)
    if client is None:
        return None
    if not client.nthreads():
        _await_worker(client, stack)
    # The question must come from the standard library, since the answer may be that we are not there.
    found = {
        f"The worker {at}": answer
        for at, answer in client.run(pkgutil.resolve_name, _VERSION, on_error="return").items()
    }
    try:
        found["The scheduler"] = client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
    except ImportError as error:
        found["The scheduler"] = error
    for place, answer in found.items():
        if isinstance(answer, (str, ImportError, AttributeError)) and answer != __version__:
            has = f"has hdfe-dask {answer}" if isinstance(answer, str) else f"cannot import hdfe-dask ({answer})"
            raise DeviceError(
                f"{place} {has}, and this process has {__version__}. Install that version there, and restart it."
            )
    return client


def _await_worker(client: Any, stack: ExitStack) -> None:
    """An adaptive cluster starts workers only for tasks, and keeps one while it holds a result."""
    stack.callback(client.submit(int, pure=False).release)
    patience = dask.config.get("hdfe.worker_wait", None)
    try:
        seconds = _WORKER_WAIT_SECONDS if patience is None else parse_timedelta(patience)
    except (ValueError, KeyError, TypeError, IndexError):
        raise FormulaError(f"The setting hdfe.worker_wait={patience!r} must be a time, such as '10min'.") from None
    for attempt in range(2):
        with suppress(TimeoutError):
            client.wait_for_workers(1, timeout=_COMING_SECONDS if attempt else seconds)
            return
        if patience is not None or not getattr(client.cluster, "plan", None):
            break
    raise DeviceError(
        "The cluster has no workers. Start some with `dask worker ADDRESS`, or scale it up. If it starts them on "
        "demand, allow it longer with the setting hdfe.worker_wait, such as '10min'."
    )


def find_client(client: Any, stack: ExitStack) -> Any:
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
            raise DeviceError(
                "The Dask client is closed. Connect again, or leave out client to run in this process. A fit that was "
                "made on it moves with fit.with_data(data)."
            )
        return client
    try:
        return stack.enter_context(Client(client, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cure = " A tls:// address needs the authority's file, and a certificate and key that it signed."
        raise DeviceError(
            f"Cannot reach a Dask scheduler at {client!r}: {error}. Check the address, and that the scheduler "
            "is running." + cure * str(client).startswith("tls")
        ) from error
