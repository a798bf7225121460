"""Delimited text. It is parsed once, in blocks, and held, because a column's type depends on all of its rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.columns.text import as_times
from hdfe_dask.errors import DataError, listed
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.sources.base import FilePart, Needs, Scan, TablePart
from hdfe_dask.sources.cells import BadBlock, BlockParser, plain_numbers
from hdfe_dask.sources.copies import copy_notes
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.dialect import Csv, Dialect, has_escapes, sniff
from hdfe_dask.sources.evidence import Evidence, without_point
from hdfe_dask.sources.files import FileSource
from hdfe_dask.sources.schema import unify
from hdfe_dask.sources.textfile import count_lines, line_start, open_text

_BLOCK_BYTES = 24 << 20
_NO_QUOTES = "if no field is quoted pass --quoting none (in Python, an argument of hdfe_dask.Csv)."


@dataclass(frozen=True)
class _Span:
    """The lines of a file that start in a range of bytes, or with no range all of them."""

    file: DataFile
    parser: BlockParser
    columns: tuple[str, ...]
    block_bytes: int
    bounds: tuple[int, int] | None
    number: int

    @property
    def files(self) -> list[DataFile]:
        return [self.file]

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        for _, block in _parse_span(self):
            yield from block.read(schema, limit) if block else ()


@dataclass(frozen=True)
class _Report:
    """
    Attributes:
        torn: whether the block ends inside quotes: the next one then began inside a field.
        quoting: the way of quoting that the block calls for, if it is not the one that it was read with.
        doubt: a note on how it was read.
    """

    path: str
    rows: int
    lines: int
    evidence: dict[str, Evidence]
    fault: tuple[int, str, str] | None = None
    torn: bool = False
    first_line: int | None = None
    span: int = 0
    quoting: str | None = None
    doubt: str | None = None


@dataclass(frozen=True)
class _Block:
    """Parsed rows, whose labels stay text until `Reader` asks for them in the type that the whole column has."""

    rows: TablePart
    decimal: str
    thousands: str | None

    @property
    def size(self) -> int:
        return self.rows.size

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        for ((origin, table),) in self.rows.read(schema, limit):
            yield [(origin, pa.table({field.name: self._typed(table[field.name], field.type) for field in schema}))]

    def _typed(self, column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
        if column.type == pa.int64() and kind == pa.float64():
            return column.cast(kind, safe=False)
        if column.type != pa.large_string() or kind == pa.large_string():
            return column
        if pa.types.is_temporal(kind):
            return as_times(column, kind)
        if kind == pa.bool_():
            return pc.utf8_lower(column).cast(kind)
        plain = plain_numbers(column, self.decimal, self.thousands)
        return (without_point(plain) if kind != pa.float64() else plain).cast(kind)


@dataclass(frozen=True)
class CsvSource(FileSource):
    options: Csv

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        files = self.listing.files
        sniffed = engine.collect("headers", partial(sniff, options=self.options, wanted=some), engine.hold(files))
        headers = (_header(file, dialect) for file, dialect in zip(files, sniffed, strict=True) if dialect is not None)
        return list(dict.fromkeys(name for header in headers for name in header.names if name))

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        files = self.listing.files
        sniffed = engine.collect(
            "headers", partial(sniff, options=self.options, wanted=needs.columns), engine.hold(files)
        )
        dialects = [(file, dialect) for file, dialect in zip(files, sniffed, strict=True) if dialect is not None]
        if not dialects:
            raise DataError(f"There are no rows in {', '.join(self.listing.roots)}.")
        headers = [(file.path, _header(file, dialect)) for file, dialect in dialects]
        needs.check(dict.fromkeys(name for _, header in headers for name in header.names if name), "the data")
        from_folders = unify(headers, needs.columns)
        looks = {name: look for _, dialect in reversed(dialects) for name, look in dialect.looks.items()}
        reading = _Reading(self.options, needs, looks, {file.path: (file, dialect) for file, dialect in dialects})
        spans, reports, parts = _parse(engine, reading)
        while reading.revise(reports):
            engine.release(parts)
            spans, reports, parts = _parse(engine, reading)
        _raise_first_fault(reports)

        kinds = {field.name: field.type for field in from_folders}
        notes = [
            *self.listing.notes,
            *copy_notes([f for f, _ in dialects], (d.digest for _, d in dialects)),
            *reading.notes,
            *dict.fromkeys(report.doubt for report in reports if report.doubt),
        ]
        if odd := [file.path for file, dialect in dialects if dialect.has_odd_row_names]:
            notes.append(
                f"In {listed(odd, 3)}, the header names one field too few, so the first was taken for row names, as in "
                "R. If another name is missing, add it."
            )
        for name in (name for name in needs.columns if any(name in dialect.names for _, dialect in dialects)):
            evidence = _evidence(reports, name)
            kinds[name] = pa.float64() if name in reading.numbers else evidence.kind(reading.is_label(name))
            notes += evidence.notes(name, kinds[name]) if reading.is_label(name) or kinds[name] != pa.float64() else []
            if name in needs.numbers and kinds[name] == pa.large_string():
                raise DataError(
                    f"Column {name!r} serves as both a number and a label, but as a label it must stay text, as its "
                    "leading zeros or its digits matter. Store a plain numeric copy under another name, and "
                    "compute with that."
                )
        sizes = [0] * len(spans)
        for report in reports:
            sizes[report.span] += report.rows
        again: list[tuple[FilePart, int]] = list(zip(spans, sizes, strict=True))
        return Scan(
            schema=pa.schema(kinds),
            rows=sum(sizes),
            parts=lambda rows: parts,
            notes=tuple(notes),
            padded=frozenset(n for n, kind in kinds.items() if kind == pa.large_string() and looks.get(n) == "numbers"),
            is_held=True,
            rereadable=lambda rows: again,
        )


class _Reading:
    """How the files are parsed. It starts from what their heads show, and is revised if later rows contradict that.

    Attributes:
        numbers: the columns that are parsed as float64, since they look like numbers and name no levels.
        whole: the files that are parsed from start to end by one task.
    """

    def __init__(
        self, options: Csv, needs: Needs, looks: dict[str, str], files: dict[str, tuple[DataFile, Dialect]]
    ) -> None:
        self.options, self.needs, self.files, self._looks = options, needs, files, looks
        self.numbers = {name for name, look in looks.items() if look == "numbers" and name not in needs.labels}
        self.whole, self.notes = set[str](), list[str]()
        self._tried = {path: {dialect.fields.quoting} for path, (_, dialect) in files.items()}

    def is_label(self, name: str) -> bool:
        return name in self.needs.labels or (name not in self.needs.numbers and self._looks.get(name) != "numbers")

    def parser(self, dialect: Dialect) -> BlockParser:
        stored = [name for name in self.needs.columns if name in dialect.names]
        numbers, labels = (tuple(name for name in stored if (name in self.numbers) == side) for side in (True, False))
        dated = {name for name, look in self._looks.items() if look == "dates"} - (
            self.needs.labels - self.needs.numbers
        )
        computed = self.needs.numbers | {name for name in labels if not self.is_label(name)}
        return BlockParser(dialect, self.options, numbers, labels, computed, frozenset(dated))

    def revise(self, reports: list[_Report]) -> bool:
        """Whether the files must be parsed again."""
        torn = {report.path for report in reports if report.torn} - self.whole
        asked = {r.path: r.quoting for r in reversed(reports) if r.quoting and r.quoting not in self._tried[r.path]}
        asked = {path: quoting for path, quoting in asked.items() if path not in torn}
        for path, quoting in asked.items():
            file, dialect = self.files[path]
            self.files[path] = file, replace(dialect, fields=replace(dialect.fields, quoting=quoting))
            self._tried[path].add(quoting)
            self.notes += [
                f"In {path}, a quotation mark would have made one field of several rows, so all were read as plain "
                "characters; --quoting says otherwise."
            ] * (quoting == "none")
        long = {name for report in reports for name, found in report.evidence.items() if found.long}
        self.whole, self.numbers = self.whole | torn, self.numbers - long
        return bool(torn or asked or long)


def _evidence(reports: list[_Report], name: str) -> Evidence:
    by_file = itertools.groupby(reports, lambda report: report.path)
    return Evidence.merge([Evidence.merge([r.evidence.get(name, Evidence()) for r in own], True) for _, own in by_file])


def _header(file: DataFile, dialect: Dialect) -> pa.Schema:
    folders = [(name, value.type) for name, value in file.partition.items() if name not in dialect.names]
    return pa.schema([*((name, pa.null()) for name in dialect.names), *folders])


def _parse(engine: Engine, reading: _Reading) -> tuple[list[_Span], list[_Report], Held[Any]]:
    size, columns = min(_BLOCK_BYTES, engine.capacity.task_bytes // 12), reading.needs.columns
    spans: list[_Span] = []
    for file, dialect in reading.files.values():
        parser = reading.parser(dialect)
        if dialect.seekable and file.path not in reading.whole:
            starts = range(parser.dialect.start, file.size, size)
            spans += [
                _Span(file, parser, columns, size, (start, start + size), at)
                for at, start in enumerate(starts, len(spans))
            ]
        else:
            spans.append(_Span(file, parser, columns, size, None, len(spans)))
    reports, parts = engine.expand("parse", _parse_span, engine.hold(spans))
    return spans, engine.fetch(reports), parts


def _parse_span(span: _Span) -> Iterator[tuple[_Report, _Block | None]]:
    dialect, path = span.parser.dialect, span.file.path
    first_line = dialect.line if span.bounds is None or span.bounds[0] == dialect.start else None
    for written in _texts(span):
        is_closed, text = dialect.fields.record_end(written) == len(written), dialect.fields.plain(written)
        if not is_closed and span.bounds is not None:
            yield _Report(path, 0, 0, {}, torn=True), None
            return
        is_open = span.parser.options.quoting is None
        may_escape = is_open and dialect.fields.quoting == "doubled" and b"\\" in written and b'\\"' in written
        retry = None
        try:
            if not is_closed:
                line = count_lines(written[: dialect.fields.record_end(written)])
                raise BadBlock(line, "A quotation mark", f"is never closed. Close it, or {_NO_QUOTES}")
            stray = span.parser.swallowed(text) if is_open else None
            if stray is not None and not span.parser.quotes_text(text):
                retry = "none"
                raise BadBlock(
                    stray, "A quotation mark", f"makes one field of several rows. Remove it, or {_NO_QUOTES}"
                )
            table, evidence, rows = span.parser.parse(text)
        except BadBlock as bad:
            retry = "backslash" if may_escape else retry
            yield _Report(path, 0, 0, {}, bad.args, first_line=first_line, quoting=retry), None
            return
        block = TablePart(path, span.file.with_partition(table, span.columns, rows))
        quoting = "backslash" if may_escape and has_escapes(written) else None
        doubt = f"In {path}, a quoted field holds lines that look like rows. They were read as text; {_NO_QUOTES}"
        report = _Report(
            path,
            rows,
            count_lines(text),
            evidence,
            first_line=first_line,
            span=span.number,
            quoting=quoting,
            doubt=None if stray is None else doubt,
        )
        yield report, _Block(block, dialect.decimal, span.parser.options.thousands)
        first_line = None


def _texts(span: _Span) -> Iterator[bytes]:
    """Blocks of whole lines."""
    file, dialect = span.file, span.parser.dialect
    with open_text(file, span.parser.options.encoding) as (stream, _):
        if span.bounds is None:
            stream.read(dialect.start)
            yield from dialect.fields.blocks(stream, span.block_bytes)
            return
        start = dialect.start if span.bounds[0] == dialect.start else line_start(stream, span.bounds[0], file.size)
        stop = line_start(stream, span.bounds[1], file.size)
        stream.seek(start)
        text = stream.read(stop - start)
    if stop == file.size:
        text = text.rstrip(b"\x1a") + b"\n"
    if text:
        yield text


def _raise_first_fault(reports: list[_Report]) -> None:
    line = 0
    for report in reports:
        line = report.first_line or line
        if report.fault is not None:
            offset, subject, fault = report.fault
            raise DataError(f"{subject} in {report.path}, line {line + offset:,}, {fault}")
        line += report.lines
