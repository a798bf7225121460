"""The result of ``wildboottest``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdfe_dask.backend import Host
from hdfe_dask.results.plots import finish, literal, new_axes
from hdfe_dask.results.sheet import Sheet, Shown, number, plain


class Interval(NamedTuple):
    """It can also be called, as a fit's ``confint`` is."""

    low: float
    high: float

    def __call__(self) -> Interval:
        return self


@dataclass(frozen=True, eq=False, repr=False)
class WildBootstrap(Shown):
    """A test of ``param`` = ``null``. ``confint`` holds the nulls not rejected at level ``alpha``."""

    param: str
    null: float
    estimate: float
    tstat: float
    pvalue: float
    confint: Interval
    alpha: float
    reps: int
    seed: int
    weights_type: str
    impose_null: bool
    enumerated: bool
    method: str
    clusters: int
    _draws: Host

    @property
    def draws(self) -> Host:
        """The statistic of each replication."""
        return self._draws.copy()

    def __getitem__(self, name: str) -> Any:
        """An entry of `tidy`, or a member."""
        return {**self.to_dict(), **self.tidy().iloc[0]}[name]

    def tidy(self) -> pd.DataFrame:
        ends = f"{50 * self.alpha:.10g}%", f"{100 - 50 * self.alpha:.10g}%"
        values = [[self.estimate, self.null, self.tstat, self.pvalue, *self.confint]]
        return pd.DataFrame(
            values, pd.Index([self.param], name="Coefficient"), ["Estimate", "Null", "t value", "Pr(>|t|)", *ends]
        )

    def plot(self, ax: Any = None) -> Any:
        """The bootstrap distribution of t, with the sample's value."""
        ax = ax or new_axes(3.6)
        ax.hist(self._draws[np.isfinite(self._draws)], bins=min(60, max(self.reps // 15, 10)), density=True, alpha=0.7)
        ax.axvline(self.tstat, color="C3", label=f"sample: p = {self.pvalue:.3f}")
        ax.set(xlabel=literal(f"t for {self.param} = {self.null:g}"), ylabel="Density")
        return finish(ax, 2)

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({name: value for name, value in vars(self).items() if name != "_draws"}))

    def _sheet(self) -> Sheet:
        table, drawn = (
            self.tidy(),
            "all sign vectors" if self.enumerated else f"{self.weights_type.title()} weights, seed {self.seed}",
        )
        facts = [
            ("Clusters", f"{self.clusters:,}"),
            ("Replications", f"{self.reps:,} ({drawn})"),
            ("Null imposed", "yes" if self.impose_null else "no"),
        ]
        notes = ["No null was rejected on one side, so the interval is unbounded."] * bool(np.isinf(self.confint).any())
        if self.clusters < 10 and self.weights_type != "webb":
            notes.append(
                "With under ten clusters, two-point weights give few distinct p-values. Try weights_type='webb'."
            )
        notes += ["t is the score statistic under the null, so it differs from the fit's z."] * (
            self.method == "score" and self.impose_null
        )
        notes += [f"No replication was as extreme, so p is below 1/{self.reps:,}."] * (
            self.pvalue == 0 and not self.enumerated
        )
        row = [self.param, *(number(value, 4 if at in (2, 3) else 6) for at, value in enumerate(table.iloc[0])), ""]
        return Sheet(f"Wild cluster bootstrap ({self.method})", facts, [["", *table.columns, ""], row], notes=notes)
