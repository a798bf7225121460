"""Splits a formula into its outcome, terms and effects."""

from __future__ import annotations

import re
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError

from hdfe_dask.backend import Key
from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.compile import Variable, column_variable, compile_variable

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_NAME = re.compile(r"`([^`]+)`|([^\W][\w.]*)")


@dataclass(frozen=True)
class Term:
    """A product of variables and a constant."""

    variables: tuple[Variable, ...]
    scale: float = 1.0


@dataclass(frozen=True)
class Effect:
    """A fixed effect or a dimension of clustering: its label as written, and its columns, sorted."""

    label: str
    key: Key


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Variable
    terms: tuple[Term, ...]
    intercept: bool
    effects: tuple[Effect, ...]


def parse_formula(text: str) -> Formula:
    """Read ``y ~ terms | effects``."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x | firm', not a {type(text).__name__}.")
    parts = split(text, "|")
    sides = split(parts[0], "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            f"The formula {text!r} needs an outcome, one '~' and regressors, as in 'y ~ x | firm' or 'y ~ 1'."
        )
    if len(parts) > 2 or any(len(split(part, "~")) > 1 for part in parts[1:]):
        raise FormulaError(f"The formula {text!r} has too many parts. Write 'y ~ regressors | effects'.")
    outcomes, _ = _terms(sides[0], text)
    if len(outcomes) != 1 or len(outcomes[0].variables) != 1 or outcomes[0].scale != 1:
        raise FormulaError(f"The outcome {sides[0]!r} must be one column or expression. Put arithmetic inside I().")
    terms, intercept = _terms(sides[1], text)
    outcome = outcomes[0].variables[0]
    if Term((outcome,)) in terms:
        raise FormulaError(f"{outcome.name!r} is both the outcome and a regressor. Remove it from the right side.")
    effects = parse_effects(parts[1], "fixed effect") if len(parts) > 1 and parts[1] != "0" else ()
    if not (terms or intercept or effects):
        raise FormulaError(f"The formula {text!r} has nothing to estimate. Add a regressor or an intercept.")
    return Formula(text, outcome, terms, intercept, effects)


def parse_effects(text: str, role: str) -> tuple[Effect, ...]:
    """Read ``a + b^c``, without repeats."""
    effects: dict[Key, Effect] = {}
    for part in split(text, "+"):
        names = []
        for word in split(part, "^"):
            bare = re.fullmatch(r"C\((.*)\)", word)
            found = _NAME.fullmatch(bare[1].strip() if bare else word)
            if not found:
                raise FormulaError(
                    f"Cannot read the {role} {part!r} in {text!r}. Write columns joined by '+', with 'a^b' for a "
                    "combination and backquotes around an unusual name."
                )
            names.append(found[1] or found[2])
        key = tuple(sorted(set(names)))
        effects.setdefault(key, Effect("^".join(names), key))
    return tuple(effects.values())


def split(text: str, separator: str) -> list[str]:
    """Split at a character that is outside all brackets and quotation marks."""
    parts, start, opened = [], 0, []
    for token in re.finditer(f"{_QUOTED}|.", text, re.DOTALL):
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


def _terms(side: str, whole: str) -> tuple[tuple[Term, ...], bool]:
    """The terms of one side, and whether it has an intercept."""
    if re.search(r"[-+*:/]$", side):
        raise FormulaError(f"In the formula {whole!r}, a term is missing after {side!r}.")
    try:
        parsed = list(formulaic.Formula(side))
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise FormulaError(f"Cannot read {side!r} in the formula {whole!r}: {reason}.") from None
    terms, intercept = [], False
    for term in parsed:
        variables, scale = [], 1.0
        for factor in term.factors:
            if factor.eval_method.value == "literal":
                scale *= float(factor.expr)
            elif factor.eval_method.value == "lookup":
                variables.append(column_variable(factor.expr))
            else:
                variables.append(compile_variable(factor.expr))
        intercept |= not variables
        if variables:
            terms.append(Term(tuple(variables), scale))
    return tuple(terms), intercept
