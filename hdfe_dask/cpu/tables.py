"""The table protocol (`hdfe_dask.backend.Tables`) on Arrow."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.backend import Array, Host, Key, Table
from hdfe_dask.columns.text import has_accents
from hdfe_dask.cpu import keys as kernels

_TICKS_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}
BYTE_STRINGS = (pa.large_string(), pa.large_binary())


def from_arrow(table: pa.Table) -> Table:
    return table


def to_arrow(table: Table) -> pa.Table:
    return table


def numbers(table: Table, name: str) -> Array:
    column = table[name]
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # Arrow's direct cast is not correctly rounded
    elif pa.types.is_temporal(column.type):
        ticks = _flat(column).view(storage_type(column.type))
        return ticks.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) / ticks_per_unit(column.type)
    return _flat(column.cast(pa.float64(), safe=False)).to_numpy(zero_copy_only=False)


def present(table: Table, name: str) -> Array | None:
    column = table[name]
    if pa.types.is_floating(column.type):
        return ~np.isnan(numbers(table, name))
    return _flat(column.is_valid()).to_numpy(zero_copy_only=False) if column.null_count else None


def derive(table: Table, name: str, inputs: Sequence[str], function: Callable[[pa.Table], pa.ChunkedArray]) -> Table:
    return table.append_column(name, function(table.select(inputs)))


def accented(table: Table) -> pa.Table | None:
    return table if any(map(has_accents, table.columns)) else None


def keys(table: Table, names: Sequence[str], computed: dict[str, Array]) -> Table:
    columns = {name: table[name] for name in names} | {name: pa.array(array) for name, array in computed.items()}
    return pa.table({name: _canonical(column) for name, column in columns.items()})


def filled(table: Table) -> Table:
    def fill(column: pa.Array) -> pa.Array:
        if column.type in BYTE_STRINGS:
            return column.fill_null(pa.scalar("", pa.large_string()).cast(column.type))
        if pa.types.is_floating(column.type):
            return pc.if_else(pc.is_nan(column), 0.0, column).fill_null(0.0)
        plain = column.view(storage_type(column.type))
        return plain.fill_null(pa.scalar(0).cast(plain.type)).view(column.type)

    return pa.table({name: fill(_flat(table[name])) for name in table.column_names})


def select(table: Table, key: Key) -> Table:
    return table.select(key)


def take(table: Table, rows: Array) -> Table:
    return table.take(rows) if table.num_columns else table


def concat(tables: Sequence[Table]) -> Table:
    return pa.concat_tables(tables).combine_chunks()


def extremes(table: Table) -> Table | None:
    if table.num_columns > 1 or table[0].type in (*BYTE_STRINGS, pa.bool_()):
        return None
    values = _flat(table[0]).view(storage_type(table[0].type)).to_numpy()
    return table.take([values.argmin(), values.argmax()])


def hash(table: Table, seed: int = 0) -> Array:
    hashes = np.frombuffer(pa.allocate_buffer(8 * len(table)), np.uint64)  # Arrow's pool keeps its pages mapped
    hashes[:] = seed
    for column in map(_flat, table.columns if len(table) else []):
        if column.type in BYTE_STRINGS:
            words = kernels.text_words(*text_buffers(column), np.uint64(seed)).view(np.int64)
        elif pa.types.is_floating(column.type):
            words = column.to_numpy().view(np.int64).copy()
            kernels.whole_words(column.to_numpy(), words)
        else:
            words = _words(column)
        kernels.hash_words(words, hashes)
    return hashes


def factorize(table: Table) -> tuple[Array, Table]:
    codes, first = kernels.factorize(_words(_flat(table.column(0))))
    for column in table.columns[1:]:
        more, distinct = kernels.factorize(_words(_flat(column)))
        codes, first = kernels.factorize(codes.astype(np.int64) * len(distinct) + more)
    return codes, table.take(first)


def ticks_per_unit(kind: pa.DataType) -> int:
    """What a column's stored integers are divided by to give seconds; 1 for days and for plain numbers."""
    return _TICKS_PER_SECOND.get(getattr(kind, "unit", ""), 1)


def storage_type(kind: pa.DataType) -> pa.DataType:
    """The integers that a date or time is made of, or else the type itself."""
    return (pa.int64() if kind.bit_width == 64 else pa.int32()) if pa.types.is_temporal(kind) else kind


def text_buffers(column: pa.Array) -> tuple[Host, Host]:
    """The bytes of a large string or binary array, and its (n + 1,) offsets into them."""
    _, offsets, data = column.buffers()
    bounds = (
        np.frombuffer(offsets, np.int64)[column.offset :][: len(column) + 1] if len(column) else np.zeros(1, np.int64)
    )
    return np.frombuffer(data or b"", np.uint8), bounds


def _flat(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _canonical(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_floating(column.type):
        return pc.add(column.cast(pa.float64()), 0.0)  # −0.0 becomes 0.0
    return column.cast(pa.large_string()) if pa.types.is_decimal(column.type) else column


def _words(column: pa.Array) -> Host:
    """Signed integers that are equal exactly where the column's values are."""
    if column.type in BYTE_STRINGS:
        column = column.dictionary_encode().indices
    elif not (pa.types.is_boolean(column.type) or pa.types.is_integer(column.type)):
        column = column.view(pa.int64() if column.type.bit_width == 64 else pa.int32())
    column = column if pa.types.is_signed_integer(column.type) else column.cast(pa.int64(), safe=False)
    words: Host = column.to_numpy(zero_copy_only=False)
    return words if words.dtype.kind == "i" else words.view(np.int64)  # with nulls they are floats
