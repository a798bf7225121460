"""Turns files, frames and streams into batches of Arrow rows."""

import os
from collections.abc import Callable
from typing import Any

from hdfe_dask.errors import DataError
from hdfe_dask.sources.base import Source
from hdfe_dask.sources.binary import BinSource
from hdfe_dask.sources.columnar import ArrowSource, OrcSource
from hdfe_dask.sources.csv import CsvSource
from hdfe_dask.sources.dialect import Csv
from hdfe_dask.sources.files import Listing
from hdfe_dask.sources.formats import detect_format
from hdfe_dask.sources.frames import frame_source
from hdfe_dask.sources.jsonlines import JsonSource
from hdfe_dask.sources.manifest import PreparedSource, check_prepared
from hdfe_dask.sources.parquet import ParquetSource
from hdfe_dask.sources.readstat import ReadstatSource
from hdfe_dask.sources.stata import StataSource
from hdfe_dask.sources.streams import stream_source

_READERS: dict[str, Callable[[Listing], Source]] = {
    "Parquet": ParquetSource,
    "CSV": lambda listing: CsvSource(listing, Csv(listing.roots)),
    "Arrow": ArrowSource,
    "ORC": OrcSource,
    "JSON Lines": JsonSource,
    "Stata": StataSource,
    "data.bin": BinSource,
    **dict.fromkeys(["SAS", "SAS transport", "SPSS"], ReadstatSource),
}


def open_source(data: Any) -> Source:
    """The source for whatever a caller passed as ``data``."""
    if isinstance(data, Csv):
        return CsvSource(Listing.find(data.path), data)
    if isinstance(data, (str, os.PathLike, list, tuple)):
        listing = Listing.find(data)
        if listing.table is not None:
            return ParquetSource(listing)
        if (content := check_prepared(listing)) is not None:
            return PreparedSource(listing, content)
        return _READERS[detect_format(listing.files)](listing)
    if source := frame_source(data) or stream_source(data):
        return source
    raise DataError(
        f"data cannot be a {type(data).__name__}. Pass a path, a list of paths, a pandas, Polars, Arrow, cuDF or Dask "
        "table, a DuckDB relation, or an Arrow dataset or stream."
    )
