"""What Newton's method needs of a likelihood, and the built-in ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from hdfe_dask.backend import FAMILIES, Array, Backend, Host, Layout

_SUPPORTS = {"poisson": "nonnegative", "gaussian": "real", "gamma": "positive", "inverse_gaussian": "positive"}
_LINKS = {"logit": special.logit, "probit": special.ndtri, "cloglog": lambda mean: np.log(-np.log1p(-mean))}


class Likelihood(ABC):
    """Attributes: ``name``, and ``support`` as in a `Model`."""

    name: str

    @property
    @abstractmethod
    def support(self) -> str: ...

    @property
    def is_concave(self) -> bool:
        """Whether the observed information of a row is never negative."""
        return False

    @property
    def is_canonical(self) -> bool:
        """Whether observed and expected information are the same."""
        return False

    @property
    def has_dispersion(self) -> bool:
        return False

    @property
    def bounds(self) -> Host:
        """(2,) the outcomes that only an infinite index fits: the low and the high one, or NaN."""
        has_high = self.support in ("binary", "unit")
        return np.array([0.0 if has_high or self.support == "nonnegative" else np.nan, 1.0 if has_high else np.nan])

    @abstractmethod
    def terms(self, backend: Backend, outcome: Array, eta: Array) -> Array:
        """(4, n) each row's deviance, score, observed information and expected information."""

    @abstractmethod
    def mean(self, backend: Backend, eta: Array) -> Array:
        """(3, n) the inverse link and its first two derivatives."""

    @abstractmethod
    def start(self, backend: Backend, outcome: Array, mean: float) -> Array:
        """(n,) an index whose mean lies about halfway between each outcome and the average ``mean``."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """About the index that gives this mean."""

    @property
    def flattens(self) -> bool:
        """Whether a row far from its fit has almost no curvature, so that plain Newton steps overshoot."""
        return not self.is_concave

    def profile(self, backend: Backend, outcome: Array, base: Array, layout: Layout) -> Array | None:
        """(n,) ``base`` plus each demeaned group's best constant; None if no kernel finds it."""
        return None

    @abstractmethod
    def constants(self, backend: Backend, outcome: Array, prior: Array) -> Array:
        """(n,) what `loglik` needs the sum of, from the outcome and the (n,) precision of each row."""

    def loglik(self, deviance: float, constants: float, weight: float, nobs: int) -> float:
        return constants - deviance / 2


@dataclass(frozen=True)
class Builtin(Likelihood):
    name: str

    @property
    def support(self) -> str:
        return _SUPPORTS.get(self.name, "unit")

    @property
    def is_concave(self) -> bool:
        return self.name != "inverse_gaussian"

    @property
    def is_canonical(self) -> bool:
        return self.name in ("logit", "poisson", "gaussian")

    @property
    def has_dispersion(self) -> bool:
        return self.support in ("real", "positive")

    def terms(self, backend: Backend, outcome: Array, eta: Array) -> Array:
        return backend.kernels.likelihood_terms(FAMILIES.index(self.name), outcome, eta)

    def mean(self, backend: Backend, eta: Array) -> Array:
        return backend.kernels.inverse_link(FAMILIES.index(self.name), eta)

    def profile(self, backend: Backend, outcome: Array, base: Array, layout: Layout) -> Array:
        return backend.kernels.profile(FAMILIES.index(self.name), outcome, base, layout)

    def link(self, mean: float) -> float:
        return mean if self.name == "gaussian" else float(_LINKS.get(self.name, np.log)(mean))

    def start(self, backend: Backend, outcome: Array, mean: float) -> Array:
        if self.support == "unit":
            low, high = self.link(mean / 2), self.link((1 + mean) / 2)
            return low + (high - low) * outcome
        return outcome if self.name == "gaussian" else backend.xp.log((outcome + mean) / 2)

    def constants(self, backend: Backend, outcome: Array, prior: Array) -> Array:
        xp = backend.xp
        if self.support == "unit":
            return prior * sum(own * xp.log(xp.maximum(own, 1e-300)) for own in (outcome, 1 - outcome))
        if self.name == "gaussian":
            return xp.log(prior) / 2
        logs = xp.log(xp.where(outcome > 0, outcome, 1.0))
        if self.name == "poisson":
            return prior * (outcome * (logs - 1) - backend.special.gammaln(outcome + 1))
        return prior * logs * (-1.0 if self.name == "gamma" else -1.5)

    def loglik(self, deviance: float, constants: float, weight: float, nobs: int) -> float:
        """As in R's ``glm``, which takes the dispersion here to be the mean deviance."""
        if not self.has_dispersion:
            return constants - deviance / 2
        count = nobs if self.name == "gaussian" else weight
        if deviance <= 0:
            return np.inf
        if self.name != "gamma":
            return float(constants - count / 2 * (1 + np.log(2 * np.pi * deviance / count)))
        shape = count / deviance
        return float(constants + count * (shape * np.log(shape) - shape - special.gammaln(shape) - 0.5))
