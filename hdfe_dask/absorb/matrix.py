"""The Schur complement once it is formed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_dask.absorb.conjugate import Operator
from hdfe_dask.backend import Array, Backend, Host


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

    def operator(self, backend: Backend) -> Operator:
        """The product with (L, K) arrays on a device."""
        inner, hubs, border = (
            backend.kernels.sparse(self.inner),
            backend.xp.asarray(self.hubs),
            backend.xp.asarray(self.border),
        )

        def product(values: Array) -> Array:
            out = backend.kernels.sparse_product(inner, values)
            if len(hubs):
                out += border @ values[hubs]
                out[hubs] = border.T @ values
            return out

        return product
