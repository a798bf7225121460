"""The dashboard as HTML. Styles are inline and colours come from the notebook's theme, so it also shows when saved."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

from hdfe_dask.progress.events import ProgressEvent
from hdfe_dask.progress.words import amount, describe

_BRAND, _GOOD, _BAD = (
    "var(--jp-brand-color1,#1976d2)",
    "var(--jp-success-color1,#388e3c)",
    "var(--jp-error-color1,#d32f2f)",
)
_FAINT, _SMALL = "rgba(128,128,128,.22)", "opacity:.7;font-size:.85em;font-variant-numeric:tabular-nums"
_GRID = "display:grid;align-items:center;gap:.3em .8em;grid-template-columns:"
_MOST_WORKERS = 12
_WIDTH, _HEIGHT = 300, 130


def dashboard_html(title: str, state: Mapping[str, Any], gauges: Mapping[str, Any], is_done: bool, outcome: Any) -> str:
    has_failed = isinstance(outcome, BaseException)
    word, colour = ("stopped", _BAD) if has_failed else ("done", _GOOD) if is_done else ("running", _BRAND)
    link = str(gauges.get("link") or "")
    anchor = f"<a href='{escape(link)}' target='_blank' rel='noopener' style='color:{_BRAND}'>Dask dashboard ↗</a>"
    head = (
        f"<div style='display:flex;gap:.8em;align-items:baseline'><b style='flex:1'>{escape(title)}</b>"
        f"{anchor * link.startswith(('http://', 'https://', '/'))}"
        f"<span style='color:{colour};border:1px solid;border-radius:1em;padding:0 .7em'>{word}</span></div>"
    )
    left = _section("Stages", _stages(state.get("stages", ()))) + _section(
        "Memory", _workers(gauges.get("workers", ()))
    )
    body = (
        f"<div style='display:flex;flex-wrap:wrap;gap:0 2em'><div style='flex:1 1 30em'>{left}</div>"
        f"{_section('Convergence', _plot(state.get('errors', ())))}</div>"
    )
    message = f"<div style='color:{_BAD}'>{escape(str(outcome) or type(outcome).__name__)}</div>" if has_failed else ""
    return (
        f"<div class='hdfe-dashboard tex2jax_ignore mathjax_ignore' style='border:1px solid {_FAINT};border-radius:8px;"
        f"padding:.9em 1.2em;max-width:62em;line-height:1.4;color:var(--jp-ui-font-color1,inherit)'>{head}{body}"
        f"{_section('Result', message or ''.join(tables(outcome)))}</div>"
    )


def tables(outcome: Any) -> Iterator[str]:
    """The HTML of each result, which escapes its own names."""
    if isinstance(outcome, list):
        for entry in outcome[:4]:
            yield from tables(entry)
    elif (
        type(outcome).__module__.startswith("hdfe_dask.")
        and hasattr(outcome, "_repr_html_")
        and not getattr(outcome, "_is_interim", False)
    ):
        yield outcome._repr_html_()


def _section(name: str, content: str) -> str:
    heading = f"<div style='{_SMALL};text-transform:uppercase;letter-spacing:.06em;margin:.9em 0 .3em'>{name}</div>"
    return f"<div>{heading}{content}</div>" if content else ""


def _bar(share: float, colour: str, label: str) -> str:
    percent = 100 * min(max(share, 0.0), 1.0)
    return (
        f"<div role='progressbar' aria-label='{escape(label)}' aria-valuenow='{percent:.0f}' "
        f"style='background:{_FAINT};"
        "border-radius:4px'><div "
        f"style='width:{percent:.1f}%;height:7px;border-radius:4px;background:{colour}'></div></div>"
    )


def _rows(rows: Sequence[tuple[str, float, str, str]]) -> str:
    cells = "".join(
        f"<span style='overflow:hidden;text-overflow:ellipsis;white-space:nowrap'>{escape(name)}</span>"
        f"{_bar(share, colour, name)}<span style='{_SMALL}'>{escape(note)}</span>"
        for name, share, colour, note in rows
    )
    return f"<div style='{_GRID}7em 1fr 17em'>{cells}</div>" if rows else ""


def _stages(stages: Sequence[Mapping[str, Any]]) -> str:
    events = (ProgressEvent(**stage) for stage in stages)
    return _rows([(e.stage, e.fraction, _GOOD if e.finished else _BRAND, describe(e)) for e in events])


def _workers(workers: Sequence[Mapping[str, Any]]) -> str:
    rows, shown = (
        [],
        workers if len(workers) <= _MOST_WORKERS else sorted(workers, key=lambda w: -w["memory"])[:_MOST_WORKERS],
    )
    for worker in shown:
        name, spilled = (
            "worker " * worker["name"].isdigit() + worker["name"].rpartition("//")[2],
            f", {amount(worker['spilled'])}B spilled" * bool(worker["spilled"]),
        )
        for label, used, limit, more in (
            (name, worker["memory"], worker["limit"], spilled),
            ("its GPU", worker.get("gpu_memory"), worker.get("gpu_limit"), ""),
        ):
            if used is not None:
                share = used / limit if limit else 0.0
                rows.append(
                    (
                        label,
                        share,
                        _BAD if share > 0.85 else _BRAND,
                        f"{amount(used)}B" + f" of {amount(limit or 0)}B" * bool(limit) + more,
                    )
                )
    return _rows(rows) + f"<div style='{_SMALL}'>The fullest of {len(workers):,} workers</div>" * (
        len(shown) < len(workers)
    )


def _plot(errors: Sequence[Sequence[float]]) -> str:
    points = [(number, math.log10(error)) for number, error in errors if 0 < error < math.inf]
    if not points:
        return ""
    top, bottom = math.floor(max(y for _, y in points)) + 1, math.floor(min(y for _, y in points))
    last = max(points[-1][0], 2)

    def place(number: float, power: float) -> tuple[float, float]:
        return 40 + (_WIDTH - 50) * (number - 1) / (last - 1), 8 + (_HEIGHT - 30) * (top - power) / (top - bottom)

    label = "fill='currentColor' opacity='.7' font-size='10'"
    lines = "".join(
        f"<path d='M40 {y:.1f}H{_WIDTH - 10}' stroke='{_FAINT}'/><text x='34' y='{y + 3:.1f}' "
        f"text-anchor='end' {label}>1e{power}</text>"
        for power, y in (
            (power, place(1, power)[1]) for power in range(top, bottom - 1, -math.ceil((top - bottom) / 4))
        )
    )
    spots = [place(*point) for point in points]
    dots = "".join(
        f"<circle cx='{x:.1f}' cy='{y:.1f}' r='2.5' style='fill:{_BRAND}'/>"
        for x, y in spots[-1 if len(spots) > 30 else 0 :]
    )
    return (
        f"<svg width='{_WIDTH}' height='{_HEIGHT}' role='img' aria-label='The error by iteration'>{lines}"
        f"<polyline points='{' '.join(f'{x:.1f},{y:.1f}' for x, y in spots)}' fill='none' stroke-width='2' "
        f"style='stroke:{_BRAND}'/>{dots}"
        f"<text x='{_WIDTH - 10}' y='{_HEIGHT - 4}' text-anchor='end' {label}>error by iteration, to "
        f"{points[-1][0]}</text></svg>"
    )
