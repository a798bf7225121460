"""What the tests of an instrumental-variables fit are computed from. The formulas are those of Stata's ivreg2."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from hdfe_dask.backend import Host

TESTS = ("cragg_donald", "kleibergen_paap", "anderson_rubin", "hansen_j")
ENDINGS = ("", "_df", "_pvalue")

Test = tuple[float, int, float]
"""A statistic, its degrees of freedom and its p-value."""


@dataclass(frozen=True)
class ReducedForm:
    """Two columns regressed on all the instruments: y − ``centre`` x, and the least well instrumented mix of the x.

    The L excluded instruments are orthonormal, and run from the one that explains the most of the k ``endogenous``
    regressors to the L − k spare ones, which explain nothing.

    Attributes:
        regressors: how many a first stage has.
        fitted: (2, L) the columns' coefficients, with their (2L, 2L) ``covariance`` under the fit's variance.
        residuals: (2, 2) the products of what is left of the columns, over N − 1.
        spare: (L − k,) the spare instruments times the fit's residuals, whose ``error_variance`` is RSS/N.
        spare_covariance: with no small-sample factor.
        degrees: those of the F tests' denominator.
    """

    endogenous: int
    regressors: int
    centre: float
    fitted: Host
    residuals: Host
    spare: Host
    error_variance: float
    covariance: Host | None = None
    spare_covariance: Host | None = None
    degrees: float = np.nan

    def to_dict(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @staticmethod
    def from_dict(saved: Mapping[str, Any]) -> ReducedForm:
        fields: dict[str, Any] = {
            name: np.array(own, float) if isinstance(own, (list, tuple)) else own for name, own in saved.items()
        }
        fields["degrees"] = saved["degrees"] or np.nan
        return ReducedForm(**fields)

    def rank_test(self) -> Test:
        """Kleibergen and Paap's rk Wald F, which for iid errors is Cragg and Donald's. The null is a rank of k − 1."""
        count, weak = self.fitted.shape[1], slice(self.endogenous - 1, None)
        wald, degrees = _wald(self.fitted[1, weak], self._blocks[1, weak, 1, weak]), count - self.endogenous + 1
        return wald / count, degrees, float(special.fdtrc(degrees, self.degrees, wald / degrees))

    def anderson_rubin(self, null: float = 0.0) -> Test:
        """The F of the instruments on y − ``null`` x. With several endogenous regressors, the null must be zero."""
        count, mix = self.fitted.shape[1], np.array([1.0, self.centre - null])
        statistic = _wald(mix @ self.fitted, np.einsum("a,aibj,b->ij", mix, self._blocks, mix)) / count
        return statistic, count, float(special.fdtrc(count, self.degrees, statistic))

    def hansen(self) -> Test:
        is_known = self.covariance is not None and self.spare_covariance is not None and self.degrees >= len(self.spare)
        statistic = _wald(self.spare, np.asarray(self.spare_covariance)) if is_known else np.nan
        return statistic, len(self.spare), float(special.chdtrc(len(self.spare), statistic))

    def accepted(self, alpha: float) -> list[tuple[float, float]] | None:
        """The ascending intervals of the nulls that `anderson_rubin` does not reject; None if it cannot be computed.

        At an end, the covariance less the coefficients' square over the critical value is singular. Both are quadratic
        in the null, so all the ends are eigenvalues of one pencil.
        """
        if np.isnan(self.anderson_rubin(self.centre)[2]):
            return None
        count = self.fitted.shape[1]
        critical = count * special.fdtri(count, self.degrees, 1 - alpha)
        form = self._blocks - np.multiply.outer(self.fitted, self.fitted) / critical
        sizes = np.sqrt(np.abs(form[[0, 1], :, [0, 1]]).max(axis=(1, 2)))
        form = form / np.multiply.outer(sizes, sizes)[:, None, :, None]
        one, zero = np.eye(count), np.zeros((count, count))
        pencil = np.block([[zero, one], [-form[0, :, 0], form[0, :, 1] + form[1, :, 0]]])
        roots = linalg.eigvals(pencil, linalg.block_diag(one, form[1, :, 1]))
        unit, is_real = sizes[0] / sizes[1], np.isfinite(roots) & (np.abs(roots.imag) <= 1e-7 * np.abs(roots))
        ends, found = self.centre + unit * np.unique(roots[is_real].real), list[tuple[float, float]]()
        far = 2 * np.abs(ends - self.centre).max(initial=unit)
        for low, high in itertools.pairwise([-np.inf, *ends.tolist(), np.inf]):
            if self.anderson_rubin(np.clip([low, high], self.centre - far, self.centre + far).mean())[2] >= alpha:
                found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
        return found

    @property
    def _blocks(self) -> Host:
        shape = self.fitted.shape * 2
        return np.full(shape, np.nan) if self.covariance is None else self.covariance.reshape(shape)


def _wald(values: Host, covariance: Host) -> float:
    """NaN unless the covariance is positive definite, as with more instruments than clusters."""
    if not (covariance.diagonal() > 0).all():
        return np.nan
    scale = np.sqrt(covariance.diagonal())
    sizes, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return float(np.square(values / scale @ vectors) @ (1 / sizes)) if sizes[0] > 1e-12 else np.nan
