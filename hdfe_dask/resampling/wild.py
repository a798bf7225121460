"""The sums that a wild cluster bootstrap needs, for every replication, from summaries of the clusters.

B is C base columns, of which the first P are the instruments Z of the tested regressors, and M projects off the other
regressors and the effects. With v the replication's weights by cluster, it needs N = Z′ W (v ∘ B), and over the
clusters h the Gram matrix of [Z_h′ W M (v ∘ B), Z_h′ W Z_h]. Every t* under every null follows from those (Roodman,
MacKinnon, Nielsen and Webb). Effects that are nested in the clusters leave v ∘ B as it is. Small ones that are not
count as regressors. Large ones that are not are projected off again: once for each cluster if these are few, else for
each replication.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_dask.absorb import preconditioners, schur
from hdfe_dask.absorb.matrix import Bordered
from hdfe_dask.backend import WILD_WEIGHTS, Backend, Host, Key
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError
from hdfe_dask.inference.meat import grouping, is_inside
from hdfe_dask.partitioning.dictionary import Dictionary, sorted_order
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.keyed import KeyedSums, hold_by_key
from hdfe_dask.resampling.through import COLUMNS_A_PASS, Rows, Through
from hdfe_dask.shard import Shard

_MOST_LEVELS_AS_REGRESSORS = 200
_FEW_CLUSTERS = 1000


@dataclass(frozen=True)
class Weights:
    """The weights of ``reps`` replications. ``kind`` is a place in `WILD_WEIGHTS`, or one past them for all signs."""

    kind: int
    seed: int
    reps: int

    @staticmethod
    def of(name: str, seed: int, reps: int, clusters: int) -> Weights:
        if name == "rademacher" and clusters < 32 and 2**clusters <= reps:
            return Weights(len(WILD_WEIGHTS), seed, 2**clusters)
        return Weights(WILD_WEIGHTS.index(name), seed, reps)

    @property
    def is_enumeration(self) -> bool:
        return self.kind == len(WILD_WEIGHTS)

    def labels(self, clusters: KeyedSums) -> Host:
        """What keys each cluster's draws: the hash of its value, or under enumeration its rank."""
        return (
            np.argsort(sorted_order(clusters.keys))
            if self.is_enumeration
            else CPU.tables.hash(clusters.keys).view(np.int64)
        )


@dataclass(frozen=True)
class Replications:
    """(reps, C, P) N′, and (reps, D, D) the Gram matrices, where D = P (C + P); and the same for weights of 1."""

    totals: Host
    meats: Host
    observed: tuple[Host, Host]


