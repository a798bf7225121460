"""Least squares under weights that change from round to round, in one pass over the rows.

A sweep residualises the columns on the last round's effects A, and sums their Gram matrix G and B = D′ W X̃ together.
With S Δ = B, the Gram matrix of the fully projected columns is G − B′Δ. A is nearly right, so little cancels.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.coded import Coding, as_coded
from hdfe_dask.absorb.conjugate import Goal
from hdfe_dask.absorb.solver import Solver
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Backend, Host, Layout
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.slopes import local_basis
from hdfe_dask.reduce.engine import Held
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.summaries import LevelSums, merge_all
from hdfe_dask.shard import Index, Shard, Tile

Tiles = Callable[..., Iterator[tuple[Tile, Any]]]
"""From a shard, and any further inputs: tiles with this round's weights, each with a summary to be merged."""

_FINEST = 1e-13


@dataclass(frozen=True)
class Sweep:
    """One pass, for tiles of K columns. With a ``rotation`` (K, K), G and B are those of the columns times it.

    Attributes:
        weighted: the panel with indexes that carry the weights and nothing else, if it has crossing levels.
    """

    projection: Projection
    rotation: Host | None
    gram: Host
    right: ByLevel
    totals: Any
    weighted: Panel | None

    def release(self) -> None:
        if self.weighted is not None:
            self.weighted.engine.release(self.weighted.indexes)

    def solve(self, solver: Solver | None, columns: list[int], errors: Host, norms: Host) -> tuple[ByLevel, Host]:
        """(L, k) Δ for some columns, to the (k,) ``errors`` wanted; and the errors reached."""
        if solver is None:
            return self.right.columns(columns), np.zeros(len(columns))
        solver.iterations = 0  # the limit is for each solve
        return solver.solve(self.right.columns(columns), Goal(np.maximum(errors, _FINEST * norms), norms))

    def projected(self, columns: list[int], change: ByLevel) -> tuple[Host, Host]:
        """(k, k) the Gram matrix of some columns off the effects, given their Δ; and what that took off it."""
        explained = change.inner(self.right)[:, columns]
        return self.gram[np.ix_(columns, columns)] - explained, explained

    def moved(self, columns: list[int], change: ByLevel) -> Projection:
        """The projection with the first Δ added to some columns. The rotation must not mix these with others."""
        if self.weighted is None:
            return self.projection
        change = change.map(lambda rows: rows[:, : len(columns)])
        if self.rotation is not None:
            change = change @ np.linalg.inv(self.rotation[np.ix_(columns, columns)])
        effects = self.projection.effects or change.space.zeros(len(self.gram))
        return replace(self.projection, effects=effects.with_columns(columns, change, is_added=True))


def sweep(
    panel: Panel, tiles: Tiles, projection: Projection, rotation: Host | None, *more: Held[Any], coded: bool = False
) -> Sweep:
    """``coded`` says that ``tiles`` can do with `Coded` values."""
    space, weighted = panel.space, None
    task, *inputs = panel.on_shards(partial(_sweep, tiles, projection, rotation, bool(panel.blocks), coded))
    if panel.blocks:
        (gram, totals), right, indexes = space.reduce_and_keep("sweep", task, *inputs, *more)
        weighted = replace(panel, indexes=indexes)
    else:
        (gram, totals), right = space.reduce("sweep", partial(_first, task), *inputs, *more)
    return Sweep(projection, rotation, gram, right, totals.value, weighted)


def project_on_effects(
    panel: Panel, tiles: Tiles, width: int, tolerance: float, most_iterations: int
) -> tuple[Projection, Host]:
    """The projection of tiles of ``width`` columns on the effects, and (width,) the share of each one's squares left.

    The share is of what the local effect leaves, and is 0 if that is nothing.
    """
    swept, columns = sweep(panel, tiles, Projection(np.zeros(width)), None), list(range(width))
    solver, squares = Solver(swept.weighted, most_iterations) if swept.weighted else None, np.abs(np.diag(swept.gram))
    change = swept.solve(solver, columns, tolerance * np.sqrt(squares), np.sqrt(squares))[0]
    swept.release()
    left = squares - change.sum(lambda own, right: (own * right).sum(axis=0), swept.right)
    return swept.moved(columns, change), left / np.where(squares > 0, squares, 1.0)


