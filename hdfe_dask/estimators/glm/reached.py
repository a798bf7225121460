"""A maximum that outlasts its fit. Its methods start there, and so do later fits of the same outcome."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.absorb.remembered import Numbering, column_identities
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.fitting.collinearity import Basis, Chosen
from hdfe_dask.likelihood.families import Builtin, Likelihood
from hdfe_dask.likelihood.newton import Round
from hdfe_dask.likelihood.separation import Separation
from hdfe_dask.likelihood.working import Point, Working
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.reduce.parked import Parked

_MOST_SEPARATED = 1_000_000
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Separated:
    """A `Separation` that needs no engine: by shard, the places at which its values are not zero, and those values."""

    point: Point
    working: Working
    entries: list[tuple[Host, Host, int]]

    @staticmethod
    def of(panel: Panel, working: Working, separation: Separation) -> Separated | None:
        """None if it has too many rows to list."""
        engine, working = panel.engine, replace(working, point=separation.point)
        if engine.reduce("separated", partial(_count, panel.backend), separation.values) > _MOST_SEPARATED:
            return None
        entries = engine.collect("separated", partial(_entries, panel.backend), separation.values)
        return Separated(separation.point, working, entries)

    def on(self, panel: Panel) -> Separation:
        task = partial(_dense, panel.backend)
        return Separation(self.point, panel.engine.transform("separated", task, panel.engine.hold(self.entries)))


@dataclass(frozen=True)
class Reached:
    """
    Attributes:
        before: of the panel that the fit began with, and ``numbering`` of what the ``separations`` left of it.
        round: the last, moved by its step, and without its ``effects``.
        effects: (L, 1 + K) those of the point, and then those of the projection.
        shift: what must be added to the round's origin to give true values.
        filled: (L,) which crossing levels have rows.
        deviance: for each unit of weight.
    """

    before: Numbering
    numbering: Numbering
    separations: Sequence[Separated | None]
    columns: tuple[Hashable, ...]
    names: tuple[str, ...]
    chosen: Chosen
    round: Round
    effects: Parked
    shift: Host
    filled: Host
    deviance: float

    @staticmethod
    def of(before: Panel, panel: Panel, basis: Basis, found: Round, separations: Sequence[Separated | None]) -> Reached:
        point, none, width = found.working.point.plus(found.step), np.zeros(0), panel.design.width
        projected = (
            np.zeros((len(point.effects), width)) if found.projection.effects is None else found.projection.effects
        )
        working, step = replace(found.working, point=Point(point.coefficients, none)), Point(np.zeros(width), none)
        return Reached(
            Numbering.of(before),
            Numbering.of(panel),
            separations,
            column_identities(panel),
            panel.design.names,
            Chosen.of(basis),
            replace(found, working=working, step=step, projection=Projection(found.projection.origin)),
            Parked.of(np.c_[point.effects, projected]),
            panel.design.shift,
            np.concatenate([np.zeros(0, bool), *(block.filled for block in panel.blocks)]),
            found.totals.deviance / panel.sample.weight,
        )

    @property
    def cost(self) -> Cost:
        return Cost((), self.effects.memory + self.filled.nbytes + 2 * self.round.root.nbytes, self.effects.disk)

    def round_on(self, panel: Panel) -> Round | None:
        """Its round, if a panel has the same columns and numbers its effects alike."""
        if not self.numbering.fits(panel) or self.columns != column_identities(panel):
            return None
        effects, found = self.effects.load(), self.round
        origin = found.working.origin + (self.shift - panel.design.shift)
        working = replace(
            found.working, origin=origin, point=Point(found.working.point.coefficients, effects[:, 0].copy())
        )
        projection = Projection(origin, effects[:, 1:].copy() if len(effects) else None)
        step = Point(found.step.coefficients, np.zeros(len(effects)))
        return replace(found, working=working, projection=projection, step=step)

    def point_on(self, panel: Panel, working: Working, columns: Sequence[int], is_held: bool) -> Point | None:
        """About the same index, on other rows or columns. What it has no value for gets zero, or its effect's mean."""
        if (panel.plain is not None or len(self.filled) < self.numbering.levels) and not self.numbering.fits(panel):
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
        effects = self._effects_on(panel)
        if panel.model.has_constant:
            coefficients[0] += constant
        else:
            add_constant(panel, effects, constant)
        return Point(working.point.coefficients if is_held else coefficients, effects)

    def _effects_on(self, panel: Panel) -> Host:
        known = self.effects.load()[:, 0]
        if self.numbering.fits(panel):
            return known.copy()
        effects, start = np.zeros(panel.crossing_levels), 0
        for key, keys in self.numbering.keys.items():
            own = start + np.flatnonzero(self.filled[start : start + len(keys)])
            for block in (block for block in panel.blocks if block.key == key and len(own)):
                new = panel.source.effect_keys[key]
                if new.schema == keys.schema:
                    codes, distinct = CPU.tables.factorize(CPU.tables.concat([keys.take(own - start), new]))
                    by_code = np.full(len(distinct), known[own].mean())
                    by_code[codes[: len(own)]] = known[own]
                    effects[block.start : block.stop] = by_code[codes[len(own) :]]
            start += len(keys)
        return effects


def add_constant(panel: Panel, effects: Host, constant: float) -> None:
    """To the crossing levels that cover the rows whose group does not take the constant itself."""
    for block in [block for block in panel.blocks if block.key in panel.sample.levels][-1:]:
        if panel.local in (None, block.key):
            effects[block.start : block.stop] += constant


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
