"""Fits an expression to the types of its columns, so that it gives what pandas would.

Tests and steps on float32 columns are rounded as NumPy rounds them, long whole numbers and text are handed to
`hdfe_dask.formula.exact`, and times are brought to one unit. All else is computed in float64.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.columns.clock import Clock
from hdfe_dask.columns.marks import float_bits, is_text, marks
from hdfe_dask.columns.spelling import Spelling, same_text
from hdfe_dask.columns.text import odd_ones
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula import times
from hdfe_dask.formula.exact import LONG, ON_INTEGERS
from hdfe_dask.formula.nodes import (
    BITWISE,
    COMPARISONS,
    STEPS,
    TESTS,
    Apply,
    Basis,
    Column,
    Constant,
    Exact,
    Node,
    Whole,
    apply,
    chosen_columns,
    chosen_constants,
    inputs,
)
from hdfe_dask.formula.value import Value, is_number

_NEED_EVERY_DIGIT = COMPARISONS | BITWISE | {"add", "subtract", "floor_divide", "remainder", "mod", "isin"}
_BY_ORDER = COMPARISONS - {"equal", "not_equal"} | {"minimum", "maximum", "min", "max"}


@dataclass(frozen=True)
class Columns:
    """``example`` finds a text column's value that is no number, and ``order`` the categories of an ordered one."""

    schema: pa.Schema
    example: Callable[[str], Any]
    order: Callable[[str], Sequence[Any] | None]

    def text_error(self, name: str) -> DataError:
        return DataError(
            f"Column {name!r} holds text, such as {self.example(name)!r}, where the model needs numbers. Convert it to "
            "numbers or dates, with missing values for the entries that are none. To compare it with a value, put "
            "that in quotation marks."
        )


def text_examples(batches: Iterable[pa.ChunkedArray]) -> list[Any]:
    """A value of one part's text, one that is no number if there is any."""
    found: list[Any] = []
    for batch in batches:
        values = batch.drop_null().unique().to_pylist()
        if odd := odd_ones(values):
            return odd[:1]
        found = found or values[:1]
    return found


def example_of(examples: list[Any]) -> Any:
    """The most telling of the parts' `text_examples`."""
    return max(examples, key=lambda text: odd_ones([text]) != [], default="")


