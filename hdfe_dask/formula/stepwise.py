"""Expands a formula that stands for several models: ``y1 + y2 ~``, and ``sw``, ``sw0``, ``csw`` and ``csw0``."""

import itertools
import re

from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.context import NO_CONSTANTS, Constants
from hdfe_dask.formula.lags import each_lag
from hdfe_dask.formula.parse import Formula, parse_formula
from hdfe_dask.formula.syntax import split

_STEPWISE = re.compile(r"(c?)sw(0?)\((.*)\)", re.DOTALL)


def expand(text: str, constants: Constants = NO_CONSTANTS) -> tuple[list[Formula], bool]:
    """The models, outcome by outcome, and whether the formula asked for several."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x | firm', not a {type(text).__name__}.")
    first, *rest = split(text, "|")
    sides = split(first, "~")
    if len(sides) != 2:
        return [parse_formula(text, constants)], False
    outcomes = [own for outcome in split(sides[0], "+") for own in _outcomes(outcome, constants)]
    regressors = _steps(sides[1], text)
    others = [_steps(part, text) if len(split(part, "~")) == 1 else [part] for part in rest]
    if len(outcomes) == 1 and regressors == [sides[1]] and others == [[part] for part in rest]:
        return [parse_formula(text, constants)], False
    texts = (
        " | ".join([f"{outcome} ~ {terms or 1}", *filter(None, parts)])
        for outcome, *parts, terms in itertools.product(outcomes, *others, regressors)
    )
    return [parse_formula(one, constants) for one in dict.fromkeys(texts)], True


def _outcomes(outcome: str, constants: Constants) -> list[str]:
    """``f(y, 1:3)`` is three of them."""
    listed = each_lag(outcome, constants)
    is_alone = all(len(split(outcome, symbol)) == 1 for symbol in "-*/^:")
    return split(listed[1:-1], "+") if listed != outcome and is_alone else [outcome]


def _steps(side: str, whole: str) -> list[str]:
    """Each form of one side of the formula; "" when nothing is left of it."""
    terms = split(side, "+")
    found = [(at, match) for at, term in enumerate(terms) if (match := _STEPWISE.fullmatch(term))]
    if not found:
        return [side]
    (at, match), *more = found
    if more:
        raise FormulaError(f"{side!r} in {whole!r} has more than one stepwise term. Use one in each part.")
    choices = split(match[3], ",")
    if not all(choices):
        raise FormulaError(f"{terms[at]!r} has an empty step. List terms between the commas.")
    steps = [choices[: count + 1] if match[1] else [choice] for count, choice in enumerate(choices)]
    return [" + ".join([*terms[:at], *step, *terms[at + 1 :]]) for step in [*[[]] * len(match[2]), *steps]]
