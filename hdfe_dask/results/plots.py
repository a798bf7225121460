"""Plots of coefficients. Each function returns a Matplotlib figure."""

from __future__ import annotations

import importlib
import io
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from textwrap import shorten
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from hdfe_dask.backend import Host
from hdfe_dask.errors import FormulaError, HdfeError, listed, require_choice, warn_of
from hdfe_dask.keywords import Checked, checked
from hdfe_dask.results.columns import name_parts, named_results
from hdfe_dask.results.naming import Labels, Patterns, matching, rows_of, shown_rows, variable_of
from hdfe_dask.results.references import unlike_references

_MARKERS = "osD^v"
_RULE = {"color": "grey", "linewidth": 0.8, "zorder": 0}
_FAR = 5  # times the widest gap between the other levels


class Options(TypedDict, total=False):
    exact_match: bool
    labels: Mapping[str, str] | None
    cat_template: str | None
    rename_models: Mapping[str, str] | None
    joint: bool | str | None
    seed: int | None
    title: str | None
    figsize: tuple[float, float] | None
    xintercept: float | str | None
    yintercept: float | None
    rotate_xticks: float
    plot_backend: str


class Plotted(Checked):
    """Estimates that `coefplot` takes."""

    def coefplot(self, **options: Any) -> Any:
        """The estimates with their intervals. The options are those of `coefplot`."""
        return coefplot(self, **options)

    plot = coefplot


@dataclass(frozen=True)
class _Series:
    """One result's points: by their labels on the axis, the names of its coefficients, or None for a reference."""

    result: Any
    points: dict[str, str | None]


@checked(*Options.__annotations__)
def coefplot(
    fits: Any,
    *more: Any,
    alpha: float = 0.05,
    keep: Patterns = None,
    drop: Patterns = "^Intercept$",
    coord_flip: bool = True,
    ax: Any = None,
    **options: Unpack[Options],
) -> Any:
    """Estimates with their intervals, a row for each coefficient.

    Args:
        fits: as for `etable`. The keys of a dict name the results in the legend.
        more: further results.
        alpha: 0.05 gives 95% intervals.
        keep: as for `etable`, and so are ``drop``, ``exact_match``, ``labels`` and ``cat_template``.
        coord_flip: whether the estimates run from left to right.
        ax: the Matplotlib axes to draw on.
        options: ``joint`` adds a band that covers all of a result's estimates at once, drawn with a ``seed``.
            ``rename_models`` has names by formula. ``yintercept`` and ``xintercept`` draw a line at an estimate and
            at a level. There are also ``title``, ``figsize`` in inches, and ``rotate_xticks`` in degrees.
    """
    heads, results = zip(*named_results([fits, *more]), strict=True)
    rows, exact = rows_of([list(own.tidy().index) for own in results]), options.get("exact_match", False)
    if drop == "^Intercept$":
        drop = None if "Intercept" in (keep or ()) else "Intercept" if exact else drop
    names = shown_rows(rows, keep, drop, None, exact)
    series = [
        _Series(result, {name: own[name] for name in names if name in own})
        for result, own in zip(results, rows, strict=True)
    ]
    abouts = [own._about for own in results]
    words = replace(Labels.of(options.get("labels"), options.get("cat_template")), parts=name_parts(abouts))
    shown = [filter(None, own.points.values()) for own in series]
    if unlike := [":".join(own) for own in unlike_references([own.factors for own in abouts], shown)]:
        warn_of([f"The results measure the levels of {listed(unlike)} against different ones, which etable lists."])
    places = {name: float(at) for at, name in enumerate(names)}
    return _draw(series, heads, places, {name: words(name) for name in names}, "", alpha, coord_flip, ax, options)


@checked(*Options.__annotations__)
def iplot(
    fits: Any,
    *more: Any,
    alpha: float = 0.05,
    term: int = 0,
    keep: Patterns = None,
    drop: Patterns = None,
    coord_flip: bool = False,
    ax: Any = None,
    **options: Unpack[Options],
) -> Any:
    """The coefficients of each fit's first ``sunab`` or ``i()`` term (or number ``term``), with references at zero.

    Numbers and dates are placed by their values. A reference far from the other levels, such as a code for the never
    treated, is not shown. The other arguments are those of `coefplot`.
    """
    heads, results = zip(*named_results([fits, *more]), strict=True)
    if any(not 0 <= term < len(getattr(own, "_indicators", ())) for own in results):
        raise FormulaError(
            "iplot needs an i() term or the periods of sunab in every fit, as in "
            "'y ~ i(year, treated, ref=2010) | firm + year'."
        )
    series, words = [], Labels.of(options.get("labels"))
    for own in results:
        kept = matching(own.coef().index, keep, drop, options.get("exact_match", False))
        points = ((level, None if name in own._explained else name) for level, name in own._indicators[term][1])
        series.append(_Series(own, {level: name for level, name in points if name is None or name in kept}))
    places = _on_an_axis(series)
    ticks = {level: words.names.get(level, level) for level in places}
    points = (point for own in series for point in own.points.items())
    ticks |= {level: words.names[name] for level, name in points if name and name in words.names}
    title = " / ".join(dict.fromkeys(words(variable_of(own._indicators[term][0])) for own in results))
    return _draw(series, heads, places, ticks, title, alpha, coord_flip, ax, options)


