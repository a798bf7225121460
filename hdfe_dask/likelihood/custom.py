"""A likelihood that the user writes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from hdfe_dask.backend import FAMILIES, Array, Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import FormulaError, HdfeError, require_choice
from hdfe_dask.likelihood.families import Builtin, Likelihood
from hdfe_dask.likelihood.jets import Jet
from hdfe_dask.likelihood.negative_binomial import NegativeBinomial


@dataclass(frozen=True)
class Family:
    """A likelihood for `feglm`, from plain NumPy functions that are differentiated exactly.

    Args:
        inverse_link: from the index η to the mean μ, such as ``np.exp``.
        loglik: ``loglik(y, mu)``, the log-likelihood of each row. Without it the outcome is 0 or 1, with
            probability μ of a 1.
        name: what the summary calls it.
    """

    inverse_link: Callable[[Any], Any]
    loglik: Callable[[Any, Any], Any] | None = None
    _: KW_ONLY
    name: str = "custom"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cloudpickle.dumps((self.inverse_link, self.loglik)), self.name)


def _unpickled(functions: bytes, name: str) -> Family:
    return Family(*cloudpickle.loads(functions), name=name)


def likelihood_of(family: Any) -> Likelihood:
    if not isinstance(family, Family):
        if isinstance(family, str) and family == "binomial":
            raise FormulaError("family='binomial' does not say which link. Choose 'logit', 'probit' or 'cloglog'.")
        require_choice("family", family, [*FAMILIES, "negbin"])
        return NegativeBinomial() if family == "negbin" else Builtin(family)
    found = Custom(family, family.name)
    eta = np.full(2, found.link(0.5))
    found.terms(CPU, np.array([0.0, 1.0]), eta)  # what cannot be differentiated is refused before any data are read
    return found


@dataclass(frozen=True)
class Custom(Likelihood):
    """Its deviance is measured from μ = y. Only for a binary outcome is its expected information known."""

    family: Family
    name: str

    @cached_property
    def support(self) -> str:
        """A bound is an end of the link's range that fits its own outcome ever better, and others ever worse."""
        if self.family.loglik is None:
            return "binary"

        def is_bound(end: float, means: Host) -> bool:
            own, other = (
                self._loglik(Jet(CPU, np.full(3, y)), Jet(CPU, means)).value + 0 * means for y in (end, 1 - end)
            )
            return bool((np.diff(own) > 0).all() and other[2] < other[1] - 1)

        low, high, near = self._table[0][0], self._table[0][-1], np.array([1e-1, 1e-4, 1e-12])
        if not (0 <= low < 1e-8 and is_bound(0.0, near)):
            return "real"
        return "unit" if 1 - 1e-8 < high <= 1 and is_bound(1.0, 1 - near) else "nonnegative"

    def mean(self, backend: Backend, eta: Array) -> Array:
        return _stacked(backend, self._mean(backend, eta).parts(), len(eta))

    def terms(self, backend: Backend, outcome: Array, eta: Array) -> Array:
        mean, xp = self._mean(backend, eta), backend.xp
        value, score, second = self._loglik(Jet(backend, outcome), mean).parts()
        with np.errstate(all="ignore"):
            deviance, expected = -2 * value, abs(second)
            if self.family.loglik is None:
                spread = mean.value * (1 - mean.value)
                expected = xp.where(spread > 0, mean.first**2 / spread, 0.0)
            else:
                deviance = deviance + 2 * self._saturated(backend, outcome)
        return _stacked(backend, (deviance, score, -second, expected), len(eta))

    def link(self, mean: float) -> float:
        return float(np.interp(mean, *self._table))

    def start(self, backend: Backend, outcome: Array, mean: float) -> Array:
        means, etas = map(backend.xp.asarray, self._table)
        return etas[backend.xp.minimum(backend.xp.searchsorted(means, (outcome + mean) / 2), len(etas) - 1)]

    def constants(self, backend: Backend, outcome: Array, prior: Array) -> Array:
        return prior * (0.0 if self.family.loglik is None else self._saturated(backend, outcome))

    @cached_property
    def _table(self) -> tuple[Host, Host]:
        """Ascending means, and the indexes that give them."""
        etas = np.sinh(np.linspace(-25, 25, 4000))
        means, slopes, _ = self.mean(CPU, etas)
        usable = np.isfinite(means) & np.isfinite(slopes) & (slopes != 0)
        if not usable.any():
            raise FormulaError("The family's inverse_link must be a finite function that changes with its argument.")
        means, first = np.unique(means[usable], return_index=True)
        return means, etas[usable][first]

    def _mean(self, backend: Backend, eta: Array) -> Jet:
        return _call("inverse_link", self.family.inverse_link, Jet(backend, eta, 1.0, 0.0))

    def _loglik(self, outcome: Jet, mean: Jet) -> Jet:
        return _call("loglik", self.family.loglik or _bernoulli, outcome, mean)

    def _saturated(self, backend: Backend, outcome: Array) -> Array:
        value = self._loglik(Jet(backend, outcome), Jet(backend, outcome)).value
        return backend.xp.where(backend.xp.isfinite(value), value, 0.0)


def _bernoulli(outcome: Any, mean: Any) -> Any:
    return np.log(np.where(outcome > 0, mean, 1 - mean))


def _call(name: str, function: Callable[..., Any], *arguments: Jet) -> Jet:
    try:
        with np.errstate(all="ignore"):
            return arguments[0].lift(function(*arguments))
    except HdfeError:
        raise
    except (TypeError, AttributeError, ValueError) as error:
        form = "loglik(y, mu)" if name == "loglik" else "inverse_link(eta)"
        reason = str(error).replace("'Jet' object", "its argument")
        raise FormulaError(
            f"The family's {name} cannot be differentiated: {reason}. Write {form} with NumPy's elementwise functions."
        ) from error


def _stacked(backend: Backend, parts: tuple[Any, ...], size: int) -> Array:
    out = backend.xp.empty((len(parts), size))
    for at, part in enumerate(parts):
        out[at] = part
    return out
