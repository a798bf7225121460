"""Writes out a list of lags as a term for each."""

from __future__ import annotations

import ast
import re

from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.context import Constants, Function
from hdfe_dask.formula.expansion import MOST_COLUMNS, TOO_WIDE
from hdfe_dask.formula.expression import LAGS, Compiler
from hdfe_dask.formula.syntax import QUOTED, hidden, reading, split


def each_lag(side: str, constants: Constants) -> str:
    """With ``l(x, 1:2)`` or ``l(x, [1, 2])`` as ``(l(x, 1) + l(x, 2))``."""
    pieces, start, depth, opened = [], 0, 0, 0
    for token in re.finditer(rf"{QUOTED}|[\w.]*[({{]|[)}}]", side):
        if token[0][-1] in "({" and (depth or token[0] != "("):
            opened, depth = opened if depth else token.start(), depth + 1
        elif token[0] in ")}" and depth and not (depth := depth - 1):
            letter, _, arguments = side[opened : token.start()].partition("(")
            is_lag = letter in LAGS and not isinstance(constants.get(letter), Function)
            if is_lag and (terms := _lags(letter, arguments, constants)):
                pieces += [side[start:opened], f"({' + '.join(terms)})"]
                start = token.end()
    return "".join([*pieces, side[start:]])


def _lags(letter: str, arguments: str, constants: Constants) -> list[str]:
    """The terms that a call stands for, if it lists its periods."""
    column, *rest = split(arguments, ",")
    if len(rest) != 1:
        return []
    periods, quoted = hidden(re.sub(r"^(k|lag|lead)\s*=\s*", "", rest[0]))
    compiler = Compiler(f"{letter}({arguments})", quoted, constants)
    with reading(compiler.name):
        ends = [
            compiler.literal(ast.parse(end, mode="eval").body)
            for end in split(re.sub(r"^c\((.*)\)$", r"[\1]", periods), ":")
        ]
        listed = ends[0]
        if len(ends) > 1:
            first, last = ends
            listed = range(first, last + 1) if first <= last else range(first, last - 1, -1)
    if not isinstance(listed, (list, range)):
        return []
    if len(listed) > MOST_COLUMNS:
        raise FormulaError(f"{TOO_WIDE} Ask for fewer lags in {compiler.name!r}.")
    return [f"{letter}({column}, {steps!r})" for steps in listed]
