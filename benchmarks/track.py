"""Where races are run, and how their results are written."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.entrants import Job
from benchmarks.panels import panel
from benchmarks.timing import Result, Stopped, measure

TWO, THREE = (["worker", "year"], "worker"), (["worker", "firm", "year"], "firm")
TASKS = {"ols2": (*TWO, "y"), "ols3": (*THREE, "y"), "logit": (*TWO, "binary"), "poisson": (*THREE, "count")}
PEERS = ["fereg", "pyfixest", "hdfe-stream"]


@dataclass
class Track:
    data: Path
    rows: int
    repeats: int
    limit: float
    device: str
    entrants: dict[str, None] = field(default_factory=dict)

    def job(self, library: str, task: str, design: str, scale: float = 1, **options: object) -> Job:
        options = {"device": self.device, **options} if library == "hdfe-dask" else options
        return Job(library, str(panel(self.data, design, int(self.rows * scale))), *TASKS[task], options)

    def race(
        self, jobs: Sequence[Any], once: Sequence[Any] = (), warm_up: Path | None = None, patience: float = 1
    ) -> list[Result | Stopped]:
        """The run of median time for each job. Jobs take turns, so that a busy spell slows them alike."""
        warm_up = warm_up or panel(self.data, "random", 20_000)
        runs: list[list[Result | Stopped]] = [[] for _ in (*jobs, *once)]
        for turn in range(self.repeats):
            for job, results in zip([*jobs, *(once if turn == 0 else ())], runs, strict=False):
                self.entrants[job.library] = None
                results.append(measure(job, str(warm_up), patience * self.limit))
                print(job.library, Path(job.data).name, results[-1], file=sys.stderr)
        return [sorted(results, key=lambda r: r.seconds)[len(results) // 2] for results in runs]

    def take_entrants(self) -> list[str]:
        names, self.entrants = list(self.entrants), {}
        return names


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def cell(result: Result | Stopped, ours: Result | Stopped | None = None) -> str:
    """Time and memory, with their ratios to ours. An answer that differs from ours is flagged."""
    if not result:
        return result.reason
    if not ours:
        return f"{result.seconds:.{1 + (result.seconds < 3)}f} s, {result.peak:.2f} GB"
    agrees = abs(result.estimate - ours.estimate) < 1e-3 * ours.error and abs(result.error / ours.error - 1) < 1e-3
    time, memory = result.seconds / ours.seconds, result.peak / ours.peak
    flag = "" if agrees else ", other answer"
    return f"{result.seconds:.1f} s ({time:.1f}×), {result.peak:.1f} GB ({memory:.1f}×){flag}"
