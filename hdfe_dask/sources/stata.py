"""Stata's .dta files.

A labelled number stays a number, and a date its count from 1960, as in Stata's own regressions. Every kind of missing
value, and the empty string, is missing.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa

from hdfe_dask.columns.marks import marked
from hdfe_dask.errors import HdfeError
from hdfe_dask.sources.chunked import CHUNK_CELLS, ChunkedSource, Outline
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.packing import seekable


class StataSource(ChunkedSource):
    @staticmethod
    def outline(file: DataFile) -> Outline:
        with _reader(file) as reader:
            return Outline(list(reader.variable_labels()))

    @staticmethod
    def chunks(file: DataFile, piece: Any, columns: list[str]) -> Iterator[pa.Table]:
        with _reader(file) as reader:
            formats = dict(
                zip(reader.variable_labels(), reader._fmtlist, strict=True)
            )  # pandas has no public name for it
            while True:
                try:
                    chunk = reader.read(max(CHUNK_CELLS // len(formats), 1), columns=columns)
                except StopIteration:
                    return
                if not len(chunk):
                    return
                table = pa.Table.from_pandas(chunk.mask(chunk == ""), preserve_index=False)
                yield pa.table(table.columns, pa.schema(_dated(field, formats[field.name]) for field in table.schema))


def _dated(field: pa.Field, written: str) -> pa.Field:
    found = re.match(r"%-?(t[dcmq]|d)", written)
    return marked(field, stata=found[1].rjust(2, "t")) if found else field


@contextmanager
def _reader(file: DataFile) -> Iterator[Any]:
    with seekable(file, slowly=True) as handle:
        try:
            options = {"convert_dates": False, "convert_categoricals": False, "compression": None}
            with pd.read_stata(handle, iterator=True, **options) as reader:
                yield reader
        except HdfeError:
            raise
        except (ValueError, KeyError, IndexError, struct.error) as error:
            raise OSError(f"it is no whole Stata file ({error})") from error
