"""Chooses a sample from linked rows, and builds its design."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

from hdfe_dask.backend import Host, Key
from hdfe_dask.formula.design import Design, build_design
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.parse import Formula
from hdfe_dask.formula.products import logical_notes
from hdfe_dask.formula.width import check_width
from hdfe_dask.partitioning.components import without_separated_pairs
from hdfe_dask.partitioning.outcomes import Outcome, Outcomes
from hdfe_dask.partitioning.panel import Block, Panel, Sample, SlopeBlock
from hdfe_dask.partitioning.partitioned import Partitioned, require_rows
from hdfe_dask.partitioning.singletons import Counts, Sampler, factor_counts
from hdfe_dask.partitioning.slopes import with_slopes
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.levels import Space
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.shard import Index


@dataclass(frozen=True)
class Peeled:
    """The rows that are left once nothing more need be dropped, and those that were, by reason."""

    indexes: Held[Index]
    counts: Counts
    dropped: Mapping[str, int]
    outcome: Outcome | None
    filled: list[int]
    """How many crossing levels of each effect have rows."""

    @property
    def cost(self) -> Cost:
        return Cost([self.indexes], self.counts.filled.space.own_bytes(1))


@dataclass(frozen=True)
class _Sloped:
    indexes: Held[Index]
    blocks: tuple[SlopeBlock, ...]
    space: Space

    @property
    def cost(self) -> Cost:
        return Cost([self.indexes], self.space.own_bytes(16 * len(self.blocks)))


def sampled(source: Partitioned, drop_singletons: bool, split: str | None) -> Panel:
    """The panel of all the rows that the model can use, which have this value of its ``split``."""
    model, named = source.bound.encoder.model, source.bound.identities
    outcome = model.support and (model.support, model.keeps_successes, named[model.formulas[0].outcome.name])
    intercepts = tuple((effect.key, effect.has_intercept) for effect in model.effects)
    token = "sample", source.token, intercepts, drop_singletons, model.frequency, outcome
    make = partial(_peeled, source, model, source.indexes, source.rows, source.dropped, drop_singletons)
    return _remembered(source, token, source.bound.engine.memo.get(token, make), drop_singletons, split)


def narrowed(panel: Panel, indexes: Held[Index], reason: str, same_design: bool = False) -> Panel:
    """The panel of some of its rows, given by ``indexes`` without slopes. The others are dropped for ``reason``.

    Singletons and groups whose outcome no longer varies follow them. The indexes now belong to the new panel.
    """
    source, rows = panel.source, count_rows(panel.engine, indexes)
    before = {**panel.sample.dropped, reason: panel.sample.dropped.get(reason, 0) + panel.sample.rows - rows}
    peeled = _peeled(source, panel.model, indexes, rows, before, panel.drops_singletons)
    if panel.outcome is not None and peeled.outcome is not None:
        idle = panel.outcome.idle + panel.outcome.weight - peeled.outcome.weight
        peeled = replace(peeled, outcome=replace(peeled.outcome, idle=idle))
    on_levels = _on_levels(source, peeled.indexes, list(source.factors))
    design = panel.design if same_design else _design(source, panel.model, on_levels)
    found = _panel(source, panel.model, design, peeled, before, on_levels, panel.drops_singletons, panel.sample.split)
    return with_slopes(replace(found, tally=panel.tally))


def with_formula(panel: Panel, formula: Formula) -> Panel:
    """The same rows with the design of just one of the formulas."""
    source, model = panel.source, replace(panel.model, formulas=(formula,))
    return replace(
        panel, model=model, design=_design(source, model, _on_levels(source, panel.indexes, [*source.factors]))
    )


def _remembered(
    source: Partitioned, token: Hashable, peeled: Peeled, drop_singletons: bool, split: str | None
) -> Panel:
    memo, model, indexes = source.bound.engine.memo, source.bound.encoder.model, source.dressed(peeled.indexes, token)
    keys = {name: ("rows on levels", token, coded.token) for name, coded in source.factors.items()}
    for name, rows in _on_levels(source, indexes, [name for name in keys if memo.find(keys[name]) is None]).items():
        memo.put(keys[name], rows)
    on_levels = {name: memo.find(key) for name, key in keys.items()}
    design = _design(source, model, on_levels)
    bare = _panel(source, model, design, peeled, source.dropped, on_levels, drop_singletons, split)
    plain = replace(bare, indexes=indexes)
    plain.once("sizes", lambda: peeled.counts.sizes)  # so that no shard is loaded for that
    if not any(effect.slopes for effect in model.effects):
        return plain

    def attach() -> _Sloped:
        found = with_slopes(bare)
        return _Sloped(found.indexes, found.slope_blocks, found.space)

    slopes = (tuple(source.bound.identities[slope.name] for slope in effect.slopes) for effect in model.effects)
    sloped = memo.get(token := ("slopes", token, *slopes), attach)
    indexes = source.dressed(sloped.indexes, token)
    return replace(plain, indexes=indexes, slope_blocks=sloped.blocks, space=sloped.space, plain=plain)


def _peeled(
    source: Partitioned, model: Model, indexes: Held[Index], rows: int, before: Mapping[str, int], drop_singletons: bool
) -> Peeled:
    """Drop groups whose outcome cannot vary, singletons and separated zeros in turn, until none is left."""
    engine, outcome, dropped = source.bound.engine, None, dict[str, int]()
    sampler = Sampler(
        engine.backend, drop_singletons and bool(model.effects), model.frequency, source.has_intercept, source.tile_rows
    )

    def advance(chosen: Held[Index], left: int, reason: str) -> tuple[Held[Index], int]:
        if indexes is not chosen:
            engine.release(indexes)
        dropped[reason] = dropped.get(reason, 0) + rows - left
        require_rows(left, _added(before, dropped))
        return chosen, left

    # Singletons go first, so that whether one counts in an average effect does not depend on its outcome.
    if model.support is not None and sampler.drop_singletons and "constant_outcome" not in before:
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
            return Peeled(indexes, counts, dropped, outcome, counts.filled.counts(list(source.ranges.values())))


def _added(before: Mapping[str, int], dropped: Mapping[str, int]) -> dict[str, int]:
    return {reason: before.get(reason, 0) + dropped.get(reason, 0) for reason in {**before, **dropped}}


def _on_levels(source: Partitioned, indexes: Held[Index], names: Sequence[str]) -> dict[str, Host]:
    sizes, engine = {name: len(source.factors[name].keys) for name in names}, source.bound.engine
    return dict(engine.reduce("factor-rows", partial(factor_counts, engine.backend, sizes), indexes)) if sizes else {}


def _panel(
    source: Partitioned,
    model: Model,
    design: Design,
    peeled: Peeled,
    before: Mapping[str, int],
    on_levels: Mapping[str, Host],
    drop_singletons: bool,
    split: str | None,
) -> Panel:
    counts = peeled.counts
    blocks = [Block(key, *own, count) for (key, own), count in zip(source.ranges.items(), peeled.filled, strict=True)]
    levels: dict[Key, int] = {key: counts.groups if key == source.local else 0 for key in model.coded_keys}
    for block in blocks:
        levels[block.key] += block.count
    slopes = sum(len(effect.slopes) * levels[effect.key] for effect in model.effects)
    for effect in (effect for effect in model.effects if not effect.has_intercept):
        del levels[effect.key]
    nobs = round(counts.weight) if model.frequency else counts.rows
    sample = Sample(counts.rows, counts.weight, nobs, _added(before, peeled.dropped), levels, slopes, split)
    present = {name: rows > 0 for name, rows in on_levels.items()}
    return Panel(
        source,
        model,
        design,
        peeled.indexes,
        sample,
        tuple(blocks),
        source.space,
        counts.filled,
        present,
        drop_singletons,
        outcome=peeled.outcome,
    )


def count_rows(engine: Engine, indexes: Held[Index]) -> int:
    return int(_total(engine, indexes, attrgetter("size")))


def _total(engine: Engine, indexes: Held[Index], measure: Callable[[Index], float]) -> float:
    return float(engine.reduce("sizes", measure, indexes))


def _weight(index: Index) -> float:
    return index.size if index.layout.weights is None else float(index.layout.weights.sum())


def _design(source: Partitioned, model: Model, on_levels: Mapping[str, Host]) -> Design:
    bound, encoder, formulas = source.bound, source.bound.encoder, model.formulas
    used = {variable for formula in formulas for variable in formula.variables}
    factors = {factor.variable.name: factor for factor in encoder.factors if factor.variable in used}
    levels = {
        name: bound.levels(factor, source.factors[name].keys, on_levels[name]) for name, factor in factors.items()
    }
    check_width(encoder, bound.products, {name: int((rows > 0).sum()) for name, rows in on_levels.items()})
    notes = {v.variable: bound.numbers_as_text(v, levels[name], on_levels[name]) for name, v in factors.items()}
    design = build_design(encoder, formulas, levels, source.rounded)
    said = ([*(n for v in f.variables for n in notes.get(v, ())), *logical_notes(encoder, f)] for f in formulas)
    roles = (replace(own, notes=tuple(dict.fromkeys(words))) for own, words in zip(design.roles, said, strict=True))
    return replace(design, roles=tuple(roles))
