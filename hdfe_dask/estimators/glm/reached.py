"""A maximum that outlasts its fit. Its methods start there, and so do later fits of the same outcome."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pyarrow as pa

from hdfe_dask.absorb.remembered import Numbering, column_identities
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Backend, Host, Key
from hdfe_dask.cpu import CPU
from hdfe_dask.fitting.collinearity import Basis, Chosen
from hdfe_dask.likelihood.families import Builtin, Likelihood
from hdfe_dask.likelihood.newton import Round
from hdfe_dask.likelihood.separation import Separation
from hdfe_dask.likelihood.working import Point, Working
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.reduce.parked import Kept

_MOST_SEPARATED = 1_000_000
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Separated:
    """A `Separation` that needs no engine: by shard, the places at which its values are not zero, and those values."""

    working: Working
    effects: Kept
    entries: list[tuple[Host, Host, int]]

    @staticmethod
    def of(panel: Panel, working: Working, separation: Separation) -> Separated | None:
        """None if it has too many rows to list."""
        engine, working = panel.engine, replace(working, point=_bare(separation.point))
        if engine.reduce("separated", partial(_count, panel.backend), separation.values) > _MOST_SEPARATED:
            return None
        entries = engine.collect("separated", partial(_entries, panel.backend), separation.values)
        return Separated(working, Kept(separation.point.effects, 1), entries)

    def on(self, panel: Panel) -> tuple[Working, Separation]:
        point, task = replace(self.working.point, effects=self.effects.on(panel.space)), partial(_dense, panel.backend)
        values = panel.engine.transform("separated", task, panel.engine.hold(self.entries))
        return replace(self.working, point=point), Separation(point, values)


@dataclass(frozen=True)
class Reached:
    """
    Attributes:
        before: of the panel that the fit began with, and ``numbering`` of what the ``separations`` left of it.
        round: the last, moved by its step, and without its ``effects``.
        effects: (L, 1 + K) those of the point, and then those of the projection.
        shift: what must be added to the round's origin to give true values.
        filled: which crossing levels have rows; there are fewer than L if there are slopes.
        deviance: for each unit of weight.
    """

    before: Numbering
    numbering: Numbering
    separations: Sequence[Separated | None]
    columns: tuple[Hashable, ...]
    names: tuple[str, ...]
    chosen: Chosen
    round: Round
    effects: Kept
    shift: Host
    filled: Kept
    deviance: float

    @staticmethod
    def of(before: Panel, panel: Panel, basis: Basis, found: Round, separations: Sequence[Separated | None]) -> Reached:
        point, width = found.working.point.plus(found.step), panel.design.width
        working, step = replace(found.working, point=_bare(point)), _bare(replace(point, coefficients=np.zeros(width)))
        return Reached(
            Numbering.of(before),
            Numbering.of(panel),
            separations,
            column_identities(panel),
            panel.design.names,
            Chosen.of(basis),
            replace(found, working=working, step=step, projection=Projection(found.projection.origin)),
            Kept(point.effects.beside(found.projection.effects or panel.space.zeros(width)), 1 + width),
            panel.design.shift,
            Kept(panel.filled * 1.0, 1),
            found.totals.deviance / panel.sample.weight,
        )

    @property
    def cost(self) -> Cost:
        parts = self.effects.cost, self.filled.cost
        return Cost((), sum(own.memory for own in parts) + 2 * self.round.root.nbytes, sum(own.disk for own in parts))

    def is_for(self, panel: Panel) -> bool:
        """Whether its effects can still be had."""
        kept = self.effects, *(own.effects for own in self.separations if own)
        return all(own.is_for(panel.space) for own in kept)

    def round_on(self, panel: Panel) -> Round | None:
        """Its round, if a panel has the same columns and numbers its effects alike."""
        if not (self.is_for(panel) and self.numbering.fits(panel) and self.columns == column_identities(panel)):
            return None
        effects, found = self.effects.on(panel.space), self.round
        origin = found.working.origin + (self.shift - panel.design.shift)
        working = replace(found.working, origin=origin, point=replace(found.working.point, effects=effects.columns(0)))
        projection = Projection(origin, effects.columns(range(1, 1 + len(origin))) if panel.crossing_levels else None)
        return replace(
            found, working=working, projection=projection, step=replace(found.step, effects=panel.space.zeros())
        )

    def point_on(self, panel: Panel, working: Working, columns: Sequence[int], is_held: bool) -> Point | None:
        """About the same index, on other rows or columns. What it has no value for gets zero, or its effect's mean."""
        if not self.is_for(panel) or (effects := self._effects_on(panel)) is None:
            return None
        own, theirs = (panel.design.names, self.names) if is_held else (column_identities(panel), self.columns)
        places, old = {column: at for at, column in enumerate(theirs)}, self.round.working
        coefficients, constant = working.point.coefficients.copy(), 0.0
        coefficients[list(columns)] = 0.0
        for at, there in ((at, places[column]) for at, column in enumerate(own) if column in places):
            coefficients[at] = old.point.coefficients[there] if at in columns else coefficients[at]
            constant += coefficients[at] * (
                working.origin[at] + panel.design.shift[at] - old.origin[there] - self.shift[there]
            )
        if panel.model.has_constant:
            coefficients[0] += constant
        else:
            effects = with_constant(panel, effects, constant)
        return Point(working.point.coefficients if is_held else coefficients, effects)

    def _effects_on(self, panel: Panel) -> ByLevel | None:
        if self.numbering.fits(panel):
            return self.effects.on(panel.space).columns(0)
        home, old, new = panel.space.home, self.numbering.keys, panel.source.effect_keys
        has_slopes = panel.plain is not None or sum(map(len, old.values())) < self.numbering.levels
        if has_slopes or not all(home.can_use(own.table) for own in old.values()):
            return None
        task, tables = (
            partial(_by_keys, home.backend, list(old), list(new)),
            (own.table for own in (*old.values(), *new.values())),
        )
        return panel.space.spread(home.make("start", task, self.effects.whole(0), self.filled.whole(), *tables))


