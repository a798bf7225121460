"""Finds the levels of an effect whose rows are out of order: some row's low rank is below another's high one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Host, Key
from hdfe_dask.cpu import CPU
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.summaries import union
from hdfe_dask.shard import Shard

Ranks = Callable[[Shard], tuple[Array, Array]]
"""(n,) each row's low and high rank, as int32."""

_FAR = np.iinfo(np.int32).max


@dataclass(frozen=True)
class _Ends:
    """The least low rank and the greatest high one of some ascending crossing ``levels``."""

    levels: Host
    low: Host
    high: Host

    @staticmethod
    def of(levels: Host, places: Host, low: Host, high: Host) -> _Ends:
        least, most = np.full(len(levels), _FAR, np.int32), np.full(len(levels), -1, np.int32)
        np.minimum.at(least, places, low)
        np.maximum.at(most, places, high)
        return _Ends(*(own[least < _FAR] for own in (levels, least, most)))

    @staticmethod
    def merge(parts: list[_Ends]) -> _Ends:
        levels, places = union(CPU, [own.levels for own in parts])
        ends = (np.concatenate([getattr(own, name) for own in parts]) for name in ("low", "high"))
        return _Ends.of(levels, np.concatenate(places), *ends)


def spans(panel: Panel, unit: Key, ranks: Ranks, count: int) -> tuple[int, Host]:
    """How many levels of ``unit`` are out of order, and (count,) how many have each rank as their least low one."""
    column = next((at for at, block in enumerate(panel.blocks) if block.key == unit), None)
    task = panel.on_shards(partial(_of_shard, ranks, count, unit == panel.local, column))
    found: Host = panel.engine.reduce("spans", *task, finish=partial(_finished, count))
    return int(found[0]), found[1:]


def _of_shard(ranks: Ranks, count: int, is_local: bool, column: int | None, shard: Shard) -> tuple[Host, _Ends]:
    down, layout = shard.backend.to_host, shard.index.layout
    (low, high), offsets, done = map(down, ranks(shard)), down(layout.offsets), np.zeros(count + 1, np.int64)
    if is_local and len(filled := np.flatnonzero(np.diff(offsets))):
        starts, whole = offsets[filled], down(layout.inverse)[filled] > 0
        done = _tally(count, np.minimum.reduceat(low, starts)[whole], np.maximum.reduceat(high, starts)[whole])
    places = np.zeros(0, np.int32) if column is None else down(layout.crossing[:, column])
    rows = np.flatnonzero(places >= 0)
    return done, _Ends.of(down(shard.index.levels), places[rows], low[rows], high[rows])


def _finished(count: int, merged: tuple[Host, _Ends]) -> Host:
    total: Host = merged[0] + _tally(count, merged[1].low, merged[1].high)
    return total


def _tally(count: int, low: Host, high: Host) -> Host:
    found: Host = np.r_[np.count_nonzero(low < high), np.bincount(low, minlength=count)]
    return found
