"""The logit's likelihood given each group's number of successes: exactly, or by Efron's or Breslow's approximation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.backend import FAMILIES, Array, Backend, Host, Layout
from hdfe_dask.errors import DataError
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.shard import Shard, Tile

METHODS = ("exact", "efron", "breslow")
MOST_WORK = 2_000_000_000
"""The limit of T × min(k, T − k) for one group of the exact method."""

_TASKS_PER_THREAD = 4


@dataclass(frozen=True)
class Conditional:
    """The likelihood of ``coefficients`` (k,) on the regressors that ``columns`` (K, k) makes of the design's."""

    method: str
    columns: Host
    outcome: int
    offset: int | None
    coefficients: Host

    def evaluate(self, shard: Shard) -> Iterator[tuple[Tile, Array, Array, Array, Array]]:
        """Each tile, its regressors X, the A whose X′A + A′X is the information, y − E y, and the likelihoods."""
        backend, xp, kernels = shard.backend, shard.backend.xp, shard.backend.kernels
        columns, coefficients, origin = (
            xp.asarray(self.columns),
            xp.asarray(self.coefficients),
            xp.zeros(len(self.columns)),
        )
        for tile in shard.tiles():
            layout, centred = _unweighted(xp, tile.layout), kernels.demean(tile.values, origin, tile.layout, None)
            rows, outcome = centred @ columns, tile.values[:, self.outcome].astype("float64")
            base = rows @ coefficients + (0.0 if self.offset is None else centred[:, self.offset])
            if self.method == "exact":
                eta = kernels.profile(FAMILIES.index("logit"), outcome, base, layout)
                yield tile, rows, *kernels.conditional(rows, outcome, eta, layout.offsets)
            else:
                yield tile, rows, *_approximate(backend, self.method == "efron", rows, outcome, base, layout)

    def sums(self, shard: Shard, tiles: slice) -> tuple[float, Host, Host]:
        """The log-likelihood, gradient and information of some of a shard's tiles."""
        backend, xp, size = shard.backend, shard.backend.xp, len(self.coefficients)
        shard = replace(shard, index=replace(shard.index, cuts=shard.index.cuts[tiles]))
        loglik, gradient, half = 0.0, xp.zeros(size), xp.zeros((size, size))
        with np.errstate(all="ignore"):
            for tile, rows, halves, residuals, groups in self.evaluate(shard):
                if (weights := tile.layout.weights) is not None:
                    rows, groups = rows * weights[:, None], groups * _first(xp, weights, tile.layout)
                loglik, gradient, half = (
                    loglik + float(groups.sum()),
                    gradient + residuals @ rows,
                    half + rows.T @ halves,
                )
        return loglik, backend.to_host(gradient), backend.to_host(half + half.T)

    def scores(self, by_copies: bool, shard: Shard) -> Iterator[tuple[Tile, Array]]:
        """The regressors and then the residual. ``by_copies`` lets a group of weight w count as w clusters."""
        for tile, rows, _, residuals, _ in self.evaluate(shard):
            if by_copies and tile.layout.weights is not None:
                tile = replace(tile, layout=replace(tile.layout, weights=tile.layout.weights**0.5))
            yield tile, shard.backend.xp.concatenate([rows, residuals[:, None]], axis=1)

    def reach(self, shard: Shard) -> float:
        """The largest index within a group, without the offset."""
        xp, direction = shard.backend.xp, shard.backend.xp.asarray(self.columns @ self.coefficients)
        tiles = (shard.backend.kernels.demean(t.values, 0 * direction, t.layout, None) for t in shard.tiles())
        return max((float(xp.abs(rows @ direction).max()) for rows in tiles), default=0.0)


