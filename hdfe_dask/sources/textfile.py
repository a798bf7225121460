"""A text file as UTF-8 bytes in blocks of whole records, however it is packed or encoded."""

import bz2
import codecs
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.cpu.text import count_byte, last_record_end
from hdfe_dask.errors import DataError
from hdfe_dask.sources.files import DataFile

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LONGEST_RECORD = 64 << 20


@contextmanager
def open_text(file: DataFile, encoding: str | None) -> Iterator[tuple[Any, bool]]:
    """A stream of the text, and whether that is the file's own bytes, so that it can be read from any offset."""
    with file.open() as handle, ExitStack() as stack:
        start = _unpacked(file, handle, stack).read(512)
        handle.seek(0)
        stream = _unpacked(file, handle, stack)
        encoding = _marked_encoding(start) or encoding
        try:
            if encoding and codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig", "ascii"):
                yield _Recoded(stream, encoding), False
            else:
                yield stream, stream is handle
        except UnicodeError as error:
            raise DataError(
                f"{file.path} is not {encoding} text ({error}). Name its encoding with --encoding."
            ) from None


def blocks(stream: Any, delimiter: str, size: int, path: str) -> Iterator[bytes]:
    """The rest of a stream, about ``size`` bytes at a time, cut only between records."""
    rest = b""
    while more := stream.read(size):
        text = rest + more
        end = record_end(text, delimiter)
        rest = text[end:]
        if end:
            yield text[:end]
        if len(rest) > _LONGEST_RECORD:
            break
    if rest.strip(b" \t\x1a"):  # DOS programs end a file with Ctrl-Z
        if record_end(rest + b"\n", delimiter) != len(rest) + 1 or len(rest) > _LONGEST_RECORD:
            shown = rest[:60].decode(errors="replace")
            raise DataError(f"In {path} a quotation mark is never closed, in the row that starts {shown!r}. Close it.")
        yield rest + b"\n"


def record_end(text: bytes, delimiter: str) -> int:
    """The position after the last line break that is outside quotation marks."""
    if b'"' in text:
        return last_record_end(np.frombuffer(text, np.uint8), ord(delimiter))
    newline = text.rfind(b"\n") + 1
    return max(newline, text.rfind(b"\r", newline) + 1)


def count_lines(text: bytes) -> int:
    return count_byte(np.frombuffer(text, np.uint8), ord("\n")) or text.count(b"\r")


def line_start(handle: Any, offset: int, size: int) -> int:
    """The first position at or after ``offset`` that follows a line feed, or the file's size."""
    at = offset - 1
    while at < size:
        handle.seek(at)
        chunk = handle.read(1 << 16)
        if b"\n" in chunk:
            return at + int(chunk.index(b"\n")) + 1
        at += 1 << 16
    return size


def decode(value: bytes) -> str:
    """UTF-8 if it is valid as such, else Windows-1252 (with Latin-1 in its five gaps, so no two values merge)."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in value)


def _unpacked(file: DataFile, handle: Any, stack: ExitStack) -> Any:
    magic = handle.read(10)
    handle.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return stack.enter_context(gzip.GzipFile(fileobj=handle, mode="rb"))
    if magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
        return stack.enter_context(bz2.BZ2File(handle))
    if magic.startswith(b"\xfd7zXZ"):
        return stack.enter_context(lzma.LZMAFile(handle))
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(stack.enter_context(file.open()), "zstd")
    if magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(handle))
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(members) != 1:
            raise DataError(f"{file.path} is a workbook or an archive of {len(members)} files. Save the table as CSV.")
        return stack.enter_context(archive.open(members[0]))
    return handle


def _marked_encoding(start: bytes) -> str | None:
    """By the byte-order mark or, without one, by the zero bytes that UTF-16 puts beside ASCII characters."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 and min(even, odd) < max(even, odd) // 8 + 1:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


class _Recoded:
    """A stream in some encoding, read as UTF-8."""

    def __init__(self, stream: Any, encoding: str) -> None:
        self._stream, self._decoder = stream, codecs.getincrementaldecoder(encoding)()
        self._ready = b""

    def read(self, size: int) -> bytes:
        while len(self._ready) < size:
            raw = self._stream.read(size)
            self._ready += self._decoder.decode(raw, final=not raw).encode()
            if not raw:
                break
        text, self._ready = self._ready[:size], self._ready[size:]
        return text
