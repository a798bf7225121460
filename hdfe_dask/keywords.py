"""Answers a keyword that a public function does not take with what to write instead."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from hdfe_dask.errors import FormulaError, suggest

F = TypeVar("F", bound=Callable[..., Any])

WHERE = ("client", "device", "memory_limit", "precision", "progress")
ROWS = ("subset", "panel_id", "time_step", "context")

_NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_SAME = {"models": "fits", "agg": "by"}
_IDLE = ("lean", "copy_data", "store_data")
"""pyfixest's switches for memory. A fit here is always lean, and neither changes nor stores its data."""

_ELSEWHERE = {
    **dict.fromkeys(["demeaner", "demeaner_backend", "solver"], ("fml", "Leave it out: the solver is chosen by cost.")),
    "drop_intercept": ("fml", "Write 0 + among the regressors."),
    **dict.fromkeys(["cluster", "clusters", "cluster_by"], ("vcov", "Write vcov={'CRV1': 'firm'} to cluster by firm.")),
    **dict.fromkeys(["se", "vce", "cov_type", "robust"], ("vcov", "Write vcov='hetero', or vcov={'CRV1': 'firm'}.")),
    **dict.fromkeys(["absorb", "fixef", "fe"], ("fml", "Name the effects after a bar, as in 'y ~ x | firm'.")),
    **dict.fromkeys(["model_stats", "fe_present", "fe_absent", "head_order"], ("caption", "maketables.ETable has it.")),
    "show_se_type": ("caption", "The kind of errors always has its row."),
    "bootstrap_type": ("impose_null", "There is only pyfixest's type '11'."),
    "digits": ("", "Only etable has it."),
    "formula": ("fml", "The formula is the first argument, fml."),
    "sep": ("delimiter", "Write delimiter=."),
    "subset": ("data", "Give subset= to each fit instead."),
    "panel": ("panel_id", "Write panel_id=(unit, time)."),
}


class CallError(FormulaError, TypeError):
    """A call that does not match the function's signature."""


def checked(*further: str, name: str | None = None) -> Callable[[F], F]:
    """``further`` are the keywords that the function's ``**`` takes; without any, it takes all."""

    def decorate(function: F) -> F:
        signature, title = inspect.signature(function), name or function.__name__
        kinds = {name: own.kind for name, own in signature.parameters.items()}
        known = [*(name for name, kind in kinds.items() if kind in _NAMED and name != "self"), *further]
        takes_all = inspect.Parameter.VAR_KEYWORD in kinds.values() and not further

        same = {word: ours for word, ours in _SAME.items() if ours in known}
        idle = _IDLE if "fml" in known else ()

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            keywords = {same.get(word, word): own for word, own in keywords.items() if word not in idle}
            for word in () if takes_all else (word for word in keywords if word not in known):
                raise CallError(f"{title}() has no argument {word!r}. {_instead(word, known)}")
            try:
                signature.bind(*arguments, **keywords)
            except TypeError as error:
                raise CallError(f"Cannot call {title}(): {error}. It takes {', '.join(known)}.") from None
            return function(*arguments, **keywords)

        return cast(F, call)

    return decorate


class Checked:
    """The public methods of its subclasses are `checked`."""

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, checked()(member))


def _instead(name: str, known: Iterable[str]) -> str:
    needed, cure = _ELSEWHERE.get(name, ("", ""))
    return cure if cure and needed in [*known, ""] else suggest(name, known) if known else "It takes none."


def size_in_bytes(limit: str | int | None, name: str) -> int | None:
    from dask.utils import parse_bytes

    if limit is None:
        return None
    try:
        size = int(parse_bytes(limit))
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = 0
    if size < 1024:
        raise FormulaError(f"{name}={limit!r} is not a usable size. Give it with a unit, as in '2GB'.")
    return size
