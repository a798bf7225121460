"""M, D and their products on one shard. Without slopes each is one kernel; with them it is built from several."""

from __future__ import annotations

from hdfe_dask.backend import Array, Backend, Layout
from hdfe_dask.shard import Index, tile_layouts


def residualise(backend: Backend, values: Array, origin: Array, layout: Layout, effects: Array | None) -> Array:
    """(n, K) M (values − origin − D effects)."""
    kernels, slopes = backend.kernels, layout.slopes
    if slopes is None:
        return kernels.demean(values, origin, layout, effects)
    rows = kernels.demean(less_crossing_slopes(backend, values, origin, layout, effects), origin * 0.0, layout, effects)
    groups = backend.kernels.run_codes(layout.offsets, len(rows))
    for s in range(slopes.basis.shape[1]):
        rows -= slopes.basis[:, s : s + 1] * kernels.take(along_basis(backend, rows, layout, groups, s), groups)
    return rows


def explained(backend: Backend, layout: Layout, effects: Array) -> Array:
    """(n, K) −M D effects."""
    zeros = backend.xp.zeros((len(layout.crossing), effects.shape[1]))
    return residualise(backend, zeros, zeros[0], layout, effects)


def project(
    backend: Backend, values: Array, origin: Array, layout: Layout, effects: Array | None, sums: Array
) -> Array:
    """(K, K) the weighted Gram matrix of the residualised rows R, while D′ W R is added to ``sums`` if it has rows."""
    if layout.slopes is None:
        return backend.kernels.project(values, origin, layout, effects, sums)
    rows = residualise(backend, values, origin, layout, effects)
    if len(sums):
        add_by_level(backend, rows, layout, sums)
    return backend.kernels.gram(rows, layout.weights)


def less_crossing_slopes(
    backend: Backend, values: Array, origin: Array, layout: Layout, effects: Array | None
) -> Array:
    """(n, K) values − origin, less the part of D effects that is slopes."""
    if layout.slopes is None or effects is None or not len(effects):
        return values - origin
    return backend.kernels.less_slopes(values, origin + backend.xp.zeros(values.shape[1]), layout.slopes, effects)


def along_basis(backend: Backend, rows: Array, layout: Layout, groups: Array, s: int) -> Array:
    """(G, K) each group's coefficients on its s-th orthonormal slope."""
    assert layout.slopes is not None
    sums = backend.xp.zeros((len(layout.inverse), rows.shape[1]))
    backend.kernels.scatter(rows, _weighted(layout, layout.slopes.basis[:, s]), groups.reshape(-1, 1), sums)
    return sums


def add_by_level(backend: Backend, rows: Array, layout: Layout, out: Array) -> None:
    """out += D′ W rows."""
    backend.kernels.scatter(rows, layout.weights, layout.crossing, out)
    if (slopes := layout.slopes) is not None:
        for c in range(slopes.codes.shape[1]):
            backend.kernels.scatter(
                rows, _weighted(layout, slopes.loadings[:, c]), slopes.codes[:, c : c + 1].copy(), out
            )


def product(backend: Backend, index: Index, effects: Array) -> Array:
    """(L, K) D′ W M D effects."""
    if index.layout.slopes is None:
        return backend.kernels.schur_product(index.layout, effects)
    xp, width = backend.xp, effects.shape[1]
    out, negated = xp.zeros(effects.shape), -effects
    for rows, layout in tile_layouts(backend, index):
        zeros = xp.zeros((rows.stop - rows.start, width))
        add_by_level(backend, residualise(backend, zeros, xp.zeros(width), layout, negated), layout, out)
    return out


def scale(backend: Backend, index: Index) -> Array:
    """(L,) the diagonal of S. With slopes, that of D′ W D: S's own would be rounding noise where it is zero."""
    layout, levels = index.layout, len(index.levels)
    if (slopes := layout.slopes) is None:
        return backend.kernels.schur_diagonal(layout, levels)
    out = backend.kernels.totals(layout.crossing, layout.weights, levels)
    for c in range(slopes.codes.shape[1]):
        out += backend.kernels.totals(
            slopes.codes[:, c : c + 1].copy(), _weighted(layout, slopes.loadings[:, c] ** 2), levels
        )
    return out


def _weighted(layout: Layout, column: Array) -> Array:
    return column * (1.0 if layout.weights is None else layout.weights)
