"""`hdfe_dask.backend.Sweeper.scores` for a design whose factors stay codes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hdfe_dask.absorb.coded import Coding
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Host, Unit
from hdfe_dask.shard import Shard, Tile

_ROWS_IN_A_RUN = 4
_SMALL_MATRIX = 8000


def weighted_residuals(projection: Projection, contrast: Host, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    """Each tile of a `Coding`'s shard, with (n,) w e for least squares."""
    backend, xp, coding, effects = shard.backend, shard.backend.xp, shard.columns, projection.here(shard)
    assert isinstance(coding, Coding)
    on_levels, own = contrast.copy(), xp.asarray(contrast[coding.numeric])
    on_levels[coding.numeric], origin = 0.0, xp.asarray(projection.origin[coding.numeric])
    negated = None if effects is None else xp.asarray(-effects @ contrast)
    for tile, rest in coding.predictor(shard, projection.origin, on_levels, negated):
        found = backend.kernels.demean(tile.values.numbers, origin, tile.layout, None) @ own
        found += backend.kernels.demean(rest.reshape(-1, 1), xp.zeros(1), tile.layout, None)[:, 0]
        yield tile, found if tile.layout.weights is None else found * tile.layout.weights


def by_row(coding: Coding, tiles: Iterator[tuple[Tile, Array]], projection: Projection, unit: Unit) -> Host | None:
    """None if some groups are demeaned, which leaves no row sparse."""
    layout = coding.shard.index.layout
    if bool((layout.inverse > 0).any()):
        return None
    copies = layout.weights if unit == "copies" else None
    squared = (
        (tile.values, replace(tile.layout, weights=scale**2 / (1.0 if copies is None else copies[tile.rows])))
        for tile, scale in tiles
    )
    found = coding.products(squared, projection.origin).projected(projection.origin, projection.here(coding.shard))
    return found and found[0]


def by_cluster(
    coding: Coding, tiles: Iterator[tuple[Tile, Array]], projection: Projection, unit: Unit, codes: Array, sums: Array
) -> Host | None:
    """Each run of rows with one group and one set of clusters is added up first. None if such runs are short."""
    backend, index = coding.shard.backend, coding.shard.index
    xp, kernels, is_first = backend.xp, backend.kernels, backend.xp.zeros(index.size + 1, "bool")
    for column in range(codes.shape[1]):
        is_first[1:-1] |= codes[1:, column] != codes[:-1, column]
    is_first[index.layout.offsets] = True
    if _ROWS_IN_A_RUN * int(xp.count_nonzero(is_first)) > index.size:
        return None
    turn = _times(xp, coding.to_design(projection.origin, projection.here(coding.shard)))
    origin, meat = xp.asarray(projection.origin[coding.numeric]), xp.zeros((coding.width, coding.width))
    for tile, scale in tiles:
        values, layout, size = tile.values, tile.layout, len(tile.values)
        starts = xp.concatenate([xp.zeros(1, "int64"), xp.flatnonzero(is_first[tile.rows][1:]) + 1])
        offsets = xp.concatenate([starts, xp.full(1, size, "int64")])
        groups = kernels.run_codes(layout.offsets, size)[starts]
        shares = kernels.run_sums(scale.reshape(-1, 1), None, offsets)[:, 0] * layout.inverse[groups]
        is_split = layout.offsets[groups + 1] - layout.offsets[groups] != offsets[1:] - starts
        is_whole = not bool((is_split & (layout.inverse[groups] > 0)).any())
        if is_whole:  # a group's mean is then taken off by way of the scores
            own = kernels.look_up(shares, kernels.run_codes(offsets, size))
            levels = coding.run_sums(values, scale - (own if layout.weights is None else own * layout.weights), offsets)
        else:
            levels = coding.run_sums(values, scale, offsets)
            levels -= shares[:, None] * xp.take(coding.run_sums(values, layout.weights, layout.offsets), groups, axis=0)
        numbers = kernels.run_sums(kernels.demean(values.numbers, origin, layout, None), scale, offsets)
        scores = turn(xp.concatenate([numbers, levels], axis=1))
        if len(sums):
            kernels.scatter(scores, None, xp.take(codes[tile.rows], starts, axis=0), sums)
        if unit == "groups" and not is_whole:
            kernels.scatter(
                scores, None, groups.reshape(-1, 1), totals := xp.zeros((len(layout.inverse), coding.width))
            )
            scores = totals
        if unit == "groups":
            meat += kernels.gram(scores, None)
    return backend.to_host(meat)


def _times(xp: Any, matrix: Host) -> Callable[[Array], Array]:
    """Multiplies by a matrix most of whose rows only pick a column."""
    if matrix.size < _SMALL_MATRIX:
        whole = xp.asarray(matrix)
        return lambda rows: rows @ whole
    held = matrix != 0
    picks = held & (held.sum(axis=1) == 1)[:, None] & (matrix == 1)
    picks &= picks.cumsum(axis=0) == 1
    others = np.flatnonzero((held & ~picks).any(axis=1))
    chosen, is_picked, dense, own = map(xp.asarray, (picks.argmax(axis=0), picks.any(axis=0), others, matrix[others]))

    def product(rows: Array) -> Array:
        out = xp.take(rows, chosen, axis=1)
        out *= is_picked
        out += xp.take(rows, dense, axis=1) @ own
        return out

    return product
