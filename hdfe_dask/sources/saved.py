"""The files that a saved fit was made from. They may have been copied since, so only names and sizes must match."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hdfe_dask.errors import DataError
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources import open_source
from hdfe_dask.sources.base import Needs, Scan, Source
from hdfe_dask.sources.csv import CsvSource
from hdfe_dask.sources.dialect import Csv
from hdfe_dask.sources.files import FileSource


@dataclass(frozen=True)
class SavedSource(Source):
    description: dict[str, Any]

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        return self._open().scan(engine, needs)

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return self._open().names(engine, some)

    def changed(self) -> bool:
        return bool((describe_source(self._open()) or {}).get("sizes") != self.description["sizes"])

    @property
    def portable(self) -> bool:
        return True

    @property
    def has_bounds(self) -> bool:
        return self._open().has_bounds

    def _open(self) -> Source:
        paths, options = self.description["paths"], self.description["csv"]
        try:
            return open_source(paths if options is None else Csv(paths, **options))
        except DataError as error:
            raise DataError(f"This needs the rows that the fit was made from. {error}") from None


def describe_source(source: Source | None) -> dict[str, Any] | None:
    """None for a table in memory. A URL is saved without its user, password or query, which may be secret."""
    if isinstance(source, SavedSource):
        return source.description
    if not isinstance(source, FileSource):
        return None
    options = None
    if isinstance(source, CsvSource):
        options = {name: value for name, value in asdict(source.options).items() if name != "path"}
        options["na_values"] = source.options.extra_missing
    paths = [
        re.sub(r"(?<=://)[^/]*:[^/]*@|\?\w+=.*", "", root) if "://" in root else root for root in source.listing.roots
    ]
    return {"paths": paths, "sizes": [file.size for file in source.listing.files], "csv": options}


def is_input(source: Source | None, target: Path) -> bool:
    """Whether ``target`` is a data file of the source."""
    if isinstance(source, FileSource):
        paths = [file.path for file in source.listing.files]
    else:
        paths = source.description["paths"] if isinstance(source, SavedSource) else []
    return target.exists() and any(Path(path).resolve() == target for path in paths)
