"""The constants that a formula may hold besides Python's own: infinity, missing values, times and ranges."""

from __future__ import annotations

import datetime
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_LONGEST_RANGE = 1_000_000
_MOST_BITS = 256
_EXACT: dict[str, Any] = {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "power": pow}


def _range(*ends: int) -> list[int]:
    if len(range(*ends)) > _LONGEST_RANGE:
        raise ValueError(f"a range may list {_LONGEST_RANGE:,} values. Use between() for more")
    return list(range(*ends))


def _timestamp(*given: Any, **options: Any) -> Any:
    if given and isinstance(given[0], str) and not given[0][:4].isdigit():
        raise ValueError("a date is written with the year first, as in '2020-04-01'")
    return pd.Timestamp(*given, **options)


NAMED: dict[str, float] = {
    **{f"{module}.{name}": getattr(np, name) for module in ("np", "math") for name in ("pi", "e", "nan", "inf")},
    **dict.fromkeys(["pd.NA", "pd.NaT"], np.nan),
}

IN_LISTS = {"inf": np.inf, "Inf": np.inf, "nan": np.nan, "NA": np.nan, "TRUE": True, "FALSE": False}
"""Names that could be columns, and so are constants only where no column can stand."""

MAKERS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["pd.Timestamp", "pd.to_datetime", "np.datetime64"], _timestamp),
    **dict.fromkeys(["datetime.date", "datetime.datetime"], lambda *parts: pd.Timestamp(datetime.datetime(*parts))),
    **dict.fromkeys(["pd.Timedelta", "np.timedelta64"], pd.Timedelta),
    "datetime.timedelta": lambda *given, **options: pd.Timedelta(datetime.timedelta(*given, **options)),
    "pd.Period": pd.Period,
    "float": float,
    "range": _range,
    "list": list,
}


def folded(function: str, *numbers: Any) -> int | float | None:
    """Arithmetic on constants, where it keeps whole numbers exact; None if it is left to floating point."""
    if function == "negative" and isinstance(numbers[0], (int, float)):
        return -numbers[0]
    operation = _EXACT.get(function)
    if operation is None or not all(type(number) is int for number in numbers):
        return None
    if function == "power" and not 0 <= numbers[1] <= _MOST_BITS:
        return None
    found: int = operation(*numbers)
    return found if found.bit_length() <= _MOST_BITS else None
