"""The negative binomial with a log link and variance μ + μ²/θ, for a given shape θ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hdfe_dask.absorb.reweighted import reweighted
from hdfe_dask.backend import Array, Backend, Layout
from hdfe_dask.likelihood.families import Builtin, Likelihood

_POISSON, _LOGIT = Builtin("poisson"), Builtin("logit")


@dataclass(frozen=True)
class NegativeBinomial(Likelihood):
    theta: float = 1.0
    name: str = "negbin"

    @property
    def support(self) -> str:
        return "nonnegative"

    @property
    def is_concave(self) -> bool:
        return True

    @property
    def flattens(self) -> bool:
        return True

    def terms(self, backend: Backend, outcome: Array, eta: Array) -> Array:
        return backend.kernels.negbin_terms(self.theta, outcome, eta, False)

    def shape_terms(self, backend: Backend, outcome: Array, eta: Array) -> Array:
        """(4, n) each row's score and observed information for log θ, the derivative of its best η by that, and μ."""
        special, theta, out = backend.special, self.theta, backend.kernels.negbin_terms(self.theta, outcome, eta, True)
        by_count = _by_count(backend, outcome)
        out[0] = theta * (out[0] + by_count(lambda y: special.digamma(y + theta) - special.digamma(0.0 * y + theta)))
        out[1] += by_count(lambda y: special.zeta(2.0, y + theta) - special.zeta(2.0, 0.0 * y + theta))
        out[1] = -(theta**2) * out[1] - out[0]
        return out

    def profile(self, backend: Backend, outcome: Array, base: Array, layout: Layout) -> Array:
        """In η − log θ, it is the logit of y successes in y + θ trials."""
        trials, shift = outcome + self.theta, float(np.log(self.theta))
        layout = reweighted(
            backend, replace(layout, slopes=None), trials * (1.0 if layout.weights is None else layout.weights)
        )
        return _LOGIT.profile(backend, outcome / trials, base - shift, layout) + shift

    def mean(self, backend: Backend, eta: Array) -> Array:
        return _POISSON.mean(backend, eta)

    def start(self, backend: Backend, outcome: Array, mean: float) -> Array:
        return _POISSON.start(backend, outcome, mean)

    def link(self, mean: float) -> float:
        return _POISSON.link(mean)

    def constants(self, backend: Backend, outcome: Array, prior: Array) -> Array:
        xp, gammaln, theta = backend.xp, backend.special.gammaln, self.theta

        def saturated(y: Array) -> Array:
            ways = gammaln(y + theta) - gammaln(0.0 * y + theta) - gammaln(y + 1)
            return ways + y * xp.log(xp.maximum(y, 1e-300) / (y + theta)) - theta * xp.log1p(y / theta)

        return prior * _by_count(backend, outcome)(saturated)


def _by_count(backend: Backend, outcome: Array) -> Callable[[Callable[[Array], Array]], Array]:
    """Applies a slow function to the outcome: by way of a table, if that holds small whole numbers."""
    if len(outcome) and 2 * (most := float(outcome.max())) < len(outcome):
        counts, every = outcome.astype("int32"), 1.0 * backend.xp.arange(int(most) + 1)
        if bool((counts == outcome).all()):
            return lambda function: backend.kernels.look_up(function(every), counts)
    return lambda function: function(outcome)
