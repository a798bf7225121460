"""A model's sample as shards, and how it is built."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Key
from hdfe_dask.errors import DataError
from hdfe_dask.formula.design import Design, build_design, check_width
from hdfe_dask.formula.model import Model
from hdfe_dask.partitioning.binding import Bound, bind
from hdfe_dask.partitioning.dictionary import Dictionary
from hdfe_dask.partitioning.link import Linker, find_loose
from hdfe_dask.partitioning.plan import Plan, make_plan
from hdfe_dask.partitioning.shuffle import Draft, partition
from hdfe_dask.partitioning.singletons import Counts, Sampler
from hdfe_dask.partitioning.sketch import Sketch
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.shard import Index, Shard
from hdfe_dask.sources.base import Source

_LEAST_TILE_ROWS = 2048


@dataclass(frozen=True)
class Sample:
    """
    Attributes:
        rows: the rows used, and ``weight`` the sum of their weights.
        nobs: the observations that they stand for; more than the rows under frequency weights.
        dropped: the rows left out, by reason.
        levels: how many each effect has in the sample.
    """

    rows: int
    weight: float
    nobs: int
    dropped: Mapping[str, int]
    levels: Mapping[Key, int]


@dataclass(frozen=True)
class Block:
    """An effect's crossing levels: their range of global numbers, and how many have rows."""

    key: Key
    start: int
    stop: int
    filled: int


@dataclass
class Panel:
    """
    Attributes:
        local: the effect that is demeaned within shards.
        blocks: one for each column of a layout's crossing codes.
        cluster_levels: about how many levels each cluster key has.
        passes: how often the values have been gone through.
    """

    engine: Engine
    backend: Backend
    model: Model
    design: Design
    indexes: Held[Index]
    values: Held[Array]
    sample: Sample
    local: Key | None
    blocks: tuple[Block, ...]
    cluster_levels: Mapping[Key, float]
    shuffled: bool
    notes: tuple[str, ...]
    passes: int = 1

    @property
    def crossing_levels(self) -> int:
        return self.blocks[-1].stop if self.blocks else 0

    @cached_property
    def fullest(self) -> int:
        """The position of the shard with the most rows."""
        sizes = self.engine.collect("sizes", _size, self.indexes)
        return sizes.index(max(sizes))

    def on_shards(self, function: Callable[[Shard], Any]) -> tuple[Callable[..., Any], Held[Index], Held[Array]]:
        """The arguments that make an engine run ``function`` on each shard."""
        self.passes += 1
        return partial(_as_shard, function, self.backend, self.design), self.indexes, self.values

    def reduce(self, name: str, function: Callable[[Shard], Any]) -> Any:
        """The merged summaries of all shards."""
        return self.engine.reduce(name, *self.on_shards(function))

    def peek(self, name: str, function: Callable[[Shard], Any]) -> Any:
        """``function`` of the shard with the most rows."""
        chosen = [self.fullest]
        task = partial(_as_shard, function, self.backend, self.design)
        return self.engine.reduce(name, task, self.indexes.pick(chosen), self.values.pick(chosen))


def build_panel(runtime: Runtime, source: Source, model: Model, drop_singletons: bool) -> Panel:
    engine, backend, stage = runtime.engine, runtime.backend, runtime.engine.tracker.stage
    effects = [effect.key for effect in model.formula.effects]
    with stage("scan", steps=2):
        bound = bind(runtime, source, model)
        plan = make_plan(engine, bound.reader, bound.parts, bound.scan.rows, effects)
    with stage("shuffle" if plan.shards else "read", steps=2 if plan.shards else 1):
        drafts, values = partition(engine, bound.reader, bound.parts, bound.encoder, plan)
    with stage("index", steps=6):
        census = engine.reduce("census", partial(_Census.of, backend), drafts)
        dropped = {"missing": census.dropped[0], "zero_weight": census.dropped[1], "singleton": 0}
        _require_rows(census.rows, dropped, bound.scan.rows)
        linker = _linker(bound, plan, drafts, census)
        effect_levels, factor_levels = engine.reduce("levels", linker.levels, drafts)
        dictionaries = {key: Dictionary.of(found.levels)[0] for key, found in effect_levels.items()}
        factors = {name: Dictionary.of(found.levels) for name, found in factor_levels.items()}
        codes = {name: dictionary for name, (dictionary, _) in factors.items()}
        indexes = engine.transform("link", partial(linker.index, dictionaries, codes), drafts)
        engine.release(drafts)

        sizes = [len(dictionaries[key]) for key in linker.crossing]
        code_counts = {name: len(dictionary) for name, dictionary in codes.items()}
        peel = drop_singletons and bool(effects)
        sampler = Sampler(backend, peel, model.frequency, sum(sizes), code_counts, linker.tile_rows)
        indexes, counts = sampler.choose(engine, indexes, census.rows)
        dropped["singleton"] = census.rows - counts.rows
        _require_rows(counts.rows, dropped, bound.scan.rows)
        design = _design(bound, {name: keys for name, (_, keys) in factors.items()}, counts)
    if source.changed():
        raise DataError("The files changed while they were being read. Fit again once they are written in full.")

    blocks, levels = [], dict.fromkeys(effects, 0) | ({plan.local: counts.groups} if plan.local else {})
    for at, key in enumerate(linker.crossing):
        start, stop = sum(sizes[:at]), sum(sizes[: at + 1])
        blocks.append(Block(key, start, stop, int((counts.crossing[start:stop] > 0).sum())))
        levels[key] += blocks[-1].filled
    sample = Sample(
        counts.rows, counts.weight, round(counts.weight) if model.frequency else counts.rows, dropped, levels
    )
    cluster_levels = {
        key: census.groups if key == plan.local else census.sketches[key].levels for key in model.clusters
    }
    return Panel(
        engine, backend, model, design, indexes, values, sample, plan.local, tuple(blocks), cluster_levels,
        shuffled=bool(plan.shards), notes=(*runtime.notes, *bound.scan.notes),
    )  # fmt: skip


