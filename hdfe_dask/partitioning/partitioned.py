"""Reads a model's rows into linked shards, from which each sample is then chosen."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Host, Key
from hdfe_dask.columns.marks import float_bits
from hdfe_dask.columns.text import normal_forms
from hdfe_dask.errors import DataError
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.nodes import Column
from hdfe_dask.formula.width import check_width
from hdfe_dask.partitioning.binding import Bound, bind
from hdfe_dask.partitioning.dictionary import Dictionary
from hdfe_dask.partitioning.link import Linker, find_loose
from hdfe_dask.partitioning.plan import Plan, make_plan
from hdfe_dask.partitioning.shuffle import Draft, partition
from hdfe_dask.partitioning.sketch import Sketch
from hdfe_dask.reduce.engine import Held
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.shard import Index
from hdfe_dask.sources.base import Source

_LEAST_TILE_ROWS = 1024


@dataclass(frozen=True)
class Partitioned:
    """The rows that some formula of the model can use.

    Attributes:
        local: the effect that is demeaned within shards.
        effect_keys: for each column of crossing codes, that effect's levels in the order of their numbers.
        factor_keys: likewise for each factor.
        cluster_levels: about how many levels each cluster key has.
        rounded: the regressors' columns whose values a narrow float has rounded.
    """

    bound: Bound
    indexes: Held[Index]
    values: Held[Array]
    rows: int
    dropped: Mapping[str, int]
    local: Key | None
    effect_keys: Mapping[Key, pa.Table]
    factor_keys: Mapping[str, pa.Table]
    cluster_levels: Mapping[Key, float]
    tile_rows: int
    shuffled: bool
    rounded: frozenset[str]
    notes: tuple[str, ...]


def read_shards(
    runtime: Runtime, source: Source, model: Model, keep_order: bool = False, composed: Mapping[str, str] | None = None
) -> Partitioned:
    """With ``keep_order`` the rows stay as they come, and every effect is crossing.

    If keys turn out to be written in two Unicode forms, the rows are read again with those keys ``composed``.
    """
    engine, backend, stage = runtime.engine, runtime.backend, runtime.engine.tracker.stage
    effects = [] if keep_order else [model.whole] if model.whole else [effect.key for effect in model.effects]
    with stage("scan", steps=2):
        bound = bind(runtime, source, model, composed)
        plan = make_plan(engine, bound.reader, bound.parts, bound.scan.rows, effects, whole=bool(model.whole))
    with stage("shuffle" if plan.shards else "read", steps=3 if plan.shards else 2):
        drafts, values = partition(engine, bound.reader, bound.parts, bound.encoder, plan)
        if not bound.scan.categorical:  # the order of categories is read later, once their number is known to be small
            engine.release(bound.parts)
        census = engine.reduce("census", partial(_Census.of, backend, plan.local), drafts)
        twins = {
            name: word for (name, form), word in census.forms.items() if form == "NFC" and (name, "NFD") in census.forms
        }
    if twins and composed is None:
        engine.release(drafts, values)
        return read_shards(
            runtime,
            source,
            model,
            keep_order,
            {name: word for name, word in twins.items() if name in bound.scan.schema.names},
        )
    with stage("index", steps=3):
        dropped = {"missing": census.dropped[0], "zero_weight": census.dropped[1], "singleton": 0}
        require_rows(census.rows, dropped, bound.scan.rows)
        linker = _linker(bound, plan, drafts, census)
        effect_levels, factor_levels = engine.reduce("levels", linker.levels, drafts)
        crossing = {key: Dictionary.of(effect_levels[key].levels) for key in linker.crossing}
        factors = {name: Dictionary.of(found.levels) for name, found in factor_levels.items()}
        numbers = {key: dictionary for key, (dictionary, _) in crossing.items()}
        codes = {name: dictionary for name, (dictionary, _) in factors.items()}
        indexes = engine.transform("link", partial(linker.index, numbers, codes), drafts)
        engine.release(drafts)
    if source.changed():
        raise DataError("The files changed while they were being read. Fit again once they are written in full.")
    return Partitioned(
        bound=bound,
        indexes=indexes,
        values=values,
        rows=census.rows,
        dropped=dropped,
        local=plan.local,
        effect_keys={key: keys for key, (_, keys) in crossing.items()},
        factor_keys={name: keys for name, (_, keys) in factors.items()},
        cluster_levels={
            plan.local or (): census.groups,
            **{key: census.sketches[key].levels for key in model.clusters if key != plan.local},
        },
        tile_rows=linker.tile_rows,
        shuffled=bool(plan.shards),
        rounded=_rounded(bound, values),
        notes=(*runtime.notes, *bound.scan.notes, *bound.encoder.notes),
    )


def _rounded(bound: Bound, values: Held[Array]) -> frozenset[str]:
    """A narrow float holds short whole numbers, such as years, exactly."""
    encoder = bound.encoder
    plain = {e.variable.node.name: e.start for e in encoder.numeric if isinstance(e.variable.node, Column)}
    narrow = {name: at for name, at in plain.items() if float_bits(encoder.schema.field(name)) < 64}
    if not narrow:
        return frozenset()
    task = partial(_inexact, bound.engine.backend, list(narrow.values()), encoder.origin)
    return frozenset(itertools.compress(narrow, bound.engine.reduce("rounding", task, values)))


def _inexact(backend: Backend, columns: list[int], origin: Host, values: Array) -> Host:
    def is_rounded(rows: Array, at: int) -> bool:
        own = backend.xp.abs(rows[:, at].astype("float64") + float(origin[at]))
        return bool(((own > backend.xp.floor(own)) | (own > 2.0**24)).any())

    return np.array([is_rounded(values[:_LEAST_TILE_ROWS], at) or is_rounded(values, at) for at in columns], int)


def require_rows(left: int, dropped: Mapping[str, int], total: int) -> None:
    if left:
        return
    words = {
        "missing": "have a missing or infinite value",
        "zero_weight": "have zero weight",
        "singleton": "are singletons",
        "constant_outcome": "lie in groups whose outcome does not vary",
        "separated": "are predicted perfectly",
    }
    reasons = " and ".join(
        f"{count:,} {words[reason]}" for reason, count in dropped.items() if count and reason in words
    )
    cure = (
        "Check that no effect has a level for each row." if dropped["singleton"] else "Look for a column that is empty."
    )
    if dropped.get("constant_outcome") or dropped.get("separated"):
        cure = "Remove the effect or regressor that determines the outcome."
    raise DataError(f"No rows are left: of {total:,}, {reasons}. {cure}")


@dataclass(frozen=True)
class _Census:
    """``forms`` has, by column and Unicode normal form, a key that is not in that form."""

    rows: int
    dropped: tuple[int, int]
    groups: int
    largest_group: int
    sketches: dict[Key, Sketch]
    forms: dict[tuple[str, str], str]

    @staticmethod
    def of(backend: Backend, local: Key | None, draft: Draft) -> _Census:
        sizes = draft.offsets[1:] - draft.offsets[:-1]
        sketches = {
            key: Sketch.of(backend, backend.tables.hash(found.levels)) for key, found in draft.groupings.items()
        }
        keys = [found.levels for found in draft.groupings.values()] + [draft.local_levels] * bool(local)
        forms = {
            (name, form): word
            for table in filter(None, map(backend.tables.accented, keys))
            for name in table.column_names
            for form, word in normal_forms(table[name]).items()
        }
        return _Census(draft.size, draft.dropped, len(sizes), int(sizes.max()) if len(sizes) else 0, sketches, forms)

    @staticmethod
    def merge(parts: list[_Census]) -> _Census:
        rows, dropped, groups, sketches = merge_all([(p.rows, p.dropped, p.groups, p.sketches) for p in parts])
        forms = {key: word for part in parts for key, word in part.forms.items()}
        return _Census(rows, dropped, groups, max(part.largest_group for part in parts), sketches, forms)


def _linker(bound: Bound, plan: Plan, drafts: Held[Draft], census: _Census) -> Linker:
    engine, backend, encoder = bound.engine, bound.reader.backend, bound.encoder
    factors = {factor.variable.name: factor.key for factor in encoder.factors}
    width = check_width(encoder, bound.products, {name: census.sketches[key].at_least for name, key in factors.items()})
    # A task holds a tile, its residuals and a weighted copy, and a tile may end in one whole group.
    most_rows = max(engine.capacity.task_bytes // (8 * 8 * width), 1)
    tile_rows = min(max(backend.tile_bytes // (8 * width), _LEAST_TILE_ROWS), most_rows)
    loose = plan.heavy
    if encoder.model.whole and census.largest_group > max(2 * most_rows, (1 << 28) // (32 * width)):
        raise DataError(
            f"The largest group has {census.largest_group:,} rows, too many to hold at once with {width:,} "
            "columns. Raise memory_limit, split the group, or use feglm, which needs no group whole."
        )
    if not encoder.model.whole:
        loose = find_loose(engine, backend, drafts, plan, census.groups, census.largest_group, most_rows)
    crossing = [key for key in encoder.model.coded_keys if key != plan.local]
    crossing += [plan.local] if plan.local and len(loose) else []
    return Linker(backend, plan.local, crossing, loose, factors, encoder.model.clusters, tile_rows)
