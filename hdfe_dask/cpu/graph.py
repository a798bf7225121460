"""Kernels on the graph of a formed S, which run on the host whatever the device."""

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import kernel


@kernel("f8[1] i4[1] i4[1] i4[1] f8[1] f8 !i4[1] !f8[1] !f8[1] !i4[1]")
def regroup(
    data: Host, indices: Host, indptr: Host, kinds: Host, degrees: Host, most: float,
    labels: Host, volumes: Host, ties: Host, touched: Host,
) -> int:  # fmt: skip
    """Move each level in turn to the group of its own kind that it has the strongest ties to. Returns how many moved.

    ``volumes`` are the sums of the groups' ``degrees``. A group draws less as it nears ``most``.
    """
    moved = 0
    for level in range(labels.size):
        count, own, kind = 0, labels[level], kinds[level]
        for at in range(np.uint64(indptr[level]), np.uint64(indptr[level + 1])):
            other = np.uint32(indices[at])
            if data[at] < 0 and kinds[other] == kind and other != level:
                label = np.uint32(labels[other])
                touched[np.uint64(count)] = label
                count += ties[label] == 0
                ties[label] -= data[at]
        volumes[own] -= degrees[level]
        best, gain = own, ties[own] - degrees[level] * volumes[own] / most
        for k in range(count):
            label = touched[k]
            found, ties[label] = ties[label] - degrees[level] * volumes[label] / most, 0.0
            if found > gain:
                best, gain = label, found
        labels[level], moved = best, moved + (best != own)
        volumes[best] += degrees[level]
    return moved
