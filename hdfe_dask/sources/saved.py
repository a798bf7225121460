"""The files that a saved fit was made from. They may have been copied since, so only their sizes must match.

A pickle knows them more exactly, by their versions too.
"""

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
        now = describe_source(self._open(), exactly=True) or {}
        return any(now.get(key) != self.description[key] for key in ("sizes", "versions") if key in self.description)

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


def describe_source(source: Source | None, exactly: bool = False) -> dict[str, Any] | None:
    """None for a table in memory. Unless ``exactly``, a URL lacks its user, password and query, which may be secret."""
    if isinstance(source, SavedSource):
        return source.description if exactly else _public(source.description)
    if not isinstance(source, FileSource):
        return None
    options = None
    if isinstance(source, CsvSource):
        options = {name: value for name, value in asdict(source.options).items() if name != "path"}
        options["na_values"] = source.options.extra_missing
    files = source.listing.files
    sizes, versions = [file.size for file in files], [list(file.version) for file in files]
    description = {"paths": list(source.listing.roots), "sizes": sizes, "csv": options, "versions": versions}
    return description if exactly else _public(description)


def _public(description: dict[str, Any]) -> dict[str, Any]:
    paths = [re.sub(r"(?<=://)[^/]*:[^/]*@|\?\w+=.*", "", own) if "://" in own else own for own in description["paths"]]
    return {"paths": paths, "sizes": description["sizes"], "csv": description["csv"]}


def is_input(source: Source | None, target: Path) -> bool:
    """Whether ``target`` is a data file of the source."""
    if isinstance(source, FileSource):
        paths = [file.path for file in source.listing.files]
    else:
        paths = source.description["paths"] if isinstance(source, SavedSource) else []
    return target.exists() and any(Path(path).resolve() == target for path in paths)
