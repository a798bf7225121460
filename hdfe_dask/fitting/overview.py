"""A first look at a dataset's columns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.columns.clock import Clock
from hdfe_dask.columns.marks import is_text
from hdfe_dask.columns.spelling import Spelling
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import warn_of
from hdfe_dask.fitting.pinned import all_but_refused
from hdfe_dask.formula.settle import Moments
from hdfe_dask.partitioning.plan import absent_from
from hdfe_dask.partitioning.sketch import Sketch
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.sources.base import Part, Reader, Scan, Source, own_copy, shard_rows

_STATISTICS = ["type", "count", "missing", "distinct", "mean", "std", "min", "max"]


def first_rows(engine: Engine, source: Source, names: Sequence[str], count: int) -> pd.DataFrame:
    scan, reader = _opened(engine, source, names)
    parts, tables = scan.parts(reader.limit), [scan.schema.empty_table()]
    for at in range(len(parts)):
        if (wanted := count - sum(map(len, tables))) > 0:
            tables += engine.reduce("head", partial(_first, reader, wanted), parts.pick([at]))
    table = pa.concat_tables(table.cast(scan.schema) for table in tables)
    return pd.DataFrame({field.name: Spelling.of(field).index(table[field.name]) for field in scan.schema})


def describe(engine: Engine, source: Source, names: Sequence[str]) -> pd.DataFrame:
    with engine.tracker.stage("scan", steps=2):
        scan, reader = _opened(engine, source, names)
        found = engine.reduce("describe", partial(_summaries, reader), scan.parts(reader.limit))
    rows = {}
    for field in scan.schema:
        count, sketch, moments = found[field.name]
        rows[field.name] = [_kind(field, scan), count, scan.rows - count, min(round(sketch.levels), count)]
        spread = np.sqrt(moments.squares / (moments.count - 1)) if moments.count > 1 else np.nan
        rows[field.name] += [moments.mean, spread, moments.low, moments.high] if moments.count else [np.nan] * 4
    return pd.DataFrame.from_dict(rows, orient="index", columns=_STATISTICS)


def _opened(engine: Engine, source: Source, names: Sequence[str]) -> tuple[Scan, Reader]:
    scan, faults = all_but_refused(names, partial(source.scan, engine))
    warn_of([*scan.notes, *faults.values()])
    return scan, Reader(CPU, scan.schema, shard_rows(engine, scan.rows, 16 * len(scan.schema)))


def _kind(field: pa.Field, scan: Scan) -> str:
    if field.name in scan.categorical:
        return "categories"
    if (clock := Clock.of(field)) is not None:
        return "duration" if clock.is_span else "time"
    return "text" if is_text(field.type) else "true or false" if field.type == pa.bool_() else "number"


def _first(reader: Reader, count: int, part: Part) -> list[pa.Table]:
    found: list[pa.Table] = []
    for table in reader.batches(part, reader.schema.names):
        found.append(own_copy(table.slice(0, count - sum(map(len, found)))))
        if sum(map(len, found)) == count:
            break
    return found


def _summaries(reader: Reader, part: Part) -> Any:
    """By column: how many values are there, their sketch, and the moments of the finite numbers."""

    def summary(table: pa.Table, field: pa.Field) -> tuple[int, Sketch, Moments]:
        keys = CPU.tables.keys(table, [field.name], {})
        keys = keys if (absent := absent_from(CPU, keys, [field.name])) is None else keys.filter(~absent)
        is_number = not (is_text(field.type) or Clock.of(field))
        values = CPU.tables.numbers(table, field.name) if is_number and len(table) else np.empty(0)
        values = values[np.isfinite(values)]
        return len(keys), Sketch.of(CPU, CPU.tables.hash(keys)), Moments.of(values, np.ones(len(values)))

    found = None
    for table in reader.batches(part, reader.schema.names):
        own = {field.name: summary(table, field) for field in reader.schema}
        found = own if found is None else merge_all([found, own])
    return found or {field.name: summary(reader.schema.empty_table(), field) for field in reader.schema}