class Typer:
    """For the term ``name``. ``counted`` lists the clocks of the times that it takes as plain numbers."""

    def __init__(self, columns: Columns, name: str) -> None:
        self._columns, self._name = columns, name
        self.counted: list[Clock] = []

    def number(self, node: Node) -> Value:
        return self.as_number(self.value(node))

    def value(self, node: Node) -> Value:
        if isinstance(node, Column):
            return _stored(node, self._columns.schema.field(node.name))
        if isinstance(node, Constant):
            return Value.constant(node.value)
        if isinstance(node, Basis):
            return Value(replace(node, argument=self.number(node.argument).node), "real")
        if isinstance(node, Whole):
            own = self.value(node.argument)
            self._check_ascending(node.statistic, [own])
            settled = replace(node, argument=self.as_number(replace(own, clock=None)).node)
            clock = own.clock if node.statistic in ("mean", "min", "max", "quantile") else None
            return Value(settled, own.sort if node.statistic in ("min", "max") else "real", bits=0, clock=clock)
        assert isinstance(node, Apply)
        return self._apply(node.function, [self.value(argument) for argument in node.arguments])

    def spelling(self, value: Value) -> Spelling:
        """Of a factor's levels."""
        if isinstance(value.node, Column):
            return Spelling.of(self._columns.schema.field(value.node.name))
        return Spelling("logical" if value.sort == "logical" else "plain", None if value.is_count else value.clock)

    def as_number(self, value: Value) -> Value:
        if value.sort == "text":
            for name in inputs(value.node):
                if is_text(self._columns.schema.field(name).type):
                    raise self._columns.text_error(name)
        if value.sort in ("text", "written"):
            raise FormulaError(f"{self._name!r} computes with text or a date where it needs a number. Change the term.")
        self.counted += [value.clock] if value.clock else []
        return replace(value, clock=None)

    def _apply(self, function: str, values: list[Value]) -> Value:
        if function == "fillna":
            return self._apply("where", [self._apply("isnan", values[:1]), *values[::-1]])
        if function == "matches":
            if values[0].sort != "text" or any(
                self._columns.schema.field(own).type == pa.large_binary() for own in chosen_columns(values[0].node)
            ):
                raise FormulaError(f"In {self._name!r}, .str needs a column of text. Compare numbers with == or <.")
            return Value(Exact(apply(function, *(value.node for value in values))), "logical", bits=8)
        tests, operands = (values[:1], values[1:]) if function == "where" else ([], values)
        tests = list(map(self.as_number, tests))
        if any(value.sort == "text" for value in operands) or all(value.is_quoted for value in operands):
            return self._on_text(function, tests, operands)
        self._check_ascending(function, operands)
        if function.startswith("dt.") or any(value.clock for value in operands):
            try:
                return times.on_times(function, operands, lambda f, own: self._on_numbers(f, tests, own), self.counted)
            except (ValueError, TypeError, OverflowError) as error:
                if isinstance(error, (FormulaError, DataError)):
                    raise
                reason = str(error).rstrip(".")
                raise FormulaError(f"Cannot use the dates or times in {self._name!r}: {reason}.") from None
        for value in operands if function in TESTS else ():
            if value.sort == "written" or (value.sort == "list" and not all(map(is_number, value.node.value))):  # type: ignore[union-attr]
                names = ", ".join(repr(name) for own in operands for name in inputs(own.node))
                raise FormulaError(
                    f"{self._name!r} compares column {names} with text or a date, but it holds numbers. "
                    "Drop the quotation marks, or store it as dates."
                )
        return self._on_numbers(function, tests, operands)

    def _on_numbers(self, function: str, tests: list[Value], operands: list[Value]) -> Value:
        operands = list(map(self.as_number, operands))
        sorts = {value.sort for value in operands if value.sort != "list" and not value.is_missing}
        if function in BITWISE | {"invert"} and sorts == {"logical"}:
            function = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}[function]
        if function == "invert":
            raise FormulaError(f"In {self._name!r}, '~' needs a true-or-false value. Write 'x == 0' instead.")
        is_whole = sorts <= {"logical", "integer"}
        if function == "float":
            return Value(apply("positive", operands[0].node), "real")
        if function == "int":
            return Value(apply("positive" if is_whole else "trunc", operands[0].as_pandas), "integer")
        bits = max(value.bits for value in operands)
        is_narrow = not is_whole and 0 < bits < 64 and any(v.sort == "real" and v.bits for v in operands)
        conditions, bits = [test.node for test in tests], bits if is_narrow or is_whole or not bits else 64
        rough = apply(
            function, *conditions, *(_narrowed(value, bits) if is_narrow else value.as_pandas for value in operands)
        )
        node = (
            rough
            if function in TESTS | STEPS | {"remainder", "mod"}
            else apply(function, *conditions, *(v.node for v in operands))
        )
        if is_whole and function in _NEED_EVERY_DIGIT and inputs(node) and not _is_plainly_exact(function, operands):
            node = rough = apply("exactly", node)
        if function in TESTS or (function == "where" and sorts == {"logical"}):
            return Value(node, "logical", bits=8)
        if is_whole and function in ON_INTEGERS:
            return Value(node, "integer", bits)
        return Value(node, "real", bits, apply(f"float{bits}", rough) if is_narrow else rough)

    def _on_text(self, function: str, tests: list[Value], operands: list[Value]) -> Value:
        first, *others = sorted(operands, key=lambda value: value.sort != "text")
        if function not in COMPARISONS | {"isin", "isnan", "where"} or not inputs(
            apply("", *(v.node for v in tests + operands))
        ):
            self.as_number(first)
        for other in others:
            listed = other.node.value if other.sort == "list" else ()  # type: ignore[union-attr]
            is_fit = other.sort in ("text", "list") or other.is_quoted or (other.is_missing and function == "where")
            if not is_fit or not all(isinstance(value, str) or value != value for value in listed):
                self.as_number(first)
        field = self._columns.schema.field(first.node.name) if isinstance(first.node, Column) else None
        nodes = [self._spelt(value.node, field) for value in operands]
        if function == "where":
            return Value(apply(function, tests[0].node, *nodes), "text")
        if function in _BY_ORDER and (order := self._order(operands)):
            return Value(apply(function, *(self._rank(node, order) for node in nodes)), "logical", bits=8)
        if function in ("equal", "not_equal") and others[0].is_quoted:
            found: Node = Exact(apply("isin", first.node, Constant((self._spelt(others[0].node, field).value,))))  # type: ignore[union-attr]
            return Value(found if function == "equal" else apply("logical_not", found), "logical", bits=8)
        return Value(Exact(apply(function, *nodes)), "logical", bits=8)

    def _spelt(self, node: Node, field: pa.Field | None) -> Node:
        """A UUID is written as text, and held as bytes."""
        if not isinstance(node, Constant) or field is None or "uuid" not in marks(field):
            return node
        try:
            listed = isinstance(node.value, tuple)
            return Constant(tuple(uuid.UUID(v).bytes for v in node.value) if listed else uuid.UUID(node.value).bytes)
        except (ValueError, AttributeError):
            raise FormulaError(
                f"In {self._name!r}, column {field.name!r} holds UUIDs. Write them out in full."
            ) from None

    def _ordered(self, operands: list[Value]) -> list[str]:
        """The ordered categoricals that the operands take their values from."""
        names = (name for value in operands for name in chosen_columns(value.node))
        return [name for name in names if "ordered" in marks(self._columns.schema.field(name))]

    def _check_ascending(self, function: str, operands: list[Value]) -> None:
        """Numbers and times compare by value, which is right if their categories are in that order."""
        for name in self._ordered([v for v in operands if v.sort != "text"]) if function in _BY_ORDER else ():
            if (order := list(self._columns.order(name) or ())) != sorted(order):
                raise FormulaError(
                    f"In {self._name!r}, the categories of {name!r} are ordered, but not by value. List the ones you "
                    f"mean with {name}.isin([...]), or compare the values with {name}.astype(float)."
                )

    def _order(self, operands: list[Value]) -> tuple[Any, ...]:
        ordered = self._ordered(operands)
        for names in (chosen_columns(value.node) for value in operands if ordered):
            if len(names) > 1 and (plain := [name for name in names if name not in ordered]):
                raise FormulaError(
                    f"{self._name!r} mixes the ordered categories of {ordered[0]!r} with column {plain[0]!r}, which "
                    "has no order. Store both with the same ordered categories."
                )
        orders = list(map(self._columns.order, ordered))
        if None in orders or any(order != orders[0] for order in orders):
            raise DataError(f"The categories in {self._name!r} are not in one order throughout. Store them with one.")
        return tuple(map(same_text, orders[0] or ())) if orders else ()

    def _rank(self, node: Node, order: tuple[Any, ...]) -> Node:
        for value in chosen_constants(node):
            if value == value and same_text(value) not in order:
                shown = ", ".join(map(repr, order[:8]))
                raise FormulaError(f"In {self._name!r}, {value!r} is not one of the categories, which start {shown}.")
        if isinstance(node, Constant):
            return Constant(order.index(same_text(node.value)))
        return Exact(apply("rank", node, Constant(order)))


