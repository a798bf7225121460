"""Named estimates with their covariance, and the tests and intervals that follow."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import solve_triangular

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, FormulaError, suggest
from hdfe_dask.keywords import Checked
from hdfe_dask.results.record import Record
from hdfe_dask.results.sheet import number, stars

_FIELDS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Checked):
    """``_degrees`` are those of the tests' t distribution; infinite for the normal. Every method returns a copy.

    Where the estimates are so correlated that their covariance has lost digits, ``_roots`` has square roots of the iid
    covariance and of this one.
    """

    _names: tuple[str, ...]
    _values: Host
    _covariance: Host
    _degrees: float
    _roots: tuple[Host, Host] | None = field(default=None, kw_only=True)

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
        return self._series(2 * self._tail(-np.abs(self.tstat().to_numpy())), "Pr(>|t|)")

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that cover with probability 1 − ``alpha``."""
        if not 0 < alpha < 1:
            raise FormulaError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
        is_normal = self._degrees == np.inf
        reach = -(special.ndtri(alpha / 2) if is_normal else special.stdtrit(self._degrees, alpha / 2)) * self.se()
        return pd.DataFrame(
            {f"{50 * alpha:.10g}%": self.coef() - reach, f"{100 - 50 * alpha:.10g}%": self.coef() + reach}
        )

    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix."""
        return pd.DataFrame(self._covariance, self._index(), self._index(), copy=True)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table: estimate, standard error, t, p and interval."""
        return pd.concat([self.coef(), self.se(), self.tstat(), self.pvalue(), self.confint(alpha)], axis=1)

    def wald_test(self, R: Any = None, q: Any = None) -> Record:
        """The F test of R β = q under this covariance: ``statistic``, ``pvalue``, ``df1`` and ``df2``.

        ``R`` is a matrix with a column for each coefficient, or a list of names. By default it takes every
        coefficient but the intercept, and ``q`` is zero.
        """
        matrix, target = self._restrictions(R, q)
        covariance, gap = self._tested_together(matrix, matrix @ self._values - target)
        scale = np.sqrt(np.diag(covariance))
        if not (scale > 0).all() or np.linalg.eigvalsh(covariance / scale / scale[:, None])[0] < 1e-12:
            raise DataError(
                "The restrictions cannot be tested together: they repeat each other, or there are too few clusters "
                "for so many. Test fewer."
            )
        gap = gap / scale
        statistic = float(gap @ np.linalg.solve(covariance / scale / scale[:, None], gap)) / len(gap)
        is_normal = self._degrees == np.inf
        pvalue = float(
            special.chdtrc(len(gap), len(gap) * statistic)
            if is_normal
            else special.fdtrc(len(gap), self._degrees, statistic)
        )
        return Record(statistic=statistic, pvalue=pvalue, df1=len(gap), df2=self._degrees)

    def _tested_together(self, matrix: Host, gap: Host) -> tuple[Host, Host]:
        """The covariance of some restrictions and their gaps; from the roots, those of equivalent uncorrelated ones."""
        used = matrix.any(axis=0)
        covariance = matrix[:, used] @ self._covariance[np.ix_(used, used)] @ matrix[:, used].T
        if (
            self._roots is None
            or not self._roots[1].size
            or len(matrix) > len(self._names)
            or np.isnan(covariance).any()
        ):
            return covariance, gap
        classical, own = (matrix @ root for root in self._roots)
        triangle = np.linalg.qr(classical.T, mode="r")
        if (np.abs(np.diag(triangle)) <= 1e-13 * np.linalg.norm(classical, axis=1)).any():
            return 0 * covariance, gap
        own = solve_triangular(triangle, own, "T")
        return own @ own.T, solve_triangular(triangle, gap, "T")

    def _restrictions(self, R: Any, q: Any) -> tuple[Host, Host]:
        R = [name for name in self._names if name != "Intercept"] if R is None else [R] if isinstance(R, str) else R
        if isinstance(R, (list, tuple)) and all(isinstance(name, str) for name in R):
            for name in set(R) - set(self._names):
                raise FormulaError(f"There is no coefficient {name!r}. {suggest(name, self._names)}")
            R = np.eye(len(self._names))[[self._names.index(name) for name in R]]
        try:
            matrix = np.atleast_2d(np.asarray(R, float))
            target = np.broadcast_to(np.asarray(0.0 if q is None else q, float).ravel(), len(matrix))
            if matrix.size and matrix.shape[1:] == self._values.shape and np.isfinite(np.c_[matrix, target]).all():
                return matrix, target
        except (TypeError, ValueError):
            pass
        raise FormulaError(
            f"R must have at least one row of {len(self._names)} numbers, and q one number for each row."
        )

    def _tail(self, statistics: Host) -> Host:
        found: Host = special.ndtr(statistics) if self._degrees == np.inf else special.stdtr(self._degrees, statistics)
        return found

    def _records(self) -> list[dict[str, Any]]:
        rows = zip(self._names, self.tidy().to_numpy().tolist(), strict=True)
        return [{"name": name, **dict(zip(_FIELDS, row, strict=True))} for name, row in rows]

    def _cells(self, alpha: float = 0.05) -> list[list[str]]:
        """The coefficient table, with its header first and the significance marks last in each row."""
        table = self.tidy(alpha)
        header = (
            table.rename(columns={"t value": "z value", "Pr(>|t|)": "Pr(>|z|)"}) if self._degrees == np.inf else table
        )
        rows = [["", *header.columns, ""]]
        for name, (estimate, error, t, p, low, high) in zip(table.index, table.to_numpy().tolist(), strict=True):
            shown_p = "<0.001" if p < 0.001 else f"{p:.3f}"
            shown_t = f"{t:.2f}" if abs(t) < 1e6 else f"{t:.2e}"
            rows.append([name, number(estimate), number(error), shown_t, shown_p, number(low), number(high), stars(p)])
        return rows

    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="Coefficient", dtype="str")

    def _series(self, values: Host, name: str) -> pd.Series:
        return pd.Series(values, self._index(), name=name, copy=True)
