"""Kernels on delimited text."""

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import kernel


@kernel("u1[1] i8")
def last_record_end(text: Host, delimiter: int) -> int:
    """The position after the last line break outside quotes. As in Arrow, only a field's first character opens one."""
    quote, line_feed, carriage_return = 34, 10, 13
    end, quoted, may_open = 0, False, True
    for at in range(text.size):
        byte = text[at]
        if quoted:
            quoted = byte != quote
        elif byte == quote and may_open:
            quoted = True
        else:
            breaks = byte in (line_feed, carriage_return)
            may_open = breaks or byte == delimiter
            if breaks:
                end = at + 1
    return end


@kernel("u1[1] u1")
def count_byte(text: Host, byte: int) -> int:
    count = 0
    for at in range(text.size):
        count += text[at] == byte
    return count
