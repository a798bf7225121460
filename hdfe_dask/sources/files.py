"""Finds the files behind a path, folder, glob, list or URL."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from hdfe_dask.errors import DataError, HdfeError, listed
from hdfe_dask.sources import formats, lakes
from hdfe_dask.sources.base import Source
from hdfe_dask.sources.datafile import DataFile, data_file
from hdfe_dask.sources.hive import type_partitions


@dataclass(frozen=True)
class Listing:
    """The files that some paths named when they were listed. Files of no bytes are set aside in ``blank``.

    Attributes:
        remarks: what else was left out or assumed.
        table: for a Delta table, its schema.
    """

    roots: tuple[str, ...]
    files: tuple[DataFile, ...]
    blank: tuple[str, ...]
    remarks: tuple[str, ...] = field(default=(), compare=False)
    table: pa.Schema | None = field(default=None, compare=False)

    @staticmethod
    def find(paths: Any) -> Listing:
        given = list(paths) if isinstance(paths, (list, tuple)) else [paths]
        if not given or not all(isinstance(path, (str, os.PathLike)) and os.fspath(path) for path in given):
            raise DataError("data must be a path, a list of paths or a table, and no path may be empty.")
        roots = tuple(absolute(os.fspath(path)) for path in given)
        if len(roots) == 1 and (table := _delta_table(roots[0])):
            return table
        found, others, repeated = dict[str, DataFile](), list[DataFile](), []
        for file in (file for root in roots for file in _list(root, others)):
            if found.setdefault(_identity(file), file) is not file:
                repeated.append(file.path)
        files = [file for file in found.values() if file.size]
        if not files:
            raise DataError(f"{next(iter(found.values())).path} is empty. Check that it was written in full.")
        skipped = [file.path for file in others if _identity(file) not in found]
        named = {files[0].fs._strip_protocol(root) for root in roots}
        remarks = [
            *[f"Files that were named more than once were read once: {listed(repeated, 3)}."] * bool(repeated),
            *[f"Files of another kind were not read: {listed(skipped, 3)}. Name each in a list to read it."]
            * bool(skipped),
            *type_partitions(files),
            *lakes.named_inside(files[0].fs, [f.path for f in files if f.fs is files[0].fs and f.path in named]),
        ]
        return Listing(
            roots, tuple(files), tuple(file.path for file in found.values() if not file.size), tuple(remarks)
        )

    @property
    def notes(self) -> tuple[str, ...]:
        return (*[f"Files of no bytes were skipped: {listed(self.blank, 3)}."] * bool(self.blank), *self.remarks)


@dataclass(frozen=True)
class FileSource(Source):
    listing: Listing

    def changed(self) -> bool:
        try:
            return Listing.find(self.listing.roots) != self.listing
        except DataError:
            return True

    @property
    def portable(self) -> bool:
        return True


def require_apart(source: Source, target: Path) -> None:
    """Refuse an output that would replace an input, or would be read as part of it from then on."""
    if isinstance(source, FileSource):
        inputs = [
            Path(path).resolve() for path in (*source.listing.roots, *(f.path for f in source.listing.files if f.local))
        ]
        if any(path.is_relative_to(target) or target.is_relative_to(path) for path in inputs):
            raise DataError(f"{target} is, holds or lies inside the input. Write somewhere else.")


def absolute(path: str) -> str:
    return path if "://" in path else str(LocalFileSystem._strip_protocol(path))


@contextmanager
def _file_system(root: str) -> Iterator[tuple[Any, str]]:
    try:
        fs, path = fsspec.core.url_to_fs(root)
        fs.invalidate_cache()
        yield fs, path
    except FileNotFoundError:
        raise DataError(f"There is no file or folder at {root}. Check the path.") from None
    except HdfeError:
        raise
    except (OSError, ImportError, ValueError) as error:
        raise DataError(f"Cannot list {root}: {error}") from error


def _delta_table(root: str) -> Listing | None:
    with _file_system(root) as (fs, path):
        if lakes.table_kind(fs, path.rstrip("/"), ["_delta_log"]) is None:
            return None
        snapshot = lakes.delta_snapshot(root, path)
        files = [
            DataFile(
                fs,
                fs._strip_protocol(own.path) if "://" in own.path else own.path,
                own.size,
                (str(own.modified), str(own.deleted is not None and len(own.deleted))),
                own.partition,
                snapshot.stored_as,
                own.deleted,
            )
            for own in snapshot.files
        ]
    if not files:
        raise DataError(f"There are no rows in the Delta table {root}.")
    return Listing((root,), tuple(_in_order(files)), (), table=snapshot.schema)


def _list(root: str, others: list[DataFile]) -> list[DataFile]:
    """A root's data files. Those of its folders that are of another kind are added to ``others``."""
    with _file_system(root) as (fs, path):
        if is_glob := glob.has_magic(path) and not fs.exists(path):
            base = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
            matches = {name: info for name, info in fs.glob(path, detail=True).items() if _visible(name, base, path)}
        else:
            matches = {path: fs.info(path)}
        folders = {name for name, info in matches.items() if info["type"] == "directory"}
        lakes.refuse_inside(fs, folders | {name.rpartition("/")[0] for name in matches if is_glob})
        inside = {file.path: file for name in folders for file in _folder(fs, name)}
        files = {name: data_file(fs, name, info) for name, info in matches.items() if name not in folders}
        chosen, rest = formats.choose([file for name, file in inside.items() if name not in files])
    others += rest
    if not files and not chosen:
        beside = f" It has {listed([file.path for file in rest], 3)}." * bool(rest)
        raise DataError(f"{root} holds no Parquet, CSV or other file that can be read. Check the path.{beside}")
    return _in_order([*files.values(), *chosen])


def _in_order(files: list[DataFile]) -> list[DataFile]:
    return sorted(
        files, key=lambda file: [int(run) if run.isdecimal() else run for run in re.split(r"(\d+)", file.path)]
    )


def _identity(file: DataFile) -> str:
    """A link is the file that it points to, unless its folders give it other columns."""
    if not file.local:
        return str(file.fs.unstrip_protocol(file.path))
    return "/".join([os.path.realpath(file.path), *(part for part in file.path.split("/")[:-1] if "=" in part)])


def _folder(fs: Any, path: str) -> list[DataFile]:
    """A folder's files, without the markers and checksums that sit beside them."""
    files, entries = [], fs.ls(path, detail=True)
    if kind := lakes.table_kind(
        fs, path.rstrip("/"), [info["name"].rstrip("/").rpartition("/")[2] for info in entries]
    ):
        raise lakes.not_loose(kind, path)
    for info in entries:
        name = info["name"]
        if name.rstrip("/") == path.rstrip("/") or not _visible(name, path):
            continue
        if info["type"] == "directory" or (info.get("islink") and fs.isdir(name)):
            lakes.refuse_inside(fs, [name] * bool(info.get("islink")))
            files += _folder(fs, name)
        else:
            files.append(data_file(fs, name, info))
    return files


def _visible(name: str, base: str, pattern: str = "") -> bool:
    """Names that start with a dot or an underscore are bookkeeping, unless a glob spells them so."""
    spelled = {part[0] for part in pattern[len(base) :].split("/") if part}
    parts = [part for part in name[len(base.rstrip("/")) :].split("/") if part]
    return not any(part[0] in "._" and part[0] not in spelled and "=" not in part for part in parts)