def _bare(point: Point) -> Point:
    return replace(point, effects=cast(ByLevel, None))


def _by_keys(backend: Backend, old: list[Key], new: list[Key], known: Array, filled: Array, *tables: pa.Table) -> Host:
    """Effects that are ``known`` for the levels of the ``old`` keys' tables, for those of the new."""
    known, filled = (own if isinstance(own, np.ndarray) else backend.to_host(own) for own in (known, filled))
    found, start = {key: np.zeros(len(table)) for key, table in zip(new, tables[len(old) :], strict=True)}, 0
    for key, keys in zip(old, tables, strict=False):
        own = start + np.flatnonzero(filled[start : start + len(keys)])
        if key in new and len(own) and (wanted := tables[len(old) + new.index(key)]).schema == keys.schema:
            codes, distinct = CPU.tables.factorize(CPU.tables.concat([keys.take(own - start), wanted]))
            by_code = np.full(len(distinct), known[own].mean())
            by_code[codes[: len(own)]] = known[own]
            found[key] = by_code[codes[len(own) :]]
        start += len(keys)
    return np.concatenate([np.zeros(0), *found.values()])


def with_constant(panel: Panel, effects: ByLevel, constant: float) -> ByLevel:
    """Added to the crossing levels that cover the rows whose group does not take the constant itself."""
    last = [block for block in panel.blocks if block.key in panel.sample.levels][-1:]
    ranges = [(block.start, block.stop) for block in last if panel.local in (None, block.key)]
    return effects + panel.space.marking(ranges) * float(constant) if ranges else effects


def nearest(panel: Panel, family: Likelihood) -> Reached | None:
    """The remembered maximum that differs least in its columns, on the same sample if there is one."""
    if (kind := _kind(panel, family)) is None:
        return None
    columns, memo = set(column_identities(panel)), panel.engine.memo
    key = min(memo.keys(*kind), key=lambda key: (len(columns ^ key[-1]), key[-2] != panel.token), default=None)
    return None if key is None else memo.find(key)


def remember(panel: Panel, reached: Reached) -> None:
    if (kind := _kind(panel, reached.round.working.family)) is not None:
        panel.engine.memo.put((*kind, panel.token, frozenset(reached.columns)), reached)


def _kind(panel: Panel, family: Likelihood) -> tuple[Hashable, ...] | None:
    """None unless every start leads to the same maximum."""
    (formula,), named = panel.model.formulas, panel.source.bound.identities
    if panel.token is None or not (isinstance(family, Builtin) and family.is_concave):
        return None
    measured = tuple(named[variable.name] for variable in formula.measured)
    return "maximum", family.name, measured, formula.effects, formula.has_constant


def _count(backend: Backend, values: Array) -> int:
    return int(backend.xp.count_nonzero(backend.xp.abs(values[0]) > _NEGLIGIBLE))


def _entries(backend: Backend, values: Array) -> tuple[Host, Host, int]:
    places = backend.xp.flatnonzero(backend.xp.abs(values[0]) > _NEGLIGIBLE)
    return backend.to_host(places), backend.to_host(values[0][places]), values.shape[1]


def _dense(backend: Backend, entries: tuple[Host, Host, int]) -> Array:
    values = backend.xp.zeros((1, entries[2]))
    values[0][backend.xp.asarray(entries[0])] = backend.xp.asarray(entries[1])
    return values
