"""The Schur complement once it is formed."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_dask.absorb.conjugate import Operator
from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.cpu import CPU

Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like ``map``."""

_RUN_ENTRIES = 1 << 18
_MOST_RUNS = 16


@dataclass(frozen=True)
class Bordered:
    """A symmetric (L, L) matrix that is sparse but for a few full rows and columns, such as those of years.

    All but the ``hubs`` is on the ``backend``'s device.

    Attributes:
        inner: CSR, with no entry in the full rows and columns.
        hubs: (m,) which those are.
        border: (L, m) the full columns.
        ridge: with slopes, the (L,) diagonal that iterations add to it, or rounding would leave it indefinite.
    """

    backend: Backend
    inner: Any
    hubs: Host
    border: Array
    ridge: Array | None = None

    @property
    def nbytes(self) -> int:
        return int(12 * self.inner.nnz + self.border.nbytes)

    def on_host(self) -> Bordered:
        down = self.backend.to_host
        ridge = None if self.ridge is None else down(self.ridge)
        return Bordered(CPU, self.backend.kernels.to_scipy(self.inner), self.hubs, down(self.border), ridge)

    def definite(self) -> Bordered:
        if self.ridge is None or not self.inner.nnz:
            return self
        steps = self.backend.xp.arange(len(self.ridge) + 1, dtype="int32")
        added = self.backend.kernels.csr(self.ridge, steps[:-1], steps, self.inner.shape)
        return replace(self, inner=self.inner + added, ridge=None)

    def diagonal(self) -> Array:
        entries, hubs = self.inner.diagonal(), self.backend.xp.asarray(self.hubs)
        entries[hubs] = self.border[hubs, self.backend.xp.arange(len(hubs))]
        return entries

    def dense(self) -> Array:
        matrix, hubs = self.inner.toarray(), self.backend.xp.asarray(self.hubs)
        matrix[:, hubs], matrix[hubs] = self.border, self.border.T
        return matrix

    def operator(self, spread: Spread = map) -> Operator:
        """The product with (L, K) arrays. On the CPU, runs of rows are ``spread`` over threads."""
        backend = self.backend
        xp, inner, size = backend.xp, self.inner, len(self.border)
        count = int(np.clip(inner.nnz // _RUN_ENTRIES, 1, _MOST_RUNS)) if backend == CPU else 1
        cuts = [
            0,
            *(int(np.searchsorted(inner.indptr, np.int32(at * (inner.nnz // count)))) for at in range(1, count)),
            size,
        ]
        hubs, border = xp.asarray(self.hubs), self.border
        runs = [(slice(*ends), backend.kernels.sparse(_rows(inner, *ends))) for ends in itertools.pairwise(cuts)]

        def part(values: Array, run: tuple[slice, Any]) -> tuple[Array, Array]:
            rows, out = run[0], backend.kernels.sparse_product(run[1], values)
            if len(hubs):
                out += border[rows] @ values[hubs]
            return out, border[rows].T @ values[rows] if len(hubs) else 0.0

        def product(values: Array) -> Array:
            parts, on_hubs = zip(*spread(partial(part, values), runs), strict=True)
            out = parts[0] if count == 1 else xp.concatenate(parts)
            if len(hubs):
                out[hubs] = sum(on_hubs[1:], on_hubs[0])
            return out

        return product


def _rows(matrix: Any, start: int, stop: int) -> Any:
    """With no copy of the entries."""
    if stop - start == matrix.shape[0]:
        return matrix
    part, entries = sparse.csr_array((stop - start, matrix.shape[1])), slice(*matrix.indptr[[start, stop]])
    part.data, part.indices = matrix.data[entries], matrix.indices[entries]
    part.indptr = matrix.indptr[start : stop + 1] - entries.start
    return part
