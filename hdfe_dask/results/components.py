"""The result of `variance_components`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from hdfe_dask.backend import Host
from hdfe_dask.results.columns import About, Column
from hdfe_dask.results.fit import VERSIONS
from hdfe_dask.results.record import Record
from hdfe_dask.results.sheet import Sheet, Shown, number, plain

_REASONS = {
    "unconnected": "outside the largest connected set",
    "articulation": "that each alone link two parts of it",
    "cut_off": "in the parts that are then cut off",
    "one_row": "with one row",
}


@dataclass(frozen=True, eq=False, repr=False)
class VarianceComponents(Shown):
    """
    Attributes:
        nobs: the rows of the leave-one-out connected set.
        dropped: the other rows by reason, and ``dropped_workers`` the levels of the first effect.
        effects: the number of levels of each effect.
        movers: the workers with several firms.
        total_variance: that of the outcome less its controls and further effects, of which the shares are taken.
        method: ``"exact"``, or ``"random"`` with its ``draws`` and ``seed``.
    """

    formula: str
    outcome: str
    nobs: int
    dropped: Record
    dropped_workers: Record
    effects: Record
    movers: int
    total_variance: float
    subset: str | None
    method: str
    draws: int | None
    seed: int | None
    run: Record
    _table: Host
    _notes: tuple[str, ...]
    _is_adjusted: bool

    @property
    def plug_in(self) -> pd.Series:
        """The variances and the covariance of the estimated effects, over the rows."""
        return self.tidy()["plug_in"]

    @property
    def corrected(self) -> pd.Series:
        """The same less their bias."""
        return self.tidy()["corrected"]

    @property
    def simulation_error(self) -> pd.Series:
        """The standard deviation of the corrected values from seed to seed. It is not their sampling error."""
        return self.tidy()["simulation_error"]

    @property
    def shares(self) -> pd.DataFrame:
        """Of the `total_variance`, in which the covariance counts twice."""
        return self.tidy()[["plug_in_share", "corrected_share"]].set_axis(["plug_in", "corrected"], axis=1)

    @property
    def correlation(self) -> pd.Series:
        """Of the two effects, ``plug_in`` and ``corrected``. NaN unless both variances are positive."""
        found = [c / math.sqrt(a * b) if min(a, b) > 0 else math.nan for a, b, c in self._table[:, :2].T.tolist()]
        return pd.Series(found, ["plug_in", "corrected"], name="correlation")

    @property
    def notes(self) -> list[str]:
        """All that was dropped or is in doubt, in sentences."""
        worker, dropped = next(iter(self.effects)), self.dropped_workers
        said = [
            f"Dropped {count:,} level{'s' * (count > 1)} of {worker} {_REASONS[reason]} "
            f"({self.dropped[reason]:,} rows)."
            for reason, count in dropped.items()
            if count
        ]
        if not abs(self.correlation["corrected"]) <= 1:
            said.append(
                "The corrected values are not those of any variance: there are too few movers to tell them from noise."
            )
        return [*self._notes, *said]

    def tidy(self) -> pd.DataFrame:
        """Each component, ``plug_in`` and ``corrected``, with its ``simulation_error`` and its two shares."""
        worker, firm, *_ = self.effects
        names = pd.Index([f"var({worker})", f"var({firm})", f"cov({worker}, {firm})"], name="Component")
        table = pd.DataFrame(self._table, names, ["plug_in", "corrected", "simulation_error"], copy=True)
        return table.join(
            table[["plug_in", "corrected"]].mul([1, 1, 2], axis=0).add_suffix("_share") / self.total_variance
        )

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types. A number that is not finite becomes None."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        rows = [{"name": name, **row} for name, row in self.tidy().to_dict("index").items()]
        more = {"components": rows, "correlation": self.correlation.to_dict(), "notes": self.notes}
        return dict(plain({**VERSIONS, "estimator": "variance_components", **public, **more}))

    def _columns(self) -> list[Column]:
        about = About(self.outcome, effects=tuple(self.effects), nobs=self.nobs)
        return [
            Column(
                replace(about, model=words, measures={"Movers": self.movers, "Correlation": self.correlation[key]}), own
            )
            for words, key, own in [("Plug-in", "plug_in", self.plug_in), ("Leave-out", "corrected", self.corrected)]
        ]

    def _sheet(self) -> Sheet:
        is_random = self.method == "random"
        facts = [
            ("Observations", f"{self.nobs:,}"),
            *[("Subset", self.subset or "")] * bool(self.subset),
            ("Fixed effects", ", ".join(f"{name} ({count:,})" for name, count in self.effects.items())),
            ("Movers", f"{self.movers:,}"),
            ("Variance", number(self.total_variance) + ", after controls and further effects" * self._is_adjusted),
            ("Leverages", f"{self.draws:,} random draws (seed {self.seed})" if is_random else "exact"),
        ]
        cells = [["", "Plug-in", "Share", "Corrected", "Share", *["Simulation error"] * is_random, ""]]
        for name, (before, after, error, first, second) in zip(
            self.tidy().index, self.tidy().to_numpy().tolist(), strict=True
        ):
            cells.append(
                [
                    name,
                    number(before),
                    f"{first:.1%}",
                    number(after),
                    f"{second:.1%}",
                    *[number(error, 2)] * is_random,
                    "",
                ]
            )
        before, after = (number(own, 4) for own in self.correlation)
        cells.append(["correlation", before, "", after, "", *[""] * is_random, ""])
        legend = "The covariance counts twice in its share. A whole match is left out."
        return Sheet(f"Variance components: {self.formula}", facts, cells, legend, notes=self.notes)
