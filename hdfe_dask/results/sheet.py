"""What a result shows a person, as plain text and as HTML. Colours are inherited, to suit light and dark themes."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from rich.cells import cell_len

from hdfe_dask.keywords import Checked

MARKS = "*** p < 0.001, ** p < 0.01, * p < 0.05"

_RULE = "1px solid rgba(128,128,128,.6)"


class Summary(str):
    """Text that has been printed already, so a prompt or notebook does not show it a second time."""

    __slots__ = ()

    def __repr__(self) -> str:
        return ""

    def _ipython_display_(self) -> None:
        return None


@dataclass(frozen=True)
class Sheet:
    """``cells`` is a table with its header first. Its first and last columns are set left, and the others right."""

    title: str
    facts: Sequence[tuple[str, str]]
    cells: Sequence[Sequence[str]]
    legend: str = ""
    measures: Sequence[tuple[str, str]] = ()
    tests: Sequence[str] = ()
    notes: Sequence[str] = ()

    def table_lines(self) -> list[str]:
        lines = [self.title, *(f"{name + ':':<17}{value}" for name, value in self.facts), ""]
        header, *rows = ([printable(cell) for cell in row] for row in self.cells)
        if rows:
            widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]
            rule = "-" * (sum(widths) + 2 * len(widths) - 3)
            lines += [_line(header, widths), rule, *(_line(row, widths) for row in rows), rule]
            lines += [self.legend, ""] if self.legend else []
        for first in range(0, len(self.measures), 4):
            lines.append("   ".join(f"{name} {value}" for name, value in self.measures[first : first + 4]))
        return list(map(printable, [*lines, *self.tests]))

    def note_lines(self) -> list[str]:
        wrapper = textwrap.TextWrapper(100, "Note: ", " " * 6, break_long_words=False, break_on_hyphens=False)
        return [line for note in self.notes for line in wrapper.wrap(printable(note))]

    def html(self) -> str:
        header, *rows = self.cells
        facts = "".join(
            f"<div><span style='opacity:.7'>{name}:</span> {escape(text)}</div>" for name, text in self.facts
        )
        table = (
            f"<table style='border-collapse:collapse;margin:.6em 0;border-top:{_RULE};border-bottom:{_RULE};"
            f"font-variant-numeric:tabular-nums'><thead style='border-bottom:{_RULE}'>{_row(header, 'th')}</thead>"
            f"<tbody>{''.join(_row(row, 'td') for row in rows)}</tbody></table>"
        )
        measures = " &emsp; ".join(
            f"<span style='white-space:nowrap'>{name} {value}</span>" for name, value in self.measures
        )
        tests = "".join(f"<div>{escape(line)}</div>" for line in self.tests)
        small = "".join(f"<div style='opacity:.7;font-size:.9em'>{escape(s)}</div>" for s in [self.legend, *self.notes])
        # The classes stop notebooks from reading a name between dollar signs as mathematics.
        return (
            f"<div class='tex2jax_ignore mathjax_ignore' style='line-height:1.5'><b>{escape(self.title)}</b>"
            f"{facts}{table if rows else ''}<div>{measures}</div>{tests}{small}</div>"
        )


class Shown(Checked):
    """A result that has a sheet."""

    def summary(self) -> Summary:
        """Print the table that a person reads, and return its text."""
        print(self)
        return Summary(self)

    def __str__(self) -> str:
        sheet = self._sheet()
        return "\n".join(sheet.table_lines() + sheet.note_lines())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._sheet().html()

    def _sheet(self) -> Sheet:
        raise NotImplementedError


def number(value: float, digits: int = 6) -> str:
    """``digits`` significant digits, without an exponent where that is readable."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    size = math.floor(math.log10(abs(value)))
    return f"{value:.{max(digits - 1 - size, 0)}f}" if -5 < size < 9 else f"{value:.{digits - 2}e}"


def p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def stars(p: float) -> str:
    return "*" * sum(p < level for level in (0.05, 0.01, 0.001))


def printable(text: str) -> str:
    """Control characters in a level's name would otherwise be obeyed by the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def plain(value: Any) -> Any:
    """In JSON's types, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(plain, value))
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def _line(row: list[str], widths: list[int]) -> str:
    name, *numbers, marks = row
    padded = [cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=False)]
    return f"{name}{' ' * (widths[0] - cell_len(name))}  {'  '.join(padded)} {marks}".rstrip()


def _row(cells: Sequence[str], tag: str) -> str:
    sides = ["left", *["right"] * (len(cells) - 2), "left"]
    parts = (
        f"<{tag} style='padding:.2em .6em;white-space:nowrap;text-align:{side}'>{escape(cell)}</{tag}>"
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(parts)}</tr>"