def _numbers(levels: Iterable[Any]) -> pd.Series:
    return pd.to_numeric(pd.Series(list(levels), dtype=object).astype(str), errors="coerce")


def _days(levels: Iterable[Any]) -> pd.Series:
    """A year alone is a number."""
    text = pd.Series(list(levels), dtype=object).astype(str)
    times = pd.to_datetime(text.where(_numbers(text).isna()), format="ISO8601", errors="coerce", utc=True)
    return (times - times.min()) / pd.Timedelta(days=1)


def _on_an_axis(series: Sequence[_Series]) -> dict[str, float]:
    """Each level's place, in order. One that is far from the others and has an estimate stands just beyond them."""
    levels = list(dict.fromkeys(level for own in series for level in own.points))
    values = next((own for own in (_numbers(levels), _days(levels)) if own.notna().all()), np.arange(len(levels)))
    near = np.unique(values[np.isfinite(values)])
    for ends in (slice(1, None), slice(None, -1)):
        if len(near) > 2 and np.ptp(near) - np.ptp(near[ends]) > _FAR * max(
            np.diff(near[ends]).max(), np.ptp(near[ends]) / 2
        ):
            near = near[ends]
    low, high, step = (near[0], near[-1], 2 * np.diff(near).max(initial=1.0)) if len(near) else (0.0, 0.0, 1.0)
    estimated = {level for own in series for level, name in own.points.items() if name}
    shown = sorted(zip(values, levels, strict=True))
    return {
        own: float(np.clip(at, low - step, high + step)) for at, own in shown if low <= at <= high or own in estimated
    }


