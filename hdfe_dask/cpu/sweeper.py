"""The `hdfe_dask.backend.Sweeper`: a whole pass in one kernel, on blocks of rows that stay in the first cache."""

from collections.abc import Sequence

import numpy as np

from hdfe_dask.backend import Array, Host, Layout, Run, Unit
from hdfe_dask.cpu.jit import kernel, piece
from hdfe_dask.cpu.lanes import (
    WIDTH,
    across,
    add,
    load,
    load_whole,
    multiply,
    peek_some,
    prefetch,
    spread,
    store,
    store_whole,
    subtract,
)

WIDEST = 24

_BLOCK = 128
_NOTHING, _WEIGHTED, _ROWS, _COPIES, _GROUPS = range(5)
_UNITS = {None: _NOTHING, "rows": _ROWS, "copies": _COPIES, "groups": _GROUPS}
_NO_SINGLES = np.empty(0, np.float32)
_NO_ROW, _NO_ROWS, _NO_PLACES = np.empty(0), np.empty((0, 0)), np.empty(0, np.int32)


def project(
    runs: Sequence[Run],
    chosen: Array | None,
    origin: Array,
    layout: Layout,
    effects: Array | None,
    sums: Array,
    centre: Array | None,
) -> tuple[Array, Array]:
    own = _NO_ROWS if centre is None else centre[None]
    return _sweep(
        *_stored(runs, chosen), *_given(origin, layout, effects), own, _NO_ROWS, _WEIGHTED, layout.crossing, sums
    )


def scores(
    runs: Sequence[Run],
    chosen: Array | None,
    origin: Array,
    layout: Layout,
    effects: Array | None,
    contrast: Array,
    unit: Unit,
    codes: Array,
    sums: Array,
) -> Array:
    own = np.ascontiguousarray(contrast)[None]
    return _sweep(*_stored(runs, chosen), *_given(origin, layout, effects), _NO_ROWS, own, _UNITS[unit], codes, sums)[0]


def columns(runs: Sequence[Run]) -> tuple[Host, Host]:
    """The address at which each column starts, and the bytes from one of its rows to the next."""
    addresses, strides = list[int](), list[int]()
    for block, first, count in runs:
        start, (down, along) = block.__array_interface__["data"][0], block.strides
        addresses += (start + along * column for column in range(first, first + count))
        strides += [down] * count
    return np.array(addresses, np.int64), np.array(strides, np.int64)


def _stored(runs: Sequence[Run], chosen: Array | None) -> tuple[Host, bool, Host]:
    """For each vector's worth of adjacent columns: its address, its stride, its first column and its width."""
    (addresses, strides), pieces, start = columns(runs), list[tuple[int, ...]](), 0
    for block, _, count in runs:
        step = WIDTH if block.strides[1] == block.itemsize else 1
        pieces += (
            (addresses[at], strides[at], at, min(step, start + count - at)) for at in range(start, start + count, step)
        )
        start += count
    rows = _NO_PLACES if chosen is None else chosen.astype(np.int32, copy=False)
    return np.array(pieces, np.int64), runs[0][0].dtype == np.float32, rows


def _given(origin: Array, layout: Layout, effects: Array | None) -> tuple[Host, Host, Host, Host, Host, Host]:
    weights, effects = _NO_ROW if layout.weights is None else layout.weights, _NO_ROWS if effects is None else effects
    return origin[None], layout.offsets, layout.inverse, weights, layout.crossing, effects


@piece
def _fill(pieces: Host, like: Host, places: Host, count: int, padded: int, block: Host) -> None:
    """Whole vectors are stored, so each piece writes over the zeros that follow the one before."""
    for p in range(len(pieces)):
        address, stride, first, width = pieces[p, 0], pieces[p, 1], pieces[p, 2], pieces[p, 3]
        for i in range(count):
            store_whole(block, i * padded + first, peek_some(address + places[np.uint64(i)] * stride, width, like))


