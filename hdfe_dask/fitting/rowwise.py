"""A fitted model applied to rows in their own order: predictions and residuals. This runs on the CPU."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.absorb.normalisation import Effects
from hdfe_dask.absorb.within import Within
from hdfe_dask.backend import Host
from hdfe_dask.columns.marks import marks
from hdfe_dask.columns.matching import adapted, comparable
from hdfe_dask.cpu import CPU
from hdfe_dask.derived.view import SUBSET, View
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.design import Design
from hdfe_dask.formula.encoder import Encoder
from hdfe_dask.formula.evaluate import Evaluator
from hdfe_dask.formula.nodes import inputs
from hdfe_dask.partitioning.rowmap import map_rows
from hdfe_dask.reduce.runtime import Settings, run
from hdfe_dask.sources.base import Needs

Used = frozenset[Variable] | None
"""The variables that new rows must have; None for the fit's own rows, which must be in its sample."""


@dataclass(frozen=True)
class RowModel:
    """For each row, the design's columns times ``combinations`` (K, m), less the effects.

    Attributes:
        factors: for each factor, its keys by code, and which codes the sample holds.
        outcome: the design's column that predictions are of.
        statistics: what the fit's computed columns took from its rows.
    """

    encoder: Encoder
    design: Design
    factors: Mapping[str, tuple[pa.Table, Host]]
    combinations: Host
    effects: Effects
    names: list[str]
    outcome: int
    statistics: Mapping[str, Any]

    @staticmethod
    def of(within: Within, combinations: Host, effects: Effects, names: list[str], outcome: int = -1) -> RowModel:
        panel = within.panel
        if panel.model.has_constant:  # otherwise the effects take up the origin
            combinations = combinations.copy()
            combinations[0] -= (within.projection.origin + panel.design.shift) @ combinations
        factors = {name: (keys, panel.factor_rows[name]) for name, keys in panel.source.factor_keys.items()}
        encoder = replace(panel.source.bound.encoder, dtype=np.float64)
        design = replace(panel.design, origin=np.zeros(encoder.width))
        encoder, settled = replace(encoder, origin=design.origin), panel.source.bound.scan.settled
        return RowModel(encoder, design, factors, combinations, effects, names, outcome, settled)

    def settled(self, rows: View) -> View:
        return replace(rows, settled=self.statistics)

    def residuals(self, rows: View, settings: Settings, lazy: bool = False) -> Any:
        needs, task = self.needs(rows, settings, in_sample=True)[0], partial(self._apply, self.combinations, None)
        return map_rows(self.settled(rows), settings, needs, task, self.names, lazy)

    def predictions(self, rows: View, settings: Settings, in_sample: bool) -> Any:
        needs, used = self.needs(rows, settings, in_sample)
        return map_rows(self.settled(rows), settings, needs, partial(self.predict, used), ["predict"], False)["predict"]

    def needs(self, source: View, settings: Settings, in_sample: bool) -> tuple[Needs, Used]:
        """New rows need only what the prediction uses: no outcome, weights, instruments or clusters."""
        model = self.encoder.model
        columns, numbers, labels = model.usage()
        used = None
        if not in_sample:
            (formula,) = model.formulas
            is_first_stage = self.design.names[self.outcome] != formula.outcome.name
            terms = (*formula.terms, *(formula.instruments if is_first_stage else formula.endogenous))
            used = frozenset([*(v for term in terms for v in term.variables), *formula.measured[1:]])
            wanted = {
                *(name for v in used for name in inputs(v.node)),
                *(name for effect in model.effects for name in effect.key),
            }
            columns = tuple(name for name in columns if name in wanted)
        columns += (SUBSET,) * (source.scope.subset is not None)
        columns = columns or tuple(run(settings, lambda runtime: source.names(runtime.engine, ()))[:1])
        return Needs(columns, numbers, labels), used

    def predict(self, used: Used, table: pa.Table) -> Host:
        combinations = self.combinations.copy()
        combinations[self.outcome] = 0.0
        return -self._apply(combinations, used, table)

    def _apply(self, combinations: Host, used: Used, table: pa.Table) -> Host:
        """(n, m), with NaN for rows outside the sample; or if ``used`` is given, for rows that lack one of those."""
        table = adapted(table, self.encoder.schema)
        model, size, evaluator = self.encoder.model, len(table), Evaluator(CPU, table)
        columns: list[Host] = []
        for entry in self.encoder.numeric:
            is_used = used is None or entry.variable in used or not inputs(entry.variable.node)
            columns += evaluator.columns(entry.variable.node) if is_used else [np.zeros(size)] * len(entry.labels)
        values, valid = CPU.kernels.pack(columns, self.encoder.origin, np.float64)
        values[~valid] = 0.0

        factors = [factor for factor in self.encoder.factors if used is None or factor.variable in used]
        keys = replace(self.encoder, factors=tuple(factors)).keys(
            CPU, table, [n for n in model.key_columns if n in table.column_names]
        )
        codes = {name: np.zeros(size, np.int32) for name in self.factors}
        for factor in factors:
            known, in_sample = self.factors[factor.variable.name]
            found = self._positions(known, keys.select(factor.key))
            valid &= (found >= 0) & in_sample[found]
            codes[factor.variable.name] = np.maximum(found, 0)
        if used is None:
            if SUBSET in table.column_names:
                valid &= CPU.tables.numbers(table, SUBSET) == 1
            for name in (*model.key_columns, *model.required):
                valid &= True if (present := CPU.tables.present(table, name)) is None else present
            if model.weights is not None:
                valid &= np.isfinite(weights := CPU.tables.numbers(table, model.weights)) & (weights > 0)

        out = np.empty((size, combinations.shape[1]))
        step = max(CPU.tile_bytes // (8 * self.design.width), 256)
        for rows in (slice(start, start + step) for start in range(0, size, step)):
            tile = self.design.expand(CPU, values[rows], {name: found[rows] for name, found in codes.items()})
            np.matmul(tile, combinations, out=out[rows])
        places = [self._positions(found.keys, keys.select(found.effect.key)) for found in self.effects]
        for at, (effect, place) in enumerate(zip(self.effects, places, strict=True)):
            own = np.take(effect.values, place, axis=0)
            out -= own[:, 0]
            for s, slope in enumerate(effect.effect.slopes, 1):
                out -= values[:, self.encoder.column_of(slope), None] * own[:, s]
            valid &= place >= 0
            # A sum of effects that no rows connect would depend on the normalisation.
            for other in (other for other in effect.parts if other < at):
                valid &= effect.parts[other][place] == self.effects[other].parts[at][places[other]]
        out[~valid] = np.nan
        return out

    def _positions(self, known: pa.Table, keys: pa.Table) -> Host:
        """Where each key lies among the ``known``; −1 if it is missing or new, or could be several of them."""
        if (
            keys.num_columns == 1
            and known.schema == keys.schema
            and pa.types.is_integer(keys[0].type)
            and not keys[0].null_count
            and not any(marks(self.encoder.schema.field(name)) for name in keys.column_names)
        ):
            return _among(known[0].to_numpy(), keys)
        present, schema, pairs = np.ones(len(keys), bool), self.encoder.schema, {}
        for name in keys.column_names:
            present &= True if (found := CPU.tables.present(keys, name)) is None else found
            field = schema.field(name) if name in schema.names else known.schema.field(name)
            old, new = comparable(known[name], keys[name], field)
            pairs[name] = pa.chunked_array([*old.chunks, *new.chunks], old.type)
        codes, distinct = CPU.tables.factorize(CPU.tables.filled(pa.table(pairs)))
        places = np.full(len(distinct), -1)
        places[codes[: len(known)]] = np.arange(len(known))
        places[np.bincount(codes[: len(known)], minlength=len(distinct)) > 1] = -1
        return np.where(present, places[codes[len(known) :]], -1)


def _among(known: Host, keys: pa.Table) -> Host:
    """The same for plain whole numbers, which are known in ascending order: this need not go through all of them."""
    codes, distinct = CPU.tables.factorize(keys)
    places = np.minimum(np.searchsorted(known, values := distinct[0].to_numpy()), len(known) - 1)
    found: Host = np.where(known[places] == values, places, -1)[codes]
    return found
