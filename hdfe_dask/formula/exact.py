"""Evaluates on the host what float64 cannot hold: text, and whole numbers of any length."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.backend import Host
from hdfe_dask.columns.marks import is_text
from hdfe_dask.columns.spelling import same_text
from hdfe_dask.columns.text import OTHER_DATE, composed
from hdfe_dask.cpu.tables import ticks_per_unit
from hdfe_dask.errors import DataError
from hdfe_dask.formula.nodes import COMPARISONS, Apply, Column, Constant, Exact, Node, inputs

LONG = 2.0**53
"""From here on, float64 skips whole numbers."""

ON_INTEGERS = COMPARISONS | {
    *"add subtract multiply negative positive abs absolute minimum maximum floor_divide remainder mod".split(),
    *"bitwise_and bitwise_or where isin".split(),
}

Numbers = Callable[[pa.Table, Node], Host]


def evaluate(numbers: Numbers, node: Exact, table: pa.Table) -> pa.ChunkedArray:
    """Text, or else float64. ``numbers`` evaluates the parts that float64 can hold."""
    rows = _Rows(table, numbers)
    if rows.holds_text(node.argument):
        return composed(rows.text(node.argument))
    assert isinstance(node.argument, Apply)
    if rows.holds_text(node.argument.arguments[0]):
        return rows.of_text(node.argument).cast(pa.float64())
    values, missing = rows.integers(node.argument)
    return pa.chunked_array([np.where(missing, np.nan, values.astype(np.float64))])


def whole_numbers(numbers: Numbers, node: Node, table: pa.Table) -> pa.Array:
    """An expression on whole numbers, as int64. Raises OverflowError if that cannot hold them."""
    values, missing = _Rows(table, numbers).integers(node)
    return pa.array(np.where(missing, 0, values).astype(np.int64), mask=missing)


@dataclass(frozen=True)
class _Rows:
    table: pa.Table
    numbers: Numbers

    def holds_text(self, node: Node) -> bool:
        if isinstance(node, Apply):
            return node.function == "where" and any(map(self.holds_text, node.arguments[1:]))
        if isinstance(node, Column):
            return is_text(self.table[node.name].type)
        return isinstance(node, Constant) and isinstance(node.value, (str, bytes))

    def text(self, node: Node) -> pa.ChunkedArray:
        if isinstance(node, Column):
            return self.table[node.name]
        if isinstance(node, Constant):
            value = node.value if isinstance(node.value, (str, bytes)) else None
            kind = pa.large_binary() if isinstance(value, bytes) else pa.large_string()
            return pa.chunked_array([pa.repeat(pa.scalar(value, kind), len(self.table))])
        assert isinstance(node, Apply)
        test = self.numbers(self.table, node.arguments[0])
        return pc.if_else(pa.array(test != 0, mask=np.isnan(test)), *map(self.text, node.arguments[1:]))

    def of_text(self, node: Apply) -> pa.ChunkedArray:
        """An accent is the same however it is encoded."""
        column, option = self.text(node.arguments[0]), getattr(node.arguments[-1], "value", None)
        if node.function == "isnan":
            return column.is_null()
        column = composed(column)
        if node.function == "matches":
            return pc.match_substring_regex(column, same_text(option))
        if node.function in ("isin", "rank"):
            listed = pa.array(
                [same_text(v) if isinstance(v, (str, bytes)) else None for v in option or ()], column.type
            )
            if node.function == "rank":
                return pc.index_in(column, listed)
            found = pc.is_in(column, listed)
            return found if listed.null_count else pc.if_else(column.is_valid(), found, None)
        other = composed(self.text(node.arguments[1]))
        for side in (column, other) if node.function not in ("equal", "not_equal") else ():
            for value in side.filter(pc.match_substring_regex(side, OTHER_DATE))[:1].to_pylist():
                raise DataError(
                    f"{', '.join(map(repr, inputs(node)))} is compared by order with text such as {value!r}, which "
                    "does not sort as dates do. Store and write dates in the form of '2020-04-01'."
                )
        return pc.call_function(node.function, [column, other])

    def integers(self, node: Node) -> tuple[Host, Host]:
        """(n,) int64 while sums cannot overflow, and else Python's integers; and which are missing."""
        if isinstance(node, Column):
            return self._stored(self.table[node.name])
        if isinstance(node, Constant) and isinstance(node.value, int):
            return np.repeat(_compact(np.array([node.value], object)), len(self.table)), np.zeros(len(self.table), bool)
        if isinstance(node, Apply) and node.function == "exactly":
            return self.integers(node.arguments[0])
        if isinstance(node, Apply) and node.function == "ticks":
            return self._ticks(*node.arguments)
        if not (isinstance(node, Apply) and node.function in ON_INTEGERS):
            return _from_floats(self.numbers(self.table, node))
        if node.function == "isin":
            (values, missing), listed = self.integers(node.arguments[0]), set(node.arguments[1].value)  # type: ignore[union-attr]
            found = np.fromiter(map(listed.__contains__, values.tolist()), bool, len(values))
            takes_missing = any(value != value for value in listed)
            return np.where(missing, takes_missing, found).astype(np.int64), missing & (not takes_missing)
        if node.function == "where":
            test, (yes, no) = self.numbers(self.table, node.arguments[0]), map(self.integers, node.arguments[1:])
            return np.where(test != 0, yes[0], no[0]), np.isnan(test) | np.where(test != 0, yes[1], no[1])
        operands, masks = map(list, zip(*map(self.integers, node.arguments), strict=True))
        missing = np.logical_or.reduce(masks)
        if node.function in ("floor_divide", "remainder", "mod"):
            missing, operands[1] = missing | (operands[1] == 0), np.where(operands[1] == 0, 1, operands[1])
        if node.function == "multiply":
            operands[0] = operands[0].astype(object)
        return _compact(getattr(np, node.function)(*operands)), missing

    def _stored(self, column: pa.ChunkedArray) -> tuple[Host, Host]:
        missing = column.is_null().to_numpy()
        if pa.types.is_decimal(column.type) and not column.type.scale:
            return np.array([int(text or 0) for text in column.cast(pa.string()).to_pylist()], object), missing
        if pa.types.is_integer(column.type):
            return _compact(column.fill_null(0).to_numpy()), missing
        return _from_floats(column.cast(pa.float64()).to_numpy())

    def _ticks(self, column: Node, per_second: Node) -> tuple[Host, Host]:
        assert isinstance(column, Column) and isinstance(per_second, Constant)
        stored = self.table[column.name]
        if not pa.types.is_temporal(stored.type):
            seconds = self.numbers(self.table, column)
            return np.array([round(x * per_second.value) for x in np.nan_to_num(seconds).tolist()], object), np.isnan(
                seconds
            )
        (values, missing), own = self._stored(stored.cast(pa.int64())), ticks_per_unit(stored.type)
        if own < per_second.value and np.abs(values).max(initial=0) >= 2**62 // (per_second.value // own):
            values = values.astype(object)
        return values * (per_second.value // own) if own <= per_second.value else values // (
            own // per_second.value
        ), missing


def _compact(values: Host) -> Host:
    is_short = not len(values) or max(int(values.max()), -int(values.min())) < 2**62
    return values.astype(np.int64 if is_short else object)


def _from_floats(values: Host) -> tuple[Host, Host]:
    missing = np.isnan(values)
    values = np.where(missing, 0.0, values)
    if (np.abs(values) >= LONG).any() or (values != np.floor(values)).any():
        raise DataError(
            "A term mixes whole numbers too long for floating point with a statistic or a column that is in floating "
            "point, so their last digits would be lost. Compute the term beforehand, and store it as a column."
        )
    return values.astype(np.int64), missing
