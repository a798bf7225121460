"""Named estimates with their covariance, and the tests and intervals that follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hdfe_dask.backend import Host
from hdfe_dask.errors import FormulaError


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """``_degrees`` are those of the t distribution that tests use. Every method returns a copy."""

    _names: tuple[str, ...]
    _values: Host
    _covariance: Host
    _degrees: float

    def coef(self) -> pd.Series:
        """The estimates, by name."""
        return self._series(self._values, "Estimate")

    def se(self) -> pd.Series:
        """Their standard errors."""
        return self._series(np.sqrt(np.diag(self._covariance)), "Std. Error")

    def tstat(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.coef() / self.se()).rename("t value")

    def pvalue(self) -> pd.Series:
        """Two-sided p-values for the hypothesis that a coefficient is zero."""
        return self._series(2 * special.stdtr(self._degrees, -np.abs(self.tstat().to_numpy())), "Pr(>|t|)")

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that cover with probability 1 − ``alpha``."""
        if not 0 < alpha < 1:
            raise FormulaError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
        reach = -special.stdtrit(self._degrees, alpha / 2) * self.se()
        return pd.DataFrame(
            {f"{50 * alpha:.10g}%": self.coef() - reach, f"{100 - 50 * alpha:.10g}%": self.coef() + reach}
        )

    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix."""
        return pd.DataFrame(self._covariance, self._index(), self._index(), copy=True)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table: estimate, standard error, t, p and interval."""
        return pd.concat([self.coef(), self.se(), self.tstat(), self.pvalue(), self.confint(alpha)], axis=1)

    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="Coefficient", dtype="str")

    def _series(self, values: Host, name: str) -> pd.Series:
        return pd.Series(values, self._index(), name=name, copy=True)
