"""Which rows are treated, which of those have untreated rows to be compared with, and when units adopt."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Host, Key
from hdfe_dask.columns.clock import Clock
from hdfe_dask.columns.marks import is_text
from hdfe_dask.columns.spelling import Spelling, labels
from hdfe_dask.errors import DataError
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.parse import Effect
from hdfe_dask.formula.scope import Scope
from hdfe_dask.inference.meat import distinct_levels, grouping, occupied_levels
from hdfe_dask.partitioning.dictionary import Dictionary
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.samples import narrowed
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.partitioning.spans import spans
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.results.record import Record
from hdfe_dask.shard import Index, Shard

_TIME = re.compile(r"(^|[_.\s])(t|year|yr|time|period|date|quarter|month|week|day|wave)s?($|[_.\s\d])", re.IGNORECASE)
_MOST_PERIODS = 100_000


@dataclass(frozen=True)
class Treatment:
    """A stored ``column`` of 0 and 1; or for the factor ``name``, a ``table`` of them by code."""

    name: str
    column: int | None
    table: Host | None = None

    @staticmethod
    def of(panel: Panel, variable: Variable | None) -> Treatment:
        """Without a variable, that of the design's cohorts."""
        encoder, adoption = panel.source.bound.encoder, panel.design.adoption
        if variable is None:
            assert adoption is not None
            table = np.zeros(adoption.size)
            for own in adoption.cohorts:
                table[adoption.codes[[at for since, at in own.cells.items() if since >= 0]]] = 1.0
            return Treatment(adoption.name, None, table)
        if any(factor.variable == variable for factor in encoder.factors):
            raise DataError(f"The treatment {variable.name[1:]!r} holds text. Store it as 0 and 1, or true and false.")
        return Treatment(variable.name[1:], encoder.column_of(variable))

    def on(self, shard: Shard) -> Array:
        backend, index = shard.backend, shard.index
        if self.column is None:
            return backend.kernels.look_up(backend.xp.asarray(self.table), index.factors[self.name])
        return shard.values.column(backend, self.column, index.rows)

    def divide(self, panel: Panel) -> tuple[Panel, Panel]:
        """The untreated rows; and the rows all of whose levels have such rows."""
        engine, tile_rows = panel.engine, panel.source.tile_rows
        counts, chosen = engine.expand_beside("untreated", *panel.on_shards(partial(self._untreated, tile_rows)))
        untreated, odd = engine.total(counts)
        if odd:
            raise DataError(
                f"The treatment {self.name!r} is neither 0 nor 1 on {odd:,} rows. It must mark the rows from a unit's "
                "first period of treatment on."
            )
        if not untreated:
            raise DataError(
                f"There are no controls: {self.name!r} is 1 on every row. It must be 0 before a unit's treatment, and "
                "for the units that are never treated."
            )
        controls = narrowed(panel, chosen, "treated", same_design=True)
        chosen = engine.transform("compared", *panel.on_shards(partial(self._compared, controls.filled, tile_rows)))
        compared = narrowed(panel, chosen, "no_untreated", same_design=True)
        if compared.sample.rows == untreated:
            cause = (
                "every treated row's unit or period has no untreated row"
                if untreated < panel.sample.rows
                else "no row is treated"
            )
            raise DataError(
                f"There are no treated rows with controls: by {self.name!r}, {cause}. The treatment must be 0 on a "
                "unit's rows before it starts, and some units must be untreated in the same periods."
            )
        return controls, compared

    def cohorts(self, panel: Panel, reversible: bool) -> tuple[Record | None, list[str]]:
        """By the first period in which units are seen treated, where that is known; and notes."""
        time = _time_of(panel)
        units = [own for own in panel.model.effects if time not in own.key]
        if time is None or not units:
            unchecked = "No unit and time could be told apart, so the treatment was not checked for switching off."
            return None, [f"{unchecked} Name them in panel_id=, with time as numbers or dates."] * (not reversible)
        known, keys = Dictionary.of(distinct_levels(panel, (time,)))
        names = labels(Spelling.of(panel.source.bound.encoder.schema.field(time)).values(keys[0]))
        broken = dict[Effect, int]()
        for unit in units:
            ranks = partial(self._ranks, known, panel.local, (time,))
            broken[unit], sizes = spans(panel, unit.key, ranks, len(known) + 1)
            if not broken[unit]:
                groups = (
                    Record(cohort=name, treated=at < len(known), units=int(sizes[at]), rows=None, references=())
                    for at, name in enumerate([*names, "never"])
                    if sizes[at]
                )
                return Record(cohort=None, period=time, unit=unit.label, groups=tuple(groups), cells=()), []
        for unit, count in () if reversible else broken.items():
            raise DataError(
                f"The treatment {self.name!r} switches off: {count:,} levels of {unit.label!r} have an untreated row "
                f"at a later {time!r} than a treated one, which would be a control. Keep it at 1 once "
                "it starts, or pass reversible=True if its effect ends with it. If that is not the column of time, "
                "name the unit and the time in panel_id=."
            )
        return None, []

    def _untreated(self, tile_rows: int, shard: Shard) -> tuple[Host, Index]:
        xp, marks = shard.backend.xp, self.on(shard)
        index = restrict(shard.backend, shard.index, marks == 0, tile_rows)
        return np.array([index.size, int(xp.count_nonzero((marks != 0) & (marks != 1)))]), index

    def _compared(self, filled: ByLevel, tile_rows: int, shard: Shard) -> Index:
        backend, index, layout = shard.backend, shard.index, shard.index.layout
        xp, kernels = backend.xp, backend.kernels
        untreated = kernels.run_sums((1.0 - self.on(shard)).reshape(-1, 1), None, layout.offsets)[:, 0]
        alive = kernels.look_up((untreated > 0) | (layout.inverse == 0), kernels.run_codes(layout.offsets, index.size))
        has_rows = xp.concatenate([xp.ones(1, "bool"), filled.on(shard)])
        for column in range(layout.crossing.shape[1]):
            alive &= kernels.look_up(has_rows, layout.crossing[:, column] + 1)
        return restrict(backend, index, alive, tile_rows)

    def _ranks(self, known: Dictionary, local: Key | None, time: Key, shard: Shard) -> tuple[Array, Array]:
        """A treated row's period is its low rank, and an untreated row's its high one."""
        backend, xp, is_treated = shard.backend, shard.backend.xp, self.on(shard) > 0
        periods = grouping(backend, shard.index, local, time)
        (filled, keys), by_code = occupied_levels(backend, periods), xp.zeros(len(periods.levels), "int32")
        numbers, places = known.look_up(backend, backend.tables.from_arrow(keys))
        by_code[filled] = xp.asarray(numbers.astype(np.int32))[places]
        ranks = backend.kernels.look_up(by_code, periods.codes)
        return xp.where(is_treated, ranks, len(known)).astype("int32"), xp.where(is_treated, -1, ranks).astype("int32")


def possible_times(effects: Sequence[Effect], scope: Scope) -> list[str]:
    """The columns that a reading must be able to group by, for `Treatment.cohorts`."""
    return list(scope.panel_id[1:] if scope.panel_id else dict.fromkeys(name for own in effects for name in own.key))


def _time_of(panel: Panel) -> str | None:
    """The panel's time; or an effect's column that holds dates or is named like time, or the second of just two."""
    schema, scope, effects = (
        panel.source.bound.encoder.schema,
        panel.source.bound.catalog.view.scope,
        panel.model.effects,
    )
    names, levels = possible_times(effects, scope), panel.source.cluster_levels
    likely = [name for name in names if Clock.of(schema.field(name))] or list(filter(_TIME.search, names))
    likely = names if scope.panel_id else likely or names[1:] * (len(names) == len(effects) == 2)
    usable = [name for name in likely if not is_text(schema.field(name).type) and levels[name,] <= _MOST_PERIODS]
    return usable[0] if len(usable) == 1 else None
