"""Ties shards together: numbers the crossing levels globally, and builds each index.

A level of the local effect is *loose* when it lies in several shards, or is too large for a tile. It is
then not demeaned but solved for with the crossing levels.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key, Layout, Table
from hdfe_dask.cpu import CPU
from hdfe_dask.partitioning.dictionary import Dictionary, Distinct
from hdfe_dask.partitioning.factors import occupied
from hdfe_dask.partitioning.plan import Plan
from hdfe_dask.partitioning.shuffle import Marks, is_among
from hdfe_dask.partitioning.straddlers import straddlers
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.held import joined
from hdfe_dask.reduce.summaries import distinct
from hdfe_dask.shard import Grouping, Index


@dataclass(frozen=True)
class Draft:
    """Some of a shard's rows, with just the levels that they have, and every key coded within the shard alone.

    Attributes:
        rows: (n,) their places among the stored rows; None for all.
        offsets: where each local level's rows start; one run of all rows when there is no local effect.
    """

    size: int
    rows: Array | None
    offsets: Array
    local_levels: Table | None
    groupings: Mapping[Key, Grouping]
    weights: Array | None

    @staticmethod
    def of(backend: Backend, keys: Mapping[Key, str], weights: str | None, marks: Marks, rows: Array | None) -> Draft:
        """``keys`` has the identities of the crossing effects, and ``weights`` is that of the weights."""
        xp, take, look_up, spine = backend.xp, backend.tables.take, backend.kernels.look_up, marks.spine
        assert spine is not None
        groupings, own = (
            {key: marks.groupings[name].wide for key, name in keys.items()},
            marks.weights.get(weights or ""),
        )
        if rows is None:
            return Draft(spine.size, None, spine.offsets, spine.levels, groupings, own)
        offsets, levels = xp.searchsorted(rows, spine.offsets.astype("int32")).astype("int64"), spine.levels
        if levels is not None:
            filled = xp.flatnonzero(offsets[1:] > offsets[:-1])
            offsets, levels = xp.concatenate([offsets[filled], offsets[-1:]]), take(levels, filled)
        for key, found in groupings.items():
            used, renumbered = occupied(backend, found, rows), xp.zeros(len(found.levels), "int32")
            renumbered[used] = xp.arange(len(used), dtype="int32")
            groupings[key] = Grouping(look_up(renumbered, look_up(found.codes, rows)), take(found.levels, used))
        return Draft(len(rows), rows, offsets, levels, groupings, None if own is None else look_up(own, rows))


@dataclass(frozen=True)
class Linker:
    """
    Attributes:
        crossing: the effects with global numbers, in the order of their blocks; the local one, if there, is last.
        loose: sorted hashes of the loose local levels.
    """

    backend: Backend
    local: Key | None
    crossing: Sequence[Key]
    loose: Host
    tile_rows: int

    def loose_groups(self, draft: Draft) -> Array:
        """(G,) which of a shard's groups are not to be demeaned."""
        backend = self.backend
        if draft.local_levels is None or not len(self.loose):
            return backend.xp.full(len(draft.offsets) - 1, draft.local_levels is None)
        return is_among(backend, backend.tables.hash(draft.local_levels), self.loose)

    def levels(self, draft: Draft) -> dict[Key, Distinct]:
        tables = self.backend.tables
        effects = {key: draft.groupings[key].levels for key in self.crossing if key != self.local}
        if self.local is not None and self.local in self.crossing:
            effects[self.local] = tables.take(draft.local_levels, self.backend.xp.flatnonzero(self.loose_groups(draft)))
        return {key: Distinct(tables.to_arrow(levels)) for key, levels in effects.items()}

    def index(self, draft: Draft, effects: Mapping[Key, Dictionary]) -> Index:
        backend, xp = self.backend, self.backend.xp
        loose = self.loose_groups(draft)
        crossing = xp.empty((draft.size, len(self.crossing)), "int32")
        levels, held, first = [np.empty(0, np.int64)], 0, 0
        for column, key in enumerate(self.crossing):
            if key == self.local:
                groups = xp.flatnonzero(loose)
                numbers, place = effects[key].look_up(backend, backend.tables.take(draft.local_levels, groups))
                by_group = xp.full(len(loose), -1, "int32")
                by_group[groups] = place + held
                crossing[:, column] = backend.kernels.look_up(
                    by_group, backend.kernels.run_codes(draft.offsets, draft.size)
                )
            else:
                numbers, place = effects[key].look_up(backend, draft.groupings[key].levels)
                crossing[:, column] = backend.kernels.look_up(place + held, draft.groupings[key].codes)
            levels.append(numbers + first)
            held, first = held + len(numbers), first + len(effects[key])
        layout, cuts = lay_out(backend, draft.offsets, loose, draft.weights, crossing, self.tile_rows)
        return Index(layout, xp.asarray(np.concatenate(levels)), draft.rows, cuts, draft.local_levels, {}, {})


def lay_out(
    backend: Backend, offsets: Array, loose: Array, weights: Array | None, crossing: Array, tile_rows: int
) -> tuple[Layout, Host]:
    """A shard's layout, and its cuts into tiles."""
    xp, size = backend.xp, len(crossing)
    if weights is None:
        total = (offsets[1:] - offsets[:-1]).astype("float64")
    else:
        total = backend.kernels.totals(backend.kernels.run_codes(offsets, size).reshape(-1, 1), weights, len(loose))
    skipped = loose | (total == 0)
    inverse = xp.where(skipped, 0.0, 1.0 / xp.where(skipped, 1.0, total))
    layout = Layout(offsets, inverse, weights, crossing)
    return layout, cuts_of(backend, layout, tile_rows)


def cuts_of(backend: Backend, layout: Layout, tile_rows: int) -> Host:
    """A cut moves back to the start of a group that is demeaned."""
    xp, offsets, size = backend.xp, layout.offsets, len(layout.crossing)
    wanted = xp.arange(0, size, tile_rows)
    groups = xp.searchsorted(offsets, wanted, side="right") - 1
    starts = backend.to_host(xp.where(layout.inverse[groups] == 0, wanted, offsets[groups]))
    starts, kept = np.unique(starts, return_index=True)
    stops = np.r_[starts, size][1:]
    ends = backend.to_host(xp.searchsorted(offsets, xp.asarray(stops), side="left"))
    return np.column_stack([starts, stops, backend.to_host(groups)[kept], ends])


def recut(backend: Backend, index: Index, tile_rows: int) -> Index:
    """The same rows in tiles of another size."""
    return replace(index, cuts=cuts_of(backend, index.layout, tile_rows))


def find_loose(
    engine: Engine, backend: Backend, drafts: Held[Draft], plan: Plan, groups: int, largest: int, limit: int
) -> Host:
    """Hashes of the local levels that have more than ``limit`` rows or lie in several shards.

    This is exact, so the result of a fit never rests on the survey's estimates.
    """
    found = [plan.heavy]
    if plan.local is not None and largest > limit:
        found += engine.reduce("large-levels", partial(_large, backend, limit), drafts)
    if plan.local is not None and not plan.shards and len(drafts) > 1:
        found.append(straddlers(engine, backend, joined(attrgetter("local_levels"), drafts), groups))
    hashes: Host = distinct(CPU, np.concatenate(found))
    return hashes


def _large(backend: Backend, limit: int, draft: Draft) -> list[Host]:
    large = draft.offsets[1:] - draft.offsets[:-1] > limit
    return [backend.to_host(backend.tables.hash(draft.local_levels)[large])]
