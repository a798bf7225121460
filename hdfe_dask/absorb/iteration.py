"""Runs conjugate gradients, moving to a stronger method when progress is slow. It needs no shards."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from hdfe_dask.absorb import coarse, preconditioners
from hdfe_dask.absorb.conjugate import ConjugateGradients, Goal, Operator
from hdfe_dask.absorb.elimination import by_blocks, eliminated
from hdfe_dask.absorb.matrix import Bordered, Spread
from hdfe_dask.absorb.schur import Cost
from hdfe_dask.backend import Backend, Host
from hdfe_dask.errors import ConvergenceError

Report = Callable[[int, float, float], None]

_LOOK_BACK = 6
_LANES = 8
_FEW = 200
_THIN = 10
_LADDER = ("banded", "sparse", "two-level", "approximate Cholesky", "elimination")


@dataclass(frozen=True)
class Method:
    """The next method costs about ``patience`` iterations of this one, and ``setup`` more that have but one column."""

    name: str
    product: Operator
    precondition: Operator
    patience: float
    setup: float = 0.0


@dataclass
class Lessons:
    """What holds under any weights, and so passes from each of Newton's steps to the next.

    Attributes:
        cost: of forming S.
        method: the last one used. Those before it are not tried again.
    """

    cost: Cost | None = None
    method: str = "direct"
    groups: Host | None = None


@dataclass(frozen=True)
class Solved:
    """The (L, K) solution, the (K,) error of each residualised column, the iterations so far, and the last method."""

    effects: Host
    error: Host
    iterations: int
    method: str
    remainder: Host | None


class Crew:
    """Lends the threads that a solve has to spare, if any, to its products."""

    def __init__(self) -> None:
        self.pool: ThreadPoolExecutor | None = None

    def __call__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        others = [] if self.pool is None else [self.pool.submit(function, item) for item in items[1:]]
        found = [function(item) for item in (items[:1] if others else items)]
        # This thread takes those that have not begun, from the last.
        rest = [function(item) if own.cancel() else own for item, own in zip(items[:0:-1], others[::-1], strict=False)]
        return found + [own.result() if isinstance(own, Future) else own for own in rest[::-1]]


def formed_methods(
    backend: Backend, matrix: Bordered, ranges: Sequence[tuple[int, int]], lessons: Lessons, spread: Spread = map
) -> Iterator[Method]:
    """``ranges`` are the effects' intercepts. Their blocks are graph Laplacians, unless there are slopes."""

    def on_host(inverse: Callable[[Host], Host]) -> Operator:
        return lambda rows: backend.xp.asarray(inverse(backend.to_host(rows)))

    definite, ridge = matrix.definite(), matrix.ridge
    left = _LADDER[_LADDER.index(lessons.method) :] if lessons.method in _LADDER else _LADDER
    product, scaling = definite.operator(backend, spread), preconditioners.diagonal(backend, definite.diagonal())
    if "banded" in left and (band := preconditioners.banded(backend, definite)) is not None:
        yield Method("banded", product, band, 50)
    if "sparse" in left:
        yield Method("sparse", product, scaling, *((25, 30) if ridge is None else (35, 70)))

    @cache
    def correction() -> Callable[[Operator], Operator]:
        lessons.groups = coarse.groups_of(definite.inner, ranges) if lessons.groups is None else lessons.groups
        return coarse.correction(backend, definite.inner, lessons.groups)

    # Approximate Cholesky is cheap on a thin graph, but blind to the ties between effects.
    is_one_graph = ridge is None and sum(stop - start > _FEW for start, stop in ranges) < 2
    if "two-level" in left and not (is_one_graph and matrix.inner.nnz < _THIN * len(matrix.border)):
        smooth = scaling if ridge is None else on_host(by_blocks(definite.inner, ridge))
        yield Method("two-level", product, correction()(smooth), 60 if is_one_graph else 150)
    if ridge is None:
        blocks = preconditioners.by_effect(backend, matrix, ranges)
        yield Method("approximate Cholesky", product, blocks if is_one_graph else correction()(blocks), np.inf)
    else:
        yield Method("elimination", product, on_host(eliminated(matrix.inner, ridge)), np.inf)


