"""The diagonal of the hat matrix of the fixed effects.

The local effect's share is known in each group. That of the crossing effects is Σ w (M D a)² over some columns a: those
of a root of S⁻¹, which makes it exact, or the effects of random signs, which makes it right on average.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from hdfe_dask.absorb import operators, preconditioners, schur
from hdfe_dask.absorb.conjugate import Goal
from hdfe_dask.absorb.matrix import Bordered
from hdfe_dask.absorb.solver import Solver
from hdfe_dask.backend import Array, Backend, Host, Layout
from hdfe_dask.partitioning.link import recut
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.held import Held, joined
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Index, tile_layouts

DRAWS = 200

_MOST_LEVELS = 5000
_MOST_WORK = 2e10
_COLUMNS = 40


@dataclass(frozen=True)
class Leverages:
    """By shard, sums over the columns for each row: (1, n) if they are exact, and otherwise (5, n) over the ``draws``.

    Those are of a², b², a⁴, b⁴ and a²b², where a is what the crossing effects explain of a sign and b what they leave.
    """

    sums: Held[Array | None]
    draws: int | None

    @property
    def cost(self) -> Cost:
        return Cost([self.sums])


def leverages(panel: Panel, limits: tuple[float, int], draws: int | None = None, seed: int = 0) -> Leverages:
    """Exact, unless ``draws`` are given or that would cost too much."""
    panel, whole = panel.bare, panel
    if not panel.blocks:
        return Leverages(joined(_nothing, panel.indexes), None)

    def make() -> Leverages:
        size, rows = panel.crossing_levels, panel.sample.rows
        is_cheap = size <= DRAWS or (size <= _MOST_LEVELS and size * rows <= _MOST_WORK)
        exact = _exact(panel) if draws is None and is_cheap else None
        return exact or _random(whole, limits, draws or DRAWS, seed)

    return whole.once(("leverages", draws, seed, limits), make)


def unexplained(backend: Backend, layout: Layout, sums: Array | None, draws: int | None) -> tuple[Array, Any, Any]:
    """For a tile and its part of the `Leverages`: (n,) one less the leverage, and that estimate's bias and variance."""
    share = backend.kernels.look_up(layout.inverse, backend.kernels.run_codes(layout.offsets, len(layout.crossing)))
    if layout.slopes is not None:
        share = share + (layout.slopes.basis * layout.slopes.basis).sum(axis=1)
    left = 1.0 - (share if layout.weights is None else share * layout.weights)
    if sums is None or draws is None:
        return left if sums is None else left - sums[0], 0.0, 0.0
    # The two parts are scaled to their known total (Kline, Saggio and Sølvsten 2021), so that neither can pass it.
    total = backend.xp.maximum((sums[0] + sums[1]) / draws, 1e-100)
    a, b = sums[0] / draws / total, sums[1] / draws / total
    aa, bb, ab = (sums[at] / (draws * total) ** 2 for at in (2, 3, 4))
    return left * b, left * (b * aa - a * bb + (b - a) * ab), left**2 * (b * b * aa + a * a * bb - 2 * a * b * ab)


def _exact(panel: Panel) -> Leverages | None:
    home, size = panel.space.home, panel.crossing_levels
    if 32 * size**2 > home.room or (formed := schur.form(panel)) is None:
        return None
    home.make_room(32 * size**2)
    root, sums = home.make("leverage-root", _inverse_root, formed[0]), joined(_nothing, panel.indexes)
    rank, step = home.ask("leverage-rank", lambda own: own.shape[1], root), 8 * _COLUMNS
    for first in range(0, rank, step):
        panel.engine.tracker.portion(first, rank)
        columns = panel.space.spread(root, partial(_some_columns, first, first + step))
        sums = _added(panel, partial(_squares, panel.backend, None), columns, sums, sums)
    return Leverages(sums, None)


