"""A file's content, however it is compressed."""

from __future__ import annotations

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyarrow as pa

from hdfe_dask import scratch
from hdfe_dask.errors import DataError
from hdfe_dask.sources.datafile import DataFile

ENDINGS = frozenset({".gz", ".gzip", ".bz2", ".xz", ".zst", ".zip"})

_PIECE = 1 << 22


@contextmanager
def unpacked(file: DataFile, in_parts: bool = False) -> Iterator[tuple[Any, bool]]:
    """A stream of the content, and whether that is the file's own bytes."""
    with file.open(in_parts) as handle, ExitStack() as stack:
        magic = handle.read(10)
        handle.seek(0)
        stream = handle
        if magic.startswith(b"\x1f\x8b"):
            stream = stack.enter_context(gzip.GzipFile(fileobj=handle, mode="rb"))
        elif magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
            stream = stack.enter_context(bz2.BZ2File(handle))
        elif magic.startswith(b"\xfd7zXZ"):
            stream = stack.enter_context(lzma.LZMAFile(handle))
        elif magic.startswith(b"\x28\xb5\x2f\xfd"):
            stream = pa.CompressedInputStream(handle, "zstd")
        elif magic.startswith(b"PK\x03\x04"):
            stream = stack.enter_context(_member(file, stack.enter_context(zipfile.ZipFile(handle))))
        yield stream, stream is handle


@contextmanager
def seekable(file: DataFile, slowly: bool = False, in_parts: bool = False) -> Iterator[Any]:
    """The content as a file to seek in: a scratch copy if it is compressed, unless seeking ``slowly`` will do."""
    with unpacked(file, in_parts) as (stream, is_plain), ExitStack() as stack:
        if is_plain:
            stream = stack.enter_context(file.fs.open(file.path, "rb")) if file.local else stream
        elif not (slowly and stream.seekable()):
            packed, stream = stream, stack.enter_context(scratch.nameless_file())
            while piece := packed.read(_PIECE):
                with scratch.disk_errors():
                    while piece:
                        piece = piece[stream.write(piece) :]
            stream.seek(0)
        yield stream


def head(file: DataFile, size: int) -> bytes:
    with unpacked(file, in_parts=True) as (stream, _):
        return bytes(stream.read(size))


def _member(file: DataFile, archive: zipfile.ZipFile) -> Any:
    members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if len(members) != 1:
        raise DataError(f"{file.path} is a workbook or an archive of {len(members)} files. Save the table as CSV.")
    try:
        return archive.open(members[0])
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise DataError(f"Cannot unpack {file.path}: {error}. Unpack it first.") from None
