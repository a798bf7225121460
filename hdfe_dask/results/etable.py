"""Several fits side by side. Names from the data stay plain text in every form."""

from __future__ import annotations

import csv
import html
import io
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from rich.cells import cell_len

from hdfe_dask.errors import FormulaError, require_choice
from hdfe_dask.keywords import checked
from hdfe_dask.results.estimates import matching
from hdfe_dask.results.fit import Fit
from hdfe_dask.results.record import Record
from hdfe_dask.results.sheet import MARKS, number, printable, stars

_NOTE = f"Standard errors in parentheses. {MARKS}"
_MEASURES = {
    "r2": "R²",
    "within_r2": "Within R²",
    "pseudo_r2": "McFadden's R²",
    "loglik": "Log-likelihood",
    "theta": "Theta",
}
_CELL = "padding:.15em .9em;white-space:nowrap"
_LATEX = {
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "²": "$^2$",
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
}  # fmt: skip


@dataclass(frozen=True)
class _Number:
    """A cell that is ours, and so needs no escaping."""

    text: str
    marks: str = ""


_Row = list[str | _Number]


class _Html(str):
    __slots__ = ()

    def _repr_html_(self) -> str:
        return str(self)


class _Markdown(str):
    __slots__ = ()

    def _repr_markdown_(self) -> str:
        return str(self)


@checked()
def etable(fits: Any, type: str = "md", *, keep: str | None = None, drop: str | None = None, digits: int = 4) -> Any:
    """A regression table with a column for each fit.

    Args:
        fits: a fit, a list of fits, or several models from one call.
        type: ``"md"``, ``"html"``, ``"tex"`` (or ``"latex"``; it needs booktabs) or ``"csv"`` give text, and
            ``"df"`` a DataFrame.
        keep: a regular expression that the names of the coefficients shown must match; ``drop`` is the reverse.
        digits: significant digits.
    """
    require_choice("type", type, ["md", "html", "tex", "latex", "csv", "df"])
    if not isinstance(digits, int) or not 2 <= digits <= 17:
        raise FormulaError(f"digits={digits!r} must be a whole number from 2 to 17.")
    sections = _sections(as_list(fits), keep, drop, digits)
    if type == "df":
        header, *rows = ([_plain(cell) for cell in row] for section in sections for row in section)
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
    return {"md": _markdown, "html": _html, "csv": _csv}.get(type, _latex)(sections)


def as_list(fits: Any, kinds: Any = Fit) -> list[Any]:
    if isinstance(fits, kinds):
        return [fits]
    if isinstance(fits, Iterable) and not isinstance(fits, str):
        found = [
            fit for entry in (fits.values() if isinstance(fits, Mapping) else fits) for fit in as_list(entry, kinds)
        ]
        if found:
            return found
    raise FormulaError("fits must be a fit, a list of fits, or the several models of one call.")


def shown_names(fits: list[Fit], keep: str | None, drop: str | None) -> list[str]:
    return matching(dict.fromkeys(name for fit in fits for name in fit.coef().index), keep, drop)


def _sections(fits: list[Fit], keep: str | None, drop: str | None, digits: int) -> list[list[_Row]]:
    header: list[_Row] = [
        ["", *(_Number(f"({at + 1})") for at in range(len(fits)))],
        ["Outcome", *(fit.outcome for fit in fits)],
    ]
    if any(fit.estimator != "feols" for fit in fits):
        header.append(["Model", *(fit._title for fit in fits)])
    if any("Bias correction" in dict(fit._facts) for fit in fits):
        header.append(["Bias correction", *(dict(fit._facts).get("Bias correction", "none") for fit in fits)])
    if any(fit.split for fit in fits):
        header.append(["Sample", *(f"{fit.split.column} = {fit.split.value}" if fit.split else "all" for fit in fits)])
    tables = [fit.tidy().T for fit in fits]
    body: list[_Row] = []
    for name in shown_names(fits, keep, drop):
        rows = [table[name].tolist() if name in table else None for table in tables]
        body.append([name, *(_Number(number(row[0], digits), stars(row[3])) if row else "" for row in rows)])
        body.append(["", *(_Number(f"({number(row[1], digits)})") if row else "" for row in rows)])
    effects: list[_Row] = [
        [f"{name} effects", *("yes" if name in fit.effects else "no" for fit in fits)]
        for name in dict.fromkeys(name for fit in fits for name in fit.effects)
    ]
    footer: list[_Row] = [
        [
            "Std. errors",
            *(_errors(fit.variance) for fit in fits),
        ],
        ["Observations", *(_Number(f"{fit.nobs:,}") for fit in fits)],
    ]
    measures = {name: [fit.stats.get(key, math.nan) for fit in fits] for key, name in _MEASURES.items()}
    for name in dict.fromkeys(name for fit in fits for name in fit.first_stage or ()):
        stages = [(fit.first_stage or Record()).get(name) for fit in fits]
        measures[f"First-stage F, {name}"] = [stage.stats.f if stage else math.nan for stage in stages]
    for key, name in {"kleibergen_paap": "Kleibergen-Paap F", "hansen_j_pvalue": "Hansen J, p-value"}.items():
        is_news = key != "kleibergen_paap" or any(len(fit.first_stage or ()) > 1 for fit in fits)
        measures[name] = [fit.stats.get(key, math.nan) if is_news else math.nan for fit in fits]
    for name, values in measures.items():
        if not all(map(math.isnan, values)):
            footer.append([name, *("" if math.isnan(value) else _Number(number(value, digits)) for value in values)])
    return [section for section in (header, body, effects, footer) if section]


