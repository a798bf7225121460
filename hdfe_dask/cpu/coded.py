"""Kernels on the (B, n) codes of bundled factors. Each loop stays within one bundle's small tables."""

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import kernel
from hdfe_dask.cpu.lanes import WIDTH, add, load, load_whole, multiply, spread, store, store_whole


@kernel("i4[2] f8[1]")
def index(codes: Host, table: Host) -> Host:
    out = np.zeros(codes.shape[1])
    for own in codes:
        for i in range(out.size):
            out[i] += table[np.uint32(own[i])]
    return out


@kernel("f8[2] f8[1] i4[2] !f8[2] !f8[2]")
def products(rows: Host, weights: Host, codes: Host, cross: Host, pairs: Host) -> None:
    size, count, flat = len(rows), len(codes), pairs.reshape(-1)
    weighted, totals, starts = np.empty(size * WIDTH), np.empty(len(cross) * WIDTH), np.empty(size, np.uint32)
    for k in range(0, rows.shape[1], WIDTH):
        totals[:] = 0.0
        for i in range(size):
            store_whole(weighted, i * WIDTH, multiply(load(rows, i, k), spread(weights[i])))
        for own in codes:
            for i in range(size):
                store_whole(
                    totals, own[i] * WIDTH, add(load_whole(totals, own[i] * WIDTH), load_whole(weighted, i * WIDTH))
                )
        for value in range(len(cross)):
            store(cross, value, k, add(load(cross, value, k), load_whole(totals, value * WIDTH)))
    for a in range(count):
        for i in range(size):
            starts[i] = codes[a, i] * len(pairs)
        for b in range(a, count - 1, 2):
            one, two = codes[b], codes[b + 1]
            for i in range(size):
                start, weight = np.uint64(starts[i]), weights[i]
                flat[start + np.uint32(one[i])] += weight
                flat[start + np.uint32(two[i])] += weight
        for i in range(size * ((count - a) % 2)):
            flat[np.uint64(starts[i]) + np.uint32(codes[count - 1, i])] += weights[i]


@kernel("f8[1] i4[2] i4[2] i4[1] !f8[2]")
def sums(scale: Host, codes: Host, members: Host, owners: Host, out: Host) -> None:
    for start in range(0, scale.size, 256):
        for own in codes:
            for place in range(members.shape[1]):
                for i in range(start, min(start + 256, scale.size) if members[own[0], place] >= 0 else start):
                    at = np.uint64(i)
                    out[np.uint32(owners[at]), np.uint32(members[np.uint32(own[at]), place])] += scale[at]
