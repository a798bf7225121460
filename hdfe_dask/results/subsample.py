"""The result of `subsample_jackknife`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from hdfe_dask.backend import Host
from hdfe_dask.results.columns import About
from hdfe_dask.results.estimates import Estimates
from hdfe_dask.results.fit import VERSIONS
from hdfe_dask.results.sheet import MARKS, Sheet, Shown, number, plain


@dataclass(frozen=True, eq=False, repr=False)
class SubsampleEstimate(Estimates, Shown):
    """The debiased estimates. ``nobs`` is how many of the data's ``rows`` are complete, judging from those drawn."""

    label: str
    size: int
    count: int
    seed: int
    nobs: int
    rows: int
    _uncorrected: Host

    @property
    def uncorrected(self) -> pd.Series:
        """The mean of the subsamples' estimates. It has the same standard error."""
        return self._series(self._uncorrected, "Uncorrected")

    def to_dict(self) -> dict[str, Any]:
        rows = [
            row | {"uncorrected": value} for row, value in zip(self._records(), self._uncorrected.tolist(), strict=True)
        ]
        content = {name: getattr(self, name) for name in ("size", "count", "seed", "nobs", "rows")}
        return dict(
            plain(
                {
                    **VERSIONS,
                    "estimator": "subsample_jackknife",
                    "statistic": self.label,
                    "coefficients": rows,
                    **content,
                }
            )
        )

    @property
    def _about(self) -> About:
        return About(self.label, "Subsample jackknife", errors=("jackknife", (), ""), nobs=self.nobs)

    def _sheet(self) -> Sheet:
        facts = [("Rows", f"{self.rows:,}"), ("Subsamples", f"{self.count:,} of {self.size:,} rows (seed {self.seed})")]
        added = ["Uncorrected", *map(number, self._uncorrected.tolist())]
        cells = [[*row[:-1], own, row[-1]] for row, own in zip(self._cells(), added, strict=True)]
        notes = [f"About {1 - self.nobs / self.rows:.1%} of the rows are incomplete; others were drawn in their place."]
        return Sheet(f"Subsample jackknife: {self.label}", facts, cells, MARKS, notes=notes * (self.nobs < self.rows))
