"""The kernel protocol (`hdfe_dask.backend.Kernels`) on CUDA C++, cuBLAS, cuSOLVER and cuSPARSE."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from hdfe_dask.backend import Array, Host, Layout, Slopes
from hdfe_dask.gpu.conditional import exact as exact_conditional
from hdfe_dask.gpu.launch import THREADS, blocks_for, cupy, for_each, launch, typed
from hdfe_dask.strips import Strips

_REGISTER_WIDTHS = (4, 8, 16)
_MEAT_THREADS = 128
_WARP = 32
_MOST_ROWS_FOR_A_THREAD = 64
_MOST_ROWS_FOR_A_WARP = 4096
_PRODUCTS_PER_ENTRY = 16


def smallest(hashes: Array, count: int) -> Array:
    return cupy().unique(hashes)[:count]


def sort_codes(codes: Array, levels: int) -> tuple[Array, Array]:
    xp = cupy()
    order = xp.argsort(codes, kind="stable")
    return order.astype("int32"), xp.searchsorted(codes[order], xp.arange(levels + 1, dtype=codes.dtype)).astype(
        "int64"
    )


def pack(columns: Sequence[Array], origin: Host, dtype: type[np.floating[Any]]) -> tuple[Array, Array]:
    xp, size = cupy(), len(columns[0])
    held = [typed(column) for column in columns]
    addresses = xp.asarray(np.array([column.data.ptr for column in held], np.uint64))
    out, finite = xp.empty((size, len(held)), dtype), xp.empty(size, "bool")
    launch(
        f"rows.pack_{out.dtype}", blocks_for(size, THREADS), addresses, xp.asarray(origin), size, len(held), out, finite
    )
    return out, finite


def divided(left: Array, right: Array) -> tuple[Array, Array]:
    """From the exact remainder. CuPy's own rounds the quotient first, so that 1 // 0.1 is 10."""
    xp = cupy()
    rest = xp.fmod(left, right)
    is_across = (rest != 0) & ((rest < 0) != (right < 0))
    quotient = (left - rest) / right - is_across
    whole = xp.floor(quotient)
    return xp.where(right == 0, left / right, whole + (quotient - whole > 0.5)), xp.where(is_across, rest + right, rest)


def take(values: Array, rows: Array, /) -> Array:
    return cupy().take(values, rows, axis=0)


def gather(runs: Sequence[tuple[Array, int, int]], chosen: slice | Array, /) -> Array:
    parts = [block[:, first : first + count][chosen] for block, first, count in runs]
    return cupy().ascontiguousarray(cupy().concatenate(parts, axis=1))


def arrange(blocks: Sequence[Array], order: Array) -> Array:
    return take(cupy().concatenate(blocks), order)


def look_up(table: Array, codes: Array) -> Array:
    return cupy().take(table, codes)


def run_codes(offsets: Array, size: int) -> Array:
    groups = cupy().empty(size, "int32")
    for_each("rows.row_groups", size, typed(offsets, "int64"), len(offsets) - 1, size, groups)
    return groups


def totals(codes: Array, weights: Array | None, levels: int) -> Array:
    out = cupy().zeros(levels)
    _accumulate(
        "scatter", len(codes), 1, None, typed(weights), typed(codes, "int32"), codes.shape[1], len(codes), 1, out=out
    )
    return out


def peel(codes: Array, repeated: Array | None, watched: Array, alive: Array) -> None:
    """Each round drops all the rows that are alone at once."""
    xp = cupy()
    while True:
        counts = totals(codes, alive if repeated is None else alive * (1.0 + repeated), len(watched))
        lonely = xp.concatenate([xp.zeros(1, "bool"), watched & (counts == 1)])
        if not bool(lonely.any()):
            return
        alive &= ~lonely[codes + 1].any(axis=1)


