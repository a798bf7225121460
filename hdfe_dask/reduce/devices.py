"""Chooses between the CPU and the GPU. On a cluster the workers are asked, since the client may have no GPU."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from hdfe_dask.backend import Backend
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DeviceError
from hdfe_dask.gpu import CUDA
from hdfe_dask.gpu.probe import probe

T = TypeVar("T")

HERE = "this process"


@dataclass(frozen=True)
class Device:
    """``room`` is the bytes of the smallest GPU that a fit may use; None on the CPU."""

    backend: Backend
    room: int | None = None
    notes: tuple[str, ...] = ()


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
    return {HERE: question()} if client is None else dict(client.run(_off_the_loop, question))


async def _off_the_loop(question: Callable[[], T]) -> T:
    """Compiling kernels takes seconds, during which a worker must keep answering its scheduler."""
    return await asyncio.to_thread(question)
