"""Runs conjugate gradients, moving to a stronger method when progress is slow. It needs no shards."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hdfe_dask.absorb import preconditioners
from hdfe_dask.absorb.conjugate import ConjugateGradients, Goal, Operator
from hdfe_dask.absorb.matrix import Bordered
from hdfe_dask.backend import Backend, Host
from hdfe_dask.errors import ConvergenceError

Report = Callable[[int, float, float], None]

_LOOK_BACK = 6


@dataclass(frozen=True)
class Method:
    """``patience`` is the number of further iterations that cost about as much as setting up the next method."""

    name: str
    product: Operator
    precondition: Operator
    patience: float


@dataclass(frozen=True)
class Solved:
    """The (L, K) solution, the (K,) error of each residualised column, the iterations so far, and the last method."""

    effects: Host
    error: Host
    iterations: int
    method: str


def formed_methods(backend: Backend, matrix: Bordered, ranges: Sequence[tuple[int, int]]) -> Iterator[Method]:
    """``ranges`` are the blocks that are graph Laplacians. With varying slopes there are none."""
    product = matrix.operator(backend)
    if (band := preconditioners.banded(backend, matrix)) is not None:
        yield Method("banded", product, band, 50)
    yield Method("sparse", product, preconditioners.diagonal(backend, matrix.diagonal()), 150 if ranges else np.inf)
    yield Method("approximate Cholesky", product, preconditioners.by_effect(backend, matrix, ranges), np.inf)


class Iteration:
    """A method that has proved too slow stays behind for later columns and later solves."""

    def __init__(self, backend: Backend, methods: Iterator[Method], limit: int, report: Report | None = None) -> None:
        self._backend, self._methods, self._limit, self._report = backend, methods, limit, report
        self._method = next(methods)

    def solve(self, right: Host, goal: Goal, width: int, spent: int) -> Solved:
        """``width`` columns at a time, after ``spent`` iterations on earlier solves."""
        effects, error, most = np.empty(right.shape), np.empty(right.shape[1]), spent
        starts = range(0, right.shape[1], width)
        for batch, start in enumerate(starts):
            columns = slice(start, start + width)
            state, count = self._iterate(right[:, columns], goal.columns(columns), spent, batch, len(starts))
            effects[:, columns], error[columns] = self._backend.to_host(state.solution), state.error
            most = max(most, count)
        return Solved(effects, error, most, self._method.name)

    def _iterate(self, right: Host, goal: Goal, spent: int, batch: int, batches: int) -> tuple[ConjugateGradients, int]:
        start = self._backend.xp.asarray(np.ascontiguousarray(right))
        state = ConjugateGradients(self._backend, self._method.product, self._method.precondition, start, goal)
        whole, path = max(state.distance, 1.0), [state.height]
        while not state.done:
            if spent >= self._limit:
                raise ConvergenceError(
                    f"The fixed effects did not converge in {self._limit:,} iterations: the relative error is still "
                    f"{goal.relative(state.error):.1e}. Raise fixef_maxiter, or loosen fixef_tol."
                )
            if _forecast(path, state.distance) > self._method.patience:
                self._method = next(self._methods)
                state.restart(self._method.product, self._method.precondition)
                path = [state.height]
                continue
            state.step()
            spent += 1
            path.append(state.height)
            if self._report is not None:
                done = float(np.clip(1 - state.distance / whole, 0, 1))
                self._report(spent, goal.relative(state.error), (batch + done) / batches)
        return state, spent


def _forecast(path: list[float], distance: float) -> float:
    """The iterations still needed at the recent rate, given the residual's logarithm after each so far."""
    if len(path) <= _LOOK_BACK:
        return 0.0
    back = len(path) // 2
    return distance * back / max(path[-1 - back] - path[-1], 1e-3)