def demean(values: Array, origin: Array, layout: Layout, effects: Array | None) -> Array:
    xp, (size, width) = cupy(), values.shape
    offsets, inverse, crossing = typed(layout.offsets, "int64"), typed(layout.inverse), typed(layout.crossing, "int32")
    rows = (
        typed(values, values.dtype),
        typed(origin),
        offsets,
        inverse,
        run_codes(offsets, size),
        crossing,
        typed(effects),
    )
    shape = (crossing.shape[1], size, width)
    sums, out = xp.zeros((len(inverse), width)), xp.empty((size, width))
    _accumulate(f"group_sums_{values.dtype}", size, width, *rows, *shape, typed(layout.weights), out=sums)
    for_each(f"rows.demean_{values.dtype}", size * width, *rows, *shape, sums, out)
    return out


def less_slopes(values: Array, origin: Array, slopes: Slopes, effects: Array) -> Array:
    rows = values - origin
    for c in range(slopes.codes.shape[1]):
        codes = slopes.codes[:, c]
        rows -= (slopes.loadings[:, c] * (codes >= 0))[:, None] * take(effects, cupy().maximum(codes, 0))
    return rows


def project(values: Array, origin: Array, layout: Layout, effects: Array | None, sums: Array) -> Array:
    residuals = demean(values, origin, layout, effects)
    if len(sums):
        scatter(residuals, layout.weights, layout.crossing, sums)
    return gram(residuals, layout.weights)


def moments(values: Array, origin: Array, weights: Array | None) -> Array:
    (size, width), rows = values.shape, typed(values, values.dtype)
    out = cupy().zeros((2, width))
    _accumulate(f"moments_{values.dtype}", size, 2 * width, rows, typed(origin), typed(weights), size, width, out=out)
    return out


def scatter(values: Array, scale: Array | None, codes: Array, out: Array) -> None:
    arguments = typed(values), typed(scale), typed(codes, "int32"), codes.shape[1], *values.shape
    _accumulate("scatter", *values.shape, *arguments, out=out)


def gram(values: Array, weights: Array | None) -> Array:
    if weights is not None and bool((weights < 0).any()):
        return (values * weights[:, None]).T @ values
    rooted = _rooted(values, weights)
    return rooted.T @ rooted if len(values) else cupy().zeros((values.shape[1],) * 2)


def coded_index(codes: Array, table: Array) -> Array:
    return cupy().take(table, codes).sum(axis=0)


def coded_cross(rows: Array, weights: Array | None, codes: Array, out: Array) -> None:
    scatter(rows, weights, codes.T, out)


def coded_pairs(weights: Array | None, left: Array, right: Array | None, out: Array) -> None:
    for first in range(len(left)):
        places = left[first].astype("int32") * len(out) + (left[first:] if right is None else right)
        out += totals(places.T, weights, out.size).reshape(out.shape)


def coded_sums(scale: Array | None, codes: Array, members: Array, owners: Array, out: Array) -> None:
    xp = cupy()
    for own in range(len(codes)):
        levels = xp.take(members, codes[own], axis=0)
        places = xp.where(levels >= 0, levels + (owners * out.shape[1])[:, None], -1)
        out += totals(places, scale, out.size).reshape(out.shape)


def triangle(values: Array, weights: Array | None) -> Array:
    return cupy().linalg.qr(_rooted(values, weights), mode="r")


def meat_method(size: int, width: int, clusters: int, largest: int) -> str:
    """A fused kernel runs as long as its largest cluster takes, so that one decides."""
    if width > _REGISTER_WIDTHS[-1] or largest > _MOST_ROWS_FOR_A_WARP:
        return "scores"
    return "thread" if largest <= _MOST_ROWS_FOR_A_THREAD and size <= clusters * _WARP // 2 else "warp"


