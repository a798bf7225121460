"""Forms a shard's part of the Schur complement as a sparse matrix. `hdfe_dask.cpu.schur` says what is left out."""

from typing import Any

import numpy as np
import scipy.sparse

from hdfe_dask.backend import Host, Layout, Slopes
from hdfe_dask.cpu.jit import kernel, piece
from hdfe_dask.cpu.lanes import prefetch
from hdfe_dask.cpu.schur import list_varying, parts


def matrix(layout: Layout, levels: int, limit: int) -> Any | None:
    """The upper triangle of S with sorted indices, from a sum of terms ± v v′ with sparse v."""
    size, count = layout.crossing.shape
    slopes = layout.slopes or Slopes(np.empty((size, 0)), np.empty((size, 0), np.int32), np.empty((size, 0)))
    most = (2 + slopes.basis.shape[1]) * size * (count + slopes.codes.shape[1] + 1) + 1
    places, data, alone = np.empty(most, np.int32), np.empty(most), np.zeros(levels)
    seen, touched, sums = np.full(levels, -1, np.int32), np.empty(levels + 1, np.int32), np.zeros(levels)
    given, varying = (slopes.codes, slopes.loadings, slopes.basis), np.empty(count, np.int64)
    used = _terms(*parts(layout), *given, varying, seen, touched, sums, places, data, alone)
    starts, entries = np.zeros(levels + 3, np.int64), np.empty(used, np.int32)
    _by_level(places[:used], data, starts, entries)
    room = int(min(limit, levels * (levels + 1) // 2, _work(places[:used]) + levels)) + levels + 1
    seen[:], lower = -1, (np.empty(room), np.empty(room, np.int32), np.zeros(levels + 1, np.int32))
    if not _outer_sum(places, data, starts[1:], entries, alone, limit, seen, sums, *lower):
        return None
    found = scipy.sparse.csc_array((levels, levels))
    found.data, found.indices, found.indptr = lower[0][: lower[2][-1]], lower[1][: lower[2][-1]], lower[2]
    return found.tocsr()


def _work(places: Host) -> int:
    lengths = np.diff(np.flatnonzero(places < 0), append=len(places))
    return int(lengths @ lengths) // 2


@piece
def _put(touched: Host, count: int, sums: Host, scale: float, places: Host, data: Host, alone: Host, at: int) -> int:
    """Write at ``at`` the term ``scale`` v v′, where v is ``sums`` on some levels, which are cleared. Returns its end.

    A term is a −1 with its sign, and then its entries by ascending level. One of a single entry goes to ``alone``.
    """
    if count == 1:
        alone[touched[0]] += scale * sums[touched[0]] * sums[touched[0]]
        sums[touched[0]] = 0.0
    if count < 2:
        return at
    places[at], data[at], root = -1, scale, np.sqrt(abs(scale))
    for j in range(count):
        level, k = touched[np.uint64(j)], np.uint64(at + 1 + j)
        while places[k - np.uint64(1)] > level:
            places[k] = places[k - np.uint64(1)]
            k -= np.uint64(1)
        places[k] = level
    for i in range(np.uint64(at + 1), np.uint64(at + 1 + count)):
        data[i], sums[np.uint32(places[i])] = root * sums[np.uint32(places[i])], 0.0
    return at + 1 + count


@kernel("i8[1] f8[1] f8[1] i4[2] i4[2] f8[2] f8[2] !i8[1] !i4[1] !i4[1] !f8[1] !i4[1] !f8[1] !f8[1]")
def _terms(
    offsets: Host, inverse: Host, weights: Host, crossing: Host, codes: Host, loadings: Host, basis: Host,
    varying: Host, seen: Host, touched: Host, sums: Host, places: Host, data: Host, alone: Host,
) -> int:  # fmt: skip
    """Each row adds a term. A demeaned group takes one off for its mean, and one for each of its own slopes."""
    at, stamp, sloped = 0, 0, codes.shape[1]
    for g in range(inverse.size):
        start, stop = np.uint64(offsets[g]), np.uint64(offsets[g + 1])
        count, run, moment, square = (
            list_varying(crossing, offsets[g], offsets[g + 1], inverse[g] > 0, varying),
            0.0,
            0.0,
            0.0,
        )
        for i in range(start, stop if count + sloped else start):
            weight, following = weights[i] if weights.size else 1.0, i + np.uint64(1)
            if count == 1 and not sloped:
                if crossing[i, np.uint64(varying[0])] >= 0:
                    alone[np.uint32(crossing[i, np.uint64(varying[0])])] += weight
                continue
            # Rows with the same levels are one term at their mean loading, and the spread about that.
            run, goes_on = run + weight, following < stop and sloped < 2 and weight > 0
            if sloped == 1:
                moment, square = moment + weight * loadings[i, 0], square + weight * loadings[i, 0] ** 2
                goes_on = goes_on and codes[following, 0] == codes[i, 0]
            for v in range(count):
                goes_on = goes_on and crossing[following, np.uint64(varying[v])] == crossing[i, np.uint64(varying[v])]
            if goes_on and (not weights.size or weights[following] > 0):
                continue
            held = 0
            for v in range(count + sloped if run else 0):
                level = crossing[i, np.uint64(varying[v])] if v < count else codes[i, v - count]
                if level >= 0:
                    sums[level] = 1.0 if v < count else moment / run if sloped == 1 else loadings[i, v - count]
                    alone[level] += square - moment * moment / run if v >= count else 0.0
                    touched[held] = level
                    held += 1
            at, run, moment, square = _put(touched, held, sums, run, places, data, alone, at), 0.0, 0.0, 0.0
        for s in range(-1, basis.shape[1] if inverse[g] > 0 and count + sloped else -1):
            held, stamp = 0, stamp + 1
            for v in range(count + sloped):
                for i in range(start, stop):
                    level = crossing[i, np.uint64(varying[v])] if v < count else codes[i, v - count]
                    if level >= 0:
                        value = (weights[i] if weights.size else 1.0) * (basis[i, s] if s >= 0 else 1.0)
                        sums[np.uint32(level)] += value if v < count else value * loadings[i, v - count]
                        touched[np.uint64(held)] = level
                        held += seen[np.uint32(level)] != stamp
                        seen[np.uint32(level)] = stamp
            at = _put(touched, held, sums, -1.0 if s >= 0 else -inverse[g], places, data, alone, at)
    return at


@kernel("i4[1] f8[1] !i8[1] !i4[1]")
def _by_level(places: Host, data: Host, starts: Host, entries: Host) -> None:
    """Lists where each level occurs, from ``starts[level + 1]`` on. A negative term's places are inverted."""
    for level in places:
        starts[np.uint32(level + 3)] += level >= 0
    for level in range(3, starts.size):
        starts[level] += starts[level - 1]
    flip = 0
    for at in range(places.size):
        if places[at] < 0:
            flip = -(data[at] < 0)
        else:
            slot = np.uint32(places[at] + 2)
            entries[np.uint64(starts[slot])] = at ^ flip
            starts[slot] += 1


@kernel("i4[1] f8[1] i8[1] i4[1] f8[1] i8 !i4[1] !f8[1] !f8[1] !i4[1] !i4[1]")
def _outer_sum(
    places: Host, data: Host, starts: Host, entries: Host, alone: Host, limit: int, seen: Host, sums: Host,
    out: Host, indices: Host, indptr: Host,
) -> bool:  # fmt: skip
    """The lower triangle as CSR, a row at a time (Gustavson's algorithm). It gives up past ``limit`` entries."""
    used, last = 0, starts[alone.size] - 1
    for level in range(alone.size):
        if alone[level] != 0.0:
            sums[level], seen[level], indices[used] = alone[level], level, level
            used += 1
        for entry in range(starts[level], starts[level + 1]):
            ahead, own = entries[np.uint64(min(entry + 8, last))], entries[np.uint64(entry)]
            prefetch(places, max(ahead, ~ahead))
            prefetch(data, max(ahead, ~ahead))
            at = np.uint64(max(own, ~own))
            factor = data[at] if own >= 0 else -data[at]
            while places[at] >= 0:
                other = np.uint32(places[at])
                sums[other] += factor * data[at]
                indices[np.uint64(used)] = other
                used += seen[other] != level
                seen[other] = level
                at -= np.uint64(1)
        for k in range(np.uint64(indptr[level]), np.uint64(used)):
            out[k], sums[np.uint32(indices[k])] = sums[np.uint32(indices[k])], 0.0
        indptr[level + 1] = used
        if used > limit:
            return False
    return True
