"""Parquet files, read by row group."""

from __future__ import annotations

import glob
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from hdfe_dask.backend import Backend, Table
from hdfe_dask.errors import DataError
from hdfe_dask.gpu.probe import is_out_of_memory
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources.base import FilePart, Needs, Scan, even_step
from hdfe_dask.sources.files import DataFile, FileSource
from hdfe_dask.sources.schema import categorical_columns, plain_type, unify

_FOOTERS_PER_TASK = 16
_STREAM_BUFFER = 1 << 20


@dataclass(frozen=True)
class RowGroup:
    file: DataFile
    schema: pa.Schema
    number: int
    first: int
    rows: int


@dataclass(frozen=True)
class ParquetPart:
    """Row groups that make one batch together, or one row group that makes several."""

    groups: tuple[RowGroup, ...]

    @property
    def files(self) -> list[DataFile]:
        return [group.file for group in self.groups]

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        columns = schema.names
        if sum(group.rows for group in self.groups) <= limit:
            runs = itertools.groupby(self.groups, lambda group: group.file)
            yield [(file.path, _read_whole(file, list(groups), columns)) for file, groups in runs]
            return
        for group in self.groups:
            with group.file.open() as handle:
                reader = _open(handle, buffer_size=min(_STREAM_BUFFER, 16 * _STREAM_BUFFER // len(columns)))
                stored = _stored(reader, columns) or reader.schema_arrow.names[:1]
                for batch in reader.iter_batches(
                    even_step(group.rows, limit), [group.number], stored, use_threads=False
                ):
                    yield [(group.file.path, group.file.with_partition(pa.table(batch), columns, len(batch)))]

    def fits(self, backend: Backend, schema: pa.Schema) -> bool:
        ingest = backend.ingest
        if ingest is None or not all(map(ingest.supports, schema.types)):
            return False
        return all(
            group.file.local
            and not glob.has_magic(group.file.path)
            and not group.file.partition.keys() >= set(schema.names)
            and all(plain_type(group.schema.field(f.name).type, f.name) == f.type for f in schema)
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
    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        footers = engine.reduce("footers", partial(_footers, ()), engine.hold([self.listing.files]))
        every = dict.fromkeys(name for schema, sizes in footers if sum(sizes) for name in schema.names)
        return [name for name in every if not name.startswith("__index_level_")]

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        files = self.listing.files
        lots = engine.hold([files[i : i + _FOOTERS_PER_TASK] for i in range(0, len(files), _FOOTERS_PER_TASK)])
        footers = engine.reduce("footers", partial(_footers, needs.columns), lots)
        filled = [(file, schema, sizes) for file, (schema, sizes) in zip(files, footers, strict=True) if sum(sizes)]
        if not filled:
            raise DataError(f"There are no rows in {', '.join(self.listing.roots)}.")
        needs.check(dict.fromkeys(name for _, schema, _ in filled for name in schema.names), "the data")
        filled = [(file, _only(schema, needs.columns), sizes) for file, schema, sizes in filled]
        groups = [
            RowGroup(file, schema, number, end - rows, rows)
            for file, schema, sizes in filled
            for number, (rows, end) in enumerate(zip(sizes, itertools.accumulate(sizes), strict=True))
            if rows
        ]
        return Scan(
            schema=unify([(file.path, schema) for file, schema, _ in filled], needs.columns),
            rows=sum(group.rows for group in groups),
            parts=lambda rows: engine.hold([part for part, _ in _parts(groups, rows)]),
            rereadable=partial(_parts, groups),
            categorical=categorical_columns(schema for _, schema, _ in filled),
            notes=self.listing.notes,
        )


def _only(schema: pa.Schema, columns: Sequence[str]) -> pa.Schema:
    return pa.schema(field for field in schema if field.name in columns)


def _open(handle: Any, buffer_size: int = 0) -> pq.ParquetFile:
    return pq.ParquetFile(handle, buffer_size=buffer_size, pre_buffer=False, page_checksum_verification=True)


def _stored(reader: pq.ParquetFile, columns: Sequence[str]) -> list[str]:
    names = set(reader.schema_arrow.names)
    return [name for name in columns if name in names]


def _read_whole(file: DataFile, groups: list[RowGroup], columns: Sequence[str]) -> pa.Table:
    with file.open() as handle:
        reader = _open(handle)
        table = reader.read_row_groups([group.number for group in groups], _stored(reader, columns), use_threads=False)
        return file.with_partition(table, columns, sum(group.rows for group in groups))


def _on_device(backend: Backend, groups: list[RowGroup], schema: pa.Schema, rows: range | None) -> Table:
    """Row groups of one file, or a range of its rows, with the columns that its folders give."""
    assert backend.ingest is not None
    file, size = groups[0].file, sum(group.rows for group in groups) if rows is None else len(rows)
    with file.open() as handle:
        stored = _stored(_open(handle), schema.names)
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


def _footers(columns: Sequence[str], files: Sequence[DataFile]) -> list[tuple[pa.Schema, list[int]]]:
    """Each file's schema and the sizes of its row groups. A column known to be all null gets the null type."""
    found = []
    for file in files:
        with file.open() as handle:
            reader = _open(handle)
            groups = [reader.metadata.row_group(i) for i in range(reader.num_row_groups)]
            leaves = {reader.schema.column(i).path: i for i in range(len(reader.schema))}
            empty = {name for name in columns if name in leaves and all(_all_null(g, leaves[name]) for g in groups)}
            fields = [(field.name, pa.null() if field.name in empty else field.type) for field in reader.schema_arrow]
            fields += [(name, value.type) for name, value in file.partition.items() if name not in dict(fields)]
        found.append((pa.schema(fields), [group.num_rows for group in groups]))
    return found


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
    return [(ParquetPart(tuple(run)), sum(group.rows for group in run)) for run in runs]
