"""The result of ``partial_effects``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from hdfe_dask.errors import listed
from hdfe_dask.formula.design import CodedTerms
from hdfe_dask.results.columns import About
from hdfe_dask.results.estimates import Estimates
from hdfe_dask.results.plots import Plotted
from hdfe_dask.results.references import factor_terms
from hdfe_dask.results.sheet import MARKS, Sheet, Shown, plain


def assumptions(explained: Sequence[str]) -> tuple[str, ...]:
    """A note on the columns that the fit dropped as collinear with others."""
    text = (
        f"The coefficient of {listed(explained)} is taken as zero, since it was dropped as collinear. Effects of what "
        "it is collinear with rest on that: a level so dropped counts as the base."
    )
    return (text,) * bool(explained)


@dataclass(frozen=True, eq=False, repr=False)
class PartialEffects(Estimates, Shown, Plotted):
    """The change in the mean outcome for each variable: by the unit, or from 0 to 1 for those in ``discrete``."""

    label: str
    at: str
    discrete: tuple[str, ...]
    notes: tuple[str, ...]
    _facts: tuple[tuple[str, str], ...]
    _coded: CodedTerms = ()

    def to_dict(self) -> dict[str, Any]:
        content = {"at": self.at, "coefficients": self._records(), "discrete": self.discrete, "notes": self.notes}
        return dict(plain(content))

    @property
    def _about(self) -> About:
        about, kind = super()._about, "average effects" if self.at == "average" else "effects at the mean"
        explained = {term.variables: term.explained for term in (self._origin or about).factors}
        factors = tuple(replace(own, explained=explained.get(own.variables, ())) for own in factor_terms(self._coded))
        return replace(about, model=", ".join(filter(None, [about.model, kind])), is_plain=False, factors=factors)

    def _sheet(self) -> Sheet:
        title = "Average partial effects" if self.at == "average" else "Partial effects at the mean"
        discrete = [f"Differences from 0 to 1, or from the base level: {', '.join(self.discrete)}."] * bool(
            self.discrete
        )
        return Sheet(f"{title}: {self.label}", self._facts, self._cells(), MARKS, notes=[*discrete, *self.notes])