def with_weights_of(panel: Panel, tiles: Callable[[Shard], Iterator[Tile]]) -> Panel:
    """The panel with indexes that carry the weights of some tiles, for a `Solver`. These get `Coded` values."""
    return replace(panel, indexes=panel.engine.transform("weights", *panel.on_shards(partial(_weighted, tiles))))


def reweighted(backend: Backend, layout: Layout, weights: Array) -> Layout:
    """The same groups under other weights."""
    xp, total = backend.xp, backend.kernels.run_sums(weights.reshape(-1, 1), None, layout.offsets)[:, 0]
    demeaned = (layout.inverse > 0) & (total > 0)
    layout = replace(layout, weights=weights, inverse=demeaned / xp.where(demeaned, total, 1.0))
    if layout.slopes is None:
        return layout
    return replace(layout, slopes=replace(layout.slopes, basis=local_basis(backend, layout, layout.slopes.basis)[0]))


@dataclass(frozen=True)
class _Optional:
    """A summary that a shard without rows lacks."""

    value: Any

    @staticmethod
    def merge(parts: list[_Optional]) -> _Optional:
        found = [part.value for part in parts if part.value is not None]
        return _Optional(merge_all(found) if found else None)


def _sweep(
    tiles: Tiles, projection: Projection, rotation: Host | None, keep: bool, coded: bool, shard: Shard, *more: Any
) -> tuple[tuple[tuple[Host, _Optional], LevelSums], Index | None]:
    backend, xp, index, width = shard.backend, shard.backend.xp, shard.index, len(projection.origin)
    origin, effects = projection.on(shard)
    turn = None if rotation is None else xp.asarray(rotation)
    gram, sums, totals, weights = (
        xp.zeros((width, width)),
        xp.zeros((len(index.levels), width)),
        list[_Optional](),
        [xp.zeros(0)],
    )

    def noted(own: Shard) -> Iterator[Tile]:
        del totals[:], weights[1:]
        for tile, summary in tiles(own, *more):
            totals.append(_Optional(summary))
            weights.extend([tile.layout.weights] * keep)
            yield tile

    with np.errstate(all="ignore"):  # a step that overflows is found by its totals, and shortened
        coding, projected = Coding.of(shard) if coded and turn is None else None, None
        if coding is not None:
            products = coding.products(((tile.values, tile.layout) for tile in noted(coding.shard)), projection.origin)
            projected = products.projected(projection.origin, projection.here(shard))
        if projected is not None:
            gram, sums = map(xp.asarray, projected)
        for tile in noted(shard) if projected is None else ():
            if turn is None:
                gram += operators.project(backend, tile.values, origin, tile.layout, effects, sums)
            else:
                # Small residuals of large values have group means of rounding noise, so they are demeaned again.
                rows = operators.residualise(backend, tile.values, origin, tile.layout, effects) @ turn
                gram += operators.project(backend, rows, xp.zeros(width), tile.layout, None, sums)
        found = (backend.to_host(gram), _Optional.merge(totals)), LevelSums(index.levels, sums, backend)
        return found, _bare(backend, index, weights) if keep else None


def _weighted(tiles: Callable[[Shard], Iterator[Tile]], shard: Shard) -> Index:
    return _bare(
        shard.backend, shard.index, [shard.backend.xp.zeros(0), *(t.layout.weights for t in tiles(as_coded(shard)))]
    )


def _bare(backend: Backend, index: Index, weights: list[Array]) -> Index:
    layout = reweighted(backend, index.layout, backend.xp.concatenate(weights))
    return Index(layout, index.levels, None, index.cuts, None, {}, {})


def _first(task: Callable[..., Any], *items: Any) -> Any:
    return task(*items)[0]
