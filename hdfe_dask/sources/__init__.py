"""Turns files and frames into batches of Arrow rows."""

import os
from collections.abc import Callable
from typing import Any

from hdfe_dask.sources.base import Source
from hdfe_dask.sources.binary import BinSource
from hdfe_dask.sources.csv import CsvSource
from hdfe_dask.sources.dialect import Csv
from hdfe_dask.sources.files import Listing, detect_format
from hdfe_dask.sources.frames import frame_source
from hdfe_dask.sources.manifest import PreparedSource, check_prepared
from hdfe_dask.sources.parquet import ParquetSource
from hdfe_dask.sources.stata import StataSource


def open_source(data: Any) -> Source:
    """The source for whatever a caller passed as ``data``."""
    if isinstance(data, Csv):
        return CsvSource(Listing.find(data.path), data)
    if isinstance(data, (str, os.PathLike, list, tuple)):
        listing = Listing.find(data)
        if (content := check_prepared(listing)) is not None:
            return PreparedSource(listing, content)
        kinds: dict[str, Callable[[Listing], Source]] = {
            "parquet": ParquetSource,
            "stata": StataSource,
            "bin": BinSource,
        }
        kind = kinds.get(detect_format(listing))
        return CsvSource(listing, Csv(listing.roots)) if kind is None else kind(listing)
    return frame_source(data)
