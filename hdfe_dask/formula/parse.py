"""Splits a formula into its outcome, terms and effects."""

from __future__ import annotations

import re
from dataclasses import dataclass

from formulaic.errors import FormulaicError

from hdfe_dask.backend import Key
from hdfe_dask.columns.clock import PARTS
from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.compile import Variable, column_variable, compile_variables
from hdfe_dask.formula.expansion import expanded_terms

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_NAME = re.compile(r"`([^`]+)`|([^\W][\w.]*)")


@dataclass(frozen=True)
class Term:
    """A product of variables and a constant."""

    variables: tuple[Variable, ...]
    scale: float = 1.0


@dataclass(frozen=True)
class Effect:
    """A fixed effect or a dimension of clustering: its label, its columns (sorted), and its varying slopes.

    ``a[[x]]`` has no intercept.
    """

    label: str
    key: Key
    slopes: tuple[Variable, ...] = ()
    has_intercept: bool = True


@dataclass(frozen=True)
class Formula:
    """One model. ``terms`` are its exogenous regressors."""

    text: str
    outcome: Variable
    terms: tuple[Term, ...]
    intercept: bool
    effects: tuple[Effect, ...]
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    offset: Variable | None = None

    @property
    def has_constant(self) -> bool:
        return self.intercept and not self.effects

    @property
    def slopes(self) -> list[Variable]:
        return [slope for effect in self.effects for slope in effect.slopes]

    @property
    def variables(self) -> list[Variable]:
        terms = (*self.terms, *self.endogenous, *self.instruments)
        return [*(variable for term in terms for variable in term.variables), *self.measured]

    @property
    def measured(self) -> list[Variable]:
        """The variables that must be one numeric column."""
        return [self.outcome, *([self.offset] if self.offset else []), *self.slopes]


def parse_formula(text: str) -> Formula:
    """Read ``y ~ exogenous | effects | endogenous ~ instruments``, where either of the last two may be absent."""
    first, *parts = split(text, "|")
    sides = split(first, "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            f"The formula {text!r} needs an outcome, one '~' and regressors, as in 'y ~ x | firm' or 'y ~ 1'."
        )
    stages = split(parts.pop(), "~") if parts and len(split(parts[-1], "~")) > 1 else []
    if len(parts) > 1 or len(stages) > 2 or not all(stages):
        raise FormulaError(
            f"The formula {text!r} has too many parts, or an empty one. "
            "Write 'y ~ exogenous | effects | endogenous ~ instruments'."
        )
    outcome = _single(sides[0], text, "outcome")
    terms, intercept = _terms(sides[1], text)
    endogenous, instruments = (_terms(side, text)[0] for side in stages) if stages else ((), ())
    effects = parse_effects(parts[0], "fixed effect") if parts and parts[0] != "0" else ()
    if Term((outcome,)) in (*terms, *endogenous, *instruments):
        raise FormulaError(f"{outcome.name!r} is both the outcome and a regressor. Remove it from the right side.")
    for term in set(endogenous) & {*terms, *instruments}:
        name = ":".join(variable.name for variable in term.variables)
        raise FormulaError(f"{name!r} is endogenous, so it cannot be exogenous or an instrument too. List it once.")
    if stages and not (endogenous and instruments):
        raise FormulaError(f"The model is not identified: {text!r} needs an endogenous regressor and an instrument.")
    if not (terms or intercept or effects or endogenous):
        raise FormulaError(f"The formula {text!r} has nothing to estimate. Add a regressor or an intercept.")
    return Formula(
        text, outcome, terms, intercept, effects, endogenous, tuple(t for t in instruments if t not in terms)
    )


def parse_effects(text: str, role: str) -> tuple[Effect, ...]:
    """Read ``a + b^c + d[x]``, without repeats."""
    effects: dict[Key, Effect] = {}
    for part in split(text, "+"):
        sloped = re.fullmatch(r"((?:`[^`]*`|[^\[`])+)\[(?!\[)(.+)\]", part) if role == "fixed effect" else None
        names = []
        for word in split(sloped[1] if sloped else part, "^"):
            bare = re.fullmatch(r"(?:C|factor)\((.*)\)", word)
            found = _NAME.fullmatch(bare[1].strip() if bare else word)
            if not found:
                slopes = ", 'a[x]' for an effect with a slope on x," if role == "fixed effect" else ""
                raise FormulaError(
                    f"Cannot read the {role} {part!r} in {text!r}. Write columns joined by '+', with 'a^b' for a "
                    f"combination{slopes} and backquotes around an unusual name."
                )
            names.append(found[1] or found[2])
        key = tuple(sorted(set(names)))
        known = effects.get(key, Effect("^".join(names), key))
        added = [_single(slope, text, "slope") for slope in split(sloped[2], ",")] if sloped else []
        effects[key] = Effect(known.label, key, tuple(dict.fromkeys([*known.slopes, *added])))
    return tuple(effects.values())


