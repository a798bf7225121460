"""The levels of a key as the user writes them: in names, in ``ref=`` and in the index of ``fixef()``."""

from __future__ import annotations

import datetime
import re
import unicodedata
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.columns.clock import Clock
from hdfe_dask.columns.marks import float_bits, marks


@dataclass(frozen=True)
class Spelling:
    """``style`` is "plain", "logical", "float16", "float32", "decimal", "uuid" or "interval"."""

    style: str = "plain"
    clock: Clock | None = None

    @staticmethod
    def of(field: pa.Field) -> Spelling:
        styles = {
            "logical": field.type == pa.bool_(),
            "decimal": pa.types.is_decimal(field.type),
            "uuid": "uuid" in marks(field),
            "interval": "interval" in marks(field),
            f"float{float_bits(field)}": float_bits(field) < 64,
        }
        clock = Clock.of(field)
        return Spelling("plain" if clock else next((style for style, fits in styles.items() if fits), "plain"), clock)

    def values(self, keys: pa.ChunkedArray) -> list[Any]:
        """Keys as Python's values, which sort as the levels do by `rank`."""
        if self._is_instant(keys):
            assert self.clock is not None
            return list(self.clock.read(keys))
        return keys.to_pylist() if self.style == "plain" else list(map(self.parse, keys.to_pylist()))

    def index(self, keys: pa.ChunkedArray) -> pd.Index:
        """Keys as the index of a Series, in which the values of the user's own column are found."""
        if self._is_instant(keys) and not pa.types.is_temporal(keys.type):
            assert self.clock is not None
            return self.clock.read(keys)
        if self.style == "decimal":
            return pd.Index([_whole(Decimal(text)) for text in keys.to_pylist()], object)
        return pd.Index(self.values(keys), object) if self.style == "uuid" else pd.Index(keys.to_pandas())

    def parse(self, written: Any) -> Any:
        """The value that a constant stands for; or the constant itself, if it stands for none."""
        try:
            if self.clock is not None:
                is_count = self.clock.is_span and isinstance(written, (int, float))
                return written if is_count else self.clock.parse(written)
            if self.style == "logical":
                return bool(written) if written in (0, 1) else written
            if self.style == "decimal":
                exact = _whole(Decimal(str(written)))
                return float(exact) if isinstance(exact, Decimal) and Decimal(str(float(exact))) == exact else exact
            if self.style == "uuid":
                return uuid.UUID(bytes=written) if isinstance(written, bytes) else uuid.UUID(str(written))
            if self.style.startswith("float") and isinstance(written, float) and not written.is_integer():
                return float(str(np.dtype(self.style).type(written)))
        except (ValueError, TypeError, ArithmeticError):
            pass
        return written

    def rank(self, value: Any) -> Any:
        """Intervals are held as text, and sort by their ends."""
        ends = re.fullmatch(r".([-+.\de]+|-?inf), ([-+.\de]+|inf).", value) if self.style == "interval" else None
        return value if ends is None or ends[1].count("-") > 1 + ("e" in ends[1]) else (float(ends[1]), float(ends[2]))

    def _is_instant(self, keys: pa.ChunkedArray) -> bool:
        if self.clock is None or self.clock.is_span:
            return False
        return not pa.types.is_floating(keys.type) or not np.isinf(keys.to_numpy()).any()


def labels(values: Sequence[Any]) -> list[str]:
    """Levels as they appear in names. Timestamps that are all at midnight are dates."""
    if all(
        isinstance(value, pd.Timestamp) and value.time() == datetime.time() and not value.nanosecond for value in values
    ):
        return [value.date().isoformat() for value in values]
    return list(map(label, values))


def label(value: Any) -> str:
    """A whole number has no '.0'."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 1e16 else str(value)


def same_text(value: Any) -> Any:
    """Equal for text that differs only in how its accents are encoded."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def _whole(number: Decimal) -> int | Decimal:
    return int(number) if number == number.to_integral_value() else number
