"""Finds the zeros that two large fixed effects separate between them, from the graph of their levels.

Let each level have a potential, and a row's z be the difference of its two. A positive outcome needs z = 0, so it joins
its levels into a component. A zero allows z ≤ 0, so it is an arrow between components. A zero is separated exactly when
its arrow lies on no cycle. Such rows are common among small firms, and far cheaper to find here than by iterating.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.partitioning.forest import Forest
from hdfe_dask.partitioning.partitioned import Partitioned
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.reduce.engine import Held
from hdfe_dask.shard import Index, Values

_MANY_LEVELS = 1000


@dataclass(frozen=True)
class _Pair:
    """Two columns of crossing codes. A ``first`` of None is the local effect, whose ``loose`` levels have a column."""

    backend: Backend
    outcome: int
    first: int | None
    second: int
    loose: int | None

    def links(self, index: Index, values: Values) -> tuple[Array, Array, Array]:
        """(n,) each row's two levels, by their places in the shard, and whether its outcome is positive.

        A demeaned group stands for the second level of one of its positive rows, to which it is joined anyway.
        """
        backend, xp, layout = self.backend, self.backend.xp, index.layout
        positive, ends = values.column(backend, self.outcome, index.rows) > 0, layout.crossing[:, self.second].copy()
        if self.first is not None or not index.size:
            return layout.crossing[:, self.first or 0].copy(), ends, positive
        rows = xp.concatenate([xp.flatnonzero(positive), xp.zeros(1, "int64")])
        anchors = ends[rows[xp.searchsorted(rows[:-1], layout.offsets[:-1])]]
        starts = backend.kernels.look_up(anchors, backend.kernels.run_codes(layout.offsets, index.size))
        if self.loose is not None:
            starts = xp.where(layout.crossing[:, self.loose] >= 0, layout.crossing[:, self.loose], starts)
        return starts, ends, positive

    def forest(self, index: Index, values: Values) -> Forest:
        starts, ends, positive = self.links(index, values)
        return Forest.among(*map(self.backend.to_host, (index.levels, ends + (starts - ends) * positive, ends)))

    def arrows(self, index: Index, values: Values, labels: Array) -> list[Host]:
        starts, ends = self._labelled(labels, index, values)
        apart = self.backend.xp.flatnonzero(starts != ends)
        return [np.unique(np.column_stack([self.backend.to_host(own[apart]) for own in (starts, ends)]), axis=0)]

    def without(self, tile_rows: int, index: Index, values: Values, labels: Array) -> Index:
        starts, ends = self._labelled(labels, index, values)
        return restrict(self.backend, index, starts == ends, tile_rows)

    def _labelled(self, labels: Array, index: Index, values: Values) -> list[Array]:
        return [self.backend.kernels.look_up(labels, own) for own in self.links(index, values)[:2]]


def without_separated_pairs(source: Partitioned, indexes: Held[Index], outcome: int) -> Held[Index]:
    """The indexes less the rows that some pair of effects separates; those given if there are none.

    Every group must have a positive outcome.
    """
    given, engine, space, home = indexes, source.bound.engine, source.narrow, source.space.home
    for pair in _pairs(source, outcome):
        labels = home.make(
            "components", Forest.labels, home.gather("components", pair.forest, indexes, source.values), space.size
        )
        arrows = home.gather("arrows", pair.arrows, indexes, source.values, space.spread(labels).by_shard(indexes))
        cycles = home.make("cycles", _cycles, labels, arrows)
        if home.ask("cycles", lambda found: found is not None, cycles):
            inputs = indexes, source.values, space.spread(cycles).by_shard(indexes)
            before, indexes = indexes, engine.transform("unseparated", partial(pair.without, source.tile_rows), *inputs)
            engine.release(*[before] * (before is not given))
    return indexes


def _cycles(labels: Host, arrows: list[Host]) -> Host | None:
    """(L,) each level's strong component; None if no arrow leaves its own."""
    starts, ends = np.concatenate(arrows).T
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (len(labels),) * 2)
    cycles = connected_components(graph, connection="strong")[1]
    return cycles[labels] if (cycles[starts] != cycles[ends]).any() else None


def _pairs(source: Partitioned, outcome: int) -> Sequence[_Pair]:
    keys = list(source.effect_keys)
    wanted = {effect.key for effect in source.bound.encoder.model.effects if effect.has_intercept} - {source.local}
    large = [at for at, key in enumerate(keys) if key in wanted and len(source.effect_keys[key]) > _MANY_LEVELS]
    loose = keys.index(source.local) if source.local in keys else None
    couples = [*([(None, at) for at in large] if source.local else []), *itertools.combinations(large, 2)]
    return [_Pair(source.bound.engine.backend, outcome, first, second, loose) for first, second in couples]