def _stored(node: Column, field: pa.Field) -> Value:
    kind, clock = field.type, Clock.of(field)
    if clock is not None:
        return Value(node, "real", clock=clock, ticks=getattr(kind, "unit", None) if kind.bit_width == 64 else None)
    if is_text(kind) or kind == pa.bool_():
        return Value(node, "text" if is_text(kind) else "logical", bits=8)
    if pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and not kind.scale):
        return Value(node, "integer", bits=min(2 * kind.bit_width, 64))
    bits = float_bits(field)
    return Value(node, "real", bits, None if bits == 64 else apply(f"float{bits}", node))


def _narrowed(value: Value, bits: int) -> Node:
    """A constant takes the width of the column that it meets."""
    if value.sort == "list":
        with np.errstate(over="ignore"):
            return Constant(tuple(np.array(value.node.value, f"float{bits}").astype(float).tolist()))  # type: ignore[union-attr]
    return value.as_pandas if value.bits else apply(f"float{bits}", value.as_pandas)


def _is_plainly_exact(function: str, operands: list[Value]) -> bool:
    """Rounding keeps the order, so it cannot change a comparison with a short constant."""
    constants = [value.node.value for value in operands if isinstance(value.node, Constant)]
    listed = constants[0] if function == "isin" else constants
    return function in COMPARISONS | {"isin"} and bool(constants) and not any(LONG <= abs(v) < np.inf for v in listed)
