"""One sample of a model's rows, as shards."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key
from hdfe_dask.formula.design import Design
from hdfe_dask.formula.model import Model
from hdfe_dask.partitioning.outcomes import Outcome
from hdfe_dask.partitioning.partitioned import Partitioned, Remembered
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.held import joined
from hdfe_dask.reduce.levels import ByLevel, Space, carried_by
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Index, Shard, Tile, Values

T = TypeVar("T")


@dataclass(frozen=True)
class Sample:
    """
    Attributes:
        rows: the rows used, and ``weight`` the sum of their weights.
        nobs: the observations that they stand for; more than the rows under frequency weights.
        dropped: the rows left out, by reason.
        levels: how many each effect has in the sample, and ``slopes`` how many varying slopes there are in all.
        split: under a split, the value that these rows have, as text.
    """

    rows: int
    weight: float
    nobs: int
    dropped: Mapping[str, int]
    levels: Mapping[Key, int]
    slopes: int = 0
    split: str | None = None


@dataclass(frozen=True)
class Block:
    """An effect's crossing levels: their range of global numbers, and the ``count`` of those that have rows."""

    key: Key
    start: int
    stop: int
    count: int


@dataclass(frozen=True)
class SlopeBlock:
    """The levels of one slope of ``block``, numbered from ``start``.

    With z the effect's S slopes, a row's loading is ``weights`` (L, 1 + S) times [1, z − ``means``] on its level. Both
    have a row for each level of the panel without slopes.
    """

    block: Block
    start: int
    means: ByLevel
    weights: ByLevel


@dataclass(frozen=True)
class Panel:
    """
    Attributes:
        model: with only the formulas that have this sample.
        blocks: one for each column of a layout's crossing codes, and ``slope_blocks`` likewise for its slopes.
        space: has the crossing levels, and ``filled`` says which of those of the ``blocks`` have rows.
        factor_rows: for each factor, whether each of its codes occurs.
        plain: the same panel before its slopes were attached, if it has any.
        rewrite: what its shards' tiles are turned into, if anything.
        outcome: under a likelihood, what is known of the outcome.
        tally: counts the passes over the values.
    """

    source: Partitioned
    model: Model
    design: Design
    indexes: Held[Index]
    sample: Sample
    blocks: tuple[Block, ...]
    space: Space
    filled: ByLevel
    factor_rows: Mapping[str, Host]
    drops_singletons: bool
    slope_blocks: tuple[SlopeBlock, ...] = ()
    plain: Panel | None = None
    rewrite: Callable[[Shard], Iterator[Tile]] | None = None
    outcome: Outcome | None = None
    tally: Counter[str] = field(default_factory=lambda: Counter(passes=1))

    @property
    def engine(self) -> Engine:
        return self.source.bound.engine

    @property
    def backend(self) -> Backend:
        return self.engine.backend

    @property
    def local(self) -> Key | None:
        return self.source.local

    @property
    def crossing_levels(self) -> int:
        return self.space.size

    @cached_property
    def sizes(self) -> list[int]:
        """The rows of each shard."""
        own = self.plain if self.plain is not None and self.token is not None else self
        return own.once("sizes", lambda: self.engine.collect("sizes", _size, self.bare.indexes))

    @property
    def fullest(self) -> int:
        """The position of the shard with the most rows."""
        return self.sizes.index(max(self.sizes))

    @property
    def token(self) -> Hashable:
        """Names the sample with its effects and weights, if the engine remembers it; else None."""
        return self.indexes.token if isinstance(self.indexes, Remembered) else None

    @property
    def bare(self) -> Panel:
        """For passes that need neither factors nor clusters."""
        return replace(self, indexes=self.indexes.bare) if isinstance(self.indexes, Remembered) else self

    def once(self, question: Hashable, answer: Callable[[], T]) -> T:
        """A fact of the sample, which is worked out only once if that is remembered."""
        return answer() if self.token is None else self.engine.memo.get((question, self.token), answer)

    def copies(self, levels: float) -> float:
        """The most shards that hold a level, on average, of a key with so many levels."""
        return max(min(len(self.indexes), self.sample.rows / max(levels, 1)), 1)

    def on_shards(self, function: Callable[..., Any]) -> tuple[Callable[..., Any], Held[Any], Held[Any]]:
        """The arguments that make an engine run ``function`` on each shard, and on any further inputs."""
        self.tally["passes"] += 1
        task, values = self._task(function), self.source.values
        if not self.space.home.is_near and (arrays := carried_by(task)):
            rows = (own.by_shard(self.bare.indexes) for own in arrays)
            values = joined(partial(_with_rows, [own.token for own in arrays]), values, *rows)
        return task, self.indexes, values

    def reduce(self, name: str, function: Callable[[Shard], Any]) -> Any:
        """The merged summaries of all shards."""
        return self.engine.reduce(name, *self.on_shards(function))

    def reduce_by_level(self, name: str, function: Callable[[Shard], tuple[Any, Array]]) -> tuple[Any, ByLevel]:
        """The same for a function that also gives (l, K) sums for the shard's levels."""
        return self.space.reduce(name, *self.on_shards(partial(_with_levels, function)))

    def filled_levels(self, block: Block) -> Host:
        """The numbers of those of a small effect's levels that have rows."""
        return np.concatenate(
            self.filled.space.ask(partial(_filled, self.space.backend, block), self.filled, self.filled.space)
        )

    def peek(self, name: str, function: Callable[[Shard], Any]) -> Any:
        """``function`` of the shard with the most rows."""
        task, chosen = self._task(function), [self.fullest]
        return self.engine.reduce(name, task, self.indexes.pick(chosen), self.source.values.pick(chosen))

    def _task(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return partial(_as_shard, function, partial(Shard, self.backend, columns=self.design, rewrite=self.rewrite))


def _as_shard(function: Callable[..., Any], shard: Callable[..., Shard], index: Index, values: Any, *more: Any) -> Any:
    values, by_level = (values, {}) if isinstance(values, Values) else values
    return function(shard(index, values, by_level=by_level), *more)


def _with_rows(tokens: list[str], values: Values, *rows: Array) -> Any:
    return values, dict(zip(tokens, rows, strict=True))


def _with_levels(function: Callable[[Shard], tuple[Any, Array]], shard: Shard) -> tuple[Any, LevelSums]:
    summary, sums = function(shard)
    return summary, LevelSums(shard.index.levels, sums, shard.backend)


def _filled(backend: Backend, block: Block, marks: Array, numbers: range) -> Array:
    found = backend.xp.flatnonzero(marks) + numbers.start
    return found[(found >= block.start) & (found < block.stop)]


def _size(index: Index) -> int:
    return index.size
