"""The result of `monte_carlo`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from hdfe_dask.results.fit import VERSIONS
from hdfe_dask.results.plots import finish, new_axes
from hdfe_dask.results.sheet import Sheet, Shown, plain

METHODS = ("iid", "hetero", "CRV1", "CRV3", "wild")

_COLLINEAR = "a regressor is collinear"
_CAUSES = {
    **dict.fromkeys(["CRV1", "wild"], f"{_COLLINEAR} or the regressors fit each cluster's mean exactly"),
    "CRV3": f"{_COLLINEAR} once some cluster is left out",
}


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Shown):
    design: Any
    reps: int
    bootstrap_reps: int
    seed: int
    alpha: float
    _rejected: tuple[int, ...]
    _defined: tuple[int, ...]

    @property
    def rejection(self) -> pd.Series:
        """Each test's rate of rejection, among the samples in which it exists."""
        index = pd.Index(METHODS[: len(self._defined)], name="Method")
        return (pd.Series(self._rejected, index) / pd.Series(self._defined, index)).rename("Rejection")

    def tidy(self) -> pd.DataFrame:
        """The rates, with their simulation errors."""
        rate = self.rejection
        return pd.concat([rate, ((rate * (1 - rate) / list(self._defined)) ** 0.5).rename("Std. Error")], axis=1)

    def plot(self, ax: Any = None) -> Any:
        """The rates with their 95% intervals, against the nominal level."""
        table, ax = self.tidy(), ax or new_axes(3)
        ax.barh(table.index, table["Rejection"], xerr=1.96 * table["Std. Error"], height=0.6, capsize=3)
        ax.axvline(self.alpha, color="C3", linestyle="--", label=f"nominal level {self.alpha:g}")
        ax.set(xlabel="Rate of rejection", ylim=(len(table) - 0.5, -0.5))
        return finish(ax, 2)

    def to_dict(self) -> dict[str, Any]:
        rates = [
            {"method": name, "rejection": rate, "std_error": error} for name, rate, error in self.tidy().itertuples()
        ]
        content = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return dict(
            plain(content | {**VERSIONS, "estimator": "monte_carlo", "design": vars(self.design), "rates": rates})
        )

    def _sheet(self) -> Sheet:
        design, table = self.design, self.tidy()
        facts = [
            (
                "Design",
                f"{design.clusters:,} clusters, {design.rows:,} rows, {design.regressors} "
                f"regressor{'s' * (design.regressors > 1)}",
            ),
            ("Replications", f"{self.reps:,} (seed {self.seed})"),
            *[("Bootstrap", f"{self.bootstrap_reps:,} replications in each")] * bool(self.bootstrap_reps),
        ]
        rows = [[name, f"{rate:.4f}", f"{error:.4f}", ""] for name, rate, error in table.itertuples()]
        notes = [
            f"{name} does not exist in {self.reps - count:,} samples, where {_CAUSES.get(name, _COLLINEAR)}."
            for name, count in zip(table.index, self._defined, strict=True)
            if count < self.reps
        ]
        title = f"{'Power' if design.effect else 'Size'} of two-sided tests at level {self.alpha:g}"
        return Sheet(title, facts, [["", "Rejection", "Simulation error", ""], *rows], notes=notes)
