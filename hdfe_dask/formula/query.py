"""Translates a subset, which is written as for pandas' ``query``, into an expression."""

from __future__ import annotations

import ast
import re

from hdfe_dask.formula import literals
from hdfe_dask.formula.context import Constants
from hdfe_dask.formula.expression import Compiler
from hdfe_dask.formula.nodes import Node, inputs
from hdfe_dask.formula.syntax import QUOTED, hidden, outline_of, reading

_SIGN = re.compile(rf"{QUOTED}|[&|]|@([\w.]+)|\s")
_HABITS = {"&&": "'and'", "||": "'or'", "!": "'not'", "%in%": "x in [1, 2]", "is.na(": "x.isna()"}


def compile_subset(text: str, constants: Constants) -> Node:
    source, quoted = hidden(_SIGN.sub(_as_python, text))
    compiler = Compiler(text, quoted, constants, "subset")
    with reading(text, compiler.role):
        if outline_of(source) is None and re.search(r"(?<![=!<>])=(?!=)", re.sub(QUOTED, "", source)):
            raise compiler.refuse("'=' assigns", "Compare with '=='")
        for habit, cure in _HABITS.items():
            if habit in re.sub(rf"{QUOTED}|!=", "", text):
                raise compiler.refuse(f"{habit!r} is not Python", f"Write {cure}")
        node = compiler.node(_Query(compiler).condition(ast.parse(source, mode="eval").body))
        if not inputs(node):
            raise compiler.refuse("it uses no column")
        return node


def _as_python(sign: re.Match[str]) -> str:
    """``&`` and ``|`` bind as loosely as the words do."""
    if sign[1]:
        return sign[1] if sign[1] in literals.NAMED or sign[1] in literals.MAKERS else f"`{sign[0]}`"
    return " " if sign[0].isspace() else {"&": " and ", "|": " or "}.get(sign[0], sign[0])


class _Query(ast.NodeTransformer):
    """Rewrites what ``query`` reads otherwise than a formula does."""

    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler

    def condition(self, tree: ast.expr) -> ast.expr:
        match tree:
            case ast.BoolOp(op, values):
                return ast.BoolOp(op, list(map(self.condition, values)))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ast.UnaryOp(ast.Not(), self.condition(operand))
        found: ast.expr = self.visit(tree)
        return found

    def visit_BoolOp(self, tree: ast.BoolOp) -> ast.expr:
        """Inside a value, as in ``(flags & 4) > 0``, it works on bits."""
        found, *rest = map(self.visit, tree.values)
        for own in rest:
            found = ast.BinOp(found, ast.BitAnd() if isinstance(tree.op, ast.And) else ast.BitOr(), own)
        return _called("I", found)

    def visit_Compare(self, tree: ast.Compare) -> ast.expr:
        sides = list(map(self.visit, [tree.left, *tree.comparators]))
        tests = list(map(self._test, sides, tree.ops, sides[1:]))
        return tests[0] if len(tests) == 1 else ast.BoolOp(ast.And(), tests)

    def _test(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        if isinstance(op, (ast.Eq, ast.NotEq)) and ast.unparse(left) == ast.unparse(right):
            return _called("notna" if isinstance(op, ast.Eq) else "isna", left)
        if isinstance(op, (ast.Eq, ast.NotEq)) and "None" in map(ast.unparse, (left, right)):
            raise self._compiler.refuse("nothing equals a missing value", "Write x.isna() or x.notna()")
        if isinstance(op, (ast.Eq, ast.NotEq, ast.In, ast.NotIn)):
            left, right = (right, left) if self._is_list(left) else (left, right)
            if self._is_list(right):
                op = ast.In() if isinstance(op, (ast.Eq, ast.In)) else ast.NotIn()
        return ast.Compare(left, [op], [right])

    def _is_list(self, tree: ast.expr) -> bool:
        named = self._compiler.constants.get(self._compiler.dotted(tree) or "")
        return isinstance(tree, (ast.List, ast.Tuple, ast.Set)) or isinstance(named, tuple)


def _called(function: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), [argument], [])
