"""What every source provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeGuard, runtime_checkable

import dask
import pyarrow as pa

from hdfe_dask.backend import Backend, Host, Table
from hdfe_dask.columns.marks import marks
from hdfe_dask.columns.text import Dates
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import FormulaError, suggest
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.sources.schema import categorical_columns, category_order, conform, observed_schema, stored, unify

_USUAL_SHARDS = 256
_FEW_WAVES = 3
_LEAST_SHARD_ROWS = 200_000
_COPIES_IN_A_TASK = 6


@dataclass(frozen=True)
class Needs:
    """The columns that a model uses, and how. Only a source without types (CSV) cares how.

    Attributes:
        columns: all of them.
        numbers: those that are computed with, as numbers or as times.
        labels: those whose values name levels. A column that is neither is whichever its values suggest.
    """

    columns: tuple[str, ...]
    numbers: frozenset[str]
    labels: frozenset[str]

    def check(self, available: Collection[str], where: str) -> None:
        for name in self.columns:
            if name not in available:
                raise FormulaError(f"Column {name!r} is not in {where}. {suggest(name, available)}")


class Part(Protocol):
    """Rows that one task reads."""

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        """The schema's columns in batches of at most ``limit`` rows: lists of (origin, table), not yet cast."""


class FilePart(Part, Protocol):
    """A part that is only a reference to rows in files."""

    @property
    def files(self) -> Sequence[Any]: ...


@runtime_checkable
class DevicePart(Protocol):
    """A part that can reach a GPU without passing through the host."""

    def fits(self, backend: Backend, schema: pa.Schema) -> bool:
        """Whether these columns can, with no cast."""

    def ingest(self, backend: Backend, schema: pa.Schema, limit: int) -> Iterator[Table]: ...


@dataclass(frozen=True)
class TablePart:
    origin: str
    table: pa.Table

    @property
    def size(self) -> int:
        return len(self.table)

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        step = even_step(len(self.table), limit)
        for start in range(0, len(self.table), step):
            yield [(self.origin, self.table.select(schema.names).slice(start, step))]


@dataclass(frozen=True)
class Reader:
    """Reads parts as tables of one schema, on a device. It travels with tasks."""

    backend: Backend
    schema: pa.Schema
    limit: int

    def batches(self, part: Part, columns: Sequence[str]) -> Iterator[Table]:
        schema = pa.schema(map(self.schema.field, columns))
        if self._is_direct(part, schema):
            yield from part.ingest(self.backend, schema, self.limit)
            return
        for batch in part.read(schema, self.limit):
            table = pa.concat_tables(conform(table, self.schema, origin) for origin, table in batch)
            del batch
            yield self.backend.tables.from_arrow(table)

    def on_host(self) -> Reader:
        return replace(self, backend=CPU)

    def nearest(self, part: Part, columns: Sequence[str]) -> Reader:
        """For a look at rows that are not kept: on the device only if they get there without the host."""
        return self if self._is_direct(part, pa.schema(map(self.schema.field, columns))) else self.on_host()

    def _is_direct(self, part: Part, schema: pa.Schema) -> TypeGuard[DevicePart]:
        if self.backend.ingest is None or any(marks(field).keys() & {"composed", "narrowed"} for field in schema):
            return False
        return isinstance(part, DevicePart) and part.fits(self.backend, schema)


@dataclass(frozen=True)
class Scan:
    """An opened source.

    Attributes:
        schema: the needed columns, in the types that all files are read as.
        rows: how many there are.
        parts: divides the rows among tasks, given the rows wanted in each.
        categorical: the columns that are stored with a list of categories.
        notes: what the user should know about how the data were read.
        orders: for categorical columns whose files cannot say so, the categories in order; empty for by value.
        padded: columns of numbers that are read as text, because leading zeros or many digits tell labels apart.
        rereadable: for files, parts that need no engine, each with its number of rows.
        pick: for a format with direct access, reads the rows at some ascending positions.
        is_held: whether the scan has had to parse the rows, and the ``parts`` hold them.
        excluded: how many rows a subset has left out; they do not count in ``rows``.
        meanings: for each computed column, text that is equal only where its values are.
        settled: what computed columns took from these rows, such as a median. Those of several scans join with ``|``.
    """

    schema: pa.Schema
    rows: int
    parts: Callable[[int], Held[Part]]
    categorical: frozenset[str] = frozenset()
    notes: tuple[str, ...] = ()
    orders: Mapping[str, Sequence[object]] = field(default_factory=dict)
    padded: frozenset[str] = frozenset()
    rereadable: Callable[[int], list[tuple[FilePart, int]]] = field(default=lambda rows: [])
    pick: Callable[[Host], pa.Table] | None = None
    is_held: bool = False
    excluded: int = 0
    meanings: Mapping[str, str] = field(default_factory=dict)
    settled: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Shape:
    """What is known of some rows that are held. ``dates`` has what their text is, where the format has no dates."""

    origin: str
    schema: pa.Schema
    rows: int
    dates: Mapping[str, Dates | None] = field(default_factory=dict)

    @staticmethod
    def of(origin: str, table: pa.Table, find_dates: bool = False) -> Shape:
        schema = observed_schema(table)
        texts = [own.name for own in schema if find_dates and own.type in (pa.string(), pa.large_string())]
        return Shape(origin, schema, len(table), {name: Dates.of(table[name]) for name in texts})