def _random(whole: Panel, limits: tuple[float, int], draws: int, seed: int) -> Leverages:
    panel, solver = whole.bare, Solver(whole, limits[1])
    starts = panel.engine.hold(list(itertools.accumulate(whole.sizes[:-1], initial=0)))
    sums, fitting = joined(_nothing, panel.indexes), panel.space.home.room // (8 * 24 * panel.crossing_levels)
    step = int(np.clip(fitting // 8 * 8, 8, _COLUMNS))
    for first in range(0, draws, step):
        panel.engine.tracker.portion(first, draws)
        signs = _Signs(panel.backend, seed, first, min(step, draws - first))
        right, norms = (
            panel.space.reduce("leverage-signs", signs.right_side, panel.indexes, starts)[1],
            np.ones(signs.count),
        )
        solver.iterations, norms = 0, norms * panel.sample.rows**0.5
        effects = solver.solve(right, Goal(limits[0] * norms, norms))[0]
        sums = _added(panel, partial(_squares, panel.backend, signs), effects, sums, starts)
    panel.engine.release(starts)
    return Leverages(sums, draws)


def _added(panel: Panel, task: Any, effects: ByLevel, before: Held[Any], starts: Held[Any]) -> Held[Array | None]:
    sums = panel.engine.transform("leverages", task, panel.indexes, effects.by_shard(panel.indexes), before, starts)
    panel.engine.release(before)
    return sums


@dataclass(frozen=True)
class _Signs:
    """``count`` columns of ±1/√w, which depend on each row's place in the whole sample."""

    backend: Backend
    seed: int
    first: int
    count: int

    def demeaned(self, start: int, rows: slice, layout: Layout) -> Array:
        backend, xp = self.backend, self.backend.xp
        places = xp.arange(start + rows.start, start + rows.stop)
        signs = backend.draws.wild_weights(0, self.seed, places, self.first, self.count)
        if layout.weights is not None:
            signs = signs / xp.sqrt(layout.weights)[:, None]
        return operators.residualise(backend, signs, xp.zeros(self.count), layout, None)

    def right_side(self, index: Index, start: int) -> tuple[None, LevelSums]:
        sums = self.backend.xp.zeros((len(index.levels), self.count))
        for rows, layout in _narrow_tiles(self.backend, index, self.count):
            operators.add_by_level(self.backend, self.demeaned(start, rows, layout), layout, sums)
        return None, LevelSums(index.levels, sums, self.backend)


def _squares(
    backend: Backend, signs: _Signs | None, index: Index, effects: Array, before: Array | None, start: Any
) -> Array:
    xp, count = backend.xp, effects.shape[1]
    sums, ones = xp.zeros((1 if signs is None else 5, index.size)) if before is None else before.copy(), xp.ones(count)
    for rows, layout in _narrow_tiles(backend, index, count):
        weights = 1.0 if layout.weights is None else layout.weights
        a = operators.residualise(backend, xp.zeros((len(layout.crossing), count)), 0.0 * ones, layout, effects)
        b = None if signs is None else signs.demeaned(start, rows, layout) + a
        a *= a
        sums[0, rows] += (a @ ones) * weights
        if b is not None:
            b *= b
            sums[1, rows] += (b @ ones) * weights
            for at, (left, right) in enumerate([(a, a), (b, b), (a, b)], 2):
                sums[at, rows] += ((left * right) @ ones) * weights**2
    return sums


def _narrow_tiles(backend: Backend, index: Index, width: int) -> Iterator[tuple[slice, Layout]]:
    return tile_layouts(backend, recut(backend, index, max(backend.tile_bytes // (32 * width), 256)))


def _inverse_root(matrix: Bordered) -> Host:
    """(L, r) A, where A A′ is a generalised inverse of S."""
    kept, scale, factor = preconditioners.pivoted(matrix.on_host().dense())
    root = np.zeros((len(scale), len(kept)))
    if len(kept):
        root[kept] = np.triu(lapack.dtrtri(factor, overwrite_c=True)[0]) * scale[kept, None]
    return root


def _some_columns(first: int, end: int, root: Host) -> Host:
    return root[:, first:end].copy()


def _nothing(_: Index) -> None:
    return None
