"""Computes columns from a source's rows, in the rows' own order."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.derived.definitions import Derived, reached, stored_needs
from hdfe_dask.derived.expressions import Fitted
from hdfe_dask.derived.lazy import lazy_lags, with_mail
from hdfe_dask.derived.panel import Lags
from hdfe_dask.derived.part import ViewPart, with_calls_in_subset, with_own_lags
from hdfe_dask.derived.view import View
from hdfe_dask.errors import DataError
from hdfe_dask.formula.scope import Scope
from hdfe_dask.reduce.runtime import AMBIENT, Runtime, Settings, run
from hdfe_dask.sources.base import FilePart, Needs, Source, TablePart
from hdfe_dask.sources.frames import CudfSource, DaskSource, FrameSource, frame_table
from hdfe_dask.sources.schema import conform, joined, observed_schema, unify
from hdfe_dask.sources.streams import StreamSource

_BATCH_ROWS = 1_000_000
_PARTITIONS_PER_BUCKET = 8  # their rows are not known, but a lag's inputs are few of their columns


def map_rows(
    source: Source, settings: Settings, needs: Needs, function: Callable[[pa.Table], Host], names: list[str], lazy: bool
) -> Any:
    """A pandas DataFrame for a table in memory or a stream, unless ``lazy``; else a Dask one.

    pandas and Dask tables keep their index. Other rows are numbered from 0. A `View` must keep all its rows.
    """
    import dask.dataframe as dd

    view = source if isinstance(source, View) else View(source, Scope())
    assert not (view.filters and view.scope.subset), "each row of the data has a row in the result"
    source, settings = view.source, replace(settings, device="cpu")
    mapper = _Mapper.of(view, settings, needs, function, names)
    if isinstance(source, (FrameSource, CudfSource, StreamSource)):
        result = mapper.on_stream(source) if isinstance(source, StreamSource) else mapper.on_frame(source.frame)
        return dd.from_pandas(result, npartitions=1, sort=False) if lazy else result
    shared = dask.delayed(mapper, name=f"model-{uuid.uuid4().hex}", traverse=False)
    meta = pd.DataFrame(np.empty((0, len(names))), columns=names)
    if isinstance(source, DaskSource):
        chosen = source.chosen(mapper.stored)
        pieces = [shared.of_frame(part) for part in chosen.to_delayed()]
        meta.index = _index_of(dd.utils.make_meta(chosen), 0)
        divisions = chosen.divisions if chosen.known_divisions else None
        buckets = -(-len(pieces) // _PARTITIONS_PER_BUCKET)
    else:

        def divide(runtime: Runtime) -> tuple[pa.Schema, list[tuple[FilePart, int]]]:
            scan = source.scan(runtime.engine, mapper.stored)
            return scan.schema, scan.rereadable(_BATCH_ROWS)

        schema, parts = run(settings, divide)
        starts = np.cumsum([0, *(rows for _, rows in parts)]).tolist()
        pieces = [
            shared.of_file(schema, _Opaque(part), start, rows)
            for (part, rows), start in zip(parts, starts, strict=False)
            if rows
        ]
        if not pieces:
            raise DataError("There are no rows in the data. Check the path.")
        divisions, buckets = [*sorted(set(starts))[:-1], starts[-1] - 1], -(-starts[-1] // (2 * _BATCH_ROWS))
    if mapper.lags and len(pieces) > 1:
        method = "tasks" if _has_cluster(settings) else "disk"
        mail = lazy_lags(mapper.lags, mapper.settled, _BATCH_ROWS, [piece.part for piece in pieces], buckets, method)
        results = list(map(shared.on_mail, pieces, mail))
    else:
        results = list(map(shared.on_piece, pieces))
    return dd.from_delayed(results, meta=meta, divisions=divisions, verify_meta=False)


class _Opaque:
    """A part that ``dask.delayed`` does not look into."""

    def __init__(self, part: FilePart) -> None:
        self.part = part


@dataclass(frozen=True)
class _Piece:
    part: ViewPart
    index: pd.Index

    def __sizeof__(self) -> int:
        """By this a worker knows when to spill it."""
        rows = self.part.part
        return int(self.index.nbytes + (rows.table.get_total_buffer_size() if isinstance(rows, TablePart) else 0))


@dataclass(frozen=True)
class _Mapper:
    """``function`` takes the ``columns``, which are made from the ``stored`` ones."""

    columns: list[Derived]
    stored: Needs
    settled: Mapping[str, Fitted]
    lags: Lags | None
    function: Callable[[pa.Table], Host]
    names: list[str]

    @staticmethod
    def of(
        view: View, settings: Settings, needs: Needs, function: Callable[[pa.Table], Host], names: list[str]
    ) -> _Mapper:
        def readable(some: Any) -> list[str]:
            return run(replace(settings, progress=False), lambda runtime: view.readable(runtime.engine, some))

        columns, settled = view.columns(view.definer(readable, needs.columns), needs.columns), view.given
        if any(own.is_fitted and own.key not in settled for own in reached(columns)):
            settled = run(settings, lambda runtime: view.scan(runtime.engine, needs).settled)
        return _Mapper(columns, stored_needs(needs, columns), settled, Lags.of(columns), function, names)

    def of_frame(self, frame: Any) -> _Piece:
        table = frame_table(frame, self.stored)
        part = ViewPart(TablePart("the table", table), _schema_of(table), len(table), self.settled)
        return _Piece(part, _index_of(frame, len(table)))

    def of_file(self, schema: pa.Schema, held: _Opaque, start: int, rows: int) -> _Piece:
        if any(file.changed() for file in held.part.files):
            raise DataError("The data have changed since this result was asked for. Fit the model again.")
        return _Piece(ViewPart(held.part, schema, rows, self.settled), pd.RangeIndex(start, start + rows))

    def on_frame(self, frame: Any) -> pd.DataFrame:
        return self.on_piece(self.of_frame(frame))

    def on_stream(self, source: StreamSource) -> pd.DataFrame:
        """It may give other rows the next time, so with lags it is kept whole."""
        tables = source.tables(self.stored)
        if self.lags and (kept := [conform(table, _schema_of(table), "the stream") for table in tables]):
            return self.on_frame(joined(kept))
        empty = pd.DataFrame(np.empty((0, len(self.names))), columns=self.names)
        return pd.concat([empty, *map(self.on_frame, tables)], ignore_index=True)

    def on_piece(self, piece: _Piece) -> pd.DataFrame:
        """With lags, it must be the whole panel."""
        return self._result(with_own_lags(self.lags, _BATCH_ROWS, piece.part) if self.lags else piece.part, piece.index)

    def on_mail(self, piece: _Piece, mail: pd.DataFrame) -> pd.DataFrame:
        return self._result(with_mail(piece.part, mail), piece.index)

    def _result(self, part: ViewPart, index: pd.Index) -> pd.DataFrame:
        part = with_calls_in_subset(self.columns, _BATCH_ROWS, part)
        values = map(self.function, part.tables(self.columns, _BATCH_ROWS))
        return pd.DataFrame(np.concatenate([np.empty((0, len(self.names))), *values]), index, self.names)


def _schema_of(table: pa.Table) -> pa.Schema:
    return unify([("the table", observed_schema(table))], table.column_names)


def _index_of(frame: Any, size: int) -> pd.Index:
    return frame.index if isinstance(frame, pd.DataFrame) else pd.RangeIndex(size)


def _has_cluster(settings: Settings) -> bool:
    """A shuffle through the disk keeps threads out of core, but a cluster's workers may share none."""
    given = settings.resolved().client or AMBIENT.get()
    return bool(given) or dask.utils.get_default_shuffle_method() != "disk"
