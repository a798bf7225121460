"""What a call says beside its formula: which rows, which panel, and the caller's own constants and functions."""

from __future__ import annotations

import itertools
import keyword
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from numbers import Integral, Real
from typing import Any

from hdfe_dask.errors import FormulaError, require_choice, users_frame
from hdfe_dask.formula import literals
from hdfe_dask.formula.context import AS_COLUMN, Constants, Function, decoded, encoded, frozen
from hdfe_dask.formula.expression import KNOWN, LAGS
from hdfe_dask.formula.query import compile_subset
from hdfe_dask.formula.syntax import QUOTED

PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
"""The named steps of time, as pandas' frequencies."""

_WORD = re.compile(rf"{QUOTED}|(?<![\w.])(@?)([^\W\d]\w*(?:\.\w+)*)\s*(\(|=(?!=))?")
_GRAMMAR = frozenset("I Q C i sw sw0 csw csw0".split())
_LIBRARIES = ("numpy", "pandas", "math", "datetime", "builtins", "formulaic", "patsy", "pyfixest")
_ABSENT: Any = object()


@dataclass(frozen=True)
class Scope:
    """``context`` has only what the call's texts use, and is never changed."""

    subset: str | None = None
    panel_id: tuple[str, str] | None = None
    time_step: str | int | float | None = None
    context: Constants = field(default_factory=dict, hash=False)

    @staticmethod
    def of(
        subset: Any,
        panel_id: Any,
        time_step: Any,
        context: Any,
        texts: Sequence[str],
        columns: Callable[[], Collection[str]],
    ) -> Scope:
        """From a user's arguments. ``texts`` may use the ``context``, but a name among the ``columns`` is a column."""
        if subset is not None and not (isinstance(subset, str) and subset.strip()):
            given = "empty" if isinstance(subset, str) else f"a {type(subset).__name__}"
            raise FormulaError(
                f"subset must be text such as 'age >= 25 and union == 1', and this is {given}. Write the condition "
                "out, or store it as a true-or-false column and give that column's name."
            )
        panel, known = _panel(panel_id), cache(columns)
        variables = {} if context is None else _variables(context)
        signed = {**_variables(0), **variables} if "@" in (subset or "") else {}
        found: dict[str, Any] = {}
        for sign, name, is_called in dict.fromkeys(_words([*texts, subset, *(panel or ())])):
            value = _look_up(signed if sign else variables, name)
            if _is_ours(name, value, is_called):
                continue
            if sign and (value is _ABSENT or callable(value) != is_called):
                kind = "function" if is_called else "constant"
                raise FormulaError(f"The subset uses @{name}, but there is no such {kind}. Pass it in context=.")
            if value is _ABSENT or callable(value) != is_called:
                continue
            owners = list(itertools.accumulate(name.split("."), "{}.{}".format))[: -1 if is_called else None]
            if not sign and any(owner in known() for owner in owners):
                continue
            if is_called and name in LAGS and panel:
                raise FormulaError(
                    f"With panel_id, {name}() is taken along the panel, but the context has a function of that name "
                    "too. Rename it, or pass a context without it."
                )
            try:
                found[sign + name] = Function.of(name, value) if is_called else frozen(value)
            except TypeError as error:
                if sign or isinstance(context, Mapping):
                    raise FormulaError(
                        f"{name!r} in the context is or holds a {error}, and only numbers, text, dates, lists or dicts "
                        f"of them, and functions can be used. If it has a value for each row: {AS_COLUMN.lower()}."
                    ) from None
        if subset is not None:
            compile_subset(subset, found)
        return Scope(subset, panel, _step(time_step, panel), found)

    @property
    def constants(self) -> Constants:
        """For the parser: the constants, and the functions too."""
        return self.context

    def with_context(self, context: Any) -> Scope:
        """With the functions that ``context`` has in place of these. The constants stay those of the fit."""
        variables, found = _variables(context), dict(self.context)
        for key, own in self.context.items():
            if isinstance(own, Function) and callable(value := _look_up(variables, own.name)):
                found[key] = Function.of(own.name, value)
        return replace(self, context=found)

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types, with only the names of the functions."""
        return {
            "subset": self.subset,
            "panel_id": self.panel_id and list(self.panel_id),
            "time_step": self.time_step,
            "context": {name: encoded(value) for name, value in self.context.items()},
        }

    @staticmethod
    def from_dict(content: Mapping[str, Any]) -> Scope:
        context = {name: decoded(value) for name, value in content["context"].items()}
        return Scope(content["subset"], _panel(content["panel_id"]), content["time_step"], context)


def _panel(given: Any) -> tuple[str, str] | None:
    if given is None:
        return None
    names = [own.strip(" `") for own in re.split(r"[+,]", given.lstrip(" ~"))] if isinstance(given, str) else given
    is_pair = isinstance(names, (list, tuple)) and len(names) == 2
    if not (is_pair and all(isinstance(name, str) and name for name in names) and names[0] != names[1]):
        raise FormulaError("panel_id must name two columns, the unit and then the time, as in ('worker', 'year').")
    return names[0], names[1]


def _step(given: Any, panel: tuple[str, str] | None) -> str | int | float | None:
    if given is None:
        return None
    if panel is None:
        raise FormulaError("time_step is the step of a panel's time. Give panel_id=(unit, time) too.")
    if isinstance(given, str):
        require_choice("time_step", given, PERIODS)
        return given
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < 2**31:
        raise FormulaError(f"time_step={given!r} must be a positive number, or one of {', '.join(map(repr, PERIODS))}.")
    return int(float(given)) if float(given).is_integer() else float(given)


def _variables(context: Any) -> Mapping[str, Any]:
    """A number counts frames up from the first one outside this package."""
    if isinstance(context, Mapping):
        return context
    if isinstance(context, bool) or not isinstance(context, Integral) or int(context) < 0:
        raise FormulaError("context must be a dict such as {'cutoff': 3}, or 0 for the caller's own variables.")
    frame = users_frame()[0]
    for _ in range(int(context)):
        frame = frame and frame.f_back
    if frame is None:
        raise FormulaError(f"context={context} goes up more calls than there are. Pass 0, or a dict.")
    return {**frame.f_globals, **frame.f_locals}


def _words(texts: Sequence[str | None]) -> Iterator[tuple[str, str, bool]]:
    """Each name that could be the context's: its '@' if it has one, and whether it is called."""
    for text in texts:
        for sign, name, after in _WORD.findall(text) if isinstance(text, str) else ():
            if name and after != "=" and not keyword.iskeyword(name):
                yield sign, name, after == "("


def _look_up(variables: Mapping[str, Any], name: str) -> Any:
    first, *rest = name.split(".")
    if first not in variables:
        return _ABSENT
    return reduce(lambda owner, part: getattr(owner, part, _ABSENT), rest, variables[first])


def _is_ours(name: str, value: Any, is_called: bool) -> bool:
    """An imported ``log`` or ``scale`` is the one that formulas know already; only the user's own replaces it."""
    if name in literals.NAMED or (is_called and (name in _GRAMMAR or name in literals.MAKERS)):
        return True
    home = getattr(value, "__module__", None) or type(value).__module__
    return is_called and name.rpartition(".")[2] in KNOWN and callable(value) and home.partition(".")[0] in _LIBRARIES
