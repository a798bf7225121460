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
from hdfe_dask.backend import Array, Backend, Host

DENSE_LEVELS = 1500
"""A matrix of up to this many levels is factored exactly."""

_NULL_PIVOT = 1e-13
_BAND_RIDGE = 1e-12
_BAND_FLOPS = 2e9


def diagonal(backend: Backend, entries: Host) -> Operator:
    """Division by the diagonal; a level that the local effect absorbs is held at zero."""
    inverse = backend.xp.asarray(_reciprocal(entries))[:, None]
    return lambda residual: residual * inverse


def dense(matrix: Any) -> Operator:
    """A generalised inverse by pivoted Cholesky, which finds the rank and sets the redundant levels to zero."""
    scale = np.sqrt(_reciprocal(matrix.diagonal()))
    factor, pivots, rank, _ = lapack.dpstrf(matrix.toarray() * scale * scale[:, None], tol=_NULL_PIVOT)
    kept, factor = pivots[:rank] - 1, np.asfortranarray(factor[:rank, :rank])

    def solve(right: Host) -> Host:
        out = np.zeros(right.shape)
        if rank:
            out[kept] = (
                cho_solve((factor, False), right[kept] * scale[kept, None], check_finite=False) * scale[kept, None]
            )
        return out

    return solve


def by_effect(backend: Backend, matrix: Any, ranges: Sequence[tuple[int, int]]) -> Operator:
    """Inverts each effect's own block of S, which is a graph Laplacian, on the host.

    This is what chains and rings need, where information crosses the graph one edge an iteration.
    """
    blocks = [
        (slice(start, stop), _block_inverse(matrix[start:stop, start:stop])) for start, stop in ranges if stop > start
    ]

    def solve(residual: Array) -> Array:
        right = backend.to_host(residual)
        return backend.xp.asarray(np.concatenate([inverse(right[rows]) for rows, inverse in blocks]))

    return solve


def banded(backend: Backend, matrix: Any) -> Operator | None:
    """The inverse of all of S, if its levels can be ordered into a narrow band with a border of a few hubs.

    The hubs are levels that meet most others, such as years. They are eliminated last, densely.
    """
    size, degrees = matrix.shape[0], np.diff(matrix.indptr)
    is_hub = degrees > max(8 * np.median(degrees[degrees > 0]), 64)
    hubs, rest = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    if size * len(hubs) ** 2 > _BAND_FLOPS or size * len(hubs) > 4 * matrix.nnz:
        return None
    inner = sparse.csr_array(matrix[rest][:, rest])
    order = reverse_cuthill_mckee(inner, symmetric_mode=True)
    place = np.argsort(order)
    rows, columns = np.repeat(place, np.diff(inner.indptr)), place[inner.indices]
    width = int((rows - columns).max(initial=0))
    if size * width**2 > _BAND_FLOPS or size * width > 8 * matrix.nnz:
        return None
    band, lower = np.zeros((width + 1, len(rest)), order="F"), rows >= columns
    band[(rows - columns)[lower], columns[lower]] = inner.data[lower]
    band[0] = np.where(band[0] > 0, band[0] * (1 + _BAND_RIDGE), 1.0)
    try:
        factor = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    rest = rest[order]
    border = matrix[hubs][:, rest].toarray().T

    def inner_solve(right: Host) -> Host:
        solved: Host = cho_solve_banded((factor, True), right, check_finite=False)
        return solved

    reach = inner_solve(border)
    corner = matrix[hubs][:, hubs].toarray()
    corner_solve = (
        dense(sparse.csr_array(corner * (1 + _BAND_RIDGE * np.eye(len(hubs))) - border.T @ reach))
        if len(hubs)
        else None
    )

    def solve(residual: Array) -> Array:
        right, out = backend.to_host(residual), np.empty(residual.shape)
        solved = inner_solve(right[rest])
        if corner_solve is not None:
            out[hubs] = corner_solve(right[hubs] - border.T @ solved)
            solved -= reach @ out[hubs]
        out[rest] = solved
        return backend.xp.asarray(out)

    return solve


def _reciprocal(entries: Host) -> Host:
    return np.divide(1.0, entries, out=np.zeros(len(entries)), where=entries > 0)


def _block_inverse(block: Any) -> Operator:
    if block.shape[0] <= DENSE_LEVELS:
        return dense(block)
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
