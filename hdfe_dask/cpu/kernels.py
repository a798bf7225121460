"""The kernel protocol (`hdfe_dask.backend.Kernels`) on Numba and BLAS."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from hdfe_dask.backend import Array, Host, Layout, Run, Slopes
from hdfe_dask.cpu import coded, forming, keys, likelihood, neighbours, rows, schur, sweeper
from hdfe_dask.cpu.conditional import exact
from hdfe_dask.cpu.lanes import WIDTH
from hdfe_dask.strips import Strips

_NO_WEIGHTS = np.empty(0)
_NO_EFFECTS = np.empty((0, 0))
_PACK_BYTES = 1 << 19


def _given(weights: Array | None) -> Array:
    return _NO_WEIGHTS if weights is None else weights


def _rooted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * np.sqrt(weights)[:, None]


def smallest(hashes: Array, count: int) -> Array:
    return keys.smallest(hashes, count)


def sort_codes(codes: Array, levels: int) -> tuple[Array, Array]:
    return keys.sort_codes(codes, levels)


def pack(columns: Sequence[Array], origin: Host, dtype: type[np.floating[Any]]) -> tuple[Array, Array]:
    size, width = len(columns[0]), len(columns)
    out, finite = np.empty((size, width), dtype), np.ones(size, bool)
    padded = [*columns, *[columns[-1]] * (WIDTH - 1)]
    step = max(_PACK_BYTES // (8 * width), 2048)
    for start in range(0, size, step):
        run = slice(start, start + step)
        for first in range(0, width, WIDTH):
            a, b, c, d, e, f, g, h = (column[run] for column in padded[first : first + WIDTH])
            rows.pack(a, b, c, d, e, f, g, h, origin[None], first, out[run], finite[run])
    return out, finite


def divided(left: Array, right: Array) -> tuple[Array, Array]:
    return np.divmod(left, right)


def take(values: Array, rows_in: Array, /) -> Array:
    return gather([(values, 0, values.shape[1])], rows_in)


def gather(runs: Sequence[Run], chosen: slice | Array, /) -> Array:
    if isinstance(chosen, slice) and len(runs) == runs[0][2] == 1:
        return runs[0][0][chosen, runs[0][1]].copy()[:, None]
    listed = np.arange(*chosen.indices(len(runs[0][0])), dtype=np.int32) if isinstance(chosen, slice) else chosen
    addresses, strides = sweeper.columns(runs)
    out = np.empty((len(listed), len(addresses)), runs[0][0].dtype)
    rows.collect(addresses, strides, listed.astype(np.int32, copy=False), out)
    return out


def arrange(blocks: Sequence[Array], order: Array) -> Array:
    out, start = np.empty((len(order), blocks[0].shape[1]), blocks[0].dtype), 0
    place = np.empty_like(order)
    place[order] = np.arange(len(order), dtype=np.int32)
    for block in blocks:
        rows.place(block, place[start : start + len(block)], out)
        start += len(block)
    return out


def look_up(table: Array, codes: Array) -> Array:
    return keys.look_up(table, codes)


def run_codes(offsets: Array, size: int) -> Array:
    keys.run_codes(offsets, out := np.empty(size, np.int32))
    return out


def totals(codes: Array, weights: Array | None, levels: int) -> Array:
    keys.totals(
        codes if codes.dtype == np.uint8 else codes.astype(np.int32, copy=False),
        _given(weights),
        sums := np.zeros(levels),
    )
    return sums


def peel(codes: Array, repeated: Array | None, watched: Array, alive: Array) -> None:
    zeros = np.zeros((3, len(watched)), np.int32)
    keys.peel(codes, np.empty(0, bool) if repeated is None else repeated, watched, alive, zeros)


def demean(values: Array, origin: Array, layout: Layout, effects: Array | None) -> Array:
    out = np.empty(values.size + WIDTH)
    rows.demean(values, origin[None], *schur.parts(layout), _NO_EFFECTS if effects is None else effects, out)
    return out[: values.size].reshape(values.shape)


def less_slopes(values: Array, origin: Array, slopes: Slopes, effects: Array) -> Array:
    given = np.ascontiguousarray(values), origin, slopes.codes, slopes.loadings, np.ascontiguousarray(effects)
    rows.less_slopes(*given, out := np.empty(values.shape))
    return out


def project(values: Array, origin: Array, layout: Layout, effects: Array | None, sums: Array) -> Array:
    if values.shape[1] <= sweeper.WIDEST:
        return sweeper.project([(values, 0, values.shape[1])], None, origin, layout, effects, sums, None)[0]
    residuals, weights = demean(values, origin, layout, effects), layout.weights
    if len(sums):
        scatter(residuals, weights, layout.crossing, sums)
    if weights is not None and (weights >= 0).all():
        residuals, weights = np.multiply(residuals, np.sqrt(weights)[:, None], out=residuals), None
    return gram(residuals, weights)


def moments(values: Array, origin: Array, weights: Array | None) -> Array:
    return rows.moments(values, origin[None], _given(weights))


def scatter(values: Array, scale: Array | None, codes: Array, out: Array) -> None:
    rows.scatter(values, _given(scale), codes, out)


def gram(values: Array, weights: Array | None) -> Array:
    if values.shape[1] <= sweeper.WIDEST:
        return rows.gram(values, _given(weights))
    if weights is not None and (weights < 0).any():
        return np.dot(values.T * weights, values)
    rooted = _rooted(values, weights)
    return np.dot(rooted.T, rooted)


def coded_index(codes: Array, table: Array) -> Array:
    return coded.index(codes, table)


def coded_cross(rows: Array, weights: Array | None, codes: Array, out: Array) -> None:
    coded.cross(rows, np.ones(len(rows)) if weights is None else weights, codes, out)


def coded_pairs(weights: Array | None, left: Array, right: Array | None, out: Array) -> None:
    if size := left.shape[1]:
        codes, split = (left, 0) if right is None else (np.vstack([left, right]), len(left))
        lows, highs = codes.min(axis=1).astype(np.int32), codes.max(axis=1).astype(np.int32)
        coded.pairs(np.ones(size) if weights is None else weights, codes, split, lows, highs, out)


def coded_sums(scale: Array | None, codes: Array, members: Array, owners: Array, out: Array) -> None:
    coded.sums(np.ones(len(owners)) if scale is None else scale, codes, members, owners, out)


def triangle(values: Array, weights: Array | None) -> Array:
    return np.linalg.qr(_rooted(values, weights), mode="r")


def meat(values: Array, contrast: Array, weights: Array | None, offsets: Array) -> Array:
    residuals = np.dot(values, contrast)
    return gram(rows.run_sums(values, residuals if weights is None else residuals * weights, offsets), None)


def run_sums(values: Array, scale: Array | None, offsets: Array) -> Array:
    return rows.run_sums(values, _given(scale), offsets)


def stamped_scores(values: Array, contrast: Array, weights: Array | None, stamps: Array) -> Array:
    neighbours.stamped(
        values, values @ contrast, _given(weights), stamps, out := np.empty((len(values), len(contrast) + 1))
    )
    return out


def bartlett(values: Array, places: Array, lag: int) -> Array:
    out = np.empty((2 * len(values), values.shape[1]))
    return gram(out[: neighbours.windows(values, places, lag + 1, out)], None) / (lag + 1)


def near_sums(strips: Strips, values: Array, centres: Array, is_same: bool) -> Array:
    before, starts, out = strips.prepared(np, values, centres, is_same)
    shape = strips.points, strips.offsets, strips.bounds, strips.radius, strips.is_spherical
    neighbours.near_sums(*shape, values, before, centres, starts, is_same, out)
    return out


def schur_diagonal(layout: Layout, levels: int) -> Array:
    return schur.diagonal(layout, levels)


def schur_product(layout: Layout, effects: Array) -> Array:
    return schur.product(layout, effects)


def schur_columns(layout: Layout, chosen: Host, levels: int) -> Array:
    out, cells = schur.columns(layout, chosen, levels)
    out[chosen] -= gram(cells, layout.inverse)
    return out


def schur_matrix(layout: Layout, levels: int, limit: int) -> Any | None:
    return forming.matrix(layout, levels, min(limit, 2**31 - 2 * levels - 2))


def csr(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((data, indices, indptr), shape)


def to_scipy(matrix: Any) -> Any:
    return matrix


def sparse(matrix: Any) -> Any:
    return matrix.data, matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int64)


def sparse_product(matrix: Any, values: Array) -> Array:
    data, indices, indptr = matrix
    return rows.sparse_product(data, indices, indptr, values)


def dots(left: Array, right: Array) -> Array:
    return rows.dots(left, right)[0]


def combine(out: Array, keep: Array, other: Array, scale: Array) -> None:
    rows.combine(out, keep[None], other, scale[None])


def predictor(values: Array, origin: Array, coefficients: Array, crossing: Array, effects: Array | None) -> Array:
    return rows.predictor(values, origin[None], coefficients[None], crossing, _given(effects))


def profile(family: int, outcome: Array, base: Array, layout: Layout) -> Array:
    return likelihood.profile(family, outcome, base, layout.offsets, layout.inverse, _given(layout.weights))


def likelihood_terms(family: int, outcome: Array, eta: Array) -> Array:
    return likelihood.terms(family, outcome, eta)


def negbin_terms(theta: float, outcome: Array, eta: Array, of_shape: bool) -> Array:
    return likelihood.negbin_terms(theta, outcome, eta, of_shape)


def inverse_link(family: int, eta: Array) -> Array:
    return likelihood.inverse_link(family, eta)


def conditional(values: Array, outcome: Array, eta: Array, offsets: Array) -> tuple[Array, Array, Array]:
    out = np.zeros(values.shape), np.zeros(len(eta)), np.zeros(len(offsets) - 1)
    exact(values, outcome, eta, offsets, *out)
    return out


def working(
    terms: Array, curvature: Array, outcome: Array, eta: Array, prior: Array | None, bounds: Host
) -> tuple[Array, Array, Host]:
    weights, residuals = np.empty(len(eta)), np.empty(len(eta))
    totals = likelihood.working(terms, curvature, outcome, eta, _given(prior), bounds, weights, residuals)
    return weights, residuals, totals
