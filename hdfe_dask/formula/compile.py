"""Translates the Python inside a term into an expression.

Nothing is passed to ``eval``. Only what is known to give the same value in any batch is accepted, so a
term can never quietly become a statistic of one chunk.
"""

from __future__ import annotations

import ast
import inspect
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from hdfe_dask.columns.clock import PARTS
from hdfe_dask.errors import FormulaError
from hdfe_dask.formula import literals
from hdfe_dask.formula.bases import SPLINES
from hdfe_dask.formula.expansion import MOST_COLUMNS, TOO_WIDE
from hdfe_dask.formula.nodes import Apply, Basis, Column, Constant, Node, Whole, inputs

_OPERATORS = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power",
    ast.FloorDiv: "floor_divide", ast.Mod: "remainder", ast.BitAnd: "bitwise_and", ast.BitOr: "bitwise_or",
    ast.USub: "negative", ast.UAdd: "positive", ast.Invert: "invert", ast.Not: "logical_not",
    ast.And: "logical_and", ast.Or: "logical_or", ast.Eq: "equal", ast.NotEq: "not_equal",
    ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal",
}  # fmt: skip
_FUNCTIONS = {
    **dict.fromkeys(
        "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square reciprocal abs absolute fabs sign floor ceil trunc rint "
        "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh negative logical_not isnan "
        "isfinite isinf".split(), 1),
    **dict.fromkeys(
        "add subtract multiply divide power floor_divide remainder mod minimum maximum hypot arctan2 logaddexp "
        "logical_and logical_or logical_xor equal not_equal less less_equal greater greater_equal".split(), 2),
    "where": 3,
}  # fmt: skip
_SYNONYMS = {
    "asinh": "arcsinh", "ifelse": "where", "pmin": "minimum", "pmax": "maximum", "pow": "power", "isnull": "isnan",
    "isna": "isnan", "isnat": "isnan", "notnull": "notna", "factor": "C",
}  # fmt: skip
_STATISTICS = ("mean", "sum", "min", "max", "median", "quantile", "var", "std", "sd")
_CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")


@dataclass(frozen=True)
class Coding:
    """The options of ``C()``; or for ``i()``, the ``prefix`` of its names and the levels that it ``omits``."""

    contrasts: Any = None
    levels: tuple[Any, ...] | None = None
    prefix: str | None = None
    omits: tuple[Any, ...] | None = None


@dataclass(frozen=True)
class Variable:
    """One factor of a term. ``bare`` marks a plain column, which is categorical if its type is."""

    name: str
    node: Node = field(compare=False)
    coding: Coding | None = field(default=None, compare=False)
    bare: bool = False


def column_variable(name: str) -> Variable:
    return Variable(name, Column(name), bare=True)


def compile_variables(text: str) -> list[Variable]:
    """One variable, or the two of ``i(f, x)``."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        alias = f"_backquoted_{len(quoted)}_"
        quoted[alias] = match[1]
        return alias

    source = re.sub(r""""[^"]*"|'[^']*'|`([^`]*)`""", hide, text).strip()
    name = _shown(source, quoted)
    try:
        compiler = _Compiler(name, quoted)
        found = compiler.variables(ast.parse(source, mode="eval").body)
        if not all(inputs(variable.node) for variable in found):
            raise compiler._refuse("it uses no column")
        return found
    except FormulaError:
        raise
    except (RecursionError, MemoryError):
        raise FormulaError(f"The term {name[:60]!r}… is nested too deeply. Store its values as a column.") from None
    except (SyntaxError, TypeError, ValueError, AttributeError, ArithmeticError, LookupError) as error:
        raise FormulaError(f"Cannot read the term {name!r}: {getattr(error, 'msg', error)}.") from None


