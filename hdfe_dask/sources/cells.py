"""Turns the fields of a block of delimited text into typed columns."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hdfe_dask.columns.text import NUMBER_LIKE, Dates
from hdfe_dask.cpu.text import swallowed_rows
from hdfe_dask.sources.dialect import FALSE, TRUE, Csv, Dialect
from hdfe_dask.sources.evidence import NUMBER, Evidence, integers
from hdfe_dask.sources.textfile import count_lines, decode

_CACHED_BYTES = 1 << 18
_IN_PYTHON = " (in Python, an argument of hdfe_dask.Csv)."


class BadBlock(Exception):
    """A fault in a block, ``line`` lines below its first."""

    def __init__(self, line: int, subject: str, fault: str) -> None:
        super().__init__(line, subject, fault)


@dataclass(frozen=True)
class BlockParser:
    """Parses ``numbers`` as float64. ``labels`` lose nothing until the whole column has been seen.

    Attributes:
        computed: the columns that must be numbers or dates, and ``dated`` those that must be dates.
    """

    dialect: Dialect
    options: Csv
    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    computed: frozenset[str]
    dated: frozenset[str]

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
            evidence[name] = Evidence(long=_is_long(columns[name]))
        for name in self.labels:
            columns[name], evidence[name] = self._labels(table[name])
            if name in self.dated and evidence[name].dates is None:
                self._refuse_dates(name, columns[name], text)
            if name in self.computed and evidence[name].kind(is_label=False) == pa.large_string():
                self._numbers(name, columns[name], text)
        return pa.table(columns), evidence, len(table)

    def swallowed(self, text: bytes) -> int | None:
        """The line on which a quotation mark opens a field that takes in whole rows, numbers and all."""
        fields, names, end = self.dialect.fields, self.dialect.names, 0
        numeric = [at for at, name in enumerate(names) if self.dialect.looks.get(name) == "numbers"]
        while fields.quoting != "none" and b'"' in text:
            start, end = swallowed_rows(np.frombuffer(text, np.uint8), ord(fields.delimiter), len(names), end)
            if start < 0:
                break
            lines = text[start:end].decode("latin-1").strip().split("\n")
            rows = [line.split(fields.delimiter) for line in (lines[0], lines[-1])]
            cells = [[row[at].strip(' "\r') for at in numeric if at < len(row)] for row in rows]
            if all(NUMBER_LIKE.fullmatch(cell) or cell in self.options.missing for row in cells for cell in row):
                return count_lines(text[:start])
        return None

    def quotes_text(self, text: bytes) -> bool:
        """Whether most lines have a field in quotation marks, so that their writer knew what these mean."""
        edge = re.escape(self.dialect.fields.delimiter).encode()
        return 2 * len(re.findall(rb'(?m)^(?:.*%b)?"[^"\n]*"(?:%b|\r?$)' % (edge, edge), text)) > count_lines(text)

    def _split(self, text: bytes, number_type: pa.DataType, on_bad_row: Any = None) -> pa.Table:
        wanted = {*self.numbers, *self.labels}
        names = [name if name in wanted else f"\0{at}" for at, name in enumerate(self.dialect.names)]
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(text) + 1 if on_bad_row else _CACHED_BYTES
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.dialect.fields.delimiter,
                quote_char=self.dialect.fields.quoting != "none" and '"',
                newlines_in_values=b'"' in text,
                invalid_row_handler=on_bad_row,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(self.numbers, number_type) | dict.fromkeys(self.labels, pa.binary()),
                include_columns=[*self.numbers, *self.labels],
                null_values=list(self.options.missing),
                decimal_point=self.dialect.decimal,
            ),
        ).combine_chunks()

    def _split_carefully(self, text: bytes) -> pa.Table:
        """Leave every field as text, and pass over blank rows of the wrong width."""
        blank = f' \t"\x1a{self.dialect.fields.delimiter}'
        try:
            return self._split(text, pa.binary(), lambda row: "error" if row.text.strip(blank) else "skip")
        except pa.ArrowInvalid:
            width = len(self.dialect.names)
            for line, fields in self._rows(text):
                if len(fields) != width and any(field.strip() for field in fields):
                    fault = f"has {len(fields)} fields, not {width}. Mend it; if it is last, the file may be cut short."
                    if self.dialect.fields.aligned:
                        fault += (
                            " Between aligned columns, no cell may be blank or hold a space outside quotation marks."
                        )
                    elif any('"' in field or "\n" in field for field in fields):
                        fault += (
                            f" It has quotation marks: if they are not doubled in fields, set --quoting{_IN_PYTHON}"
                        )
                    raise BadBlock(line, "The row", fault) from None
            raise BadBlock(
                0, "A row from here on", "has too many or too few fields. Look for a stray quotation mark."
            ) from None

    def _rows(self, text: bytes) -> Any:
        own, lines = self.dialect.fields, io.StringIO(text.decode("latin-1"), newline="")
        reader = csv.reader(
            lines, delimiter=own.delimiter, quoting=csv.QUOTE_NONE if own.quoting == "none" else csv.QUOTE_MINIMAL
        )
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
            missing = pc.or_kleene(missing, pc.match_substring_regex(column, f"^({'|'.join(whole)})([.,]0*)?$"))
        return (pc.if_else(missing, None, column) if pc.any(missing).as_py() else column), legacy

    def _numbers(self, name: str, column: pa.ChunkedArray, text: bytes) -> pa.ChunkedArray:
        plain = plain_numbers(column, self.dialect.decimal, self.options.thousands)
        for words, digit in ((TRUE, "1"), (FALSE, "0")):
            plain = pc.if_else(pc.is_in(plain, pa.array(words, plain.type)), digit, plain)
        plain = pc.replace_substring_regex(plain, r"^([-+]?\d*\.\d*)[dD]([-+]\d+)$", r"\1e\2")  # as Fortran writes it
        bad = pc.index(pc.match_substring_regex(plain, NUMBER), False).as_py()
        if bad < 0:
            return plain.cast(pa.float64())
        value, cure = column[bad].as_py(), "Fix it, or list it in --na-values" + _IN_PYTHON
        if re.match(r"\d+[-/.]\w+[-/.]\d+( |T|$)", value):
            cure = "Write all of a column's dates with the year first, as in 2020-04-01."
        elif any(mark in value for mark in ",.' ") and any(map(str.isdigit, value)):
            cure = "Fix it, or set --decimal or --thousands" + _IN_PYTHON
        raise self._bad_value(name, value, text, f"a number. {cure}")

    def _refuse_dates(self, name: str, column: pa.ChunkedArray, text: bytes) -> None:
        values = pc.unique(column).drop_null()
        while len(values) > 1 and (
            bad := [own for own in (values[: len(values) // 2], values[len(values) // 2 :]) if not Dates.of(own)]
        ):
            values = bad[0]
        fault = "a date like the others, with a zone or without"
        raise self._bad_value(name, values[-1].as_py(), text, f"{fault}. Fix it, or list it in --na-values{_IN_PYTHON}")

    def _bad_value(self, name: str, value: str, text: bytes, fault: str) -> BadBlock:
        at = self.dialect.names.index(name)
        lines = (
            n for n, row in self._rows(text) if at < len(row) and decode(row[at].encode("latin-1")).strip(' "') == value
        )
        cure = f" If the column holds categories, write C({name})." * (name not in self.computed)
        return BadBlock(next(lines, 0), f"Column {name!r}", f"holds {value!r}, which is not {fault}{cure}")

    def _labels(self, raw: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Evidence]:
        whole, marks = None if self.options.extra_missing else integers(raw), frozenset[str]()
        is_missing = pc.is_in(raw if whole is None else raw[:0], pa.array(self.options.missing, pa.binary()))
        if pc.any(is_missing).as_py():
            words = map(decode, pc.unique(raw.filter(is_missing)).to_pylist())
            raw, marks = (
                pc.if_else(is_missing, None, raw),
                frozenset(word for word in words if word.lstrip(".").isalpha()) - {*self.options.extra_missing},
            )
        if raw.null_count == len(raw):
            return raw.cast(pa.large_string()), Evidence(marks=marks)
        whole = integers(raw) if whole is None else whole
        if whole is not None and pc.all(pc.equal(whole.cast(pa.string()), raw)).as_py():
            least, most = pc.min_max(whole).as_py().values()
            usual = pc.count_distinct(whole[:1000]).as_py()
            return whole, Evidence(real=max(-least, most) <= 2**53, logical=False, dates=None, marks=marks, usual=usual)
        column, legacy = self._clean(raw)
        distinct = pc.unique(column).drop_null()
        found = Evidence.of(distinct, plain_numbers(distinct, self.dialect.decimal, self.options.thousands))
        return column, replace(found, legacy=legacy, marks=marks)


def _is_long(column: pa.ChunkedArray) -> bool:
    if all(abs(end or 0) < 2.0**53 for end in pc.min_max(column).as_py().values()):
        return False
    sizes = np.abs(column.to_numpy())
    return bool(((sizes >= 2.0**53) & (sizes < np.inf)).any())


def plain_numbers(column: Any, decimal: str, thousands: str | None) -> Any:
    """Numbers rewritten with a decimal point and no grouping. A point that is not the mark stays no number."""
    if thousands:
        column = pc.replace_substring(column, thousands, "")
    if decimal == ",":
        column = pc.replace_substring(pc.replace_substring(column, ".", ".."), ",", ".")
    return pc.replace_substring(column, "\u2212", "-")
