"""Parquet files, read by row group."""

from __future__ import annotations

import glob
import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from fsspec.spec import AbstractBufferedFile

from hdfe_dask.backend import Backend, Host, Table
from hdfe_dask.columns.marks import marks
from hdfe_dask.errors import DataError
from hdfe_dask.gpu.probe import is_out_of_memory
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources.base import FilePart, Needs, Scan, even_step
from hdfe_dask.sources.copies import copy_notes, digest
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.files import FileSource
from hdfe_dask.sources.schema import categorical_columns, plain_field, unify

_FOOTERS_PER_TASK = 16
_STREAM_BUFFER = 1 << 20
_DIGEST_BYTES = 1 << 12


@dataclass(frozen=True)
class RowGroup:
    """``is_plain`` says whether any reader would get the needed columns as they are wanted."""

    file: DataFile
    schema: pa.Schema
    number: int
    first: int
    rows: int
    is_plain: bool
    from_folders: frozenset[str]

    @property
    def size(self) -> int:
        return self.rows - (0 if self.file.deleted is None else len(self.deleted))

    @property
    def deleted(self) -> Host:
        """The positions in the file of its rows that a table's log has deleted."""
        every = np.empty(0, int) if self.file.deleted is None else self.file.deleted
        return every[slice(*np.searchsorted(every, [self.first, self.first + self.rows]))]


@dataclass(frozen=True)
class _Footer:
    """A column known to be all null has the null type in ``schema``. ``sizes`` are those of the row groups."""

    schema: pa.Schema
    sizes: list[int]
    is_plain: bool
    digest: str | None
    from_folders: frozenset[str]


