"""The second moments of the residualised columns, as a triangular factor that is safe to solve with."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from hdfe_dask.absorb.within import Projection, Within, check_finite
from hdfe_dask.backend import Host
from hdfe_dask.reduce.summaries import Triangle
from hdfe_dask.shard import Shard

WELL_CONDITIONED = 300.0
"""Up to this condition number, squaring it in a Gram matrix still leaves eleven digits."""

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Moments:
    """All are weighted, and for the K columns of the design, the outcome included.

    Attributes:
        factor: (K, K) upper triangular, with R′R = X̃′ W X̃ for the residualised columns X̃.
        mean: (K,) of the columns as given.
        spread: (K,) their norms about the mean.
        floor: (K,) a column with no more than this norm left holds nothing but rounding error.
        absorbed: (K,) whether the effects leave nothing of the column. Its column of ``factor`` is zero.
        weight: of all rows.
    """

    factor: Host
    mean: Host
    spread: Host
    floor: Host
    absorbed: Host
    weight: float

    def triangle(self, columns: list[int]) -> Host:
        """The square triangular factor of some of the columns, in their order."""
        factor = np.linalg.qr(self.factor[:, columns], mode="r")
        return np.vstack([factor, np.zeros((len(columns) - len(factor), len(columns)))])


def measure(within: Within, tolerance: float) -> Moments:
    """One pass for the Gram matrix, and a second for a QR factorisation if that is ill-conditioned."""
    panel = within.panel
    gram, (weights, sums, squares) = within.cross_products()
    weight = float(weights[0])
    check_finite(panel, squares)
    offset = sums / weight
    spread = np.sqrt(np.maximum(squares - sums * offset, 0.0))
    mean = within.centre + offset + panel.design.shift
    floor = (_ROUNDING + panel.design.rounding) * np.hypot(spread, mean * np.sqrt(weight))
    floor += panel.design.storage_rounding(mean, spread, weight)
    norm = np.sqrt(np.diag(gram))
    absorbed = norm <= tolerance * spread + floor
    live = np.flatnonzero(~absorbed)

    factor = np.zeros(gram.shape)
    scaled, failed = (
        lapack.dpotrf(gram[np.ix_(live, live)] / norm[live] / norm[live, None]) if len(live) else (gram[:0, :0], 0)
    )
    if not failed and condition(scaled) <= WELL_CONDITIONED:
        factor[np.ix_(live, live)] = scaled * norm[live]
    else:
        triangle = within.reduce("qr", partial(_triangle, live)).factor
        factor[np.ix_(live[: len(triangle)], live)] = triangle
    return Moments(factor, mean, spread, floor, absorbed, weight)


def condition(triangle: Host) -> float:
    """How much larger a column is than its part apart from the columns before it, cancellation included."""
    if not len(triangle):
        return 1.0
    inverse, singular = lapack.dtrtri(triangle / np.linalg.norm(triangle, axis=0))
    return np.inf if singular else float(np.abs(inverse).max())


def _triangle(columns: Host, projection: Projection, shard: Shard) -> Triangle:
    backend, found = shard.backend, Triangle(np.zeros((1, len(columns))))
    for tile, residuals in projection.tiles(shard):
        factor = backend.kernels.triangle(
            backend.xp.take(residuals, backend.xp.asarray(columns), axis=1), tile.layout.weights
        )
        found = Triangle.merge([found, Triangle(backend.to_host(factor))])
    return found
