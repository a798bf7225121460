"""formulaic's grammar of terms, made to stop before it has expanded more than the limit of columns."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from hdfe_dask.errors import FormulaError

MOST_COLUMNS = 5000
TOO_WIDE = f"The design would have more than {MOST_COLUMNS:,} columns, which is the limit."

_MOST_TERMS = 2 * MOST_COLUMNS  # some may still be taken away


def expanded_terms(side: str) -> list[Any]:
    found = list(formulaic.Formula(side, _parser=DefaultFormulaParser(operator_resolver=_Bounded())))
    if len(found) > MOST_COLUMNS + 1:
        raise _too_many()
    return found


class _Bounded(DefaultOperatorResolver):  # type: ignore[misc]
    @property
    def operators(self) -> list[Any]:
        def bounded(own: Any) -> Any:
            makers: dict[str, Callable[..., Any]] = {":": _crossed, "*": _both, "**": partial(_power, own)}
            if (maker := makers.get(own.symbol.replace("^", "**"))) is None:
                return own
            return Operator(
                own.symbol, arity=2, precedence=own.precedence, associativity=own.associativity, to_terms=maker
            )

        return list(map(bounded, super().operators))


def _crossed(left: Any, right: Any) -> Any:
    found: dict[Any, None] = {}
    for a, b in itertools.product(left, right):
        found[a * b] = None
        if len(found) > _MOST_TERMS:
            raise _too_many()
    return OrderedSet(found)


def _both(left: Any, right: Any) -> Any:
    return left | right | _crossed(left, right)


def _power(own: Any, terms: Any, exponent: Any) -> Any:
    """One factor at a time, which gives formulaic's order without its walk through every tuple."""
    text = " + ".join(map(str, exponent))
    if not text.isdecimal() or not int(text):
        raise ValueError(f"the power after {own.symbol!r} must be a positive whole number")
    found = terms
    for _ in range(min(int(text), len(terms)) - 1):
        found = _crossed(found, terms)
    return found


def _too_many() -> FormulaError:
    return FormulaError(f"{TOO_WIDE} '*' and '**' give every interaction: join with '+' the terms that need none.")
