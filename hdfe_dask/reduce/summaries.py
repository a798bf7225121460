"""Summaries of shards, and how they merge."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU

TREE_COPIES = 10
"""About how many whole tables of `LevelSums` the partial ones amount to, that wait and merge in a deep tree."""


def merge_all(parts: list[Any]) -> Any:
    """Merge like summaries: by their own ``merge``, tuples and dicts by entry, lists end to end, the rest by adding."""
    first = parts[0]
    if len(parts) == 1 or first is None:
        return first
    if hasattr(type(first), "merge"):
        return type(first).merge(parts)
    if isinstance(first, tuple):
        return tuple(merge_all(list(entries)) for entries in zip(*parts, strict=True))
    if isinstance(first, dict):
        return {key: merge_all([part[key] for part in parts]) for key in first}
    if isinstance(first, list):
        return list(itertools.chain.from_iterable(parts))
    return sum(parts[1:], first)


def union(arrays: Sequence[Host]) -> tuple[Host, list[Host]]:
    """The sorted union of ascending arrays of level numbers, and where each array's entries lie in it."""
    size = max((int(array[-1]) + 1 for array in arrays if len(array)), default=0)
    if size > 16 * sum(map(len, arrays)):
        merged = np.unique(np.concatenate(arrays))
        return merged, [np.searchsorted(merged, array).astype(np.int32) for array in arrays]
    held = np.zeros(size, bool)
    for array in arrays:
        held[array] = True
    position = np.cumsum(held, dtype=np.int32) - 1
    return np.flatnonzero(held), [position[array] for array in arrays]


@dataclass(frozen=True)
class LevelSums:
    """(L, K) sums for the (L,) ascending ``levels`` that some shards hold."""

    levels: Host
    sums: Host

    @staticmethod
    def merge(parts: list[LevelSums]) -> LevelSums:
        if all(np.array_equal(part.levels, parts[0].levels) for part in parts[1:]):
            return LevelSums(parts[0].levels, sum((part.sums for part in parts[1:]), parts[0].sums))
        levels, places = union([part.levels for part in parts])
        sums = np.zeros((len(levels), parts[0].sums.shape[1]))
        for part, place in zip(parts, places, strict=True):
            CPU.kernels.scatter(part.sums, None, place[:, None], sums)
        return LevelSums(levels, sums)

    def buckets(self, count: int) -> list[LevelSums]:
        order, offsets = CPU.kernels.sort_codes((self.levels % count).astype(np.int32), count)
        return [LevelSums(self.levels[rows], self.sums[rows]) for rows in np.split(order, offsets[1:-1])]

    def dense(self, size: int) -> Host:
        """(size, K) with zeros for the levels that no shard holds."""
        if len(self.levels) == size:
            return self.sums
        out = np.zeros((size, self.sums.shape[1]))
        out[self.levels] = self.sums
        return out


@dataclass(frozen=True)
class Triangle:
    """The R of a QR factorisation of some rows. Merging stacks the factors and factors again (TSQR)."""

    factor: Host

    @staticmethod
    def merge(parts: list[Triangle]) -> Triangle:
        stacked = np.vstack([part.factor for part in parts])
        return Triangle(CPU.kernels.triangle(stacked, None) if stacked.size else stacked)
