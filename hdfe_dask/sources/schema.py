"""Settles one type for each column across files, and casts tables to it."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pyarrow as pa

from hdfe_dask.errors import DataError


def unify(schemas: Iterable[tuple[str, pa.Schema]], columns: Sequence[str]) -> pa.Schema:
    """The common schema of (origin, schema) pairs. A column of the null type fits any other."""
    seen: dict[str, dict[pa.DataType, str]] = {name: {} for name in columns}
    for origin, schema in schemas:
        for name in columns:
            count = len(schema.get_all_field_indices(name))
            if count != 1:
                fault = "lacks the column" if count == 0 else "has more than one column named"
                raise DataError(f"{origin} {fault} {name!r}. Every file needs each column of the model exactly once.")
            seen[name].setdefault(plain_type(schema.field(name).type, name), origin)
    return pa.schema([(name, _common(name, kinds)) for name, kinds in seen.items()])


def categorical_columns(schemas: Iterable[pa.Schema]) -> frozenset[str]:
    return frozenset(field.name for schema in schemas for field in schema if pa.types.is_dictionary(field.type))


def observed_schema(table: pa.Table) -> pa.Schema:
    """A table's schema, with the null type for columns that hold no value."""
    return pa.schema(
        (field.name, pa.null() if column.null_count == len(table) else field.type)
        for field, column in zip(table.schema, table.columns, strict=True)
    )


def conform(table: pa.Table, schema: pa.Schema, origin: str) -> pa.Table:
    return pa.table({name: _cast(table[name], schema.field(name).type, name, origin) for name in table.column_names})


def category_order(dictionaries: Collection[tuple[Any, ...]]) -> list[Any] | None:
    """The longest list of categories, if every other list follows its order; None means to sort by value."""
    longest = max(dictionaries, key=len, default=())
    place = {value: position for position, value in enumerate(longest)}
    for dictionary in dictionaries:
        places = [place.get(value, -1) for value in dictionary]
        if -1 in places or places != sorted(places):
            return None
    return list(longest) or None


def plain_type(kind: pa.DataType, name: str) -> pa.DataType:
    """The one type that stands for all the ways of storing the same values."""
    types = pa.types
    if types.is_dictionary(kind):
        return plain_type(kind.value_type, name)
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type, name)
    if types.is_nested(kind) or types.is_interval(kind):
        raise DataError(f"Column {name!r} holds {kind} values. A model needs one number or label a row.")
    if kind in (pa.string(), pa.string_view()):
        return pa.large_string()
    if kind in (pa.binary(), pa.binary_view()) or types.is_fixed_size_binary(kind):
        return pa.large_binary()
    return {pa.float16(): pa.float32(), pa.date64(): pa.date32()}.get(kind, kind)


def _common(name: str, origins: dict[pa.DataType, str]) -> pa.DataType:
    kinds = [kind for kind in origins if kind != pa.null()]
    if len(kinds) <= 1:
        return kinds[0] if kinds else pa.float64()
    if all(pa.types.is_integer(kind) or pa.types.is_boolean(kind) for kind in kinds):
        return pa.int64()
    numeric = (pa.types.is_integer, pa.types.is_boolean, pa.types.is_floating, pa.types.is_decimal)
    if all(any(test(kind) for test in numeric) for kind in kinds) and not all(map(pa.types.is_decimal, kinds)):
        return pa.float64()
    try:
        return pa.unify_schemas([pa.schema([(name, kind)]) for kind in kinds], promote_options="permissive").types[0]
    except pa.ArrowException:
        found = " but ".join(f"{str(kind).removeprefix('large_')} in {origins[kind]}" for kind in kinds)
        raise DataError(f"The files disagree on column {name!r}: it is {found}. Store it with one type.") from None


def _cast(column: pa.ChunkedArray, kind: pa.DataType, name: str, origin: str) -> pa.ChunkedArray:
    if column.type == kind:
        return column
    if column.null_count == len(column):
        return pa.chunked_array([pa.nulls(len(column), kind)])
    try:
        if pa.types.is_dictionary(column.type):
            return pa.chunked_array([chunk.dictionary.cast(kind).take(chunk.indices) for chunk in column.chunks], kind)
        if isinstance(column.type, pa.BaseExtensionType):
            column = pa.chunked_array([chunk.storage for chunk in column.chunks])
        if pa.types.is_decimal(column.type) and pa.types.is_floating(kind):
            column = column.cast(pa.string())
        return column.cast(kind)
    except pa.ArrowException as error:
        raise DataError(
            f"Column {name!r} in {origin} cannot be read as {kind}, which the other files call for, without "
            f"changing its values ({error}). Store it with one type."
        ) from None
