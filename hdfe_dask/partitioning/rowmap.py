"""Computes columns from a source's rows, in the rows' own order."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError
from hdfe_dask.reduce.runtime import Runtime, Settings, run
from hdfe_dask.sources.base import FilePart, Needs, Part, Reader, Source, TablePart
from hdfe_dask.sources.frames import CudfSource, DaskSource, FrameSource, frame_table
from hdfe_dask.sources.schema import observed_schema, unify
from hdfe_dask.sources.streams import StreamSource

_BATCH_ROWS = 1_000_000


def map_rows(
    source: Source, settings: Settings, needs: Needs, function: Callable[[pa.Table], Host], names: list[str], lazy: bool
) -> Any:
    """A pandas DataFrame for a table in memory or a stream, unless ``lazy``; else a Dask one.

    pandas and Dask tables keep their index. Other rows are numbered from 0.
    """
    import dask.dataframe as dd

    mapper = _Mapper(needs, function, names)
    if isinstance(source, (FrameSource, CudfSource, StreamSource)):
        if isinstance(source, StreamSource):
            found = [
                pd.DataFrame(np.empty((0, len(names))), columns=names),
                *map(mapper.on_frame, source.tables(needs)),
            ]
            result = pd.concat(found, ignore_index=True)
        else:
            result = mapper.on_frame(source.frame)
        return dd.from_pandas(result, npartitions=1, sort=False) if lazy else result
    shared = dask.delayed(mapper, name=f"model-{uuid.uuid4().hex}", traverse=False)
    meta = pd.DataFrame(np.empty((0, len(names))), columns=names)
    if isinstance(source, DaskSource):
        chosen = source.chosen(needs)
        pieces = [shared.on_frame(part) for part in chosen.to_delayed()]
        meta.index = _index_of(dd.utils.make_meta(chosen), 0)
        return dd.from_delayed(
            pieces, meta=meta, divisions=chosen.divisions if chosen.known_divisions else None, verify_meta=False
        )

    def divide(runtime: Runtime) -> tuple[pa.Schema, list[tuple[FilePart, int]]]:
        scan = source.scan(runtime.engine, needs)
        return scan.schema, scan.rereadable(_BATCH_ROWS)

    schema, parts = run(replace(settings, device="cpu"), divide)
    starts = np.cumsum([0, *(rows for _, rows in parts)]).tolist()
    pieces = [
        shared.on_part(schema, _Opaque(part), start, rows)
        for (part, rows), start in zip(parts, starts, strict=False)
        if rows
    ]
    if not pieces:
        raise DataError("There are no rows in the data. Check the path.")
    return dd.from_delayed(pieces, meta=meta, divisions=[*sorted(set(starts))[:-1], starts[-1] - 1], verify_meta=False)


class _Opaque:
    """A part that ``dask.delayed`` does not look into."""

    def __init__(self, part: FilePart) -> None:
        self.part = part


@dataclass(frozen=True)
class _Mapper:
    needs: Needs
    function: Callable[[pa.Table], Host]
    names: list[str]

    def on_frame(self, frame: Any) -> pd.DataFrame:
        table = frame_table(frame, self.needs)
        schema = unify([("the table", observed_schema(table))], self.needs.columns)
        return pd.DataFrame(
            self._values(schema, TablePart("the table", table)), _index_of(frame, len(table)), self.names
        )

    def on_part(self, schema: pa.Schema, held: _Opaque, start: int, rows: int) -> pd.DataFrame:
        if any(file.changed() for file in held.part.files):
            raise DataError("The data have changed since this result was asked for. Fit the model again.")
        return pd.DataFrame(self._values(schema, held.part), pd.RangeIndex(start, start + rows), self.names)

    def _values(self, schema: pa.Schema, part: Part) -> Host:
        batches = Reader(CPU, schema, _BATCH_ROWS).batches(part, schema.names)
        return np.concatenate([np.empty((0, len(self.names))), *map(self.function, batches)])


def _index_of(frame: Any, size: int) -> pd.Index:
    return frame.index if isinstance(frame, pd.DataFrame) else pd.RangeIndex(size)
