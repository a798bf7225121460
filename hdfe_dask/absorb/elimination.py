"""A preconditioner for S with varying slopes: levels with few neighbours are eliminated exactly, a round at a time.

Slopes leave S no graph Laplacian, and on a sparse panel nearly singular in thousands of small places. Those are where
elimination is cheap. The levels that remain are well connected. If they are too many to factor, only the blocks of
those that are strongly correlated are inverted.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hdfe_dask.backend import Host

_DENSE_LEVELS = 3000
_MOST_NEIGHBOURS = 256
_MOST_GROWTH = 3
_MOST_ROUNDS = 400
_LEAST_SHARE = 0.004


def eliminated(matrix: Any, ridge: Host) -> Callable[[Host], Host]:
    """An approximate inverse of a semidefinite CSR ``matrix`` plus the diagonal ``ridge``."""
    rest, floor = sparse.csr_array(matrix + sparse.diags_array(ridge)), ridge
    rounds: list[tuple[Host, Host, Host, Any]] = []
    most, random = _MOST_GROWTH * rest.nnz + 10**6, np.random.default_rng(0)
    while rest.shape[0] and len(rounds) < _MOST_ROUNDS:
        first = _independent(rest, random)
        is_slow = first.sum() < _LEAST_SHARE * len(first) * (10 if len(first) <= _DENSE_LEVELS else 1)
        if is_slow or rest.nnz + (np.diff(rest.indptr)[first].astype(float) ** 2).sum() / 4 > most:
            break
        chosen, others = np.flatnonzero(first), np.flatnonzero(~first)
        inverse, later = _reciprocal(rest.diagonal()[chosen], floor[chosen]), rest[others]
        border = later[:, chosen]
        shares = sparse.csr_array(border @ sparse.diags_array(inverse))
        rest, floor = sparse.csr_array(later[:, others] - shares @ border.T), floor[others]
        rounds.append((chosen, others, inverse[:, None], shares))
    core = _core_inverse(rest, floor)

    def solve(right: Host) -> Host:
        own = []
        for chosen, others, inverse, shares in rounds:
            own.append(right[chosen] * inverse)
            right = right[others] - shares @ right[chosen]
        found = core(right)
        for (chosen, others, _, shares), part in zip(rounds[::-1], own[::-1], strict=True):
            whole = np.empty((len(chosen) + len(others), found.shape[1]))
            whole[others], whole[chosen] = found, part - shares.T @ found
            found = whole
        return found

    return solve


def _independent(matrix: Any, random: np.random.Generator) -> Host:
    """Marks the levels that have few neighbours, and fewer than any of those has."""
    counts = np.diff(matrix.indptr)
    ranks = counts + random.random(len(counts))
    least = np.minimum.reduceat(np.r_[ranks[matrix.indices], np.inf], matrix.indptr[:-1])
    marks: Host = ((ranks <= least) | (counts == 0)) & (counts <= _MOST_NEIGHBOURS)
    return marks


def _reciprocal(pivots: Host, floor: Host) -> Host:
    """No pivot is below the ridge, but for rounding."""
    return np.divide(1.0, np.maximum(pivots, floor), out=np.zeros(len(floor)), where=floor > 0)


def _core_inverse(matrix: Any, floor: Host) -> Callable[[Host], Host]:
    if not len(floor):
        return np.copy
    for shift in (1.0, 1e2, 1e4) if len(floor) <= _DENSE_LEVELS else ():
        try:
            factor = cho_factor(
                matrix.toarray() + np.diag(shift * floor + (floor == 0)), overwrite_a=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            continue
        return lambda right: cho_solve(factor, right, check_finite=False)
    return by_blocks(matrix, floor)


def by_blocks(matrix: Any, floor: Host) -> Callable[[Host], Host]:
    """The inverse of the blocks of levels that are strongly correlated, such as a firm's intercept and its slope."""
    blocks = sparse.csc_array(_strong_blocks(matrix) + sparse.diags_array(floor + (floor == 0)))
    factor = splu(blocks, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return lambda right: np.ascontiguousarray(factor.solve(right))


def _strong_blocks(matrix: Any) -> Any:
    """The entries within each small set of levels that strong correlations connect."""
    entries, scale = matrix.tocoo(), np.sqrt(np.abs(matrix.diagonal()))
    rows, columns = entries.coords
    strength = np.abs(entries.data) / np.maximum(scale[rows] * scale[columns], 1e-300)
    for least in (0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 0.95, np.inf):
        strong = strength > least
        graph = sparse.coo_array((strength[strong], (rows[strong], columns[strong])), matrix.shape)
        labels = connected_components(graph, directed=False)[1]
        if np.bincount(labels).max() <= _DENSE_LEVELS // 2:
            break
    inside = labels[rows] == labels[columns]
    return sparse.coo_array((entries.data[inside], (rows[inside], columns[inside])), matrix.shape)
