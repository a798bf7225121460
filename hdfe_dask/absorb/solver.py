"""Chooses how to solve S A = B for a panel. docs/architecture.md lists the methods.

A formed S lies in one place, where the columns are sent a block at a time. Otherwise the iteration's vectors stay in
their pieces, and each product is a round over the shards.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from hdfe_dask.absorb import preconditioners, schur
from hdfe_dask.absorb.conjugate import VECTORS, ConjugateGradients, Goal, VectorsByLevel
from hdfe_dask.absorb.iteration import Formed, Method, Progress, Request, Solved, shares_of
from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.home import Cell
from hdfe_dask.reduce.levels import ByLevel, Space
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.sources.base import even_step

_ENTRIES_PER_ROW = 2.0
_WORK_PER_ROW = 4000
_WIDEST = 64


@dataclass
class Lessons:
    """What holds under any weights, and so passes from each of Newton's steps to the next.

    Attributes:
        cost: of forming S.
        method: the last one used. Those before it are not tried again.
        groups: those of the two-level method.
    """

    cost: schur.Cost | None = None
    method: str = "direct"
    groups: Cell[Sequence[Any]] = field(default_factory=lambda: Cell(()))


class Solver:
    """``iterations`` is the most that any column has taken; ``method`` names the last one used.

    ``remainder`` is (K, K) A′(B − S A) for the last solve, if that is known.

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
        self._probed: Panel | None = panel  # unlike a bare one, it knows its shards' sizes
        self._space, self._home = panel.space, panel.space.home
        self.remainder: Host | None = None
        self._formed: Cell[Formed] | None = None
        self._implicit: dict[int, tuple[Space, Method]] = {}
        self._cannot_form = False
        self._bytes, self.lessons, self.is_ready = 0, lessons or Lessons(), False

    @property
    def cost(self) -> Cost:
        """Of keeping it. Any preconditioner but scaling is about as large as the matrix."""
        levels = self._space.size
        size = (
            16 * levels
            + self._bytes * (1 if self.method == "sparse" else 2)
            + 8 * levels**2 * (self.method == "direct")
        )
        return Cost([self._panel.indexes], *((size, 0) if self._home.is_near else (0, size)))

    @property
    def is_formed(self) -> bool:
        """Whether it can solve without the indexes."""
        return self._formed is not None

    def release(self) -> None:
        """Free the indexes that it weighed."""
        if self.is_ready and self._weigh is not None:
            self._panel.engine.release(self._panel.indexes)

    def solve(self, right: ByLevel, goal: Goal) -> tuple[ByLevel, Host]:
        """The (L, K) solution, and the (K,) error of each residualised column."""
        if not self.is_ready:
            self._prepare()
        count, home, size = len(goal.norm), self._home, self._space.size
        # Without a formed S the workers share the vectors, which must not spill.
        sharing = 1 if home.is_near or self._formed else home.engine.capacity.workers
        fitting = home.room * sharing // 2 // max(8 * VECTORS * size, 1)
        width = even_step(count, int(np.clip(fitting, 1, _WIDEST)))
        if size > preconditioners.DENSE_LEVELS:
            home.make_room(8 * size * (VECTORS * width + 2 * count) + self._bytes)
        request = Request(
            goal, self.lessons.method, width, 1, self.iterations, self._most, home.engine.tracker.iteration
        )
        if self._formed is None:
            parts = np.array_split(np.arange(count), -(-count // width))
            found = [
                self._implicitly(right.columns(own), replace(request, goal=goal.columns(own)), (at, len(parts)))
                for at, own in enumerate(parts)
            ]
        else:
            found = self._with_matrix(right, request)
        effects = _side_by_side([own.effects for own in found])
        self.iterations, self.method = max(own.iterations for own in found), self.lessons.method
        self.remainder = np.zeros((count, count)) if self.method == "direct" else None
        if len(residuals := [own.residual for own in found if own.residual is not None]) == len(found):
            self.remainder = np.hstack(list(map(effects.inner, residuals)))
        return effects, np.concatenate([own.error for own in found])

    def _prepare(self) -> None:
        self._panel = panel = self._panel if self._weigh is None else self._weigh(self._panel)
        self.is_ready = True
        self.lessons.cost = cost = self.lessons.cost or schur.estimate_cost(self._probed or panel)
        self._probed, is_small = None, panel.crossing_levels <= preconditioners.DENSE_LEVELS
        if cost.work <= _WORK_PER_ROW and (is_small or cost.entries <= _ENTRIES_PER_ROW):
            self._form()

    def _without_matrix(self, blocks: int) -> tuple[Space, Method]:
        """One of several blocks of columns needs fewer pieces, and so fewer tasks."""
        assert self.lessons.cost is not None
        panel, pieces = self._panel, -(-len(self._space.cuts) // blocks)
        if pieces not in self._implicit:
            if pieces < len(self._space.cuts):
                panel = replace(panel, space=Space.of(self._home, self._space.size, panel.indexes, pieces))
            entries = schur.diagonal(panel)
            inverse = entries.map(partial(preconditioners.reciprocal, self._space.backend))
            product = schur.implicit(panel, None if panel.plain is None else entries)
            self._implicit[pieces] = (
                panel.space,
                Method("implicit", product, lambda own: own * inverse, 20 + self.lessons.cost.work / 5),
            )
        return self._implicit[pieces]

    def _form(self) -> bool:
        assert self.lessons.cost is not None
        if (found := schur.form(self._panel, self.lessons.cost.sent * self._panel.sample.rows)) is not None:
            ranges = [(block.start, block.stop) for block in self._panel.blocks]
            self._formed, self._bytes = self._home.make("schur-solver", partial(Formed, ranges), found[0]), found[1]
        self._cannot_form = found is None
        return found is not None

    def _implicitly(self, right: ByLevel, request: Request, batch: tuple[int, int]) -> Solved:
        """It takes ``right`` for its own. If it is slow, S is formed after all, and that finishes the solve."""
        if self._formed is not None:
            return self._finished(right * 0.0, right, request)
        assert self.lessons.cost is not None
        space, method = self._without_matrix(batch[1])
        right = right.recut(space)
        state = ConjugateGradients(
            VectorsByLevel(space.backend), method.product, method.precondition, right, request.goal
        )
        progress = Progress(state, request, batch)
        while not state.done:
            is_done = progress.advance(replace(method, patience=np.inf) if self._cannot_form else method)
            if not right.is_near:  # a lost worker's pieces may have come out otherwise
                state.solution = state.solution.sealed()
                state.correct(right - method.product(state.solution))
            if not is_done and self._form():
                self.lessons.cost = replace(self.lessons.cost, entries=_ENTRIES_PER_ROW)
                start, rest = (own.recut(self._space) for own in (state.solution, state.residual))
                return self._finished(start, rest, replace(request, spent=progress.spent))
        self.lessons.method, residual = "implicit", state.residual if batch[1] == 1 else None
        return Solved(state.solution.recut(self._space), state.error, progress.spent, "implicit", residual)

    def _finished(self, start: ByLevel, residual: ByLevel, request: Request) -> Solved:
        found = self._with_matrix(residual, replace(request, first=self.lessons.method))
        effects, error = (
            start + _side_by_side([own.effects for own in found]),
            np.concatenate([own.error for own in found]),
        )
        return Solved(effects, error, max(own.iterations for own in found), self.lessons.method)

    def _with_matrix(self, right: ByLevel, request: Request) -> list[Solved]:
        """One result for each block of columns. On a cluster the blocks are solved at once, by several workers."""
        home, engine, count = self._home, self._home.engine, len(request.goal.norm)
        if home.is_near:
            threads = min(engine.capacity.threads, CPU_COUNT) if home.backend == CPU else 1
            cells = [
                home.make(
                    "solve",
                    Formed.solve,
                    self._formed,
                    right.whole(),
                    self.lessons.groups,
                    replace(request, threads=threads),
                )
            ]
            facts = [_facts(cells[0].stored)]
        else:
            blocks = max(-(-count // request.width), shares_of(count, engine.capacity.threads))
            with engine.reporting() as report:
                cells = [
                    home.make(
                        "solve",
                        Formed.solve,
                        self._formed,
                        (right if blocks == 1 else right.columns(own)).whole(),
                        self.lessons.groups,
                        replace(request, goal=request.goal.columns(own), report=None if at else report),
                        turn=None if blocks == 1 else at,
                    )
                    for at, own in enumerate(np.array_split(np.arange(count), blocks))
                ]
                facts = home.ask_each("solved", _facts, [[cell] for cell in cells])
        slowest = max(range(len(cells)), key=lambda at: facts[at].iterations)
        if facts[slowest].groups and self.lessons.method != facts[slowest].method:
            self.lessons.groups = home.make("solve-groups", attrgetter("groups"), cells[slowest])
        self.lessons.method, spread = facts[slowest].method, self._space.spread
        seal = ByLevel.sealed if len(self._space.cuts) > 1 else lambda whole: whole  # pieces must be of one solution
        return [
            replace(
                own,
                effects=seal(spread(cell, attrgetter("effects"))),
                residual=own.residual and spread(cell, attrgetter("residual")),
            )
            for cell, own in zip(cells, facts, strict=True)
        ]


def _facts(solved: Solved) -> Solved:
    """Without its arrays, but with whether it has them."""
    return replace(
        solved, effects=None, residual=solved.residual is not None or None, groups=[None] * len(solved.groups)
    )


def _side_by_side(arrays: Sequence[ByLevel]) -> ByLevel:
    return arrays[0].beside(*arrays[1:]) if len(arrays) > 1 else arrays[0]
