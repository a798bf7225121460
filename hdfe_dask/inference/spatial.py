"""The meat of Conley's errors: Σ s s′ over the pairs of points that are no further apart than a cutoff.

Points are held in bands of latitude, and a task takes two bands. A band is sorted into thin strips, and each strip by
longitude. A point's neighbours in a strip are then one run, whose middle comes from cumulative sums.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError
from hdfe_dask.inference.meat import Scores
from hdfe_dask.inference.options import Spatial
from hdfe_dask.inference.ranges import sums_in_ranges
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.keyed import KeyedSums
from hdfe_dask.strips import Strips

_KM_IN_A_DEGREE = {"triangular": 111.0, "spherical": 12_752 * np.pi / 360}
_TIE = 1e-11  # degrees, so that rounding does not decide for the points of a grid that are just the cutoff apart
_TESTS_FOR_A_STRIP = 10  # a search of one costs about as much as testing so many more neighbours
_SAMPLE = 20_000


def spatial_meat(panel: Panel, scores: Scores, spatial: Spatial) -> tuple[Host, int]:
    """The meat, and the number of distinct points."""
    for name in spatial.keys[0]:
        kind = panel.source.bound.encoder.schema.field(name).type
        if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)):
            raise DataError(f"The coordinate {name!r} is not a column of numbers. Store it as decimal degrees.")
    radius = min(
        spatial.cutoff / _KM_IN_A_DEGREE[spatial.distance] + _TIE, 180 if spatial.distance == "spherical" else 360
    )
    facts, bands = sums_in_ranges(
        panel, scores, spatial.keys[0], partial(_points, spatial), partial(_Band.of, spatial, radius)
    )
    pairs = [
        (a, b) for a, own in enumerate(facts) for b in range(a, len(facts)) if facts[b][0] - own[1] <= 1.001 * radius
    ]
    are_same = panel.engine.hold([a == b for a, b in pairs])
    task = partial(_half_meat, panel.backend, radius, spatial.distance == "spherical")
    half = panel.engine.reduce("conley", task, *map(bands.pick, zip(*pairs, strict=True)), are_same)
    panel.engine.release(bands, are_same)
    return half + half.T, sum(count for *_, count in facts)


def _points(spatial: Spatial, keys: pa.Table) -> Host:
    """Latitude + i × longitude, which sort by latitude first."""
    lat, lon = (keys[own.key[0]].cast(pa.float64(), safe=False).to_numpy() for own in (spatial.lat, spatial.lon))
    for what, own, values, most in (("latitude", spatial.lat, lat, 90), ("longitude", spatial.lon, lon, 360)):
        for value in values[np.abs(values) > most][:1]:
            raise DataError(
                f"The {what} {own.label!r} holds {value:.10g}, and must lie between -{most} and {most}. Give decimal "
                "degrees, check that lat and lon are not swapped, and drop rows with a code for a missing place."
            )
    found: Host = lat + 1j * np.where(lon >= 180, lon - 360, np.where(lon < -180, lon + 360, lon))
    return found


@dataclass(frozen=True)
class _Band:
    """(n, 2) points and (n, K) their sums, in strips with (S + 1,) ``offsets`` and (S, 2) ``bounds`` of latitude."""

    points: Host
    sums: Host
    offsets: Host
    bounds: Host

    @staticmethod
    def of(spatial: Spatial, radius: float, own: KeyedSums) -> tuple[tuple[float, float, int], _Band]:
        """With its least and greatest latitude, and its number of points."""
        points = _points(spatial, own.keys).view(np.float64).reshape(-1, 2)
        order = np.argsort(points[:, 1])
        strips = np.floor(points[order, 0] / _height(points, radius)).astype(np.int64)
        codes, distinct = CPU.tables.factorize(pa.table({"strip": strips}))
        ranks = np.argsort(np.argsort(distinct[0].to_numpy())).astype(np.int32)
        again, offsets = CPU.kernels.sort_codes(ranks[codes], len(ranks))
        order = order[again].astype(np.int32)
        points, sums = (
            CPU.kernels.take(points, order),
            CPU.kernels.gather([(own.sums, 0, own.sums.shape[1] - 1)], order),
        )
        bounds = np.column_stack([side.reduceat(points[:, 0], offsets[:-1]) for side in (np.minimum, np.maximum)])
        return (bounds[0, 0], bounds[-1, 1], len(points)), _Band(points, sums, offsets, bounds)

    def near(self, other: _Band, radius: float) -> _Band:
        """Its strips that may be within reach of the other's."""
        first = int(np.searchsorted(self.bounds[:, 1], other.bounds[0, 0] - 1.001 * radius))
        end = int(np.searchsorted(self.bounds[:, 0], other.bounds[-1, 1] + 1.001 * radius, "right"))
        rows, offsets = slice(self.offsets[first], self.offsets[end]), self.offsets[first : end + 1]
        return _Band(self.points[rows], self.sums[rows], offsets - offsets[0], self.bounds[first:end])


def _height(points: Host, radius: float) -> float:
    """Of the strips. Thinner ones are more to search, and leave fewer points to test at the ends of a run."""
    some = points[:: max(len(points) // _SAMPLE, 1)]
    cells = np.floor(some[:, 0] / radius) + 1j * np.floor(some[:, 1] * np.cos(np.radians(some[:, 0])) / radius)
    counts = np.unique(cells, return_counts=True)[1]
    in_a_cell = float(counts @ (counts - 1)) / len(some) ** 2 * len(points)
    return radius / float(np.clip(np.sqrt(in_a_cell / _TESTS_FOR_A_STRIP), 1, 256))


def _half_meat(backend: Backend, radius: float, is_spherical: bool, south: _Band, north: _Band, is_same: bool) -> Host:
    xp = backend.xp
    south, north = south.near(north, radius), north.near(south, radius)
    points, sums = Strips.described(xp, xp.asarray(north.points), is_spherical), xp.asarray(north.sums)
    strips = Strips(points, xp.asarray(north.offsets), xp.asarray(north.bounds), radius, is_spherical)
    centres = points if is_same else Strips.described(xp, xp.asarray(south.points), is_spherical)
    near = backend.kernels.near_sums(strips, sums, centres, is_same)
    return backend.to_host((sums if is_same else xp.asarray(south.sums)).T @ near)
