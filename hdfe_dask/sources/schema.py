"""Settles one type for each column across files, and casts tables to it."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.columns.marks import float_bits, marked, marks
from hdfe_dask.columns.matching import as_marked
from hdfe_dask.columns.text import as_times
from hdfe_dask.errors import DataError

pa.array(pd.period_range("2000", periods=1))  # from now on Arrow knows pandas' periods and intervals in files

_MEANINGS = ("period", "stata", "uuid")


def unify(schemas: Iterable[tuple[str, pa.Schema]], columns: Sequence[str]) -> pa.Schema:
    """The common schema of (origin, schema) pairs. A column of the null type fits any other."""
    seen: dict[str, dict[Any, tuple[pa.Field, str]]] = {name: {} for name in columns}
    for origin, schema in schemas:
        for name in columns:
            count = len(schema.get_all_field_indices(name))
            if count != 1:
                fault = "lacks the column" if count == 0 else "has more than one column named"
                raise DataError(f"{origin} {fault} {name!r}. Every file needs each column of the model exactly once.")
            if (field := plain_field(schema.field(name))).type != pa.null():
                seen[name].setdefault((field.type, *marks(field).items()), (field, origin))
    return pa.schema([_common(name, list(found.values())) for name, found in seen.items()])


def categorical_columns(schemas: Iterable[pa.Schema]) -> frozenset[str]:
    return frozenset(field.name for schema in schemas for field in schema if pa.types.is_dictionary(field.type))


def observed_schema(table: pa.Table) -> pa.Schema:
    """A table's schema, with the null type for columns that hold no value."""
    return pa.schema(
        pa.field(field.name, pa.null()) if column.null_count == len(table) else field
        for field, column in zip(table.schema, table.columns, strict=True)
    )


def conform(table: pa.Table, schema: pa.Schema, origin: str) -> pa.Table:
    fields = list(map(schema.field, table.column_names))
    columns = [as_marked(_cast(table[field.name], field.type, field.name, origin), field) for field in fields]
    return pa.table(columns, schema=pa.schema(fields))


def joined(tables: Sequence[pa.Table]) -> pa.Table:
    """Tables with the same columns as one, though their types may differ as those of files do."""
    if all(table.schema.equals(tables[0].schema, check_metadata=True) for table in tables):
        return pa.concat_tables(tables)
    schema = unify([("some rows", observed_schema(table)) for table in tables], tables[0].column_names)
    return pa.concat_tables(conform(table, schema, "some rows") for table in tables)


def category_order(dictionaries: Collection[tuple[Any, ...]]) -> list[Any] | None:
    """The longest list of categories, if every other list follows its order; None means to sort by value."""
    longest = max(dictionaries, key=len, default=())
    place = {value: position for position, value in enumerate(longest)}
    for dictionary in dictionaries:
        places = [place.get(value, -1) for value in dictionary]
        if -1 in places or places != sorted(places):
            return None
    return list(longest) or None


def plain_field(field: pa.Field) -> pa.Field:
    """With the one type that stands for all the ways of storing the same values, and marks for what that leaves out."""
    kind, types, found = field.type, pa.types, marks(field)
    if types.is_dictionary(kind):
        kind, found = kind.value_type, found | ({"ordered": ""} if kind.ordered else {})
    if isinstance(kind, pa.BaseExtensionType):
        name = kind.extension_name.rpartition(".")[2]
        found |= {name: getattr(kind, "freq", "")} if name in ("period", "interval", "uuid") else {}
        kind = pa.large_string() if name == "interval" else pa.bool_() if name == "bool8" else kind.storage_type
    if types.is_nested(kind) or types.is_interval(kind):
        raise DataError(f"Column {field.name!r} holds {kind} values. A model needs one number or label a row.")
    if kind in (pa.string(), pa.string_view()):
        kind = pa.large_string()
    if kind in (pa.binary(), pa.binary_view()) or types.is_fixed_size_binary(kind):
        kind = pa.large_binary()
    found |= {"bits": "16"} if kind == pa.float16() else {}
    return marked(pa.field(field.name, {pa.float16(): pa.float32(), pa.date64(): pa.date32()}.get(kind, kind)), **found)


