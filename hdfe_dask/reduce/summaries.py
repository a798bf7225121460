"""Summaries of shards, and how they merge."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_dask.backend import Array, Backend, Host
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


def run_of(backend: Backend, levels: Array, numbers: range) -> slice:
    """Where the ascending ``levels`` that are among some ``numbers`` lie."""
    ends = backend.xp.searchsorted(levels, backend.xp.asarray(np.array([numbers.start, numbers.stop])))
    return slice(*backend.to_host(ends).tolist())


def distinct(backend: Backend, numbers: Array) -> Array:
    """In ascending order. NumPy's ``unique`` hashes whole numbers, which takes up to sixty times as long as a sort."""
    ordered = backend.xp.sort(numbers)
    return backend.xp.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def union(backend: Backend, arrays: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The sorted union of ascending arrays of level numbers, and where each array's entries lie in it."""
    xp, size = backend.xp, max((int(array[-1]) + 1 for array in arrays if len(array)), default=0)
    if size > 16 * sum(map(len, arrays)):
        merged = distinct(backend, xp.concatenate(list(arrays)))
        return merged, [xp.searchsorted(merged, array).astype("int32") for array in arrays]
    held = xp.zeros(size, "bool")
    for array in arrays:
        held[array] = True
    position = xp.cumsum(held, dtype="int32") - 1
    return xp.flatnonzero(held), [position[array] for array in arrays]


@dataclass(frozen=True)
class LevelSums:
    """(L, K) sums for the (L,) ascending ``levels`` that some shards hold. Both are on the ``backend``'s device."""

    levels: Array
    sums: Array
    backend: Backend = CPU

    @staticmethod
    def merge(parts: list[LevelSums]) -> LevelSums:
        first, backend = parts[0], parts[0].backend
        if all(len(own.levels) == len(first.levels) and bool((own.levels == first.levels).all()) for own in parts[1:]):
            return LevelSums(first.levels, sum((part.sums for part in parts[1:]), first.sums), backend)
        levels, places = union(backend, [part.levels for part in parts])
        sums = backend.xp.zeros((len(levels), first.sums.shape[1]))
        for part, place in zip(parts, places, strict=True):
            backend.kernels.scatter(part.sums, None, place[:, None], sums)
        return LevelSums(levels, sums, backend)

    def on_host(self) -> LevelSums:
        return LevelSums(self.backend.to_host(self.levels), self.backend.to_host(self.sums))

    def within(self, numbers: range) -> LevelSums:
        """A copy of those in a range, which are numbered from its start."""
        own = run_of(self.backend, self.levels, numbers)
        return LevelSums(self.levels[own] - numbers.start, self.sums[own].copy(), self.backend)

    def buckets(self, count: int) -> list[LevelSums]:
        order, offsets = CPU.kernels.sort_codes((self.levels % count).astype(np.int32), count)
        return [LevelSums(self.levels[rows], self.sums[rows]) for rows in np.split(order, offsets[1:-1])]

    def dense(self, size: int) -> Array:
        """(size, K) with zeros for the levels that no shard holds."""
        if len(self.levels) == size:
            return self.sums
        out = self.backend.xp.zeros((size, self.sums.shape[1]))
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
