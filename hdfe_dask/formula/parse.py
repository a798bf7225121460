"""Splits a formula into its outcome, terms and effects."""

from __future__ import annotations

import ast
import keyword
import re
from dataclasses import dataclass

from formulaic.errors import FormulaicError

from hdfe_dask.backend import Key
from hdfe_dask.columns.clock import PARTS
from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.compile import Variable, column_variable, compile_variables
from hdfe_dask.formula.context import NO_CONSTANTS, Constants
from hdfe_dask.formula.expansion import expanded_terms
from hdfe_dask.formula.lags import each_lag
from hdfe_dask.formula.nodes import Column
from hdfe_dask.formula.syntax import QUOTED, outline_of
from hdfe_dask.formula.syntax import split as split

_KEYWORD = " (a keyword)"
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

    @property
    def written(self) -> str:
        """Text that `parse_effects` reads as the same key."""
        names = self.label.split("^")
        return "^".join(
            name if "`" in name else f"`{name}`" for name in (names if sorted(names) == list(self.key) else self.key)
        )


@dataclass(frozen=True)
class Formula:
    """One model. ``terms`` are its exogenous regressors. If it ``stands_alone``, no constant is fitted beside them."""

    text: str
    outcome: Variable
    terms: tuple[Term, ...]
    intercept: bool
    effects: tuple[Effect, ...]
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    offset: Variable | None = None
    stands_alone: bool = False

    @property
    def has_bases(self) -> bool:
        """Whether an intercept or the effects stand in for a factor's first level."""
        return not self.stands_alone and (self.intercept or bool(self.effects))

    @property
    def has_constant(self) -> bool:
        return self.intercept and not any(effect.has_intercept for effect in self.effects)

    @property
    def staggered(self) -> Variable | None:
        """Its ``sunab`` term."""
        return next((own for term in self.terms for own in term.variables if own.staggering), None)

    def has_dummies_of(self, column: str) -> bool:
        """As part of an effect, or as a factor."""
        factors = (own for term in self.terms for own in term.variables if own.coding)
        return any(column in own.key for own in self.effects) or any(own.node == Column(column) for own in factors)

    def refuse_staggered(self, what: str) -> None:
        if self.staggered:
            raise FormulaError(f"{what} cannot take {self.staggered.name}. Use it with feols or fepois, and aggregate.")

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


def parse_formula(text: str, constants: Constants = NO_CONSTANTS) -> Formula:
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
    outcome = _single(sides[0], text, "outcome", constants)
    terms, intercept = _terms(sides[1], text, constants)
    endogenous, instruments = (_terms(side, text, constants)[0] for side in stages) if stages else ((), ())
    effects = parse_effects(parts[0], "fixed effect", constants) if parts and parts[0] != "0" else ()
    if Term((outcome,)) in (*terms, *endogenous, *instruments):
        raise FormulaError(f"{outcome.name!r} is both the outcome and a regressor. Remove it from the right side.")
    for term in set(endogenous) & {*terms, *instruments}:
        name = ":".join(variable.name for variable in term.variables)
        raise FormulaError(f"{name!r} is endogenous, so it cannot be exogenous or an instrument too. List it once.")
    if stages and not (endogenous and instruments):
        raise FormulaError(f"The model is not identified: {text!r} needs an endogenous regressor and an instrument.")
    staggered = [term for term in (*terms, *endogenous, *instruments) if any(v.staggering for v in term.variables)]
    if staggered and (stages or len(staggered) > 1 or staggered[0] != Term(staggered[0].variables[:1])):
        raise FormulaError(
            f"In {text!r}, sunab must be a term by itself, once, in a model without instruments. To compare groups, "
            "use split=."
        )
    if not (terms or intercept or effects or endogenous):
        raise FormulaError(f"The formula {text!r} has nothing to estimate. Add a regressor or an intercept.")
    return Formula(
        text, outcome, terms, intercept, effects, endogenous, tuple(t for t in instruments if t not in terms)
    )


def parse_effects(text: str, role: str, constants: Constants = NO_CONSTANTS) -> tuple[Effect, ...]:
    """Read ``a + b^c + d[x] + e[[x]]``, without repeats. An expression among them is a column named by its text."""
    effects: dict[Key, Effect] = {}
    for part in split(text, "+"):
        keys, slopes = _sloped(part) if role == "fixed effect" else (part, "")
        has_intercept = not slopes.startswith("[")
        rest, slopes = ("", slopes) if has_intercept else _sloped(slopes)
        names = [_key_name(word) for words in split(keys, "^") for word in split(words, ":")]
        if rest or not all(names):
            sloping = ", 'a[x]' for an effect with a slope on x," if role == "fixed effect" else ","
            raise FormulaError(
                f"Cannot read the {role} {part!r} in {text!r}. Write columns joined by '+', with 'a^b' for a "
                f"combination{sloping} I() around arithmetic and backquotes around an unusual name."
            )
        key = tuple(sorted(set(names)))
        known = effects.get(key, Effect("^".join(names), key, has_intercept=False))
        added = [_single(slope, text, "slope", constants) for slope in split(slopes, ",")] if slopes else []
        every = tuple(dict.fromkeys([*known.slopes, *added]))
        effects[key] = Effect(known.label, key, every, known.has_intercept or has_intercept)
    return tuple(effects.values())


