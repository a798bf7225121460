"""Several results side by side."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from hdfe_dask.errors import FormulaError, listed, require_choice
from hdfe_dask.keywords import checked
from hdfe_dask.results.columns import STATISTICS, About, name_parts, named_results
from hdfe_dask.results.naming import Labels, Patterns, one_line, parts_of, rows_of, shown_rows
from hdfe_dask.results.references import unlike_references
from hdfe_dask.results.sheet import number
from hdfe_dask.results.typesetting import FORMS, Cell, Number, Row, Table, written

_LEVELS = (0.001, 0.01, 0.05)
_MOST_LEVELS = 4
_MEASURES = {
    "r2": "R²",
    "within_r2": "Within R²",
    "pseudo_r2": "McFadden's R²",
    "loglik": "Log-likelihood",
    "theta": "Theta",
}
_WORDS = {
    "b": "estimate",
    "se": "standard error",
    "t": "t statistic",
    "p": "p-value",
    "ci95l": "2.5%",
    "ci95u": "97.5%",
}
_UNIDENTIFIED = "An estimate stands alone where its error is zero but for rounding, and so means nothing."
_SUFFIXES = {
    **dict.fromkeys(["", ".md", ".markdown", ".txt"], "md"),
    **dict.fromkeys([".html", ".htm"], "html"),
    **{f".{own}": own for own in ("tex", "csv", "docx")},
}


@checked()
def etable(
    fits: Any,
    *more: Any,
    type: str | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    exact_match: bool = False,
    labels: Mapping[str, str] | None = None,
    felabels: Mapping[str, str] | None = None,
    cat_template: str | None = None,
    model_heads: Sequence[str] | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] | None = None,
    tab_label: str | None = None,
    signif_code: Sequence[float] | None = None,
    coef_fmt: str | None = None,
    digits: int = 4,
    custom_stats: Mapping[str, Sequence[Any]] | None = None,
    custom_model_stats: Mapping[str, Sequence[Any]] | None = None,
    show_fe: bool = True,
    file_name: str | os.PathLike[str] | None = None,
) -> Any:
    r"""A regression table with a column for each result. All the text that you give stays plain text.

    Args:
        fits: fits, partial effects and other estimates, in a list, as separate arguments, or in a dict of headings.
        more: further results, and then perhaps the ``type``.
        type: ``"md"``, ``"html"``, ``"tex"`` (with booktabs) or ``"csv"`` give text, ``"df"`` a DataFrame and
            ``"docx"`` a Word document. By default that of ``file_name``, or else Markdown.
        keep: a regular expression that the names shown must match, or several in the order wanted.
        drop: the same for those not to show.
        order: the same for those to show first.
        exact_match: take those three as names.
        labels: words for variables and coefficients. Interactions and levels follow their variables'.
        felabels: words for the rows of fixed effects.
        cat_template: how to write a level, such as ``"{variable}: {value}"``.
        model_heads: a heading for each column.
        caption: a title. In LaTeX it makes the table a float.
        notes: text to go below the table.
        tab_label: LaTeX's label for that float.
        signif_code: the p-values for stars, by default ``[0.001, 0.01, 0.05]``; an empty list gives none.
        coef_fmt: a cell, from ``b``, ``se``, ``t``, ``p``, ``ci95l`` and ``ci95u``; by default ``"b*\n(se)"``. A star
            places the stars, and ``b:.3f`` fixes the decimals.
        digits: significant digits.
        custom_stats: by name, a value for each column, which makes a further row; or for each a list with a value
            for each coefficient, which ``coef_fmt`` can then use.
        custom_model_stats: further rows, as pyfixest calls them.
        show_fe: whether fixed effects and slopes get rows.
        file_name: where to write the table too. It replaces no file but a table that this function wrote.
    """
    if more and isinstance(more[-1], str) and type is None:
        more, type = more[:-1], more[-1]
    if not (form := type or _SUFFIXES.get(Path(file_name or "").suffix.lower())):
        raise FormulaError(
            f"The ending of {file_name!r} names no kind of table. Use .md, .tex, .html, .docx or .csv, or pass type."
        )
    require_choice("type", form, FORMS)
    if not isinstance(digits, int) or not 2 <= digits <= 17:
        raise FormulaError(f"digits={digits!r} must be a whole number from 2 to 17.")
    heads, results = zip(*named_results([fits, *more]), strict=True)
    abouts = [own._about for own in results]
    words = replace(Labels.of(labels, cat_template), parts=name_parts(abouts))
    custom = {**(custom_stats or {}), **(custom_model_stats or {})}
    for name, values in {**custom, "model_heads": heads if model_heads is None else model_heads}.items():
        if isinstance(values, str) or not isinstance(values, Sized) or len(values) != len(results):
            raise FormulaError(f"{name} must be a list with an entry for each of the {len(results)} columns.")
    in_cells = {name: own for name, own in custom.items() if any(map(pd.api.types.is_list_like, own))}
    tables = [
        _statistics(own.tidy(), {name: each[at] for name, each in in_cells.items()}) for at, own in enumerate(results)
    ]
    for table, about in zip(tables, abouts, strict=True):
        table.loc[list(about.unidentified), list(STATISTICS[1:])] = math.nan
    layout = _Layout.of(coef_fmt, signif_code, [*STATISTICS, *in_cells], digits)
    rows = rows_of([list(table.index) for table in tables])
    names = shown_rows(rows, keep, drop, order, exact_match)
    added: Iterator[Row] = (
        [name, *(layout.entry(own, is_custom=True) for own in each)]
        for name, each in custom.items()
        if name not in in_cells
    )
    shown = [[own[name] for name in names if name in own] for own in rows]
    sections: list[list[Row]] = [
        list(_header(abouts, list(map(one_line, heads if model_heads is None else model_heads)), words)),
        [
            line
            for name in names
            for line in layout.lines(
                words(name),
                [table.loc[own[name]] if name in own else None for table, own in zip(tables, rows, strict=True)],
            )
        ],
        list(_references(abouts, shown, words)),
        list(_effects(abouts, words, Labels.of(felabels, option="felabels"))) * show_fe,
        [*added, *_footer(abouts, words, layout)],
    ]
    said = [notes] if isinstance(notes, str) else list(map(str, notes or ()))
    is_lost = (set(own) & set(about.unidentified) for own, about in zip(shown, abouts, strict=True))
    said = [_UNIDENTIFIED * any(is_lost), *said]
    caption = caption and one_line(caption)
    table = Table(
        [own for own in sections if own], layout.legend, layout.levels, [*filter(None, said)], caption, tab_label
    )
    return written(table, form, file_name)


@dataclass(frozen=True)
class _Layout:
    """Of a coefficient's cell: its lines, in which ``token`` finds the statistics."""

    text: str
    token: re.Pattern[str]
    levels: tuple[float, ...]
    digits: int

    @staticmethod
    def of(text: Any, levels: Any, names: list[str], digits: int) -> _Layout:
        if not (
            levels is None or (isinstance(levels, Iterable) and all(isinstance(p, float) and 0 < p < 1 for p in levels))
        ):
            raise FormulaError(f"signif_code={levels!r} must be a list of p-values, such as [0.01, 0.05, 0.1].")
        choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        token = re.compile(rf"(?<!\w)({choices})(?::(,?(?:\.\d\d?)?[efg%]))?(\*?)(?!\w)")
        text = "b*\n(se)" if text is None else text
        if not isinstance(text, str) or not token.search(text) or re.search(r"\w", token.sub("", text)):
            raise FormulaError(f"coef_fmt={text!r} must be made of {', '.join(names)} and signs, as in 'b:.3f* (se)'.")
        if levels is not None and not any(own[3] for own in token.finditer(text)):
            text = token.sub(r"\g<0>*", text, count=1)
        has_stars = any(own[3] for own in token.finditer(text))
        return _Layout(text, token, tuple(sorted(_LEVELS if levels is None else levels)) * has_stars, digits)

    @property
    def legend(self) -> str:
        shown = " ".join(self.token.sub(lambda own: _WORDS.get(own[1], own[1]), self.text).split())
        is_usual = shown.replace(" ", "") == "estimate(standarderror)"
        return "Standard errors in parentheses." if is_usual else f"Cells show: {shown}."

    def lines(self, name: str, estimates: list[pd.Series | None]) -> Iterator[Row]:
        for at, line in enumerate(self.text.split("\n")):
            cells = ["" if own is None else self._cell(line.strip(), own) for own in estimates]
            if any(cells):
                yield [name * (at == 0), *cells]

    def entry(self, value: Any, spec: str | None = None, is_custom: bool = False) -> str | Number:
        """The user's own number of four digits may be a year, and so gets no comma."""
        if not isinstance(value, Real) or isinstance(value, bool):
            return "" if value is None else str(value)
        if math.isnan(value):
            return ""
        if not spec and isinstance(value, Integral):
            spec = "d" if is_custom and abs(int(value)) < 10_000 else ",d"
        return Number(format(value, spec) if spec else number(float(value), self.digits))

    def _cell(self, line: str, row: pd.Series) -> Cell:
        """Where some statistic is missing, only the first is shown."""
        parts, start = list[str | Number](), 0
        for own in self.token.finditer(line):
            value = self.entry(row[own[1]], own[2])
            if own[3] and isinstance(value, Number):
                value = Number(value.text, "*" * sum(row["p"] < level for level in self.levels))
            parts, start = [*parts, line[start : own.start()], value], own.end()
        return (*parts, line[start:]) if all(parts[1::2]) else next(filter(None, parts[1:2]), "")


