"""Solves S A = B by the cheapest method that works, moving to a stronger one when progress is slow.

| method | when |
| --- | --- |
| direct | few crossing levels: form S and factor it |
| implicit | S has too many entries to be worth forming: each product is a round over the shards |
| banded | S is formed, and its graph is a chain or a ring |
| sparse | S is formed, and scaled by its diagonal |
| approximate Cholesky | S is formed, and scaling is not enough |
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_dask.absorb import preconditioners, schur
from hdfe_dask.absorb.conjugate import ConjugateGradients, Goal, Operator
from hdfe_dask.absorb.matrix import Bordered
from hdfe_dask.backend import Host
from hdfe_dask.errors import ConvergenceError
from hdfe_dask.partitioning.panel import Panel

_VECTORS = 9
"""Arrays of the solution's size that are alive during an iteration and its reduction."""

_ENTRIES_PER_ROW = 2.0
_WORK_PER_ROW = 4000
_LOOK_BACK = 6


@dataclass(frozen=True)
class _Method:
    """``patience`` is the number of further iterations that cost about as much as setting up the next method."""

    name: str
    product: Operator
    precondition: Operator
    patience: float


class Solver:
    """``iterations`` is the most that any column has taken; ``method`` names the last one used."""

    def __init__(self, panel: Panel, most_iterations: int) -> None:
        self.iterations = 0
        self._panel, self._most = panel, most_iterations
        self._direct: Operator | None = None
        self._matrix: Bordered | None = None
        size = panel.crossing_levels
        cost = schur.estimate_cost(panel)
        is_small = size <= preconditioners.DENSE_LEVELS
        if cost.work <= _WORK_PER_ROW and (is_small or cost.entries <= _ENTRIES_PER_ROW):
            self._matrix = schur.form(panel)
        self.method = "direct"
        if is_small and self._matrix is not None:
            self._direct = preconditioners.dense(self._matrix.dense())
            return
        self._methods = self._escalation(cost)
        self._method = next(self._methods)
        self.method = self._method.name

    def solve(self, right: Host, goal: Goal) -> tuple[Host, Host]:
        """The (L, K) solution, written over ``right``, and the (K,) error of each residualised column."""
        if self._direct is not None:
            return self._direct(right), np.minimum(goal.error, 1e-11 * goal.norm)
        engine, error = self._panel.engine, np.empty(right.shape[1])
        column_bytes = 8 * _VECTORS * len(right)
        width = int(np.clip(engine.capacity.solver_bytes // 2 // column_bytes, 1, 64))
        batches = -(-right.shape[1] // width)
        width = -(-right.shape[1] // batches)
        held = 0 if self._matrix is None else self._matrix.nbytes
        engine.make_room(width * column_bytes + 2 * right.nbytes + held)
        spent = self.iterations
        for batch in range(batches):
            columns = slice(batch * width, (batch + 1) * width)
            solved = self._iterate(right[:, columns], goal.columns(columns), spent, batch, batches)
            right[:, columns], error[columns] = self._panel.backend.to_host(solved.solution), solved.error
        return right, error

    def _iterate(self, right: Host, goal: Goal, spent: int, batch: int, batches: int) -> ConjugateGradients:
        backend, method = self._panel.backend, self._method
        start = backend.xp.asarray(np.ascontiguousarray(right))
        state = ConjugateGradients(backend, method.product, method.precondition, start, goal)
        whole, path = max(state.distance, 1.0), [state.height]
        while not state.done:
            residual = float(np.max(state.error / np.where(goal.norm > 0, goal.norm, 1.0)))
            if spent >= self._most:
                raise ConvergenceError(
                    f"The fixed effects did not converge in {self._most:,} iterations: the relative error is still "
                    f"{residual:.1e}. Raise fixef_maxiter, or loosen fixef_tol."
                )
            if _forecast(path, state.distance) > method.patience:
                method = self._method = next(self._methods)
                self.method = method.name
                state.restart(method.product, method.precondition)
                path = [state.height]
                continue
            state.step()
            spent += 1
            path.append(state.height)
            self.iterations = max(self.iterations, spent)
            done = float(np.clip(1 - state.distance / whole, 0, 1))
            self._panel.engine.tracker.iteration(spent, residual, (batch + done) / batches)
        return state

    def _escalation(self, cost: schur.Cost) -> Iterator[_Method]:
        panel, backend = self._panel, self._panel.backend
        if self._matrix is None:
            scaling = preconditioners.diagonal(backend, schur.diagonal(panel))
            yield _Method("implicit", partial(schur.product, panel), scaling, 20 + cost.work / 5)
            self._matrix = schur.form(panel)
            if self._matrix is None:
                yield _Method("implicit", partial(schur.product, panel), scaling, np.inf)
        matrix = self._matrix
        assert matrix is not None
        product = matrix.operator(backend)
        if (band := preconditioners.banded(backend, matrix)) is not None:
            yield _Method("banded", product, band, 50)
        yield _Method("sparse", product, preconditioners.diagonal(backend, matrix.diagonal()), 150)
        ranges = [(block.start, block.stop) for block in panel.blocks]
        yield _Method("approximate Cholesky", product, preconditioners.by_effect(backend, matrix, ranges), np.inf)


def _forecast(path: list[float], distance: float) -> float:
    """The iterations still needed at the recent rate, given the residual's logarithm after each so far."""
    if len(path) <= _LOOK_BACK:
        return 0.0
    back = len(path) // 2
    return distance * back / max(path[-1 - back] - path[-1], 1e-3)