def parse_offset(text: str | None, constants: Constants = NO_CONSTANTS) -> Variable | None:
    """A call such as ``log(population)``; or a column, whatever its name, which may be one that a source computes."""
    if text is None:
        return None
    is_term = re.fullmatch(r"`[^`]*`", text) or _is_call(text)
    return Variable(
        f"offset({text})", (_single(text, text, "offset", constants) if is_term else column_variable(text)).node
    )


def _sloped(part: str) -> tuple[str, str]:
    """``a[x]`` as ``a`` and ``x``."""
    depth, start = 0, 0
    for token in re.finditer(rf"{QUOTED}|[][(){{}}]", part):
        start = start if depth else token.start()
        depth += (token[0] in "([{") - (token[0] in ")]}")
    inside = part[start + 1 : -1].strip()
    return (part[:start].strip(), inside) if part.endswith("]") and inside else (part, "")


def _key_name(word: str) -> str:
    """The column that is meant; empty if the word is neither a name nor an expression."""
    if re.match(r"(C|factor)\(", word) and _is_call(word):
        word = word.partition("(")[2][:-1].strip()
        if isinstance(outline_of(word), (ast.BinOp, ast.Compare)):
            return f"I({word})"
    if found := _NAME.fullmatch(word):
        return found[1] or found[2]
    return word if isinstance(outline_of(word), (ast.Call, ast.Attribute)) else ""


def _is_call(text: str) -> bool:
    """Whether it is one function, by name, and its arguments."""
    tree = outline_of(text)
    return (
        isinstance(tree, ast.Call)
        and bool(re.fullmatch(r"[\w.]+", ast.unparse(tree.func)))
        and text[0] not in "(`"
        and text[-1] == ")"
    )


def _single(side: str, whole: str, role: str, constants: Constants) -> Variable:
    # Among terms a minus removes one and a star crosses two, so 'y1 - y0' would quietly become 'y1'.
    is_arithmetic = any(len(split(side, symbol)) > 1 for symbol in "-*/^") or side.startswith("(")
    terms = () if is_arithmetic else _terms(side, whole, constants)[0]
    if len(terms) != 1 or len(terms[0].variables) != 1 or terms[0].scale != 1:
        raise FormulaError(f"The {role} {side!r} must be one column or expression. Put arithmetic inside I().")
    return terms[0].variables[0]


def _outline(side: str) -> str:
    """The side with each quotation, call and braced expression replaced by one letter."""
    text, depth = "", 0
    for symbol in re.sub(QUOTED, "q", side):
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
    if mark == "`" and keyword.iskeyword(text):  # formulaic would drop its backquotes
        return f"`{text}{_KEYWORD}`"
    return (
        quoted[0] if mark == "`" else mark + re.sub(r"""[][(){}`'"]""", lambda own: f"\\x{ord(own[0]):x}", text) + mark
    )


def _terms(side: str, whole: str, constants: Constants) -> tuple[tuple[Term, ...], bool]:
    """The terms of one side, and whether it has an intercept."""
    if re.search(r"[-+*:/]$", side):
        raise FormulaError(f"In the formula {whole!r}, a term is missing after {side!r}.")
    if re.search(r"([\w.]|\(\s*[\w.]+\s*\))\s*(\^|\*\*)", _outline(side)):
        raise FormulaError(
            f"In {side!r}, '^' and '**' cross terms, so a power of one variable would be that variable again. "
            "Write I(x ** 2) for a square, or a:b for an interaction."
        )
    if found := re.search(r"\b(as\.factor|is\.na)\(", re.sub(QUOTED, "q", side)):
        ours = "C" if found[1] == "as.factor" else "isna"
        raise FormulaError(f"In the formula {whole!r}, write {ours}(x) for R's {found[1]}(x).")
    try:
        parsed = expanded_terms(re.sub(QUOTED, _escaped, each_lag(side, constants)))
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
                variables.append(column_variable(factor.expr.replace(_KEYWORD, "")))
            else:
                variables += compile_variables(factor.expr.replace(_KEYWORD, ""), constants)
        intercept |= not variables
        if variables:
            terms.append(Term(tuple(variables), scale))
    return tuple(terms), intercept
