"""The diagonal of the hat matrix, with the fixed effects in it.

The shares of the regressors and of the local effect are known. That of the crossing effects is Σ w (M D a)² over some
columns a: those of a root of S⁻¹, which makes it exact, or the effects of random signs, which makes it right on
average.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from hdfe_dask.shard import Index, Rows, Shard, Tile, tile_layouts

DRAWS = 200

_MOST_LEVELS = 5000
_MOST_WORK = 2e10
_COLUMNS = 40


@dataclass(frozen=True)
class Leverages:
    """By shard, sums over the columns for each row: (1, n) if they are exact, and otherwise (5, n) over the ``draws``.

    Those are of a², b², a⁴, b⁴ and a²b², where the crossing effects explain a of a sign, and the model leaves b.
    """

    sums: Held[Array | None]
    draws: int | None

    @property
    def cost(self) -> Cost:
        return Cost([self.sums])


def leverages(
    panel: Panel, weighted: Panel, regressors: Rows, limits: tuple[float, int], draws: int | None, seed: int
) -> Leverages:
    """Exact, unless ``draws`` are given or that would cost too much.

    ``regressors`` gives a panel's tiles under the weights that the ``weighted`` one has, with orthonormal columns.
    """
    if not panel.blocks:
        return Leverages(joined(_nothing, panel.bare.indexes), None)
    is_exact = draws is None and is_cheap(panel)
    exact = weighted.once("leverages", partial(exact_leverages, weighted.bare)) if is_exact else None
    return exact or random_leverages(
        panel, Solver(weighted, limits[1]), regressors, limits[0], range(draws or DRAWS), seed
    )


def is_cheap(panel: Panel) -> bool:
    """Whether exact leverages are."""
    size = panel.crossing_levels
    return size <= DRAWS or (size <= _MOST_LEVELS and size * panel.sample.rows <= _MOST_WORK)


def columns_at_once(panel: Panel) -> int:
    return int(np.clip(panel.space.home.room // (8 * 24 * panel.crossing_levels) // 8 * 8, 8, _COLUMNS))


def excess(power: int, left: Array, bias: Any, variance: Any) -> Array:
    """By what factor a power of 1/``left`` is too large on average, given what `unexplained` says of its noise."""
    return 1.0 - power * bias / left + power * (power + 1) / 2 * variance / left**2


def unexplained(
    backend: Backend, layout: Layout, columns: Array, sums: Array | None, draws: int | None
) -> tuple[Array, Any, Any]:
    """(n,) one less the leverage, and that estimate's bias and variance; for a tile, its regressors and its sums."""
    share = backend.kernels.look_up(layout.inverse, backend.kernels.run_codes(layout.offsets, len(columns)))
    for own in (columns, *([] if layout.slopes is None else [layout.slopes.basis])):
        share = share + (own * own) @ backend.xp.ones(own.shape[1])
    left = 1.0 - (share if layout.weights is None else share * layout.weights)
    if sums is None or draws is None:
        return left if sums is None else left - sums[0], 0.0, 0.0
    # The two parts are scaled to their known total (Kline, Saggio and Sølvsten 2021), so that neither can pass it.
    total = backend.xp.maximum((sums[0] + sums[1]) / draws, 1e-100)
    a, b = sums[0] / draws / total, sums[1] / draws / total
    aa, bb, ab = (sums[at] / (draws * total) ** 2 for at in (2, 3, 4))
    return left * b, left * (b * aa - a * bb + (b - a) * ab), left**2 * (b * b * aa + a * a * bb - 2 * a * b * ab)


def exact_leverages(panel: Panel) -> Leverages | None:
    """None if S cannot be factored in one place."""
    home, size = panel.space.home, panel.crossing_levels
    if 32 * size**2 > home.room or (formed := schur.form(panel)) is None:
        return None
    home.make_room(32 * size**2)
    root, sums = home.make("leverage-root", _inverse_root, formed[0]), joined(_nothing, panel.indexes)
    rank, step = home.ask("leverage-rank", lambda own: own.shape[1], root), 8 * _COLUMNS
    for first in range(0, rank, step):
        panel.engine.tracker.portion(first, rank)
        columns = panel.space.spread(root, partial(_some_columns, first, first + step))
        task = partial(_squares, panel.backend)
        before, sums = (
            sums,
            panel.engine.transform("leverages", task, panel.indexes, columns.by_shard(panel.indexes), sums),
        )
        panel.engine.release(before)
    return Leverages(sums, None)


def _squares(backend: Backend, index: Index, effects: Array, before: Array | None) -> Array:
    sums = backend.xp.zeros((1, index.size)) if before is None else before.copy()
    for rows, layout in tile_layouts(backend, narrow(backend, index, effects.shape[1])):
        explained = operators.explained(backend, layout, effects)
        sums[0, rows] += _by_row(backend, explained * explained, layout, 1)
    return sums


