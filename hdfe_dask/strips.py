"""The spatial index that the kernels of Conley's errors search."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

Array: TypeAlias = Any


@dataclass(frozen=True)
class Strips:
    """Points on the globe in ascending strips of latitude, each of which is sorted by longitude. Angles are degrees.

    Attributes:
        points: (n, 5) the latitude, the longitude in [−180, 180), and then the unit vector if distance
            ``is_spherical``, or else the sine and the cosine of half the latitude.
        offsets: (S + 1,) where each strip starts, and ``bounds`` (S, 2) its least and greatest latitude.
        radius: how far apart two points may be and still be near.
    """

    points: Array
    offsets: Array
    bounds: Array
    radius: float
    is_spherical: bool

    @staticmethod
    def described(xp: Any, points: Array, is_spherical: bool) -> Array:
        """(n, 5) from (n, 2)."""
        lat, lon = points[:, 0] * (math.pi / 180), points[:, 1] * (math.pi / 180)
        if is_spherical:
            more = [xp.sin(lat), xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon)]
        else:
            more = [xp.sin(lat / 2), xp.cos(lat / 2), 0.0 * lat]
        return xp.ascontiguousarray(xp.stack([points[:, 0], points[:, 1], *more], axis=1))

    def prepared(self, xp: Any, values: Array, centres: Array, is_same: bool) -> tuple[Array, Array, Array]:
        """For `Kernels.near_sums`: (n + 1, K) the cumulative values, (m,) each centre's first strip, and zeros."""
        before = xp.concatenate([xp.zeros((1, values.shape[1])), xp.cumsum(values, axis=0)])
        starts = xp.searchsorted(self.bounds[:, 1].copy(), centres[:, 0] - (0.0 if is_same else 1.001 * self.radius))
        return before, starts, xp.zeros((len(centres), values.shape[1]))
