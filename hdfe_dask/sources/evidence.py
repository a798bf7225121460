"""What the values of a column of delimited text could be read as, without merging any that differ in meaning."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.columns.text import ISO_TIME, Dates
from hdfe_dask.sources.dialect import FALSE, TRUE

NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity|nan))$"

_SPELT = r"^(\d*|-\d*[1-9]\d*)[.eE]|^-0?\.\d*[1-9]"  # not a plain integer, nor a zero with a sign
_FEW = 3
_MOST_FRACTIONS = 2000


@dataclass(frozen=True)
class Evidence:
    """Of some values of a column.

    Attributes:
        integer: all are whole numbers of 64 bits, written with no leading zero; and ``whole`` likewise, of any length.
        real: all are numbers that a float64 tells apart, written with no leading zero; and ``numeric``, any numbers.
        logical: all are spellings of true and false.
        dates: what they are, if all are ISO dates or times.
        legacy: some were not UTF-8.
        long: they were parsed as float64, and some are too long for that to be exact.
        marks: the words that were read as missing.
        usual: at least how many distinct numbers or dates there are, and ``odd`` the first few other values.
        fractions: the spellings with a point or an exponent, if they are few; and ``twins``, two of one float64.
    """

    integer: bool = True
    whole: bool = True
    real: bool = True
    numeric: bool = True
    logical: bool = True
    dates: Dates | None = field(default_factory=Dates)
    legacy: bool = False
    long: bool = False
    marks: frozenset[str] = frozenset()
    usual: int = 0
    odd: tuple[str, ...] = ()
    fractions: frozenset[str] = frozenset()
    twins: tuple[str, ...] = ()

    @staticmethod
    def of(distinct: pa.Array, plain: pa.Array) -> Evidence:
        """From the distinct values as they are written, and as `plain_numbers`."""
        is_usual = pc.match_substring_regex(plain, NUMBER)
        numeric = _all(is_usual)
        if not numeric and pc.any(pc.match_substring_regex(distinct[:50], ISO_TIME)).as_py():
            is_usual = pc.match_substring_regex(distinct, ISO_TIME)
        is_bare = numeric and not _any(plain, r"^(\+|-?0\d)")
        whole = is_bare and not _any(plain, r"[^-\d.]|\.\d*[1-9]|^-?\.|\d{70}")
        fractions = plain.filter(pc.match_substring_regex(plain, _SPELT)) if is_bare else plain[:0]
        return Evidence(
            integer=whole and integers(without_point(plain)) is not None,
            whole=whole,
            real=is_bare and not _any(plain, r"^-?\d{16}"),
            numeric=numeric,
            logical=_all(pc.is_in(distinct, pa.array(TRUE + FALSE, distinct.type))),
            dates=Dates.of(distinct),
            usual=pc.sum(is_usual, min_count=0).as_py(),
            odd=tuple(distinct.filter(pc.invert(is_usual))[: _FEW + 1].to_pylist()),
            fractions=frozenset(fractions.to_pylist() if len(fractions) <= _MOST_FRACTIONS else ()),
            twins=_twins_in(fractions),
        )

    @staticmethod
    def merge(parts: list[Evidence], is_one_file: bool = False) -> Evidence:
        """Two spellings of a number in one file are two codes. In two files they may be two writers' habits."""
        fractions = frozenset[str]().union(*(part.fractions for part in parts))
        return Evidence(
            integer=all(part.integer for part in parts),
            whole=all(part.whole for part in parts),
            real=all(part.real for part in parts),
            numeric=all(part.numeric for part in parts),
            logical=all(part.logical for part in parts),
            dates=Dates.common(part.dates for part in parts),
            legacy=any(part.legacy for part in parts),
            long=any(part.long for part in parts),
            marks=frozenset[str]().union(*(part.marks for part in parts)),
            usual=max((part.usual for part in parts), default=0),
            odd=tuple(dict.fromkeys(value for part in parts for value in part.odd))[: _FEW + 1],
            fractions=fractions,
            twins=next(filter(None, [*(part.twins for part in parts), _twins(fractions) * is_one_file]), ()),
        )

    def kind(self, is_label: bool) -> pa.DataType:
        """Where the column names no levels, its spellings do not matter."""
        if (self.integer or self.real) and not (self.twins and is_label):
            return pa.int64() if self.integer else pa.float64()
        if self.whole and not is_label:
            return pa.decimal256(76, 0)
        if self.numeric and not is_label:
            return pa.float64()
        return pa.bool_() if self.logical else self.dates.kind if self.dates else pa.large_string()

    def notes(self, name: str, kind: pa.DataType) -> list[str]:
        """What may not have been read as it was meant."""
        notes = [f"Column {name!r} is not UTF-8 and was read as Windows-1252; --encoding says otherwise."] * self.legacy
        if pa.types.is_temporal(kind) and self.dates:
            notes += self.dates.notes(name)
        if kind == pa.float64() and (twins := _twins(self.fractions)):
            notes.append(
                f"In column {name!r}, {twins[0]} and {twins[1]} were read as one number, as were any others like them."
            )
        if kind != pa.large_string():
            return notes
        if self.twins and self.numeric:
            notes.append(f"In column {name!r}, codes such as {self.twins[0]} and {self.twins[1]} were kept apart.")
        if 0 < len(self.odd) <= _FEW and self.usual > len(self.odd):
            notes.append(
                f"Column {name!r} holds numbers or dates, and also {', '.join(map(repr, self.odd))}, which was read as "
                "text. If it marks missing values, list it in --na-values (in Python, an argument of hdfe_dask.Csv)."
            )
        if self.marks and len(self.odd) > self.usual:
            notes.append(
                f"In column {name!r}, {', '.join(map(repr, sorted(self.marks)))} was read as missing. If it is a name, "
                "pass --no-keep-default-na (in Python, keep_default_na=False to hdfe_dask.Csv)."
            )
        return notes


def without_point(column: Any) -> Any:
    """7.0 as 7: a column of integers is written so once it has a missing value."""
    return pc.replace_substring_regex(column, r"\.0*$", "")


def integers(column: Any) -> Any:
    try:
        column[:100].cast(pa.int64())  # a cast that fails goes through every value first
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


def _twins_in(fractions: pa.Array) -> tuple[str, ...]:
    return (
        _twins(fractions.to_pylist())
        if pc.count_distinct(fractions.cast(pa.float64())).as_py() < len(fractions)
        else ()
    )


def _twins(fractions: Iterable[str]) -> tuple[str, ...]:
    first: dict[float, str] = {}
    pairs = ((first.setdefault(float(text), text), text) for text in sorted(fractions))
    return next((pair for pair in pairs if pair[0] != pair[1]), ())


def _any(column: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(column, pattern), min_count=0).as_py())


def _all(flags: Any) -> bool:
    return bool(pc.all(flags, min_count=0).as_py())
