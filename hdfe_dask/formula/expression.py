"""Translates the Python inside a term into an expression.

Only what is known to give the same value in any batch is accepted, so a term can never quietly become a statistic of
one chunk. A lag, or a call of the user's own function, becomes a column that is named by its text.
"""

from __future__ import annotations

import ast
import inspect
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.columns.clock import PARTS
from hdfe_dask.formula import literals
from hdfe_dask.formula.bases import SPLINES
from hdfe_dask.formula.context import AS_COLUMN, Function
from hdfe_dask.formula.nodes import Apply, Column, Constant, Node, Whole, inputs
from hdfe_dask.formula.syntax import CONTRASTS, Syntax, shown

_OPERATORS = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power",
    ast.FloorDiv: "floor_divide", ast.Mod: "remainder", ast.BitAnd: "bitwise_and", ast.BitOr: "bitwise_or",
    ast.USub: "negative", ast.UAdd: "positive", ast.Invert: "invert", ast.Not: "logical_not",
    ast.And: "logical_and", ast.Or: "logical_or", ast.Eq: "equal", ast.NotEq: "not_equal",
    ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal",
}  # fmt: skip
FUNCTIONS = {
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

LAGS = ("l", "f", "d")
KNOWN = frozenset({
    *FUNCTIONS, *_SYNONYMS, *_STATISTICS, *SPLINES, *CONTRASTS, *literals.MAKERS,
    *"center scale standardize poly isin notna clip round".split(),
})  # fmt: skip
"""The functions that need no context."""


@dataclass(frozen=True)
class Lag:
    """The value of ``column`` so many ``steps`` of time before; or the present value less that."""

    column: str
    steps: int
    is_difference: bool


@dataclass(frozen=True)
class Call:
    """A function of the context, and its arguments with their keywords."""

    function: Function
    arguments: tuple[tuple[str | None, Column | Constant], ...]


class Compiler(Syntax):
    def node(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Constant(value=int() | float() | str() | None as value):
                float(value if isinstance(value, int) else 0)  # refuses a number too large to compute with
                return Constant(np.nan if value is None else value)
            case ast.Name() | ast.Attribute() if self.is_constant(name := self.dotted(tree)):
                if isinstance(value := self.constants[name or ""], (tuple, dict)):
                    raise self.refuse(f"{name!r} holds many values, and stands where a column would", AS_COLUMN)
                return Constant(np.nan if value is None else value)
            case ast.Attribute(ast.Attribute(owner, "dt"), part):
                if part not in (*PARTS, "days"):
                    raise self.refuse(f".dt has {', '.join(PARTS)}, days and total_seconds(), but no {part}")
                return _apply(f"dt.{part}", self.node(owner))
            case ast.Name() | ast.Attribute() if (name := self.dotted(tree)) is not None:
                return Constant(literals.NAMED[name]) if name in literals.NAMED else Column(name)
            case ast.BinOp(op=ast.Add() | ast.BitOr() | ast.BitAnd() as op):
                operands: list[ast.expr] = []
                while isinstance(tree, ast.BinOp) and type(tree.op) is type(op):
                    operands, tree = [tree.right, *operands], tree.left
                return _joined(_OPERATORS[type(op)], list(map(self.node, [tree, *operands])))
            case ast.BinOp(op=ast.BitXor()):
                raise self.refuse("'^' is not a power here; write '**'")
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], self.node(left), self.node(right))
            case ast.UnaryOp(op, operand):
                return _apply(_OPERATORS[type(op)], self.node(operand))
            case ast.BoolOp(op, values):
                return _joined(_OPERATORS[type(op)], list(map(self.node, values)))
            case ast.Compare(left, _, rights) if any(map(_is_bitwise, [left, *rights])):
                raise self.refuse("'&' and '|' bind before comparisons; bracket each one, as in (a > 1) & (b < 2)")
            case ast.Compare(left, ops, rights):
                pairs = zip([left, *rights], ops, rights, strict=False)
                return _joined("logical_and", [self._compare(*pair) for pair in pairs])
            case ast.Call():
                return self._call(tree) if self.rule(tree) is None else Column(self.written(tree))
        raise self.refuse(f"{shown(ast.unparse(tree), self.quoted)!r} is not arithmetic on columns")

    def rule(self, tree: ast.expr) -> Lag | Call | None:
        """What a call stands for, if it is a column that the source has to compute."""
        if not isinstance(tree, ast.Call):
            return None
        if function := self.function(tree):
            given = [*((None, own) for own in tree.args), *((str(own.arg), own.value) for own in tree.keywords)]
            call = Call(function, tuple((keyword, self.argument(own)) for keyword, own in given))
            if not any(isinstance(argument, Column) for _, argument in call.arguments):
                raise self.refuse(f"{function.name}() is given no column", "Put its value in context= instead")
            return call
        if (letter := self.dotted(tree.func)) not in LAGS:
            return None
        _, options = self.bind(tree, lambda x, k=1, *, lag=None, lead=None: None)
        steps = options[next((key for key in ("lag", "lead") if options[key] is not None), "k")]
        if isinstance(steps, list):
            raise self.refuse("several lags are several terms", "Write each of them out")
        if type(steps) not in (int, float) or steps % 1 or abs(steps) >= 2**31:
            raise self.refuse(f"the number of periods must be whole, as in {letter}(x, 1)")
        argument = self.argument(next(iter(tree.args), None) or next(k.value for k in tree.keywords if k.arg == "x"))
        if not isinstance(argument, Column):
            raise self.refuse(f"{letter}() is given no column")
        return Lag(argument.name, -int(steps) if letter == "f" else int(steps), is_difference=letter == "d")

    def argument(self, tree: ast.expr) -> Column | Constant:
        if isinstance(tree, (ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Constant)) or self.is_constant(
            self.dotted(tree)
        ):
            return Constant(self.literal(tree))
        node = self.node(tree)
        if isinstance(node, (Column, Constant)):
            return node
        if not inputs(node):
            return Constant(self.literal(tree))
        return Column(f"I({self.written(tree)})")

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Node:
        if isinstance(op, (ast.In, ast.NotIn)):
            found = self._membership(self.node(left), self.literal(right))
            return _apply("logical_not", found) if isinstance(op, ast.NotIn) else found
        if type(op) not in _OPERATORS:
            raise self.refuse("compare with ==, !=, <, <=, > or >=, and test for missing values with isna()")
        return _apply(_OPERATORS[type(op)], self.node(left), self.node(right))

    def _membership(self, node: Node, values: Any) -> Node:
        if not isinstance(values, (list, tuple, set)) or not values or any(np.ndim(value) for value in values):
            raise self.refuse("give the values as a list that is not empty")
        return _apply("isin", node, Constant(tuple(np.nan if value is None else value for value in values)))

    def _call(self, call: ast.Call) -> Node:
        dotted, is_method = self.dotted(call.func) or "", False
        if dotted in literals.MAKERS and not isinstance(made := self.literal(call), list):
            return Constant(made)
        match call:
            case ast.Call(ast.Attribute(ast.Attribute(owner, "dt"), "total_seconds"), [], []):
                return _apply("dt.total_seconds", self.node(owner))
            case ast.Call(ast.Attribute(ast.Attribute(owner, "str"), method), given, named):
                return self._search(method, ast.Call(call.func, [owner, *given], named))
        function = re.sub(r"^(np|pd)\.", "", dotted)
        if isinstance(call.func, ast.Attribute) and function == dotted:
            function, is_method = call.func.attr, True
            call = ast.Call(call.func, [call.func.value, *call.args], call.keywords)
        function = _SYNONYMS.get(function, function)
        if is_method and function in ("where", "mask"):
            node, options = self.bind(call, lambda x, cond, other=None: None, as_nodes=True)
            branches = [node, options["other"] or Constant(np.nan)]
            return _apply("where", options["cond"] or Constant(np.nan), *branches[:: 1 if function == "where" else -1])
        if function in FUNCTIONS:
            if call.keywords or len(call.args) != FUNCTIONS[function]:
                raise self.refuse(f"{function}() takes {FUNCTIONS[function]} argument(s), without names")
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
                return self._membership(self.node(x), self.literal(values))
            case "notna", [x], []:
                return _apply("logical_not", _apply("isnan", self.node(x)))
            case "fillna", [_, *_], _:
                node, options = self.bind(call, lambda x, value: None, as_nodes=True)
                return _apply("fillna", node, options["value"] or Constant(np.nan))
            case "between", [x, low, high], []:
                return self.node(ast.Compare(low, [ast.LtE(), ast.LtE()], [x, high]))
            case "astype", [x, kind], [] if re.fullmatch(r"'?(np\.)?(int(32|64)?|float(64)?)'?", ast.unparse(kind)):
                return _apply("int" if "int" in ast.unparse(kind) else "float", self.node(x))
            case "clip", [_, *_], _:
                node, options = self.bind(call, lambda x, lower=None, upper=None: None, as_nodes=True)
                for bound, limit in zip(options.values(), ["maximum", "minimum"], strict=True):
                    node = node if bound is None else _apply(limit, node, bound)
                return node
            case "round", [_, *_], _:
                node, options = self.bind(call, lambda x, decimals=0: None)
                if options["decimals"] not in range(-300, 301):
                    raise self.refuse("the number of decimals must be a whole number from -300 to 300")
                unit = Constant(10.0 ** options["decimals"])
                return _apply("divide", _apply("rint", _apply("multiply", node, unit)), unit)
        if function in ("C", "i", "sunab", "poly", *SPLINES):
            raise self.refuse(f"{function}() gives several columns, so it cannot stand inside another function")
        cure = "Change it, store its values as a column, or if it is your own pass it in context="
        if function in ("lag", "lead", "shift", "diff"):
            cure = "Write l(x, 1), f(x, 1) or d(x, 1), and pass panel_id="
        raise self.refuse(f"{function}() is not a function known to work a batch of rows at a time", cure)

    def _search(self, method: str, call: ast.Call) -> Node:
        if method not in ("startswith", "endswith", "contains"):
            raise self.refuse(f".str has startswith(), endswith() and contains(), but no {method}()")
        node, options = self.bind(call, lambda x, pat, *, case=True, na=None, regex=True: None)
        listed = options["pat"] if isinstance(options["pat"], list) else [options["pat"]]
        if not listed or not all(isinstance(own, str) for own in listed):
            raise self.refuse(f"{method}() looks for text, in quotation marks")
        pattern = "|".join(listed if method == "contains" and options["regex"] else map(re.escape, listed))
        pattern = {"startswith": "^(?:{})", "endswith": "(?:{})$", "contains": "{}"}[method].format(pattern)
        pattern = pattern if options["case"] else f"(?i){pattern}"
        try:
            pc.match_substring_regex(pa.array([""]), pattern)
        except pa.ArrowInvalid as error:
            raise self.refuse(str(error), "Change the pattern, or pass regex=False") from None
        found = _apply("matches", node, Constant(pattern))
        return found if options["na"] is None else _apply("fillna", found, Constant(bool(options["na"])))

    def _statistic(self, function: str, call: ast.Call, ddof: int) -> Node:
        if function in ("var", "std", "sd"):
            node, options = self.bind(call, lambda x, *, ddof=ddof: None)
            variance = Whole("var", node, float(options["ddof"]))
            return variance if function == "var" else _apply("sqrt", variance)
        if function == "quantile":
            node, options = self.bind(call, lambda x, q: None)
            if not 0 <= options["q"] <= 1:
                raise self.refuse("a quantile's probability lies between 0 and 1")
            return Whole("quantile", node, options["q"])
        node, _ = self.bind(call, lambda x: None)
        return Whole("quantile", node, 0.5) if function == "median" else Whole(function, node)

    def _standardised(self, function: str, call: ast.Call) -> Node:
        signatures: dict[str, Any] = {
            "center": lambda x: None,
            "scale": lambda x, center=True, scale=True, ddof=1: None,
            "standardize": lambda x, center=True, rescale=True, ddof=0: None,
        }
        node, options = self.bind(call, signatures[function])
        centre, spread, ddof = options.values() or (True, False, 0)
        if centre is not False:
            node = _apply("subtract", node, Whole("mean", node) if centre is True else Constant(float(centre)))
        if spread is not False:
            root = _apply("sqrt", Whole("mean_square", node, float(ddof)))
            node = _apply("divide", node, root if spread is True else Constant(float(spread)))
        return node

    def bind(self, call: ast.Call, model: Any, as_nodes: bool = False) -> tuple[Node, dict[str, Any]]:
        """A call's first argument as an expression and the others as constants, by the signature of ``model``."""
        bound = inspect.signature(model).bind(*call.args, **{str(key.arg): key.value for key in call.keywords})
        bound.apply_defaults()
        first, *rest = bound.arguments.items()

        def value(given: Any) -> Any:
            if not isinstance(given, ast.expr):
                return given
            return self.node(given) if as_nodes and ast.unparse(given) != "None" else self.literal(given)

        return self.node(first[1]), {key: value(given) for key, given in rest}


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
