"""Tables on the device, laid out as Arrow lays them out, and their way to and from the host.

Keys stay in their own types, with validity kept apart: cuDF would turn integers with nulls into floats on
the way to CuPy, and so merge long keys.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array
from hdfe_dask.columns.text import decimals
from hdfe_dask.cpu import tables as host_tables
from hdfe_dask.gpu.launch import cupy, for_each, typed


@dataclass(frozen=True)
class Column:
    """
    Attributes:
        data: (n,) numbers or ticks of time; for text, all its bytes.
        valid: (n,), or None when no value is null.
        offsets: (n + 1,) int64, for text only.
        numbers: the values of a decimal column, which is held as text so that its keys stay exact.
        decimal: the type of such a column.
    """

    kind: pa.DataType
    data: Array
    valid: Array | None = None
    offsets: Array | None = None
    numbers: Array | None = None
    decimal: pa.DataType | None = None

    @staticmethod
    def upload(chunks: pa.ChunkedArray) -> Column:
        xp, array = cupy(), chunks.combine_chunks()
        if pa.types.is_decimal(array.type):
            numbers = host_tables.numbers(pa.table({"": array}), "")
            return replace(
                Column.upload(chunks.cast(pa.large_string())), numbers=xp.asarray(numbers), decimal=array.type
            )
        valid = xp.asarray(array.is_valid().to_numpy(zero_copy_only=False)) if array.null_count else None
        if array.type in host_tables.BYTE_STRINGS:
            data, offsets = host_tables.text_buffers(array)
            return Column(
                array.type, xp.asarray(data[offsets[0] : offsets[-1]]), valid, xp.asarray(offsets - offsets[0])
            )
        plain = array.view(host_tables.storage_type(array.type))
        filled = plain.fill_null(pa.scalar(0).cast(plain.type)) if array.null_count else plain
        return Column(array.type, xp.asarray(filled.to_numpy(zero_copy_only=False)), valid)

    def download(self) -> pa.Array:
        xp = cupy()
        data, valid = xp.asnumpy(self.data), None if self.valid is None else xp.asnumpy(self.valid)
        if self.offsets is None:
            return pa.array(data, mask=None if valid is None else ~valid).view(self.kind)
        bits = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
        buffers = [bits, pa.py_buffer(xp.asnumpy(self.offsets)), pa.py_buffer(data)]
        text = pa.Array.from_buffers(self.kind, len(self.offsets) - 1, buffers)
        return text if self.decimal is None else decimals(text, self.decimal.scale)

    def take(self, rows: Array) -> Column:
        xp = cupy()
        valid, numbers = (None if array is None else array[rows] for array in (self.valid, self.numbers))
        if self.offsets is None:
            return Column(self.kind, self.data[rows], valid)
        starts = typed(self.offsets[rows], "int64")
        offsets = xp.concatenate([xp.zeros(1, "int64"), xp.cumsum(self.offsets[1:][rows] - starts)])
        data = xp.empty(int(offsets[-1]), "uint8")
        for_each("keys.gather_text", len(rows), self.data, starts, offsets, len(rows), data)
        return Column(self.kind, data, valid, offsets, numbers, self.decimal)

    @property
    def rows(self) -> int:
        return len(self.data) if self.offsets is None else len(self.offsets) - 1

    @staticmethod
    def concat(parts: list[Column]) -> Column:
        xp, first = cupy(), parts[0]
        if len(parts) == 1:
            return first
        valid = offsets = numbers = None
        if any(part.valid is not None for part in parts):
            valid = xp.concatenate([xp.ones(part.rows, "bool") if part.valid is None else part.valid for part in parts])
        if first.offsets is not None:
            before = np.cumsum([0, *(len(part.data) for part in parts)]).tolist()
            ends = [
                part.offsets[1:] + size for part, size in zip(parts, before, strict=False) if part.offsets is not None
            ]
            offsets = xp.concatenate([xp.zeros(1, "int64"), *ends])
        if first.numbers is not None:
            numbers = xp.concatenate([part.numbers for part in parts])
        return Column(first.kind, xp.concatenate([part.data for part in parts]), valid, offsets, numbers, first.decimal)


@dataclass(frozen=True)
class DeviceTable:
    columns: dict[str, Column]
    rows: int

    def __len__(self) -> int:
        return self.rows
