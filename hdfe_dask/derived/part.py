"""A part that computes columns and leaves out rows as it is read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Backend, Host, Table
from hdfe_dask.derived.definitions import SUBSET, Derived, Shift, reached
from hdfe_dask.derived.expressions import Fitted, expression_values, in_types
from hdfe_dask.derived.functions import Caller
from hdfe_dask.derived.panel import PART, ROW, Lags, addressed, in_row_order, shifted
from hdfe_dask.formula.expression import Call
from hdfe_dask.sources.base import DevicePart, Part, TablePart, even_step
from hdfe_dask.sources.parquet import ParquetPart
from hdfe_dask.sources.schema import conform, joined

Piece = tuple[str, pa.Table]


@dataclass(frozen=True)
class ViewPart:
    """
    Attributes:
        stored: the columns of ``part``, in the types of the whole data.
        size: the rows that it yields; where these are not all, ``keep`` marks them among those of ``part``.
        held: by key, columns of these rows that were computed beforehand.
        columns: what `read` can give, by name.
    """

    part: Part
    stored: pa.Schema
    size: int
    settled: Mapping[str, Fitted]
    held: Mapping[str, tuple[pa.Field, pa.ChunkedArray]] = field(default_factory=dict)
    keep: pa.BooleanArray | None = None
    columns: Mapping[str, Derived] = field(default_factory=dict)

    @property
    def categories(self) -> Any:
        return getattr(self.part, "categories", {})

    def holding(self, *tables: pa.Table) -> ViewPart:
        more = {own.name: (own, table[own.name]) for table in tables for own in table.schema}
        return replace(self, held={**self.held, **more})

    def only(self, rows: Host) -> ViewPart:
        """With the rows that a mask marks. Row groups that have none of them are no longer read."""
        assert self.keep is None
        if rows.all():
            return self
        part, keep = self.part.only(rows) if isinstance(self.part, ParquetPart) else (self.part, rows)
        held = {key: (own, values.filter(rows)) for key, (own, values) in self.held.items()}
        return replace(self, part=part, size=int(rows.sum()), held=held, keep=None if keep.all() else pa.array(keep))

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[Piece]]:
        """Stored columns come as they are stored, with their categories."""
        columns = [self.columns[name] for name in schema.names]
        made = [column for column in columns if column.rule is not None]
        for batch in self._batches(columns, limit):
            found = []
            for origin, table in batch:
                more = self._computed(origin, table, made)
                found.append((origin, _named([(more if own.rule else table, own.key, own.name) for own in columns])))
            yield found

    def tables(self, columns: Sequence[Derived], limit: int, by_key: bool = False) -> Iterator[pa.Table]:
        """The columns in their plain types."""
        for origin, table in (piece for batch in self._batches(columns, limit) for piece in batch):
            found = self._computed(origin, table, columns)
            yield _named([(found, own.key, own.key if by_key else own.name) for own in columns])

    def fits(self, backend: Backend, schema: pa.Schema) -> bool:
        is_stored = all(own.rule is None and own.key == own.name for own in map(self.columns.__getitem__, schema.names))
        return is_stored and self.keep is None and isinstance(self.part, DevicePart) and self.part.fits(backend, schema)

    def ingest(self, backend: Backend, schema: pa.Schema, limit: int) -> Iterator[Table]:
        assert isinstance(self.part, DevicePart)
        return self.part.ingest(backend, schema, limit)

    def _is_at_hand(self, column: Derived) -> bool:
        return column.key in self.held or column.key in self.stored.names

    def _batches(self, columns: Sequence[Derived], limit: int) -> Iterator[list[Piece]]:
        """What the columns are computed from, in batches whose sizes do not depend on the columns."""
        keys = [own.key for own in reached(columns, self._is_at_hand) if self._is_at_hand(own)]
        step, start, batch = even_step(self.size, limit), 0, []
        for origin, table in self._kept([key for key in keys if key not in self.held], limit):
            offset, size = 0, self.size if table is None else len(table)
            while offset < size:
                rows = min(size - offset, step - start % step)
                fields, values = ([], []) if table is None else (list(table.schema), table.slice(offset, rows).columns)
                for own, held in (self.held[key] for key in keys if key in self.held):
                    fields, values = [*fields, own], [*values, held.slice(start, rows)]
                batch.append((origin, pa.table(values, schema=pa.schema(fields))))
                offset, start = offset + rows, start + rows
                if start % step == 0 or start == self.size:
                    yield batch
                    batch = []
        assert start == self.size, "a part gives the same rows each time"

    def _kept(self, names: list[str], limit: int) -> Iterator[tuple[str, pa.Table | None]]:
        if not (names and self.size):
            yield "the data", None
            return
        start = 0
        for batch in self.part.read(pa.schema(map(self.stored.field, names)), limit):
            for origin, table in batch:
                yield origin, table if self.keep is None else table.filter(self.keep.slice(start, len(table)))
                start += len(table)

    def _computed(self, origin: str, table: pa.Table, columns: Iterable[Derived]) -> pa.Table:
        """By key, the columns and all that they are made from."""
        found: dict[str, tuple[pa.Field, Any]] = {}
        for column in reached(columns, self._is_at_hand):
            if column.key in self.held:
                found[column.key] = table.schema.field(column.key), table[column.key]
            elif self._is_at_hand(column):
                found[column.key] = (
                    self.stored.field(column.key),
                    conform(table.select([column.key]), self.stored, origin)[0],
                )
            else:
                given = [(found[own.key][0].with_name(own.name), found[own.key][1]) for own in column.inputs]
                found[column.key] = self._made(column, _table(given))
        return _table([(own.with_name(key), values) for key, (own, values) in found.items()])

    def _made(self, column: Derived, inputs: pa.Table) -> tuple[pa.Field, Any]:
        if isinstance(column.rule, Shift):
            return inputs.schema[0], shifted(inputs[0], inputs[1], column.rule.steps)
        fitted = self.settled[column.key]
        inputs = in_types(inputs, fitted.inputs)
        if isinstance(column.rule, Call):
            result = Caller(column.name, column.rule, fitted.inputs).values(inputs)
            return result.schema[0], result[0]
        values = expression_values(column, fitted, inputs)
        return fitted.field.with_type(values.type), values


def outward(lags: Lags, count: int, limit: int, part: ViewPart, number: int) -> Iterator[list[tuple[int, pa.Table]]]:
    """The parcels that a part sends to so many buckets."""
    return lags.parcels(part.tables(lags.sent, limit, by_key=True), number, count)


def bucket_part(settled: Mapping[str, Fitted], bucket: pa.Table) -> ViewPart:
    """It must be read as one batch, since a lag looks at other rows."""
    return ViewPart(TablePart("the panel", bucket), bucket.schema, len(bucket), settled)


def homeward(lags: Lags, part: ViewPart) -> Iterator[list[tuple[int, pa.Table]]]:
    """The parcels that a bucket sends back to the parts."""
    (table,) = part.tables([*lags.wanted, Derived(ROW, ROW), Derived(PART, PART)], part.size, by_key=True)
    yield addressed(table.drop_columns([PART]), table[PART].to_numpy())


def with_own_lags(lags: Lags, limit: int, part: ViewPart) -> ViewPart:
    """For a part that is the whole panel."""
    if not part.size:
        return part
    _, bucket = lags.bucket([parcel for batch in outward(lags, 1, limit, part, 0) for _, parcel in batch])
    return part.holding(
        in_row_order([own for batch in homeward(lags, bucket_part(part.settled, bucket)) for _, own in batch])
    )


def with_calls_in_subset(columns: Sequence[Derived], limit: int, part: ViewPart) -> ViewPart:
    """If `SUBSET` is among the columns, functions give missing values outside it, where they may not be defined."""
    subset = [own for own in columns if own.key == SUBSET]
    calls = [own for own in reached(columns) if isinstance(own.rule, Call) and not own.is_early]
    if not (subset and calls and part.size):
        return part
    part = part.holding(pa.concat_tables(part.tables(subset, limit, by_key=True)))
    rows = part.held[SUBSET][1].to_numpy()
    found = list(part.only(rows).tables(calls, limit, by_key=True))
    values = joined(found) if found else pa.schema((own.key, pa.float64()) for own in calls).empty_table()
    return part.holding(values.take(pa.array(np.cumsum(rows) - 1, mask=~rows)))


def _table(columns: list[tuple[pa.Field, Any]]) -> pa.Table:
    return pa.table([values for _, values in columns], schema=pa.schema(own for own, _ in columns))


def _named(columns: list[tuple[pa.Table, str, str]]) -> pa.Table:
    """From (table, key, name)."""
    return _table([(table.schema.field(key).with_name(name), table[key]) for table, key, name in columns])
