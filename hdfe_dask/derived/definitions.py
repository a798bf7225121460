"""What each name stands for: a stored column, or a rule and the columns that it takes."""

from __future__ import annotations

import ast
import difflib
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace

from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.compile import compile_column
from hdfe_dask.formula.context import AS_COLUMN, Function
from hdfe_dask.formula.expression import LAGS, Call, Lag
from hdfe_dask.formula.nodes import Apply, Column, Constant, Node, Whole, apply, inputs, uses, walk
from hdfe_dask.formula.query import compile_subset
from hdfe_dask.formula.scope import Scope
from hdfe_dask.formula.syntax import outline_of
from hdfe_dask.sources.base import Needs

SUBSET = "\0subset"
"""The name of a column that is true for the rows in the subset, and false for the others."""

PLACE = "\0place"


@dataclass(frozen=True)
class Shift:
    """Its inputs are a value and the row's `Place`."""

    steps: int


@dataclass(frozen=True)
class Place:
    """A row's place in the panel. Its inputs are the unit and the time."""

    time_step: str | int | float | None


@dataclass(frozen=True, eq=False)
class Derived:
    """
    Attributes:
        name: what its user calls it.
        key: equal for columns of one scan that have equal values; for a stored column, its name in the data.
        rule: None for a stored column.
        is_early: whether it comes before the subset, so that its statistics are those of all rows.
    """

    name: str
    key: str
    rule: Node | Call | Shift | Place | None = None
    inputs: tuple[Derived, ...] = ()
    is_early: bool = False

    @property
    def node(self) -> Node | None:
        return self.rule if isinstance(self.rule, (Column, Constant, Apply, Whole)) else None

    @property
    def is_fitted(self) -> bool:
        """Whether it takes types or statistics from rows before it can be computed."""
        return self.node is not None or isinstance(self.rule, Call)

    @property
    def has_statistic(self) -> bool:
        return self.node is not None and any(isinstance(part, Whole) for part in walk(self.node))

    @property
    def is_difference(self) -> bool:
        return any(isinstance(own.rule, Shift) and own.name == self.name for own in self.inputs)

    @property
    def lagged(self) -> set[str]:
        """The stored columns that it reads at another time."""
        shifted = (own.inputs[0] for own in reached([self]) if isinstance(own.rule, Shift) and own.rule.steps)
        return {own.name for own in reached(shifted, lambda own: own.key == PLACE) if own.rule is None}

    @property
    def origin(self) -> Derived:
        """The column whose values it passes on unchanged."""
        return self.inputs[0].origin if isinstance(self.rule, Shift) else self


@dataclass(frozen=True)
class Definer:
    """``stored`` gives the names in the data. It is called only for a name that may be an expression."""

    scope: Scope
    stored: Callable[[], Collection[str]]

    def column(self, name: str, is_early: bool = False) -> Derived:
        rule, key = self._rule(name), "\0early " * is_early + name
        if rule is None:
            return Derived(name, name)
        if isinstance(rule, Column):
            return replace(self.column(rule.name, is_early), name=name)
        if isinstance(rule, Lag):
            return self._lag(name, key, rule)
        nodes = [node for _, node in rule.arguments] if isinstance(rule, Call) else [rule]
        return Derived(name, key, rule, self._inputs(nodes, is_early), is_early)

    def subset(self) -> Derived:
        assert self.scope.subset is not None
        node = compile_subset(self.scope.subset, self.scope.constants)
        return Derived(self.scope.subset, SUBSET, node, self._inputs([node], is_early=True), is_early=True)

    def _inputs(self, nodes: Iterable[Node], is_early: bool) -> tuple[Derived, ...]:
        return tuple(self.column(name, is_early) for name in inputs(apply("", *nodes)))

    def _rule(self, name: str) -> Node | Lag | Call | None:
        constants = self.scope.constants
        if re.fullmatch(r"[\w.]+", name) and ".dt." not in name:
            if name in constants and not isinstance(constants[name], Function) and name not in self.stored():
                raise FormulaError(f"{name!r} is in the context, and stands where a column would. {AS_COLUMN}.")
            return None
        if (outline := outline_of(name)) is None:
            return None
        if name in self.stored():
            called = ast.unparse(outline.func) if isinstance(outline, ast.Call) else ""
            if isinstance(constants.get(called), Function) or (called in LAGS and self.scope.panel_id):
                raise FormulaError(
                    f"{name!r} is both a column of the data and one that {called}() would compute. Rename the column."
                )
            return None
        is_misspelt = bool(difflib.get_close_matches(name.casefold(), map(str.casefold, self.stored()), cutoff=0.85))
        try:
            rule = compile_column(name, constants)
        except FormulaError:
            if is_misspelt:
                return None
            raise
        is_lost = not isinstance(rule, (Lag, Call)) and any(
            own.isidentifier() and own not in self.stored() for own in inputs(rule)
        )
        return None if is_misspelt and is_lost else rule

    def _lag(self, name: str, key: str, lag: Lag) -> Derived:
        if self.scope.panel_id is None:
            raise FormulaError(
                f"{name!r} is taken along a panel. Pass the unit and the time, as in panel_id=('worker', 'year') "
                "(--panel-id worker,year); or if the function is your own, pass it in context=."
            )
        outside = replace(self, scope=replace(self.scope, panel_id=None))
        keys = tuple(outside.column(own, is_early=True) for own in self.scope.panel_id)
        value, place = self.column(lag.column, is_early=True), Derived(PLACE, PLACE, Place(self.scope.time_step), keys)
        shifted = Derived(name, f"\0lag {lag.steps} {value.key}", Shift(lag.steps), (value, place), is_early=True)
        if not lag.is_difference:
            return shifted
        return Derived(name, key, apply("subtract", Column(value.name), Column(name)), (value, shifted), is_early=True)


def reached(columns: Iterable[Derived], stops: Callable[[Derived], bool] = lambda column: False) -> list[Derived]:
    """The columns, each after its inputs, without going into those that it ``stops`` at."""
    found: dict[str, Derived] = {}

    def visit(column: Derived) -> None:
        if column.key not in found:
            for own in () if stops(column) else column.inputs:
                visit(own)
            found[column.key] = column

    for column in columns:
        visit(column)
    return list(found.values())


def stored_needs(needs: Needs, columns: Iterable[Derived], others: Iterable[Derived] = ()) -> Needs:
    """What the source is asked for, to compute the ``columns`` of the ``needs`` and some ``others``."""
    found = [pair for column in others for pair in _uses(column, "either")]
    for column in columns:
        own = ["either", *["number"] * (column.name in needs.numbers), *["label"] * (column.name in needs.labels)]
        found += [pair for use in own for pair in _uses(column, use)]
    numbers, labels = (frozenset(name for name, own in found if own == use) for use in ("number", "label"))
    return Needs(tuple(dict.fromkeys(name for name, _ in found)), numbers, labels)


def _uses(column: Derived, use: str) -> Iterator[tuple[str, str]]:
    if column.rule is None:
        yield column.key, use
        return
    if column.node is not None:
        named = {own.name: own for own in column.inputs}
        pairs = [*((own, "either") for own in column.inputs), *((named[n], u) for n, u in uses(column.node, use))]
    else:
        roles = {Shift: [use, ""], Place: ["label", "number"]}.get(type(column.rule), ["either"] * len(column.inputs))
        pairs = list(zip(column.inputs, roles, strict=True))
    for own, role in dict.fromkeys(pairs):
        yield from _uses(own, role)
