"""How a batch of a model's columns becomes the rows that shards store."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Host, Key, Table
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula import bases
from hdfe_dask.formula.compile import Coding, Variable
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.nodes import (
    Apply,
    Basis,
    Column,
    Evaluator,
    Matches,
    Node,
    is_logical,
    text_inputs,
    walk,
)


@dataclass(frozen=True)
class Numeric:
    """A variable stored as numbers, in the columns from ``start`` on."""

    variable: Variable
    start: int
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Factor:
    """A variable stored as codes. ``key`` names it in a batch's keys."""

    variable: Variable
    key: Key
    logical: bool


@dataclass(frozen=True)
class Rows:
    """Complete rows, ready to be partitioned. ``dropped`` counts (incomplete, of zero weight)."""

    values: Array
    weights: Array | None
    keys: Table
    dropped: tuple[int, int]

    def take(self, backend: Backend, rows: Array, dropped: tuple[int, int] = (0, 0)) -> Rows:
        weights = None if self.weights is None else self.weights[rows]
        return Rows(backend.kernels.take(self.values, rows), weights, backend.tables.take(self.keys, rows), dropped)


@dataclass(frozen=True)
class Encoder:
    """A model bound to the types of its data. Stored values are the true ones less ``origin``."""

    model: Model
    numeric: tuple[Numeric, ...]
    factors: tuple[Factor, ...]
    dtype: type[np.floating[Any]]
    origin: Host

    @staticmethod
    def bind(
        model: Model, schema: pa.Schema, categorical: frozenset[str], precision: str, example: Callable[[str], Any]
    ) -> Encoder:
        """Sort the variables into numbers and factors. ``example`` finds a column's value that is no number."""
        text = frozenset(field.name for field in schema if field.type in (pa.large_string(), pa.large_binary()))
        logical = frozenset(field.name for field in schema if pa.types.is_boolean(field.type))
        for name in sorted(model.usage()[1] & text):
            raise DataError(
                f"Column {name!r} holds text, such as {example(name)!r}, where the model needs numbers. "
                "Convert it to numbers, with missing values for the entries that are none."
            )
        numeric, factors = [], []
        for variable in model.variables:
            node = variable.node
            _check_types(variable, text, logical)
            is_label = variable.bare and isinstance(node, Column) and node.name in text | categorical
            if variable in model.measured and (variable.coding or isinstance(node, Basis)):
                raise FormulaError(f"{variable.name!r} must be one numeric column.")
            if variable.coding is not None or (is_label and variable not in model.measured):
                key = (node.name if isinstance(node, Column) else f"\0{variable.name}",)
                coded = replace(variable, coding=variable.coding or Coding())
                factors.append(Factor(coded, key, is_logical(node, logical)))
                if variable in model.optional:  # a code cannot be missing, so a number beside it says that it is
                    is_text = isinstance(node, Column) and node.name in text
                    witness = Matches(key[0], ()) if is_text else Apply("sign", (node,))
                    numeric.append(Numeric(Variable(f"\0{variable.name}", witness), 0, ("",)))
            else:
                numeric.append(Numeric(variable, 0, ("",)))
        dtype = np.float32 if precision == "float32" else np.float64
        return Encoder(model, tuple(numeric), tuple(factors), dtype, np.zeros(len(numeric)))

    def settled(self, settle: Callable[[Node, str], Node]) -> Encoder:
        """With whole-data values in place, and so with the final layout of the stored columns."""

        def fixed(variable: Variable) -> Variable:
            return replace(variable, node=settle(variable.node, variable.name))

        numeric, start = [], 0
        for variable in (fixed(entry.variable) for entry in self.numeric):
            node = variable.node
            labels = bases.labels(node.function, dict(node.options)) if isinstance(node, Basis) else [""]
            numeric.append(Numeric(variable, start, tuple(labels)))
            start += len(labels)
        factors = tuple(replace(factor, variable=fixed(factor.variable)) for factor in self.factors)
        return replace(self, numeric=tuple(numeric), factors=factors, origin=np.zeros(start))

    @property
    def width(self) -> int:
        return len(self.origin)

    def column_of(self, variable: Variable) -> int:
        """The stored column that holds a variable, or for an optional factor the one that shows where it is missing."""
        return next(
            entry.start for entry in self.numeric if entry.variable.name in (variable.name, f"\0{variable.name}")
        )

    def numeric_columns(self, backend: Backend, table: Table) -> list[Array]:
        evaluator = Evaluator(backend, table)
        return [column for entry in self.numeric for column in evaluator.columns(entry.variable.node)]

    def keys(self, backend: Backend, table: Table, names: list[str]) -> Table:
        """The named key columns and those of the factors, missing values included."""
        evaluator = Evaluator(backend, table)
        plain = [factor.key[0] for factor in self.factors if isinstance(factor.variable.node, Column)]
        computed = {f.key[0]: evaluator.columns(f.variable.node)[0] for f in self.factors if f.key[0] not in plain}
        return backend.tables.keys(table, list(dict.fromkeys(names + plain)), computed)

    def encode(self, backend: Backend, table: Table) -> Rows:
        xp, model = backend.xp, self.model
        values, complete = self._pack(backend, self.numeric_columns(backend, table))
        keys, optional = self.keys(backend, table, model.key_columns), model.optional
        needed = [*model.key_columns, *(factor.key[0] for factor in self.factors if factor.variable not in optional)]
        for holder, name in [
            *((keys, name) for name in dict.fromkeys(needed)),
            *((table, name) for name in model.required),
        ]:
            present = backend.tables.present(holder, name)
            complete = complete if present is None else complete & present
        keys = backend.tables.filled(keys) if optional else keys
        weights, keep = None, complete
        if model.weights is not None:
            weights = backend.tables.numbers(table, model.weights)
            complete = complete & xp.isfinite(weights)
            self._check_weights(backend, weights[xp.isfinite(weights)])
            keep = complete & (weights > 0)
        whole, kept = int(xp.count_nonzero(complete)), int(xp.count_nonzero(keep))
        rows = Rows(values, weights, keys, (0, 0))
        return (
            rows if kept == len(table) else rows.take(backend, xp.flatnonzero(keep), (len(table) - whole, whole - kept))
        )

    def _pack(self, backend: Backend, columns: list[Array]) -> tuple[Array, Array]:
        """The stored rows, and which have all that every formula needs. A missing optional variable is NaN."""
        values, complete = backend.kernels.pack(columns, self.origin, self.dtype)
        optional = {self.column_of(variable) for variable in self.model.optional}
        if not optional or bool(complete.all()):
            return values, complete
        xp = backend.xp
        complete = xp.ones(len(values), "bool")
        for entry in self.numeric:
            finite = xp.isfinite(columns[entry.start])
            for column in columns[entry.start + 1 : entry.start + len(entry.labels)]:
                finite &= xp.isfinite(column)
            if entry.start in optional:
                values[:, entry.start] = xp.where(finite, values[:, entry.start], np.nan)
            else:
                complete &= finite
        return values, complete

    def _check_weights(self, backend: Backend, weights: Array) -> None:
        name = self.model.weights
        if len(weights) and (least := float(weights.min())) < 0:
            raise DataError(
                f"The weights in column {name!r} include {least:g}. "
                "A weight cannot be negative: fix or drop those rows."
            )
        if self.model.frequency and len(broken := weights[weights != backend.xp.floor(weights)]):
            raise DataError(
                f"The frequency weights in column {name!r} include {float(broken[0]):g}, which is not a whole number. "
                "Round them, or use weights_type='aweights'."
            )


def _check_types(variable: Variable, text: frozenset[str], logical: frozenset[str]) -> None:
    for name in text_inputs(variable.node):
        if name not in text:
            raise FormulaError(
                f"{variable.name!r} compares column {name!r} with text, which it does not hold. "
                "Drop the quotation marks."
            )
    for node in walk(variable.node):
        if isinstance(node, Apply) and node.function == "invert" and not is_logical(node, logical):
            raise FormulaError(f"In {variable.name!r}, '~' needs a true-or-false value. Write 'x == 0' instead.")
