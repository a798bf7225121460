"""Solves with a formed S in one place, moving to a stronger method when progress is slow. It needs no shards."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from hdfe_dask.absorb import coarse, preconditioners
from hdfe_dask.absorb.conjugate import ConjugateGradients, Goal, Operator, Vectors
from hdfe_dask.absorb.elimination import by_blocks, eliminated
from hdfe_dask.absorb.matrix import Bordered, Spread
from hdfe_dask.backend import Array, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import ConvergenceError
from hdfe_dask.reduce.engine import Report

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


@dataclass(frozen=True)
class Request:
    """How to solve.

    Attributes:
        first: the method to start with. Those before it have proved too slow.
        width: the most columns to take at a time, on so many ``threads``.
        spent: the iterations of earlier solves, which count towards the ``limit``.
    """

    goal: Goal
    first: str
    width: int
    threads: int
    spent: int
    limit: int
    report: Report | None


@dataclass(frozen=True)
class Solved:
    """The (L, K) solution, the (K,) error of each residualised column, the iterations so far, and the last method.

    Attributes:
        residual: B − S A, if an iteration took all columns at once.
        groups: what `hdfe_dask.absorb.coarse.correction` knows now.
    """

    effects: Array
    error: Host
    iterations: int
    method: str
    residual: Array | None = None
    groups: Sequence[Any] = ()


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
    matrix: Bordered, ranges: Sequence[tuple[int, int]], first: str, groups: list[Any], spread: Spread
) -> Iterator[Method]:
    """``ranges`` are the effects' intercepts. Their blocks are graph Laplacians, unless there are slopes.

    A GPU tries all that it can do by itself before the methods that need the host.
    """
    backend, definite, has_slopes = matrix.backend, matrix.definite(), matrix.ridge is not None

    def on_host(inverse: Callable[[Host], Host]) -> Operator:
        return lambda rows: backend.xp.asarray(inverse(backend.to_host(rows)))

    ladder = _LADDER if backend == CPU else (*_LADDER[1:3], _LADDER[0], *_LADDER[3:])
    product, scaling = definite.operator(spread), preconditioners.diagonal(backend, definite.diagonal())
    correction = cache(partial(coarse.correction, backend, definite.inner, ranges, groups))
    # Approximate Cholesky is cheap on a thin graph, but blind to the ties between effects.
    is_one_graph = not has_slopes and sum(stop - start > _FEW for start, stop in ranges) < 2
    is_thin = backend == CPU and is_one_graph and matrix.inner.nnz < _THIN * len(matrix.border)
    for name in ladder[ladder.index(first) if first in ladder else 0 :]:
        if name == "banded" and (band := preconditioners.banded(definite.on_host())) is not None:
            yield Method(name, product, on_host(band), 50)
        elif name == "sparse":
            yield Method(name, product, scaling, *((35, 70) if has_slopes else (25, 30)))
        elif name == "two-level" and not is_thin:
            smooth = scaling
            if matrix.ridge is not None:
                smooth = on_host(by_blocks(backend.kernels.to_scipy(definite.inner), backend.to_host(matrix.ridge)))
            yield Method(name, product, correction()(smooth), 60 if is_one_graph else 150)
        elif name == "approximate Cholesky" and not has_slopes:
            blocks = on_host(preconditioners.by_effect(matrix.on_host(), ranges))
            yield Method(name, product, blocks if is_one_graph else correction()(blocks), np.inf)
        elif name == "elimination" and matrix.ridge is not None:
            inverse = eliminated(backend.kernels.to_scipy(matrix.inner), backend.to_host(matrix.ridge))
            yield Method(name, product, on_host(inverse), np.inf)


class Formed:
    """S, and the methods that have been set up for it. Those are left behind when it moves, and are made again.

    Batches of columns run on threads. Each goes through the methods on its own, so the result does not depend on their
    timing.
    """

    def __init__(self, ranges: Sequence[tuple[int, int]], matrix: Bordered) -> None:
        self._ranges, self._matrix, self._backend = ranges, matrix, matrix.backend
        self._crew, self._lock = Crew(), threading.Lock()
        self._direct: Operator | None = None
        self._coming: Iterator[Method] | None = None
        self._methods, self._groups = list[Method](), list[Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Formed, (self._ranges, self._matrix)

    def solve(self, right: Array, groups: Sequence[Any], request: Request) -> Solved:
        xp, goal, (size, count) = self._backend.xp, request.goal, right.shape
        if size <= preconditioners.DENSE_LEVELS:
            with self._lock, self._backend.running():  # complete before another thread's stream can read it
                self._direct = self._direct or preconditioners.dense(self._backend, self._matrix.dense())
            return Solved(self._direct(right), np.minimum(goal.error, 1e-11 * goal.norm), request.spent, "direct")
        with self._lock:
            if self._coming is None:
                self._groups += groups
                self._coming = formed_methods(self._matrix, self._ranges, request.first, self._groups, self._crew)
            current = next((at for at, own in enumerate(self._methods) if own.name == request.first), 0)
        effects, error, most, residual = xp.empty(right.shape), np.empty(count), request.spent, None
        starts, stopped = range(0, count, request.width), threading.Event()
        for batch, start in enumerate(starts):
            columns = np.arange(start, min(start + request.width, count))
            parts = [
                slice(own[0], own[-1] + 1) for own in np.array_split(columns, shares_of(len(columns), request.threads))
            ]
            tasks = [
                partial(self._iterate, right[:, part].copy(), goal.columns(part), current, request, stopped)
                for part in parts
            ]
            with ThreadPoolExecutor(max(request.threads - 1, 1)) as pool:
                self._crew.pool = pool if len(parts) < request.threads else None
                try:
                    others = [pool.submit(task, None) for task in tasks[1:]]
                    found = [tasks[0]((batch, len(starts))), *(other.result() for other in others)]
                except BaseException:
                    stopped.set()
                    raise
            for part, (state, iterations, method) in zip(parts, found, strict=True):
                effects[:, part], error[part] = state.solution, state.error
                most, current = max(most, iterations), max(current, method)
            if len(starts) == 1:
                residual = xp.concatenate([state.residual for state, _, _ in found], axis=1)
        return Solved(effects, error, most, self._method(current).name, residual, tuple(self._groups))

    def _method(self, at: int) -> Method:
        with self._lock:
            if at == len(self._methods):
                assert self._coming is not None
                with self._backend.running():
                    self._methods.append(next(self._coming))
            return self._methods[at]

    def _iterate(
        self,
        right: Array,
        goal: Goal,
        at: int,
        request: Request,
        stopped: threading.Event,
        batch: tuple[int, int] | None,
    ) -> tuple[ConjugateGradients, int, int]:
        method = self._method(at)
        state = ConjugateGradients(Vectors(self._backend), method.product, method.precondition, right, goal)
        progress = Progress(state, request, batch)
        while not progress.advance(method, stopped):
            method = self._method(at := at + 1)
            state.restart(method.product, method.precondition)
        return state, progress.spent, at


def shares_of(columns: int, threads: int) -> int:
    """Among how many threads some columns are worth dividing."""
    return min(threads, -(-columns // _LANES))


class Progress:
    """Steps an iteration, counts and reports. ``batch`` is its place among those of a solve, or None to be silent."""

    def __init__(self, state: ConjugateGradients, request: Request, batch: tuple[int, int] | None) -> None:
        self._state, self._request, self._batch = state, request, batch
        self._whole, self.spent = max(state.distance, 1.0), request.spent

    def advance(self, method: Method, stopped: threading.Event | None = None) -> bool:
        """To the end, or with False until the next method promises to be sooner."""
        state, request, path = self._state, self._request, [self._state.height]
        while not (state.done or (stopped and stopped.is_set())):
            if self.spent >= request.limit:
                raise ConvergenceError(
                    f"The fixed effects did not converge in {request.limit:,} iterations: the relative error is still "
                    f"{state.goal.relative(state.error):.1e}. Raise fixef_maxiter, or loosen fixef_tol."
                )
            if _forecast(path, state.distance) > method.patience + method.setup / len(state.error):
                return False
            state.step()
            self.spent += 1
            path.append(state.height)
            if request.report is not None and self._batch is not None:
                done = float(np.clip(1 - state.distance / self._whole, 0, 1))
                request.report(self.spent, state.goal.relative(state.error), (self._batch[0] + done) / self._batch[1])
        return True


def _forecast(path: list[float], distance: float) -> float:
    """The iterations still needed at the recent rate, given the residual's logarithm after each so far."""
    if len(path) <= _LOOK_BACK:
        return 0.0
    back = len(path) // 2
    return distance * back / max(path[-1 - back] - path[-1], 1e-3)