def held_scan(shapes: list[Shape], parts: Held[Part], needs: Needs, notes: Sequence[str] = (), **more: Any) -> Scan:
    schema, notes = unify([(shape.origin, shape.schema) for shape in shapes], needs.columns), list(notes)
    for at, name in enumerate(schema.names):
        found = [shape.dates[name] for shape in shapes if name in shape.dates]
        if found and (dates := Dates.common(found)):
            schema, notes = schema.set(at, pa.field(name, dates.kind)), notes + dates.notes(name)
    categorical = categorical_columns(shape.schema for shape in shapes)
    return Scan(schema, sum(shape.rows for shape in shapes), lambda rows: parts, categorical, tuple(notes), **more)


def in_chunks(batches: Iterable[Any], cells: int) -> Iterator[pa.Table]:
    """Batches or tables of any sizes, as tables of about so many cells."""
    waiting, size = [], 0
    for table in filter(len, map(pa.table, batches)):
        step = even_step(len(table), max(cells // table.num_columns, 1))
        for piece in (table.slice(start, step) for start in range(0, len(table), step)):
            waiting.append(piece if step == len(table) else own_copy(piece))
            size += len(piece) * piece.num_columns
            if 2 * size >= cells:
                yield pa.concat_tables(waiting)
                waiting, size = [], 0
    yield from [pa.concat_tables(waiting)] if waiting else []


def own_copy(table: pa.Table) -> pa.Table:
    """A slice would be pickled, spilled and kept alive with all of its parent's buffers."""
    columns = [pa.chunked_array([pa.concat_arrays([chunk]) for chunk in own.chunks], own.type) for own in table.columns]
    return pa.table(columns, schema=table.schema)


class Source(ABC):
    @abstractmethod
    def scan(self, engine: Engine, needs: Needs) -> Scan: ...

    @abstractmethod
    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        """All the columns. Knowing ``some`` of them helps to find the header of a text file."""

    def readable(self, engine: Engine, some: Sequence[str]) -> list[str]:
        """All that can be asked for: the `names`, and a table's named index."""
        return self.names(engine, some)

    def changed(self) -> bool:
        """Whether the data are known to differ from when the source was opened."""
        return False

    @property
    def portable(self) -> bool:
        """Whether the source is a small reference that may be pickled with a fit."""
        return False

    @property
    def repeatable(self) -> bool:
        """Whether every scan gives the same rows in the same order, as long as it has not `changed`."""
        return True

    @property
    def has_bounds(self) -> bool:
        """Whether its parts know the range of a column without reading it."""
        return False

    def snapshot(self) -> Source:
        """The same rows, safe from what their owner does to them from now on."""
        return self


def shard_rows(engine: Engine, rows: int, row_bytes: int) -> int:
    """Small enough for a task's memory and to occupy all threads; larger for large data, to keep parcels large."""
    engine.expect(rows * row_bytes)
    chosen = dask.config.get("hdfe.shard_rows", None)
    if chosen is not None:
        if not isinstance(chosen, int) or chosen < 1:
            raise FormulaError(f"The setting hdfe.shard_rows={chosen!r} must be a positive whole number.")
        return chosen
    capacity, usual = engine.capacity, engine.backend.shard_bytes
    size = min(max(usual, rows * row_bytes // _USUAL_SHARDS), capacity.task_bytes // _COPIES_IN_A_TASK)
    most = max(size // row_bytes, 1)
    waves = -(-rows // (most * capacity.threads))
    even = -(-rows // (max(waves, 1) * capacity.threads))
    even += even // 16  # room for whole row groups
    return min(most, max(even, _LEAST_SHARD_ROWS)) if waves <= _FEW_WAVES else most


def even_step(rows: int, limit: int) -> int:
    """The size of the fewest equal batches of at most ``limit`` rows."""
    return max(-(-rows // max(-(-rows // limit), 1)), 1)


def declared_order(engine: Engine, parts: Held[Part], column: pa.Field, limit: int) -> list[object] | None:
    """The order of a categorical column's categories, if the data declare one that is not by value."""
    return category_order(engine.reduce("categories", partial(_dictionaries, column, limit), parts, merge=_union))


def _dictionaries(column: pa.Field, limit: int, part: Part) -> set[tuple[object, ...]]:
    if column.name in (declared := getattr(part, "categories", {})):
        return {declared[column.name]}
    chunks = (
        chunk for batch in part.read(pa.schema([column]), limit) for _, table in batch for chunk in table[0].chunks
    )
    return {tuple(stored(chunk.dictionary).to_pylist()) for chunk in chunks if pa.types.is_dictionary(chunk.type)}


def _union(sets: list[set[tuple[object, ...]]]) -> set[tuple[object, ...]]:
    return set().union(*sets)
