"""What every fitted model reports."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from hdfe_dask.formula.design import Indicators
from hdfe_dask.results.estimates import Estimates
from hdfe_dask.results.record import Record
from hdfe_dask.results.summary import Summary, summarise
from hdfe_dask.version import __version__

FORMAT_VERSION = 1

_FIELDS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """A fitted model. It holds no rows.

    Attributes:
        estimator: the function that made it, such as ``"feols"``.
        formula: as it was given.
        outcome: the name of the left side.
        nobs: the observations used: rows, or the sum of frequency weights.
        dropped: the rows left out, by reason.
        collinear: the regressors left out.
        effects: the number of levels of each fixed effect.
        weights: the weights' ``column`` and ``type``, or None.
        variance: its ``type``, the number of ``clusters`` in each dimension, and the tests' ``df``.
        stats: measures of fit.
        run: where and how it was computed.
        split: the ``column`` and ``value`` of its subsample, or None.
        first_stage: for instrumental variables, the fit of each endogenous regressor, with ``stats["f"]``.
    """

    estimator: str
    formula: str
    outcome: str
    nobs: int
    dropped: Record
    _collinear: tuple[str, ...]
    effects: Record
    weights: Record | None
    variance: Record
    stats: Record
    run: Record
    _notes: tuple[str, ...]
    _variance_notes: tuple[str, ...]
    split: Record | None
    first_stage: Record | None
    _indicators: Indicators

    @property
    def label(self) -> str:
        return self.formula if self.split is None else f"{self.formula} ({self.split.column} = {self.split.value})"

    @property
    def collinear(self) -> list[str]:
        return list(self._collinear)

    @property
    def notes(self) -> list[str]:
        """All that was dropped, repaired or assumed, in sentences."""
        return [*self._notes, *self._variance_notes]

    def summary(self) -> Summary:
        """Print the table that a person reads, and return its text."""
        text = summarise(self)
        print(text)
        return text

    def to_dict(self) -> dict[str, Any]:
        """The fit in JSON's types. A number that is not finite becomes None."""
        table = self.tidy()
        content = {
            "format_version": FORMAT_VERSION,
            "library_version": __version__,
            "estimator": self.estimator,
            "formula": self.formula,
            "outcome": self.outcome,
            "nobs": self.nobs,
            "coefficients": [
                {"name": name, **dict(zip(_FIELDS, row, strict=True))}
                for name, row in zip(self._names, table.to_numpy().tolist(), strict=True)
            ],
            "covariance": self._covariance.tolist(),
            "variance": self.variance,
            "effects": self.effects,
            "weights": self.weights,
            "dropped": self.dropped,
            "collinear": self.collinear,
            "split": self.split,
            "first_stage": self.first_stage and {name: stage.to_dict() for name, stage in self.first_stage.items()},
            "stats": self.stats,
            "notes": self.notes,
            "run": self.run,
        }
        return {key: _plain(value) for key, value in content.items()}

    def __str__(self) -> str:
        return str(summarise(self))

    def __repr__(self) -> str:
        return f"<{self.estimator} fit of {self.label!r} on {self.nobs:,} observations>"

    def _repr_html_(self) -> str:
        from hdfe_dask.results.html import fit_html

        return fit_html(self)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(_plain, value))
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