def _errors(variance: Record) -> str:
    if variance.type == "conley":
        return f"Conley: {variance.cutoff:g} km"
    lag = f"lag {variance.lag}" if "lag" in variance else ""
    return ": ".join(filter(None, [variance.type, ", ".join(variance.clusters), lag]))


def _plain(cell: str | _Number) -> str:
    return cell.text + cell.marks if isinstance(cell, _Number) else printable(cell)


def _markdown(sections: list[list[_Row]]) -> str:
    def escaped(cell: str | _Number) -> str:
        # An underscore inside a word is no emphasis, so it can stay readable.
        text = re.sub(r"([\\`*|\[\]~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", _plain(cell))
        return html.escape(text, quote=False)

    rows = [
        [_plain(cell) if isinstance(cell, _Number) else escaped(cell) for cell in row]
        for section in sections
        for row in section
    ]
    widths = [max(3, *map(cell_len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":" + "-" * (widths[0] - 1), *("-" * (width - 1) + ":" for width in widths[1:])])
    pads = [[" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)] for row in rows]
    lines = [
        " | ".join([row[0] + pad[0], *map(str.__add__, pad[1:], row[1:])]) for row, pad in zip(rows, pads, strict=True)
    ]
    return _Markdown("".join(f"| {line} |\n" for line in lines) + f"\n{_NOTE}\n")


def _html(sections: list[list[_Row]]) -> str:
    def line(row: _Row) -> str:
        cells = (
            f"<td style='{_CELL};text-align:{'center' if at else 'left'}'>{html.escape(_plain(cell))}</td>"
            for at, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    rule = "1px solid rgba(128,128,128,.6)"
    bodies = "\n".join(
        f"<tbody style='border-bottom:{rule}'>{''.join(map(line, section))}</tbody>" for section in sections
    )
    table = (
        f"<table class='tex2jax_ignore mathjax_ignore' style='border-collapse:collapse;border-top:{rule};"
        f"font-variant-numeric:tabular-nums'>\n<caption style='caption-side:bottom;text-align:left;font-size:.85em;"
        f"opacity:.7'>{html.escape(_NOTE)}</caption>\n{bodies}\n</table>\n"
    )
    return _Html(table.encode("ascii", "xmlcharrefreplace").decode())


def _latex(sections: list[list[_Row]]) -> str:
    def escaped(cell: str | _Number) -> str:
        if isinstance(cell, _Number):
            return cell.text.replace("-", "$-$") + (f"$^{{{cell.marks}}}$" if cell.marks else "")
        return "".join(_LATEX.get(symbol, symbol) for symbol in printable(cell))

    count = len(sections[0][0])
    body = "\\midrule\n".join(
        "".join(f"{' & '.join(map(escaped, row))} \\\\\n" for row in section) for section in sections
    )
    note = r"Standard errors in parentheses. $^{***}p<0.001$, $^{**}p<0.01$, $^{*}p<0.05$"
    return (
        f"\\begin{{tabular}}{{l{'c' * (count - 1)}}}\n\\toprule\n{body}\\bottomrule\n"
        f"\\multicolumn{{{count}}}{{l}}{{\\footnotesize {note}}}\n\\end{{tabular}}\n"
    )


def _csv(sections: list[list[_Row]]) -> str:
    """A spreadsheet would run a name that starts like a formula, and would read (0.5) as −0.5."""

    def escaped(cell: str | _Number) -> str:
        if isinstance(cell, _Number):
            return _plain(cell).replace("(", "[").replace(")", "]")
        return "'" * _plain(cell).lstrip().startswith(("=", "+", "-", "@")) + _plain(cell)

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(escaped, row) for section in sections for row in section)
    return out.getvalue()
