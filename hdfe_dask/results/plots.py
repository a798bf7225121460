"""Plots of coefficients. Each function returns a Matplotlib figure."""

from __future__ import annotations

import importlib
import re
from typing import Any

import numpy as np

from hdfe_dask.errors import FormulaError, HdfeError
from hdfe_dask.keywords import Checked, checked
from hdfe_dask.results.etable import as_list, shown_names
from hdfe_dask.results.fit import Fit

_MARKERS = "osD^v"


class Plotted(Checked):
    """Estimates other than a fit's that `coefplot` takes."""

    def plot(self, **options: Any) -> Any:
        """The estimates with their intervals. The options are those of `coefplot`."""
        return coefplot(self, **options)


@checked()
def coefplot(
    fits: Any, *, alpha: float = 0.05, keep: str | None = None, drop: str | None = "^Intercept$", ax: Any = None
) -> Any:
    """Estimates with their intervals, a row for each coefficient. ``keep`` and ``drop`` are regular expressions."""
    found = as_list(fits, (Fit, Plotted))
    names = shown_names(found, keep, drop)
    if not names:
        raise FormulaError("No coefficient is left to plot. Change keep or drop.")
    ax = ax or new_axes(1.3 + 0.3 * len(names) * (1 + 0.35 * (len(found) - 1)) + 0.2 * len(found))
    for at, fit in enumerate(found):
        table = fit.tidy(alpha).reindex(names).to_numpy()
        ax.errorbar(
            table[:, 0],
            np.arange(len(names)) + _dodge(at, len(found)),
            xerr=table[:, 5] - table[:, 0],
            **_style(at, fit),
        )
    ax.axvline(0, color="grey", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), list(map(literal, names)))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=_axis_label(alpha))
    return finish(ax, len(found))


@checked()
def iplot(fits: Any, *, alpha: float = 0.05, term: int = 0, joint: bool = False, ax: Any = None) -> Any:
    """The coefficients of each fit's first ``sunab`` or ``i()`` term (or number ``term``), with references at zero.

    The keys of a dict of fits name them in the legend. ``joint`` adds a band that covers all of a term's at once.
    """
    found = as_list(fits)
    titles = [*fits] if isinstance(fits, dict) and len(fits) == len(found) else [None] * len(found)
    if any(not 0 <= term < len(fit._indicators) for fit in found):
        raise FormulaError(
            "iplot needs effects by level in every fit, from sunab or i(), "
            "as in 'y ~ i(year, treated, ref=2010) | firm + year'."
        )
    labels = list(dict.fromkeys(level for fit in found for level, _ in fit._indicators[term][1]))
    try:
        place = _on_an_axis({level: float(level) for level in labels})
    except ValueError:
        place = {level: at for at, level in enumerate(labels)}
    gap = np.diff(np.unique(list(place.values()))).min(initial=np.inf)
    ax = ax or new_axes(4 + 0.2 * len(found))
    for at, fit in enumerate(found):
        levels, names = zip(*fit._indicators[term][1], strict=True)
        x = np.array([place[level] for level in levels]) + _dodge(at, len(found)) * (gap if np.isfinite(gap) else 1)
        table = fit.tidy(alpha).reindex([name or "" for name in names]).to_numpy()
        bars = ax.errorbar(x, table[:, 0], yerr=table[:, 5] - table[:, 0], **_style(at, fit, titles[at]))
        if joint:
            own = "|".join(f"^{re.escape(name)}$" for name in names if name)
            band = fit.confint(alpha, joint=True, keep=own).reindex([name or "" for name in names]).to_numpy()
            ax.vlines(x, *band.T, color=bars[0].get_color(), linewidth=5, alpha=0.25)
        references = x[[name is None for name in names]]
        ax.plot(
            references,
            0 * references,
            _MARKERS[at % len(_MARKERS)],
            color=bars[0].get_color(),
            markerfacecolor="white",
            markersize=5,
        )
    ax.axhline(0, color="grey", linewidth=0.8, zorder=0)
    ticks = sorted(labels, key=place.__getitem__)[:: -(-len(labels) // 12)]
    ax.set_xticks([place[level] for level in ticks], list(map(literal, ticks)))
    ax.set(xlabel=literal(found[0]._indicators[term][0]), ylabel=_axis_label(alpha) + ", with a joint band" * joint)
    return finish(ax, len(found))


def _on_an_axis(places: dict[str, float]) -> dict[str, float]:
    """Infinity stands a step beyond the other levels."""
    finite = sorted(place for place in places.values() if np.isfinite(place)) or [0.0]
    step = max(np.diff(finite), default=1.0)
    return {level: float(np.clip(place, finite[0] - step, finite[-1] + step)) for level, place in places.items()}


def new_axes(height: float) -> Any:
    try:
        pyplot = importlib.import_module("matplotlib.pyplot")
    except ImportError:
        raise HdfeError('Plots need Matplotlib. Install it with pip install "hdfe-dask[plot]".') from None
    return pyplot.subplots(figsize=(7, min(height, 40)), layout="constrained")[1]


def _dodge(at: int, count: int) -> float:
    return (at - (count - 1) / 2) * min(0.2, 0.7 / count)


def _style(at: int, fit: Fit, title: Any = None) -> dict[str, Any]:
    label = f"({at + 1}) {fit.label if len(fit.label) <= 90 else fit.label[:55] + '…' + fit.label[-34:]}"
    if correction := getattr(fit, "family", {}).get("correction"):
        label += f", {correction} correction"
    return {"fmt": _MARKERS[at % len(_MARKERS)], "markersize": 5, "capsize": 2, "label": literal(str(title or label))}


def _axis_label(alpha: float) -> str:
    return f"Estimate and {100 * (1 - alpha):g}% interval"


def literal(text: str) -> str:
    return text.replace("$", r"\$")


def finish(ax: Any, count: int) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    if count > 1:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
    return ax.figure
