"""The Schur complement once it is formed."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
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

    Attributes:
        inner: CSR, with no entry in the full rows and columns.
        hubs: (m,) which those are.
        border: (L, m) the full columns.
        ridge: with slopes, the (L,) diagonal that iterations add to it, or rounding would leave it indefinite.
    """

    inner: Any
    hubs: Host
    border: Host
    ridge: Host | None = None

    @property
    def nbytes(self) -> int:
        return int(12 * self.inner.nnz + self.border.nbytes)

    def definite(self) -> Bordered:
        return (
            self
            if self.ridge is None
            else Bordered(sparse.csr_array(self.inner + sparse.diags_array(self.ridge)), self.hubs, self.border)
        )

    def diagonal(self) -> Host:
        entries: Host = self.inner.diagonal()
        entries[self.hubs] = np.diag(self.border[self.hubs])
        return entries

    def dense(self) -> Host:
        matrix: Host = self.inner.toarray()
        matrix[:, self.hubs], matrix[self.hubs] = self.border, self.border.T
        return matrix

    def operator(self, backend: Backend, spread: Spread = map) -> Operator:
        """The product with (L, K) arrays on a device. On the CPU, runs of rows are ``spread`` over threads."""
        xp, inner, size = backend.xp, self.inner, len(self.border)
        count = int(np.clip(inner.nnz // _RUN_ENTRIES, 1, _MOST_RUNS)) if backend == CPU else 1
        cuts = [0, *np.searchsorted(inner.indptr, np.arange(1, count) * (inner.nnz // count)).tolist(), size]
        hubs, border = xp.asarray(self.hubs), xp.asarray(self.border)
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
