"""How a batch of a model's columns becomes the rows that shards store."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Host, Key, Table
from hdfe_dask.columns.spelling import Spelling
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula import bases
from hdfe_dask.formula.compile import Coding, Variable
from hdfe_dask.formula.evaluate import Evaluator
from hdfe_dask.formula.exact import LONG
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.nodes import Basis, Column, Exact, Node, chosen_columns, inputs, learned_by, leaves
from hdfe_dask.formula.times import unit_notes
from hdfe_dask.formula.typed import Columns, Typer


@dataclass(frozen=True)
class Numeric:
    """A variable stored as numbers, in the columns from ``start`` on."""

    variable: Variable
    start: int
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Factor:
    """A variable stored as codes. ``key`` names it in a batch's keys, and ``sort`` is that of its `Value`."""

    variable: Variable
    key: Key
    sort: str
    spelling: Spelling


@dataclass(frozen=True)
class Encoder:
    """A model bound to the types of its data, which are ``schema``. Stored values are the true ones less ``origin``.

    Attributes:
        logical: the numeric variables that are true or false.
        spare: the stored variables that no row needs to have.
        notes: by variable, what the user should know of its units.
        learned: by variable, what it took from all rows.
    """

    model: Model
    numeric: tuple[Numeric, ...]
    factors: tuple[Factor, ...]
    dtype: type[np.floating[Any]]
    origin: Host
    schema: pa.Schema
    logical: frozenset[Variable]
    spare: frozenset[Variable]
    notes: Mapping[str, str]
    learned: Mapping[str, list[Any]] = field(default_factory=dict)

    @staticmethod
    def bind(model: Model, columns: Columns, categorical: frozenset[str], precision: str) -> Encoder:
        """Fit each variable to the types, and sort them into numbers and factors."""
        if model.weights is not None:
            Typer(columns, model.weights).number(Column(model.weights))
        stored, factors, logical, notes = [], [], set(), {}
        measured = set(model.measured)
        for variable in model.variables:
            node, typer = variable.node, Typer(columns, variable.name)
            if variable in measured and (variable.coding or isinstance(node, Basis)):
                raise FormulaError(f"{variable.name!r} must be one numeric column.")
            if variable.staggering:
                for name in inputs(node):
                    typer.number(Column(name))
                factors.append(Factor(variable, tuple(inputs(node)), "cells", Spelling()))
                continue
            value = typer.value(node)
            is_label = value.sort == "text" or (variable.bare and isinstance(node, Column) and node.name in categorical)
            if variable.coding is not None or (is_label and variable not in measured):
                key = (node.name if isinstance(node, Column) else f"\0{variable.name}",)
                own = Exact(value.node) if value.sort == "text" and not isinstance(node, Column) else value.node
                coded = replace(variable, node=own, coding=variable.coding or Coding())
                factors.append(Factor(coded, key, value.sort, typer.spelling(value)))
            else:
                stored.append(replace(variable, node=typer.as_number(value).node))
                logical |= {variable} if value.sort == "logical" else set()
                if variable not in measured and categorical.intersection(chosen_columns(value.node)):
                    notes[variable.name] = (
                        f"In {variable.name!r}, categories count as numbers. For dummies, write C({variable.name})."
                    )
            notes.update((variable.name, note) for note in unit_notes(variable.name, typer.counted))
        spare = _inputs(model, stored) if model.keeps_inputs else []
        numeric = tuple(Numeric(variable, 0, ("",)) for variable in [*stored, *spare])
        dtype = np.float32 if precision == "float32" else np.float64
        facts = columns.schema, frozenset(logical), frozenset(spare), notes
        return Encoder(model, numeric, tuple(factors), dtype, np.zeros(len(numeric)), *facts)

    def settled(self, settle: Callable[[Node, str], Node]) -> Encoder:
        """With whole-data values in place, and so with the final layout of the stored columns."""

        learned = dict[str, list[Any]]()

        def fixed(variable: Variable) -> Variable:
            learned[variable.name] = learned_by(variable.node, node := settle(variable.node, variable.name))
            return replace(variable, node=node)

        numeric, start = [], 0
        for variable in (fixed(entry.variable) for entry in self.numeric):
            node = variable.node
            labels = bases.labels(node.function, dict(node.options)) if isinstance(node, Basis) else [""]
            numeric.append(Numeric(variable, start, tuple(labels)))
            start += len(labels)
        factors = tuple(replace(factor, variable=fixed(factor.variable)) for factor in self.factors)
        return replace(self, numeric=tuple(numeric), factors=factors, origin=np.zeros(start), learned=learned)

    @property
    def width(self) -> int:
        return len(self.origin)

    def column_of(self, variable: Variable) -> int:
        """The stored column that holds a variable."""
        return next(entry.start for entry in self.numeric if entry.variable.name == variable.name)

    def only(self, variables: Collection[Variable]) -> Encoder:
        """For some of the variables, which are stored side by side."""
        numeric, columns = [], list[int]()
        for entry in (entry for entry in self.numeric if entry.variable in variables):
            numeric.append(replace(entry, start=len(columns)))
            columns += range(entry.start, entry.start + len(entry.labels))
        factors = tuple(factor for factor in self.factors if factor.variable in variables)
        return replace(self, numeric=tuple(numeric), factors=factors, origin=self.origin[columns])

    def numeric_columns(self, backend: Backend, table: Table) -> list[Array]:
        evaluator = Evaluator(backend, table)
        return [column for entry in self.numeric for column in evaluator.columns(entry.variable.node)]

    def keys(self, backend: Backend, table: Table, names: list[str]) -> Table:
        """The named key columns and those of the factors, missing values included."""
        evaluator, computed = Evaluator(backend, table, names_levels=True), {}
        for factor in (factor for factor in self.factors if factor.sort != "cells"):
            (name,), node = factor.key, factor.variable.node
            if factor.sort == "text" and isinstance(node, Exact):
                table = backend.tables.derive(table, name, *evaluator.on_host(node))
            elif not isinstance(node, Column):
                computed[name] = evaluator.columns(node)[0]
                if factor.sort == "integer" and evaluator.is_long(computed[name]):
                    raise DataError(
                        f"{factor.variable.name!r} gives whole numbers of more than {LONG:.0e}, whose last digits "
                        "would be lost. Store them as a column, or for a combination of keys write a^b."
                    )
        plain = [name for factor in self.factors for name in factor.key if name not in computed]
        return backend.tables.keys(table, list(dict.fromkeys(names + plain)), computed)


def _inputs(model: Model, stored: list[Variable]) -> list[Variable]:
    """The `leaves` of the regressors' and the offset's expressions."""
    (formula,) = model.formulas
    used = {formula.offset, *(variable for term in formula.terms for variable in term.variables)}
    found = dict.fromkeys(leaf for v in stored if v in used and not v.bare for leaf in leaves(v.node))
    return [Variable(f"\0input {at}", leaf) for at, leaf in enumerate(found)]
