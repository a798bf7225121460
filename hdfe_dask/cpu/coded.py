"""Kernels on the (B, n) codes of bundled factors. Each loop stays within one bundle's small tables."""

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import kernel
from hdfe_dask.cpu.lanes import WIDTH, add, load, load_whole, multiply, spread, store, store_whole

_ROWS = 512
_BLOCK = 3072


@kernel("u2[2] f8[1]")
def index(codes: Host, table: Host) -> Host:
    out = np.zeros(codes.shape[1])
    for b in range(0, len(codes), 2):
        one, two, both = codes[b], codes[min(b + 1, len(codes) - 1)], b + 1 < len(codes)
        for i in range(out.size):
            out[i] += table[np.uint32(one[i])] + (table[np.uint32(two[i])] if both else 0.0)
    return out


@kernel("f8[2] f8[1] u2[2] !f8[2]")
def cross(rows: Host, weights: Host, codes: Host, out: Host) -> None:
    if rows.shape[1] == 1:
        column, flat, last = rows.reshape(-1), out.reshape(-1), len(codes) - 1
        for b in range(0, len(codes), 2):
            one, two, share = codes[b], codes[min(b + 1, last)], 1.0 if b < last else 0.0
            for i in range(column.size):
                value = column[i] * weights[i]
                flat[np.uint32(one[i])] += value
                flat[np.uint32(two[i])] += value * share
        return
    weighted, totals = np.empty(_ROWS * WIDTH), np.zeros((len(out) + 1) * WIDTH)
    totals = totals[(WIDTH - np.int64(totals.ctypes.data) // 8 % WIDTH) % WIDTH :]
    for k in range(0, rows.shape[1], WIDTH):
        for start in range(0, len(rows), _ROWS):
            count = min(_ROWS, len(rows) - start)
            for i in range(count):
                store_whole(weighted, i * WIDTH, multiply(load(rows, start + i, k), spread(weights[start + i])))
            for b in range(len(codes)):
                own = codes[b, start:]
                for i in range(count):
                    at = own[i] * WIDTH
                    store_whole(totals, at, add(load_whole(totals, at), load_whole(weighted, i * WIDTH)))
        for value in range(len(out)):
            store(out, value, k, add(load(out, value, k), load_whole(totals, value * WIDTH)))
            store_whole(totals, value * WIDTH, spread(0.0))


@kernel("f8[1] u2[2] i8 i4[1] i4[1] !f8[2]")
def pairs(weights: Host, codes: Host, split: int, lows: Host, highs: Host, out: Host) -> None:
    """Of the bundles before the ``split`` with those after it; if that is 0, of each with itself and the later ones.

    Two small bundles are counted in a block of their own, which stays in the first cache.
    """
    block, starts = np.zeros(_BLOCK), np.empty(weights.size, np.int32)
    for a in range(split or len(codes)):
        one, height = codes[a], highs[a] - lows[a] + 1
        for b in range(split or a, len(codes)):
            two, width, low = codes[b], highs[b] - lows[b] + 1, np.int64(lows[b])
            if height * width > min(_BLOCK, weights.size):
                for i in range(weights.size):
                    out[np.uint32(one[i]), np.uint32(two[i])] += weights[i]
                continue
            first = np.int32(lows[a] * width + low)
            for i in range(weights.size):
                starts[i] = np.int32(np.int32(one[i]) * np.int32(width)) + np.int32(two[i]) - first
            for i in range(weights.size):
                block[np.uint32(starts[i])] += weights[i]
            for row in range(height):
                source, target = block[row * width :], out[lows[a] + row, low:]
                for column in range(width):
                    target[column] += source[column]
                    source[column] = 0.0


@kernel("f8[1] u2[2] i4[2] i4[1] !f8[2]")
def sums(scale: Host, codes: Host, members: Host, owners: Host, out: Host) -> None:
    """A row's levels are taken in turn, since those of one factor in the next rows would wait for each other."""
    counts, flat = np.zeros(len(codes), np.uint32), members.reshape(-1)
    for b in range(len(codes) if scale.size else 0):
        for place in range(members.shape[1]):
            counts[b] += members[codes[b, 0], place] >= 0
    for i in range(scale.size):
        own, weight = out[np.uint32(owners[i])], scale[i]
        for b in range(len(codes)):
            at = np.uint64(codes[b, i]) * np.uint64(members.shape[1])
            own[np.uint32(flat[at])] += weight
            if counts[b] > 1:
                own[np.uint32(flat[at + np.uint64(1)])] += weight
                for place in range(np.uint64(2), np.uint64(counts[b])):
                    own[np.uint32(flat[at + place])] += weight
