"""What text looks like: numbers, dates, and Unicode's two ways of writing an accent."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

NUMBER_LIKE = re.compile(
    r"\s*([-+−(]?[$€£]?\s?[-+−]?[\d.,' \u00a0\u202f]*\d[\d.,]*([eEdD][-+]?\d+)?\s?[%)$€£-]?|[-+]?(?i:inf|infinity))\s*"
)
"""A number as a person or a spreadsheet might write it."""

ISO_TIME = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z| ?UTC|[-+]\d\d(:?\d\d)?)?)?$"

OTHER_DATE = (
    r"^(\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d( |$)|\d\d?[- ]?[A-Za-z]{3}[- ]?\d{4}"
    r"|[A-Za-z]{3,9}\.? \d\d?, \d{4}|\d{4}[/.]\d\d?[/.]\d|\d{4}-(\d-\d|\d\d-\d( |$)))"
)
"""A date that is not ISO 8601, whose text does not sort beside such dates, if at all."""

FIRST_ACCENTED_BYTE = 0xC3
"""Text with only lower bytes has one normal form."""

_ZONE = r"^.{16}[\d:.]*"


def odd_ones(values: Iterable[Any]) -> list[Any]:
    """Those that do not look like numbers."""
    return [value for value in values if not NUMBER_LIKE.fullmatch(str(value))]


def has_accents(column: pa.ChunkedArray) -> bool:
    buffers = (chunk.buffers()[2] for chunk in column.chunks) if column.type == pa.large_string() else ()
    return any(data and np.frombuffer(data, np.uint8).max(initial=0) >= FIRST_ACCENTED_BYTE for data in buffers)


def composed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """In Unicode's composed form, NFC. Some releases of Arrow's own function only decompose."""
    if not has_accents(column):
        return column
    coded = column.combine_chunks().dictionary_encode()
    words = [unicodedata.normalize("NFC", word) for word in coded.dictionary.to_pylist()]
    return pa.chunked_array([pa.array(words, column.type).take(coded.indices)])


def normal_forms(column: pa.ChunkedArray) -> dict[str, str]:
    """For each of NFC and NFD, a value that is not in that form, if there is one. Twins need both."""
    found: dict[str, str] = {}
    words = column.filter(pc.invert(pc.string_is_ascii(column))).to_pylist() if has_accents(column) else []
    for form in ("NFC", "NFD"):
        if (word := next((word for word in words if not unicodedata.is_normalized(form, word)), None)) is not None:
            found[form] = word
    return found


@dataclass(frozen=True)
class Dates:
    """What some text is, if all of it is ISO 8601: dates, or timestamps of some ``digits`` in some ``zones``.

    ``digits`` is −1 for dates. The zone of a time that has none is "".
    """

    digits: int = -1
    zones: frozenset[str] = frozenset()

    @staticmethod
    def of(column: Any) -> Dates | None:
        column = column.drop_null()
        if not len(column):
            return Dates()
        if not all(pc.all(pc.match_substring_regex(part, ISO_TIME)).as_py() for part in (column[:1], column)):
            return None
        found = Dates(-1, frozenset([""]))
        if pc.max(pc.binary_length(column)).as_py() > 10:
            zones = pc.unique(pc.replace_substring_regex(column, rf"{_ZONE}|^.{{10}}$", "")).to_pylist()
            is_fine = pc.any(pc.match_substring_regex(column, r"\.\d{6}0*[1-9]")).as_py()
            found = Dates(9 if is_fine else 6, frozenset(map(_zone, zones)))
        try:
            as_times(column, found.kind)
        except pa.ArrowException:
            return None
        return found

    @staticmethod
    def common(parts: Iterable[Dates | None]) -> Dates | None:
        known = list(parts)
        if None in known:
            return None
        zones = frozenset(zone for part in known if part for zone in part.zones)
        return None if "" in zones and len(zones) > 1 else Dates(max(p.digits for p in [Dates(), *known] if p), zones)

    @property
    def kind(self) -> pa.DataType:
        """Times with several offsets are in UTC."""
        zone = "UTC" if len(self.zones) > 1 else next(iter(self.zones), "")
        return pa.date32() if self.digits < 0 else pa.timestamp("ns" if self.digits > 6 else "us", zone or None)

    def notes(self, name: str) -> list[str]:
        note = f"Column {name!r} has several offsets from UTC, so its labels and the dates in formulas are in UTC."
        return [note] * (len(self.zones) > 1)


def as_times(column: Any, kind: pa.DataType) -> Any:
    """ISO 8601 text as dates or timestamps."""
    if pa.types.is_timestamp(kind) and pc.any(pc.match_substring_regex(column, r"UTC$|\.\d{7}")).as_py():
        column = pc.replace_substring_regex(
            pc.replace_substring_regex(column, " ?UTC$", "Z"), r"(\.\d{6})0{1,3}(\D|$)", r"\1\2"
        )
    return column.cast(kind)


def decimals(text: Any, scale: int) -> Any:
    """Of the widest type, since 128-bit ids may have one digit more than their type declares."""
    return text.cast(pa.decimal256(76, scale))


def _zone(written: str) -> str:
    digits = re.sub(r"\D", "", written).ljust(4, "0")
    return "" if not written else "UTC" if digits == "0000" else f"{written[0]}{digits[:2]}:{digits[2:]}"
