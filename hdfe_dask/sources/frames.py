"""pandas, Polars, Arrow, cuDF and Dask tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from hdfe_dask.backend import Backend
from hdfe_dask.columns.text import decimals
from hdfe_dask.errors import DataError
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.sources.base import Needs, Part, Scan, Shape, Source, TablePart, even_step, held_scan, own_copy
from hdfe_dask.sources.device_frames import cudf_part
from hdfe_dask.sources.schema import categorical_columns, observed_schema, unify

_ORIGIN = "the table"
_WITNESS_ROWS = 1000


def frame_source(data: Any) -> Source | None:
    if library(data) in ("dask", "dask_expr", "dask_cudf") and hasattr(data, "columns"):
        return DaskSource(data)
    if library(data) == "cudf" and hasattr(data, "columns"):
        return CudfSource(data)
    is_polars = library(data) == "polars" and hasattr(data, "collect_schema") and not hasattr(data, "collect")
    return FrameSource(data) if is_polars or isinstance(data, (pd.DataFrame, pa.Table, pa.RecordBatch)) else None


@dataclass(frozen=True, eq=False)
class _TableSource(Source):
    frame: Any
    witness: pd.DataFrame | None = None

    def changed(self) -> bool:
        return self.witness is not None and not self.witness.equals(_some_numbers(self.frame))

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return list(map(str, self.frame.columns)) if isinstance(self.frame, pd.DataFrame) else _names(self.frame)

    def readable(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return _names(self.frame)

    def snapshot(self) -> Source:
        """pandas and Polars copy only what is written to later; Arrow's tables cannot change.

        A write to a NumPy array that a table was built on goes past that, so some rows are kept to show it.
        """
        if isinstance(self.frame, pd.DataFrame):
            return replace(self, frame=self.frame.copy(deep=False), witness=_some_numbers(self.frame))
        copy = getattr(self.frame, "clone", None) or getattr(self.frame, "copy", None)
        return self if copy is None else replace(self, frame=copy())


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

    @property
    def repeatable(self) -> bool:
        return False

    def chosen(self, needs: Needs) -> Any:
        needs.check(_names(self.frame), _ORIGIN)
        return self.frame[[name for name in self.frame.columns if str(name) in needs.columns]]

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        convert = partial(_partition, engine.backend, needs.columns)
        return _held(engine, needs, *engine.adopt("compute", convert, self.chosen(needs).to_delayed()))


class CudfSource(_TableSource):
    def scan(self, engine: Engine, needs: Needs) -> Scan:
        needs.check(_names(self.frame), _ORIGIN)
        convert = partial(_partition, engine.backend, needs.columns)
        whole = engine.hold([_cudf_columns(self.frame, needs.columns)])
        return _held(engine, needs, *engine.expand("convert", lambda frame: [convert(frame)], whole))


def frame_table(frame: Any, needs: Needs) -> pa.Table:
    """The needed columns of a table in memory, on the host."""
    needs.check(_names(frame), _ORIGIN)
    if library(frame) == "cudf":
        return _cudf_columns(frame, needs.columns).to_arrow(preserve_index=False)
    return _to_arrow(frame, needs.columns)


def _held(engine: Engine, needs: Needs, shapes: Held[Shape], parts: Held[Part]) -> Scan:
    found = [replace(shape, origin=f"partition {at}") for at, shape in enumerate(engine.fetch(shapes))]
    return held_scan(found, parts, needs)


def _some_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[:: len(frame) // _WITNESS_ROWS + 1].select_dtypes(["number", "bool"]).copy()


def library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _names(frame: Any) -> list[str]:
    if isinstance(frame, (pa.Table, pa.RecordBatch)):
        return list(frame.column_names)
    if hasattr(frame, "collect_schema"):
        return list(frame.collect_schema().names())
    own = (
        getattr(frame, "_meta", frame) if hasattr(frame, "to_delayed") else frame
    )  # a Dask table's index does not tell its levels
    levels = getattr(getattr(own, "index", None), "names", [])
    return [*map(str, frame.columns), *(str(name) for name in levels if name is not None and name not in frame.columns)]


def require_distinct(names: list[str], columns: Sequence[str]) -> None:
    for name in (name for name in columns if names.count(name) > 1):
        raise DataError(f"The table has more than one column named {name!r}. Rename or drop the others.")


def _to_arrow(frame: Any, columns: tuple[str, ...]) -> pa.Table:
    require_distinct(names := _names(frame), columns)
    if isinstance(frame, (pa.Table, pa.RecordBatch)):
        return pa.table(frame.select(columns))
    if hasattr(frame, "collect_schema"):
        return polars_table(polars_columns(frame, columns))
    places = {name: names.index(name) for name in columns}
    series = {
        n: frame.iloc[:, at] if at < frame.shape[1] else frame.index.get_level_values(n) for n, at in places.items()
    }
    return pa.table({name: pandas_column(values, name) for name, values in series.items()})


def pandas_column(series: Any, name: str) -> Any:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.array.to_dense()
    elif isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.categories.dtype == object:
        codes, values = series.array.codes, pandas_column(series.dtype.categories, name)
        return pa.DictionaryArray.from_arrays(codes, values, mask=codes < 0, ordered=series.dtype.ordered)
    try:
        try:
            return pa.array(series, from_pandas=True)
        except (OverflowError, pa.ArrowInvalid):
            if pd.api.types.infer_dtype(series, skipna=True) not in ("integer", "integer-na"):
                raise
            return pa.array([None if pd.isna(x) else Decimal(int(x)) for x in series], pa.decimal256(76, 0))
    except (pa.ArrowException, TypeError, OverflowError) as error:
        raise DataError(
            f"Column {name!r} does not hold values of one plain type ({error}). Convert it with "
            "pandas.to_numeric if it holds numbers, or with .astype(str) if it holds labels."
        ) from None


def polars_columns(frame: Any, columns: Sequence[str]) -> Any:
    """A Polars Categorical sorts by value; only an Enum declares an order."""
    import polars as pl

    chosen = frame.select(pl.nth(list(map(frame.collect_schema().names().index, columns))))
    return chosen.with_columns(pl.col(pl.Categorical).cast(pl.String))


def polars_table(frame: Any) -> pa.Table:
    """Arrow has no integers of 128 bits."""
    long = {name for name, kind in frame.schema.items() if str(kind).endswith("Int128")}
    return pa.table(
        {
            own.name: decimals(own.cast(str).to_arrow(), 0) if own.name in long else own.to_arrow()
            for own in frame.get_columns()
        }
    )


def _cudf_columns(frame: Any, columns: Sequence[str]) -> Any:
    return (frame if set(columns) <= set(frame.columns) else frame.reset_index())[list(columns)]


def _partition(backend: Backend, columns: tuple[str, ...], frame: Any) -> tuple[Shape, Part]:
    if library(frame) == "cudf":
        return cudf_part(backend, _cudf_columns(frame, columns), _ORIGIN)
    table = _to_arrow(frame, columns)
    return Shape.of(_ORIGIN, table), TablePart(_ORIGIN, table)


class _Slice(TablePart):
    """Rows where they lie in the caller's table, of which only they are sent, counted or spilled."""

    def __reduce__(self) -> tuple[Any, ...]:
        return TablePart, (self.origin, own_copy(self.table))


def _slices(engine: Engine, table: pa.Table, rows: int) -> Held[Part]:
    step = even_step(len(table), rows)
    slices = (table.slice(start, step) for start in range(0, len(table), step))
    return engine.hold([_Slice(_ORIGIN, own) for own in slices])
