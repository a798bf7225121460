"""Fits on worker processes of this machine: their time, their tasks, and who holds the levels."""

import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
import psutil
from distributed import Client

import hdfe_dask as hd
from benchmarks.panels import panel
from benchmarks.tools import TERMS, timed
from benchmarks.track import Track, table
from hdfe_dask.reduce.cluster import ClusterEngine

THREE = f"y ~ {TERMS} | worker + firm + year"
_BASKET, _FILE_ROWS = 4, 250_000


def _workers(count: int, memory: Any = "auto") -> Client:
    return Client(
        n_workers=count,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
    )


def cluster(track: Track) -> str:
    """The two ways take turns."""
    track.entrants["hdfe-dask"] = None
    data, options = str(panel(track.data, "akm", 3 * track.rows)), {"vcov": {"CRV1": "firm"}, "device": track.device}
    with _workers(2) as client:
        turns = [
            [timed(lambda own=own: hd.feols(THREE, data, client=own, **options), 1)[0] for own in (None, client)]
            for _ in range(track.repeats)
        ]
        (embedded, spread), frame, counts = (
            np.median(turns, axis=0),
            pd.read_parquet(panel(track.data, "akm", 200_000)),
            [],
        )
        for shards in (500, 2000):
            with dask.config.set({"hdfe.shard_rows": len(frame) // shards}), _watched(client) as seen:
                hd.feols(THREE, frame, client=client, **options)
            counts.append([f"{shards:,}", f"{seen.tasks:,}", f"{seen.received:,}"])
    times = [
        ["embedded, on two threads", f"{embedded:.1f} s", "1.00"],
        ["two worker processes", f"{spread:.1f} s", f"{spread / embedded:.2f}"],
    ]
    return "\n\n".join(
        [
            table([f"ols3 akm, {3 * track.rows:,} rows", "time", "ratio"], times),
            table(["shards, for 200,000 rows in all", "tasks", "bytes that reach the client"], counts),
        ]
    )


def baskets(root: Path, rows: int, regressors: int) -> Path:
    """Customers with four purchases each, of any of ``rows`` / 5 products."""
    folder, rng = root / f"baskets-{rows}-{regressors}", np.random.default_rng(0)
    if not folder.exists():
        (draft := folder.with_suffix(".part")).mkdir(parents=True, exist_ok=True)
        for first in range(0, rows, _FILE_ROWS):
            customer = np.arange(first, min(first + _FILE_ROWS, rows)) // _BASKET
            product = rng.integers(rows // 5, size=len(customer))
            effect = np.sin(customer) + np.cos(product)
            x = {f"x{j + 1}": rng.normal(size=len(effect)) + effect / 5 for j in range(regressors)}
            frame = pd.DataFrame(
                {"customer": customer, "product": product, **x, "y": x["x1"] + effect + rng.normal(size=len(effect))}
            )
            frame.to_parquet(draft / f"{first:012}.parquet", compression=None, use_dictionary=False)
        draft.rename(folder)
    return folder


def levels(track: Track) -> str:
    """The second fit loses a worker during its iterations, and gains the one that is started in its place."""
    return _on_baskets(track, [(2 * track.rows, 10, 2, 9e9, False), (track.rows // 5, 10, 3, 1.2e9, True)], 1e-8)


def pieces(track: Track) -> str:
    """One array by level is larger than any worker's memory. The loose tolerance halves the rounds."""
    return _on_baskets(track, [(3 * track.rows // 2, 52, 14, 1.2e9, False)], 1e-4)


def _on_baskets(track: Track, runs: list[tuple[int, int, int, float, bool]], tolerance: float) -> str:
    track.entrants["hdfe-dask"], rows = None, []
    for size, regressors, count, limit, is_disturbed in runs:
        data, terms = baskets(track.data, size, regressors), " + ".join(f"x{j + 1}" for j in range(regressors))

        def fit(data: Path, terms: str = terms, **where: Any) -> Any:
            return hd.feols(
                f"y ~ {terms} | customer + product",
                data,
                {"CRV1": "product"},
                fixef_tol=tolerance,
                device=track.device,
                **where,
            )

        with _workers(count, limit) as client:
            fit(baskets(track.data, 20_000, regressors), client=client)
            with _watched(client) as seen:
                found = fit(data, client=client, progress=_killer(client) if is_disturbed else False)
        start, wanted = time.perf_counter(), fit(data)
        embedded, products = time.perf_counter() - start, found.effects["product"]
        gap = np.abs([(found.coef() - wanted.coef()) / wanted.se(), found.se() / wanted.se() - 1]).max()
        rows.append(
            [
                f"{size:,} × {regressors}",
                f"{products:,}",
                f"{8e-9 * products * (regressors + 1):.2f} GB",
                f"{count} of {limit / 1e9:g} GB" + ", one killed" * is_disturbed,
                f"{found.run.solver}, {found.run.iterations}",
                f"{seen.seconds:.0f} s ({embedded:.0f} s)",
                f"{seen.tasks:,}",
                f"{seen.moved / 1e9:.1f} GB",
                f"{seen.growth / 1e6:.0f} MB",
                f"{seen.worker_peak / 1e9:.2f} GB",
                f"{gap:.0e}",
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr)
        shutil.rmtree(data)
    header = [
        "rows × regressors",
        "products",
        "one array by level",
        "workers",
        "solver, iterations",
        "time (embedded)",
        "tasks",
    ]
    return table([*header, "between workers", "client's growth", "largest worker", "differs by, in errors"], rows)


def _killer(client: Client) -> Callable[[Any], None]:
    victims = [min(client.run(os.getpid).values())]
    return lambda event: os.kill(victims.pop(), signal.SIGKILL) if victims and (event.iteration or 0) >= 2 else None


@dataclass
class _Seen:
    """``growth`` is that of this process, with the scheduler. ``moved`` leaves out what a lost worker sent."""

    seconds: float = 0
    tasks: int = 0
    received: int = 0
    moved: int = 0
    growth: int = 0
    worker_peak: int = 0
    over: threading.Event = field(default_factory=threading.Event)


@contextmanager
def _watched(client: Client) -> Iterator[_Seen]:
    seen, here, real = _Seen(), psutil.Process(), ClusterEngine.evaluate

    def totals() -> tuple[int, dict[str, int]]:
        tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        return tasks, client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)

    def counted(*arguments: Any, **options: Any) -> Any:
        found = real(*arguments, **options)
        seen.received += sum(len(pickle.dumps(value)) for value in found[0])
        return found

    def sample(before: int) -> None:
        workers = here.children()
        while not seen.over.wait(0.05):
            seen.growth = max(seen.growth, here.memory_info().rss - before)
            for worker in workers:
                with suppress(psutil.NoSuchProcess):
                    seen.worker_peak = max(seen.worker_peak, worker.memory_info().rss)

    (tasks, sent), watcher = totals(), threading.Thread(target=sample, args=(here.memory_info().rss,))
    watcher.start()
    start = time.perf_counter()
    try:
        with patch.object(ClusterEngine, "evaluate", counted):
            yield seen
    finally:
        seen.seconds = time.perf_counter() - start
        seen.over.set()
        watcher.join()
    after = totals()
    seen.tasks, seen.moved = after[0] - tasks, sum(size - sent.get(worker, 0) for worker, size in after[1].items())
