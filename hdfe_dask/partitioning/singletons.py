"""Drops rows that are alone on a level of some effect, until none is left, and counts what remains.

A shard can drop a row by itself when no other shard has a row left on that level; such levels are
*watched*. Each round tells the shards which levels have become so. Rounds keep no state: a shard works
out its survivors afresh, which gives the same rows in whatever order they are peeled.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.partitioning.link import lay_out
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Grouping, Index


@dataclass(frozen=True)
class Counts:
    """The sample: each shard's rows, their weight, the demeaned groups, and (L,) which crossing levels have rows."""

    sizes: list[int]
    weight: float
    groups: int
    filled: ByLevel

    @property
    def rows(self) -> int:
        return sum(self.sizes)


@dataclass(frozen=True)
class Sampler:
    """``frequency`` weights make a row count as several. ``matters`` (L,) marks the levels that can have singletons."""

    backend: Backend
    drop_singletons: bool
    frequency: bool
    matters: ByLevel
    tile_rows: int

    def choose(self, engine: Engine, indexes: Held[Index], rows: int) -> tuple[Held[Index], Counts]:
        """The indexes of the sample, which are those given if none of their ``rows`` is dropped."""
        matters, is_alone = self.matters, len(indexes) == 1
        watched = matters.map(lambda marks: marks & is_alone)
        while True:
            (sizes, weight, groups), sums = matters.space.reduce(
                "singletons", self._count, indexes, watched.by_shard(indexes)
            )
            if not self.drop_singletons or not sums.sum(lambda own, marks: ((own[:, 0] == 1) & marks).sum(), matters):
                break
            watched = sums.map(lambda own, marks: (own[:, 1] <= 1) & marks, matters)
        if sum(sizes) < rows:
            indexes = engine.transform("sample", self._filter, indexes, watched.by_shard(indexes))
        return indexes, Counts(sizes, weight, groups, sums.map(lambda own: own[:, 0] > 0))

    def _survivors(self, index: Index, here: Array) -> Array | None:
        """(n,) which rows stay, given the levels that are watched ``here``; None for all."""
        if not self.drop_singletons or not index.size:
            return None
        backend, xp, layout = self.backend, self.backend.xp, index.layout
        demeaned = layout.inverse > 0
        lonely = (layout.offsets[1:] - layout.offsets[:-1] == 1) & demeaned
        if not (lonely.any() or (here & (backend.kernels.totals(layout.crossing, None, len(here)) == 1)).any()):
            return None
        codes = xp.empty((index.size, layout.crossing.shape[1] + 1), "int32")
        for column in range(layout.crossing.shape[1]):  # several times as fast as all at once
            codes[:, column] = layout.crossing[:, column]
        codes[:, -1] = backend.kernels.run_codes(layout.offsets, index.size) + len(here)
        alive = xp.ones(index.size, "bool")
        repeated = layout.weights > 1 if self.frequency and layout.weights is not None else None
        backend.kernels.peel(codes, repeated, xp.concatenate([here, demeaned]), alive)
        return alive

    def _count(self, index: Index, watched: Array) -> tuple[tuple[list[int], float, int], LevelSums]:
        backend, xp, layout = self.backend, self.backend.xp, index.layout
        alive = self._survivors(index, watched)
        share, weights, filled = None, layout.weights, layout.inverse > 0
        if alive is not None:
            share = alive.astype("float64")
            weights = None if weights is None else weights * share
            offsets = _offsets_among(backend, alive, layout.offsets)
            filled = filled & (offsets[1:] > offsets[:-1])
        rows = index.size if alive is None else int(xp.count_nonzero(alive))
        counted = weights if self.frequency else share
        on_level = backend.kernels.totals(layout.crossing, counted, len(index.levels))
        weight = rows if weights is None else float(weights.sum())
        sums = LevelSums(index.levels, xp.stack([on_level, 1.0 * (on_level > 0)], axis=1), backend)
        return ([rows], weight, int(xp.count_nonzero(filled))), sums

    def _filter(self, index: Index, watched: Array) -> Index:
        alive = self._survivors(index, watched)
        return index if alive is None else restrict(self.backend, index, alive, self.tile_rows)


def factor_counts(backend: Backend, sizes: Mapping[str, int], index: Index) -> dict[str, Host]:
    """The rows on each code of some factors."""
    codes = {name: index.factors[name].reshape(-1, 1) for name in sizes}
    return {name: backend.to_host(backend.kernels.totals(codes[name], None, size)) for name, size in sizes.items()}


def restrict(backend: Backend, index: Index, alive: Array, tile_rows: int) -> Index:
    """The index of some of a shard's rows. Levels keep their numbers, even those that are left empty."""
    xp, old, look_up = backend.xp, index.layout, backend.kernels.look_up
    rows = xp.flatnonzero(alive).astype("int32")
    weights = None if old.weights is None else look_up(old.weights, rows)
    offsets, crossing = _offsets_among(backend, alive, old.offsets), xp.take(old.crossing, rows, axis=0)
    layout, cuts = lay_out(backend, offsets, old.inverse == 0, weights, crossing, tile_rows)
    factors = {name: look_up(codes, rows) for name, codes in index.factors.items()}
    clusters = {key: Grouping(look_up(found.codes, rows), found.levels) for key, found in index.clusters.items()}
    stored = rows if index.rows is None else look_up(index.rows, rows)
    return Index(layout, index.levels, stored, cuts, index.local_levels, factors, clusters)


def _offsets_among(backend: Backend, alive: Array, offsets: Array) -> Array:
    return offsets - backend.xp.searchsorted(backend.xp.flatnonzero(~alive), offsets)