def stored(array: pa.Array) -> pa.Array:
    """An array of an extension type as what it is made of; intervals as pandas writes them."""
    if not isinstance(array.type, pa.BaseExtensionType):
        return array
    if array.type.extension_name != "pandas.interval":
        return array.storage
    codes, intervals = pd.factorize(array.to_pandas())
    return pa.array(list(map(str, intervals)), pa.large_string()).take(pa.array(codes, mask=codes < 0))


def _common(name: str, found: list[tuple[pa.Field, str]]) -> pa.Field:
    if not found:
        return pa.field(name, pa.float64())
    kind, own = _common_type(name, list(dict.fromkeys(field.type for field, _ in found))), [marks(f) for f, _ in found]
    if kind is None or any(len({found.get(meaning) for found in own}) > 1 for meaning in _MEANINGS):
        kinds = " but ".join(f"{_described(field)} in {origin}" for field, origin in found)
        raise DataError(f"The files disagree on column {name!r}: it is {kinds}. Store it with one type.")
    every = {key: value for found in own for key, value in found.items()}
    widths = {
        float_bits(field): f"{'decimal' if is_decimal else f'float{float_bits(field)}'} in {origin}"
        for field, origin in found
        if (is_decimal := pa.types.is_decimal(field.type) and field.type.scale > 0) or pa.types.is_floating(field.type)
    }
    if len(widths) > 1:
        every |= {"bits": str(min(widths)), "mixed": " but ".join(widths.values())}
    return marked(pa.field(name, kind), **every)


def _common_type(name: str, kinds: list[pa.DataType]) -> pa.DataType | None:
    types = pa.types
    if len(kinds) == 1:
        return kinds[0]
    if all(types.is_integer(kind) or types.is_boolean(kind) for kind in kinds):
        return pa.int64()
    if all(types.is_integer(kind) or (types.is_decimal(kind) and not kind.scale) for kind in kinds):
        return pa.decimal256(76, 0)
    numeric = (types.is_integer, types.is_boolean, types.is_floating, types.is_decimal)
    if all(any(test(kind) for test in numeric) for kind in kinds) and not all(map(types.is_decimal, kinds)):
        return pa.float64()
    if all(types.is_timestamp(kind) or types.is_date(kind) for kind in kinds):
        zones, units = ([getattr(kind, part, None) for kind in kinds] for part in ("tz", "unit"))
        unit = next(unit for unit in ("ns", "us", "ms", "s") if unit in units)
        return pa.timestamp(unit, zones[0]) if all(zones) or not any(zones) else None
    try:
        return pa.unify_schemas([pa.schema([(name, kind)]) for kind in kinds], promote_options="permissive").types[0]
    except pa.ArrowException:
        return None


def _described(field: pa.Field) -> str:
    own = [f"{meaning} {value}".strip() for meaning, value in marks(field).items() if meaning in _MEANINGS]
    return own[0] if own else str(field.type).removeprefix("large_")


def _cast(column: pa.ChunkedArray, kind: pa.DataType, name: str, origin: str) -> pa.ChunkedArray:
    if column.type == kind:
        return column
    if column.null_count == len(column):
        return pa.chunked_array([pa.nulls(len(column), kind)])
    try:
        if pa.types.is_dictionary(column.type):
            return pa.chunked_array(
                [_as(stored(own.dictionary), kind).take(own.indices) for own in column.chunks], kind
            )
        return pa.chunked_array([_as(stored(chunk), kind) for chunk in column.chunks], kind)
    except pa.ArrowException as error:
        raise DataError(
            f"Column {name!r} in {origin} cannot be read as {kind}, which the other files call for, without "
            f"changing its values ({error}). Store it with one type."
        ) from None


def _as(array: pa.Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_temporal(kind) and array.type in (pa.string(), pa.large_string()):
        return as_times(array, kind)
    if pa.types.is_decimal(array.type) and pa.types.is_floating(kind):
        exact = array.cast(pa.string()).cast(kind)  # Arrow's direct cast is not correctly rounded
        if not array.type.scale and pc.any(pc.greater_equal(pc.abs(exact), 2.0**53)).as_py():
            raise pa.ArrowInvalid("its whole numbers are too long")
        return exact
    return array.cast(kind)
