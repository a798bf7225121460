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
from hdfe_dask.absorb.preconditioners import band_order
from hdfe_dask.backend import Array, Backend, Host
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


def correction(backend: Backend, matrix: Any, groups: Host) -> Callable[[Operator], Operator]:
    """Adds to a preconditioner the inverse of the CSR ``matrix`` among vectors that are constant on ``groups``."""
    spread, coarse, scale = _coarsened(matrix, matrix.diagonal(), groups)
    kernels, inverse = backend.kernels, _inverse(coarse, scale)
    down, up = kernels.sparse(spread.T.tocsr()), kernels.sparse(spread)

    def solve(smooth: Operator, residual: Array) -> Array:
        found = np.ascontiguousarray(inverse(backend.to_host(kernels.sparse_product(down, residual))))
        out = kernels.sparse_product(up, backend.xp.asarray(found))
        out += smooth(residual)
        return out

    return lambda smooth: partial(solve, smooth) if len(scale) else smooth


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


def _coarsened(matrix: Any, scale: Host, groups: Host) -> tuple[Any, Any, Host]:
    """The dummies P of the groups, P′ matrix P, and P′ scale, to which its rounding errors are relative."""
    members = np.flatnonzero((groups >= 0) & (scale > 0)).astype(np.int32)
    names, places = np.unique(groups[members], return_inverse=True)
    spread = sparse.csr_array((np.ones(len(members)), (members, places.astype(np.int32))), (len(groups), len(names)))
    return spread, sparse.csr_array(spread.T.tocsr() @ (matrix @ spread)), spread.T @ scale


def _inverse(matrix: Any, scale: Host) -> Callable[[Host], Host]:
    """Exact if that is cheap. Otherwise by scaling, and by groups of groups."""
    if len(scale) <= _ANY_PATTERN or band_order(matrix) is not None:
        return _grounded(matrix, scale)
    own = np.where(matrix.diagonal() > _NULL_PIVOT * scale, matrix.diagonal(), scale)[:, None]
    spread, coarse, summed = _coarsened(matrix, scale, _regrouped(matrix, np.zeros(len(scale), np.int32)))
    if not 0 < len(summed) < 0.7 * len(scale):
        return lambda right: right / own
    inner = _inverse(coarse, summed)
    return lambda right: right / own + spread @ inner(spread.T @ right)


def _grounded(matrix: Any, scale: Host) -> Callable[[Host], Host]:
    """A level whose pivot vanishes is tied down, so that rounding errors are not magnified."""

    def factor(added: Host) -> Any:
        whole = sparse.csc_array(matrix + sparse.diags_array(added))
        return splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    if not len(scale):
        return np.copy
    first = factor(_RIDGE * scale)
    is_null = first.U.diagonal()[first.perm_c] < _NULL_PIVOT * scale
    solve: Callable[[Host], Host] = factor(np.where(is_null, scale, _RIDGE * scale)).solve
    return solve
