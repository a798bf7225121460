"""A preconditioner that solves exactly for what scaling is slowest to move: whole groups of closely tied levels.

The groups are found in S itself. They are the regions of a labour market, say, or the teachers of a school.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hdfe_dask.absorb.conjugate import Operator
from hdfe_dask.absorb.preconditioners import band_order, diagonal, spectral
from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.cpu.graph import regroup

_ANY_PATTERN = 1000
_NESTED = 0.7
_LEAST_GROUPS = 10
_RIDGE, _NULL_PIVOT = 1e-13, 1e-8


def groups_of(matrix: Any, ranges: Sequence[tuple[int, int]]) -> Host:
    """(L,) each level's group, or −1. A group lies within one of the ``ranges``, which are the effects'.

    Where an effect is nearly nested in another, the data hardly tell a level of that from the sum of its members. So
    such a level stays alone, and no group has members of two.
    """
    size = matrix.shape[0]
    kinds = np.full(size, -1, np.int32)
    for start, stop in ranges:
        kinds[start:stop] = size + start
    ordered = sorted((own for own in ranges if matrix.indptr[own[0]] < matrix.indptr[own[1]]), key=np.diff)
    for outer, inner in itertools.combinations(ordered, 2):
        if (parents := _parents(matrix[slice(*outer)][:, slice(*inner)].T.tocsr())) is not None:
            kinds[slice(*inner)] = np.where(parents < 0, size + inner[0], 2 * size + outer[0] + parents)
            kinds[slice(*outer)] = np.arange(*outer)
    return _regrouped(matrix, kinds)


def correction(
    backend: Backend, matrix: Any, ranges: Sequence[tuple[int, int]], known: list[Any]
) -> Callable[[Operator], Operator]:
    """Adds to a preconditioner the inverse of the CSR ``matrix`` among vectors that are constant on groups.

    ``known`` has the dummies of the groups, of their groups, and so on, or None where there are none. Those that it
    lacks are found on the host, and added to it. They serve under any weights.
    """
    found = _among_groups(backend, matrix, matrix.diagonal(), known, 0, lambda own: groups_of(own, ranges))
    return lambda smooth: smooth if found is None else partial(_both, found, smooth)


def _parents(ties: Any) -> Host | None:
    """For each row, the column of its largest entry, or −1; None unless those are most of what is positive."""
    rows, positive = np.repeat(np.arange(ties.shape[0]), np.diff(ties.indptr)), np.maximum(ties.data, 0.0)
    np.maximum.at(largest := np.zeros(ties.shape[0]), rows, positive)
    parents, chosen = np.full(len(largest), -1), (positive == largest[rows]) & (positive > 0)
    parents[rows[chosen]] = ties.indices[chosen]
    return parents if largest.sum() > _NESTED * positive.sum() else None


def _regrouped(matrix: Any, kinds: Host) -> Host:
    size, degrees = len(kinds), matrix.diagonal()
    labels, volumes, touched = np.arange(size, dtype=np.int32), degrees.copy(), np.empty(size + 1, np.int32)
    graph = matrix.data, matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int32, copy=False)
    for _ in range(3):
        moved = regroup(*graph, kinds, degrees, degrees.sum() / _LEAST_GROUPS, labels, volumes, np.zeros(size), touched)
        if 20 * moved < size:
            break
    return np.where((kinds >= 0) & (degrees > 0), labels, -1)


def _both(coarse: Operator, smooth: Operator, residual: Array) -> Array:
    out = coarse(residual)
    out += smooth(residual)
    return out


def _among_groups(
    backend: Backend, matrix: Any, scale: Array, known: list[Any], depth: int, group: Callable[[Any], Host]
) -> Operator | None:
    """P (P′ matrix P)⁻¹ P′ for dummies P. The matrix's rounding errors are relative to its ``scale``."""
    kernels = backend.kernels
    if depth == len(known):
        groups = group(kernels.to_scipy(matrix))
        is_member = (groups >= 0) & (backend.to_host(scale) > 0)
        names, places = np.unique(groups[is_member], return_inverse=True)
        data, columns, starts = map(
            backend.xp.asarray,
            (np.ones(len(places)), places.astype(np.int32), np.r_[0, np.cumsum(is_member)].astype(np.int32)),
        )
        is_useful = 0 < len(names) <= (0.7 if depth else 1.0) * len(groups)
        known.append(kernels.csr(data, columns, starts, (len(groups), len(names))) if is_useful else None)
    if (spread := known[depth]) is None:
        return None
    gather = spread.T.tocsr()
    down, up = kernels.sparse(gather), kernels.sparse(spread)
    summed = kernels.sparse_product(down, scale.reshape(-1, 1))[:, 0]
    inverse = _inverse(backend, gather @ (matrix @ spread), backend.xp.where(summed > 0, summed, 1.0), known, depth + 1)
    return lambda right: kernels.sparse_product(up, inverse(kernels.sparse_product(down, right)))


def _inverse(backend: Backend, matrix: Any, scale: Array, known: list[Any], depth: int) -> Operator:
    """Exact if that is cheap. Otherwise by scaling, and by groups of groups."""
    if backend == CPU and (len(scale) <= _ANY_PATTERN or band_order(matrix) is not None):
        return _grounded(matrix, scale)
    if len(scale) <= _ANY_PATTERN:
        return spectral(backend, matrix.toarray(), scale, _NULL_PIVOT, 1.0)
    entries = matrix.diagonal()
    smooth = diagonal(backend, backend.xp.where(entries > _NULL_PIVOT * scale, entries, scale))
    found = _among_groups(
        backend, matrix, scale, known, depth, lambda own: _regrouped(own, np.zeros(len(scale), np.int32))
    )
    return smooth if found is None else partial(_both, found, smooth)


def _grounded(matrix: Any, scale: Host) -> Callable[[Host], Host]:
    """A level whose pivot vanishes is tied down, so that rounding errors are not magnified."""

    def factor(added: Host) -> Any:
        whole = sparse.csc_array(matrix + sparse.diags_array(added))
        return splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    first = factor(_RIDGE * scale)
    is_null = first.U.diagonal()[first.perm_c] < _NULL_PIVOT * scale
    last = factor(np.where(is_null, scale, _RIDGE * scale))
    return lambda right: np.ascontiguousarray(last.solve(right))
