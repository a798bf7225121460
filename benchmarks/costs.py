"""Fits beyond memory, with what they read, shuffle and reduce beside the cost model of docs/scaling.md."""

import json
import pickle
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from benchmarks.entrants import Job
from benchmarks.panels import panel
from benchmarks.track import TASKS, Track, cell, table
from hdfe_dask.reduce.store import Store
from hdfe_dask.reduce.threads import ThreadEngine
from hdfe_dask.reduce.work import Work

KEY_BYTES = {"worker": 8, "firm": 8, "year": 2}
RUNS = [("ols3", "akm", 1, 10, "900MB"), ("ols3", "akm", 10, 10, "3GB"), ("ols2", "random", 50, 2, "3GB")]


@dataclass(frozen=True)
class Counted(Job):
    """A fit that writes its traffic to the file ``log``."""

    log: str = ""

    def fit(self, data: str) -> Any:
        shuffled, reduced, rounds = [], [], []
        put_many, fold, compute = Store.put_many, Work.fold, ThreadEngine._compute

        def storing(store: Store, entries: list[Any]) -> Any:
            slots = put_many(store, entries)
            shuffled.extend(slot.size for slot, (destination, _) in zip(slots, entries, strict=True) if destination)
            return slots

        def folding(work: Work, name: str, function: Any, *more: Any) -> Any:
            return fold(work, name, partial(_weighed, reduced, function), *more)

        def computing(*arguments: Any) -> Any:
            rounds.append(1)
            return compute(*arguments)

        before = psutil.Process().io_counters().read_chars
        with (
            patch.object(Store, "put_many", storing),
            patch.object(Work, "fold", folding),
            patch.object(ThreadEngine, "_compute", computing),
        ):
            fit = super().fit(data)
        found = {
            "read": psutil.Process().io_counters().read_chars - before,
            "shuffled": sum(shuffled),
            "reduced": sum(reduced),
            "spilled": fit.run.spilled_bytes,
            "rounds": len(rounds),
            "shards": fit.run.shards,
            "levels": sum(fit.effects.values()) - max(fit.effects.values()),
        }
        Path(self.log).write_text(json.dumps(found))
        return fit


def _weighed(sizes: list[int], function: Callable[..., Any], *items: Any) -> Any:
    summary, buffers = function(*items), []
    header = pickle.dumps(summary, protocol=5, buffer_callback=buffers.append)
    sizes.append(len(header) + sum(buffer.raw().nbytes for buffer in buffers))
    return summary


def model(job: Job, rows: int, shards: int, levels: int, is_grouped: bool) -> dict[str, float]:
    columns, keys = job.regressors + 1, sum(map(KEY_BYTES.get, job.effects))
    shuffled = 0 if is_grouped else rows * (8 * columns + keys)
    return {
        "read": rows * (8 * columns + 2 * keys),
        "shuffled": shuffled,
        "reduced": shards * (8 * min(levels, rows / shards) * (2 * columns + 24) + 50_000 * len(job.effects)),
        "spilled": shuffled + rows * (8 * columns + 4 * len(job.effects) + 8),
    }


def large(track: Track) -> str:
    """Each large panel is removed after its run, since together they would take 30 GB."""
    times, traffic, first = [], [], None
    for task, design, scale, regressors, limit in RUNS:
        rows, options = scale * track.rows, {"memory_limit": limit, "device": track.device}
        data = panel(track.data, design, rows, regressors)
        with tempfile.TemporaryDirectory() as folder:
            job = Counted("hdfe-dask", str(data), *TASKS[task], options, regressors, f"{folder}/log")
            (result,) = track.race([], once=[job], patience=15)
            found = json.loads(Path(job.log).read_text())
        if scale > 1:
            shutil.rmtree(data)
        first, name = first or result, f"{task} {design}, {rows:,} rows"
        ratio = f"{result.seconds / first.seconds:.1f}" if result and first and task == "ols3" else ""
        times.append([name, str(regressors), limit, cell(result), ratio])
        if result:
            predicted = model(job, rows, found["shards"], found["levels"], design != "akm")
            sizes = [f"{found[key] / 1e9:.3g} ({size / 1e9:.3g})" for key, size in predicted.items()]
            traffic.append([name, f"{found['shards']:,}", str(found["rounds"]), *sizes])
    return "\n\n".join(
        [
            table(["race", "regressors", "`memory_limit`", "time, peak memory", "time over the first row's"], times),
            table(["GB measured (model)", "shards", "rounds", "read", "shuffled", "reduced", "spilled"], traffic),
        ]
    )
