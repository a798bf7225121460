"""Rules out row groups that can hold no row of a subset. In doubt, a row group is read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.columns.clock import Clock
from hdfe_dask.columns.marks import is_text
from hdfe_dask.derived.definitions import Derived
from hdfe_dask.derived.expressions import numbers
from hdfe_dask.errors import HdfeError
from hdfe_dask.formula.exact import LONG
from hdfe_dask.formula.nodes import COMPARISONS, Apply, Column, Constant, Exact, Node, Whole, apply, inputs, walk
from hdfe_dask.formula.typed import Columns, Typer
from hdfe_dask.sources.base import Part
from hdfe_dask.sources.bounds import Bounds, possible_rows
from hdfe_dask.sources.parquet import ParquetPart

Outcomes = tuple[bool, bool]
"""Whether a condition may be true for some row, and whether it may be false. A missing value is neither."""

_EITHER = (True, True)
_UNKNOWN = apply("unknown")
_JOINS = ("logical_and", "logical_or", "logical_not")
_MIRRORED = {"less": "greater", "less_equal": "greater_equal", "greater": "less", "greater_equal": "less_equal"}
_COMPOSE_TO = {"K": "K\u212a", ";": ";\u037e", "`": "`\u1fef"}  # all the characters whose composed form is ASCII
_MOST_SPELLINGS = 64


@dataclass(frozen=True)
class Pruner:
    """``test`` is the subset, fitted to the types in ``schema``, as far as it is a test of stored columns."""

    test: Node
    schema: pa.Schema

    @staticmethod
    def of(subset: Derived, stored: pa.Schema) -> Pruner:
        plain = {own.name for own in subset.inputs if own.rule is None and own.key == own.name}

        def typed(node: Node) -> Node:
            if isinstance(node, Apply) and node.function in _JOINS:
                return apply(node.function, *map(typed, node.arguments))
            if not plain.issuperset(inputs(node)) or any(isinstance(own, Whole) for own in walk(node)):
                return _UNKNOWN
            try:
                return Typer(Columns(stored, str, lambda name: None), subset.name).number(node).node
            except HdfeError:  # it needs the order of categories, or the scan will refuse it
                return _UNKNOWN

        assert subset.node is not None
        test = typed(subset.node)
        return Pruner(test, pa.schema(map(stored.field, inputs(test))))

    def rows(self, part: Part) -> Host | None:
        """Which of a part's rows may be in the subset; None if it cannot tell."""
        if not (isinstance(part, ParquetPart) and self.schema.names):
            return None
        return possible_rows(part, self.schema, lambda bounds: _outcomes(self.test, bounds)[0])

    def skips(self, part: Part) -> bool:
        return (rows := self.rows(part)) is not None and not rows.all()


def _outcomes(node: Node, bounds: Mapping[str, Bounds]) -> Outcomes:
    if isinstance(node, Apply) and node.function in _JOINS:
        true, false = zip(*(_outcomes(argument, bounds) for argument in node.arguments), strict=True)
        if node.function == "logical_not":
            return false[0], true[0]
        return (all(true), any(false)) if node.function == "logical_and" else (any(true), all(false))
    names = inputs(node)
    if not names or not bounds.keys() >= set(names):
        return _EITHER
    if all(bounds[name].is_constant for name in names):
        value = numbers(pa.table({name: bounds[name].ends for name in names}), node)[0]
        return _EITHER if value not in (0, 1) and not np.isnan(value) else (value == 1, value == 0)
    if isinstance(node, Column):
        node = apply("not_equal", node, Constant(0))
    while isinstance(node, Exact) or (isinstance(node, Apply) and node.function == "exactly"):
        node = node.argument if isinstance(node, Exact) else node.arguments[0]
    return _of_range(node, names[0], bounds[names[0]]) if isinstance(node, Apply) and len(names) == 1 else _EITHER


def _of_range(test: Apply, name: str, bounds: Bounds) -> Outcomes:
    function, subject, other = test.function, test.arguments[0], test.arguments[-1]
    if function == "isnan" and isinstance(subject, Column):
        return bounds.may_be_missing, True
    if function in COMPARISONS and not inputs(subject):
        function, subject, other = _MIRRORED.get(function, function), other, subject
    if function not in COMPARISONS | {"isin"} or inputs(other) or not _keeps_order(subject):
        return _EITHER
    listed = other.value if function == "isin" and isinstance(other, Constant) else ()
    takes_missing = bounds.may_be_missing and any(value != value for value in listed)
    if is_text(bounds.ends.type):
        if function != "isin":
            return _EITHER
        return takes_missing or any(_may_hold(bounds, value) for value in listed if value == value), True
    table = pa.table({name: bounds.ends})
    low, high = numbers(
        table, Exact(subject) if isinstance(subject, Apply) and subject.function == "ticks" else subject
    )
    if not low <= high:
        return _EITHER
    if max(-low, high) >= LONG:  # whole numbers that differ may have become one float
        low, high = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
    if function == "isin":
        values = np.array(listed, float)
        return takes_missing or bool(((low <= values) & (values <= high)).any()), True
    value = numbers(table, other)[0]
    if function in ("equal", "not_equal"):
        equal, unequal = low <= value <= high, not low == value == high
        return (equal, unequal) if function == "equal" else (unequal, equal)
    found = getattr(np, function)([low, high], value)
    return found.any(), not found.all()


def _keeps_order(node: Node) -> bool:
    """Whether it never falls as its column rises."""
    match node:
        case Column():
            return True
        case Apply("float16" | "float32" | "positive", (argument,)) | Apply("ticks", (Column() as argument, _)):
            return _keeps_order(argument) and not (isinstance(argument, Apply) and argument.function == "ticks")
        case Apply("convert", (argument, Constant((Clock(zone=None), "year")))):
            return isinstance(argument, Column)
    return False


def _may_hold(bounds: Bounds, value: str | bytes) -> bool:
    """Text is compared in its composed form, but the bounds are those of its bytes."""
    low, high = bounds.ends.to_pylist()
    if isinstance(value, bytes):
        return bool(low <= value <= high)
    forms = [_COMPOSE_TO.get(letter, letter) for letter in value]
    if not value.isascii() or math.prod(map(len, forms)) > _MOST_SPELLINGS:
        return True
    return any(low <= "".join(letters).encode() <= high for letters in itertools.product(*forms))