def _statistics(tidy: pd.DataFrame, custom: Mapping[str, Any]) -> pd.DataFrame:
    table = tidy.set_axis(STATISTICS, axis=1).astype(object)
    for name, values in custom.items():
        if name in STATISTICS or not (isinstance(values, (Mapping, pd.Series)) or len(pd.Series(values)) == len(table)):
            raise FormulaError(f"custom_stats[{name!r}] needs a name of its own, and a value for each coefficient.")
        table[name] = pd.Series(values, dtype=object) if isinstance(values, (Mapping, pd.Series)) else list(values)
    return table


def _header(abouts: list[About], heads: list[str], words: Labels) -> Iterator[Row]:
    yield ["", *(Number(f"({at + 1})") for at in range(len(abouts)))]
    if any(heads):
        yield ["", *heads]
    yield ["Outcome", *(words(own.outcome) for own in abouts)]
    if not all(own.is_plain for own in abouts):
        yield ["Model", *(own.model for own in abouts)]
    yield from _row("Bias correction", [own.correction for own in abouts], "none")
    yield from _row("Sample", [own.sample for own in abouts], "all")


def _references(abouts: list[About], shown: list[list[str]], words: Labels) -> Iterator[Row]:
    """Of many levels, those that tell the columns apart come first."""
    for variables, each in unlike_references([own.factors for own in abouts], shown).items():
        shared = set.intersection(*(set(own) for own in each if own is not None))
        ordered = (own and sorted(own, key=lambda level: level in shared and len(own) > _MOST_LEVELS) for own in each)
        cells = ("" if own is None else listed([x or '""' for x in own], _MOST_LEVELS) or "none" for own in ordered)
        yield [f"Reference for {' × '.join(map(words, variables))}", *cells]


