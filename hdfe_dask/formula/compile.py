"""Translates a term's factors into variables: an expression, and how it is coded."""

from __future__ import annotations

import ast
import inspect
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.bases import SPLINES
from hdfe_dask.formula.context import NO_CONSTANTS, Constants
from hdfe_dask.formula.expansion import MOST_COLUMNS, TOO_WIDE
from hdfe_dask.formula.expression import Call, Compiler, Lag
from hdfe_dask.formula.nodes import Apply, Basis, Column, Node, inputs
from hdfe_dask.formula.syntax import hidden, reading, shown


@dataclass(frozen=True)
class Staggering:
    """The arguments of ``sunab``, as written. With a ``pool``, cohorts share effects by "period", or one "att"."""

    cohort: str
    period: str
    references: tuple[float, ...]
    pool: str | None


@dataclass(frozen=True)
class Coding:
    """The options of ``C()``; or for ``i()``, the ``prefix`` of its names and the levels that it ``omits``.

    ``bins`` has the levels that each new one stands for, or is the two end points.
    """

    contrasts: Any = None
    levels: tuple[Any, ...] | None = None
    prefix: str | None = None
    omits: tuple[Any, ...] | None = None
    bins: dict[Any, list[Any]] | tuple[float, float] | None = None
    staggering: Staggering | None = None


@dataclass(frozen=True)
class Variable:
    """One factor of a term. ``bare`` marks a plain column, which is categorical if its type is."""

    name: str
    node: Node = field(compare=False)
    coding: Coding | None = field(default=None, compare=False)
    bare: bool = False

    @property
    def staggering(self) -> Staggering | None:
        return self.coding.staggering if self.coding else None


def column_variable(name: str) -> Variable:
    return Variable(name, Column(name), bare=True)


def compile_variables(text: str, constants: Constants = NO_CONSTANTS) -> list[Variable]:
    """One variable, or the two of ``i(f, x)``."""
    source, quoted = hidden(text)
    compiler = _Variables(shown(source, quoted), quoted, constants)
    with reading(compiler.name):
        found = compiler.variables(ast.parse(source, mode="eval").body)
        if not all(inputs(variable.node) for variable in found):
            raise compiler.refuse("it uses no column")
        return found


def compile_column(text: str, constants: Constants) -> Node | Lag | Call:
    """How the column that is named by this text is computed."""
    source, quoted = hidden(text)
    compiler = Compiler(text, quoted, constants, "expression")
    with reading(text, compiler.role):
        tree = ast.parse(source, mode="eval").body
        found = compiler.rule(tree) or compiler.node(tree)
        if not isinstance(found, (Lag, Call)) and not inputs(found):
            raise compiler.refuse("it uses no column")
        return found


