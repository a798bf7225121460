"""The data-generating process of a Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.errors import FormulaError
from hdfe_dask.resampling.seeds import whole_number


@dataclass(frozen=True)
class ClusterDesign:
    """A regression with an intercept on clustered data. The first regressor's coefficient is tested.

    Each regressor and the error are a row's normal plus its cluster's, with a variance of 2 in all.

    Args:
        clusters: how many.
        size: the rows of each cluster, or a list with each cluster's.
        regressors: how many, besides the intercept.
        x_share: the share of each regressor's variance that is common to a cluster, and ``error_share`` the error's.
        heteroskedasticity: h, where the error is multiplied by √(1 + h x²) for the first regressor x.
        treated: if given, the first regressor is 1 in the first so many clusters and 0 in the others.
        effect: how far the true coefficient is from the null: 0 for size, and anything else for power.
    """

    clusters: int
    size: int | Sequence[int] = 32
    regressors: int = 1
    _: KW_ONLY
    x_share: float = 0.5
    error_share: float = 0.5
    heteroskedasticity: float = 0.0
    treated: int | None = None
    effect: float = 0.0

    def __post_init__(self) -> None:
        clusters = whole_number("clusters", self.clusters, 2, 10**6)
        sizes = tuple(whole_number("size", size, 1) for size in np.ravel(self.size).tolist())
        if np.ndim(self.size) and len(sizes) != clusters:
            raise FormulaError(
                f"size lists {len(sizes)} clusters, and there are {clusters}. Give one number, or one for each."
            )
        object.__setattr__(self, "size", sizes if np.ndim(self.size) else sizes[0])
        whole_number("regressors", self.regressors, 1, 100)
        whole_number("treated", 1 if self.treated is None else self.treated, 1, clusters - 1)
        ranges = {"x_share": (0, 1), "error_share": (0, 1), "heteroskedasticity": (0, 1e12), "effect": (-1e6, 1e6)}
        for name, (low, high) in ranges.items():
            if (
                not isinstance(value := getattr(self, name), Real)
                or math.isnan(value)
                or not low <= float(value) <= high
            ):
                raise FormulaError(f"{name}={value!r} must be a number from {low:g} to {high:g}.")
        if not self.regressors + 1 < self.rows <= 10**8 // (self.regressors + 2):
            raise FormulaError(
                f"The design has {self.rows:,} rows. It needs more than its {self.regressors + 1} coefficients, and "
                "at most 1e8 numbers in all. Change clusters or size."
            )

    @property
    def rows(self) -> int:
        return int(self._offsets[-1])

    @property
    def _offsets(self) -> Host:
        return np.cumsum([0, *np.broadcast_to(self.size, self.clusters)], dtype=np.int64)