def parse_offset(text: str | None) -> Variable | None:
    """A column, whatever its name, or an expression such as ``log(population)``."""
    if text is None:
        return None
    node = (
        _single(text, text, "offset").node if re.fullmatch(r"[\w.]+\(.*\)|`.*`", text) else column_variable(text).node
    )
    return Variable(f"offset({text})", node)


def _single(side: str, whole: str, role: str) -> Variable:
    # Among terms a minus removes one and a star crosses two, so 'y1 - y0' would quietly become 'y1'.
    is_arithmetic = any(len(split(side, symbol)) > 1 for symbol in "-*/^") or side.startswith("(")
    terms = () if is_arithmetic else _terms(side, whole)[0]
    if len(terms) != 1 or len(terms[0].variables) != 1 or terms[0].scale != 1:
        raise FormulaError(f"The {role} {side!r} must be one column or expression. Put arithmetic inside I().")
    return terms[0].variables[0]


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


def _outline(side: str) -> str:
    """The side with each quotation, call and braced expression replaced by one letter."""
    text, depth = "", 0
    for symbol in re.sub(_QUOTED, "q", side):
        if depth:
            depth += (symbol in "({") - (symbol in ")}")
        elif symbol == "{" or (symbol == "(" and re.search(r"\w$", text)):
            text, depth = f"{text}f", 1
        else:
            text += symbol
    return text


def _is_part_of_time(name: str, side: str) -> bool:
    return f"`{name}`" not in side and re.search(rf"\.dt\.({'|'.join(PARTS)}|days)$", name) is not None


def _escaped(quoted: re.Match[str]) -> str:
    """formulaic would take the brackets and quotation marks inside text for the formula's own."""
    mark, text = quoted[0][0], quoted[0][1:-1]
    return (
        quoted[0] if mark == "`" else mark + re.sub(r"""[][(){}`'"]""", lambda own: f"\\x{ord(own[0]):x}", text) + mark
    )


def _terms(side: str, whole: str) -> tuple[tuple[Term, ...], bool]:
    """The terms of one side, and whether it has an intercept."""
    if re.search(r"[-+*:/]$", side):
        raise FormulaError(f"In the formula {whole!r}, a term is missing after {side!r}.")
    if re.search(r"([\w.]|\(\s*[\w.]+\s*\))\s*(\^|\*\*)", _outline(side)):
        raise FormulaError(
            f"In {side!r}, '^' and '**' cross terms, so a power of one variable would be that variable again. "
            "Write I(x ** 2) for a square, or a:b for an interaction."
        )
    if found := re.search(r"\b(as\.factor|is\.na)\(", re.sub(_QUOTED, "q", side)):
        ours = "C" if found[1] == "as.factor" else "isna"
        raise FormulaError(f"In the formula {whole!r}, write {ours}(x) for R's {found[1]}(x).")
    try:
        parsed = expanded_terms(re.sub(_QUOTED, _escaped, side))
    except FormulaError:
        raise
    except (RecursionError, MemoryError):
        raise FormulaError(f"A term in {side[:60]!r}… is nested too deeply. Store its values as a column.") from None
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        NotImplementedError,
    ) as error:
        reason = (str(error) or "it is malformed").splitlines()[0].rstrip(".")
        reason = "list the regressors by name" if "`.` operator" in reason else reason
        raise FormulaError(f"Cannot read {side!r} in the formula {whole!r}: {reason}.") from None
    terms, intercept = [], False
    for term in parsed:
        variables, scale = [], 1.0
        for factor in term.factors:
            if factor.eval_method.value == "literal":
                if not re.fullmatch(r"\d+\.?\d*|\.\d+", factor.expr):
                    raise FormulaError(f"In the formula {whole!r}, {factor.expr} is neither a number nor a column.")
                scale *= float(factor.expr)
            elif factor.eval_method.value == "lookup" and not _is_part_of_time(factor.expr, side):
                variables.append(column_variable(factor.expr))
            else:
                variables += compile_variables(factor.expr)
        intercept |= not variables
        if variables:
            terms.append(Term(tuple(variables), scale))
    return tuple(terms), intercept
