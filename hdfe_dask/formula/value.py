"""An expression with what is known of its values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hdfe_dask.columns.clock import Clock
from hdfe_dask.formula.nodes import Constant, Node


@dataclass(frozen=True)
class Value:
    """
    Attributes:
        sort: "real", "integer", "logical" or "text"; or of a constant, "written" (text or a time) or "list".
        bits: the width of the float that NumPy would compute it in; 0 for a constant, which adapts.
        rough: the expression with the roundings of that width, if they make a difference.
        clock: for times, what they count. ``is_count`` marks those that plain numbers went into.
        ticks: for a column of timestamps or durations, the unit that it is stored in.
    """

    node: Node
    sort: str
    bits: int = 64
    rough: Node | None = None
    clock: Clock | None = None
    is_count: bool = False
    ticks: str | None = None

    @staticmethod
    def constant(value: Any) -> Value:
        sorts = {tuple: "list", bool: "logical", int: "integer", float: "real"}
        return Value(Constant(value), sorts.get(type(value), "written"), bits=0)

    @property
    def as_pandas(self) -> Node:
        return self.rough or self.node

    @property
    def is_quoted(self) -> bool:
        return isinstance(self.node, Constant) and isinstance(self.node.value, str)

    @property
    def is_missing(self) -> bool:
        return isinstance(self.node, Constant) and self.sort == "real" and self.node.value != self.node.value


def is_number(value: Any) -> bool:
    return isinstance(value, (int, float))