@dataclass(frozen=True)
class Workload:
    """Runs of tiles of about equal work, each with the position of its shard; and the weight of all groups."""

    shards: list[int]
    tiles: list[slice]
    groups: float

    @staticmethod
    def of(panel: Panel, method: str) -> Workload:
        """Refuses a group that is too costly, or whose weights vary."""
        survey = partial(_survey, panel.design.roles[0].outcome, method == "exact", panel.model.weights)
        found = panel.engine.collect("workload", *panel.on_shards(survey))
        share = sum(work.sum() for work, _ in found) / (_TASKS_PER_THREAD * panel.engine.capacity.threads)
        shards, tiles = [], list[slice]()
        for at, (work, _) in enumerate(found):
            starts = np.flatnonzero(np.diff((np.cumsum(work) - work) // max(share, 1e6), prepend=-1)).tolist()
            shards += [at] * len(starts)
            tiles += map(slice, starts, [*starts[1:], len(work)])
        return Workload(shards, tiles, sum(groups for _, groups in found))

    def reduce(self, panel: Panel, likelihood: Conditional) -> tuple[float, Host, Host]:
        task, indexes, values = panel.on_shards(likelihood.sums)
        tiles = panel.engine.hold(self.tiles)
        sums: tuple[float, Host, Host] = panel.engine.reduce(
            "conditional", task, indexes.pick(self.shards), values.pick(self.shards), tiles
        )
        panel.engine.release(tiles)
        return sums


def _unweighted(xp: Any, layout: Layout) -> Layout:
    sizes = layout.offsets[1:] - layout.offsets[:-1]
    return replace(layout, weights=None, inverse=(sizes > 0) / xp.maximum(sizes, 1))


def _first(xp: Any, rows: Array, layout: Layout) -> Array:
    """(G,) each group's first entry; 0 for a group with no rows."""
    return rows[xp.minimum(layout.offsets[:-1], len(rows) - 1)] * (layout.inverse > 0)


def _approximate(
    backend: Backend, is_efron: bool, rows: Array, outcome: Array, base: Array, layout: Layout
) -> tuple[Array, Array, Array]:
    """The l-th of k successes is drawn from all rows, less the share φ = l / k of the successes under Efron's rule."""
    xp, groups = backend.xp, backend.kernels.run_codes(layout.offsets, len(base))

    def by_group(columns: Array, scale: Array | None = None) -> Array:
        return backend.kernels.run_sums(columns, scale, layout.offsets)

    eta = backend.kernels.profile(FAMILIES.index("poisson"), outcome, base, layout)  # so that Σ exp(η) = k
    risk = xp.exp(eta)
    totals = by_group(xp.stack([outcome, risk * outcome], axis=1))[groups]
    before = xp.cumsum(outcome) - outcome
    share = is_efron * (before - before[layout.offsets[groups]]) / totals[:, 0] * outcome
    inverse = 1 / (totals[:, 0] - share * totals[:, 1])
    powers = [inverse, share * inverse, inverse**2, share * inverse**2, (share * inverse) ** 2, eta + xp.log(inverse)]
    sums = by_group(xp.stack(powers, axis=1), outcome)
    a, everyone, chosen = sums[groups], by_group(rows, risk)[groups], by_group(rows, risk * outcome)[groups]
    expected = risk * (a[:, 0] - outcome * a[:, 1])
    outer = (a[:, 2] - outcome * a[:, 3])[:, None] * everyone - (a[:, 3] - outcome * a[:, 4])[:, None] * chosen
    return (expected[:, None] * rows - risk[:, None] * outer) / 2, outcome - expected, sums[:, 5]


def _survey(column: int, is_exact: bool, weights: str | None, shard: Shard) -> tuple[Host, float]:
    """The work of each tile, and the weight of the groups."""
    backend, xp, index, works, total = shard.backend, shard.backend.xp, shard.index, [], 0.0

    def named(group: int) -> str:
        key = backend.tables.to_arrow(backend.tables.take(index.local_levels, xp.asarray(np.array([group]))))
        return ", ".join(f"{name} = {value!r}" for name, value in key.to_pylist()[0].items())

    for tile, first in zip(shard.tiles(), index.cuts[:, 2].tolist(), strict=True):
        layout, outcome = tile.layout, tile.values[:, column : column + 1].astype("float64")
        sizes, successes = (
            layout.offsets[1:] - layout.offsets[:-1],
            backend.kernels.run_sums(outcome, None, layout.offsets)[:, 0],
        )
        states = xp.minimum(successes, sizes - successes) * is_exact
        if float((sizes * states).max()) > MOST_WORK:
            at = int((sizes * states).argmax())
            raise DataError(
                f"The group with {named(first + at)} has {int(sizes[at]):,} rows and {int(successes[at]):,} "
                f"successes, and the exact method takes T × min(k, T − k) up to {MOST_WORK:.0e}. With groups this "
                "large, feglm with family='logit' has no bias worth naming; or use method='efron', or split the "
                "group."
            )
        own = 1.0 * (sizes > 0) if layout.weights is None else _first(xp, layout.weights, layout)
        if layout.weights is not None:
            groups = backend.kernels.run_codes(layout.offsets, len(outcome))
            for group in backend.to_host(groups[layout.weights != own[groups]][:1]).tolist():
                raise DataError(
                    f"The weights in column {weights!r} vary within the group with {named(first + group)}. A "
                    "conditional logit weighs whole groups: give each group one weight."
                )
        works.append(float((sizes * (xp.minimum(states, 10 * xp.sqrt(1.0 * sizes) + 80) + 10)).sum()))
        total += float(own.sum())
    return np.array(works), total
