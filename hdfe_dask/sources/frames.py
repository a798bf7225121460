"""pandas, Polars, Arrow, cuDF and Dask tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.backend import Backend
from hdfe_dask.errors import DataError
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.sources.base import Needs, Part, Scan, Source, TablePart, even_step
from hdfe_dask.sources.device_frames import cudf_part
from hdfe_dask.sources.schema import categorical_columns, observed_schema, unify

_ORIGIN = "the table"


def frame_source(data: Any) -> Source:
    if _library(data) in ("dask", "dask_expr", "dask_cudf") and hasattr(data, "columns"):
        return DaskSource(data)
    if _library(data) == "cudf" and hasattr(data, "columns"):
        return CudfSource(data)
    if isinstance(data, (pd.DataFrame, pa.Table, pa.RecordBatch)) or hasattr(data, "collect_schema"):
        return FrameSource(data)
    raise DataError(
        f"data cannot be a {type(data).__name__}. "
        "Pass a path, a list of paths, or a pandas, Polars, Arrow, cuDF or Dask table."
    )


@dataclass(frozen=True, eq=False)
class _TableSource(Source):
    frame: Any

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return list(map(str, self.frame.columns)) if isinstance(self.frame, pd.DataFrame) else _names(self.frame)


class FrameSource(_TableSource):
    """A table in the caller's memory. Numeric columns are used where they lie."""

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        table = frame_table(self.frame, needs)
        return Scan(
            schema=unify([(_ORIGIN, observed_schema(table))], needs.columns),
            rows=len(table),
            parts=partial(_slices, engine, table),
            categorical=categorical_columns([table.schema]),
        )


class DaskSource(_TableSource):
    """A lazy table. It is computed once and held, since it may be costly or give other rows the next time."""

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        needs.check(_names(self.frame), _ORIGIN)
        chosen = self.frame[[name for name in self.frame.columns if str(name) in needs.columns]]
        return _held(
            engine,
            needs,
            *engine.adopt("compute", partial(_partition, engine.backend, needs.columns), chosen.to_delayed()),
        )


class CudfSource(_TableSource):
    def scan(self, engine: Engine, needs: Needs) -> Scan:
        needs.check(_names(self.frame), _ORIGIN)
        convert = partial(_partition, engine.backend, needs.columns)
        whole = engine.hold([self.frame[list(needs.columns)]])
        return _held(engine, needs, *engine.expand("convert", lambda frame: [convert(frame)], whole))


def frame_table(frame: Any, needs: Needs) -> pa.Table:
    """The needed columns of a table in memory, on the host."""
    needs.check(_names(frame), _ORIGIN)
    if _library(frame) == "cudf":
        return frame[list(needs.columns)].to_arrow(preserve_index=False)
    return _to_arrow(frame, needs.columns)


def _held(engine: Engine, needs: Needs, shapes: Held[tuple[pa.Schema, int]], parts: Held[Part]) -> Scan:
    found = engine.fetch(shapes)
    schemas = [(f"partition {i}", schema) for i, (schema, _) in enumerate(found)]
    return Scan(
        schema=unify(schemas, needs.columns),
        rows=sum(rows for _, rows in found),
        parts=lambda rows: parts,
        categorical=categorical_columns(schema for _, schema in schemas),
    )


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _names(frame: Any) -> list[str]:
    if isinstance(frame, (pa.Table, pa.RecordBatch)):
        return list(frame.column_names)
    if hasattr(frame, "collect_schema"):
        return list(frame.collect_schema().names())
    levels = frame.index.names if isinstance(frame, pd.DataFrame) else []
    return [*map(str, frame.columns), *(str(name) for name in levels if name is not None and name not in frame.columns)]


def _to_arrow(frame: Any, columns: tuple[str, ...]) -> pa.Table:
    names = _names(frame)
    for name in columns:
        if names.count(name) > 1:
            raise DataError(f"The table has more than one column named {name!r}. Rename or drop the others.")
    if isinstance(frame, (pa.Table, pa.RecordBatch)):
        return pa.table(frame.select(columns))
    if hasattr(frame, "collect_schema"):
        import polars as pl

        # A Polars Categorical sorts by value; only an Enum declares an order.
        chosen = frame.lazy().select(pl.nth([names.index(name) for name in columns]))
        return chosen.with_columns(pl.col(pl.Categorical).cast(pl.String)).collect().to_arrow()
    table = {}
    for name in columns:
        at = names.index(name)
        series = frame.iloc[:, at] if at < frame.shape[1] else frame.index.get_level_values(name)
        try:
            table[name] = pa.array(series, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError) as error:
            raise DataError(
                f"Column {name!r} does not hold values of one plain type ({error}). Convert it with "
                "pandas.to_numeric if it holds numbers, or with .astype(str) if it holds labels."
            ) from None
    return pa.table(table)


def _partition(backend: Backend, columns: tuple[str, ...], frame: Any) -> tuple[tuple[pa.Schema, int], Part]:
    if _library(frame) == "cudf":
        return cudf_part(backend, frame, columns, _ORIGIN)
    table = _to_arrow(frame, columns)
    return (observed_schema(table), len(table)), TablePart(_ORIGIN, table)


def _slices(engine: Engine, table: pa.Table, rows: int) -> Held[Part]:
    step = even_step(len(table), rows)
    slices = [table.slice(start, step) for start in range(0, len(table), step)]
    if engine.scheduler != "threads":  # a slice would be pickled with all of its parent's buffers
        slices = [piece.take(np.arange(len(piece))) for piece in slices]
    return engine.hold([TablePart(_ORIGIN, piece) for piece in slices])
