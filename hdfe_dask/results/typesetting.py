"""A table as Markdown, HTML, LaTeX, CSV or Word. The user's text stays plain text in every form."""

from __future__ import annotations

import csv
import html
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from rich.cells import cell_len

from hdfe_dask.errors import FormulaError, optional_module
from hdfe_dask.results.sheet import printable
from hdfe_dask.writing import WORD_MARK, is_report, write_anywhere

FORMS = ("md", "html", "gt", "tex", "latex", "csv", "df", "docx")

_CELL = "padding:.15em .9em;white-space:nowrap"
_PAGE, _EMUS = 432, 12_700  # the points between Word's margins, and its units in a point
_LETTER = 0.58  # a digit's width over the size of the type, in a wide typeface
_LATEX = {
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}",
    "²": "$^2$", "×": r"$\times$", "−": "$-$", "≤": r"$\le$", "≥": r"$\ge$", "≠": r"$\ne$", "∞": r"$\infty$",
    "≈": r"$\approx$", "ϵ": r"$\epsilon$", "ϕ": r"$\phi$", **{chr(0x2080 + at): f"$_{at}$" for at in range(10)},
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
    **{
        letter: f"$\\{name.title() if letter.isupper() else name}$"
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
        for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
    },
}  # fmt: skip


@dataclass(frozen=True)
class Number:
    """Text that is ours, and so needs no escaping, with its stars."""

    text: str
    marks: str = ""


Cell = str | Number | tuple[str | Number, ...]
Row = list[Cell]


@dataclass(frozen=True)
class Table:
    """The first section is the header. ``levels`` are the p-values of the stars, from the most stars."""

    sections: list[list[Row]]
    legend: str
    levels: tuple[float, ...]
    notes: list[str]
    caption: str | None
    label: str | None

    @property
    def rows(self) -> list[Row]:
        return [row for section in self.sections for row in section]

    def key(self, form: str = "{} p < {:g}") -> str:
        stars = (form.format("*" * (len(self.levels) - at), level) for at, level in enumerate(self.levels))
        return ", ".join(stars)

    @property
    def below(self) -> list[str]:
        return [f"{self.legend} {self.key()}".strip(), *(line for note in self.notes for line in note.splitlines())]


class _Html(str):
    __slots__ = ()

    def _repr_html_(self) -> str:
        return str(self)


class _Markdown(str):
    """A notebook prefers the HTML, since it would set what lies between two dollar signs as mathematics."""

    html: str

    def _repr_markdown_(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return str(self.html)


def written(table: Table, form: str, file_name: str | os.PathLike[str] | None) -> Any:
    makers: dict[str, Callable[[Table], Any]] = {
        "md": _markdown, "html": _html, "gt": _html, "csv": _csv, "df": _frame, "docx": _word
    }  # fmt: skip
    found = makers.get(form, _latex)(table)
    if file_name is not None:
        if form == "df":
            raise FormulaError("A DataFrame is not written to a file. Pass type='csv', or leave type out.")
        write_anywhere(os.fspath(file_name), _marked(found) if form == "docx" else found.encode(), is_report)
    return found


def _joined(cell: Cell, text: Callable[[str], str] = str, ours: Callable[[Number], str] | None = None) -> str:
    return "".join(
        text(printable(own)) if isinstance(own, str) else ours(own) if ours else own.text + own.marks
        for own in (cell if isinstance(cell, tuple) else [cell])
    )


def _frame(table: Table) -> pd.DataFrame:
    header, *rows = (list(map(_joined, row)) for row in table.rows)
    return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])