class Iteration:
    """A method that has proved too slow stays behind for later columns and later solves.

    Batches of columns run on ``threads`` once the matrix is formed. Each goes through the methods on its own, so the
    result does not depend on their timing.
    """

    def __init__(
        self,
        backend: Backend,
        methods: Iterator[Method],
        limit: int,
        report: Report | None = None,
        threads: int = 1,
        crew: Crew | None = None,
    ) -> None:
        self._backend, self._coming, self._limit, self._report, self._threads = backend, methods, limit, report, threads
        self._crew = crew or Crew()
        self._methods, self._current, self._lock = [next(methods)], 0, threading.Lock()

    def solve(self, right: Host, goal: Goal, width: int, spent: int) -> Solved:
        """``width`` columns at a time, after ``spent`` iterations on earlier solves."""
        effects, error, most = np.empty(right.shape), np.empty(right.shape[1]), spent
        starts, stopped = range(0, right.shape[1], width), threading.Event()
        for batch, start in enumerate(starts):
            count = min(width, right.shape[1] - start)
            shares = 1 if self._methods[self._current].name == "implicit" else min(self._threads, -(-count // _LANES))
            parts = np.array_split(np.arange(start, start + count), shares)
            tasks = [partial(self._iterate, right[:, part], goal.columns(part), spent, stopped) for part in parts]
            with ThreadPoolExecutor(max(self._threads - 1, 1)) as pool:
                self._crew.pool = pool if shares < self._threads else None
                try:
                    others = [pool.submit(task, None) for task in tasks[1:]]
                    found = [tasks[0]((batch, len(starts))), *(other.result() for other in others)]
                except BaseException:
                    stopped.set()
                    raise
            for part, (state, iterations, method) in zip(parts, found, strict=True):
                effects[:, part], error[part] = self._backend.to_host(state.solution), state.error
                most, self._current = max(most, iterations), max(self._current, method)
        remainder = None
        if len(starts) == 1:
            remainder = np.hstack([effects.T @ self._backend.to_host(state.residual) for state, _, _ in found])
        return Solved(effects, error, most, self._methods[self._current].name, remainder)

    def _method(self, at: int) -> Method:
        with self._lock:
            if at == len(self._methods):
                self._methods.append(next(self._coming))
            return self._methods[at]

    def _iterate(
        self, right: Host, goal: Goal, spent: int, stopped: threading.Event, batch: tuple[int, int] | None
    ) -> tuple[ConjugateGradients, int, int]:
        start, method = self._backend.xp.asarray(np.ascontiguousarray(right)), self._methods[at := self._current]
        state = ConjugateGradients(self._backend, method.product, method.precondition, start, goal)
        whole, path = max(state.distance, 1.0), [state.height]
        while not (state.done or stopped.is_set()):
            if spent >= self._limit:
                raise ConvergenceError(
                    f"The fixed effects did not converge in {self._limit:,} iterations: the relative error is still "
                    f"{goal.relative(state.error):.1e}. Raise fixef_maxiter, or loosen fixef_tol."
                )
            if _forecast(path, state.distance) > method.patience + method.setup / right.shape[1]:
                method = self._method(at := at + 1)
                state.restart(method.product, method.precondition)
                path = [state.height]
                continue
            state.step()
            spent += 1
            path.append(state.height)
            if self._report is not None and batch is not None:
                done = float(np.clip(1 - state.distance / whole, 0, 1))
                self._report(spent, goal.relative(state.error), (batch[0] + done) / batch[1])
        return state, spent, at


def _forecast(path: list[float], distance: float) -> float:
    """The iterations still needed at the recent rate, given the residual's logarithm after each so far."""
    if len(path) <= _LOOK_BACK:
        return 0.0
    back = len(path) // 2
    return distance * back / max(path[-1 - back] - path[-1], 1e-3)
