"""What the folders and the footer of a Parquet file say of the values in each row group."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.columns.marks import is_text
from hdfe_dask.cpu.tables import storage_type
from hdfe_dask.errors import DataError
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.parquet import ParquetPart, RowGroup, open_parquet
from hdfe_dask.sources.schema import conform, plain_field

_UNITS = {"milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}


@dataclass(frozen=True)
class Bounds:
    """No value lies outside the two ``ends``. They have the column's type; but for text that varies, they are bytes."""

    ends: pa.ChunkedArray
    may_be_missing: bool
    is_constant: bool


def possible_rows(part: ParquetPart, schema: pa.Schema, may_hold: Callable[[dict[str, Bounds]], bool]) -> Host:
    """A mask of the rows whose row group passes a test. A file that its folders rule out is not opened."""
    found: list[bool] = []
    for file, run in itertools.groupby(part.groups, lambda group: group.file):
        groups = list(run)
        names = [name for name in schema.names if name in groups[0].from_folders]
        folders = conform(file.with_partition(pa.table({}), names, 2), schema, file.path)
        known = {name: Bounds(folders[name], bool(folders[name].null_count), True) for name in names}
        rest = [field for field in schema if field.name not in known]
        if not (is_possible := may_hold(known)) or not rest:
            found += [is_possible] * len(groups)
        else:
            found += [may_hold(known | own) for own in _of_footer(file, groups, rest)]
    return np.repeat(np.array(found, bool), [group.size for group in part.groups])


def integer_ranges(part: ParquetPart, schema: pa.Schema) -> list[tuple[int, dict[str, list[int]]]]:
    """Each row group's size, and the least and greatest value of those columns that are integers with none missing."""
    fields, found = [field for field in schema if pa.types.is_integer(field.type)], []
    for file, run in itertools.groupby(part.groups, lambda group: group.file):
        groups = list(run)
        for group, bounds in zip(groups, _of_footer(file, groups, fields), strict=True):
            known = (name for name, own in bounds.items() if not own.may_be_missing and name not in group.from_folders)
            found.append((group.size, {name: bounds[name].ends.to_pylist() for name in known}))
    return found


def _of_footer(file: DataFile, groups: list[RowGroup], fields: list[pa.Field]) -> list[dict[str, Bounds]]:
    found: list[dict[str, Bounds]] = [{} for _ in groups]
    with file.open(in_parts=True) as handle:
        reader = open_parquet(handle)
        paths = [reader.schema.column(at).path for at in range(len(reader.schema))]
        for field in fields:
            name = field.name if file.stored_as is None else file.stored_as.get(field.name)
            if paths.count(name) == 1 and reader.schema_arrow.names.count(name) == 1:
                kind = plain_field(reader.schema_arrow.field(name)).type
                for own, group in zip(found, groups, strict=True):
                    statistics = reader.metadata.row_group(group.number).column(paths.index(name)).statistics
                    if statistics is not None and (bounds := _bounds(statistics, group.rows, kind, field)):
                        own[field.name] = bounds
    return found


def _bounds(statistics: Any, rows: int, kind: pa.DataType, field: pa.Field) -> Bounds | None:
    """The file has the type ``kind``, and the data as a whole the ``field``'s. NaN is in no count and no range."""
    nulls = statistics.null_count if statistics.has_null_count else None
    if nulls == rows:
        return Bounds(pa.chunked_array([pa.nulls(2, field.type)]), True, True)
    if not statistics.has_min_max:
        return None
    physical, logical = statistics.physical_type, json.loads(statistics.logical_type.to_json())
    raw, types = [statistics.min_raw, statistics.max_raw], pa.types
    if physical == "BYTE_ARRAY" and is_text(kind) and kind == field.type:
        return Bounds(pa.chunked_array([raw], pa.large_binary()), nulls != 0, False)
    if physical in ("FLOAT", "DOUBLE", "BOOLEAN") or (physical in ("INT32", "INT64") and types.is_integer(kind)):
        ends = pa.array([statistics.min, statistics.max], kind)
    elif (physical, kind, logical["Type"]) == ("INT32", pa.date32(), "Date") or (
        physical == "INT64" and types.is_timestamp(kind) and _UNITS.get(logical.get("timeUnit")) == kind.unit
    ):
        ends = pa.array(raw, storage_type(kind)).view(kind)
    else:
        return None
    try:
        table = conform(pa.table({field.name: ends}), pa.schema([field]), "the footer")
    except DataError:
        return None
    may_be_missing = nulls != 0 or types.is_floating(kind)
    return Bounds(table[0], may_be_missing, not may_be_missing and raw[0] == raw[1])
