"""Chooses how to solve S A = B for a panel, and where. docs/architecture.md lists the methods."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from dask.system import CPU_COUNT

from hdfe_dask.absorb import preconditioners, schur
from hdfe_dask.absorb.conjugate import Goal, Operator
from hdfe_dask.absorb.iteration import Crew, Iteration, Lessons, Method, Solved, formed_methods
from hdfe_dask.absorb.matrix import Bordered
from hdfe_dask.backend import Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.sources.base import even_step

_VECTORS = 9
"""Arrays of the solution's size that are alive during an iteration and its reduction."""

_ENTRIES_PER_ROW = 2.0
_WORK_PER_ROW = 4000


class Solver:
    """``iterations`` is the most that any column has taken; ``method`` names the last one used.

    ``remainder`` is (K, K) A′(B − S A) for the last iterative solve, if it took all columns at once.

    One solver can pass its ``lessons`` on to the next. Nothing is formed before the first solve, at which ``weigh``
    gives the panel indexes with other weights.
    """

    def __init__(
        self,
        panel: Panel,
        most_iterations: int,
        lessons: Lessons | None = None,
        weigh: Callable[[Panel], Panel] | None = None,
    ) -> None:
        self.iterations, self.method = 0, "direct"
        self._panel, self._most, self._weigh = panel if weigh else panel.bare, most_iterations, weigh
        self._ranges = [(block.start, block.stop) for block in panel.blocks]
        self.remainder: Host | None = None
        self._direct: Operator | None = None
        self._matrix: Bordered | None = None
        self._here: Iteration | None = None
        self.lessons, self.is_ready = lessons or Lessons(), False

    @property
    def cost(self) -> Cost:
        """Of keeping it. Any preconditioner but scaling is about as large as the matrix."""
        dense = 0 if self._direct is None else 8 * self._panel.crossing_levels**2
        formed = 0 if self._matrix is None else self._matrix.nbytes * (1 if self.method == "sparse" else 2)
        return Cost([self._panel.indexes], dense + formed + 16 * self._panel.crossing_levels)

    def release(self) -> None:
        """Free the indexes that it weighed."""
        if self.is_ready and self._weigh is not None:
            self._panel.engine.release(self._panel.indexes)

    def _prepare(self) -> None:
        self._panel = panel = self._panel if self._weigh is None else self._weigh(self._panel)
        self.is_ready = True
        self.lessons.cost = cost = self.lessons.cost or schur.estimate_cost(panel)
        is_small = panel.crossing_levels <= preconditioners.DENSE_LEVELS
        if cost.work <= _WORK_PER_ROW and (is_small or cost.entries <= _ENTRIES_PER_ROW):
            self._matrix = schur.form(panel, cost.sent * panel.sample.rows)
        # A cluster's client may have no GPU: a formed S is then solved on a worker's, and an implicit one on the CPU.
        backend = panel.engine.own_backend
        if is_small and self._matrix is not None:
            self._direct = preconditioners.dense(self._matrix.dense())
        elif self._matrix is None or backend == panel.backend:
            threads = min(panel.engine.capacity.threads, CPU_COUNT) if backend == CPU else 1
            crew = Crew()
            self._here = Iteration(
                backend, self._methods(backend, cost, crew), self._most, panel.engine.tracker.iteration, threads, crew
            )

    def solve(self, right: Host, goal: Goal) -> tuple[Host, Host]:
        """The (L, K) solution, and the (K,) error of each residualised column."""
        if not self.is_ready:
            self._prepare()
        if self._direct is not None:
            return self._direct(right), np.minimum(goal.error, 1e-11 * goal.norm)
        engine, column_bytes = self._panel.engine, 8 * _VECTORS * len(right)
        room = engine.capacity.solver_bytes // 2 if engine.backend == CPU else 2 * engine.capacity.task_bytes
        width = even_step(right.shape[1], int(np.clip(room // column_bytes, 1, 64)))
        engine.make_room(width * column_bytes + 2 * right.nbytes + (self._matrix.nbytes if self._matrix else 0))
        if self._here is not None:
            solved = self._here.solve(right, goal, width, self.iterations)
        else:
            task = partial(
                _solve_formed,
                engine.backend,
                self._ranges,
                self.lessons,
                self._most,
                right,
                goal,
                width,
                self.iterations,
            )
            solved = engine.reduce("solve", task, held := engine.hold([self._matrix]))
            engine.release(held)
        self.iterations, self.method, self.remainder = solved.iterations, solved.method, solved.remainder
        self.lessons.method = solved.method
        return solved.effects, solved.error

    def _methods(self, backend: Backend, cost: schur.Cost, crew: Crew) -> Iterator[Method]:
        panel = self._panel
        if self._matrix is None:
            product, scaling = (
                schur.implicit(panel, backend),
                preconditioners.diagonal(backend, schur.diagonal(panel)),
            )
            yield Method("implicit", product, scaling, 20 + cost.work / 5)
            self._matrix = schur.form(panel, cost.sent * panel.sample.rows)
            if self._matrix is None:
                yield Method("implicit", product, scaling, np.inf)
                return
            self.lessons.cost = replace(cost, entries=_ENTRIES_PER_ROW)
        yield from formed_methods(backend, self._matrix, self._ranges, self.lessons, crew)


def _solve_formed(
    backend: Backend,
    ranges: list[tuple[int, int]],
    lessons: Lessons,
    limit: int,
    right: Host,
    goal: Goal,
    width: int,
    spent: int,
    matrix: Bordered,
) -> Solved:
    return Iteration(backend, formed_methods(backend, matrix, ranges, replace(lessons)), limit).solve(
        right, goal, width, spent
    )
