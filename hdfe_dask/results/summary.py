"""The words and numbers of a fit's summary, and their plain-text form."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

if TYPE_CHECKING:
    from hdfe_dask.results.fit import Fit

MARKS = "*** p < 0.001, ** p < 0.01, * p < 0.05"

_TITLES = {"feols": "Least squares"}
_VARIANCES = {"iid": "iid", "hetero": "robust to heteroskedasticity (HC1)"}
_STATISTICS = {"r2": "R²", "adj_r2": "Adj. R²", "within_r2": "Within R²", "rmse": "RMSE"}


class Summary(str):
    """Text that has been printed already, so a prompt or notebook does not show it a second time."""

    __slots__ = ()

    def __repr__(self) -> str:
        return ""

    def _ipython_display_(self) -> None:
        return None


def title(fit: Fit) -> str:
    return f"{'Two-stage least squares' if fit.first_stage else _TITLES[fit.estimator]}: {fit.label}"


def facts(fit: Fit) -> list[tuple[str, str]]:
    """The lines above the coefficients."""
    lines = [("Observations", f"{fit.nobs:,}")]
    if fit.effects:
        lines.append(("Fixed effects", _counted(fit.effects)))
    if fit.weights:
        lines.append(
            ("Weights", f"{fit.weights.column} ({'frequency' if fit.weights.type == 'fweights' else 'analytic'})")
        )
    kind = fit.variance.type
    return [
        *lines,
        ("Standard errors", _VARIANCES.get(kind) or f"{kind}, clustered by {_counted(fit.variance.clusters)}"),
    ]


def cells(fit: Fit) -> list[list[str]]:
    """The coefficient table, with its header first and the significance marks last in each row."""
    table = fit.tidy()
    rows = [["", *table.columns, ""]]
    for name, (estimate, error, t, p, low, high) in zip(table.index, table.to_numpy().tolist(), strict=True):
        shown_p = "<0.001" if p < 0.001 else f"{p:.3f}"
        shown_t = f"{t:.2f}" if abs(t) < 1e6 else f"{t:.2e}"
        rows.append([name, number(estimate), number(error), shown_t, shown_p, number(low), number(high), stars(p)])
    return rows


def measures(fit: Fit) -> list[tuple[str, str]]:
    known = {name: fit.stats.get(name, math.nan) for name in _STATISTICS}
    return [(_STATISTICS[name], number(value, 4)) for name, value in known.items() if not math.isnan(value)]


def tests(fit: Fit) -> list[str]:
    """The lines on an instrumental-variables fit, or on a first stage."""
    found = [(f"First-stage F for {name}", stage.stats, "f") for name, stage in (fit.first_stage or {}).items()]
    found += [
        ("F of the instruments", fit.stats, "f"),
        ("Wu-Hausman F, for iid errors", fit.stats, "wu_hausman"),
        ("Sargan statistic, for iid errors", fit.stats, "sargan"),
    ]
    return [
        f"{name}: {number(stats[key], 4)} (p {'< 0.001' if (p := stats[key + '_pvalue']) < 0.001 else f'= {p:.3f}'})"
        for name, stats, key in found
        if not math.isnan(stats.get(key, math.nan))
    ]


def number(value: float, digits: int = 6) -> str:
    """``digits`` significant digits, without an exponent where that is readable."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    size = math.floor(math.log10(abs(value)))
    return f"{value:.{max(digits - 1 - size, 0)}f}" if -5 < size < 9 else f"{value:.{digits - 2}e}"


def stars(p: float) -> str:
    return "*" * sum(p < level for level in (0.05, 0.01, 0.001))


def summarise(fit: Fit) -> Summary:
    return Summary("\n".join(table_lines(fit) + note_lines(fit)))


def table_lines(fit: Fit) -> list[str]:
    lines = [title(fit), *(f"{name + ':':<17}{value}" for name, value in facts(fit)), ""]
    header, *rows = ([printable(cell) for cell in row] for row in cells(fit))
    if rows:
        widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]
        rule = "-" * (sum(widths) + 2 * len(widths) - 3)
        lines += [_line(header, widths), rule, *(_line(row, widths) for row in rows), rule, MARKS, ""]
    lines.append("   ".join(f"{name} {value}" for name, value in measures(fit)))
    return list(map(printable, lines + tests(fit)))


def note_lines(fit: Fit) -> list[str]:
    wrapper = textwrap.TextWrapper(100, "Note: ", " " * 6, break_long_words=False, break_on_hyphens=False)
    return [line for note in fit.notes for line in wrapper.wrap(printable(note))]


def _counted(counts: dict[str, Any]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in counts.items())


def printable(text: str) -> str:
    """Control characters in a level's name would otherwise be obeyed by the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _line(row: list[str], widths: list[int]) -> str:
    name, *numbers, marks = row
    padded = [cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=False)]
    return f"{name}{' ' * (widths[0] - cell_len(name))}  {'  '.join(padded)} {marks}".rstrip()