@piece
def _add_moments(block: Host, weights: Host, count: int, padded: int, centre: Host, out: Host) -> None:
    for k in range(0, centre.size, WIDTH):
        base, first, second = load(centre, 0, k), spread(0.0), spread(0.0)
        for i in range(count):
            row = subtract(load_whole(block, i * padded + k), base)
            weighted = multiply(row, spread(weights[np.uint64(i)]))
            first, second = add(first, weighted), add(second, multiply(weighted, row))
        store(out, 0, k, add(load(out, 0, k), first))
        store(out, 1, k, add(load(out, 1, k), second))


@piece
def _demean(
    block: Host, weights: Host, bounds: Host, inverse: Host, padded: int, origin: Host, crossing: Host, effects: Host
) -> None:
    """In place. Rows are taken relative to their group's first, so a constant group gives exact zeros."""
    columns = crossing.shape[1] if effects.size else 0
    for k in range(0, origin.size, WIDTH):
        for g in range(inverse.size):
            start, stop, total = bounds[g], bounds[g + 1], spread(0.0)
            base = load_whole(block, start * padded + k) if inverse[g] > 0 else load(origin, 0, k)
            for i in range(start, stop):
                row = subtract(load_whole(block, i * padded + k), base)
                # The usual two effects are written out, which halves the instructions of a row.
                if columns > 0 and crossing[np.uint64(i), 0] >= 0:
                    row = subtract(row, load(effects, crossing[np.uint64(i), 0], k))
                if columns > 1 and crossing[np.uint64(i), 1] >= 0:
                    row = subtract(row, load(effects, crossing[np.uint64(i), 1], k))
                for f in range(2, columns):
                    if crossing[np.uint64(i), f] >= 0:
                        row = subtract(row, load(effects, crossing[np.uint64(i), f], k))
                store_whole(block, i * padded + k, row)
                total = add(total, multiply(row, spread(weights[np.uint64(i)])))
            mean = multiply(total, spread(inverse[g]))
            for i in range(start, stop if inverse[g] > 0 else start):
                store_whole(block, i * padded + k, subtract(load_whole(block, i * padded + k), mean))


@piece
def _times_residuals(block: Host, weights: Host, count: int, padded: int, contrast: Host, out: Host) -> None:
    for i in range(count):
        out[i] = 0.0
    for k in range(0, contrast.size, WIDTH):
        along = load(contrast, 0, k)
        for i in range(count):
            out[np.uint64(i)] += across(multiply(load_whole(block, i * padded + k), along))
    for i in range(count):
        out[np.uint64(i)] *= weights[np.uint64(i)]


@piece
def _scatter(block: Host, scale: Host, count: int, padded: int, codes: Host, sums: Host) -> None:
    for k in range(0, sums.shape[1], WIDTH):
        for f in range(codes.shape[1]):
            for i in range(count):
                level = codes[np.uint64(i), f]
                if level >= 0:
                    row = multiply(load_whole(block, i * padded + k), spread(scale[np.uint64(i)]))
                    store(sums, level, k, add(load(sums, level, k), row))


@piece
def _add_up_groups(block: Host, scale: Host, bounds: Host, width: int, padded: int) -> None:
    """Row g becomes the sum of group g."""
    for g in range(bounds.size - 1):
        for k in range(0, width, WIDTH):
            total = spread(0.0)
            for i in range(bounds[g], bounds[g + 1]):
                total = add(total, multiply(load_whole(block, i * padded + k), spread(scale[np.uint64(i)])))
            store_whole(block, g * padded + k, total)


@piece
def _add_products(block: Host, weights: Host, count: int, width: int, padded: int, gram: Host) -> None:
    """The upper triangle, six rows of it at a time. Rows past ``width`` get rubbish."""
    for j in range(0, width, 6):
        for k in range(j - j % WIDTH, width, WIDTH):
            a = b = c = d = e = f = spread(0.0)
            for i in range(count):
                row, at = multiply(load_whole(block, i * padded + k), spread(weights[i])), np.uint64(i * padded + j)
                a, b = add(a, multiply(row, spread(block[at]))), add(b, multiply(row, spread(block[at + np.uint64(1)])))
                c = add(c, multiply(row, spread(block[at + np.uint64(2)])))
                d = add(d, multiply(row, spread(block[at + np.uint64(3)])))
                e = add(e, multiply(row, spread(block[at + np.uint64(4)])))
                f = add(f, multiply(row, spread(block[at + np.uint64(5)])))
            for offset, total in enumerate((a, b, c, d, e, f)):
                place = (j + offset) * padded + k
                store_whole(gram, place, add(load_whole(gram, place), total))


