"""Kernels that add up the rows that are near each row, in time or on the globe."""

import math

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import kernel, piece
from hdfe_dask.cpu.lanes import WIDTH, add, load, multiply, spread, store, subtract

_RADIAN = math.pi / 180


@kernel("f8[2] f8[1] f8[1] f8[1] !f8[2]")
def stamped(values: Host, residuals: Host, weights: Host, stamps: Host, out: Host) -> None:
    for i in range(stamps.size):
        scale = spread(residuals[i] * (weights[i] if weights.size else 1.0))
        for k in range(0, values.shape[1], WIDTH):
            store(out, i, k, multiply(load(values, i, k), scale))
        out[i, values.shape[1]] = stamps[i]


@kernel("f8[2] i8[1] i8 !f8[2]")
def windows(values: Host, places: Host, span: int, out: Host) -> int:
    """The sums over each ``span`` adjacent places, whose squares add up to Bartlett's weights. Returns their number.

    A sum that stays the same for d steps is written once, times √d.
    """
    count = 0
    for k in range(0, values.shape[1], WIDTH):
        total, count, first, end, now = spread(0.0), 0, 0, 0, 0
        while first < places.size:
            leaving = places[np.uint64(first)] + span
            if first == end:
                total, now = spread(0.0), leaving - span
            if end < places.size and places[np.uint64(end)] == now:
                total, end = add(total, load(values, end, k)), end + 1
            later = leaving if end == places.size else min(leaving, places[np.uint64(end)])
            store(out, count, k, total if later - now == 1 else multiply(total, spread(math.sqrt(later - now))))
            count, now = count + 1, later
            if leaving == now:
                total, first = subtract(total, load(values, first, k)), first + 1
    return count


@piece
def _reach(is_spherical: bool, radius: float, rise: float, shrink: float) -> float:
    """The longitudes within the radius at a difference ``rise`` of latitude, where a degree is shrunk so; or −1."""
    if rise > radius:
        return -1.0
    if not is_spherical:
        return min(math.sqrt((radius - rise) * (radius + rise)) / shrink, 180.0)
    share = math.sin((radius + rise) * _RADIAN / 2) * math.sin((radius - rise) * _RADIAN / 2) / shrink
    return 180.0 if share >= 1 else 2 * math.asin(math.sqrt(max(share, 0.0))) / _RADIAN


@piece
def _rank(points: Host, first: int, size: int, longitude: float) -> int:
    """How many of a strip's points come before a longitude, going on round the globe in either direction."""
    turns = 1 if longitude >= 180 else -1 if longitude < -180 else 0
    longitude, low, left = longitude - 360 * turns, first, size
    while left > 1:
        half = left >> 1
        low += half * (points[np.uint64(low + half - 1), 1] < longitude)
        left -= half
    return low - first + int(points[np.uint64(low), 1] < longitude) + turns * size


@piece
def _squared_distance(is_spherical: bool, centres: Host, i: int, points: Host, j: np.uint64) -> float:
    """Along the chord of the unit sphere, or else in degrees."""
    if is_spherical:
        x, y, z = centres[i, 2] - points[j, 2], centres[i, 3] - points[j, 3], centres[i, 4] - points[j, 4]
        return float(x * x + y * y + z * z)
    rise, run = centres[i, 0] - points[j, 0], abs(centres[i, 1] - points[j, 1])
    run = min(run, 360 - run) * (centres[i, 3] * points[j, 3] - centres[i, 2] * points[j, 2])
    return float(rise * rise + run * run)


@kernel("f8[2] i8[1] f8[2] f8 b1 f8[2] f8[2] f8[2] i8[1] b1 !f8[2]")
def near_sums(
    points: Host, offsets: Host, bounds: Host, radius: float, is_spherical: bool, values: Host, before: Host,
    centres: Host, starts: Host, is_same: bool, out: Host,
) -> None:  # fmt: skip
    """``before`` (n + 1, K) has the cumulative sums of the values, and ``starts`` each centre's first strip."""
    limit = (2 * math.sin(radius * _RADIAN / 2) if is_spherical else radius) ** 2
    wider, narrower, width = radius * (1 + 1e-9) + 1e-10, radius * (1 - 1e-9) - 1e-10, values.shape[1]
    for i in range(len(centres)):
        lat, lon, strip = centres[i, 0], centres[i, 1], starts[i]
        own = math.cos(lat * _RADIAN) if is_spherical else 1.0
        while strip < len(bounds) and bounds[strip, 0] - lat <= wider:
            low, high = bounds[strip, 0], bounds[strip, 1]
            first, size = offsets[strip], offsets[strip + 1] - offsets[strip]
            weight, strip = 0.5 if is_same and strip == starts[i] else 1.0, strip + 1
            south, north = (low, high) if is_spherical else ((lat + low) / 2, (lat + high) / 2)
            least, most = math.cos(max(north, -south) * _RADIAN), math.cos(max(south, -north, 0.0) * _RADIAN)
            outer = _reach(is_spherical, wider, max(low - lat, lat - high, 0.0), own * least)
            start = _rank(points, first, size, lon - outer)
            stop = start + size if outer >= 180 else min(_rank(points, first, size, lon + outer), start + size)
            if stop <= start:
                continue
            enter, leave, far = stop, stop, max(high - lat, lat - low)
            inner = _reach(is_spherical, narrower, far, own * most) if stop - start > 4 else -1.0
            if inner > 0:
                enter = min(max(_rank(points, first, size, lon - inner), start), stop)
                leave = stop if inner >= 180 else min(_rank(points, first, size, lon + inner), stop)
                turns, a, b = leave // size - enter // size, first + enter % size, first + leave % size
                for c in range(width):
                    whole = before[first + size, c] - before[first, c]
                    out[i, c] += weight * (before[b, c] - before[a, c] + turns * whole)
            for step in range(stop - start - (leave - enter)):
                at = start + step + (leave - enter) * (start + step >= enter)
                j = np.uint64(first + at + (size if at < 0 else -size if at >= size else 0))
                if _squared_distance(is_spherical, centres, i, points, j) <= limit:
                    for c in range(width):
                        out[i, c] += weight * values[j, c]
