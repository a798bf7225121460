"""The table protocol (`hdfe_dask.backend.Tables`) on the device."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Key, Table
from hdfe_dask.columns.text import FIRST_ACCENTED_BYTE
from hdfe_dask.cpu.tables import ticks_per_unit
from hdfe_dask.gpu.columns import Column, DeviceTable
from hdfe_dask.gpu.launch import cupy, for_each, typed


def from_arrow(table: pa.Table) -> Table:
    return DeviceTable({name: Column.upload(table[name]) for name in table.column_names}, len(table))


def to_arrow(table: Table) -> pa.Table:
    return pa.table({name: column.download() for name, column in table.columns.items()})


def numbers(table: Table, name: str) -> Array:
    column = table.columns[name]
    values = typed(column.data) if column.numbers is None else column.numbers
    if ticks_per_unit(column.kind) != 1:
        values = values / ticks_per_unit(column.kind)
    return values if column.valid is None else cupy().where(column.valid, values, np.nan)


def present(table: Table, name: str) -> Array | None:
    column = table.columns[name]
    return ~cupy().isnan(numbers(table, name)) if pa.types.is_floating(column.kind) else column.valid


def derive(table: Table, name: str, inputs: Sequence[str], function: Callable[[pa.Table], pa.ChunkedArray]) -> Table:
    """Only the distinct rows of the inputs go to the host."""
    flags = {f"\0{own}": valid.astype("float64") for own in inputs if (valid := present(table, own)) is not None}
    codes, distinct = factorize(filled(keys(table, inputs, flags)))
    firsts = cupy().empty(len(distinct), "int64")
    firsts[codes] = cupy().arange(len(table))
    found = Column.upload(function(to_arrow(take(select(table, tuple(inputs)), firsts))))
    return DeviceTable({**table.columns, name: found.take(codes)}, len(table))


def accented(table: Table) -> pa.Table | None:
    texts = (column.data for column in table.columns.values() if column.kind == pa.large_string())
    return to_arrow(table) if any(len(data) and int(data.max()) >= FIRST_ACCENTED_BYTE for data in texts) else None


def keys(table: Table, names: Sequence[str], computed: dict[str, Array]) -> Table:
    columns = {name: table.columns[name] for name in names} | {n: Column(pa.float64(), a) for n, a in computed.items()}
    return DeviceTable({name: _canonical(column) for name, column in columns.items()}, len(table))


def filled(table: Table) -> Table:
    def fill(name: str, column: Column) -> Column:
        real = pa.types.is_floating(column.kind)  # other nulls were stored as zeros
        return replace(
            column, valid=None, data=cupy().where(present(table, name), column.data, 0.0) if real else column.data
        )

    return DeviceTable({name: fill(name, column) for name, column in table.columns.items()}, len(table))


def select(table: Table, key: Key) -> Table:
    return DeviceTable({name: table.columns[name] for name in key}, len(table))


def take(table: Table, rows: Array) -> Table:
    return DeviceTable({name: column.take(rows) for name, column in table.columns.items()}, len(rows))


def concat(tables: Sequence[Table]) -> Table:
    columns = {name: Column.concat([table.columns[name] for table in tables]) for name in tables[0].columns}
    return DeviceTable(columns, sum(map(len, tables)))


def extremes(table: Table) -> Table | None:
    column, *others = table.columns.values()
    if others or column.offsets is not None or column.kind == pa.bool_():
        return None
    return take(table, cupy().stack([column.data.argmin(), column.data.argmax()]))


def hash(table: Table, seed: int = 0) -> Array:
    size = len(table)
    hashes = cupy().full(size, seed, "uint64")
    for column in table.columns.values():
        if column.offsets is not None:
            for_each("keys.hash_text", size, column.data, column.offsets, size, seed, hashes)
        elif pa.types.is_floating(column.kind):
            for_each("keys.hash_floats", size, typed(column.data), size, hashes)
        else:
            for_each("keys.hash_integers", size, typed(column.data, "int64"), size, hashes)
    return hashes


def factorize(table: Table) -> tuple[Array, Table]:
    """Sorts by hash, and checks each row against the first with its hash; a collision means another seed.

    Codes are in order of first appearance, as on the CPU, so rows that come grouped need not move.
    """
    xp, size = cupy(), len(table)
    if not size:
        return xp.zeros(0, "int32"), table
    for seed in itertools.count():
        hashes = hash(table, seed)
        order = xp.argsort(hashes, kind="stable")
        hashes = hashes[order]
        heads = xp.concatenate([xp.ones(1, "bool"), hashes[1:] != hashes[:-1]])
        firsts = order[heads]
        partners = xp.empty(size, "int64")
        partners[order] = firsts[xp.cumsum(heads, dtype="int64") - 1]
        if all(_equal_to(column, partners) for column in table.columns.values()):
            break
    firsts = xp.sort(firsts)
    return xp.searchsorted(firsts, partners).astype("int32"), take(table, firsts)


def _canonical(column: Column) -> Column:
    if pa.types.is_floating(column.kind):
        return Column(pa.float64(), cupy().where(column.data == 0, 0.0, typed(column.data)), column.valid)  # no −0.0
    return replace(column, numbers=None, decimal=None)


def _equal_to(column: Column, partners: Array) -> bool:
    if column.offsets is None:
        return bool((column.data == column.data[partners]).all())
    same = cupy().empty(column.rows, "bool")
    for_each("keys.equal_text", column.rows, column.data, column.offsets, partners, column.rows, same)
    return bool(same.all())