@dataclass(frozen=True)
class ParquetPart:
    """Row groups that make one batch together, or one row group that makes several."""

    groups: tuple[RowGroup, ...]

    @property
    def files(self) -> list[DataFile]:
        return [group.file for group in self.groups]

    @property
    def size(self) -> int:
        return sum(group.size for group in self.groups)

    def only(self, rows: Host) -> tuple[ParquetPart, Host]:
        """The row groups that have some row of a mask, and the mask of their rows."""
        masks = np.split(rows, np.cumsum([group.size for group in self.groups])[:-1])
        kept = [(group, mask) for group, mask in zip(self.groups, masks, strict=True) if mask.any()]
        return ParquetPart(tuple(group for group, _ in kept)), np.concatenate([rows[:0], *(mask for _, mask in kept)])

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        columns = schema.names
        if sum(group.rows for group in self.groups) <= limit:
            runs = itertools.groupby(self.groups, lambda group: group.file)
            yield [(file.path, _read_whole(file, list(groups), columns)) for file, groups in runs]
            return
        for group in self.groups:
            with group.file.open(in_parts=True) as handle:
                reader = open_parquet(handle, buffer_size=min(_STREAM_BUFFER, 16 * _STREAM_BUFFER // len(columns)))
                stored, start = _stored(reader, group.file, columns) or reader.schema_arrow.names[:1], group.first
                for batch in reader.iter_batches(
                    even_step(group.rows, limit), [group.number], stored, use_threads=False
                ):
                    kept = _as_logged(group.file, pa.table(batch), columns, len(batch), group.deleted - start)
                    start += len(batch)
                    yield from [[(group.file.path, kept)]] * bool(len(kept))

    def fits(self, backend: Backend, schema: pa.Schema) -> bool:
        ingest = backend.ingest
        if ingest is None or not all(map(ingest.supports, schema.types)):
            return False
        return all(
            group.file.local
            and group.is_plain
            and not glob.has_magic(group.file.path)
            and not group.file.partition.keys() >= set(schema.names)
            and all(plain_field(group.schema.field(f.name)).type == f.type for f in schema)
            for group in self.groups
        )

    def ingest(self, backend: Backend, schema: pa.Schema, limit: int) -> Iterator[Table]:
        if sum(group.rows for group in self.groups) <= limit:
            runs = [list(run) for _, run in itertools.groupby(self.groups, lambda group: group.file)]
            yield backend.tables.concat([_on_device(backend, run, schema, None) for run in runs])
            return
        for group in self.groups:
            rows, step = range(group.first, group.first + group.rows), even_step(group.rows, limit)
            for start in range(0, group.rows, step):
                yield _on_device(backend, [group], schema, rows[start : start + step])


class ParquetSource(FileSource):
    @property
    def has_bounds(self) -> bool:
        return True

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        if self.listing.table is not None:
            return list(self.listing.table.names)
        footers = engine.reduce("footers", partial(_footers, (), False), engine.hold([self.listing.files]))
        every = dict.fromkeys(name for footer in footers if sum(footer.sizes) for name in footer.schema.names)
        return [name for name in every if not name.startswith("__index_level_")]

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        files, table = self.listing.files, self.listing.table
        lots = engine.hold([files[i : i + _FOOTERS_PER_TASK] for i in range(0, len(files), _FOOTERS_PER_TASK)])
        footers = engine.reduce("footers", partial(_footers, needs.columns, len(files) > 1 and table is None), lots)
        filled = [(file, footer) for file, footer in zip(files, footers, strict=True) if sum(footer.sizes)]
        if not filled:
            raise DataError(f"There are no rows in {', '.join(self.listing.roots)}.")
        schemas = [(file.path, footer.schema) for file, footer in filled] if table is None else [("the table", table)]
        needs.check(dict.fromkeys(name for _, schema in schemas for name in schema.names), "the data")
        groups = [
            RowGroup(file, schema, number, end - rows, rows, footer.is_plain, footer.from_folders)
            for file, footer in filled
            for schema in [_only(footer.schema, needs.columns)]
            for number, (rows, end) in enumerate(zip(footer.sizes, itertools.accumulate(footer.sizes), strict=True))
        ]
        groups = [group for group in groups if group.size]
        return Scan(
            schema=unify(schemas, needs.columns),
            rows=sum(group.size for group in groups),
            parts=lambda rows: engine.hold([part for part, _ in _parts(groups, rows)]),
            rereadable=partial(_parts, groups),
            categorical=categorical_columns(_only(schema, needs.columns) for _, schema in schemas),
            notes=(*self.listing.notes, *copy_notes(files, (footer.digest for footer in footers))),
        )


def _only(schema: pa.Schema, columns: Sequence[str]) -> pa.Schema:
    return pa.schema(field for field in schema if field.name in columns)


def open_parquet(handle: Any, buffer_size: int = 0) -> pq.ParquetFile:
    """In nanoseconds, the usual last day of an open spell, 9999-12-31, would wrap round."""
    options = {"page_checksum_verification": True, "coerce_int96_timestamp_unit": "us"}
    options["pre_buffer"] = isinstance(handle, AbstractBufferedFile) and not buffer_size  # one request for neighbours
    return pq.ParquetFile(handle, buffer_size=buffer_size, **options)


def _stored(reader: pq.ParquetFile, file: DataFile, columns: Sequence[str]) -> list[str]:
    """The names in the file of the columns that it has. A table's log overrules it on those that partition."""
    names = set(reader.schema_arrow.names)
    own = columns if file.stored_as is None else [file.stored_as.get(n, "") for n in columns if n not in file.partition]
    return [name for name in own if name in names]


def _as_logged(file: DataFile, table: pa.Table, columns: Sequence[str], rows: int, deleted: Host) -> pa.Table:
    """``columns`` by their own names, without the rows at the ``deleted`` positions."""
    if file.stored_as is not None:
        names = {file.stored_as[name]: name for name in columns if name not in file.partition}
        table = pa.table({name: table[own] for own, name in names.items() if own in table.column_names})
    table = file.with_partition(table, columns, rows)
    return table.filter(~np.isin(np.arange(rows), deleted)) if len(deleted) else table


def _read_whole(file: DataFile, groups: list[RowGroup], columns: Sequence[str]) -> pa.Table:
    with file.open(in_parts=True) as handle:
        reader = open_parquet(handle)
        table = reader.read_row_groups([g.number for g in groups], _stored(reader, file, columns), use_threads=False)
    starts = np.cumsum([0, *(group.rows for group in groups)])
    deleted = np.concatenate(
        [group.deleted - group.first + start for group, start in zip(groups, starts, strict=False)]
    )
    return _as_logged(file, table, columns, int(starts[-1]), deleted)


def _on_device(backend: Backend, groups: list[RowGroup], schema: pa.Schema, rows: range | None) -> Table:
    """Row groups of one file, or a range of its rows, with the columns that its folders give."""
    assert backend.ingest is not None
    file, size = groups[0].file, sum(group.rows for group in groups) if rows is None else len(rows)
    with file.open(in_parts=True) as handle:
        stored = _stored(open_parquet(handle), file, schema.names)
        try:
            table = backend.ingest.read_parquet(
                file.path, pa.schema(map(schema.field, stored)), [g.number for g in groups], rows
            )
        except (RuntimeError, ValueError) as error:
            if is_out_of_memory(error):
                raise
            raise OSError(str(error)) from error
    folders = file.with_partition(pa.table({}), [name for name in schema.names if name not in stored], size)
    return backend.ingest.join(table, backend.tables.from_arrow(folders))


def _footers(columns: Sequence[str], may_be_copies: bool, files: Sequence[DataFile]) -> list[_Footer]:
    found = []
    for file in files:
        with file.open(in_parts=True) as handle:
            reader = open_parquet(handle)
            schema = reader.schema_arrow  # it is built anew each time
            groups = [reader.metadata.row_group(i) for i in range(reader.num_row_groups)]
            leaves = {reader.schema.column(i).path: i for i in range(len(reader.schema))}
            empty = {name for name in columns if name in leaves and all(_all_null(g, leaves[name]) for g in groups)}
            fields = [pa.field(field.name, pa.null()) if field.name in empty else field for field in schema]
            names = {field.name for field in fields}
            fields += [pa.field(name, value.type) for name, value in file.partition.items() if name not in names]
            is_plain = file.deleted is None and all(_is_plain(reader, schema, file, leaves, name) for name in columns)
            is_plain = is_plain and _has_plain_index(schema, reader.metadata.num_rows)
            ends = _ends(handle, file.size) if may_be_copies and reader.metadata.num_rows else None
        folders = frozenset(name for name in file.partition if file.stored_as is not None or name not in names)
        found.append(_Footer(pa.schema(fields), [group.num_rows for group in groups], is_plain, ends, folders))
    return found


def _is_plain(reader: pq.ParquetFile, schema: pa.Schema, file: DataFile, leaves: dict[str, int], name: str) -> bool:
    if file.stored_as is not None and file.stored_as.get(name) != name:
        return False
    if name not in leaves:
        return name in file.partition
    is_marked = any(
        marks(plain_field(schema.field(at))).keys() - {"ordered"} for at in schema.get_all_field_indices(name)
    )
    return reader.schema.column(leaves[name]).physical_type != "INT96" and not is_marked


def _has_plain_index(schema: pa.Schema, rows: int) -> bool:
    """cuDF rebuilds the range that pandas saved as an index, and fails if that is not just the rows' numbers."""
    if b'"range"' not in (schema.metadata or {}).get(b"pandas", b""):
        return True
    with suppress(ValueError, KeyError, TypeError):
        ranges = [own for own in schema.pandas_metadata["index_columns"] if isinstance(own, dict)]
        return all(own["step"] == 1 and own["stop"] - own["start"] == rows for own in ranges)
    return False


def _ends(handle: Any, size: int) -> str:
    """A digest of a file's size, and of its first, middle and last bytes."""
    parts = [str(size).encode()]
    for offset in (0, size // 2, max(size - _DIGEST_BYTES, 0)):
        handle.seek(offset)
        parts.append(handle.read(_DIGEST_BYTES))
    return digest(*parts)


def _all_null(group: Any, column: int) -> bool:
    statistics = group.column(column).statistics
    return statistics is not None and statistics.has_null_count and statistics.null_count == group.num_rows


def _parts(groups: list[RowGroup], rows: int) -> list[tuple[FilePart, int]]:
    runs: list[list[RowGroup]] = []
    size = rows
    for group in groups:
        if size + group.rows > rows:
            runs.append([])
            size = 0
        runs[-1].append(group)
        size += group.rows
    return [(ParquetPart(tuple(run)), sum(group.size for group in run)) for run in runs]
