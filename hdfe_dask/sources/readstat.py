"""SAS and SPSS files, by pyreadstat. A labelled number stays a number, and every kind of missing value is missing."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from hdfe_dask.errors import optional_module
from hdfe_dask.sources.chunked import CHUNK_CELLS, ChunkedSource, Outline
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.formats import format_of
from hdfe_dask.sources.frames import pandas_column
from hdfe_dask.sources.packing import seekable

_CARD = 80
_READERS = {"SAS": "read_sas7bdat", "SAS transport": "read_xport", "SPSS": "read_sav"}


class ReadstatSource(ChunkedSource):
    @staticmethod
    def outline(file: DataFile) -> Outline:
        with seekable(file) as handle:
            return Outline(_read(file, handle, metadataonly=True)[1].column_names)

    @staticmethod
    def chunks(file: DataFile, piece: Any, columns: list[str]) -> Iterator[pa.Table]:
        """Each call finds its first row from the start of the file, so the chunks are large."""
        step = max(CHUNK_CELLS // len(columns), 1)
        with seekable(file) as handle:
            about = _read(file, handle, metadataonly=True)[1]
            declared = about.number_rows
            if about.file_format == "xport" and handle.seek(0, os.SEEK_END) % _CARD:
                raise OSError("it ends inside a record")
            for start in itertools.count(0, step):
                frame = _read(file, handle, usecols=columns, row_offset=start, row_limit=step)[0]
                if len(frame):
                    frame = frame.mask(frame == "")
                    yield pa.table({name: pandas_column(frame[name], name) for name in columns})
                if len(frame) < step or start + step == declared:
                    break
            if start + len(frame) < (declared or 0):
                raise OSError(f"it has {start + len(frame):,} of its {declared:,} rows")


def _read(file: DataFile, handle: Any, **options: Any) -> tuple[Any, Any]:
    kind = format_of(file, look=True)
    pyreadstat = optional_module("pyreadstat", "readstat", f"{file.path} is a {kind} file")
    handle.seek(0)
    try:
        found: tuple[Any, Any] = getattr(pyreadstat, _READERS.get(str(kind), "read_sav"))(handle, **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
        raise OSError(f"it is no whole {kind} file ({error})") from error
    return found
