"""A text file as UTF-8 bytes in blocks of whole records, however it is packed or encoded."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_dask.cpu.text import count_byte, last_record_end, single_spaced
from hdfe_dask.errors import DataError
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.packing import head, unpacked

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
    encoding = _marked_encoding(head(file, 512)) or encoding
    with unpacked(file) as (stream, is_plain):
        try:
            if encoding and codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig", "ascii"):
                yield _Recoded(stream, encoding), False
            else:
                yield stream, is_plain
        except UnicodeError as error:
            raise DataError(
                f"{file.path} is not {encoding} text ({error}). Name its encoding with --encoding."
            ) from None


@dataclass(frozen=True)
class Fields:
    """How a file divides its records into fields.

    Attributes:
        aligned: whether any run of spaces is one delimiter.
        quoting: how a quotation mark is written inside a field: "doubled", after a "backslash", or with "none" special.
    """

    delimiter: str
    aligned: bool = False
    quoting: str = "doubled"

    def plain(self, text: bytes) -> bytes:
        """Whole records, with one delimiter between fields and quotation marks doubled."""
        text = self._doubled(text)
        return single_spaced(np.frombuffer(text, np.uint8)).tobytes() if self.aligned else text

    def record_end(self, text: bytes) -> int:
        """The position after the last line break that is outside quotation marks."""
        if self.quoting != "none" and b'"' in text:
            return last_record_end(np.frombuffer(self._doubled(text), np.uint8), ord(self.delimiter))
        newline = text.rfind(b"\n") + 1
        return max(newline, text.rfind(b"\r", newline) + 1)

    def blocks(self, stream: Any, size: int) -> Iterator[bytes]:
        """The rest of a stream, about ``size`` bytes at a time, cut between records. The last may end inside quotes."""
        rest = b""
        while len(rest) <= _LONGEST_RECORD and (more := stream.read(size)):
            text = rest + more
            end = self.record_end(text)
            rest = text[end:]
            yield from [text[:end]] * bool(end)
        yield from [rest + b"\n"] * bool(rest.strip(b" \t\x1a"))  # DOS programs end a file with Ctrl-Z

    def _doubled(self, text: bytes) -> bytes:
        if self.quoting != "backslash":
            return text
        return b"\\\\".join(piece.replace(b'\\"', b'""') for piece in text.split(b"\\\\"))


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