def meat(values: Array, contrast: Array, weights: Array | None, offsets: Array) -> Array:
    xp, (size, width), clusters = cupy(), values.shape, len(offsets) - 1
    out = xp.zeros((width, width))
    if not size:
        return out
    offsets = typed(offsets, "int64")
    method = meat_method(size, width, clusters, int((offsets[1:] - offsets[:-1]).max()))
    if method == "scores":
        residuals = values @ contrast
        return gram(run_sums(values, residuals if weights is None else residuals * weights, offsets), None)
    name = f"meat.meat_by_{method}_{next(room for room in _REGISTER_WIDTHS if room >= width)}"
    rows = typed(values), typed(contrast), typed(weights), offsets, clusters, width
    if method == "thread":
        launch(name, blocks_for(clusters, _MEAT_THREADS), *rows, out, threads=_MEAT_THREADS)
    else:
        per_warp = int(np.clip(1024 * clusters // size, 1, _WARP))  # about a thousand rows
        launch(
            name, blocks_for(clusters, per_warp * _MEAT_THREADS // _WARP), *rows, per_warp, out, threads=_MEAT_THREADS
        )
    return out + xp.triu(out, 1).T


def run_sums(values: Array, scale: Array | None, offsets: Array) -> Array:
    out = cupy().zeros((len(offsets) - 1, values.shape[1]))
    scatter(values, scale, run_codes(typed(offsets, "int64"), len(values)).reshape(len(values), 1), out)
    return out


def stamped_scores(values: Array, contrast: Array, weights: Array | None, stamps: Array) -> Array:
    scale = values @ contrast * (1.0 if weights is None else weights)
    return cupy().concatenate([values * scale[:, None], stamps[:, None]], axis=1)


def bartlett(values: Array, places: Array, lag: int) -> Array:
    out = cupy().empty(values.shape)
    for_each("neighbours.lagged_sums", out.size, typed(values), typed(places, "int64"), lag, *out.shape, out)
    half = values.T @ out if len(out) else cupy().zeros((out.shape[1],) * 2)
    return half + half.T


def near_sums(strips: Strips, values: Array, centres: Array, is_same: bool) -> Array:
    before, starts, out = strips.prepared(cupy(), values, centres, is_same)
    shape = typed(strips.points), typed(strips.offsets, "int64"), typed(strips.bounds), len(strips.bounds)
    rule, rows = (
        (cupy().full(1, strips.radius, "float64"), int(strips.is_spherical)),
        map(typed, (values, before, centres)),
    )
    for_each(
        "neighbours.near_sums", len(out), *shape, *rule, *rows, typed(starts, "int64"), int(is_same), *out.shape, out
    )
    return out


def schur_diagonal(layout: Layout, levels: int) -> Array:
    groups, crossing = _varying(layout)
    data = cupy().ones(crossing.shape) * (1.0 if layout.weights is None else layout.weights[:, None])
    cells = _by_level(groups, crossing, data, len(layout.inverse), levels)
    if cells is None:
        return cupy().zeros(levels)
    share = layout.inverse[run_codes(typed(cells.indptr, "int64"), len(cells.data))]
    return totals(cells.indices.reshape(-1, 1), cells.data * (1.0 - cells.data * share), levels)


def schur_product(layout: Layout, effects: Array) -> Array:
    xp, (size, count), width = cupy(), layout.crossing.shape, effects.shape[1]
    groups, crossing = _varying(layout)
    rows, shape = (crossing, typed(effects), typed(layout.weights), groups), (count, size, width)
    sums, out = xp.zeros((len(layout.inverse), width)), xp.zeros(effects.shape)
    _accumulate("schur_sums", size, width, *rows, *shape, out=sums)
    _accumulate("schur_scatter", size, width, *rows, typed(layout.inverse), sums, *shape, out=out)
    return out


def schur_columns(layout: Layout, chosen: Host, levels: int) -> Array:
    xp = cupy()
    return schur_product(layout, (xp.arange(levels)[:, None] == xp.asarray(chosen)).astype("float64"))


def schur_matrix(layout: Layout, levels: int, limit: int) -> Any | None:
    """D′ W D − C′ diag(inverse) C, where C holds each group's weight on each level; and likewise for its slopes."""
    xp, size, slopes, demeaned = cupy(), len(layout.crossing), layout.slopes, layout.inverse > 0
    groups, codes = _varying(layout)
    data, weights = xp.ones(codes.shape), xp.ones(size) if layout.weights is None else layout.weights
    if slopes is not None:
        codes, data = xp.concatenate([codes, slopes.codes], axis=1), xp.concatenate([data, slopes.loadings], axis=1)
    inside, shares = xp.where(demeaned[groups][:, None], codes, np.int32(-1)), [(weights, -layout.inverse)]
    shares += [(weights * slopes.basis[:, s], -1.0 * demeaned) for s in range(slopes.basis.shape[1])] if slopes else []
    total = _outer_sum(xp.arange(size, dtype="int32"), codes, data, weights, levels, limit)
    for share, scale in shares:
        if total is None or (part := _outer_sum(groups, inside, data * share[:, None], scale, levels, limit)) is None:
            return None
        total = total + part if part.nnz else total
    if total is not None and total.nnz:
        total.data *= total.indices >= run_codes(typed(total.indptr, "int64"), len(total.data))
        total.eliminate_zeros()
    return total


def _outer_sum(owners: Array, codes: Array, data: Array, scale: Array, levels: int, limit: int) -> Any | None:
    """Σ scale[o] v v′, where v adds up the (n, F) data of owner o's rows on their levels."""
    left = _by_level(owners, codes, data, len(scale), levels)
    if left is None:
        return csr(cupy().zeros(0), cupy().zeros(0, "int32"), cupy().zeros(levels + 1, "int32"), (levels, levels))
    # cuSPARSE's memory grows with the products that it forms, and not only with the result.
    lengths = (left.indptr[1:] - left.indptr[:-1]).astype("float64")
    if float((lengths * lengths).sum()) > _PRODUCTS_PER_ENTRY * limit:
        return None
    right = left.copy()
    right.data *= scale[run_codes(typed(left.indptr, "int64"), len(left.data))]
    product = left.T.tocsr() @ right
    return product if product.nnz <= 2 * limit else None


def csr(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Any:
    return _sparse().csr_matrix((typed(data), typed(indices, "int32"), typed(indptr, "int32")), shape=shape)


def to_scipy(matrix: Any) -> Any:
    return scipy.sparse.csr_array(matrix.get())


def sparse(matrix: Any) -> Any:
    return matrix if matrix.nnz else None


def sparse_product(matrix: Any, values: Array) -> Array:
    return cupy().zeros(values.shape) if matrix is None else typed(matrix @ values)


def dots(left: Array, right: Array) -> Array:
    out = cupy().zeros(left.shape[1])
    _accumulate("dots", *left.shape, typed(left), typed(right), *left.shape, out=out)
    return out


def combine(out: Array, keep: Array, other: Array, scale: Array) -> None:
    for_each("rows.combine", out.size, typed(keep), typed(other), typed(scale), *out.shape, out)


def predictor(values: Array, origin: Array, coefficients: Array, crossing: Array, effects: Array | None) -> Array:
    out, rows = cupy().empty(len(values)), (typed(values, values.dtype), typed(origin), typed(coefficients))
    levels = typed(crossing, "int32"), typed(effects), crossing.shape[1]
    for_each(f"rows.predictor_{values.dtype}", len(values), *rows, *levels, *values.shape, out)
    return out


def profile(family: int, outcome: Array, base: Array, layout: Layout) -> Array:
    eta, count = typed(base).copy(), len(layout.inverse)
    groups = typed(layout.offsets, "int64"), typed(layout.inverse), typed(layout.weights)
    rows = family, typed(outcome), typed(base), *groups
    long = cupy().flatnonzero((layout.offsets[1:] - layout.offsets[:-1] > _WARP) & (layout.inverse > 0))
    launch("likelihood.profile_by_lane", blocks_for(count, THREADS), *rows, None, count, eta)
    launch("likelihood.profile_by_warp", blocks_for(len(long) * _WARP, THREADS), *rows, long, len(long), eta)
    return eta


def likelihood_terms(family: int, outcome: Array, eta: Array) -> Array:
    out = cupy().empty((4, len(eta)))
    for_each("likelihood.terms", len(eta), family, typed(outcome), typed(eta), len(eta), out)
    return out


def negbin_terms(theta: float, outcome: Array, eta: Array, of_shape: bool) -> Array:
    out, shape = cupy().empty((4, len(eta))), cupy().full(1, theta, "float64")
    for_each("likelihood.negbin_terms", len(eta), shape, typed(outcome), typed(eta), int(of_shape), len(eta), out)
    return out


def inverse_link(family: int, eta: Array) -> Array:
    out = cupy().empty((3, len(eta)))
    for_each("likelihood.inverse_link", len(eta), family, typed(eta), len(eta), out)
    return out


def conditional(values: Array, outcome: Array, eta: Array, offsets: Array) -> tuple[Array, Array, Array]:
    successes = run_sums(outcome.reshape(-1, 1), None, offsets)[:, 0].astype("int64")
    return exact_conditional(values, outcome, eta, offsets, successes)


def working(
    terms: Array, curvature: Array, outcome: Array, eta: Array, prior: Array | None, bounds: Host
) -> tuple[Array, Array, Host]:
    xp, size = cupy(), len(eta)
    blocks = int(np.clip(size // (16 * THREADS), 1, 1024))
    weights, residuals, partial = xp.empty(size), xp.empty(size), xp.empty((blocks * THREADS // _WARP, 6))
    rows = map(typed, (terms, curvature, outcome, eta, prior))
    launch("likelihood.working", blocks, *rows, xp.asarray(bounds), size, weights, residuals, partial)
    *sums, least = xp.asnumpy(xp.concatenate([partial[:, :5].sum(axis=0), partial[:, 5:].min(axis=0)]))
    return weights, residuals, np.r_[sums, least if least < 1e300 else np.inf]


def _sparse() -> Any:
    return importlib.import_module("cupyx.scipy.sparse")


def _rooted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * cupy().sqrt(weights)[:, None]


def _accumulate(kernel: str, size: int, width: int, *arguments: Any, out: Array) -> None:
    """Launch a kernel built on ``accumulate``. Wide rows get shorter blocks, so that there are enough of them."""
    block_rows = int(np.clip(32768 // max(width, 1) // 8 * 8, 64, 2048))
    launch(f"rows.{kernel}", blocks_for(size, block_rows) if out.size else 0, *arguments, block_rows, out)


def _varying(layout: Layout) -> tuple[Array, Array]:
    """Each row's group, and its crossing codes with −1 where demeaning removes the effect from the group."""
    xp, (size, count) = cupy(), layout.crossing.shape
    offsets, crossing = typed(layout.offsets, "int64"), typed(layout.crossing, "int32")
    groups, varies = run_codes(offsets, size), xp.zeros((len(layout.inverse), count), "bool")
    for_each("rows.mark_varying", size * count, crossing, offsets, typed(layout.inverse), groups, count, size, varies)
    return groups, typed(xp.where(xp.take(varies, groups, axis=0), crossing, np.int32(-1)), "int32")


def _by_level(owners: Array, codes: Array, data: Array, count: int, levels: int) -> Any:
    """(count, levels) CSR: the sum of the (n, F) data that each owner's rows put on each level. None if empty."""
    entries = cupy().flatnonzero(codes.reshape(-1) >= 0)
    if not len(entries):
        return None
    places = owners[entries // codes.shape[1]], codes.reshape(-1)[entries]
    return _sparse().coo_matrix((data.reshape(-1)[entries], places), shape=(count, levels)).tocsr()
