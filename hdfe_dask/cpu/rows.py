"""Kernels on dense rows. An empty array stands for an absent one; a (1, K) array is one row."""

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import kernel
from hdfe_dask.cpu.lanes import (
    AHEAD,
    WIDTH,
    across,
    add,
    gather,
    load,
    load_whole,
    multiply,
    peek,
    prefetch,
    spread,
    store,
    store_whole,
    subtract,
)

_RUN = 96
_NARROW = 2
"""So few columns are faster one at a time than as part of a vector."""
_CACHED, _SHARED_CACHE = 1 << 15, 1 << 19
"""Arrays of up to so many numbers stay in a core's cache, and in the one that cores share."""


@kernel("f8[1] " * WIDTH + "f8[2] i8 !f8[2] !b1[1]", "f8[1] " * WIDTH + "f8[2] i8 !f4[2] !b1[1]")
def pack(
    a: Host, b: Host, c: Host, d: Host, e: Host, f: Host, g: Host, h: Host,
    origin: Host, first: int, out: Host, finite: Host,
) -> None:  # fmt: skip
    """Write eight columns from ``first`` on, or as many as ``out`` still has room for."""
    columns, base, poison = (a, b, c, d, e, f, g, h), load(origin, 0, first), spread(0.0)
    for i in range(out.shape[0]):
        row = gather(columns, i)
        store(out, i, first, subtract(row, base))
        poison = add(poison, subtract(row, row))
    for i in range(out.shape[0] if across(poison) != 0.0 else 0):
        finite[i] &= across(subtract(gather(columns, i), gather(columns, i))) == 0.0


@kernel("i8[1] i8[1] i4[1] !f8[2]", "i8[1] i8[1] i4[1] !f4[2]")
def collect(addresses: Host, strides: Host, rows: Host, out: Host) -> None:
    """Some rows of columns that start at these addresses. One number at a time is faster than part of a vector."""
    for i in range(out.shape[0]):
        row = np.int64(rows[i])
        for k in range(out.shape[1]):
            out[i, k] = peek(addresses[k] + row * strides[k], out)


@kernel("f8[2] i4[1] !f8[2]", "f4[2] i4[1] !f4[2]")
def place(values: Host, rows: Host, out: Host) -> None:
    for i in range(rows.size):
        prefetch(out, rows[min(i + AHEAD, rows.size - 1)])
        row = np.uint64(rows[i])
        for k in range(values.shape[1]):
            out[row, k] = values[i, k]