class _Variables(Compiler):
    def variables(self, tree: ast.expr) -> list[Variable]:
        if isinstance(tree, ast.Call) and self.dotted(tree.func) == "sunab" and not self.function(tree):
            return [self._staggered(tree)]
        if not (isinstance(tree, ast.Call) and self.dotted(tree.func) == "i"):
            return [self.variable(tree)]
        factor, other, ref, bins = _arguments(tree, lambda f, var=None, ref=None, *, bin=None: None)
        omits = () if ref is None else _listed(self.literal(ref))
        # Alone, and with no reference, it loses its first level like any factor.
        prefix = shown(ast.unparse(factor), self.quoted)
        coding = Coding(prefix=prefix, omits=omits if omits or other else None, bins=bins and self._bins(bins))
        found = [Variable(self.name, self.node(factor), coding)]
        if other is not None:
            name = shown(ast.unparse(other), self.quoted)
            is_column = self.dotted(other) and isinstance(self.node(other), Column)
            found.append(column_variable(name) if is_column else replace(self, name=name).variable(other))
        return found

    def _bins(self, tree: ast.expr) -> dict[Any, list[Any]] | tuple[float, float] | None:
        if isinstance(given := self.literal(tree), dict):
            bins = {new: list(_listed(olds)) for new, olds in given.items()}
            if len({old for olds in bins.values() for old in olds}) < sum(len(set(olds)) for olds in bins.values()):
                raise self.refuse("a level is in two bins", "List it once")
            return bins
        match given:
            case [int() | float() as low, int() | float() as high] if low < high:
                return low, high
            case None:
                return None
        raise self.refuse("bin is not understood", "Give two end points, bin=[-4, 5], or bin={'early': [1, 2, 3]}")

    def _staggered(self, call: ast.Call) -> Variable:
        """A factor whose key is two columns."""
        if any(own.arg in ("att", "no_agg") for own in call.keywords):
            raise self.refuse("its effects are averaged after the fit", "Call fit.aggregate('att') or ('cell')")
        *given, ref, pool = _arguments(call, lambda cohort, period, *, ref=None, pool=None: None)
        columns, references = tuple(map(self.argument, given)), (-1,) if ref is None else _listed(self.literal(ref))
        if len({own for own in columns if isinstance(own, Column)}) < 2:
            raise self.refuse("it needs two columns", "Name the first period of treatment, and then the row's period")
        if not references or not all(isinstance(own, (int, float)) and own < 0 for own in references):
            raise self.refuse("a reference is a period before treatment", "Write ref=-2, or ref=[-1, -2]")
        if (pooled := pool and self.literal(pool)) not in (None, "period", "att"):
            raise self.refuse("pool is 'period' or 'att'", "Choose one")
        cohort, period = (shown(ast.unparse(own), self.quoted) for own in given)
        coding = Coding(prefix=period, omits=(), staggering=Staggering(cohort, period, references, pooled))
        return Variable(self.name, Apply("cells", columns), coding)

    def variable(self, tree: ast.expr) -> Variable:
        if self.rule(tree) is not None:
            return Variable(self.name, self.node(tree), bare=True)
        function = self.dotted(tree.func) if isinstance(tree, ast.Call) else None
        if isinstance(tree, ast.Call) and function in ("C", "factor"):
            node, options = self.bind(tree, lambda x, contrasts=None, *, levels=None: None)
            levels = options["levels"]
            return Variable(self.name, node, Coding(_contrasts(options["contrasts"]), levels and tuple(levels)))
        if isinstance(tree, ast.Call) and function == "poly":
            node, options = self.bind(tree, lambda x, degree=1, raw=False: None)
            if not isinstance(options["degree"], int) or not 1 <= options["degree"] <= 50:
                raise self.refuse("the degree must be a whole number from 1 to 50")
            return Variable(self.name, Basis("poly", node, tuple(options.items())))
        if isinstance(tree, ast.Call) and function in SPLINES:
            if not 1 <= len(tree.args) <= 2:
                raise self.refuse(f"give a column and then options by name, as in {function}(x, knots=[1, 2])")
            options = {str(keyword.arg): self.literal(keyword.value) for keyword in tree.keywords}
            options |= dict(zip(["df"], map(self.literal, tree.args[1:]), strict=False))
            frozen = {key: tuple(value) if isinstance(value, list) else value for key, value in options.items()}
            self._check_spline(frozen)
            return Variable(self.name, Basis(function, self.node(tree.args[0]), tuple(frozen.items())))
        node = self.node(tree)
        return Variable(self.name, node, bare=function in ("Q", "I") and isinstance(node, Column))

    def _check_spline(self, options: dict[str, Any]) -> None:
        knots = options.get("knots") or ()
        numbers = [
            *(
                0 if options.get(key) is None else options[key]
                for key in ("df", "degree", "lower_bound", "upper_bound")
            ),
            *knots,
        ]
        if not all(isinstance(number, (int, float)) and np.isfinite(number) for number in numbers):
            raise self.refuse("df, degree, knots and bounds must be finite numbers")
        if not 0 <= numbers[1] <= 50:
            raise self.refuse("the degree must be a whole number up to 50")
        if max(numbers[0], len(knots)) > MOST_COLUMNS:
            raise FormulaError(f"{TOO_WIDE} Lower df or the number of knots in {self.name[:60]!r}.")


def _arguments(call: ast.Call, model: Any) -> list[Any]:
    """The trees of a call's arguments, in the order of the signature of ``model``."""
    given = inspect.signature(model).bind(*call.args, **{str(own.arg): own.value for own in call.keywords})
    given.apply_defaults()
    return list(given.arguments.values())


def _listed(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, (list, tuple)) else (given,) * (given is not None)


def _contrasts(given: Any) -> Any:
    return given if given is None or isinstance(given, Contrasts) else CustomContrasts(given)
