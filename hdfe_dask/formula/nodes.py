"""Expressions over columns. Each gives a row's value from that row alone, so batches do not matter.

An expression is compiled from text, then fitted to the types of its columns (`typed`), and then `settle` replaces what
depends on all rows, a `Whole` or the state of a `Basis`, by its value. Only then is any row evaluated.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

COMPARISONS = frozenset({"equal", "not_equal", "less", "less_equal", "greater", "greater_equal"})
LOGICAL = frozenset({"logical_and", "logical_or", "logical_xor", "logical_not"})
BITWISE = frozenset({"bitwise_and", "bitwise_or"})
TESTS = COMPARISONS | LOGICAL | {"isin", "matches", "isnan", "isfinite", "isinf"}
"""The functions that give true or false."""

STEPS = frozenset({"sign", "floor", "ceil", "trunc", "rint", "floor_divide"})
JUMPS = TESTS | STEPS | BITWISE | {"remainder", "mod", "convert"}
"""The functions for which an argument's last bit can decide much."""

INEXACT = frozenset(
    "log log2 log10 log1p exp exp2 expm1 cbrt power hypot logaddexp sin cos tan arcsin arccos arctan arctan2 sinh cosh "
    "tanh arcsinh arccosh arctanh".split()
)
"""Those whose last bit differs from one library to another."""

WRAPPERS = frozenset({"exactly", "float16", "float32"})
"""These only say how their argument is computed: in whole numbers of any length, or to the digits of a narrow float."""


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Constant:
    """A number, text, a time, or a tuple of them."""

    value: Any


@dataclass(frozen=True)
class Apply:
    """A function by name: one of the array module, or one that `hdfe_dask.formula.evaluate` defines."""

    function: str
    arguments: tuple[Node, ...]


@dataclass(frozen=True)
class Exact:
    """An expression on text or on the ticks of timestamps, which float64 cannot hold. It is evaluated on the host."""

    argument: Node


@dataclass(frozen=True)
class Whole:
    """A statistic of all finite values; ``parameter`` is a variance's ddof or a quantile's probability."""

    statistic: str
    argument: Node
    parameter: float = 0.0


@dataclass(frozen=True)
class Basis:
    """Several columns made from one, such as a spline's. ``options`` are the function's keywords."""

    function: str
    argument: Node
    options: tuple[tuple[str, Any], ...]


Node: TypeAlias = Column | Constant | Apply | Exact | Whole | Basis


class Matches:
    """What pickles of format version 1 hold for a text column's ``isin``."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(function="isin", arguments=(Column(state["name"]), Constant(state["values"])))
        self.__class__ = Apply  # type: ignore[assignment]


def apply(function: str, *arguments: Node) -> Node:
    return Apply(function, arguments)


def children(node: Node) -> tuple[Node, ...]:
    return (
        node.arguments if isinstance(node, Apply) else () if isinstance(node, (Column, Constant)) else (node.argument,)
    )


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def inputs(node: Node) -> list[str]:
    """The names of the columns that it reads."""
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Column)))


def uses(node: Node, use: str) -> Iterator[tuple[str, str]]:
    """Each column with its use: as a "number" or time; as a "label" that meets text; or as "either"."""
    if isinstance(node, Column):
        yield node.name, use
    use, parts = "number", children(node)
    if isinstance(node, Apply) and node.function in COMPARISONS | {"isin", "matches", "isnan", "fillna", "where"}:
        written = [part.value for part in parts if isinstance(part, Constant)]
        listed = [own for value in written for own in (value if isinstance(value, tuple) else [value])]
        use = "label" if any(isinstance(value, str) for value in listed) else "either"
    for part in parts:
        yield from uses(part, use)


def choices(node: Node) -> list[Node]:
    """The parts of which ``where`` takes one for each row; for any other expression, itself."""
    inner = node.argument if isinstance(node, Exact) else node
    if isinstance(inner, Apply) and inner.function == "where":
        return [choice for branch in inner.arguments[1:] for choice in choices(branch)]
    return [node]


def chosen_columns(node: Node) -> list[str]:
    """The names of the columns whose values it passes on unchanged."""
    return [choice.name for choice in choices(node) if isinstance(choice, Column)]


def chosen_constants(node: Node) -> list[Any]:
    return [choice.value for choice in choices(node) if isinstance(choice, Constant)]


def leaves(node: Node) -> list[Node]:
    """The columns and `Exact` parts that a row's own value is computed from."""
    if isinstance(node, (Apply, Basis)):
        return list(dict.fromkeys(leaf for child in children(node) for leaf in leaves(child)))
    return [node] * isinstance(node, (Column, Exact))


def learned_by(before: Node, settled: Node) -> list[Any]:
    """What an expression took from all rows: each statistic, and the options of each basis."""
    if isinstance(before, Whole):
        return [getattr(settled, "value", None)]
    inner = (own for pair in zip(children(before), children(settled), strict=True) for own in learned_by(*pair))
    return [settled.options, *inner] if isinstance(settled, Basis) else list(inner)
