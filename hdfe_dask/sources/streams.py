"""Tables that come a batch at a time: Arrow datasets and streams, DuckDB relations and Polars LazyFrames."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from hdfe_dask import scratch
from hdfe_dask.errors import DataError, HdfeError
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources.base import Needs, Part, Scan, Shape, Source, TablePart, held_scan, in_chunks, own_copy
from hdfe_dask.sources.chunked import CHUNK_CELLS
from hdfe_dask.sources.frames import library, polars_columns, polars_table, require_distinct
from hdfe_dask.sources.lakes import named_inside
from hdfe_dask.sources.schema import plain_field, stored

_ORIGIN = "the stream"
_NO_ROWS = "There are no rows in the data. Check its filter; a stream can be read only once."
_BATCH_ROWS = 1 << 17

Batches = Callable[[Sequence[str]], Iterable[Any]]


def stream_source(data: Any) -> StreamSource | None:
    if library(data) == "polars" and hasattr(data, "collect"):
        with _failures():
            return StreamSource(list(data.collect_schema().names()), partial(_of_polars, data))
    if library(data) in ("duckdb", "_duckdb") and hasattr(data, "project"):
        return StreamSource(list(data.columns), partial(_of_duckdb, data))
    if library(data) == "pyarrow" and hasattr(data, "get_fragments"):
        return StreamSource(data.schema.names, partial(_of_dataset, data, None), data)
    data = data.to_reader() if library(data) == "pyarrow" and hasattr(data, "scan_batches") else data
    if hasattr(data, "__arrow_c_stream__"):
        with _failures():
            spool = _Spool(data if isinstance(data, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(data))
        return StreamSource(spool.names, spool.batches)
    return None


@dataclass(frozen=True, eq=False)
class StreamSource(Source):
    """It is read once for each fit, and held like shards. Workers read a ``dataset``'s files themselves."""

    columns: list[str]
    batches: Batches
    dataset: Any = None

    @property
    def repeatable(self) -> bool:
        """A query may give its rows in another order, or other rows; a copy on disk does not."""
        return isinstance(getattr(self.batches, "__self__", None), _Spool)

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return self.columns

    def tables(self, needs: Needs) -> Iterator[pa.Table]:
        needs.check(self.columns, _ORIGIN)
        require_distinct(self.columns, needs.columns)
        return _tables(self.batches, needs.columns)

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        tables = self.tables(needs)
        if fragments := _fragments(self.dataset):
            read = partial(_of_fragment, self.dataset.schema, needs.columns)
            shapes, parts = engine.expand("read", read, engine.hold(fragments))
        else:
            shapes, parts = engine.receive("read", map(_kept, tables))
        if not len(parts):
            raise DataError(_NO_ROWS)
        is_local = getattr(getattr(self.dataset, "filesystem", None), "type_name", None) == "local"
        notes = named_inside(LocalFileSystem(), self.dataset.files) if is_local else []
        return held_scan(engine.fetch(shapes), parts, needs, tuple(notes))


class _Spool:
    """A stream may be readable only once, and a fit's methods need its rows again. So it is copied to disk."""

    def __init__(self, reader: pa.RecordBatchReader) -> None:
        self.names: list[str] = reader.schema.names
        self._reader, self._lock = reader, threading.Lock()
        self._file = scratch.nameless_file()
        self._places: list[tuple[int, int]] | None = []

    def batches(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=sorted(map(self.names.index, columns)))
        for start, size in self._copied():
            with self._lock:
                self._file.seek(start)
                content = self._file.read(size)
            yield own_copy(pa.ipc.open_stream(content, options=options).read_all())

    def _copied(self) -> list[tuple[int, int]]:
        with self._lock:
            if self._places is None:
                raise DataError("The stream failed while it was read, and cannot be read again. Make a new one.")
            places, self._places = self._places, None
            for table in map(_portable, in_chunks(self._reader, CHUNK_CELLS)) if self._reader else ():
                with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
                    writer.write_table(table)
                content = memoryview(sink.getvalue())
                places.append((self._file.tell(), len(content)))
                with scratch.disk_errors():
                    while len(content):
                        content = content[self._file.write(content) :]
            if not places:
                raise DataError(_NO_ROWS)
            self._places, self._reader = places, None
            return places

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


def _portable(table: pa.Table) -> pa.Table:
    """Arrow cannot read back categories of an extension type, such as those of ``pandas.cut``."""
    for at, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type) and isinstance(field.type.value_type, pa.BaseExtensionType):
            coded = pa.chunked_array(
                pa.DictionaryArray.from_arrays(own.indices, stored(own.dictionary)) for own in table[at].chunks
            )
            table = table.set_column(at, plain_field(field).with_type(coded.type), coded)
    return table


def _tables(batches: Batches, columns: Sequence[str]) -> Iterator[pa.Table]:
    with _failures():
        yield from in_chunks((batch.select(columns) for batch in batches(columns)), CHUNK_CELLS)


def _kept(table: pa.Table) -> tuple[Shape, Part]:
    return Shape.of(_ORIGIN, table), TablePart(_ORIGIN, table)


def _of_polars(frame: Any, columns: Sequence[str]) -> Iterator[pa.Table]:
    chosen = polars_columns(frame, columns)
    if not hasattr(chosen, "collect_batches"):
        return iter([polars_table(chosen.collect())])
    return map(polars_table, chosen.collect_batches(chunk_size=_BATCH_ROWS))


def _of_duckdb(relation: Any, columns: Sequence[str]) -> Iterable[pa.RecordBatch]:
    chosen = relation.project(", ".join('"{}"'.format(name.replace('"', '""')) for name in columns))
    reader: Iterable[pa.RecordBatch] = pa.RecordBatchReader.from_stream(chosen)
    return reader


def _of_dataset(rows: Any, schema: pa.Schema | None, columns: Sequence[str]) -> Iterable[pa.RecordBatch]:
    options = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}
    found: Iterable[pa.RecordBatch] = rows.to_batches(
        columns=list(columns), **options, **({"schema": schema} if schema else {})
    )
    return found


def _of_fragment(schema: pa.Schema, columns: Sequence[str], fragment: Any) -> Iterator[tuple[Shape, Part]]:
    return map(_kept, _tables(partial(_of_dataset, fragment, schema), columns))


def _fragments(dataset: Any) -> list[Any]:
    """The files of a dataset that has some and no filter."""
    try:
        return list(dataset.get_fragments()) if hasattr(dataset, "files") else []
    except ValueError:
        return []


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except (HdfeError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        reason = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        raise DataError(f"Cannot read the table: {reason}. Check the query or the files behind it.") from error
