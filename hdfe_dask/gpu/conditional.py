"""Plans the teams and the scratch memory of conditional.cu, from the groups' sizes and successes, on the device."""

import itertools

from hdfe_dask.backend import Array
from hdfe_dask.gpu.launch import blocks_for, cupy, launch, typed

_THREADS, _WARP = 128, 32
_MOST_STATES_FOR_A_THREAD = 12
_TABLE_CELLS = 1 << 12
_SCRATCH_CELLS = 1 << 24


def exact(values: Array, outcome: Array, eta: Array, offsets: Array, successes: Array) -> tuple[Array, Array, Array]:
    xp, width, offsets = cupy(), values.shape[1], typed(offsets, "int64")
    sizes = offsets[1:] - offsets[:-1]
    counts = xp.minimum(successes, sizes - successes)
    reach = (10 * xp.sqrt(xp.minimum(counts, sizes / 4))).astype("int64") + 40
    room = xp.minimum(counts, 2 * reach) + 1
    length = xp.maximum(xp.where(sizes * room <= _TABLE_CELLS, sizes, xp.sqrt(1.0 * sizes).astype("int64") + 1), 1)
    cells = (2 * sizes + 1 + room * (length + 2 + sizes // length + 2 * (width + 1))) * (counts > 1)
    plan = xp.stack(
        [xp.arange(len(sizes)), counts, 2 * (2 * successes <= sizes) - 1, reach, room, length, cells], axis=1
    )
    rows = typed(values), typed(outcome), typed(eta), offsets
    out = xp.zeros(values.shape), xp.zeros(len(eta)), xp.zeros(len(sizes))
    is_large = counts > _MOST_STATES_FOR_A_THREAD
    for name, team, marks in (("thread", 1, ~is_large & (counts > 0)), ("warp", _WARP, is_large)):
        if not len(chosen := xp.flatnonzero(marks)):
            continue
        own = xp.take(
            plan, chosen[xp.argsort(-cells[chosen], kind="stable")], axis=0
        )  # neighbours then take about as long
        turns = xp.cumsum(own[:, -1]) // _SCRATCH_CELLS
        for start, stop in itertools.pairwise(
            [0, *xp.asnumpy(xp.flatnonzero(turns[1:] != turns[:-1]) + 1).tolist(), len(own)]
        ):
            batch = typed(own[start:stop], "int64")
            ends = xp.cumsum(batch[:, -1])
            scratch, batch[:, -1] = xp.empty(int(ends[-1]) + 1), ends - batch[:, -1]
            arguments = *rows, batch, len(batch), width, scratch, *out
            launch(
                f"conditional.conditional_by_{name}",
                blocks_for(len(batch) * team, _THREADS),
                *arguments,
                threads=_THREADS,
            )
    return out
