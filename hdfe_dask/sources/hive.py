"""Folders named ``name=value``, which give each of their files a column."""

from __future__ import annotations

import re
from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa

from hdfe_dask.columns.text import Dates, as_times
from hdfe_dask.sources.datafile import DataFile

_NULL = "__HIVE_DEFAULT_PARTITION__"
_NULL_IN_TEXT = frozenset({"NULL", "null"})
_NULL_IN_NUMBERS = _NULL_IN_TEXT | {"", "None", "NA", "<NA>", "nan", "NaN", "NaT", "\\N"}
_INTEGER = re.compile(r"-?(0|[1-9]\d{0,17})")
_DECIMAL = re.compile(r"-?((0|[1-9]\d{0,14})(\.\d+)?|inf|Inf|Infinity)")


def type_partitions(files: Sequence[DataFile]) -> list[str]:
    """Fill in each file's ``partition``, and return notes."""
    texts = [dict(part.split("=", 1) for part in file.path.split("/")[:-1] if "=" in part) for file in files]
    notes = []
    for name in dict.fromkeys(name for found in texts for name in found):
        written = {unquote(found[name]) for found in texts if name in found} - {_NULL}
        kind = _kind(written - _NULL_IN_NUMBERS)
        missing = written & (_NULL_IN_TEXT if kind == pa.large_string() else _NULL_IN_NUMBERS)
        notes += [f"The folders named {name}={word} were read as missing." for word in sorted(missing)]
        words = sorted(written - missing)
        column = pa.array(words, pa.large_string())
        values = dict(
            zip(words, as_times(column, kind) if pa.types.is_temporal(kind) else column.cast(kind), strict=True)
        )
        for file, found in zip(files, texts, strict=True):
            if name in found:
                file.partition[unquote(name)] = values.get(unquote(found[name]), pa.scalar(None, kind))
    return notes


def _kind(values: set[str]) -> pa.DataType:
    """Numbers only if all are written as such, and codes such as 1.1 and 1.10 stay apart."""
    if values and all(map(_INTEGER.fullmatch, values)):
        return pa.int64()
    if values and all(map(_DECIMAL.fullmatch, values)):
        fractions = [float(value) for value in values if float(value) % 1 > 0]
        return pa.float64() if len(set(fractions)) == len(fractions) else pa.large_string()
    if values and values <= {"true", "false", "True", "False", "TRUE", "FALSE"}:
        return pa.bool_()
    dates = Dates.of(pa.array(list(values), pa.large_string())) if values else None
    return pa.large_string() if dates is None else dates.kind
