"""Checks that an outcome lies in its family's range, and drops the groups in which it cannot vary.

Such a group's effect is infinite: its outcomes are all zero, or for a binary outcome all one. Each round tells the
shards which crossing levels have been found so; a shard then judges its own groups on the rows that are left.
"""

from __future__ import annotations

from dataclasses import dataclass
from operator import or_

import numpy as np

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.errors import DataError
from hdfe_dask.formula.model import Model
from hdfe_dask.partitioning.partitioned import Partitioned
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Index, Values

_RANGES = {
    "binary": (
        "must be 0 or 1. Say which values are successes, as in I({name} >= {value:.12g}). For shares use "
        "feglm with family='logit', and for counts fepois"
    ),
    "unit": (
        "must lie between 0 and 1. Divide a percentage by 100, say which values are successes, as in "
        "I({name} >= {value:.12g}), or use family='poisson' for counts"
    ),
    "nonnegative": "cannot be negative. Drop those rows, or choose family='gaussian'",
    "positive": "must be above zero. Drop those rows, or choose family='poisson', which allows zeros",
}


@dataclass(frozen=True)
class Outcome:
    """The ``weight`` of a sample, its weighted ``mean`` outcome, and the ``idle`` weight of rows that cannot vary."""

    weight: float
    mean: float
    idle: float
    has_shares: bool
    """Whether an outcome that is bounded by 0 and 1 lies between them in some rows."""


@dataclass(frozen=True)
class Outcomes:
    """``column`` is where the outcome is stored, and ``matters`` (L,) marks the levels that have an intercept."""

    backend: Backend
    name: str
    support: str
    column: int
    matters: ByLevel
    tile_rows: int
    keeps_successes: bool

    @staticmethod
    def of(source: Partitioned, model: Model) -> Outcomes:
        outcome = model.formulas[0].outcome
        column = source.bound.encoder.column_of(outcome)
        return Outcomes(
            source.bound.engine.backend,
            outcome.name,
            str(model.support),
            column,
            source.has_intercept,
            source.tile_rows,
            model.keeps_successes,
        )

    def choose(
        self, engine: Engine, indexes: Held[Index], values: Held[Values], before: Outcome | None
    ) -> tuple[Held[Index], int, Outcome]:
        """The indexes that are left, which are those given if no row is dropped; their rows; and their outcome."""
        space = self.matters.space
        dead = space.zeros(dtype="bool")
        while True:
            totals, sums, alive = space.reduce_and_keep(
                "outcomes", self._count, indexes, values, dead.by_shard(indexes)
            )
            found = sums.map(self._dying, self.matters)
            if not found.any():
                break
            engine.release(alive)
            dead = dead.map(or_, found)
        given, left, whole, weight, total, shares = totals.tolist()
        if left < given:
            indexes = engine.transform("varying", self._filter, indexes, alive)
        engine.release(alive)
        idle = whole - weight + (before.idle if before else 0.0)
        return indexes, int(left), Outcome(weight, total / weight if left else np.nan, idle, shares > 0)

    def _dying(self, sums: Array, matters: Array) -> Array:
        return self._constant(sums[:, 0], sums[:, 1]) & (sums[:, 0] > 0) & matters

    def _constant(self, rows: Array, total: Array) -> Array:
        if self.support in ("binary", "unit"):
            return (total == 0) | ((total == rows) & (not self.keeps_successes))
        return (total == 0) & (self.support == "nonnegative")

    def _survivors(self, dead: Array, index: Index, values: Values) -> tuple[Array, Array]:
        """(n,) the outcome, and (n, 2) 1 and the outcome for each row that stays."""
        backend, xp, layout = self.backend, self.backend.xp, index.layout
        outcome = values.column(backend, self.column, index.rows)
        self._check(outcome)
        marks = xp.ones((index.size, 2))
        marks[:, 1] = outcome
        if bool(dead.any()):
            marks *= ~xp.concatenate([xp.zeros(1, "bool"), dead])[layout.crossing + 1].any(axis=1)[:, None]
        counts = backend.kernels.run_sums(marks, None, layout.offsets)
        lost = self._constant(counts[:, 0], counts[:, 1]) & (layout.inverse > 0)
        if bool(lost.any()):
            marks *= xp.take(~lost, backend.kernels.run_codes(layout.offsets, index.size))[:, None]
        return outcome, marks

    def _count(self, index: Index, values: Values, dead: Array) -> tuple[tuple[Host, LevelSums], Array]:
        """The shard's totals, and (n,) which of its rows stay."""
        backend, weights = self.backend, index.layout.weights
        outcome, marks = self._survivors(dead, index, values)
        sums = backend.xp.zeros((len(index.levels), 2))
        backend.kernels.scatter(marks, None, index.layout.crossing, sums)
        kept = marks[:, 0] if weights is None else marks[:, 0] * weights
        whole = index.size if weights is None else weights.sum()
        shares = kept @ (outcome * (1 - outcome)) if self.support == "unit" else 0.0
        totals = (index.size, marks[:, 0].sum(), whole, kept.sum(), (kept * outcome).sum(), shares)
        return (np.array(list(map(float, totals))), LevelSums(index.levels, sums, backend)), marks[:, 0] > 0

    def _filter(self, index: Index, alive: Array) -> Index:
        return index if bool(alive.all()) else restrict(self.backend, index, alive, self.tile_rows)

    def _check(self, outcome: Array) -> None:
        if self.support == "real":
            return
        wrong = outcome <= 0 if self.support == "positive" else outcome < 0
        if self.support in ("binary", "unit"):
            wrong |= (outcome > 1) if self.support == "unit" else (outcome != 0) & (outcome != 1)
        if bool(wrong.any()):
            value = float(outcome[wrong][0])
            rule = _RANGES[self.support].format(name=self.name, value=value if value > 0 else 1)
            raise DataError(f"The outcome {self.name!r} holds {value:.12g}, but in this model it {rule}.")
