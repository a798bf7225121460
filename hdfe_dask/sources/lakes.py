"""Table formats with a log. Their folders keep deleted and replaced rows, so they are never read as loose files."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, optional_module

_BY_ITSELF = "Name that folder by itself"
_OTHERS = {
    "Iceberg": "Load it with pyiceberg, and pass table.scan().to_arrow_batch_reader() as the data",
    "Hudi": "Export its current rows as Parquet",
}
_FEATURES = frozenset(
    "columnMapping deletionVectors timestampNtz v2Checkpoint vacuumProtocolCheck typeWidening variantType".split()
)


@dataclass(frozen=True)
class LoggedFile:
    """What a Delta log says of one file: the values of its ``partition``, and the rows that are ``deleted``."""

    path: str
    size: int
    modified: int
    partition: dict[str, pa.Scalar]
    deleted: Host | None


@dataclass(frozen=True)
class Snapshot:
    """``stored_as`` has the name that each column has in the files."""

    schema: pa.Schema
    stored_as: dict[str, str]
    files: list[LoggedFile]


def table_kind(fs: Any, folder: str, names: Collection[str] = ("_delta_log", ".hoodie", "metadata")) -> str | None:
    """The kind of table that a folder is, if it is one. Of its entries, only these ``names`` are looked for."""
    with suppress(Exception):  # a folder above the data need not be readable
        for name, kind in (("_delta_log", "Delta"), (".hoodie", "Hudi")):
            if name in names and fs.isdir(f"{folder}/{name}"):
                return kind
        if "metadata" in names and fs.isdir(f"{folder}/metadata"):
            held = fs.ls(f"{folder}/metadata", detail=False)
            return "Iceberg" if any(name.endswith((".metadata.json", ".metadata.json.gz")) for name in held) else None
    return None


def refuse_inside(fs: Any, folders: Collection[str]) -> None:
    """Refuse folders that are tables, or lie inside one."""
    for kind, folder in _tables_around(fs, folders):
        raise not_loose(kind, folder)


def named_inside(fs: Any, files: Collection[str]) -> list[str]:
    """Notes on a table's files that were named one by one. They are read, since its log may have been asked."""
    return [
        f"Files of the {kind} table {folder} were read as they lie, without its log, so deleted and replaced rows "
        f"may have been counted. {_OTHERS.get(kind, _BY_ITSELF)}."
        for kind, folder in _tables_around(fs, {name.rpartition("/")[0] for name in files})
    ]


def _tables_around(fs: Any, folders: Collection[str]) -> Iterator[tuple[str, str]]:
    paths = [PurePosixPath(os.path.realpath(own) if isinstance(fs, LocalFileSystem) else own) for own in folders]
    above = {str(path) for own in paths for path in (own, *own.parents) if path.name}
    for folder in sorted(above) if not any("://" in own for own in folders) else ():
        if kind := table_kind(fs, folder):
            yield kind, folder


def not_loose(kind: str, folder: str) -> DataError:
    cure = _OTHERS.get(kind, _BY_ITSELF)
    article = "an" if kind == "Iceberg" else "a"
    return DataError(
        f"{folder} is {article} {kind} table, whose files hold deleted and replaced rows too, so they cannot be read "
        f"as they lie. {cure}."
    )


def delta_snapshot(url: str, folder: str) -> Snapshot:
    """The current files of the Delta table at ``url``, whose path in its file system is ``folder``."""
    deltalake = optional_module("deltalake", "delta", f"{url} is a Delta table")
    try:
        table = deltalake.DeltaTable(url)
        schema, actions = pa.schema(table.schema().to_arrow()), pa.table(table.get_add_actions())
        features, mapping = (
            table.protocol().reader_features or (),
            table.metadata().configuration.get("delta.columnMapping.mode"),
        )
        has_vectors = "deletionVectors" in features
        masks = list(pa.RecordBatchReader.from_stream(table.deletion_vectors())) if has_vectors else []
    except Exception as error:  # its errors have no common base
        reason = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        raise DataError(f"Cannot read the log of the Delta table {url}: {reason}. Check the table.") from error
    unknown = [name for name in features if name.removesuffix("-preview") not in _FEATURES]
    for name in unknown + ["column mapping by id"] * (mapping == "id"):
        raise DataError(f"The Delta table {url} uses {name}. Pass deltalake.DeltaTable(…).scan() as the data.")
    deleted = {
        _last_part(path.as_py()): np.flatnonzero(~keep.values.to_numpy(zero_copy_only=False))
        for batch in masks
        for path, keep in zip(batch["filepath"], batch["selection_vector"], strict=True)
    }
    physical = {f.name: (f.metadata or {}).get(b"delta.columnMapping.physicalName", b"").decode() for f in schema}
    stored_as = {name: (mapping == "name" and own) or name for name, own in physical.items()}
    logical = {own: name for name, own in stored_as.items()}
    columns = actions.select([name for name in ("path", "size_bytes", "modification_time") if len(actions)]).to_pydict()
    partitions = actions["partition"] if "partition" in actions.column_names else [None] * len(actions)
    files = [
        LoggedFile(
            unquote(path) if "://" in path or path.startswith("/") else f"{folder.rstrip('/')}/{unquote(path)}",
            size,
            modified,
            {logical.get(name, name): value for name, value in (partition or {}).items()},
            deleted.pop(_last_part(path), None),
        )
        for path, size, modified, partition in zip(*columns.values(), partitions, strict=True)
    ]
    if deleted or (masks and len({_last_part(file.path) for file in files}) < len(files)):
        raise DataError(
            f"The deleted rows of the Delta table {url} cannot be matched with its files. "
            "Pass deltalake.DeltaTable(…).scan() as the data."
        )
    return Snapshot(schema, stored_as, files)


def _last_part(path: str) -> str:
    return unquote(path.rpartition("/")[2])
