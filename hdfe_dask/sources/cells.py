"""Turns the fields of a block of delimited text into typed columns."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hdfe_dask.sources.dialect import FALSE, TRUE, Csv, Dialect
from hdfe_dask.sources.textfile import decode

_CACHED_BYTES = 1 << 18
_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity|nan))$"


class BadBlock(Exception):
    """A fault in a block, ``line`` lines below its first."""

    def __init__(self, line: int, subject: str, fault: str) -> None:
        super().__init__(line, subject, fault)


@dataclass(frozen=True)
class Evidence:
    """What some values of a column of labels could be read as without merging any that differ in meaning.

    Attributes:
        integer: all are whole numbers of 64 bits, written with no leading zero.
        real: all are numbers that a float64 tells apart, written with no leading zero.
        logical: all are spellings of true and false.
        legacy: some were not UTF-8.
    """

    integer: bool = True
    real: bool = True
    logical: bool = True
    legacy: bool = False

    @staticmethod
    def merge(parts: list[Evidence]) -> Evidence:
        return Evidence(
            all(part.integer for part in parts),
            all(part.real for part in parts),
            all(part.logical for part in parts),
            any(part.legacy for part in parts),
        )

    @property
    def kind(self) -> pa.DataType:
        if self.integer or self.real:
            return pa.int64() if self.integer else pa.float64()
        return pa.bool_() if self.logical else pa.large_string()


@dataclass(frozen=True)
class BlockParser:
    """Parses ``numbers`` as float64. ``labels`` lose nothing until the whole column has been seen."""

    dialect: Dialect
    options: Csv
    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    computed: frozenset[str]

    def parse(self, text: bytes) -> tuple[pa.Table, dict[str, Evidence], int]:
        try:
            table = self._split(text, pa.binary() if self.options.thousands else pa.float64())
        except pa.ArrowInvalid:
            table = self._split_carefully(text)
        columns, evidence = {}, {}
        for name in self.numbers:
            parsed = table[name].type == pa.float64()
            columns[name] = table[name] if parsed else self._numbers(name, self._clean(table[name])[0], text)
            if codes := self.options.missing_numbers:
                columns[name] = pc.if_else(pc.is_in(columns[name], pa.array(codes)), None, columns[name])
        for name in self.labels:
            columns[name], evidence[name] = self._labels(table[name])
            if name in self.computed and evidence[name].kind == pa.large_string():
                self._numbers(name, columns[name], text)
        return pa.table(columns), evidence, len(table)

    def _split(self, text: bytes, number_type: pa.DataType, on_bad_row: Any = None) -> pa.Table:
        wanted = {*self.numbers, *self.labels}
        names = [name if name in wanted else f"\0{at}" for at, name in enumerate(self.dialect.names)]
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(text) + 1 if on_bad_row else _CACHED_BYTES
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.dialect.delimiter, newlines_in_values=b'"' in text, invalid_row_handler=on_bad_row
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(self.numbers, number_type) | dict.fromkeys(self.labels, pa.binary()),
                include_columns=[*self.numbers, *self.labels],
                null_values=list(self.options.missing),
                strings_can_be_null=True,
                decimal_point=self.dialect.decimal,
            ),
        ).combine_chunks()

    def _split_carefully(self, text: bytes) -> pa.Table:
        """Leave every field as text, and pass over blank rows of the wrong width."""
        blank = f' \t"\x1a{self.dialect.delimiter}'
        try:
            return self._split(text, pa.binary(), lambda row: "error" if row.text.strip(blank) else "skip")
        except pa.ArrowInvalid:
            width = len(self.dialect.names)
            for line, fields in self._rows(text):
                if len(fields) != width and any(field.strip() for field in fields):
                    fault = f"has {len(fields)} fields, not {width}. Mend it; if it is last, the file may be cut short."
                    raise BadBlock(line, "The row", fault) from None
            raise

    def _rows(self, text: bytes) -> Any:
        reader = csv.reader(io.StringIO(text.decode("latin-1"), newline=""), delimiter=self.dialect.delimiter)
        line = 0
        try:
            for fields in reader:
                yield line, fields
                line = reader.line_num
        except csv.Error:
            return

    def _clean(self, raw: pa.ChunkedArray) -> tuple[pa.ChunkedArray, bool]:
        """Decode, trim and mark missing values; and say whether any needed the legacy code page."""
        try:
            column, legacy = raw.cast(pa.large_string()), False
        except pa.ArrowInvalid:
            coded = raw.combine_chunks().dictionary_encode()
            decoded = pa.array(map(decode, coded.dictionary.to_pylist()), pa.large_string())
            column, legacy = pa.chunked_array([decoded.take(coded.indices)]), True
        column = pc.utf8_trim_whitespace(column)
        if pc.any(pc.starts_with(column, '"')).as_py():  # a space after the delimiter hid the quotation marks
            column = pc.replace_substring_regex(column, r'^"\s*(.*?)\s*"$', r"\1")
        missing = pc.is_in(column, pa.array(self.options.missing, pa.large_string()))
        if whole := [f"{code:.0f}" for code in self.options.missing_numbers if code.is_integer()]:
            missing = pc.or_kleene(missing, _matches(column, f"^({'|'.join(whole)})([.,]0*)?$"))
        return (pc.if_else(missing, None, column) if pc.any(missing).as_py() else column), legacy

    def _numbers(self, name: str, column: pa.ChunkedArray, text: bytes) -> pa.ChunkedArray:
        plain = plain_numbers(column, self.dialect.decimal, self.options.thousands)
        for words, digit in ((TRUE, "1"), (FALSE, "0")):
            plain = pc.if_else(pc.is_in(plain, pa.array(words, plain.type)), digit, plain)
        bad = pc.index(pc.match_substring_regex(plain, _NUMBER), False).as_py()
        if bad < 0:
            return plain.cast(pa.float64())
        value, at = column[bad].as_py(), self.dialect.names.index(name)
        lines = (
            n for n, row in self._rows(text) if at < len(row) and decode(row[at].encode("latin-1")).strip(' "') == value
        )
        cure = "Fix it, or list it in --na-values"
        if any(mark in value for mark in ",.' ") and any(map(str.isdigit, value)):
            cure = "Fix it, or set --decimal or --thousands"
        cure += " (in Python, an argument of hdfe_dask.Csv)."
        if name not in self.computed:
            cure += f" If the column holds categories, write C({name})."
        raise BadBlock(next(lines, 0), f"Column {name!r}", f"holds {value!r}, which is not a number. {cure}")

    def _labels(self, raw: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Evidence]:
        if raw.null_count == len(raw):
            return raw.cast(pa.large_string()), Evidence()
        if (integers := _integers(raw)) is not None and pc.all(pc.equal(integers.cast(pa.string()), raw)).as_py():
            extremes = pc.min_max(integers).as_py()
            return integers, Evidence(real=max(-extremes["min"], extremes["max"]) <= 2**53, logical=False)
        column, legacy = self._clean(raw)
        distinct = pc.unique(column).drop_null()
        plain = plain_numbers(distinct, self.dialect.decimal, self.options.thousands)
        numeric = _all(pc.match_substring_regex(plain, _NUMBER)) and _all(pc.invert(_matches(plain, r"^(\+|-?0\d)")))
        return column, Evidence(
            integer=numeric and _integers(without_point(plain)) is not None,
            real=numeric and _all(pc.invert(_matches(plain, r"^-?\d{16}"))),
            logical=_all(pc.is_in(distinct, pa.array(TRUE + FALSE, distinct.type))),
            legacy=legacy,
        )


def plain_numbers(column: Any, decimal: str, thousands: str | None) -> Any:
    """Numbers rewritten with a decimal point and no grouping. A point that is not the mark stays no number."""
    if thousands:
        column = pc.replace_substring(column, thousands, "")
    if decimal == ",":
        column = pc.replace_substring(pc.replace_substring(column, ".", ".."), ",", ".")
    return pc.replace_substring(column, "\u2212", "-")


def without_point(column: Any) -> Any:
    """7.0 as 7: a column of integers is written so once it has a missing value."""
    return pc.replace_substring_regex(column, r"\.0*$", "")


def _integers(column: Any) -> Any:
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


def _matches(column: Any, pattern: str) -> Any:
    return pc.match_substring_regex(column, pattern)


def _all(flags: Any) -> bool:
    return bool(pc.all(flags, min_count=0).as_py())