def random_leverages(
    panel: Panel, solver: Solver, regressors: Rows, tolerance: float, drawn: range, seed: int, by_key: bool = False
) -> Leverages:
    """From the draws with some numbers."""
    engine = panel.engine
    starts = engine.hold(list(itertools.accumulate(panel.sizes[:-1], initial=0)))
    sums, step = joined(_nothing, starts), columns_at_once(panel)
    for first in drawn[::step]:
        engine.tracker.portion(first - drawn.start, len(drawn))
        signs = _Signs(regressors, seed, first, min(step, drawn.stop - first), by_key)
        along, right = panel.space.reduce("leverage-signs", *panel.on_shards(signs.right_side), starts)
        solver.iterations, norms = 0, np.full(signs.count, panel.sample.rows**0.5)
        effects = solver.solve(right, Goal(tolerance * norms, norms))[0]
        task = panel.on_shards(partial(signs.squares, along, effects))
        before, sums = sums, engine.transform("leverages", *task, starts, sums)
        engine.release(before)
    engine.release(starts)
    return Leverages(sums, len(drawn))


@dataclass(frozen=True)
class _Signs:
    """``count`` columns of ±1/√w, which depend on each row's place in the whole sample.

    If no two rows share their group and first crossing level, they can go ``by_key``, whatever the shards are.
    """

    regressors: Rows
    seed: int
    first: int
    count: int
    by_key: bool

    def right_side(self, shard: Shard, start: int) -> tuple[Host, LevelSums]:
        """Their coefficients on the regressors, and their sums by level."""
        backend, along, sums = (
            shard.backend,
            shard.backend.xp.zeros(1),
            shard.backend.xp.zeros((len(shard.index.levels), self.count)),
        )
        for tile, columns, signs in self._demeaned(shard, start):
            operators.add_by_level(backend, signs, tile.layout, sums)
            along = along + columns.T @ (signs if tile.layout.weights is None else signs * tile.layout.weights[:, None])
        return backend.to_host(along), LevelSums(shard.index.levels, sums, backend)

    def squares(self, along: Host, effects: ByLevel, shard: Shard, start: int, before: Array | None) -> Array:
        backend, own, coefficients = shard.backend, effects.on(shard), shard.backend.xp.asarray(along)
        sums = backend.xp.zeros((5, shard.index.size)) if before is None else before.copy()
        for tile, columns, signs in self._demeaned(shard, start):
            a = operators.explained(backend, tile.layout, own)
            b = signs + a - columns @ coefficients
            a, b = a * a, b * b
            for at, (terms, power) in enumerate([(a, 1), (b, 1), (a * a, 2), (b * b, 2), (a * b, 2)]):
                sums[at, tile.rows] += _by_row(backend, terms, tile.layout, power)
        return sums

    def _demeaned(self, shard: Shard, start: int) -> Iterator[tuple[Tile, Array, Array]]:
        backend, xp = shard.backend, shard.backend.xp
        index = narrow(backend, shard.index, self.count + shard.columns.width // 4)
        labels = _pair_labels(backend, index) if self.by_key else xp.arange(start, start + index.size)
        for tile, columns in self.regressors(replace(shard, index=index)):
            signs = backend.draws.wild_weights(0, self.seed, labels[tile.rows], self.first, self.count)
            signs = signs if tile.layout.weights is None else signs / xp.sqrt(tile.layout.weights)[:, None]
            yield tile, columns, operators.residualise(backend, signs, xp.zeros(self.count), tile.layout, None)


def _pair_labels(backend: Backend, index: Index) -> Array:
    """(n,) int64, and not negative."""
    groups, layout, kernels = backend.tables.hash(index.local_levels).view("int64"), index.layout, backend.kernels
    hashes = kernels.look_up(groups & (2**63 - 1), kernels.run_codes(layout.offsets, index.size))
    return hashes ^ index.levels[layout.crossing[:, 0]]


def _by_row(backend: Backend, terms: Array, layout: Layout, power: int) -> Array:
    return (terms @ backend.xp.ones(terms.shape[1])) * (1.0 if layout.weights is None else layout.weights**power)


def narrow(backend: Backend, index: Index, width: int) -> Index:
    return recut(backend, index, max(backend.tile_bytes // (32 * width), 256))


def _inverse_root(matrix: Bordered) -> Host:
    """(L, r) A, where A A′ is a generalised inverse of S."""
    kept, scale, factor = preconditioners.pivoted(matrix.on_host().dense())
    root = np.zeros((len(scale), len(kept)))
    if len(kept):
        root[kept] = np.triu(lapack.dtrtri(factor, overwrite_c=True)[0]) * scale[kept, None]
    return root


def _some_columns(first: int, end: int, root: Host) -> Host:
    return root[:, first:end].copy()


def _nothing(_: Any) -> None:
    return None
