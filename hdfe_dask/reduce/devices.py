"""Chooses between the CPU and the GPU. On a cluster the workers are asked, since the client may have no GPU."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from hdfe_dask.backend import Backend
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DeviceError
from hdfe_dask.gpu import CUDA
from hdfe_dask.gpu.cluster import RESIDENT_SHARE
from hdfe_dask.gpu.probe import probe

T = TypeVar("T")

HERE = "this process"

_TRIES = 5


@dataclass(frozen=True)
class Device:
    """``room`` is the bytes of the smallest GPU that a fit may use; None on the CPU."""

    backend: Backend
    room: int | None = None
    notes: tuple[str, ...] = ()

    @property
    def resident(self) -> int:
        """The bytes of held values that may stay on it. The rest is for running tasks and for the solver."""
        return int(RESIDENT_SHARE * (self.room or 0))


def choose_device(wanted: str, client: Any, limit: int | None) -> Device:
    if wanted == "cpu":
        return Device(CPU)
    probes = ask(client, probe)
    lacking = {place: found for place, found in probes.items() if found.problem}
    if not lacking:
        return Device(CUDA, min([found.room for found in probes.values()] + ([limit] if limit else [])))
    place, found = max(lacking.items(), key=lambda entry: entry[1].faulty)
    where = "" if client is None else f" on {len(lacking)} of {len(probes)} workers, among them {place}"
    if wanted == "cuda":
        raise DeviceError(f"device='cuda' cannot be had{where}: {found.problem}")
    surprising = found.faulty or len(lacking) < len(probes)
    return Device(
        CPU, notes=(f"The CPU was used, because CUDA cannot be had{where}: {found.problem}",) if surprising else ()
    )


def ask(client: Any, question: Callable[[], T]) -> dict[str, T]:
    """The answer of each worker, or with no client that of this process."""
    if client is None:
        return {HERE: question()}
    for _ in range(_TRIES):
        answers = client.run(_off_the_loop, question, on_error="return")
        # A worker that dies meanwhile is no reason to stop.
        answers = {
            at: found for at, found in answers.items() if not isinstance(found, (OSError, asyncio.CancelledError))
        }
        for error in (found for found in answers.values() if isinstance(found, Exception)):
            raise error
        if answers:
            return answers
        time.sleep(1)
    raise DeviceError(
        "No worker of the cluster answers. Check that they are running, and can be reached by the scheduler."
    )


async def _off_the_loop(question: Callable[[], T]) -> T:
    """Compiling kernels takes seconds, during which a worker must keep answering its scheduler."""
    return await asyncio.to_thread(question)
