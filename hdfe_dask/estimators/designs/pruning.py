"""The leave-one-out connected set: the largest set of firms that stays connected without any one worker.

Two spanning forests, the second of the workers whom the first does not need, fall apart without a worker just when the
whole graph does. Such a pair has at most two workers for each firm, and pairs merge. So it is a summary like any other.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from hdfe_dask.absorb.effects import rows_on_levels
from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.cpu.cuts import articulation_points, span_twice
from hdfe_dask.cpu.keys import roots
from hdfe_dask.errors import DataError
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.samples import narrowed
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.reduce.home import Cell
from hdfe_dask.shard import Index

REASONS = ("unconnected", "articulation", "cut_off", "one_row")
"""Why a worker is dropped: the first of these that holds."""


@dataclass(frozen=True)
class Matches:
    """A shard's m pairs of a worker, which is a group, and a firm, which is the first crossing effect.

    Attributes:
        order: (n,) the rows by match, and ``ends`` (m + 1,) where each match starts among them.
        offsets: (G + 1,) where each worker's matches start.
    """

    order: Array
    ends: Array
    firms: Array
    offsets: Array

    @staticmethod
    def of(backend: Backend, index: Index) -> Matches:
        xp, kernels, layout = backend.xp, backend.kernels, index.layout
        firms, workers = layout.crossing[:, 0].copy(), kernels.run_codes(layout.offsets, index.size)
        order = kernels.sort_codes(firms, len(index.levels))[0]
        order = kernels.look_up(order, kernels.sort_codes(kernels.look_up(workers, order), len(layout.inverse))[0])
        firms, is_first = kernels.look_up(firms, order), xp.ones(index.size + 1, "bool")
        is_first[1:-1] = firms[1:] != firms[:-1]
        is_first[layout.offsets] = True
        ends = xp.flatnonzero(is_first)
        return Matches(order, ends, firms[ends[:-1]], xp.searchsorted(ends, layout.offsets))


@dataclass(frozen=True)
class _Movers:
    """On the host: a label for each worker, and in runs from its entry of ``offsets``, its firms and rows there."""

    labels: Host
    offsets: Host
    firms: Host
    rows: Host

    @staticmethod
    def of(backend: Backend, index: Index, shard: int) -> _Movers:
        matches, down = Matches.of(backend, index), backend.to_host
        offsets, firms = down(matches.offsets), down(index.levels[matches.firms].astype("int32"))
        rows = np.diff(down(matches.ends)).astype(np.int32)
        return _Movers(_labels(shard, len(offsets) - 1), offsets, firms, rows).only(np.diff(offsets) > 1)

    @staticmethod
    def merge(parts: list[_Movers]) -> _Movers:
        labels, firms, rows = (
            np.concatenate([getattr(own, name) for own in parts]) for name in ("labels", "firms", "rows")
        )
        offsets = np.cumsum(np.concatenate([np.zeros(1, np.int64), *(np.diff(own.offsets) for own in parts)]))
        return _Movers(labels, offsets, firms, rows).spanning()

    def only(self, chosen: Host) -> _Movers:
        sizes = np.diff(self.offsets)
        own = np.repeat(chosen, sizes)
        return _Movers(self.labels[chosen], np.r_[0, np.cumsum(sizes[chosen])], self.firms[own], self.rows[own])

    def spanning(self) -> _Movers:
        codes, firms = CPU.tables.factorize(pa.table({"": self.firms}))
        parents, needed = np.tile(np.arange(len(firms), dtype=np.int32), (2, 1)), np.zeros(len(self.labels), bool)
        span_twice(self.offsets, codes, parents, needed)
        return self.only(needed)


@dataclass(frozen=True)
class Pruned:
    """(L,) the firms of the ``first`` largest connected set and of the present one; and the workers ``removed``."""

    first: Host | None
    firms: Host
    removed: Host

    def spanning(self, movers: _Movers) -> _Movers:
        return movers.only(
            self.firms[movers.firms[movers.offsets[:-1]]] & ~np.isin(movers.labels, self.removed)
        ).spanning()

    def following(self, rows: Host, movers: _Movers) -> tuple[Pruned, Host]:
        """The set with the most ``rows`` (L,) less its articulation points, and the rows that firms then have."""
        size, sizes = len(rows), np.diff(movers.offsets)
        parts = roots(np.repeat(movers.firms[movers.offsets[:-1]], sizes), movers.firms, size)
        largest = int(np.bincount(parts, rows * self.firms, size).argmax())
        order, offsets = CPU.kernels.sort_codes(movers.firms, size)
        workers = np.repeat(np.arange(size, size + len(sizes), dtype=np.int32), sizes)
        graph = np.r_[offsets, offsets[-1] + movers.offsets[1:]], np.r_[workers[order], movers.firms]
        cut = movers.only(articulation_points(*graph, largest)[size:])
        firms = parts == largest
        found = Pruned(firms if self.first is None else self.first, firms, np.r_[self.removed, cut.labels])
        return found, rows - np.bincount(cut.firms, cut.rows, size)

    def sample(self, backend: Backend, tile_rows: int, index: Index, shard: int) -> tuple[Host, Index]:
        """(2, 4) the rows and the workers that are dropped for each reason, and the index of the others."""
        assert self.first is not None
        layout, down = index.layout, backend.to_host
        sizes = np.diff(down(layout.offsets))
        starts = backend.xp.minimum(layout.offsets[:-1], index.size - 1)
        firms = down(index.levels[layout.crossing[:, 0][starts]]) if index.size else np.zeros(len(sizes), int)
        faults = [~self.first[firms], np.isin(_labels(shard, len(sizes)), self.removed), ~self.firms[firms], sizes == 1]
        reasons = np.select(faults, range(len(REASONS)), len(REASONS))
        counts = np.array([np.bincount(reasons, own, len(REASONS) + 1)[:-1] for own in (sizes, sizes > 0)], np.int64)
        return counts, restrict(
            backend, index, backend.xp.asarray(np.repeat(reasons == len(REASONS), sizes)), tile_rows
        )


def leave_one_out_set(panel: Panel) -> tuple[Panel, Cell[Host], dict[str, int]]:
    """Its panel; (L,) marks of its firms; and the workers dropped for each reason. No worker is loose."""
    engine, home, backend, indexes = panel.engine, panel.space.home, panel.backend, panel.bare.indexes
    shards = engine.hold(list(range(len(indexes))))
    movers = engine.transform("movers", partial(_Movers.of, backend), indexes, shards)
    counted = panel.source.narrow.reduce("firm-rows", partial(rows_on_levels, backend, 0), indexes)[1].whole()
    state, removed = home.make("pruning", partial(_start, home.backend), counted), 0
    for turn in itertools.count(1):
        pruned = home.make("pruned", lambda own: own[0], state)
        forests = home.gather("forests", _spanning, movers, home.beside(pruned, movers))
        state = home.make("pruning", lambda own, found: own[0].following(own[1], found), state, forests)
        before, (removed, firms) = removed, home.ask("pruning", _sizes, state)
        engine.tracker.round(turn, None, 1 - 0.6**turn)
        if removed == before:
            break
    worker, firm = (effect.label for effect in panel.model.effects[:2])
    if firms < 2:
        raise DataError(
            f"Too few levels of {worker!r} move: no two levels of {firm!r} stay connected when any one of them is left "
            "out. Name the workers first and the firms second, and use a panel in which workers change firms."
        )
    pruned, task = home.make("pruned", lambda own: own[0], state), partial(_sample, backend, panel.source.tile_rows)
    counts, chosen = engine.expand_beside("pruned", task, panel.indexes, shards, home.beside(pruned, movers))
    rows, workers = (dict(zip(REASONS, own, strict=True)) for own in engine.total(counts).tolist())
    engine.release(movers, shards)
    left = narrowed(panel, chosen, REASONS[0])
    dropped = {reason: count for reason, count in panel.sample.dropped.items() if reason in ("missing", "subset")}
    marks = home.make("pruned", lambda own: own.firms, pruned)
    return replace(left, sample=replace(left.sample, dropped=dropped | rows)), marks, workers


def _labels(shard: int, workers: int) -> Host:
    return np.arange(workers) + (shard << 32)


def _start(backend: Backend, rows: Array) -> tuple[Pruned, Host]:
    return Pruned(None, np.ones(len(rows), bool), np.zeros(0, np.int64)), backend.to_host(rows)[:, 0]


def _spanning(movers: _Movers, pruned: Pruned) -> _Movers:
    return pruned.spanning(movers)


def _sizes(state: tuple[Pruned, Host]) -> tuple[int, int]:
    return len(state[0].removed), int(state[0].firms.sum())


def _sample(backend: Backend, tile_rows: int, index: Index, shard: int, pruned: Pruned) -> tuple[Host, Index]:
    return pruned.sample(backend, tile_rows, index, shard)
