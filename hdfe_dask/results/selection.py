"""The result of `best_subset`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hdfe_dask.results.fit import VERSIONS
from hdfe_dask.results.plots import finish, new_axes
from hdfe_dask.results.sheet import Sheet, Shown, number, plain

_WARNING = "Standard errors after selection are too small, and p-values too: the same rows chose the model."


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Shown):
    """``fit`` is the chosen model on all rows. ``seed`` is None if a column marked the ``tested`` rows."""

    formula: str
    fit: Any
    folds: int | None
    seed: int | None
    tested: int
    _collinear: tuple[str, ...]
    _rss: Mapping[int, float]
    _press: Mapping[int, float]
    _subsets: Mapping[int, tuple[str, ...]]
    _notes: tuple[str, ...]

    @property
    def rss(self) -> pd.Series:
        """By size, the least residual sum of squares: in the training rows, or with folds in all."""
        return pd.Series(self._rss, name="RSS").rename_axis("Size")

    @property
    def press(self) -> pd.Series:
        """By size, the sum of squared errors in the held-out rows."""
        return pd.Series(self._press, name="PRESS").rename_axis("Size")

    @property
    def selected(self) -> list[str]:
        return list(self._subsets[self.press.idxmin()])

    @property
    def collinear(self) -> list[str]:
        return list(self._collinear)

    @property
    def notes(self) -> list[str]:
        effects = ["Held-out rows are predicted with the training rows' fixed effects."] * bool(self.fit.effects)
        return [*effects, *self._notes, _WARNING]

    def tidy(self) -> pd.DataFrame:
        """By size: RSS, PRESS and the terms."""
        terms = pd.Series({size: " + ".join(names) for size, names in self._subsets.items()}, name="Terms")
        return pd.concat([self.rss, self.press, terms], axis=1).rename_axis("Size")

    def plot(self, ax: Any = None) -> Any:
        """The mean squared error of prediction by size."""
        ax, error = ax or new_axes(3.6), self.press / self.tested
        ax.plot(error.index, error, "o-", markersize=4)
        ax.plot(error.idxmin(), error.min(), "o", color="C3", label=f"chosen: {error.idxmin()} terms")
        ax.set(xlabel="Terms", ylabel="Mean squared error, held out")
        ax.xaxis.get_major_locator().set_params(integer=True)
        return finish(ax, 2)

    def to_dict(self) -> dict[str, Any]:
        sizes = [
            {"size": size, "rss": rss, "press": self._press.get(size), "terms": self._subsets[size]}
            for size, rss in self._rss.items()
        ]
        content = {
            name: getattr(self, name)
            for name in ("formula", "selected", "collinear", "folds", "seed", "tested", "notes")
        }
        return dict(plain({**VERSIONS, "estimator": "best_subset", **content, "sizes": sizes})) | {
            "fit": self.fit.to_dict()
        }

    def _columns(self) -> list[Any]:
        return [self.fit]

    def _sheet(self) -> Sheet:
        how = (
            f"{self.tested:,} rows"
            + f" in {self.folds} folds" * bool(self.folds)
            + f" (seed {self.seed})" * (self.seed is not None)
        )
        rows, before = [["Size", "RSS", "PRESS", "Change"]], set[str]()
        for size, rss, press, _ in self.tidy().itertuples():
            names, mark = self._subsets[size], " <" * (size == self.press.idxmin())
            change = [
                *(f"+{name}" for name in names if name not in before),
                *(f"-{name}" for name in sorted(before - set(names))),
            ]
            rows, before = [*rows, [f"{size}{mark}", number(rss, 7), number(press, 7), " ".join(change)]], set(names)
        facts = [("Observations", f"{self.fit.nobs:,}"), ("Tested on", how), ("Selected", ", ".join(self.selected))]
        return Sheet(f"Best subsets: {self.formula}", facts, rows, notes=self.notes)
