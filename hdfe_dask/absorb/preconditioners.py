"""Exact and approximate inverses of the Schur complement."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import approx_chol
import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cho_solve_banded, cholesky_banded, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hdfe_dask.absorb.conjugate import Operator
from hdfe_dask.absorb.matrix import Bordered
from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.cpu import CPU

DENSE_LEVELS = 1500
"""A matrix of up to this many levels is factored exactly."""

_NULL_PIVOT = 1e-13
_BAND_RIDGE = 1e-12
_BAND_FLOPS = 2e9


def diagonal(backend: Backend, entries: Array) -> Operator:
    """Division by the diagonal; a level that the local effect absorbs is held at zero."""
    inverse = reciprocal(backend, entries)[:, None]
    return lambda residual: residual * inverse


def spectral(backend: Backend, matrix: Array, scale: Array, least: float, instead: float) -> Operator:
    """An inverse by the eigenvectors of the matrix over its ``scale``, since a GPU has no pivoted Cholesky.

    An eigenvalue below ``least`` is inverted to ``instead``.
    """
    xp, root = backend.xp, backend.xp.sqrt(reciprocal(backend, scale))
    values, vectors = xp.linalg.eigh(matrix * root * root[:, None])
    vectors, inverse = vectors * root[:, None], xp.where(values > least, 1.0 / xp.maximum(values, least), instead)
    return lambda right: xp.ascontiguousarray(vectors @ (inverse[:, None] * (vectors.T @ right)))


def dense(backend: Backend, matrix: Array) -> Operator:
    """A generalised inverse by pivoted Cholesky, which finds the rank and sets the redundant levels to zero."""
    if not len(matrix):
        return lambda right: right.copy()
    if backend != CPU:
        steps = backend.xp.arange(len(matrix))
        return spectral(backend, matrix, matrix[steps, steps], _NULL_PIVOT, 0.0)
    kept, scale, factor = pivoted(matrix)

    def solve(right: Host) -> Host:
        out = np.zeros(right.shape)
        if len(kept):
            out[kept] = (
                cho_solve((factor, False), right[kept] * scale[kept, None], check_finite=False) * scale[kept, None]
            )
        return out

    return solve


def pivoted(matrix: Host) -> tuple[Host, Host, Host]:
    """The levels that are not redundant, all levels' scales, and the upper Cholesky factor of those few so scaled."""
    scale = np.sqrt(reciprocal(CPU, matrix.diagonal()))
    factor, pivots, rank, _ = lapack.dpstrf(matrix * scale * scale[:, None], tol=_NULL_PIVOT)
    return pivots[:rank] - 1, scale, np.asfortranarray(factor[:rank, :rank])


def by_effect(matrix: Bordered, ranges: Sequence[tuple[int, int]]) -> Operator:
    """Inverts each effect's own block of S, which is a graph Laplacian. This and `banded` need the host.

    This is what thin graphs need, across which scaling carries information only one edge an iteration.
    """
    blocks: list[tuple[Any, Operator]] = [(matrix.hubs, dense(CPU, matrix.border[matrix.hubs]))]
    for start, stop in ranges:
        if stop > start and start not in matrix.hubs:
            blocks.append((slice(start, stop), _block_inverse(matrix.inner[start:stop, start:stop])))

    def solve(right: Host) -> Host:
        out = np.zeros(right.shape)
        for rows, inverse in blocks:
            out[rows] = inverse(right[rows])
        return out

    return solve


def banded(matrix: Bordered) -> Operator | None:
    """The inverse of S, if its levels can be ordered into a narrow band, as on chains and rings.

    The hubs are eliminated last, densely. A small ridge makes the band definite.
    """
    inner, hubs, size = matrix.inner, matrix.hubs, matrix.inner.shape[0]
    if (ordered := band_order(inner)) is None:
        return None
    order, place, columns, depths = ordered
    band, lower = np.zeros((depths.max(initial=0) + 1, size), order="F"), depths >= 0
    band[depths[lower], columns[lower]] = inner.data[lower]
    empty = band[0] <= 0
    band[0] = np.where(empty, 1.0, band[0] * (1 + _BAND_RIDGE))
    try:
        factor = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None

    def band_solve(right: Host) -> Host:
        rows = np.where(empty[:, None], 0.0, right[order])
        solved: Host = cho_solve_banded((factor, True), rows, check_finite=False)[place] if right.size else right
        return solved

    reach = band_solve(matrix.border)
    corner = dense(CPU, matrix.border[hubs] * (1 + _BAND_RIDGE * np.eye(len(hubs))) - matrix.border.T @ reach)

    def solve(right: Host) -> Host:
        on_hubs = corner(right[hubs] - reach.T @ right)
        out = band_solve(right) - reach @ on_hubs
        out[hubs] = on_hubs
        return np.ascontiguousarray(out)

    return solve


def band_order(matrix: Any) -> tuple[Host, Host, Host, Host] | None:
    """An order that makes a narrow band, its inverse, and each entry's column and depth below the diagonal there."""
    size = matrix.shape[0]
    widest = min((_BAND_FLOPS / size) ** 0.5, 8 * matrix.nnz / size + 8)
    if np.diff(matrix.indptr).max() > 2 * widest + 1:
        return None
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place = np.argsort(order).astype(np.int32)
    columns = place[matrix.indices]
    depths = np.repeat(place, np.diff(matrix.indptr)) - columns
    return None if depths.max(initial=0) > widest else (order, place, columns, depths)


def reciprocal(backend: Backend, entries: Array) -> Array:
    """Zero where an entry is not positive."""
    return (entries > 0) / backend.xp.where(entries > 0, entries, 1.0)


def _block_inverse(block: Any) -> Operator:
    if block.shape[0] <= DENSE_LEVELS:
        return dense(CPU, block.toarray())
    # Rounding leaves the rows' sums near zero on either side; the factorisation needs them exact.
    edges = sparse.csr_array(sparse.triu(block, 1))
    edges.data = np.minimum(edges.data, 0.0)
    edges.eliminate_zeros()
    edges = edges + edges.T
    degrees, own = -edges.sum(axis=1), block.diagonal()
    laplacian = sparse.csr_array(edges + sparse.diags_array(np.where(own > degrees * (1 + 1e-9), own, degrees)))
    laplacian.eliminate_zeros()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        factor = approx_chol.factorize(laplacian)
    return lambda right: np.column_stack([factor.solve(column) for column in np.ascontiguousarray(right.T)])
