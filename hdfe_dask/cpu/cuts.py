"""Kernels on workers who each link some firms. They run on the host whatever the device."""

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import inline, kernel


@inline
def _root(parent: Host, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel("i8[1] i4[1] !i4[2] !b1[1]")
def span_twice(offsets: Host, firms: Host, parents: Host, needed: Host) -> None:
    """Mark each worker who joins two parts of the first of two forests, or failing that, of the second."""
    for worker in range(needed.size):
        for forest in range(2):
            parent = parents[forest]
            first = _root(parent, firms[offsets[worker]])
            for at in range(offsets[worker] + 1, offsets[worker + 1]):
                other = _root(parent, firms[at])
                if other != first:
                    parent[max(first, other)], first, needed[worker] = min(first, other), min(first, other), True
            if needed[worker]:
                break


@kernel("i8[1] i4[1] i8")
def articulation_points(offsets: Host, neighbours: Host, root: int) -> Host:
    """Whether each node but the ``root`` cuts the root's component, by Hopcroft and Tarjan's depth-first search."""
    size = offsets.size - 1
    depth, low, path = np.zeros(size, np.int32), np.zeros(size, np.int32), np.zeros(size + 1, np.int32)
    following, cuts, top = offsets[:-1].copy(), np.zeros(size, np.bool_), 1
    path[1], depth[root], low[root] = root, 1, 1
    while top:
        node = path[top]
        if following[node] < offsets[node + 1]:
            other = neighbours[following[node]]
            following[node] += 1
            if depth[other]:
                low[node] = min(low[node], depth[other])
            else:
                top += 1
                path[top], depth[other], low[other] = other, top, top
        else:
            top -= 1
            if top > 1:
                cuts[path[top]] |= low[node] >= top
                low[path[top]] = min(low[path[top]], low[node])
    return cuts
