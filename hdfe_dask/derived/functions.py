"""Calls the user's own functions, and checks on real rows that a row's value depends on that row alone."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.columns.clock import Clock
from hdfe_dask.columns.marks import float_bits, is_text
from hdfe_dask.cpu import CPU
from hdfe_dask.derived.expressions import Fitted
from hdfe_dask.errors import DataError, FormulaError, HdfeError
from hdfe_dask.formula.exact import LONG
from hdfe_dask.formula.expression import Call
from hdfe_dask.formula.nodes import Column
from hdfe_dask.sources.frames import pandas_column
from hdfe_dask.sources.schema import category_order, conform, observed_schema, stored, unify

_SHUFFLED_ROWS = 500
_KEPT_ROWS = 64
_RESULT = "result"


@dataclass(frozen=True)
class Trial:
    """What a function gave on some batches: its types, its categories, and its ``values`` on a few ``rows``."""

    schemas: list[pa.Schema]
    categories: set[tuple[Any, ...]]
    rows: pa.Table
    values: list[Any]


@dataclass(frozen=True)
class Caller:
    """For the column ``name``. The tables that it takes have the call's ``inputs``."""

    name: str
    call: Call
    inputs: pa.Schema

    def values(self, table: pa.Table) -> pa.Table:
        """One column, in the type that this batch suggests."""
        return self._plain(self._called(table))

    def trial(self, tables: Iterable[pa.Table]) -> Trial:
        found = Trial([], set(), self.inputs.empty_table(), [])
        for table in tables:
            given = self._called(table)
            result = self._plain(given)
            telling = _telling_rows([*table.columns, result[0]])
            shuffled = np.random.default_rng(0).choice(len(table), min(len(table) // 2 + 1, _SHUFFLED_ROWS), False)
            for rows in (shuffled, *telling[:, None]):
                self._check(table.take(rows), result[0].take(rows).to_pylist())
            coded = (chunk for chunk in given[0].chunks if pa.types.is_dictionary(chunk.type))
            categories = {tuple(stored(chunk.dictionary).to_pylist()) for chunk in coded}
            rows = table.take(telling)
            found = self.merge(
                [found, Trial([observed_schema(given)], categories, rows, result[0].take(telling).to_pylist())]
            )
        return found

    def merge(self, trials: list[Trial]) -> Trial:
        """Rows of several batches are tried together, as each may have only one value: a folder of one year."""
        filled = [trial.rows for trial in trials if len(trial.rows)] or [trials[0].rows]
        rows = pa.concat_tables(filled, promote_options="permissive")
        values = [value for trial in trials for value in trial.values]
        if len(filled) > 1:
            self._check(rows, values)
        step = len(values) // _KEPT_ROWS + 1
        schemas = {str(own): own for trial in trials for own in trial.schemas}
        categories = set().union(*(trial.categories for trial in trials))
        return Trial(list(schemas.values()), categories, rows.take(np.arange(0, len(rows), step)), values[::step])

    def fitted(self, trial: Trial) -> Fitted:
        try:
            field = unify([("", schema) for schema in trial.schemas], [_RESULT])[0]
        except DataError:
            raise self._refusal("gives numbers for some rows and labels for others", "Let it give one kind") from None
        order = tuple(category_order(trial.categories) or ()) if trial.categories else None
        return Fitted(self.inputs, field.with_name(self.name), order=order)

    def _called(self, table: pa.Table) -> pa.Table:
        function = self.call.function
        if function.call is None:
            raise DataError(
                f"{self.name!r} needs the function {function.name}(), which is not saved with a fit. Call "
                f"fit.with_data(data, context={{{function.name.partition('.')[0]!r}: ...}}) to supply it again."
            )
        given = [
            (keyword, _series(table[own.name], self.inputs.field(own.name)) if isinstance(own, Column) else own.value)
            for keyword, own in self.call.arguments
        ]
        try:
            found = function.call(*(own for key, own in given if not key), **{key: own for key, own in given if key})
        except MemoryError:
            raise
        except Exception as error:
            raise DataError(
                f"In {self.name!r}, {function.name}() raised {error!r}. It is "
                "given each column as a pandas Series of some rows, which may have missing values."
            ) from error
        shape = (len(found),) if isinstance(found, (list, tuple)) else getattr(found, "shape", ())
        if shape != (len(table),):
            what = f"the shape {shape}" if shape else f"one {type(found).__name__}"
            raise self._refusal(f"gives {what} for {len(table):,} rows", "Let it return one value for each row")
        return pa.table({_RESULT: pandas_column(pd.Series(found), self.name)})

    def _plain(self, table: pa.Table) -> pa.Table:
        named = table.rename_columns([self.name])
        return conform(named, unify([(self.name, named.schema)], [self.name]), self.name)

    def _check(self, rows: pa.Table, expected: list[Any]) -> None:
        try:
            result = self.values(rows)
            tolerance = 1e-10 if float_bits(result.schema[0]) == 64 else 1e-5
            pairs = zip(expected, result[0].to_pylist(), strict=True)
            fault = next(
                (f"gives {a!r} for a row, and {b!r} for" for a, b in pairs if not _same(a, b, tolerance)), None
            )
        except HdfeError:
            fault = "works for a row, and fails for"
        if fault:
            raise self._refusal(
                f"{fault} the same row among other rows",
                "Rows are read in batches, so it must work on each alone. Pass it any statistic as a constant, use "
                "mean(x), scale(x) or l(x, 1) in the formula, or store its values as a column",
            )

    def _refusal(self, fault: str, cure: str) -> FormulaError:
        return FormulaError(f"Cannot use {self.name!r}: {self.call.function.name}() {fault}. {cure}.")


def _series(column: pa.ChunkedArray, field: pa.Field) -> pd.Series:
    """A copy, as pandas would have read it; but long whole numbers keep their digits beside missing ones."""
    if clock := Clock.of(field):
        return pd.Series(clock.read(column), name=field.name)
    found = column.to_pandas()
    if (pa.types.is_decimal(column.type) and column.type.scale) or (column.type == pa.bool_() and column.null_count):
        found = pd.Series(CPU.tables.numbers(pa.table({_RESULT: column}), _RESULT))
    elif pa.types.is_integer(column.type) and column.null_count and found.abs().max() >= LONG:
        found = column.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)
    return found.copy().rename(field.name)


def _telling_rows(columns: list[pa.ChunkedArray]) -> Host:
    """Where a statistic or a neighbour would show: the ends of the batch, and each column's extremes and gaps."""
    found: list[Any] = [0, len(columns[0]) - 1]
    for table in (pa.table({_RESULT: column}) for column in columns):
        present = CPU.tables.present(table, _RESULT)
        found += [] if present is None else [present.argmin(), present.argmax()]
        if is_text(table[0].type):
            codes = table[0].combine_chunks().dictionary_encode().indices.fill_null(0).to_numpy()
            found += [codes.argmax(), (codes == np.bincount(codes).argmin()).argmax()]
        elif not np.isnan(values := CPU.tables.numbers(table, _RESULT)).all():
            found += [np.nanargmin(values), np.nanargmax(values)]
    return np.unique(found)


def _same(first: Any, second: Any, tolerance: float) -> bool:
    """Vectorised arithmetic may round otherwise than that on one row."""
    if isinstance(first, (int, float)) and isinstance(second, (int, float)) and float in (type(first), type(second)):
        return math.isclose(first, second, rel_tol=tolerance, abs_tol=tolerance**2)
    return bool(first == second)