def _effects(abouts: list[About], words: Labels, own_words: Labels) -> Iterator[Row]:
    first: dict[frozenset[str], str] = {}

    def rows(label: str) -> Iterator[str]:
        match = re.fullmatch(r"(.+?)\[(\[?)(.+?)\]?\]", label)
        name, slopes = (label, None) if match is None or label in own_words.names else (match[1], match[3])
        given, name = own_words.names.get(name), first.setdefault(frozenset(parts_of(name, "^")), name)
        parts = parts_of(name, "^")
        shown = " × ".join(map(words, parts)) if any(part in words.names for part in parts) else name
        if not (slopes and match and match[2]):
            yield own_words.names.get(name, given or f"{shown} effects")
        for slope in parts_of(slopes, ",") if slopes else ():
            yield f"Slopes on {words(slope.strip())} by {shown}"

    held = [[row for label in own.effects for row in rows(label)] for own in abouts]
    for name in dict.fromkeys(name for own in held for name in own):
        yield [name, *("yes" if name in own else "no" for own in held)]


def _footer(abouts: list[About], words: Labels, layout: _Layout) -> Iterator[Row]:
    yield from _row("Offset", [words(own.offset) for own in abouts], "none")
    yield from _row("Weights", [words(own.weights) + " (frequency)" * own.is_frequency for own in abouts], "none")
    yield from _row("Std. errors", [own.errors_in_words(words.names) for own in abouts])
    yield from _row("Observations", [layout.entry(own.nobs) for own in abouts])
    further = [name for own in abouts for name in own.measures if name[0].isupper()]
    is_joint = any(sum(name.startswith("First-stage") for name in own.measures) > 1 for own in abouts)
    titles = _MEASURES | {name: re.sub(", (.*)", lambda own: f", {words(own[1])}", name) for name in further}
    titles |= {"kleibergen_paap": "Kleibergen-Paap F"} if is_joint else {}
    for name, title in (titles | {"hansen_j_pvalue": "Hansen J, p-value"}).items():
        yield from _row(title, [layout.entry(own.measures.get(name)) for own in abouts])


def _row(name: str, cells: Sequence[Cell], otherwise: str = "") -> Iterator[Row]:
    if any(cells):
        yield [name, *(own or otherwise for own in cells)]
