"""The Python inside a term: its names, its constants, and how it is refused. Nothing is passed to ``eval``."""

from __future__ import annotations

import ast
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from formulaic.transforms import TRANSFORMS

from hdfe_dask.errors import FormulaError
from hdfe_dask.formula import literals
from hdfe_dask.formula.context import Constants, Function, thawed
from hdfe_dask.formula.nodes import Constant, Node

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")


def split(text: str, separator: str) -> list[str]:
    """Split at a character that is outside all brackets and quotation marks."""
    parts, start, opened = [], 0, []
    for token in re.finditer(f"{QUOTED}|.", text, re.DOTALL):
        symbol = token[0]
        if symbol in ("`", '"', "'"):
            raise FormulaError(f"The {symbol} at position {token.start() + 1} of {text!r} is never closed.")
        if symbol in ("(", "[", "{"):
            opened.append(symbol)
        elif symbol in (")", "]", "}") and (not opened or opened.pop() + symbol not in ("()", "[]", "{}")):
            raise FormulaError(f"The {symbol!r} at position {token.start() + 1} of {text!r} closes nothing.")
        elif symbol == separator and not opened:
            parts.append(text[start : token.start()].strip())
            start = token.end()
    if opened:
        raise FormulaError(f"A {opened[-1]!r} in {text!r} is never closed.")
    return [*parts, text[start:].strip()]


def hidden(text: str) -> tuple[str, dict[str, str]]:
    """The text with an alias for each backquoted name, and the names by alias."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        alias = f"_backquoted_{len(quoted)}_"
        quoted[alias] = match[0][1:-1]
        return alias

    return re.sub(QUOTED, hide, text).strip(), quoted


def shown(source: str, quoted: dict[str, str], mark: str = "") -> str:
    """With the names back in place of their aliases, each between two of the ``mark``."""
    return re.sub(
        r"_backquoted_\d+_", lambda own: f"{mark}{quoted[own[0]]}{mark}" if own[0] in quoted else own[0], source
    )


def outline_of(text: str) -> ast.expr | None:
    """The text's syntax tree, if it is Python."""
    try:
        return ast.parse(hidden(text)[0], mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


@contextmanager
def reading(name: str, role: str = "term") -> Iterator[None]:
    """Whatever goes wrong in the block is a fault of the text."""
    try:
        yield
    except FormulaError:
        raise
    except (RecursionError, MemoryError):
        raise FormulaError(f"The {role} {name[:60]!r}… is nested too deeply. Store its values as a column.") from None
    except (SyntaxError, TypeError, ValueError, AttributeError, ArithmeticError, LookupError) as error:
        raise FormulaError(f"Cannot read the {role} {name!r}: {getattr(error, 'msg', error)}.") from None


@dataclass(frozen=True)
class Syntax(ABC):
    """For the text ``name``, whose backquoted names are ``quoted``."""

    name: str
    quoted: dict[str, str]
    constants: Constants
    role: str = "term"

    @abstractmethod
    def node(self, tree: ast.expr) -> Node: ...

    def written(self, tree: ast.expr) -> str:
        """As text that can be read again."""
        return shown(ast.unparse(tree), self.quoted, "`")

    def is_constant(self, name: str | None) -> bool:
        return name is not None and name in self.constants and not isinstance(self.constants[name], Function)

    def function(self, tree: ast.expr) -> Function | None:
        """The context's function that it calls, if any."""
        found = self.constants.get(self.dotted(tree.func) or "") if isinstance(tree, ast.Call) else None
        return found if isinstance(found, Function) else None

    def literal(self, tree: ast.expr) -> Any:
        name = self.dotted(tree.func if isinstance(tree, ast.Call) else tree) or ""
        if name in CONTRASTS or re.fullmatch(r"contr\.[A-Za-z]+", name):
            maker = getattr(TRANSFORMS["contr"], name[6:]) if "." in name else TRANSFORMS[name]
            call = tree if isinstance(tree, ast.Call) else ast.Call(tree, [], [])
            return maker(*map(self.literal, call.args), **{str(k.arg): self.literal(k.value) for k in call.keywords})
        match tree:
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return list(map(self.literal, items))
            case ast.Dict(keys, values):
                return {self.literal(key): self.literal(value) for key, value in zip(keys, values, strict=True) if key}
            case ast.Constant(value) if value is None or isinstance(value, (int, float, str)):
                return value
            case ast.Call(_, given, options) if name in literals.MAKERS:
                named = {str(option.arg): self.literal(option.value) for option in options}
                return literals.MAKERS[name](*map(self.literal, given), **named)
            case ast.Name() | ast.Attribute() if self.is_constant(name):
                return thawed(self.constants[name])
            case ast.Name() | ast.Attribute() if name in (known := literals.NAMED | literals.IN_LISTS):
                return known[name]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -self.literal(operand) if isinstance(sign, ast.USub) else +self.literal(operand)
            case ast.BinOp() if isinstance(node := self.node(tree), Constant):
                return node.value
        raise self.refuse(f"{ast.unparse(tree)!r} must be written out as a constant, or be one in context=")

    def dotted(self, tree: ast.expr) -> str | None:
        if isinstance(tree, ast.Name):
            return self.quoted.get(tree.id, tree.id)
        if isinstance(tree, ast.Attribute) and (owner := self.dotted(tree.value)) is not None:
            return f"{ {'numpy': 'np', 'pandas': 'pd'}.get(owner, owner) }.{tree.attr}"
        return None

    def refuse(self, reason: str, cure: str = "Change it, or store its values as a column") -> FormulaError:
        cures = {"offset": "Pass it as offset=", "strata": "Name the groups after the bar, as in 'y ~ x | person'"}
        cure = cures.get(self.name.partition("(")[0], cure)
        return FormulaError(f"Cannot use the {self.role} {self.name!r}: {reason}. {cure}.")
