"""Random layouts, and the dense matrices that they stand for."""

import numpy as np

from hdfe_dask.backend import Layout


def random_layout(rng, sizes, weighted, firms=5):
    """Groups of the given sizes, some not demeaned, with two crossing effects and a third that is often absent."""
    offsets = np.r_[0, np.cumsum(sizes)].astype(np.int64)
    group = np.repeat(np.arange(len(sizes)), sizes)
    weights = rng.uniform(0.5, 2, len(group)) if weighted else None
    total = np.bincount(group, weights, len(sizes))
    inverse = np.divide(rng.random(len(sizes)) < 0.8, total, out=np.zeros(len(sizes)), where=total > 0)
    firm = np.where((rng.random(len(sizes)) < 0.5)[group], group % firms, rng.integers(firms, size=len(group)))
    crossing = np.c_[
        firm, firms + rng.integers(3, size=len(group)), np.where(inverse[group] > 0, -1, firms + 3 + group % 2)
    ]
    return Layout(offsets, inverse, weights, np.ascontiguousarray(crossing, np.int32)), firms + 5


def dense_parts(layout, levels):
    """D, the weights, and M."""
    group = np.repeat(np.arange(len(layout.inverse)), np.diff(layout.offsets))
    weights = np.ones(len(group)) if layout.weights is None else layout.weights
    dummies = (layout.crossing[:, :, None] == np.arange(levels)).sum(axis=1).astype(float)
    return dummies, weights, np.eye(len(group)) - (group[:, None] == group) * layout.inverse[group, None] * weights
