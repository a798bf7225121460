"""A request for the wild cluster bootstrap of a fit, and its result."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

from hdfe_dask.backend import WILD_WEIGHTS, Key
from hdfe_dask.errors import DataError, FormulaError, require_choice, suggest
from hdfe_dask.fitting.refittable import Refittable, unidentified_errors
from hdfe_dask.resampling.inversion import Test, interval, pvalue
from hdfe_dask.resampling.seeds import chosen_seed, whole_number
from hdfe_dask.resampling.wild import Weights
from hdfe_dask.results.bootstrap import Interval, WildBootstrap


@dataclass(frozen=True)
class Request:
    """A checked call of ``wildboottest``. ``place`` is the parameter's among the coefficients."""

    param: str
    place: int
    estimate: float
    error: float
    null: float
    alpha: float
    impose_null: bool
    weights_type: str
    weights: Weights
    key: Key
    clusters: int

    @staticmethod
    def of(
        fit: Refittable,
        param: str,
        reps: int,
        null: float,
        weights_type: str,
        impose_null: bool,
        seed: int | None,
        alpha: float,
    ) -> Request:
        vcov = fit._recipe.vcov
        if vcov.kind != "CRV1" or len(vcov.clusters) != 1:
            raise FormulaError(
                "The wild cluster bootstrap needs CRV1 clusters in one dimension. Pass cluster='state', call "
                "fit.with_vcov({'CRV1': 'state'}) first, or give --cluster one column."
            )
        if param not in fit._names:
            raise FormulaError(f"There is no coefficient {param!r} in {fit.label!r}. {suggest(str(param), fit._names)}")
        require_choice("weights_type", weights_type, WILD_WEIGHTS)
        if not isinstance(null, Real) or not math.isfinite(null) or not isinstance(alpha, Real) or not 0 < alpha < 1:
            raise FormulaError(f"null={null!r} must be a number, and alpha={alpha!r} one between 0 and 1.")
        (clusters,), error = fit.variance.clusters.values(), float(fit.se()[param])
        if not error > 0 or param in unidentified_errors(fit._covariance, fit._names, fit._classical):
            raise DataError(
                f"{param!r} has no clustered standard error, so its t cannot be bootstrapped. Use more clusters."
            )
        weights = Weights.of(weights_type, chosen_seed(seed), whole_number("reps", reps, 1), clusters)
        return Request(
            param,
            fit._names.index(param),
            float(fit.coef()[param]),
            error,
            float(null),
            float(alpha),
            bool(impose_null),
            weights_type,
            weights,
            vcov.clusters[0].key,
            clusters,
        )

    def result(self, test: Test, method: str, scale: float, doublings: int) -> WildBootstrap:
        """``scale`` is the small-sample factor of t, which cancels from the comparison."""
        (observed, drawn), weights = test(self.null), self.weights
        ends = Interval(*interval(test, self.estimate, self.error, self.alpha, doublings))
        return WildBootstrap(
            self.param,
            self.null,
            self.estimate,
            observed * scale,
            pvalue(observed, drawn),
            ends,
            self.alpha,
            weights.reps,
            weights.seed,
            self.weights_type,
            self.impose_null,
            weights.is_enumeration,
            method,
            self.clusters,
            drawn * scale,
        )
