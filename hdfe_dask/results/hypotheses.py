"""Reads expressions in a fit's coefficients, such as ``"x1 = x2"`` or ``"x1 / x2"``, and differentiates them."""

from __future__ import annotations

import ast
import itertools
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError, FormulaError, suggest
from hdfe_dask.likelihood.jets import Jet

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS = {name: getattr(np, name) for name in "exp expm1 log log1p log2 log10 sqrt abs tanh".split()}
_FUNCTIONS |= {name: getattr(special, name) for name in ("expit", "logit", "ndtr")}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OTHER = (
    rf"`[^`]*`|{_NUMBER}(?!\w)|(?:np\.)?(?P<function>\w+)(?=\s*\()|(?P<word>[\w.]+(?:\[[^]]*\]|:+[\w.]+)*)|==|\*\*|\S"
)


@dataclass(frozen=True)
class Expression:
    """Its ``text``, its ``value`` at the estimates, and its (k,) ``gradient`` there."""

    text: str
    value: float
    gradient: Host


def expressions(text: str, names: Sequence[str], values: Host, equations: bool) -> list[Expression]:
    """Those between the commas. Of ``equations``, each left side less its right, which is zero if there is none."""
    found = []
    for written, sides in _parts(text, names):
        if len(sides) > 1 and not equations:
            raise FormulaError(f"{written!r} is an equation. Test it with wald_test, or leave out the '='.")
        used = sorted({int(at) for side in sides for at in re.findall(r"\bb(\d+)", side)})
        if not used:
            raise FormulaError(f"{written!r} has no coefficient in it. {suggest(written, names)}")
        jets = {f"b{at}": Jet(CPU, values[at] + np.zeros(len(used)), 1.0 * np.equal(used, at), 0.0) for at in used}
        with np.errstate(all="ignore"):
            computed = [_computed(side, jets, written) for side in (sides if len(sides) > 1 else [*sides, "0"])]
            for left, right in itertools.pairwise(computed):
                (value, slopes, _), gradient = (left - right).parts(), np.zeros(len(names))
                gradient[used] = slopes
                if not np.isfinite(np.r_[np.ravel(value), gradient]).all():
                    raise DataError(
                        f"{written!r} is not finite at the estimates, or has no derivative there. Check it."
                    )
                found.append(Expression(written, float(np.ravel(value)[0]), gradient))
    return found


def _parts(text: str, names: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Each part as it was written, and its sides in Python, with ``b3`` for the fourth coefficient."""
    squeezed = "".join(text.split())
    # A longer name goes first, so that x does not hide x:z. Spaces beside a sign or a bracket do not matter.
    places = [
        at for at, name in enumerate(names) if "".join(name.split()) in squeezed and not re.fullmatch(_NUMBER, name)
    ]
    places.sort(key=lambda at: (-len("".join(names[at].split())), names[at] not in text))
    known = "".join(f"(?P<b{at}>{_pattern(names[at])})|" for at in places)
    parts, sides, start = [], [""], 0
    for token in re.finditer(known + _OTHER, text):
        word, kind = token[0], token.lastgroup or ""
        if word in (",", ";", "&"):
            parts.append((text[start : token.start()].strip(), sides))
            sides, start = [""], token.end()
        elif word in ("=", "=="):
            sides.append("")
        elif kind == "word" or word.startswith("`") or (kind == "function" and token[kind] not in _FUNCTIONS):
            name = word.strip("`") if kind != "function" else re.split(r"(?<=\))", text[token.start() :])[0]
            if name not in names:
                raise FormulaError(f"There is no coefficient {name!r}. {suggest(name, names)}")
            sides[-1] += f" b{names.index(name)}"
        else:
            sides[-1] += " " + (token[kind] if kind == "function" else kind or word.replace("^", "**"))
    return [*parts, (text[start:].strip(), sides)]


def _pattern(name: str) -> str:
    words = re.findall(r"\w+|\S", name)
    gaps = (r"\s+" if re.match(r"\w\w", a[-1] + b[0]) else r"\s*" for a, b in itertools.pairwise(words))
    body = "".join(re.escape(word) + gap for word, gap in itertools.zip_longest(words, gaps, fillvalue=""))
    return body + r"(?![\w.:\[]|\s*\()"


def _computed(source: str, jets: dict[str, Jet], written: str) -> Jet:
    def walk(node: ast.expr) -> Any:
        match node:
            case ast.Name(name):
                return jets[name]
            case ast.Constant(int() | float() as number):
                return Jet(CPU, np.full(1, float(number)))
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](walk(left), walk(right))
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](walk(operand))
            case ast.Call(ast.Name(name), [argument], []):
                return _FUNCTIONS[name](walk(argument))
        raise KeyError

    try:
        found: Jet = walk(ast.parse(source.strip(), mode="eval").body)
    except (SyntaxError, KeyError, ValueError, OverflowError, RecursionError):
        raise FormulaError(
            f"Cannot read {written!r}. Write coefficients and numbers with + - * / ** and {', '.join(_FUNCTIONS)}, as "
            "in 'x1 = 2 * x2, x3 = 0'. Put backquotes around an unusual name."
        ) from None
    return found
