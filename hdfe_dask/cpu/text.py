"""Kernels on delimited text."""

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import inline, kernel


@inline
def _after(byte: int, ends_field: bool, quoted: bool, may_open: bool) -> tuple[bool, bool]:
    """Whether the next byte is in quotes, and may open them. As in Arrow, only a field's first character does."""
    quote = 34
    if quoted:
        return byte != quote, may_open
    if byte == quote and may_open:
        return True, True
    return False, ends_field


@kernel("u1[1] i8")
def last_record_end(text: Host, delimiter: int) -> int:
    """The position after the last line break outside quotes."""
    line_feed, carriage_return = 10, 13
    end, quoted, may_open = 0, False, True
    for at in range(text.size):
        byte = text[at]
        breaks = byte in (line_feed, carriage_return)
        quoted, may_open = _after(byte, breaks or byte == delimiter, quoted, may_open)
        if breaks and not quoted:
            end = at + 1
    return end


@kernel("u1[1] u1")
def count_byte(text: Host, byte: int) -> int:
    count = 0
    for at in range(text.size):
        count += text[at] == byte
    return count


@kernel("u1[1] i8 i8 i8")
def swallowed_rows(text: Host, delimiter: int, width: int, start: int) -> tuple[int, int]:
    """The bounds of the next record from ``start`` on that spans lines of which each has a row's fields; or −1."""
    line_feed = 10
    first, line, lines, fields, are_rows, quoted, may_open = start, start, 0, 1, True, False, True
    for at in range(start, text.size):
        byte = text[at]
        quoted, may_open = _after(byte, byte in (line_feed, delimiter), quoted, may_open)
        fields += byte == delimiter
        if byte == line_feed:
            are_rows = are_rows and (fields >= width or at - line <= 1)  # or it is blank
            lines, fields, line = lines + 1, 1, at + 1
            if not quoted:
                if lines > 1 and are_rows:
                    return first, at + 1
                first, lines, are_rows = at + 1, 0, True
    return -1, -1


@kernel("u1[1]")
def single_spaced(text: Host) -> Host:
    """With each run of spaces and tabs between fields made one space, and none at the ends of lines."""
    out, size, quoted, is_due, is_first = np.empty(text.size, np.uint8), 0, False, False, True
    for byte in text:
        breaks = byte in (10, 13)
        if not quoted and byte in (32, 9):
            is_due = not is_first
            continue
        if is_due and not breaks:
            out[size] = 32
            size += 1
        out[size] = byte
        size += 1
        quoted, is_due, is_first = (quoted != (byte == 34)) and not breaks, False, breaks
    return out[:size]
