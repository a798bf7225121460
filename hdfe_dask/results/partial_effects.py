"""The result of ``partial_effects``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from hdfe_dask.formula.design import Omitted
from hdfe_dask.results.columns import About
from hdfe_dask.results.estimates import Estimates
from hdfe_dask.results.plots import Plotted
from hdfe_dask.results.sheet import MARKS, Sheet, Shown, plain


@dataclass(frozen=True, eq=False, repr=False)
class PartialEffects(Estimates, Shown, Plotted):
    """The change in the mean outcome for each variable: by the unit, or from 0 to 1 for those in ``discrete``."""

    label: str
    at: str
    discrete: tuple[str, ...]
    notes: tuple[str, ...]
    _facts: tuple[tuple[str, str], ...]
    _omitted: Omitted = ()

    def to_dict(self) -> dict[str, Any]:
        content = {"at": self.at, "coefficients": self._records(), "discrete": self.discrete, "notes": self.notes}
        return dict(plain(content))

    @property
    def _about(self) -> About:
        about, kind = super()._about, "average effects" if self.at == "average" else "effects at the mean"
        return replace(about, model=", ".join(filter(None, [about.model, kind])), is_plain=False, omitted=self._omitted)

    def _sheet(self) -> Sheet:
        title = "Average partial effects" if self.at == "average" else "Partial effects at the mean"
        discrete = [f"Differences from 0 to 1, or from the base level: {', '.join(self.discrete)}."] * bool(
            self.discrete
        )
        return Sheet(f"{title}: {self.label}", self._facts, self._cells(), MARKS, notes=[*discrete, *self.notes])
