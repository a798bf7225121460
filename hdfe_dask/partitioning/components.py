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

from hdfe_dask.backend import Backend, Host
from hdfe_dask.partitioning.forest import Forest
from hdfe_dask.partitioning.partitioned import Partitioned
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.reduce.engine import Held
from hdfe_dask.shard import Index, Values, group_codes

_MANY_LEVELS = 1000


@dataclass(frozen=True)
class _Pair:
    """Two columns of crossing codes. A ``first`` of None is the local effect, whose ``loose`` levels have a column."""

    backend: Backend
    outcome: int
    first: int | None
    second: int
    loose: int | None

    def links(self, index: Index, values: Values) -> tuple[Host, Host, Host, Host]:
        """The rows whose two levels differ: their places, those levels' global numbers, and which are positive.

        A demeaned group stands for the second level of one of its positive rows, to which it is joined anyway.
        """
        backend, xp, layout = self.backend, self.backend.xp, index.layout
        positive, ends = values.column(self.outcome, index.rows) > 0, layout.crossing[:, self.second]
        if self.first is None:
            groups, anchors = group_codes(backend, layout.offsets, index.size), xp.zeros(len(layout.inverse), "int32")
            rows = xp.flatnonzero(positive)
            anchors[groups[rows]] = ends[rows]
            starts = xp.take(anchors, groups)
            if self.loose is not None:
                starts = xp.where(layout.crossing[:, self.loose] >= 0, layout.crossing[:, self.loose], starts)
        else:
            starts = layout.crossing[:, self.first]
        rows = xp.flatnonzero(starts != ends)
        found = [backend.to_host(part) for part in (rows, starts[rows], ends[rows], positive[rows])]
        return found[0], index.levels[found[1]], index.levels[found[2]], found[3]

    def forest(self, index: Index, values: Values) -> Forest:
        _, starts, ends, positive = self.links(index, values)
        return Forest.of(starts[positive], ends[positive])

    def arrows(self, labels: Host, index: Index, values: Values) -> list[Host]:
        _, starts, ends, _ = self.links(index, values)
        apart = labels[starts] != labels[ends]
        return [np.unique(np.c_[labels[starts[apart]], labels[ends[apart]]], axis=0)]

    def without(self, labels: Host, tile_rows: int, index: Index, values: Values) -> Index:
        rows, starts, ends, _ = self.links(index, values)
        alive = self.backend.xp.ones(index.size, "bool")
        alive[self.backend.xp.asarray(rows[labels[starts] != labels[ends]])] = False
        return restrict(self.backend, index, alive, tile_rows)


def without_separated_pairs(source: Partitioned, indexes: Held[Index], outcome: int) -> Held[Index]:
    """The indexes less the rows that some pair of effects separates; those given if there are none.

    Every group must have a positive outcome.
    """
    given = indexes
    engine, size = source.bound.engine, sum(map(len, source.effect_keys.values()))
    for pair in _pairs(source, outcome):
        labels = engine.reduce("components", pair.forest, indexes, source.values).labels(size)
        starts, ends = np.concatenate(engine.reduce("arrows", partial(pair.arrows, labels), indexes, source.values)).T
        graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (size, size))
        cycles = connected_components(graph, connection="strong")[1]
        if (cycles[starts] != cycles[ends]).any():
            task = partial(pair.without, cycles[labels], source.tile_rows)
            before, indexes = indexes, engine.transform("unseparated", task, indexes, source.values)
            engine.release(*[before] * (before is not given))
    return indexes


def _pairs(source: Partitioned, outcome: int) -> Sequence[_Pair]:
    keys = list(source.effect_keys)
    wanted = {effect.key for effect in source.bound.encoder.model.effects if effect.has_intercept} - {source.local}
    large = [at for at, key in enumerate(keys) if key in wanted and len(source.effect_keys[key]) > _MANY_LEVELS]
    loose = keys.index(source.local) if source.local in keys else None
    couples = [*([(None, at) for at in large] if source.local else []), *itertools.combinations(large, 2)]
    return [_Pair(source.bound.engine.backend, outcome, first, second, loose) for first, second in couples]