@dataclass(frozen=True)
class Wild:
    """``columns`` is C, ``tested`` P, and ``others`` the number of further regressors."""

    local: Key | None
    key: Key
    rows: Rows
    columns: int
    tested: int
    others: int

    def replicate(
        self, panel: Panel, weights: Weights, clusters: int, nested: Collection[Key], limits: tuple[float, int]
    ) -> Replications:
        """``limits`` are the tolerance and the iterations of a solve for effects."""
        engine = panel.engine
        if weights.reps * 8 * (self.tested * (self.columns + self.tested)) ** 2 > engine.capacity.solver_bytes:
            raise DataError(
                "The replications' sums do not fit in memory. Lower reps, or use fewer instruments if there are many."
            )
        apart = [effect.key for effect in panel.model.effects if effect.key not in nested]
        levels = np.concatenate([[], *(np.arange(b.start, b.stop) for b in panel.blocks if b.key in apart)]).astype(
            np.int64
        )
        cells = min(clusters, panel.sample.rows / len(panel.indexes)) * self.columns * len(levels)
        is_small = len(levels) <= _MOST_LEVELS_AS_REGRESSORS and 24 * cells <= engine.capacity.task_bytes
        is_simple = panel.local not in apart and panel.plain is None and is_small
        matrix = (
            schur.form(panel) if apart and is_simple and panel.crossing_levels <= preconditioners.DENSE_LEVELS else None
        )
        if apart and matrix is None:
            return self._projecting(panel, weights, limits)
        metric = np.eye(self.others + len(levels))
        if matrix is not None:
            metric[self.others :, self.others :] = panel.space.home.ask(
                "wild-metric", partial(_inverse_among, levels), matrix[0]
            )
        size = 8 * clusters * self.columns * (self.tested + len(metric)) * (not weights.is_enumeration)
        copies = 1 if is_inside(self.local, self.key) else panel.copies(clusters)
        sums = hold_by_key(engine, "cluster-sums", size, *panel.on_shards(partial(self._sums, levels)), copies=copies)
        found = self._from_sums(engine, sums, weights, metric)
        engine.release(sums)
        return found

    def _from_sums(self, engine: Engine, sums: Held[KeyedSums], weights: Weights, metric: Host) -> Replications:
        totals, meats, backend = [], [], engine.backend
        step = max(engine.capacity.task_bytes // (64 * self.columns * (self.tested + len(metric))) // 128, 1) * 128
        for first in range(0, weights.reps, step):
            span = range(first, min(first + step, weights.reps))
            found = engine.reduce("wild-totals", partial(_totals, backend, weights, span), sums)
            found = found.reshape(len(span), self.columns, -1)
            loads = np.ascontiguousarray(found[:, :, self.tested :] @ metric)
            meats.append(engine.reduce("wild-meat", partial(_meat, backend, weights, span, loads), sums))
            totals.append(found[:, :, : self.tested])
        # The sample is projected too, so that a draw of all ones ties with it whatever rounding left in the columns.
        whole = engine.reduce("wild-sample", self._total, sums)
        meat = engine.reduce("wild-sample", partial(self._sample_meat, whole[:, :, self.tested :] @ metric), sums)
        return Replications(np.concatenate(totals), np.concatenate(meats), (whole[:, :, : self.tested], meat))

    def _total(self, clusters: KeyedSums) -> Host:
        total: Host = clusters.sums.sum(axis=0).reshape(1, self.columns, -1)
        return total

    def _sample_meat(self, loads: Host, clusters: KeyedSums) -> Host:
        sums = clusters.sums.reshape(len(clusters.sums), self.columns, self.tested + loads.shape[2])
        own, rest = sums[:, :, : self.tested], sums[:, : self.tested, self.tested :]
        return _gram(own - np.einsum("rce,hpe->rhcp", loads, rest), own)

    def _sums(self, levels: Host, shard: Shard) -> KeyedSums:
        """By cluster, B′ W [Z, the other regressors, the dummies of ``levels``]."""
        backend, xp, index, width = shard.backend, shard.backend.xp, shard.index, self.tested + self.others
        found = grouping(backend, index, self.local, self.key)
        count, own = len(found.levels), np.r_[: self.tested, self.columns : self.columns + self.others]
        sums, by_level = (
            [xp.zeros((count, width)) for _ in range(self.columns)],
            xp.zeros((count * len(levels), self.columns)),
        )
        held = backend.to_host(index.levels)
        places = xp.asarray(np.r_[-1, np.where(np.isin(held, levels), np.searchsorted(levels, held), -1)])
        for tile, rows in self.rows(shard):
            codes, weights, right = (
                found.codes[tile.rows].reshape(-1, 1),
                tile.layout.weights,
                xp.take(rows, xp.asarray(own), axis=1),
            )
            for c in range(self.columns):
                backend.kernels.scatter(right, rows[:, c] * (1.0 if weights is None else weights), codes, sums[c])
            if len(levels):
                place = places[tile.layout.crossing + 1]
                cells = xp.where(place >= 0, codes * len(levels) + place, -1).astype("int32")
                backend.kernels.scatter(rows[:, : self.columns].copy(), weights, cells, by_level)
        parts = (
            np.stack(list(map(backend.to_host, sums)), axis=1),
            backend.to_host(by_level).reshape(count, len(levels), self.columns),
        )
        table = np.concatenate([parts[0], parts[1].swapaxes(1, 2)], axis=2).reshape(
            count, self.columns * (width + len(levels))
        )
        filled = xp.flatnonzero(backend.kernels.totals(found.codes.reshape(-1, 1), None, count) > 0)
        return KeyedSums(
            backend.tables.to_arrow(backend.tables.take(found.levels, filled)), table[backend.to_host(filled)]
        )

    def _projecting(self, panel: Panel, weights: Weights, limits: tuple[float, int]) -> Replications:
        tracker = panel.engine.tracker
        clusters: KeyedSums = panel.reduce("cluster-sums", partial(self._sums, np.zeros(0, np.int64)))
        clusters = KeyedSums(clusters.keys.take(order := sorted_order(clusters.keys)), clusters.sums[order])
        count, labels = len(order), weights.labels(clusters)
        sums = clusters.sums.reshape(count, self.columns, -1)
        own, rest = sums[:, :, : self.tested], sums[:, :, self.tested :]
        through = Through(panel, self.rows, self.key, Dictionary.of(clusters.keys)[0], limits)
        is_few = count <= min(_FEW_CLUSTERS, weights.reps * self.columns // self.tested)
        # P is symmetric, so Z_h′ W P B_g comes from projecting Z_h.
        kernel = through.pairs(self.tested, self.columns) if is_few else None
        room = panel.engine.capacity.task_bytes // (64 * count * self.columns * self.tested)
        step = max(min(1024 if is_few else COLUMNS_A_PASS // self.columns, room), 1)

        def replicated(drawn: Host) -> tuple[Host, Host]:
            found = np.tensordot(drawn, sums, (0, 0))
            scores = drawn.T[:, :, None, None] * own
            scores -= np.einsum("rce,hpe->rhcp", found[:, :, self.tested :], rest[:, : self.tested], optimize=True)
            if kernel is None:
                scores -= through.products(drawn, self.columns, self.tested).transpose(2, 0, 3, 1)
            else:
                scores -= np.tensordot(drawn, kernel, (0, 0)).swapaxes(1, 2)
            return found[:, :, : self.tested], _gram(scores, own)

        parts = []
        for first in range(0, weights.reps, step):
            tracker.portion(first, weights.reps)
            parts.append(
                replicated(
                    CPU.draws.wild_weights(weights.kind, weights.seed, labels, first, min(step, weights.reps - first))
                )
            )
        totals, meats = map(np.concatenate, zip(*parts, strict=True))
        # The sample goes the same way, so that a draw of all ones ties with it whatever the solver's error.
        return Replications(totals, meats, replicated(np.ones((count, 1))))


def _gram(scores: Host, own: Host) -> Host:
    """From (reps, G, C, P) scores and the (G, C, P) sums themselves."""
    reps, count, columns, tested = scores.shape
    fixed = np.broadcast_to(own[:, :tested].reshape(count, tested * tested), (reps, count, tested * tested))
    both = np.concatenate([scores.swapaxes(2, 3).reshape(reps, count, columns * tested), fixed], axis=2)
    gram: Host = both.swapaxes(1, 2) @ both
    return gram


def _totals(backend: Backend, weights: Weights, span: range, clusters: KeyedSums) -> Host:
    xp, labels = backend.xp, backend.xp.asarray(weights.labels(clusters))
    sums, out, step = (
        xp.asarray(clusters.sums),
        xp.zeros((len(span), clusters.sums.shape[1])),
        max(backend.tile_bytes // (2 * len(span)), 32),
    )
    for start in range(0, len(labels), step):
        drawn = backend.draws.wild_weights(
            weights.kind, weights.seed, labels[start : start + step], span.start, len(span)
        )
        out += drawn.T @ sums[start : start + step]
    return backend.to_host(out)


def _meat(backend: Backend, weights: Weights, span: range, loads: Host, clusters: KeyedSums) -> Host:
    up, sums = (
        backend.xp.asarray,
        clusters.sums.reshape(len(clusters.sums), loads.shape[1], clusters.sums.shape[1] // loads.shape[1]),
    )
    return backend.to_host(
        backend.draws.wild_meat(
            weights.kind, weights.seed, up(weights.labels(clusters)), span.start, len(span), up(sums), up(loads)
        )
    )


def _inverse_among(levels: Host, matrix: Bordered) -> Host:
    whole = matrix.on_host().dense()
    found: Host = preconditioners.dense(CPU, whole)(1.0 * (np.arange(len(whole))[:, None] == levels))[levels]
    return found
