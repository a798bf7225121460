"""Chooses each distinct sample of a model from shards that were read once."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import TypeVar

import numpy as np

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.errors import DataError, HdfeError
from hdfe_dask.formula.design import Design, build_design
from hdfe_dask.formula.model import SPLIT, Model
from hdfe_dask.formula.parse import Formula
from hdfe_dask.formula.products import logical_notes
from hdfe_dask.formula.width import check_width
from hdfe_dask.partitioning.components import without_separated_pairs
from hdfe_dask.partitioning.outcomes import Outcomes
from hdfe_dask.partitioning.panel import Block, Panel, Sample
from hdfe_dask.partitioning.partitioned import Partitioned, require_rows
from hdfe_dask.partitioning.singletons import Counts, Sampler, restrict
from hdfe_dask.partitioning.slopes import with_slopes
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.shard import Index

_MOST_SUBSETS = 1000

E = TypeVar("E", bound=HdfeError)
Failed = Callable[[Sequence[Formula], HdfeError], None]


def panels(
    source: Partitioned, drop_singletons: bool, only: str | None = None, failed: Failed | None = None
) -> Iterator[Panel]:
    """A panel for each value of the split (or ``only`` one) and each set of formulas that miss the same rows.

    A panel's indexes are freed when the next is asked for. A subset that has no sample is reported to ``failed``.
    """
    engine, samples, split = source.bound.engine, _distinct_samples(source), source.bound.encoder.model.split
    for subset, code in _subsets(source, only):
        for columns, formulas in samples:
            try:
                with engine.tracker.stage("sample", steps=3):
                    panel = _panel(source, formulas, columns, (subset, code), drop_singletons)
                    if len(samples) == 1 and split is None and panel.indexes is not source.indexes:
                        engine.release(source.indexes)
                    sloped = with_slopes(panel)
            except DataError as error:
                if failed is None or subset is None:
                    raise in_subset(error, split, subset) from None
                failed(formulas, in_subset(error, split, subset))
                continue
            yield sloped
            engine.release(*(held for held in (panel.indexes, sloped.indexes) if held is not source.indexes))


def narrowed(panel: Panel, indexes: Held[Index], reason: str, same_design: bool = False) -> Panel:
    """The panel of some of its rows, given by ``indexes`` without slopes. The others are dropped for ``reason``.

    Singletons and groups whose outcome no longer varies follow them. The indexes now belong to the new panel.
    """
    rows = count_rows(panel.engine, indexes)
    dropped = {**panel.sample.dropped, reason: panel.sample.dropped.get(reason, 0) + panel.sample.rows - rows}
    design = panel.design if same_design else None
    found = _sampled(panel.source, panel.model, indexes, rows, dropped, panel.drops_singletons, design)
    if panel.outcome is not None and found.outcome is not None:
        idle = panel.outcome.idle + panel.outcome.weight - found.outcome.weight
        found = replace(found, outcome=replace(found.outcome, idle=idle))
    return with_slopes(replace(found, sample=replace(found.sample, subset=panel.sample.subset), tally=panel.tally))


def _subsets(source: Partitioned, only: str | None) -> Sequence[tuple[str | None, int]]:
    """Each value of the split as text, or ``only`` one, with its code."""
    bound = source.bound
    for factor in (factor for factor in bound.encoder.factors if factor.variable.name == SPLIT):
        keys = source.factor_keys[SPLIT]
        if len(keys) > _MOST_SUBSETS:
            raise DataError(
                f"split={factor.key[0]!r} has {len(keys):,} values, and the limit is {_MOST_SUBSETS:,}. Group them."
            )
        levels = bound.levels(factor, keys, np.ones(len(keys)))
        if only is None:
            return list(zip(levels.labels, levels.codes.tolist(), strict=True))
        places = [levels.place(only), levels.place(float(only)) if re.fullmatch(r"-?\d+(\.\d+)?", only) else None]
        return [(only, int(levels.codes[place])) for place in places if place is not None][:1]
    return [(None, -1)]


def _distinct_samples(source: Partitioned) -> list[tuple[list[int], list[Formula]]]:
    """Formulas that lose the same rows, with the stored columns whose missing values mark those rows."""
    engine, encoder = source.bound.engine, source.bound.encoder
    formulas, optional = encoder.model.formulas, encoder.model.optional
    needs = [sorted({encoder.column_of(v) for v in formula.variables if v in optional}) for formula in formulas]
    shared = np.zeros((len(needs), len(needs)))
    if optional:
        shared = engine.reduce("missing", partial(_lost_together, engine.backend, needs), source.values)
    groups: dict[int, list[Formula]] = {}
    for at, formula in enumerate(formulas):
        same = (shared[at] == shared[at, at]) & (np.diag(shared) == shared[at, at])
        # Under a likelihood, the sample depends on the outcome's values and on separation.
        groups.setdefault(at if encoder.model.support else int(same.argmax()), []).append(formula)
    return [(needs[at] if shared[at, at] else [], group) for at, group in groups.items()]


def _lost(xp: Array, values: Array, columns: Sequence[int]) -> Array:
    lost = xp.zeros(len(values), "bool")
    for column in columns:
        lost |= xp.isnan(values[:, column])
    return lost


def _lost_together(backend: Backend, needs: list[list[int]], values: Array) -> Host:
    """For each pair of formulas, how many rows both lose."""
    xp = backend.xp
    sums = backend.to_host(backend.kernels.moments(values, xp.zeros(values.shape[1]), None)[1])
    if not np.isnan(sums).any():
        return np.zeros((len(needs), len(needs)))
    lost = xp.stack([_lost(xp, values, [c for c in columns if np.isnan(sums[c])]) for columns in needs], axis=1)
    return backend.to_host(backend.kernels.gram(lost[lost.any(axis=1)].astype("float64"), None))


def _select(
    backend: Backend, columns: list[int], code: int, tile_rows: int, index: Index, values: Array
) -> Iterator[tuple[Host, Index]]:
    """The rows of one sample, and how many are incomplete and how many belong to other subsets."""
    xp = backend.xp
    inside = xp.ones(index.size, "bool") if code < 0 else index.factors[SPLIT] == code
    alive = inside & ~_lost(xp, values, columns)
    among, left = int(xp.count_nonzero(inside)), int(xp.count_nonzero(alive))
    yield np.array([among - left, index.size - among]), restrict(backend, index, alive, tile_rows)


def _panel(
    source: Partitioned,
    formulas: list[Formula],
    columns: list[int],
    subset: tuple[str | None, int],
    drop_singletons: bool,
) -> Panel:
    bound, engine, indexes, rows = source.bound, source.bound.engine, source.indexes, source.rows
    model, dropped = replace(bound.encoder.model, formulas=tuple(formulas)), dict(source.dropped)
    if columns or subset[0] is not None:
        task = partial(_select, engine.backend, columns, subset[1], source.tile_rows)
        lost, indexes = engine.expand("select", task, indexes, source.values)
        incomplete, elsewhere = map(int, sum(engine.fetch(lost), np.zeros(2)))
        dropped["missing"] += incomplete
        dropped |= {} if subset[0] is None else {"split": elsewhere}
        rows -= incomplete + elsewhere
    panel = _sampled(source, model, indexes, rows, dropped, drop_singletons, None)
    return replace(panel, sample=replace(panel.sample, subset=subset[0]))


def _sampled(
    source: Partitioned,
    model: Model,
    indexes: Held[Index],
    rows: int,
    dropped: dict[str, int],
    drop_singletons: bool,
    design: Design | None,
) -> Panel:
    """Drop groups whose outcome cannot vary, singletons and separated zeros in turn, until none is left."""
    engine, sizes, outcome = source.bound.engine, [len(keys) for keys in source.effect_keys.values()], None
    codes = {name: len(keys) for name, keys in source.factor_keys.items()}
    sampler = Sampler(
        engine.backend, drop_singletons and bool(model.effects), model.frequency, sum(sizes), codes, source.tile_rows
    )

    def advance(chosen: Held[Index], left: int, reason: str) -> tuple[Held[Index], int]:
        if indexes is not source.indexes and indexes is not chosen:
            engine.release(indexes)
        dropped[reason] = dropped.get(reason, 0) + rows - left
        require_rows(left, dropped, source.bound.scan.rows)
        return chosen, left

    # Singletons go first, so that whether one counts in an average effect does not depend on its outcome.
    if model.support is not None and sampler.drop_singletons and "constant_outcome" not in dropped:
        chosen, counts = sampler.choose(engine, indexes, rows)
        indexes, rows = advance(chosen, counts.rows, "singleton")
    is_pruned = model.support != "nonnegative"
    while True:
        if model.support is not None:
            chosen, left, outcome = Outcomes.of(source, model).choose(engine, indexes, source.values, outcome)
            indexes, rows = advance(chosen, left, "constant_outcome")
        chosen, counts = sampler.choose(engine, indexes, rows)
        is_final = model.support is None or counts.rows == rows
        indexes, rows = advance(chosen, counts.rows, "singleton")
        if is_final and not is_pruned:
            chosen = without_separated_pairs(source, indexes, source.bound.encoder.column_of(model.formulas[0].outcome))
            is_pruned, is_final = True, chosen is indexes
            if outcome is not None and not is_final:
                outcome = replace(outcome, idle=outcome.idle + outcome.weight - _total(engine, chosen, _weight))
            indexes, rows = advance(chosen, count_rows(engine, chosen), "separated")
        if is_final:
            break
    design = design or _design(source, list(model.formulas), counts)
    blocks = []
    levels = {key: counts.groups if key == source.local else 0 for key in model.coded_keys}
    for at, key in enumerate(source.effect_keys):
        start, stop = sum(sizes[:at]), sum(sizes[: at + 1])
        blocks.append(Block(key, start, stop, counts.crossing[start:stop] > 0))
        levels[key] += int(blocks[-1].filled.sum())
    slopes = sum(len(effect.slopes) * levels[effect.key] for effect in model.effects)
    nobs = round(counts.weight) if model.frequency else counts.rows
    sample = Sample(counts.rows, counts.weight, nobs, dropped, levels, slopes)
    factor_rows = {name: found > 0 for name, found in counts.factors.items()}
    return Panel(source, model, design, indexes, sample, tuple(blocks), factor_rows, drop_singletons, outcome=outcome)


def count_rows(engine: Engine, indexes: Held[Index]) -> int:
    return int(_total(engine, indexes, attrgetter("size")))


def _total(engine: Engine, indexes: Held[Index], measure: Callable[[Index], float]) -> float:
    return float(engine.reduce("sizes", measure, indexes))


def _weight(index: Index) -> float:
    return index.size if index.layout.weights is None else float(index.layout.weights.sum())


def in_subset(error: E, split: str | None, subset: str | None) -> E:
    return error if subset is None else type(error)(f"Where {split} is {subset}: {error}")


def _design(source: Partitioned, formulas: list[Formula], counts: Counts) -> Design:
    bound, encoder = source.bound, source.bound.encoder
    used = {variable for formula in formulas for variable in formula.variables}
    factors = {factor.variable.name: factor for factor in encoder.factors if factor.variable in used}
    levels = {
        name: bound.levels(factor, source.factor_keys[name], counts.factors[name]) for name, factor in factors.items()
    }
    check_width(encoder, bound.products, {name: int((rows > 0).sum()) for name, rows in counts.factors.items()})
    notes = {v.variable: bound.numbers_as_text(v, levels[name], counts.factors[name]) for name, v in factors.items()}
    design = build_design(encoder, formulas, levels, source.rounded)
    said = ([*(n for v in f.variables for n in notes.get(v, ())), *logical_notes(encoder, f)] for f in formulas)
    roles = (replace(own, notes=tuple(dict.fromkeys(words))) for own, words in zip(design.roles, said, strict=True))
    return replace(design, roles=tuple(roles))