@dataclass(frozen=True)
class _Census:
    rows: int
    dropped: tuple[int, int]
    groups: int
    largest_group: int
    sketches: dict[Key, Sketch]

    @staticmethod
    def of(backend: Backend, draft: Draft) -> _Census:
        sizes = draft.offsets[1:] - draft.offsets[:-1]
        sketches = {
            key: Sketch.of(backend, backend.tables.hash(found.levels)) for key, found in draft.groupings.items()
        }
        return _Census(draft.size, draft.dropped, len(sizes), int(sizes.max()) if len(sizes) else 0, sketches)

    @staticmethod
    def merge(parts: list[_Census]) -> _Census:
        rows, dropped, groups, sketches = merge_all([(p.rows, p.dropped, p.groups, p.sketches) for p in parts])
        return _Census(rows, dropped, groups, max(part.largest_group for part in parts), sketches)


def _linker(bound: Bound, plan: Plan, drafts: Held[Draft], census: _Census) -> Linker:
    engine, backend, encoder = bound.engine, bound.reader.backend, bound.encoder
    factors = {factor.variable.name: factor.key for factor in encoder.factors}
    width = check_width(encoder, bound.products, {name: census.sketches[key].at_least for name, key in factors.items()})
    # A task holds a tile, its residuals and a weighted copy, and a tile may end in one whole group.
    most_rows = max(engine.capacity.task_bytes // (8 * 8 * width), 1)
    tile_rows = min(max(backend.tile_bytes // (8 * width), _LEAST_TILE_ROWS), most_rows)
    loose = find_loose(engine, backend, drafts, plan, census.groups, census.largest_group, most_rows)
    crossing = [effect.key for effect in encoder.model.formula.effects if effect.key != plan.local]
    crossing += [plan.local] if plan.local and len(loose) else []
    return Linker(backend, plan.local, crossing, loose, factors, encoder.model.clusters, tile_rows)


def _design(bound: Bound, keys: Mapping[str, pa.Table], counts: Counts) -> Design:
    encoder = bound.encoder
    levels = {
        f.variable.name: bound.levels(f, keys[f.variable.name], counts.factors[f.variable.name])
        for f in encoder.factors
    }
    check_width(encoder, bound.products, {name: len(found.values) for name, found in levels.items()})
    single = frozenset(field.name for field in bound.scan.schema if field.type == pa.float32())
    return build_design(encoder, bound.products, levels, single)


def _require_rows(left: int, dropped: Mapping[str, int], total: int) -> None:
    if left:
        return
    words = {
        "missing": "have a missing or infinite value",
        "zero_weight": "have zero weight",
        "singleton": "are singletons",
    }
    reasons = " and ".join(f"{count:,} {words[reason]}" for reason, count in dropped.items() if count)
    cure = (
        "Check that no effect has a level for each row." if dropped["singleton"] else "Look for a column that is empty."
    )
    raise DataError(f"No rows are left: of {total:,}, {reasons}. {cure}")


def _as_shard(function: Callable[[Shard], Any], backend: Backend, design: Design, index: Index, values: Array) -> Any:
    return function(Shard(backend, index, values, design))


def _size(index: Index) -> int:
    return index.size
