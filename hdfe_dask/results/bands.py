"""Simultaneous confidence bands, by the largest of several t statistics (Montiel Olea and Plagborg-Møller 2019)."""

import numpy as np
from scipy import optimize, special

from hdfe_dask.backend import Host

_AT_ONCE = 2000


def pointwise_level(covariance: Host, degrees: float, alpha: float, reps: int, seed: int) -> float:
    """The level at which separate intervals all cover with probability 1 − ``alpha``.

    Only the direction of the errors is drawn. Their length has a known distribution, which takes out most of the noise.
    """
    used = covariance.diagonal() > 0
    scale = np.sqrt(covariance.diagonal()[used])
    if len(scale) < 2:
        return alpha
    values, vectors = np.linalg.eigh(covariance[np.ix_(used, used)] / scale / scale[:, None])
    root, rng = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-12], np.random.default_rng(seed)
    rank, is_normal = root.shape[1], degrees == np.inf
    draws = (rng.normal(size=(min(_AT_ONCE, reps - done), rank)) for done in range(0, reps, _AT_ONCE))
    largest = np.concatenate([np.square(own @ root.T).max(axis=1) / np.square(own).sum(axis=1) for own in draws])

    def excess(level: float) -> float:
        needed = (special.ndtri(level / 2) if is_normal else special.stdtrit(degrees, level / 2)) ** 2 / largest
        return (
            float(np.mean(special.chdtrc(rank, needed) if is_normal else special.fdtrc(rank, degrees, needed / rank)))
            - alpha
        )

    least = alpha / len(scale)  # Bonferroni's
    if excess(least) >= 0 or excess(alpha) <= 0:
        return least if excess(least) >= 0 else alpha
    return float(optimize.brentq(excess, least, alpha, xtol=1e-7 * least))
