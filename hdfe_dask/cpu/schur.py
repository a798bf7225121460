"""Kernels on the Schur complement S = D′ W M D of the crossing effects.

A crossing effect that is constant within a demeaned group (a worker who never moves) is removed by M
exactly. The kernels leave it out, which saves most of the work and keeps rounding noise out of S.
"""

from typing import Any

import numpy as np

from hdfe_dask.backend import Host, Layout
from hdfe_dask.cpu.jit import inline, kernel, piece
from hdfe_dask.cpu.lanes import (
    AHEAD,
    WIDTH,
    add,
    load,
    load_row,
    multiply,
    prefetch,
    spread,
    store,
    store_row,
    subtract,
    times,
)

_WIDTHS = (2, 4, 8, 12)
_CACHED = 1 << 17
_NO_WEIGHTS = np.empty(0)


def parts(layout: Layout) -> tuple[Host, Host, Host, Host]:
    return layout.offsets, layout.inverse, _NO_WEIGHTS if layout.weights is None else layout.weights, layout.crossing


@piece
def list_varying(crossing: Host, start: int, stop: int, demeaned: bool, out: Host) -> int:
    """List in ``out`` the effects that M does not remove from a group, and count them."""
    count = 0
    for f in range(crossing.shape[1]):
        varies = not demeaned
        i = start + 1
        while not varies and i < stop:
            varies = crossing[np.uint64(i), f] != crossing[np.uint64(start), f]
            i += 1
        if varies:
            out[count] = f
            count += 1
    return count


def diagonal(layout: Layout, levels: int) -> Host:
    _diagonal(*parts(layout), np.empty(layout.crossing.shape[1], np.int64), sums := np.zeros((levels + 1, 2)))
    return sums[1:, 0].copy()


@kernel("i8[1] f8[1] f8[1] i4[2] !i8[1] !f8[2]")
def _diagonal(offsets: Host, inverse: Host, weights: Host, crossing: Host, varying: Host, sums: Host) -> None:
    """``sums`` has a first row for no level, and a second column for a group's weight on each."""
    for g in range(inverse.size):
        start, stop, share = np.uint64(offsets[g]), np.uint64(offsets[g + 1]), inverse[g]
        for v in range(list_varying(crossing, offsets[g], offsets[g + 1], share > 0, varying)):
            f = np.uint64(varying[v])
            for i in range(start, stop):
                sums[np.uint32(crossing[i, f] + 1), 1] += weights[i] if weights.size else 1.0
            for i in range(start, stop):
                row = np.uint32(crossing[i, f] + 1)
                sums[row, 0] += sums[row, 1] * (1.0 - sums[row, 1] * share)
                sums[row, 1] = 0.0


