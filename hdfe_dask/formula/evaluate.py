"""Evaluates settled expressions on a device.

Values are float64, with NaN for missing, and truth is 0 or 1. As in R, what is computed from a missing value is missing
unless the value cannot matter: in the branch that ``where`` does not take, or in ``false & x`` and ``true | x``.

Every device must put a row in the same bin. So a logarithm or the like is taken on the host if a step or a test depends
on it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Table
from hdfe_dask.columns.clock import Clock
from hdfe_dask.cpu import CPU
from hdfe_dask.formula import bases, exact
from hdfe_dask.formula.exact import LONG
from hdfe_dask.formula.nodes import BITWISE, INEXACT, JUMPS, TESTS, Apply, Basis, Column, Constant, Exact, Node, inputs

_RESULT = "\0"


class Evaluator:
    """For one batch. If it ``names_levels``, all its results are the host's to the last bit."""

    def __init__(self, backend: Backend, table: Table, names_levels: bool = False) -> None:
        self._backend, self._table, self._xp, self._jumps = backend, table, backend.xp, int(names_levels)

    def columns(self, node: Node) -> list[Array]:
        """The (n,) columns of an expression."""
        if isinstance(node, Column):
            return [self._value(node)]
        xp = self._xp
        with np.errstate(all="ignore"):
            values = self._value(node.argument if isinstance(node, Basis) else node) + xp.zeros(self._size)
            if isinstance(node, Basis):
                values = xp.where(xp.isfinite(values), values, np.nan)
                return bases.evaluate(self._backend, node.function, values, dict(node.options))
        return [values]

    def on_host(self, node: Exact) -> tuple[list[str], Callable[[pa.Table], pa.ChunkedArray]]:
        """The columns that an exact expression reads, and the function of them that it is."""
        return inputs(node), partial(exact.evaluate, _numbers, node)

    @property
    def _size(self) -> int:
        return len(self._table)

    def _value(self, node: Node) -> Array:
        if isinstance(node, Column):
            return self._backend.tables.numbers(self._table, node.name)
        if isinstance(node, Constant):
            return self._xp.full((), float(node.value), dtype="float64")
        if isinstance(node, Exact):
            tables = self._backend.tables
            return tables.numbers(tables.derive(self._table, _RESULT, *self.on_host(node)), _RESULT)
        assert isinstance(node, Apply), "whole-data values are settled before rows are read"
        is_exact = node.function == "exactly"
        inner = node.arguments[0] if is_exact else node
        assert isinstance(inner, Apply)
        if inner.function in ("isin", "convert"):
            argument, option = inner.arguments
            assert isinstance(option, Constant)
            values = self._arguments(inner.function, [argument])[0] + self._xp.zeros(self._size)
            if is_exact and self.is_long(values):
                return self._value(Exact(inner))
            return (
                self._isin(values, option.value) if inner.function == "isin" else self._convert(values, *option.value)
            )
        arguments = self._arguments(inner.function, inner.arguments)
        if is_exact and any(map(self.is_long, arguments)):
            return self._value(Exact(inner))
        return self._apply(inner.function, arguments)

    def _arguments(self, function: str, nodes: Sequence[Node]) -> list[Array]:
        self._jumps += function in JUMPS
        found = list(map(self._value, nodes))
        self._jumps -= function in JUMPS
        return found

    def is_long(self, values: Array) -> bool:
        size = self._xp.abs(values)
        return bool(((size >= LONG) & (size < np.inf)).any())

    def _isin(self, values: Array, chosen: tuple[float, ...]) -> Array:
        xp, listed = self._xp, np.unique(np.array(chosen, float))
        table = xp.asarray(listed)
        found = table[xp.minimum(xp.searchsorted(table, values), len(listed) - 1)] == values
        return xp.where(xp.isnan(values), 1.0 if np.isnan(listed[-1]) else np.nan, found.astype("float64"))

    def _convert(self, values: Array, clock: Clock, to: Clock | str) -> Array:
        return self._xp.asarray(clock.convert(to, self._backend.to_host(values)))

    def _apply(self, function: str, arguments: list[Array]) -> Array:
        xp, first = self._xp, arguments[0]
        if function == "where":
            return xp.where(xp.isnan(first), np.nan, xp.where(first != 0, *arguments[1:]))
        if function in ("float16", "float32"):
            return first.astype(function).astype("float64")
        operands = [argument.astype("int64") for argument in arguments] if function in BITWISE else arguments
        if function in ("floor_divide", "remainder", "mod"):
            return self._backend.kernels.divided(*operands)[function != "floor_divide"]
        if function in INEXACT and self._jumps:
            result = xp.asarray(getattr(np, function)(*map(self._backend.to_host, operands)))
        else:
            result = getattr(xp, function)(*operands)
        if function in ("isnan", "isfinite"):
            return result.astype("float64")
        if function not in TESTS | BITWISE | {"power", "hypot"}:  # NaN passes through the others by itself
            return result
        result = result.astype("float64")
        for argument in arguments:
            result = xp.where(xp.isnan(argument), np.nan, result)
        for argument in arguments if function in ("logical_and", "logical_or") else ():
            is_decided = argument == 0 if function == "logical_and" else xp.abs(argument) > 0
            result = xp.where(is_decided, float(function == "logical_or"), result)
        return result


class Recomputer(Evaluator):
    """For ``size`` rows that are stored, from the values of an expression's `leaves` or of larger parts."""

    def __init__(self, backend: Backend, known: Mapping[Node, Array], size: int) -> None:
        super().__init__(backend, None)
        self._known, self._rows = known, size

    @property
    def _size(self) -> int:
        return self._rows

    def is_long(self, values: Array) -> bool:
        return False

    def _value(self, node: Node) -> Array:
        return self._known[node] if node in self._known else super()._value(node)


def _numbers(table: pa.Table, node: Node) -> Array:
    return Evaluator(CPU, table).columns(node)[0]
