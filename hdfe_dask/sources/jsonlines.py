"""JSON Lines: an object on each line. A key that a line lacks is missing there, and ISO dates are dates."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from hdfe_dask.errors import DataError
from hdfe_dask.sources.chunked import ChunkedSource, Outline
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.frames import pandas_column
from hdfe_dask.sources.textfile import count_lines, line_start, open_text

_BLOCK_BYTES = 16 << 20
_HEAD_BYTES = 1 << 18
_KINDS = {b'"': pa.large_string(), b"t": pa.bool_(), b"f": pa.bool_()}


class JsonSource(ChunkedSource):
    is_typed = False

    @staticmethod
    def outline(file: DataFile) -> Outline:
        with open_text(file, None) as (stream, is_plain):
            head = next(_blocks(stream, _HEAD_BYTES), b"")
        rows = _rows(file, head, 0)
        if len(rows) == 1 and rows[0] and all(isinstance(value, (dict, list)) for value in rows[0].values()):
            raise DataError(f"{file.path} is one JSON document. Write it as JSON Lines, with an object for each row.")
        names = list(dict.fromkeys(name for row in rows for name in row))
        return Outline(names, range(0, file.size, _BLOCK_BYTES) if is_plain else [None])

    @staticmethod
    def chunks(file: DataFile, piece: int | None, columns: list[str]) -> Iterator[pa.Table]:
        with open_text(file, None) as (stream, _):
            start, blocks = 0, _blocks(stream, _BLOCK_BYTES)
            if piece is not None:
                start, stop = (
                    offset and line_start(stream, offset, file.size) for offset in (piece, piece + _BLOCK_BYTES)
                )
                stream.seek(start)
                blocks = iter([stream.read(stop - start)])
            for text in blocks:
                if text.strip():
                    yield _quickly(text, columns) or _carefully(file, _rows(file, text, start), columns)
                start += len(text)


def _blocks(stream: Any, size: int) -> Iterator[bytes]:
    rest = b""
    while more := stream.read(size):
        whole, newline, rest = (rest + more).rpartition(b"\n")
        yield from [whole + newline] * bool(newline)
    yield rest


def _quickly(text: bytes, columns: list[str]) -> pa.Table | None:
    """By Arrow, with each column's type taken from its first value. None if that fails, or could lose digits."""
    firsts = {name: re.search(rb'"%s"\s*:\s*([^n\s])' % re.escape(name.encode()), text) for name in columns}
    fractions = {
        name
        for name, first in firsts.items()
        if not first or re.match(rb"-?\d*[.eENI]", text[first.start(1) : first.start(1) + 40])
    }
    for real in (fractions, set(columns)):
        kinds = {
            name: _KINDS.get(first[1] if first else b"", pa.float64() if name in real else pa.int64())
            for name, first in firsts.items()
        }
        with suppress(pa.ArrowException):
            table = pyarrow.json.read_json(
                pa.BufferReader(text),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
                pyarrow.json.ParseOptions(pa.schema(kinds), unexpected_field_behavior="ignore"),
            )
            table.validate(full=True)
            sizes = (pc.max(pc.abs(table[name])).as_py() or 0 for name in columns if kinds[name] == pa.float64())
            return None if any(2**53 <= size < float("inf") for size in sizes) else table
    return None


def _rows(file: DataFile, text: bytes, start: int) -> list[dict[str, Any]]:
    """Those of a block that begins at the offset ``start``."""
    rows = []
    for number, line in enumerate(text.removeprefix(codecs.BOM_UTF8).split(b"\n")):
        try:
            rows += [json.loads(line)] if line.strip() else []
            if line.strip() and not isinstance(rows[-1], dict):
                raise ValueError("it is not an object")
        except (ValueError, RecursionError) as error:
            with open_text(file, None) as (stream, _):
                before = sum(
                    count_lines(stream.read(min(_BLOCK_BYTES, start - at))) for at in range(0, start, _BLOCK_BYTES)
                )
            raise DataError(
                f"Line {before + number + 1:,} of {file.path} is not one whole JSON object "
                f"({getattr(error, 'msg', error)}). Mend it; if it is last, the file may be cut short."
            ) from None
    return rows


def _carefully(file: DataFile, rows: list[dict[str, Any]], columns: list[str]) -> pa.Table:
    table = {}
    for name in columns:
        values = [row.get(name) for row in rows]
        words = [value for value in values if isinstance(value, str)]
        if words and any(isinstance(value, (int, float)) for value in values):
            raise DataError(
                f"Column {name!r} in {file.path} holds numbers, but also text such as {words[0]!r}. Write null for a "
                "missing value, or all of a label's values as text."
            )
        table[name] = pandas_column(pd.Series(values, dtype=object), name)
    return pa.table(table)
