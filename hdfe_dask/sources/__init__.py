"""Turns files and frames into batches of Arrow rows."""

import os
from typing import Any

from hdfe_dask.sources.base import Source
from hdfe_dask.sources.csv import CsvSource
from hdfe_dask.sources.dialect import Csv
from hdfe_dask.sources.files import Listing, detect_format
from hdfe_dask.sources.frames import frame_source
from hdfe_dask.sources.parquet import ParquetSource


def open_source(data: Any) -> Source:
    """The source for whatever a caller passed as ``data``."""
    if isinstance(data, Csv):
        return CsvSource(Listing.find(data.path), data)
    if isinstance(data, (str, os.PathLike, list, tuple)):
        listing = Listing.find(data)
        return ParquetSource(listing) if detect_format(listing) == "parquet" else CsvSource(listing, Csv(data))
    return frame_source(data)