def _draw(
    series: Sequence[_Series], heads: Sequence[str], places: Mapping[str, float], ticks: Mapping[str, str], axis: str,
    alpha: float, is_flipped: bool, ax: Any, options: Options,
) -> Any:  # fmt: skip
    require_choice("plot_backend", options.get("plot_backend", "matplotlib"), ["matplotlib"])
    if not any(name for own in series for name in own.points.values()):
        raise FormulaError("No coefficient is left to plot. Change keep or drop.")
    count, gap = len(series), min(np.diff(np.unique([*places.values()])), default=1.0)
    height = 1.3 + 0.3 * len(places) * (1 + 0.35 * (count - 1)) if is_flipped else 4
    ax, turn = ax or new_axes(height + 0.2 * count, options.get("figsize")), -1 if is_flipped else 1
    for at, (own, name) in enumerate(zip(series, _legend(series, heads, options), strict=True)):
        points = {level: name or "" for level, name in own.points.items() if level in places}
        x = np.array([places[level] for level in points]) + (at - (count - 1) / 2) * min(0.2, 0.7 / count) * gap
        table, marker = own.result.tidy(alpha).reindex(points.values()).to_numpy(), _MARKERS[at % len(_MARKERS)]
        reach = {"xerr" if is_flipped else "yerr": table[:, 5] - table[:, 0]}
        bars = ax.errorbar(*(x, table[:, 0])[::turn], **reach, fmt=marker, markersize=5, capsize=2, label=literal(name))
        colour, references = bars[0].get_color(), x[[not own for own in points.values()]]
        if options.get("joint") and any(points.values()) and hasattr(own.result, "confint"):
            band = _band(own.result, alpha, list(points.values()), options.get("seed") or 0)
            (ax.hlines if is_flipped else ax.vlines)(x, *band.T, color=colour, linewidth=5, alpha=0.25)
        ax.plot(*(references, 0 * references)[::turn], marker, color=colour, markerfacecolor="white", markersize=5)
    (levels, estimates), (at_level, at_estimate) = (ax.xaxis, ax.yaxis)[::turn], (ax.axvline, ax.axhline)[::turn]
    at_estimate(0, **_RULE)
    if estimate := options.get("yintercept"):
        at_estimate(estimate, **_RULE, linestyle="--")
    if (line := options.get("xintercept")) is not None:
        at_level(_place_of(line, places, is_by_level=bool(axis)), **_RULE, linestyle="--")
    room, longest = _letters(ax, 12), max(map(len, ticks.values())) + 1
    most = int(np.clip(room // min(longest, 6), 3, 12))
    shown = _some(places, most) if axis and not is_flipped else list(places)
    levels.set_ticks([places[own] for own in shown], [literal(ticks[own]) for own in shown])
    is_crowded = not is_flipped and len(shown) * longest > room
    if angle := options.get("rotate_xticks") or 35 * is_crowded:
        for text in ax.get_xticklabels():
            text.set(rotation=angle, horizontalalignment="right", rotation_mode="anchor")
    if is_flipped:
        ax.set_ylim(max(places.values()) + gap / 2, min(places.values()) - gap / 2)
    levels.set_label_text(literal(axis))
    estimates.set_label_text(
        f"Estimate and {100 * (1 - alpha):g}% interval" + ", with a joint band" * bool(options.get("joint"))
    )
    return finish(ax, count, options.get("title"))


def _letters(ax: Any, an_inch: int) -> float:
    """How many fit side by side."""
    return float(an_inch * ax.figure.get_figwidth() * ax.get_position().width)


def _band(result: Any, alpha: float, names: list[str], seed: int) -> Host:
    found: Host = result.confint(alpha, joint=True, keep=names, exact_match=True, seed=seed).reindex(names).to_numpy()
    return found


def _place_of(level: Any, places: Mapping[str, float], is_by_level: bool) -> float:
    """A number or a date may lie between the levels of its kind."""
    if str(level) in places:
        return places[str(level)]
    if not is_by_level and isinstance(level, (int, float)):
        return level
    for *values, value in (kind([*places, level]) for kind in (_numbers, _days)):
        known = sorted(own for own in zip(values, places.values(), strict=True) if np.isfinite(own[0]))
        if known and np.isfinite(value):
            inner = np.clip(value, known[0][0], known[-1][0])
            return float(np.interp(inner, *np.transpose(known)) + value - inner)
    raise FormulaError(f"xintercept={level!r} must be a level such as {next(iter(places))!r}, or lie between two.")


def _some(places: Mapping[str, float], most: int) -> list[str]:
    """Words are all named. Of many numbers or dates every few are, with zero among them, and any that was moved."""
    levels = list(places)
    is_words = pd.Series(levels).str.contains("^[^-\\d]").any() and "inf" not in levels
    step = 1 if is_words and len(levels) <= 40 else -(-len(levels) // most)
    chosen, values = levels[levels.index("0") % step if "0" in levels else 0 :: step], _numbers(levels)
    offsets = (values if values.notna().all() else _days(levels)) - list(places.values())
    return [
        own for own, moved in zip(levels, abs(offsets - offsets.median()) > 1e-9, strict=True) if moved or own in chosen
    ]


def _legend(series: Sequence[_Series], heads: Sequence[str], options: Options) -> list[str]:
    """A result with no name is numbered as in a table, and told by the first things in which the results differ."""
    abouts, words = [own.result._about for own in series], Labels.of(options.get("labels"))
    facts = [
        [words(own.outcome), own.model, own.correction, own.sample, " + ".join(map(words, own.effects)),
         own.errors_in_words(words.names), words(own.weights), own.offset]
        for own in abouts
    ]  # fmt: skip
    telling = [own for own in zip(*facts, strict=True) if len(set(own)) > 1][:2]
    if not telling and len(set(counts := [len(own.result.tidy()) for own in series])) > 1:
        telling = [tuple(f"{own} coefficient{'s' * (own > 1)}" for own in counts)]
    renamed = Labels.of(options.get("rename_models"), option="rename_models").names
    return [
        renamed.get(getattr(own.result, "label", ""), head)
        or shorten(f"({at + 1}) {', '.join(filter(None, (fact[at] for fact in telling)))}", 48, placeholder="…")
        for at, (own, head) in enumerate(zip(series, heads, strict=True))
    ]


def new_axes(height: float, size: tuple[float, float] | None = None) -> Any:
    try:
        pyplot = importlib.import_module("matplotlib.pyplot")
    except ImportError:
        raise HdfeError("Plots need Matplotlib. Install it (pip install matplotlib, or the extra [plot]).") from None
    return pyplot.subplots(figsize=size or (7, min(height, 40)), layout="constrained")[1]


def literal(text: str) -> str:
    return text.replace("$", r"\$")


def finish(ax: Any, count: int, title: str | None = None) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    rows = 0
    if count > 1:
        names = [own.get_label() for own in ax.containers]
        given = {"handles": ax.containers, "labels": names} if len(names) >= count else {}  # so that "_a" is shown
        columns = int(np.clip(_letters(ax, 14) // (max(map(len, names), default=20) + 8), 1, count))
        ax.legend(**given, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small", ncols=columns)
        rows = -(-count // columns)
    if title:
        ax.set_title(literal(str(title)), pad=6 + 14 * rows + 6 * bool(rows))
    if "ipykernel" in sys.modules:
        ax.figure._repr_mimebundle_ = partial(_on_show, ax.figure)
    return ax.figure


def _on_show(figure: Any, **_: Any) -> dict[str, bytes] | None:
    """A notebook shows every open figure at the end of a cell, and so would show again one that was its value.

    With a back end for files, it would show neither.
    """
    pyplot = sys.modules["matplotlib.pyplot"]
    if "inline" in (backend := pyplot.get_backend().lower()):
        pyplot.close(figure)
    if backend not in ("agg", "pdf", "pgf", "svg"):
        return None
    figure.savefig(image := io.BytesIO(), format="png")
    return {"image/png": image.getvalue()}
