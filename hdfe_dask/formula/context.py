"""The constants and functions that a caller lends to a formula."""

from __future__ import annotations

import datetime
import math
import pickle
import uuid
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum
from types import MappingProxyType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from hdfe_dask.errors import FormulaError

Constants = Mapping[str, Any]
"""By name: a `Function`, or what `frozen` gives. A subset's ``@name`` is kept with its sign."""

NO_CONSTANTS: Constants = MappingProxyType({})
AS_COLUMN = "Store it as a column of the data, since rows are read in batches"


@dataclass(frozen=True)
class Function:
    """``call`` is None once the function is lost, as it is in JSON. ``token`` tells it from all others."""

    name: str
    call: Callable[..., Any] | None = field(default=None, compare=False, repr=False)
    token: str = ""

    @staticmethod
    def of(name: str, call: Callable[..., Any]) -> Function:
        """A copy, so that the variables it uses keep the values that they have now."""
        try:
            call = pickle.loads(cloudpickle.dumps(call))
        except Exception as error:  # any object may refuse, in its own way
            raise FormulaError(
                f"The function {name}() cannot be pickled ({error}), so tasks cannot carry it. Let it use no open "
                "file, lock or connection, or store its values as a column."
            ) from None
        return Function(name, call, uuid.uuid4().hex)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.name, cloudpickle.dumps(self.call), self.token)


def _unpickled(name: str, call: bytes, token: str) -> Function:
    return Function(name, pickle.loads(call), token)


def frozen(value: Any) -> Any:
    """A copy made of Python's numbers, text, pandas' times, tuples and dicts. Raises TypeError if there is none."""
    if value is pd.NA or value is pd.NaT:
        return math.nan
    if isinstance(value, (datetime.date, np.datetime64)):
        return math.nan if pd.isna(value) else pd.Timestamp(value)
    if isinstance(value, (datetime.timedelta, np.timedelta64)):
        return math.nan if pd.isna(value) else pd.Timedelta(value)
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        return frozen(value[()] if isinstance(value, np.ndarray) else value.item())
    if value is None or isinstance(value, (bool, pd.Period)):
        return value
    if isinstance(value, (int, float)):
        return int(value) if isinstance(value, int) else float(value)
    if isinstance(value, (str, uuid.UUID)):
        return str(value.value if isinstance(value, Enum) else value)
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, Mapping):
        return {frozen(key): frozen(own) for key, own in value.items()}
    if isinstance(value, Set):
        return tuple(sorted(map(frozen, value), key=repr))
    is_listed = isinstance(
        value, (list, tuple, range, np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
    )
    if is_listed or hasattr(value, "to_list"):
        return tuple(map(frozen, value if is_listed else value.to_list()))
    raise TypeError(type(value).__name__)


def thawed(value: Any) -> Any:
    """As it would have been written out."""
    if isinstance(value, dict):
        return {key: thawed(own) for key, own in value.items()}
    return list(map(thawed, value)) if isinstance(value, tuple) else value


def encoded(value: Any) -> Any:
    """In JSON's types."""
    match value:
        case Function():
            return {"function": value.name}
        case tuple():
            return list(map(encoded, value))
        case dict():
            return {"pairs": list(map(encoded, value.items()))}
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case pd.Timestamp():
            return {"timestamp": value.isoformat()}
        case pd.Timedelta():
            return {"timedelta": str(value)}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
    return value


def decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(map(decoded, value)) if isinstance(value, list) else value
    makers: dict[str, Callable[[Any], Any]] = {
        "function": Function,
        "pairs": lambda pairs: dict(map(decoded, pairs)),
        "float": float,
        "timestamp": pd.Timestamp,
        "timedelta": pd.Timedelta,
        "period": lambda own: pd.Period(ordinal=own[0], freq=own[1]),
    }
    ((kind, content),) = value.items()
    return makers[kind](content)
