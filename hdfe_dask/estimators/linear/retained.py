"""Keeps the shards of the latest fit with few clusters for a short while, since a bootstrap is likely to follow.

Only shards that are in this process's memory anyway are kept, and never under a memory limit. They go when the fit
does, when any other call starts, or after five minutes.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from hdfe_dask.cpu import CPU
from hdfe_dask.estimators.linear.least_squares import Solution
from hdfe_dask.fitting.recipe import Recipe
from hdfe_dask.reduce import runtime
from hdfe_dask.reduce.runtime import Runtime

T = TypeVar("T")

MOST_CLUSTERS = 1000
_SECONDS = 300


@dataclass(frozen=True, eq=False)
class _Retained:
    owner: weakref.ref[Any]
    solution: Solution
    indexes: list[Any]
    values: list[Any]
    timer: threading.Timer


def retain(fit: Any, recipe: Recipe, solution: Solution) -> None:
    panel = solution.basis.within.panel
    engine, is_free = panel.engine, recipe.settings.memory_limit is None
    if is_free and engine.scheduler == "threads" and engine.backend == CPU and not engine.spilled_bytes:
        basis = replace(solution.basis, within=replace(solution.basis.within, solver=None))
        timer, owner = (
            threading.Timer(_SECONDS, runtime.LEFTOVERS.clear),
            weakref.ref(fit, lambda _: runtime.LEFTOVERS.clear()),
        )
        found = _Retained(
            owner, replace(solution, basis=basis), engine.fetch(panel.indexes), engine.fetch(panel.source.values), timer
        )
        runtime.LEFTOVERS[:], timer.daemon = [found], True
        weakref.finalize(found, timer.cancel)
        timer.start()


def with_retained(fit: Any, recipe: Recipe, work: Callable[[Solution], T]) -> T | None:
    """``work`` on the fit's own solution, if its shards are still here."""
    found = next((entry for entry in list(runtime.LEFTOVERS) if entry.owner() is fit), None)
    if found is None:
        return None
    recipe.unchanged_source()

    def on_new_engine(started: Runtime) -> T:
        engine, basis = started.engine, found.solution.basis
        panel = basis.within.panel
        source = replace(
            panel.source, bound=replace(panel.source.bound, engine=engine), values=engine.hold(found.values)
        )
        panel = replace(panel, source=source, indexes=engine.hold(found.indexes))
        return work(replace(found.solution, basis=replace(basis, within=replace(basis.within, panel=panel))))

    result = runtime.run(recipe.settings, on_new_engine)
    runtime.LEFTOVERS[:] = [found] if found.timer.is_alive() else []
    return result