def _in_markdown(text: str) -> str:
    """An underscore inside a word is no emphasis, and a sign between spaces is no HTML, so they can stay readable."""
    text = re.sub(r"([\\`*|\[\]~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)
    return re.sub(r"( [<>&]=? )|[<>&]", lambda own: own[1] or html.escape(own[0]), text)


def _markdown(table: Table) -> str:
    rows = [[_joined(cell, _in_markdown) for cell in row] for row in table.rows]
    widths = [max(3, *map(cell_len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":" + "-" * (widths[0] - 1), *("-" * (width - 1) + ":" for width in widths[1:])])
    pads = [[" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)] for row in rows]
    lines = [
        " | ".join([row[0] + pad[0], *map(str.__add__, pad[1:], row[1:])]) for row, pad in zip(rows, pads, strict=True)
    ]
    # A note must not start a heading or a list.
    notes = (re.sub(r"^(\d*)([#+=.)-])", r"\1\\\2", _joined(own.strip(), _in_markdown)) for own in table.below[1:])
    legend = f"{_in_markdown(table.legend)} {table.key()}".strip()
    caption = f"Table: {_joined(table.caption, _in_markdown)}\n\n" if table.caption else ""
    text = _Markdown(
        caption + "".join(f"| {own} |\n" for own in lines) + "".join(f"\n{own}\n" for own in [legend, *notes])
    )
    text.html = _html(table)
    return text


def _html(table: Table) -> str:
    def line(row: Row) -> str:
        cells = (
            f"<td style='{_CELL};text-align:{'center' if at else 'left'}'>{html.escape(_joined(cell))}</td>"
            for at, cell in enumerate(row)
        )
        return f"<tr style='background:none'>{''.join(cells)}</tr>"

    rule = "1px solid rgba(128,128,128,.6)"
    bodies = (f"<tbody style='border-bottom:{rule}'>{''.join(map(line, own))}</tbody>\n" for own in table.sections)
    caption = f"<caption style='font-weight:600;padding:.4em'>{_joined(table.caption or '', html.escape)}</caption>\n"
    notes = "<br>".join(_joined(own, html.escape) for own in table.below)
    text = (
        f"<table class='tex2jax_ignore mathjax_ignore' style='border-collapse:collapse;border-top:{rule};"
        f"font-variant-numeric:tabular-nums'>\n{caption * bool(table.caption)}{''.join(bodies)}<tfoot><tr>"
        f"<td colspan='{len(table.rows[0])}' style='max-width:0;text-align:left;font-size:.85em;opacity:.7'>{notes}"
        "</td></tr></tfoot>\n</table>\n"
    )
    return _Html(text.encode("ascii", "xmlcharrefreplace").decode())


def _in_latex(text: str) -> str:
    text = "".join(_LATEX.get(symbol, symbol) for symbol in unicodedata.normalize("NFC", text))
    return re.sub("-(?=-)", "-{}", re.sub(r'(?<![^\s(])"', "``", text))


def _latex(table: Table) -> str:
    def ours(cell: Number) -> str:
        return _in_latex(cell.text).replace("-", "$-$") + (f"$^{{{cell.marks}}}$" if cell.marks else "")

    if table.label is not None and not (table.caption and re.fullmatch(r"[A-Za-z0-9:._-]+", str(table.label))):
        raise FormulaError(f"tab_label={table.label!r} needs a caption, and must be like 'tab:wages'.")
    count, key = len(table.rows[0]), table.key("$^{{{}}}p<{:g}$")
    lines = (
        "".join(f"{' & '.join(_joined(cell, _in_latex, ours) for cell in row)} \\\\\n" for row in section)
        for section in table.sections
    )
    body, legend = "\\midrule\n".join(lines), f"{_in_latex(table.legend)} {key}".strip()
    text = (
        f"\\begin{{tabular}}{{l{'c' * (count - 1)}}}\n\\toprule\n{body}\\bottomrule\n"
        f"\\multicolumn{{{count}}}{{l}}{{\\footnotesize {legend}}}\n\\end{{tabular}}\n"
    )
    if notes := " \\par\n".join(_joined(own, _in_latex) for own in table.below[1:]):
        text += f"\\par\\smallskip\n\\parbox{{0.8\\linewidth}}{{\\footnotesize {notes}}}\n"
    if not table.caption:
        return text
    label = f"\\label{{{table.label}}}\n" * (table.label is not None)
    caption = f"\\caption{{{_joined(table.caption, _in_latex)}}}\n"
    return f"\\begin{{table}}[htbp]\n\\centering\n{caption}{label}{text}\\end{{table}}\n"


def _csv(table: Table) -> str:
    """A spreadsheet would run a name that starts like a formula, and would read (0.5) as −0.5."""

    def escaped(cell: Cell) -> str:
        text, parts = _joined(cell), cell if isinstance(cell, tuple) else [cell]
        is_ours = isinstance(next((own for own in parts if own not in ("", "(", "[")), ""), Number)
        if is_ours and (text[0] != "-" or re.fullmatch(r"-[\d.,e+-]+\**", text)):
            return text.replace("(", "[").replace(")", "]")
        return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + text

    out, words = io.StringIO(), [[own] for own in [table.caption, *table.below[1:]] if own]
    rows: Sequence[Sequence[Cell]] = [*table.rows, *([*own, *[""] * (len(table.rows[0]) - 1)] for own in words)]
    csv.writer(out, lineterminator="\n").writerows(map(escaped, row) for row in rows)
    return out.getvalue()


def _word(table: Table) -> Any:
    maketables = optional_module("maketables", "word", "This is a table for Word")
    header, *sections = ([list(map(_joined, row)) for row in own] for own in table.sections)
    rows = [(str(at), *row) for at, own in enumerate([header[1:], *sections]) for row in own]
    frame = pd.DataFrame([row[2:] for row in rows], pd.MultiIndex.from_tuples([row[:2] for row in rows]), header[0][1:])
    notes, caption = "\n".join(map(printable, table.below)), table.caption and printable(table.caption)
    made = maketables.MTable(frame, notes=notes, caption=caption, rgroup_sep="t", rgroup_display=False)
    points, widths = _fitted([row[1:] for row in rows])
    style = {"notes_align": "left", "font_size_pt": points, "notes_font_size_pt": min(points, 9)}
    document = made.make("docx", docx_style=style)
    for column, width in zip(document.tables[0].columns, widths, strict=True):
        for own in (column, *column.cells[:-1]):  # the last holds the notes
            own.width = round(_EMUS * width)
    for run in document.element.xpath("//w:r[w:fldChar]"):  # the caption's number, blank until Word updates it
        run.text, space = "1", f"{{{run.nsmap['w']}}}"
        run.addprevious(field := run.makeelement(f"{space}fldSimple", {f"{space}instr": r"SEQ Table \* ARABIC"}))
        field.append(run)
    return document


def _fitted(rows: Sequence[Sequence[str]]) -> tuple[int, list[float]]:
    """The size of the type and the columns' widths, in points, such that no word or number need be broken."""
    first, *others = (max(map(len, " ".join(own).split()), default=1) + 1 for own in zip(*rows, strict=True))
    label = max(len(row[0]) for row in rows) + 1
    points = max(6, min(11, int(_PAGE / _LETTER / (max(first, min(label, 20)) + sum(others)))))
    spare = _PAGE / _LETTER / points - sum(others)
    letters = [max(first, min(label, spare)), *others]
    return points, [_PAGE * own / sum(letters) for own in letters]


def _marked(document: Any) -> bytes:
    """Word drops the mark when it saves, so a document that was edited is never replaced."""
    document.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(out := io.BytesIO(), "w") as target:
        for entry in source.infolist():
            content, entry.extra = source.read(entry), WORD_MARK
            target.writestr(entry, content)
    return out.getvalue()