@kernel("f8[2] f8[2] i8[1] f8[1] f8[1] i4[2] f8[2] !f8[1]", "f4[2] f8[2] i8[1] f8[1] f8[1] i4[2] f8[2] !f8[1]")
def demean(
    values: Host, origin: Host, offsets: Host, inverse: Host, weights: Host, crossing: Host, effects: Host, out: Host
) -> None:
    """Rows are taken relative to their group's first, so a constant group gives exact zeros.

    ``out`` is flat, with a vector to spare. Only whole vectors are stored, from a row's last to its first, so what
    one writes past the end of its row is written over.
    """
    count, width, longest = crossing.shape[1] if effects.size else 0, values.shape[1], _RUN
    for g in range(inverse.size):
        longest = max(longest, offsets[g + 1] - offsets[g] if inverse[g] > 0 else 0)
    block = np.empty(longest * WIDTH)
    for g in range(inverse.size):
        start, end = offsets[g], offsets[g + 1]
        while start < end:
            stop = end if inverse[g] > 0 else min(start + _RUN, end)
            for i in range(start, stop if effects.size > _CACHED else start):
                ahead = np.uint64(min(i + AHEAD, len(crossing) - 1))
                for f in range(count):
                    if crossing[ahead, f] != crossing[ahead - np.uint64(ahead > 0), f]:
                        prefetch(effects, crossing[ahead, f])
            for k in range((width - 1) // WIDTH * WIDTH, -1, -WIDTH):
                base, total = load(values, start, k) if inverse[g] > 0 else load(origin, 0, k), spread(0.0)
                for i in range(start, stop):
                    row = subtract(load(values, i, k), base)
                    for f in range(count):
                        level = crossing[np.uint64(i), f]
                        if level >= 0:
                            row = subtract(row, load(effects, level, k))
                    store_whole(block, (i - start) * WIDTH, row)
                    total = add(total, multiply(row, spread(weights[np.uint64(i)])) if weights.size else row)
                mean = multiply(total, spread(inverse[g])) if inverse[g] > 0 else spread(0.0)
                for i in range(start, stop):
                    store_whole(out, i * width + k, subtract(load_whole(block, (i - start) * WIDTH), mean))
            start = stop


@kernel("f8[2] f8[1] i4[2] f8[2] f8[2] !f8[2]", "f4[2] f8[1] i4[2] f8[2] f8[2] !f8[2]")
def less_slopes(values: Host, origin: Host, codes: Host, loadings: Host, effects: Host, out: Host) -> None:
    for start in range(0, len(values), 512):
        stop = min(start + 512, len(values))
        for k in range(values.shape[1]):
            for i in range(np.uint64(start), np.uint64(stop)):
                out[i, k] = values[i, k] - origin[k]
            for c in range(codes.shape[1]):
                for i in range(np.uint64(start), np.uint64(stop)):
                    if codes[i, c] >= 0:
                        out[i, k] -= loadings[i, c] * effects[np.uint32(codes[i, c]), k]


@kernel("f8[2] f8[2] f8[1]", "f4[2] f8[2] f8[1]")
def moments(values: Host, origin: Host, weights: Host) -> Host:
    out = np.empty((2, values.shape[1]))
    for k in range(0, values.shape[1], WIDTH):
        base, first, second = load(origin, 0, k), spread(0.0), spread(0.0)
        for i in range(values.shape[0]):
            row = subtract(load(values, i, k), base)
            weighted = multiply(row, spread(weights[i])) if weights.size else row
            first, second = add(first, weighted), add(second, multiply(weighted, row))
        store(out, 0, k, first)
        store(out, 1, k, second)
    return out


@kernel("f8[2] f8[1] i4[2] !f8[2]")
def scatter(values: Host, scale: Host, codes: Host, out: Host) -> None:
    """A run of rows with one code is added up before it is stored."""
    size, is_narrow = values.shape[0], values.shape[1] <= _NARROW
    for f in range(codes.shape[1] if is_narrow else 0):
        for k in range(values.shape[1]):
            for i in range(size):
                if codes[i, f] >= 0:
                    out[np.uint32(codes[i, f]), k] += values[i, k] * scale[i] if scale.size else values[i, k]
    for f in range(0 if is_narrow else codes.shape[1]):
        start = 0
        while start < size:
            code, stop = codes[np.uint64(start), f], start + 1
            while stop < min(size, start + _RUN) and codes[np.uint64(stop), f] == code:
                stop += 1
            prefetch(out, codes[np.uint64(min(stop + AHEAD, size - 1)), f])
            for k in range(0, values.shape[1] if code >= 0 else 0, WIDTH):
                total = load(out, code, k)
                for i in range(start, stop):
                    total = add(total, multiply(load(values, i, k), spread(scale[np.uint64(i)] if scale.size else 1.0)))
                store(out, code, k, total)
            start = stop


@kernel("f8[2] f8[1]")
def gram(values: Host, weights: Host) -> Host:
    """values′ W values, four rows of it at a time. For narrow rows it beats BLAS."""
    last = values.shape[1] - 1
    out = np.zeros((values.shape[1] + 3, values.shape[1]))
    for start in range(0, values.shape[0], 128):
        for j in range(0, values.shape[1], 4):
            j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
            for k in range(j - j % WIDTH, values.shape[1], WIDTH):
                a = b = c = d = spread(0.0)
                for i in range(start, min(start + 128, values.shape[0])):
                    row = multiply(load(values, i, k), spread(weights[i])) if weights.size else load(values, i, k)
                    a, b = add(a, multiply(row, spread(values[i, j]))), add(b, multiply(row, spread(values[i, j1])))
                    c, d = add(c, multiply(row, spread(values[i, j2]))), add(d, multiply(row, spread(values[i, j3])))
                store(out, j, k, add(load(out, j, k), a))
                store(out, j + 1, k, add(load(out, j + 1, k), b))
                store(out, j + 2, k, add(load(out, j + 2, k), c))
                store(out, j + 3, k, add(load(out, j + 3, k), d))
    for j in range(values.shape[1]):
        for k in range(j):
            out[j, k] = out[k, j]
    return out[: values.shape[1]]


@kernel("f8[2] f8[1] i8[1]")
def run_sums(values: Host, scale: Host, offsets: Host) -> Host:
    """(G, K) the sum of ``scale[i] * values[i]`` over each run of rows."""
    out = np.empty((offsets.size - 1, values.shape[1]))
    for g in range(out.shape[0] if values.shape[1] == 1 else 0):
        single = 0.0
        for i in range(np.uint64(offsets[g]), np.uint64(offsets[g + 1])):
            single += values[i, 0] * scale[i] if scale.size else values[i, 0]
        out[g, 0] = single
    for g in range(out.shape[0] if values.shape[1] > 1 else 0):
        for k in range(0, values.shape[1], WIDTH):
            total = spread(0.0)
            for i in range(offsets[g], offsets[g + 1]):
                total = add(total, multiply(load(values, i, k), spread(scale[i] if scale.size else 1.0)))
            store(out, g, k, total)
    return out


@kernel("f8[2] f8[2]")
def dots(left: Host, right: Host) -> Host:
    out = np.zeros((1, left.shape[1]))
    for start in range(0, left.shape[0], 512):
        for k in range(0, left.shape[1], WIDTH):
            total = spread(0.0)
            for i in range(start, min(start + 512, left.shape[0])):
                total = add(total, multiply(load(left, i, k), load(right, i, k)))
            store(out, 0, k, add(load(out, 0, k), total))
    return out


@kernel("!f8[2] f8[2] f8[2] f8[2]")
def combine(out: Host, keep: Host, other: Host, scale: Host) -> None:
    for start in range(0, out.shape[0], 512):
        for k in range(0, out.shape[1], WIDTH):
            mine, theirs = load(keep, 0, k), load(scale, 0, k)
            for i in range(start, min(start + 512, out.shape[0])):
                store(out, i, k, add(multiply(load(out, i, k), mine), multiply(load(other, i, k), theirs)))


@kernel("f8[1] i4[1] i8[1] f8[2]")
def sparse_product(data: Host, indices: Host, indptr: Host, values: Host) -> Host:
    out = np.empty((indptr.size - 1, values.shape[1]))
    for row in range(out.shape[0]):
        start, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        for at in range(start, stop if values.size > _SHARED_CACHE else start):
            prefetch(values, indices[min(int(np.int64(at)) + AHEAD, indices.size - 1)])
        for k in range(values.shape[1] if values.shape[1] <= _NARROW else 0):
            single = 0.0
            for at in range(start, stop):
                single += values[np.uint64(indices[at]), k] * data[at]
            out[row, k] = single
        for k in range(0, values.shape[1] if values.shape[1] > _NARROW else 0, WIDTH):
            total = spread(0.0)
            for at in range(start, stop):
                total = add(total, multiply(load(values, indices[at], k), spread(data[at])))
            store(out, row, k, total)
    return out


@kernel("f8[2] f8[2] f8[2] i4[2] f8[1]", "f4[2] f8[2] f8[2] i4[2] f8[1]")
def predictor(values: Host, origin: Host, coefficients: Host, crossing: Host, effects: Host) -> Host:
    out, is_narrow = np.zeros(values.shape[0]), values.shape[1] <= _NARROW
    for k in range(values.shape[1] if is_narrow else 0):
        base, coefficient = origin[0, k], coefficients[0, k]
        for i in range(values.shape[0]):
            out[i] += (values[i, k] - base) * coefficient
    for i in range(0 if is_narrow else values.shape[0]):
        prefetch(values, i + AHEAD)
        products = spread(0.0)
        for k in range(0, values.shape[1], WIDTH):
            row = subtract(load(values, i, k), load(origin, 0, k))
            products = add(products, multiply(row, load(coefficients, 0, k)))
        out[i] = across(products)
    for f in range(crossing.shape[1] if effects.size else 0):
        for i in range(values.shape[0]):
            if crossing[i, f] >= 0:
                out[i] += effects[np.uint32(crossing[i, f])]
    return out
