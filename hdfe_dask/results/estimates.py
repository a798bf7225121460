"""Named estimates with their covariance, and the tests and intervals that follow."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import solve_triangular

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, FormulaError, suggest
from hdfe_dask.keywords import Checked
from hdfe_dask.results.columns import About, Tabled
from hdfe_dask.results.hypotheses import Expression, expressions
from hdfe_dask.results.naming import Patterns, matching
from hdfe_dask.results.record import Record
from hdfe_dask.results.sheet import MARKS, Sheet, Shown, number, plain, stars

_FIELDS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Checked, Tabled):
    """``_degrees`` are those of the tests' t distribution, or of each estimate's; infinite for the normal.

    Every method returns a copy. Where the estimates are so correlated that their covariance has lost digits,
    ``_roots`` has square roots of the iid covariance and of this one. ``_origin`` is the fit that they follow from.
    """

    _names: tuple[str, ...]
    _values: Host
    _covariance: Host
    _degrees: float | Host
    _roots: tuple[Host, Host] | None = field(default=None, kw_only=True)
    _origin: About | None = field(default=None, kw_only=True)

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

    def confint(
        self,
        alpha: float = 0.05,
        *,
        joint: bool = False,
        keep: Patterns = None,
        drop: Patterns = None,
        exact_match: bool = False,
        reps: int = 20_000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Intervals that each cover with probability 1 − ``alpha``; or if ``joint``, that all do at once.

        ``keep`` and ``drop`` are regular expressions that choose the estimates, or with ``exact_match`` names. A
        joint band is simulated.
        """
        names, level = matching(self._names, keep, drop, exact_match), checked_alpha(alpha)
        chosen = self._index().isin(names)
        if joint:
            from hdfe_dask.results.bands import pointwise_level  # SciPy's optimisers are slow to import

            if not (isinstance(reps, Integral) and isinstance(seed, Integral) and reps >= 100 and seed >= 0):
                raise FormulaError(
                    f"reps={reps!r} must be a whole number from 100 up, and seed={seed!r} one from 0 up."
                )
            shared = np.inf if isinstance(self._degrees, np.ndarray) else self._degrees
            level = pointwise_level(self._covariance[np.ix_(chosen, chosen)], shared, alpha, reps, seed)
        reach = (
            -(special.ndtri(level / 2) if self._is_normal else special.stdtrit(self._degrees, level / 2)) * self.se()
        )
        ends = {f"{50 * alpha:.10g}%": self.coef() - reach, f"{100 - 50 * alpha:.10g}%": self.coef() + reach}
        return pd.DataFrame(ends)[chosen]

    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix."""
        return pd.DataFrame(self._covariance, self._index(), self._index(), copy=True)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table: estimate, standard error, t, p and interval."""
        return pd.concat([self.coef(), self.se(), self.tstat(), self.pvalue(), self.confint(alpha)], axis=1)

    def wald_test(self, R: Any = None, q: Any = None) -> Record:
        """The F test of R β = q under this covariance: ``statistic``, ``pvalue``, ``df1`` and ``df2``.

        ``R`` is text such as ``"x1 = x2, x3 = 0"``, a list of such texts or of names, or a matrix with a column for
        each coefficient; a DataFrame's go by their names. By default it takes every coefficient but the intercept, and
        ``q`` is zero.
        """
        matrix, gap = self._restrictions(R, q)
        covariance, gap = self._tested_together(matrix, gap)
        scale = np.sqrt(np.diag(covariance))
        if not (scale > 0).all() or np.linalg.eigvalsh(covariance / scale / scale[:, None])[0] < 1e-12:
            raise DataError(
                "The restrictions cannot be tested together: they repeat each other, or there are too few clusters "
                "for so many. Test fewer."
            )
        gap = gap / scale
        statistic = float(gap @ np.linalg.solve(covariance / scale / scale[:, None], gap)) / len(gap)
        count, degrees = len(gap), self._degrees
        if isinstance(degrees, np.ndarray):  # Hotelling's T²
            degrees = float(self._degrees_of(matrix[None])[0]) - count + 1
            if degrees <= 0:
                raise DataError(f"Too few clusters inform {count} restrictions to test them together. Test fewer.")
            statistic *= degrees / (degrees + count - 1)
        pvalue = (
            special.chdtrc(count, count * statistic) if self._is_normal else special.fdtrc(count, degrees, statistic)
        )
        return Record(statistic=statistic, pvalue=float(pvalue), df1=count, df2=degrees)

    def delta(self, expression: str | Sequence[str] | Mapping[str, str]) -> Combinations:
        """Functions of the coefficients, such as ``"x1 / x2"``, with errors by the delta method.

        Several go between commas, in a list, or in a dict from their names.
        """
        given = [expression] if isinstance(expression, str) else expression
        texts = list(given.values() if isinstance(given, Mapping) else given) if isinstance(given, Collection) else []
        if not (texts and all(isinstance(text, str) for text in texts)):
            raise FormulaError("delta takes text such as 'x1 / x2', a list of such texts, or a dict of them by name.")
        found = [own for text in texts for own in expressions(text, self._names, self._values, equations=False)]
        names = tuple(map(str, given)) if isinstance(given, Mapping) else tuple(own.text for own in found)
        if len(set(names)) < len(found):
            raise FormulaError("Each expression needs a name of its own. Give one for each key, and repeat none.")
        values, gradient = np.array([own.value for own in found]), np.array([own.gradient for own in found])
        return Combinations(names, values, *self._of_combinations(gradient), _origin=self._about)

    @property
    def _about(self) -> About:
        return replace(self._origin or About(), measures={}, unidentified=(), factors=())

    @property
    def _is_normal(self) -> bool:
        return bool(np.all(self._degrees == np.inf))

    def _degrees_of(self, tests: Host) -> Host:
        """(n,) those of (n, q, k) tests, where each estimate has its own."""
        is_plain = tests.shape[1] == 1 and (np.count_nonzero(tests, axis=2) <= 1).all()
        return np.take(self._degrees, np.abs(tests[:, 0]).argmax(axis=1)) if is_plain else self._found_degrees(tests)

    def _found_degrees(self, tests: Host) -> Host:
        raise FormulaError(
            "Under CR2 each test has degrees of freedom of its own, which only the fit can find. Write it in the fit's "
            "coefficients, and use the fit's wald_test or delta."
        )

    def _of_combinations(self, gradient: Host) -> tuple[Host, float | Host]:
        """The covariance and the degrees of freedom of (m, k) combinations. One that lacks an error spoils no other."""
        is_lost, degrees = np.isnan(self._covariance.diagonal()), self._degrees
        if self._roots is not None and self._roots[1].size:
            covariance = (half := gradient @ self._roots[1]) @ half.T
        else:
            covariance = gradient @ np.nan_to_num(self._covariance) @ gradient.T
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
        spoilt = gradient[:, is_lost].any(axis=1)
        covariance[spoilt] = covariance[:, spoilt] = np.nan
        return covariance, self._degrees_of(gradient[:, None]) if np.ndim(degrees) else degrees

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
        """Their gradients, and by how much the estimates miss them."""
        R = [name for name in self._names if name != "Intercept"] if R is None else [R] if isinstance(R, str) else R
        values, R = None, self._by_labels(R)
        if isinstance(R, (list, tuple)) and all(isinstance(text, str) for text in R):
            found = [own for text in R for own in self._equations(text)]
            R, values = [own.gradient for own in found], [own.value for own in found]
        try:
            matrix = np.atleast_2d(np.asarray(R, float))
            target = np.broadcast_to(np.asarray(0.0 if q is None else q, float).ravel(), len(matrix))
            if matrix.size and matrix.shape[1:] == self._values.shape and np.isfinite(np.c_[matrix, target]).all():
                return matrix, (matrix @ self._values if values is None else values) - target
        except (TypeError, ValueError):
            pass
        raise FormulaError(
            f"R must have at least one row of {len(self._names)} numbers, and q one number for each row."
        )

    def _by_labels(self, R: Any) -> Any:
        """Numbers that are labelled with coefficients' names go by those, and names in any array become a list."""
        if isinstance(R, (pd.Index, pd.Series, np.ndarray)) and R.ndim == 1 and all(isinstance(own, str) for own in R):
            return list(R)
        table = R.to_frame().T if isinstance(R, pd.Series) else R
        if not isinstance(table, pd.DataFrame) or not table.columns.isin(self._names).any():
            return R
        for name in table.columns[~table.columns.isin(self._names) | table.columns.duplicated()]:
            raise FormulaError(
                f"Each label of R must name a coefficient of its own, and {name!r} does not. "
                + suggest(str(name), self._names)
            )
        return table.reindex(columns=self._names, fill_value=0.0)

    def _equations(self, text: str) -> list[Expression]:
        if text not in self._names:
            return expressions(text, self._names, self._values, equations=True)
        at = self._names.index(text)
        return [Expression(text, self._values[at], np.eye(1, len(self._names), at)[0])]

    def _tail(self, statistics: Host) -> Host:
        found: Host = special.ndtr(statistics) if self._is_normal else special.stdtr(self._degrees, statistics)
        return found

    def _records(self) -> list[dict[str, Any]]:
        rows = zip(self._names, self.tidy().to_numpy().tolist(), strict=True)
        return [{"name": name, **dict(zip(_FIELDS, row, strict=True))} for name, row in rows]

    def _cells(self, alpha: float = 0.05) -> list[list[str]]:
        """The coefficient table, with its header first and the significance marks last in each row."""
        table = self.tidy(alpha)
        header = table.rename(columns={"t value": "z value", "Pr(>|t|)": "Pr(>|z|)"}) if self._is_normal else table
        rows = [["", *header.columns, ""]]
        for name, (estimate, error, t, p, low, high) in zip(table.index, table.to_numpy().tolist(), strict=True):
            shown_p = "<0.001" if p < 0.001 else f"{p:.3f}"
            shown_t = f"{t:.2f}" if abs(t) < 1e6 else f"{t:.2e}"
            rows.append([name, number(estimate), number(error), shown_t, shown_p, number(low), number(high), stars(p)])
        if isinstance(self._degrees, np.ndarray):
            column = ["df", *(f"{own:.1f}" for own in self._degrees)]
            rows = [[*row[:4], own, *row[4:]] for row, own in zip(rows, column, strict=True)]
        return rows

    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="Coefficient", dtype="str")

    def _series(self, values: Host, name: str) -> pd.Series:
        return pd.Series(values, self._index(), name=name, copy=True)


@dataclass(frozen=True, eq=False, repr=False)
class Combinations(Estimates, Shown):
    """The result of ``delta``."""

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({"coefficients": self._records()}))

    def _sheet(self) -> Sheet:
        return Sheet("Functions of the coefficients, by the delta method", (), self._cells(), MARKS)


def checked_alpha(alpha: float) -> float:
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise FormulaError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
    return float(alpha)
