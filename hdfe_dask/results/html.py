"""A fit as HTML for notebooks. Colours are inherited, so it suits light and dark themes."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

from hdfe_dask.results import summary

if TYPE_CHECKING:
    from hdfe_dask.results.fit import Fit

_RULE = "1px solid rgba(128,128,128,.6)"


def fit_html(fit: Fit) -> str:
    header, *rows = summary.cells(fit)
    facts = "".join(
        f"<div><span style='opacity:.7'>{name}:</span> {escape(value)}</div>" for name, value in summary.facts(fit)
    )
    table = (
        f"<table style='border-collapse:collapse;margin:.6em 0;border-top:{_RULE};border-bottom:{_RULE};"
        f"font-variant-numeric:tabular-nums'><thead style='border-bottom:{_RULE}'>{_row(header, 'th')}</thead>"
        f"<tbody>{''.join(_row(row, 'td') for row in rows)}</tbody></table>"
    )
    measures = " &emsp; ".join(f"{name} {value}" for name, value in summary.measures(fit))
    tests = "".join(f"<div>{escape(line)}</div>" for line in summary.tests(fit))
    small = "".join(
        f"<div style='opacity:.7;font-size:.9em'>{escape(line)}</div>" for line in [summary.MARKS, *fit.notes]
    )
    # The classes stop notebooks from reading a name between dollar signs as mathematics.
    return (
        f"<div class='tex2jax_ignore mathjax_ignore' style='line-height:1.5'><b>{escape(summary.title(fit))}</b>"
        f"{facts}{table if rows else ''}<div>{measures}</div>{tests}{small}</div>"
    )


def _row(cells: list[str], tag: str) -> str:
    sides = ["left", *["right"] * (len(cells) - 2), "left"]
    parts = (
        f"<{tag} style='padding:.2em .6em;white-space:nowrap;text-align:{side}'>{escape(cell)}</{tag}>"
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(parts)}</tr>"
