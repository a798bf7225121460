"""The kernel protocol (`hdfe_dask.backend.Kernels`) on Numba and BLAS."""

import functools
import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from hdfe_dask.backend import Array, Host, Layout, Run
from hdfe_dask.cpu import keys, rows, schur, sweeper
from hdfe_dask.cpu.lanes import WIDTH

_NO_WEIGHTS = np.empty(0)
_NO_EFFECTS = np.empty((0, 0))
_PACK_BYTES = 1 << 19


@functools.cache
def compiled(name: str) -> Any:
    """Kernels that a linear fit does not need are compiled, or loaded, when they are first used."""
    return importlib.import_module(f"hdfe_dask.cpu.{name}")


def _given(weights: Array | None) -> Array:
    return _NO_WEIGHTS if weights is None else weights


def _parts(layout: Layout) -> tuple[Array, Array, Array, Array]:
    return layout.offsets, layout.inverse, _given(layout.weights), layout.crossing


def _rooted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * np.sqrt(weights)[:, None]


def smallest(hashes: Array, count: int) -> Array:
    return np.sort(keys.sample_smallest(hashes, count))[:count]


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


def take(values: Array, rows_in: Array, /) -> Array:
    return gather([(values, 0, values.shape[1])], rows_in)


def gather(runs: Sequence[Run], chosen: slice | Array, /) -> Array:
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


def totals(codes: Array, weights: Array | None, levels: int) -> Array:
    return keys.totals(codes, _given(weights), levels)


def peel(codes: Array, repeated: Array | None, watched: Array, alive: Array) -> None:
    keys.peel(codes, np.empty(0, bool) if repeated is None else repeated, watched, alive)


def demean(values: Array, origin: Array, layout: Layout, effects: Array | None) -> Array:
    out = np.empty(values.size + WIDTH)
    rows.demean(values, origin[None], *_parts(layout), _NO_EFFECTS if effects is None else effects, out)
    return out[: values.size].reshape(values.shape)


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
    return compiled("coded").index(codes, table)


def coded_products(rows: Array, weights: Array | None, codes: Array, cross: Array, pairs: Array) -> None:
    compiled("coded").products(rows, np.ones(len(rows)) if weights is None else weights, codes, cross, pairs)


def coded_sums(scale: Array | None, codes: Array, members: Array, owners: Array, out: Array) -> None:
    compiled("coded").sums(np.ones(len(owners)) if scale is None else scale, codes, members, owners, out)


def triangle(values: Array, weights: Array | None) -> Array:
    return np.linalg.qr(_rooted(values, weights), mode="r")


def meat(values: Array, contrast: Array, weights: Array | None, offsets: Array) -> Array:
    residuals = np.dot(values, contrast)
    return gram(rows.run_sums(values, residuals if weights is None else residuals * weights, offsets), None)


def run_sums(values: Array, scale: Array | None, offsets: Array) -> Array:
    return rows.run_sums(values, _given(scale), offsets)


def schur_diagonal(layout: Layout, levels: int) -> Array:
    return schur.diagonal(*_parts(layout), levels)


def schur_product(layout: Layout, effects: Array) -> Array:
    return schur.product(*_parts(layout), effects)


def schur_columns(layout: Layout, chosen: Host, levels: int) -> Array:
    columns = np.full(levels, -1, np.int32)
    columns[chosen] = np.arange(len(chosen))
    out, cells = schur.columns(*_parts(layout), columns, len(chosen))
    out[chosen] -= gram(cells, layout.inverse)
    return out


def schur_matrix(layout: Layout, levels: int, limit: int) -> Any | None:
    return _upper(schur.outer_sum(*schur.factors(*_parts(layout), levels), levels, limit), levels)


def outer_sum(owners: Array, codes: Array, data: Array, scale: Array, levels: int, limit: int) -> Any | None:
    held = codes >= 0
    places = np.broadcast_to(owners[:, None], codes.shape)[held], codes[held]
    terms = scipy.sparse.coo_array((data[held], places), (len(scale), levels)).tocsr()
    found = schur.outer_sum(
        scale, terms.data, terms.indices.astype(np.int32), terms.indptr.astype(np.int64), levels, limit
    )
    return _upper(found, levels)


def _upper(found: tuple[Host, Host, Host], levels: int) -> Any | None:
    data, indices, indptr = found
    return scipy.sparse.csr_array((data, indices, indptr.astype(np.int32)), (levels, levels)) if len(indptr) else None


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
    return compiled("likelihood").profile(family, outcome, base, layout.offsets, layout.inverse, _given(layout.weights))


def likelihood_terms(family: int, outcome: Array, eta: Array) -> Array:
    return compiled("likelihood").terms(family, outcome, eta)


def inverse_link(family: int, eta: Array) -> Array:
    return compiled("likelihood").inverse_link(family, eta)


def conditional(values: Array, outcome: Array, eta: Array, offsets: Array) -> tuple[Array, Array, Array]:
    out = np.zeros(values.shape), np.zeros(len(eta)), np.zeros(len(offsets) - 1)
    compiled("conditional").exact(values, outcome, eta, offsets, *out)
    return out


def working(
    terms: Array, curvature: Array, outcome: Array, eta: Array, prior: Array | None, bounds: Host
) -> tuple[Array, Array, Host]:
    weights, residuals = np.empty(len(eta)), np.empty(len(eta))
    totals = compiled("likelihood").working(terms, curvature, outcome, eta, _given(prior), bounds, weights, residuals)
    return weights, residuals, totals