def product(layout: Layout, effects: Host) -> Host:
    """A few columns at a time, in a table with two vectors for each level: its effects, and then its sums.

    The first two stand for no level.
    """
    out, varying = np.empty(effects.shape), np.empty(layout.crossing.shape[1], np.int64)
    for first in range(0, effects.shape[1], _WIDTHS[-1]):
        count = min(effects.shape[1] - first, _WIDTHS[-1])
        width, columns = next(own for own in _WIDTHS if own >= count), slice(first, first + count)
        spare = np.zeros(2 * (len(effects) + 1) * width + 8)
        table = spare[-spare.ctypes.data // 8 % 8 :][: len(spare) - 8].reshape(-1, 2 * width)
        table[1:, :count] = effects[:, columns]
        _product(*parts(layout), varying, table, (0,) * width)
        out[:, columns] = table[1:, width : width + count]
    return out


@inline
def _add_to(table: Host, code: int, row: Any, like: Any) -> None:
    store_row(table, 2 * code + 3, add(load_row(table, 2 * code + 3, like), row))


@kernel(*(f"i8[1] f8[1] f8[1] i4[2] !i8[1] !f8[2] *{width}" for width in _WIDTHS))
def _product(
    offsets: Host, inverse: Host, weights: Host, crossing: Host, varying: Host, table: Host, like: Any
) -> None:
    """One or two effects are written out, which takes half of the instructions."""
    zero, codes, step = load_row(table, 0, like), crossing.reshape(-1), np.uint64(crossing.shape[1])
    is_far, last = table.size > _CACHED, np.uint64(codes.size - 1)
    for g in range(inverse.size):
        start, stop, total = np.uint64(offsets[g]), np.uint64(offsets[g + 1]), zero
        count = list_varying(crossing, offsets[g], offsets[g + 1], inverse[g] > 0, varying)
        if not count:
            continue
        one, two = np.uint64(varying[0]), np.uint64(varying[min(1, count - 1)])
        for i in range(start, stop if is_far else start):
            ahead = codes[min((i + np.uint64(AHEAD)) * step + one, last)] + 1
            prefetch(table, ahead)
        if count <= 2:
            for i in range(start, stop if inverse[g] > 0 else start):
                row = load_row(table, 2 * codes[i * step + one] + 2, like)
                row = add(row, load_row(table, 2 * codes[i * step + two] + 2, like)) if count == 2 else row
                total = add(total, times(row, weights[i]) if weights.size else row)
            mean = times(total, inverse[g])
            for i in range(start, stop):
                first, second = codes[i * step + one], codes[i * step + two]
                row = subtract(load_row(table, 2 * first + 2, like), mean)
                row = add(row, load_row(table, 2 * second + 2, like)) if count == 2 else row
                row = times(row, weights[i]) if weights.size else row
                _add_to(table, first, row, like)
                if count == 2:
                    _add_to(table, second, row, like)
            continue
        for i in range(start, stop if inverse[g] > 0 else start):
            for v in range(count):
                row = load_row(table, 2 * codes[i * step + np.uint64(varying[v])] + 2, like)
                total = add(total, times(row, weights[i]) if weights.size else row)
        for i in range(start, stop):
            row = times(total, -inverse[g])
            for v in range(count):
                row = add(row, load_row(table, 2 * codes[i * step + np.uint64(varying[v])] + 2, like))
            row = times(row, weights[i]) if weights.size else row
            for v in range(count):
                _add_to(table, codes[i * step + np.uint64(varying[v])], row, like)


def columns(layout: Layout, chosen: Host, levels: int) -> tuple[Host, Host]:
    """The ``chosen`` columns of S, and (G, m) each group's weight on those levels.

    Among those levels themselves, the groups' outer products are left for the caller to subtract.
    """
    column, varying = np.full(levels, -1, np.int32), np.empty(layout.crossing.shape[1], np.int64)
    column[chosen] = np.arange(len(chosen))
    out, cells = np.zeros((levels, len(chosen))), np.zeros((len(layout.inverse), len(chosen)))
    _columns(*parts(layout), varying, column, out, cells)
    return out, cells


@kernel("i8[1] f8[1] f8[1] i4[2] !i8[1] i4[1] !f8[2] !f8[2]")
def _columns(
    offsets: Host, inverse: Host, weights: Host, crossing: Host, varying: Host, column: Host, out: Host, cells: Host
) -> None:
    for g in range(inverse.size):
        start, stop, has_others = np.uint64(offsets[g]), np.uint64(offsets[g + 1]), False
        count = list_varying(crossing, offsets[g], offsets[g + 1], inverse[g] > 0, varying)
        for v in range(count):
            for i in range(start, stop):
                level = crossing[i, np.uint64(varying[v])]
                if level < 0 or column[np.uint32(level)] < 0:
                    has_others |= level >= 0
                    continue
                weight, at = weights[i] if weights.size else 1.0, np.uint32(column[np.uint32(level)])
                cells[g, at] += weight
                out[np.uint32(level), at] += weight
                for other in range(count if count > 1 else 0):
                    if other != v and crossing[i, np.uint64(varying[other])] >= 0:
                        out[np.uint32(crossing[i, np.uint64(varying[other])]), at] += weight
        for v in range(count if has_others and inverse[g] > 0 else 0):
            f, weight = np.uint64(varying[v]), 0.0
            for i in range(start, stop):
                level = crossing[i, f]
                if level < 0 or column[np.uint32(level)] >= 0:
                    continue
                weight += weights[i] if weights.size else 1.0
                if i + np.uint64(1) == stop or crossing[i + np.uint64(1), f] != level:
                    prefetch(out, crossing[min(int(np.int64(i)) + AHEAD, len(crossing) - 1), f])
                    share, weight = spread(inverse[g] * weight), 0.0
                    for k in range(0, out.shape[1], WIDTH):
                        store(out, level, k, subtract(load(out, level, k), multiply(load(cells, g, k), share)))
