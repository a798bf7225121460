"""Brings Parquet files and cuDF frames onto the device without a trip through the host (`hdfe_dask.backend.Ingest`)."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Table
from hdfe_dask.cpu.tables import storage_type
from hdfe_dask.gpu.columns import Column, DeviceTable
from hdfe_dask.gpu.launch import cupy, synchronize, typed

_PER_DAY = {"D": 1, "s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


def supports(kind: pa.DataType) -> bool:
    plain = pa.types.is_integer(kind) or kind in (
        pa.bool_(),
        pa.float32(),
        pa.float64(),
        pa.large_string(),
        pa.date32(),
    )
    return bool(plain or (pa.types.is_timestamp(kind) and kind.tz is None))


def read_parquet(path: str, schema: pa.Schema, groups: Sequence[int] | None, rows: range | None) -> Table:
    part = {"row_groups": list(groups or ())} if rows is None else {"skip_rows": rows.start, "nrows": len(rows)}
    frame = importlib.import_module("cudf").read_parquet(
        path,
        columns=schema.names,
        use_pandas_metadata=False,
        dataset_kwargs={"format": "parquet", "partitioning": None},
        **part,
    )
    # cuDF makes an index of the columns that pandas saved as one, whatever it is told.
    return from_frame(frame if set(schema.names) <= set(frame.columns) else frame.reset_index(), schema)


def from_frame(frame: Any, schema: pa.Schema) -> Table:
    """The columns are copied, so that they outlive the frame and never change it."""
    table = DeviceTable({field.name: _column(frame[field.name], field.type) for field in schema}, len(frame))
    synchronize()
    return table


def join(left: Table, right: Table) -> Table:
    return DeviceTable(left.columns | right.columns, len(left))


def _column(series: Any, kind: pa.DataType) -> Column:
    valid = series.notna().to_cupy(copy=True) if series.null_count else None
    if series.dtype.name == "category":
        categories = series.dtype.categories
        if valid is not None and pa.types.is_integer(kind):  # cuDF refuses to cast these while they have nulls
            series = series.fillna(categories.to_arrow()[0].as_py())
        series = series.astype(categories.dtype)
    if kind == pa.large_string():
        data, offsets = _text(series if valid is None else series.fillna(""))
        return Column(kind, data, valid, offsets)
    unit = (
        np.datetime_data(getattr(series.dtype, "numpy_dtype", series.dtype))[0] if pa.types.is_temporal(kind) else None
    )
    series = series if unit is None else series.astype("int64")
    data = (series if valid is None else series.fillna(False if kind == pa.bool_() else 0)).to_cupy(copy=True)
    if unit is not None:
        have, want = _PER_DAY[unit], _PER_DAY[getattr(kind, "unit", "D")]
        data = data // (have // want) if have >= want else data * (want // have)
    return Column(kind, typed(data, storage_type(kind).to_pandas_dtype()), valid)


def _text(series: Any) -> tuple[Array, Array]:
    """A string column's bytes and offsets, from libcudf's buffers. A slice shares them with its parent."""
    xp = cupy()
    if not len(series):
        return xp.zeros(0, "uint8"), xp.zeros(1, "int64")
    column, _ = series.to_pylibcudf()
    child = column.child(0)
    bounds = _view(child.data(), child.offset() + child.size(), child.type().id().name.lower())
    first = child.offset() + column.offset()
    offsets = bounds[first : first + len(series) + 1].astype("int64")
    start, stop = int(offsets[0]), int(offsets[-1])
    data = _view(column.data(), stop, "uint8")[start:].copy() if stop > start else xp.zeros(0, "uint8")
    return data, offsets - start


def _view(span: Any, count: int, dtype: str) -> Array:
    xp = cupy()
    memory = xp.cuda.UnownedMemory(span.ptr, count * np.dtype(dtype).itemsize, span)
    return xp.ndarray((count,), dtype, xp.cuda.MemoryPointer(memory, 0))
