"""One file of data."""

from __future__ import annotations

import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from fsspec.caching import BaseCache
from fsspec.implementations.local import LocalFileSystem
from fsspec.spec import AbstractBufferedFile

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, HdfeError

_VERSION_FIELDS = ("mtime", "ino", "ETag", "etag", "LastModified", "last_modified", "generation", "created")


@dataclass(frozen=True)
class DataFile:
    """``version`` changes when the file is rewritten. ``partition`` holds the values of its Hive folders.

    A file of a Delta table has the names that the table's columns are ``stored_as``, and may have ``deleted`` rows.
    """

    fs: Any = field(compare=False)
    path: str
    size: int
    version: tuple[str, ...]
    partition: dict[str, pa.Scalar] = field(default_factory=dict, compare=False)
    stored_as: Mapping[str, str] | None = field(default=None, compare=False)
    deleted: Host | None = field(default=None, compare=False)

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def changed(self) -> bool:
        try:
            self.fs.invalidate_cache()
            now = data_file(self.fs, self.path, self.fs.info(self.path))
            return now != self if self.stored_as is None else now.size != self.size
        except OSError:
            return True

    @contextmanager
    def open(self, in_parts: bool = False) -> Iterator[Any]:
        """The file as bytes. A failure to read or decode it inside the block becomes a `DataError`.

        If it is read ``in_parts``, no more is downloaded than is asked for.
        """
        try:
            with pa.OSFile(self.path) if self.local else self.fs.open(self.path, "rb") as handle:
                if in_parts and isinstance(handle, AbstractBufferedFile) and getattr(handle, "cache", None) is not None:
                    handle.cache = BaseCache(handle.blocksize, handle.cache.fetcher, handle.size)
                yield handle
        except (HdfeError, MemoryError):
            raise
        except FileNotFoundError as error:
            raise DataError(
                f"Cannot find {self.path}. It was removed, or a worker cannot see it: on a cluster, "
                "the data must be at the same path or URL on every machine."
            ) from error
        except (OSError, EOFError, pa.ArrowException, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
            raise DataError(
                f"Cannot read {self.path}: {reason.rstrip('.')}. If it is truncated or damaged, write it again "
                "or leave it out."
            ) from error

    def with_partition(self, table: pa.Table, columns: Sequence[str], rows: int) -> pa.Table:
        """``columns`` from the table or, where it lacks them, from the file's folders; or else missing."""
        found, stored = [], table.column_names
        if stored == list(columns):
            return table.replace_schema_metadata()
        for name in columns:
            if name in stored:
                found.append((table.schema.field(name), table[name]))
            else:
                value = self.partition.get(name, pa.scalar(None))
                found.append((pa.field(name, value.type), pa.repeat(value, rows)))
        return pa.table([column for _, column in found], schema=pa.schema(field for field, _ in found))


def data_file(fs: Any, path: str, info: dict[str, Any]) -> DataFile:
    if info.get("islink"):
        info = fs.info(os.path.realpath(path))
    if info["type"] != "file":
        raise DataError(f"{path} is not a regular file. The data are read more than once, so save them to a file.")
    return DataFile(fs, path, int(info["size"] or 0), tuple(str(info.get(key)) for key in _VERSION_FIELDS))
