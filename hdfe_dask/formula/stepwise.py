"""Expands a formula that stands for several models: ``y1 + y2 ~``, and ``sw``, ``sw0``, ``csw`` and ``csw0``."""

import itertools
import re

from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.parse import Formula, parse_formula, split

_STEPWISE = re.compile(r"(c?)sw(0?)\((.*)\)", re.DOTALL)


def expand(text: str) -> tuple[list[Formula], bool]:
    """The models, outcome by outcome, and whether the formula asked for several."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x | firm', not a {type(text).__name__}.")
    first, *rest = split(text, "|")
    sides = split(first, "~")
    if len(sides) != 2:
        return [parse_formula(text)], False
    outcomes, regressors = split(sides[0], "+"), _steps(sides[1], text)
    others = [_steps(part, text) if len(split(part, "~")) == 1 else [part] for part in rest]
    if len(outcomes) == 1 and regressors == [sides[1]] and others == [[part] for part in rest]:
        return [parse_formula(text)], False
    texts = (
        " | ".join([f"{outcome} ~ {terms or 1}", *filter(None, parts)])
        for outcome, *parts, terms in itertools.product(outcomes, *others, regressors)
    )
    return [parse_formula(one) for one in dict.fromkeys(texts)], True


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
