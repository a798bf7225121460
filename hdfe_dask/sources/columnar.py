"""Arrow's own files (Feather, and the IPC file and stream formats) and ORC."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.feather

from hdfe_dask.errors import DataError
from hdfe_dask.sources.base import in_chunks, own_copy
from hdfe_dask.sources.chunked import CHUNK_CELLS, ChunkedSource, Outline
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.packing import seekable, unpacked

_PIECE_BYTES = 64 << 20


class ArrowSource(ChunkedSource):
    @staticmethod
    def outline(file: DataFile) -> Outline:
        with seekable(file, slowly=True, in_parts=True) as handle:
            reader = _open(file, handle, None)
            return Outline(reader.schema.names, _pieces(file, getattr(reader, "num_record_batches", None)))

    @staticmethod
    def chunks(file: DataFile, piece: range | None, columns: list[str]) -> Iterator[pa.Table]:
        with seekable(file, in_parts=True) as handle:
            names = _open(file, handle, None).schema.names
            reader = _open(file, handle, sorted(map(names.index, columns)))
            batches: Iterable[pa.RecordBatch] = reader.to_batches() if isinstance(reader, pa.Table) else reader
            if hasattr(reader, "get_batch"):
                batches = map(reader.get_batch, piece or range(reader.num_record_batches))
            yield from in_chunks((own_copy(pa.table(batch.select(columns))) for batch in batches), CHUNK_CELLS)


class OrcSource(ChunkedSource):
    @staticmethod
    def outline(file: DataFile) -> Outline:
        import pyarrow.orc

        with seekable(file, slowly=True, in_parts=True) as handle:
            reader = pyarrow.orc.ORCFile(handle)
            return Outline(reader.schema.names, _pieces(file, reader.nstripes))

    @staticmethod
    def chunks(file: DataFile, piece: range | None, columns: list[str]) -> Iterator[pa.Table]:
        import pyarrow.orc

        with seekable(file, in_parts=True) as handle:
            reader = pyarrow.orc.ORCFile(handle)
            stripes = (reader.read_stripe(number, columns) for number in piece or range(reader.nstripes))
            yield from in_chunks(stripes, CHUNK_CELLS)


def _open(file: DataFile, handle: Any, fields: list[int] | None) -> Any:
    """A reader; or for the first version of Feather, which has no batches, the table."""
    handle.seek(0)
    magic = handle.read(4)
    handle.seek(0)
    if magic == b"FEA1":
        return pyarrow.feather.read_table(handle, fields)
    options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
    try:
        return (pa.ipc.open_file if magic == b"ARRO" else pa.ipc.open_stream)(handle, options=options)
    except (TypeError, AssertionError) as error:
        raise DataError(
            f"Arrow cannot restore the types in {file.path}, as happens with categories from pandas.cut. Store those "
            "as text, with .cat.rename_categories(str)."
        ) from error


def _pieces(file: DataFile, count: int | None) -> list[range | None]:
    """Runs of the ``count`` batches of a file that can be read from the middle."""
    with unpacked(file, in_parts=True) as (_, is_plain):
        if not count or not is_plain:
            return [None]
    step = max(count * _PIECE_BYTES // file.size, 1)
    return [range(count)[start : start + step] for start in range(0, count, step)]