@piece
def _prefetch(table: Host, codes: Host) -> None:
    for f in range(codes.shape[1] if table.size > 1 << 15 else 0):
        for i in range(codes.shape[0]):
            prefetch(table, codes[i, f])


def _sweep(
    pieces: Host, is_single: bool, rows: Host,
    origin: Host, offsets: Host, inverse: Host, weights: Host, crossing: Host, effects: Host,
    centre: Host, contrast: Host, products: int, codes: Host, sums: Host,
) -> tuple[Host, Host]:  # fmt: skip
    width, room = origin.size, _BLOCK + int(np.diff(offsets).max(initial=_BLOCK, where=inverse > 0))
    padded = -(-(int(pieces[-1, 2]) + WIDTH) // WIDTH) * WIDTH
    block, gram, moments = np.zeros((room + 2) * padded), np.zeros((width + 6) * padded), np.zeros((2, width))
    spare = block[-block.ctypes.data // 8 % WIDTH :], np.ones((3, room)), np.zeros((2, room), np.int64), _NO_SINGLES
    given = pieces, is_single, rows, origin, offsets, inverse, weights, crossing, effects, centre, contrast, products
    _blocks(*given, codes, sums, padded, gram, moments, *spare)
    upper = np.triu(gram.reshape(-1, padded)[:width, :width])
    return upper + np.triu(upper, 1).T, moments


@kernel(
    "i8[2] b1 i4[1] f8[2] i8[1] f8[1] f8[1] i4[2] f8[2] f8[2] f8[2] i8 "
    "i4[2] !f8[2] i8 !f8[1] !f8[2] !f8[1] !f8[2] !i8[2] f4[1]"
)
def _blocks(
    pieces: Host, is_single: bool, rows: Host,
    origin: Host, offsets: Host, inverse: Host, weights: Host, crossing: Host, effects: Host,
    centre: Host, contrast: Host, products: int, codes: Host, sums: Host,
    padded: int, gram: Host, moments: Host, block: Host, ones: Host, zeros: Host, single: Host,
) -> None:  # fmt: skip
    """An empty array stands for an absent one. A block has whole groups, or pieces of those that are not demeaned."""
    width, prior, scale, inverses, places, bounds = origin.size, ones[0], ones[1], ones[2], zeros[0], zeros[1]
    g, first = 0, offsets[0]
    while first < offsets[-1]:
        groups, last = 0, first
        while last < min(first + _BLOCK, offsets[-1]):
            while offsets[g + 1] <= last:
                g += 1
            last = offsets[g + 1] if inverse[g] > 0 else min(first + _BLOCK, offsets[g + 1])
            inverses[groups], bounds[groups + 1] = inverse[g], last - first
            groups += 1
        count, own = last - first, bounds[: groups + 1]
        _prefetch(effects, crossing[first:last])
        for i in range(count):
            places[i] = rows[first + i] if rows.size else first + i
        for i in range(count if weights.size else 0):
            prior[i] = scale[i] = weights[first + i]
        if is_single:
            _fill(pieces, single, places, count, padded, block)
        else:
            _fill(pieces, block, places, count, padded, block)
        _prefetch(sums, codes[first:last])
        _add_moments(block, prior, count, padded, centre, moments)
        _demean(block, prior, own, inverses[:groups], padded, origin, crossing[first:last], effects)
        if contrast.size:
            _times_residuals(block, prior, count, padded, contrast, scale)
        if sums.size:
            _scatter(block, scale, count, padded, codes[first:last], sums)
        if products == _GROUPS:
            _add_up_groups(block, scale, own, width, padded)
            count = groups
            for i in range(count):
                scale[i] = 1.0
        for i in range(count if products in (_ROWS, _COPIES) else 0):
            scale[i] *= scale[i] / prior[i] if products == _COPIES and prior[i] > 0 else scale[i]
        if products != _NOTHING:
            _add_products(block, scale, count, width, padded, gram)
        first = last
