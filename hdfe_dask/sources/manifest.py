"""The manifest of a prepared folder, which says that the folder is whole."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import fsspec

from hdfe_dask.errors import DataError
from hdfe_dask.sources.files import Listing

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


def manifest(by: str, columns: list[str], files: list[dict[str, Any]]) -> str:
    content = {"format": FORMAT, "format_version": VERSION, "by": by, "columns": columns}
    return json.dumps(content | {"rows": sum(file["rows"] for file in files), "files": files}, indent=1) + "\n"


def check_prepared(listing: Listing) -> None:
    """Refuse each prepared folder of a listing unless it holds just what its manifest lists."""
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