@dataclass(frozen=True)
class _Compiler:
    name: str
    quoted: dict[str, str]

    def variables(self, tree: ast.expr) -> list[Variable]:
        if not (isinstance(tree, ast.Call) and self._dotted(tree.func) == "i"):
            return [self.variable(tree)]
        given = inspect.signature(lambda f, var=None, ref=None: None).bind(
            *tree.args, **{str(k.arg): k.value for k in tree.keywords}
        )
        factor, other, ref = (given.arguments.get(key) for key in ("f", "var", "ref"))
        assert factor is not None
        omits = None if ref is None else self._literal(ref)
        omits = tuple(omits) if isinstance(omits, (list, tuple)) else (omits,) * (omits is not None)
        # Alone, and with no reference, it loses its first level like any factor.
        coding = Coding(prefix=_shown(ast.unparse(factor), self.quoted), omits=omits if omits or other else None)
        found = [Variable(self.name, self.node(factor), coding)]
        if other is not None:
            name = _shown(ast.unparse(other), self.quoted)
            found.append(column_variable(name) if self._dotted(other) else _Compiler(name, self.quoted).variable(other))
        return found

    def variable(self, tree: ast.expr) -> Variable:
        function = self._dotted(tree.func) if isinstance(tree, ast.Call) else None
        if isinstance(tree, ast.Call) and function in ("C", "factor"):
            node, options = self._bind(tree, lambda x, contrasts=None, *, levels=None: None)
            levels = options["levels"]
            return Variable(self.name, node, Coding(_contrasts(options["contrasts"]), levels and tuple(levels)))
        if isinstance(tree, ast.Call) and function == "poly":
            node, options = self._bind(tree, lambda x, degree=1, raw=False: None)
            if not isinstance(options["degree"], int) or not 1 <= options["degree"] <= 50:
                raise self._refuse("the degree must be a whole number from 1 to 50")
            return Variable(self.name, Basis("poly", node, tuple(options.items())))
        if isinstance(tree, ast.Call) and function in SPLINES:
            if not 1 <= len(tree.args) <= 2:
                raise self._refuse(f"give a column and then options by name, as in {function}(x, knots=[1, 2])")
            options = {str(keyword.arg): self._literal(keyword.value) for keyword in tree.keywords}
            options |= dict(zip(["df"], map(self._literal, tree.args[1:]), strict=False))
            frozen = {key: tuple(value) if isinstance(value, list) else value for key, value in options.items()}
            self._check_spline(frozen)
            return Variable(self.name, Basis(function, self.node(tree.args[0]), tuple(frozen.items())))
        node = self.node(tree)
        return Variable(self.name, node, bare=function in ("Q", "I") and isinstance(node, Column))

    def _check_spline(self, options: dict[str, Any]) -> None:
        knots = options.get("knots") or ()
        numbers = [
            *(
                0 if options.get(key) is None else options[key]
                for key in ("df", "degree", "lower_bound", "upper_bound")
            ),
            *knots,
        ]
        if not all(isinstance(number, (int, float)) and np.isfinite(number) for number in numbers):
            raise self._refuse("df, degree, knots and bounds must be finite numbers")
        if not 0 <= numbers[1] <= 50:
            raise self._refuse("the degree must be a whole number up to 50")
        if max(numbers[0], len(knots)) > MOST_COLUMNS:
            raise FormulaError(f"{TOO_WIDE} Lower df or the number of knots in {self.name[:60]!r}.")

    def node(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Constant(value=int() | float() | str() | None as value):
                float(value if isinstance(value, int) else 0)  # refuses a number too large to compute with
                return Constant(np.nan if value is None else value)
            case ast.Attribute(ast.Attribute(owner, "dt"), part):
                if part not in (*PARTS, "days"):
                    raise self._refuse(f".dt has {', '.join(PARTS)}, days and total_seconds(), but no {part}")
                return _apply(f"dt.{part}", self.node(owner))
            case ast.Name() | ast.Attribute() if (name := self._dotted(tree)) is not None:
                return Constant(literals.NAMED[name]) if name in literals.NAMED else Column(name)
            case ast.BinOp(op=ast.Add() | ast.BitOr() | ast.BitAnd() as op):
                operands: list[ast.expr] = []
                while isinstance(tree, ast.BinOp) and type(tree.op) is type(op):
                    operands, tree = [tree.right, *operands], tree.left
                return _joined(_OPERATORS[type(op)], list(map(self.node, [tree, *operands])))
            case ast.BinOp(op=ast.BitXor()):
                raise self._refuse("'^' is not a power here; write '**'")
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], self.node(left), self.node(right))
            case ast.UnaryOp(op, operand):
                return _apply(_OPERATORS[type(op)], self.node(operand))
            case ast.BoolOp(op, values):
                return _joined(_OPERATORS[type(op)], list(map(self.node, values)))
            case ast.Compare(left, _, rights) if any(map(_is_bitwise, [left, *rights])):
                raise self._refuse("'&' and '|' bind before comparisons; bracket each one, as in (a > 1) & (b < 2)")
            case ast.Compare(left, ops, rights):
                pairs = zip([left, *rights], ops, rights, strict=False)
                return _joined("logical_and", [self._compare(*pair) for pair in pairs])
            case ast.Call():
                return self._call(tree)
        raise self._refuse(f"{ast.unparse(tree)!r} is not arithmetic on columns")

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Node:
        if isinstance(op, (ast.In, ast.NotIn)):
            found = self._membership(self.node(left), self._literal(right))
            return _apply("logical_not", found) if isinstance(op, ast.NotIn) else found
        if type(op) not in _OPERATORS:
            raise self._refuse("compare with ==, !=, <, <=, > or >=, and test for missing values with isna()")
        return _apply(_OPERATORS[type(op)], self.node(left), self.node(right))

    def _membership(self, node: Node, values: Any) -> Node:
        if not isinstance(values, (list, tuple, set)) or not values or any(np.ndim(value) for value in values):
            raise self._refuse("give the values as a list that is not empty")
        return _apply("isin", node, Constant(tuple(np.nan if value is None else value for value in values)))

    def _call(self, call: ast.Call) -> Node:
        dotted, is_method = self._dotted(call.func) or "", False
        if dotted in literals.MAKERS and not isinstance(made := self._literal(call), list):
            return Constant(made)
        match call:
            case ast.Call(ast.Attribute(ast.Attribute(owner, "dt"), "total_seconds"), [], []):
                return _apply("dt.total_seconds", self.node(owner))
        function = re.sub(r"^(np|pd)\.", "", dotted)
        if isinstance(call.func, ast.Attribute) and function == dotted:
            function, is_method = call.func.attr, True
            call = ast.Call(call.func, [call.func.value, *call.args], call.keywords)
        function = _SYNONYMS.get(function, function)
        if is_method and function in ("where", "mask"):
            node, options = self._bind(call, lambda x, cond, other=None: None, as_nodes=True)
            branches = [node, options["other"] or Constant(np.nan)]
            return _apply("where", options["cond"] or Constant(np.nan), *branches[:: 1 if function == "where" else -1])
        if function in _FUNCTIONS:
            if call.keywords or len(call.args) != _FUNCTIONS[function]:
                raise self._refuse(f"{function}() takes {_FUNCTIONS[function]} argument(s), without names")
            return _apply(function, *map(self.node, call.args))
        if function in _STATISTICS:
            return self._statistic(function, call, ddof=int(is_method or function == "sd"))
        if function in ("center", "scale", "standardize"):
            return self._standardised(function, call)
        match function, call.args, call.keywords:
            case "I", [x], []:
                return self.node(x)
            case "Q", [ast.Constant(value=str() as name)], []:
                return Column(name)
            case "isin", [x, values], []:
                return self._membership(self.node(x), self._literal(values))
            case "notna", [x], []:
                return _apply("logical_not", _apply("isnan", self.node(x)))
            case "fillna", [_, *_], _:
                node, options = self._bind(call, lambda x, value: None, as_nodes=True)
                return _apply("fillna", node, options["value"] or Constant(np.nan))
            case "between", [x, low, high], []:
                return self.node(ast.Compare(low, [ast.LtE(), ast.LtE()], [x, high]))
            case "astype", [x, kind], [] if re.fullmatch(r"'?(np\.)?(int(32|64)?|float(64)?)'?", ast.unparse(kind)):
                return _apply("int" if "int" in ast.unparse(kind) else "float", self.node(x))
            case "clip", [_, *_], _:
                node, options = self._bind(call, lambda x, lower=None, upper=None: None, as_nodes=True)
                for bound, limit in zip(options.values(), ["maximum", "minimum"], strict=True):
                    node = node if bound is None else _apply(limit, node, bound)
                return node
            case "round", [_, *_], _:
                node, options = self._bind(call, lambda x, decimals=0: None)
                if options["decimals"] not in range(-300, 301):
                    raise self._refuse("the number of decimals must be a whole number from -300 to 300")
                unit = Constant(10.0 ** options["decimals"])
                return _apply("divide", _apply("rint", _apply("multiply", node, unit)), unit)
        if function in ("C", "i", "poly", *SPLINES):
            raise self._refuse(f"{function}() gives several columns, so it cannot stand inside another function")
        raise self._refuse(f"{function}() is not a function known to work a batch of rows at a time")

    def _statistic(self, function: str, call: ast.Call, ddof: int) -> Node:
        if function in ("var", "std", "sd"):
            node, options = self._bind(call, lambda x, *, ddof=ddof: None)
            variance = Whole("var", node, float(options["ddof"]))
            return variance if function == "var" else _apply("sqrt", variance)
        if function == "quantile":
            node, options = self._bind(call, lambda x, q: None)
            if not 0 <= options["q"] <= 1:
                raise self._refuse("a quantile's probability lies between 0 and 1")
            return Whole("quantile", node, options["q"])
        node, _ = self._bind(call, lambda x: None)
        return Whole("quantile", node, 0.5) if function == "median" else Whole(function, node)

    def _standardised(self, function: str, call: ast.Call) -> Node:
        signatures: dict[str, Any] = {
            "center": lambda x: None,
            "scale": lambda x, center=True, scale=True, ddof=1: None,
            "standardize": lambda x, center=True, rescale=True, ddof=0: None,
        }
        node, options = self._bind(call, signatures[function])
        centre, spread, ddof = options.values() or (True, False, 0)
        if centre is not False:
            node = _apply("subtract", node, Whole("mean", node) if centre is True else Constant(float(centre)))
        if spread is not False:
            root = _apply("sqrt", Whole("mean_square", node, float(ddof)))
            node = _apply("divide", node, root if spread is True else Constant(float(spread)))
        return node

    def _bind(self, call: ast.Call, model: Any, as_nodes: bool = False) -> tuple[Node, dict[str, Any]]:
        """A call's first argument as an expression and the others as constants, by the signature of ``model``."""
        bound = inspect.signature(model).bind(*call.args, **{str(key.arg): key.value for key in call.keywords})
        bound.apply_defaults()
        first, *rest = bound.arguments.items()

        def value(given: Any) -> Any:
            if not isinstance(given, ast.expr):
                return given
            return self.node(given) if as_nodes and ast.unparse(given) != "None" else self._literal(given)

        return self.node(first[1]), {key: value(given) for key, given in rest}

    def _literal(self, tree: ast.expr) -> Any:
        name = self._dotted(tree.func if isinstance(tree, ast.Call) else tree) or ""
        if name in _CONTRASTS or re.fullmatch(r"contr\.[A-Za-z]+", name):
            maker = getattr(TRANSFORMS["contr"], name[6:]) if "." in name else TRANSFORMS[name]
            call = tree if isinstance(tree, ast.Call) else ast.Call(tree, [], [])
            return maker(*map(self._literal, call.args), **{str(k.arg): self._literal(k.value) for k in call.keywords})
        match tree:
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return list(map(self._literal, items))
            case ast.Dict(keys, values):
                return {
                    self._literal(key): self._literal(value) for key, value in zip(keys, values, strict=True) if key
                }
            case ast.Constant(value) if value is None or isinstance(value, (int, float, str)):
                return value
            case ast.Call(_, given, options) if name in literals.MAKERS:
                named = {str(option.arg): self._literal(option.value) for option in options}
                return literals.MAKERS[name](*map(self._literal, given), **named)
            case ast.Name() | ast.Attribute() if name in (known := literals.NAMED | literals.IN_LISTS):
                return known[name]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -self._literal(operand) if isinstance(sign, ast.USub) else +self._literal(operand)
            case ast.BinOp() if isinstance(node := self.node(tree), Constant):
                return node.value
        raise self._refuse(f"{ast.unparse(tree)!r} must be written out as a constant")

    def _dotted(self, tree: ast.expr) -> str | None:
        if isinstance(tree, ast.Name):
            return self.quoted.get(tree.id, tree.id)
        if isinstance(tree, ast.Attribute) and (owner := self._dotted(tree.value)) is not None:
            return f"{ {'numpy': 'np', 'pandas': 'pd'}.get(owner, owner) }.{tree.attr}"
        return None

    def _refuse(self, reason: str) -> FormulaError:
        cures = {"offset": "Pass it as offset=", "strata": "Name the groups after the bar, as in 'y ~ x | person'"}
        cure = cures.get(self.name.partition("(")[0], "Change it, or store its values as a column")
        return FormulaError(f"Cannot use the term {self.name!r}: {reason}. {cure}.")


def _shown(source: str, quoted: dict[str, str]) -> str:
    return re.sub(r"_backquoted_\d+_", lambda match: quoted.get(match[0], match[0]), source)


def _apply(function: str, *arguments: Node) -> Node:
    values = [argument.value for argument in arguments if isinstance(argument, Constant)]
    value = literals.folded(function, *values) if len(values) == len(arguments) else None
    return Apply(function, arguments) if value is None else Constant(value)


def _joined(function: str, nodes: list[Node]) -> Node:
    """From left to right; or for hundreds, by halves, so that the expression stays shallow."""
    if len(nodes) == 1:
        return nodes[0]
    cut = len(nodes) // 2 if len(nodes) > 16 else -1
    return _apply(function, _joined(function, nodes[:cut]), _joined(function, nodes[cut:]))


def _is_bitwise(tree: ast.expr) -> bool:
    return isinstance(tree, ast.BinOp) and isinstance(tree.op, (ast.BitAnd, ast.BitOr))


def _contrasts(given: Any) -> Any:
    return given if given is None or isinstance(given, Contrasts) else CustomContrasts(given)
