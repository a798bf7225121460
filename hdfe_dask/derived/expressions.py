"""An expression as a column: its type, and its values in that type."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.columns.marks import is_text, marked
from hdfe_dask.columns.matching import adapted
from hdfe_dask.cpu import CPU
from hdfe_dask.derived.definitions import SUBSET, Derived
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula import exact
from hdfe_dask.formula.evaluate import Evaluator
from hdfe_dask.formula.nodes import LOGICAL, TESTS, Apply, Constant, Exact, Node, chosen_columns
from hdfe_dask.formula.times import unit_notes
from hdfe_dask.formula.typed import Columns, Typer
from hdfe_dask.formula.value import Value

_CURE = "Write a comparison, such as 'age >= 25'."


@dataclass(frozen=True)
class Fitted:
    """What a computed column has taken from the rows that it was first computed on.

    Attributes:
        inputs: their types, to which those of other rows are brought.
        node: for an expression, with those types and the rows' statistics in place.
        order: for a function that gives categories, their order; empty for by value.
    """

    inputs: pa.Schema
    field: pa.Field
    node: Node | None = None
    notes: tuple[str, ...] = ()
    order: tuple[Any, ...] | None = None


def in_types(table: pa.Table, schema: pa.Schema) -> pa.Table:
    return table if table.schema.equals(schema, check_metadata=True) else adapted(table, schema)


def numbers(table: pa.Table, node: Node) -> Host:
    found: Host = Evaluator(CPU, table).columns(node)[0]
    return found


def fit_expression(column: Derived, columns: Columns, settle: Callable[[Node, str], Node]) -> Fitted:
    assert column.node is not None
    name, typer = column.name, Typer(columns, column.name)
    value = typer.value(column.node)
    if column.key == SUBSET:
        _check_condition(name, value, typer)
    field = pa.field(name, pa.bool_() if column.key == SUBSET else _kind(value, columns.schema))
    if value.clock and not value.is_count:
        field = marked(field.with_type(pa.float64()), clock=json.dumps(vars(value.clock)))
    return Fitted(columns.schema, field, settle(value.node, name), tuple(unit_notes(name, typer.counted)))


def expression_values(column: Derived, fitted: Fitted, table: pa.Table) -> pa.Array | pa.ChunkedArray:
    """``table`` has the inputs, in the fitted types."""
    node, kind = fitted.node, fitted.field.type
    assert node is not None
    if is_text(kind):
        return exact.evaluate(numbers, Exact(node), table)
    values = numbers(table, node)
    if column.key == SUBSET:
        for found in (values if own is node else numbers(table, own) for own in _unproven(node)):
            for odd in found[(found != 0) & (found != 1) & ~np.isnan(found)][:1]:
                raise DataError(
                    f"The subset {fitted.field.name!r} takes {odd:g} as true or false, but only 1 and 0 are. {_CURE}"
                )
        return pa.array(values == 1)
    if kind == pa.bool_():
        return pa.array(values != 0, mask=np.isnan(values))
    missing = ~np.isfinite(values)
    if kind == pa.float64() or (values != np.floor(values))[~missing].any():  # new rows may have fractions
        return pa.array(values)
    if not (np.abs(values[~missing]) >= exact.LONG).any():
        return pa.array(np.where(missing, 0, values).astype(np.int64), mask=missing)
    try:
        return exact.whole_numbers(numbers, node, table)
    except OverflowError:
        raise DataError(
            f"{column.name!r} gives whole numbers too long for 64 bits. Store them as a column, or for a combination "
            "of keys write a^b."
        ) from None


def _kind(value: Value, schema: pa.Schema) -> pa.DataType:
    if value.sort == "text":
        return next((schema.field(name).type for name in chosen_columns(value.node)), pa.large_string())
    match value.node:
        case Apply("convert", (_, Constant((_, str())))):
            return pa.int64()
    return {"logical": pa.bool_(), "integer": pa.int64()}.get(value.sort, pa.float64())


def _check_condition(name: str, value: Value, typer: Typer) -> None:
    if value.sort == "text" or value.clock:
        raise FormulaError(f"The subset {name!r} is not true or false for each row. {_CURE}")
    for clock in typer.counted:
        if not (clock.is_span or clock.origin or (clock.period or "").startswith("Y")):
            raise FormulaError(
                f"The subset {name!r} mixes dates with plain numbers. Write dates in quotation marks, as in "
                "date >= '2020-01-01', or take a part of them, as in date.dt.year >= 2020."
            )


def _unproven(node: Node) -> Iterator[Node]:
    """The conditions whose types do not show that they are 0 or 1."""
    if isinstance(node, Apply) and node.function in LOGICAL:
        for argument in node.arguments:
            yield from _unproven(argument)
    elif not (isinstance(node, Exact) or (isinstance(node, Apply) and node.function in TESTS)):
        yield node
