"""Times one job in a fresh process, and watches that process's memory from outside."""

import contextlib
import multiprocessing
import time
import warnings
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import psutil


@dataclass(frozen=True)
class Result:
    seconds: float
    peak: float
    estimate: float
    error: float


@dataclass(frozen=True)
class Stopped:
    """A job with no result, and why."""

    reason: str
    seconds = float("inf")

    def __bool__(self) -> bool:
        return False


def measure(job: Any, warm_up: str, limit: float) -> Result | Stopped:
    """A job is cut off after ``limit`` seconds. Imports and ``warm_up`` are not timed.

    Its ``run`` gives an estimate and an error, after its own count of the seconds if it keeps one.
    """
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_work, args=(job, warm_up, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        watched, peak, deadline = psutil.Process(process.pid), 0, time.monotonic() + limit
        while not ours.poll(0.05):
            if time.monotonic() > deadline:
                return Stopped(f"cut off at {limit:.0f} s")
            if psutil.virtual_memory().available < 1e9:
                return Stopped("out of memory")
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(p.memory_info().rss for p in (watched, *watched.children(recursive=True))))
        seconds, estimate, error = ours.recv()
        process.join(30)
        return Result(seconds, peak / 1e9, estimate, error)
    except EOFError:
        return Stopped("failed")
    finally:
        process.kill()
        process.join()


def _work(job: Any, warm_up: str, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    job.run(warm_up)
    pipe.send("ready")
    start = time.perf_counter()
    answer = job.run(job.data)
    pipe.send((time.perf_counter() - start, *answer)[-3:])
