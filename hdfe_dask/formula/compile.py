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
from hdfe_dask.formula.nodes import Basis, Column, Node, inputs
from hdfe_dask.formula.syntax import hidden, reading, shown


@dataclass(frozen=True)
class Coding:
    """The options of ``C()``; or for ``i()``, the ``prefix`` of its names and the levels that it ``omits``."""

    contrasts: Any = None
    levels: tuple[Any, ...] | None = None
    prefix: str | None = None
    omits: tuple[Any, ...] | None = None


@dataclass(frozen=True)
class Variable:
    """One factor of a term. ``bare`` marks a plain column, which is categorical if its type is."""

    name: str
    node: Node = field(compare=False)
    coding: Coding | None = field(default=None, compare=False)
    bare: bool = False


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
        if not (isinstance(tree, ast.Call) and self.dotted(tree.func) == "i"):
            return [self.variable(tree)]
        given = inspect.signature(lambda f, var=None, ref=None: None).bind(
            *tree.args, **{str(k.arg): k.value for k in tree.keywords}
        )
        factor, other, ref = (given.arguments.get(key) for key in ("f", "var", "ref"))
        assert factor is not None
        omits = None if ref is None else self.literal(ref)
        omits = tuple(omits) if isinstance(omits, (list, tuple)) else (omits,) * (omits is not None)
        # Alone, and with no reference, it loses its first level like any factor.
        coding = Coding(prefix=shown(ast.unparse(factor), self.quoted), omits=omits if omits or other else None)
        found = [Variable(self.name, self.node(factor), coding)]
        if other is not None:
            name = shown(ast.unparse(other), self.quoted)
            is_column = self.dotted(other) and isinstance(self.node(other), Column)
            found.append(column_variable(name) if is_column else replace(self, name=name).variable(other))
        return found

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


def _contrasts(given: Any) -> Any:
    return given if given is None or isinstance(given, Contrasts) else CustomContrasts(given)
