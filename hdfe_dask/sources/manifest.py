"""The manifest of a prepared folder, which says that the folder is whole."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

import fsspec

from hdfe_dask.errors import DataError
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources.base import Needs, Scan
from hdfe_dask.sources.files import Listing
from hdfe_dask.sources.parquet import ParquetSource

NAME = "_hdfe_manifest.json"
PREFIX = "hdfe-part-"
FORMAT, VERSION = "hdfe-dask prepared data", 1


@dataclass(frozen=True)
class Prepared:
    """What `prepare` returns. Pass it, or its ``path``, as ``data``."""

    path: str
    by: str
    rows: int

    def __fspath__(self) -> str:
        return self.path


@dataclass(frozen=True)
class PreparedSource(ParquetSource):
    """Parquet, with what its types cannot say: which numbers are categories, and which text is numbers."""

    content: dict[str, Any]

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        scan, orders = super().scan(engine, needs), self.content.get("categories", {})
        padded = frozenset(self.content.get("padded", ()))
        notes = (*scan.notes, *(f"When the data were prepared: {note}" for note in self.content.get("notes", ())))
        return replace(scan, notes=notes, categorical=scan.categorical | set(orders), orders=orders, padded=padded)


def manifest(by: str, described: dict[str, Any], files: list[dict[str, Any]]) -> str:
    content = {"format": FORMAT, "format_version": VERSION, "by": by, **described}
    return json.dumps(content | {"rows": sum(file["rows"] for file in files), "files": files}, indent=1) + "\n"


def check_prepared(listing: Listing) -> dict[str, Any] | None:
    """Refuse each prepared folder that does not hold just what its manifest lists. Returns the first manifest."""
    first = None
    for root in listing.roots:
        fs, folder = fsspec.core.url_to_fs(root)
        folder = folder.rstrip("/")
        found = {
            file.path.removeprefix(f"{folder}/"): file.size
            for file in listing.files
            if file.path.startswith(f"{folder}/")
        }
        if not fs.exists(f"{folder}/{NAME}"):
            if any(name.startswith(PREFIX) and len(PurePosixPath(name).parts) == 1 for name in found):
                raise DataError(f"The prepared data in {root} are incomplete: {NAME} is missing. Prepare them again.")
            continue
        try:
            content = json.loads(fs.cat_file(f"{folder}/{NAME}"))
            if content["format_version"] > VERSION:
                raise DataError(
                    f"The prepared data in {root} have format version {content['format_version']}, and this hdfe-dask "
                    f"reads up to {VERSION}. Upgrade hdfe-dask, or prepare them again."
                )
            listed = {str(file["name"]): file["bytes"] for file in content["files"]}
        except DataError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"The manifest of the prepared data in {root} is damaged ({error!r}). Prepare them again."
            ) from None
        for name in sorted(name for name in listed | found if listed.get(name) != found.get(name)):
            fault = "is missing" if name not in found else "has changed" if name in listed else "does not belong"
            raise DataError(
                f"The prepared data in {root} are incomplete or altered: {name} {fault}. Prepare them again."
            )
        first = first or content
    return first
