"""Estimates the negative binomial's shape, by Newton's method on the profile likelihood of φ = log θ.

The derivative of each row's best η by φ is regressed on the regressors and the effects. That gives how all their
estimates move with φ, and so the profile's information, and a start for the next θ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from hdfe_dask.absorb.reweighted import sweep
from hdfe_dask.backend import Host
from hdfe_dask.errors import ConvergenceError, DataError
from hdfe_dask.likelihood.negative_binomial import NegativeBinomial
from hdfe_dask.likelihood.newton import Newton, Round
from hdfe_dask.likelihood.null import null_model
from hdfe_dask.likelihood.working import Point, Working, with_column
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.shard import Shard, Tile

_AS_POISSON = 1e4
"""A θ of so many times the mean adds too little to the variance for any sample to show."""
_MOST_STEPS = 60

Slope = tuple[float, float, float]
"""The gradient and the information of φ, and the mean outcome."""


@dataclass(frozen=True)
class Shape:
    """The profile at a maximum for one θ.

    Attributes:
        move: the derivative by φ of the ``working`` point. Its coefficients are the round's root times ``whitened``.
    """

    working: Working
    gradient: float
    information: float
    mean: float
    move: Point
    whitened: Host

    @staticmethod
    def at(newton: Newton, found: Round) -> Shape:
        working, columns = replace(found.working, point=found.working.point.plus(found.step)), found.columns
        swept, own = (
            sweep(newton.panel, partial(_tiles, working), found.projection, found.rotation, coded=True),
            working.outcome,
        )
        solver, norm = (
            newton.solver_for(swept.weighted) if swept.weighted else None,
            np.sqrt(swept.gram[own, own : own + 1]),
        )
        change = swept.solve(solver, [own], newton.limits.fixef_tol * norm, norm)[0]
        swept.release()
        left = swept.gram[own] - change.inner(swept.right)[0]
        whitened, coefficients = found.root.T @ left[columns], np.zeros(len(left))
        coefficients[columns] = found.plain_root @ whitened
        gradient, information, means, squares = swept.totals.tolist()
        move = Point.off(found.projection, coefficients, change.columns(0))
        return Shape(
            working, gradient, information + float(left[own] - whitened @ whitened), squares / means, move, whitened
        )

    @property
    def family(self) -> NegativeBinomial:
        return cast(NegativeBinomial, self.working.family)

    @property
    def theta(self) -> float:
        return self.family.theta


def with_best_shape(newton: Newton, found: Round) -> tuple[Round, Shape]:
    """From the maximum for one θ, that over θ too."""
    shape, panel = Shape.at(newton, found), newton.panel

    def slope(theta: float) -> Slope:
        nonlocal found, shape
        if theta != shape.theta:
            point = shape.working.point.plus(shape.move, float(np.clip(np.log(theta / shape.theta), -1, 1)))
            working = replace(shape.working, family=NegativeBinomial(theta), point=point)
            found = newton.resumed(working, found)
            shape = Shape.at(newton, found)
        return shape.gradient, shape.information, shape.mean

    if not _climbed(slope, shape.theta, 1e-2 * newton.limits.iwls_tol * found.working.unit):
        raise DataError(
            f"The data show no overdispersion: given the model, {panel.model.formulas[0].outcome.name!r} varies no "
            "more than a Poisson count, so the estimate of theta is infinite. Use fepois, which is the limit."
        )
    return found, shape


def best_null_loglik(panel: Panel, family: NegativeBinomial) -> float:
    """That of the null model with its own θ."""
    loglik, outcome = np.nan, panel.outcome

    def slope(theta: float) -> Slope:
        nonlocal loglik
        deviance, constants, gradient, information = null_model(panel, NegativeBinomial(theta))
        loglik = constants - deviance / 2
        return gradient, information, outcome.mean if outcome else 1.0

    _climbed(slope, family.theta, 1e-8 * panel.sample.weight / panel.sample.nobs)
    return loglik


def _climbed(slope: Callable[[float], Slope], theta: float, target: float) -> bool:
    """Whether the last θ that is tried is the best, and not just on the way to infinity."""
    low, high = 0.0, np.inf
    for _ in range(_MOST_STEPS):
        gradient, information, mean = slope(theta)
        low, high = (theta, high) if gradient > 0 else (low, theta)
        if gradient**2 <= target * information or high <= low * (1 + 1e-9):
            return True
        if gradient > 0 and theta > _AS_POISSON * max(mean, 0.1):
            return False
        # Upward the step is that in 1/θ, in which the Poisson is an ordinary point.
        if gradient > 0:
            theta *= (information - gradient) / (information - 2 * gradient) if information > 2.1 * gradient else 11.0
        else:
            theta *= float(np.exp(gradient / max(information, -gradient / 1.5)))
        theta = theta if low < theta < high else (low * high) ** 0.5
    raise ConvergenceError(
        f"The negative binomial's theta did not settle in {_MOST_STEPS} steps, and is now {theta:.3g}. Look for "
        "outliers in the outcome, or use fepois."
    )


def _tiles(working: Working, shard: Shard) -> Iterator[tuple[Tile, Host]]:
    """With the derivative of the best η in place of the outcome, and the sums that the profile needs besides."""
    backend, xp, family = shard.backend, shard.backend.xp, cast(NegativeBinomial, working.family)
    for point in working.evaluate(shard):
        (score, information, best), mean = family.shape_terms(backend, point.outcome, point.eta), xp.exp(point.eta)
        prior, layout = xp.ones(len(mean)) if point.prior.weights is None else point.prior.weights, point.tile.layout
        sums = [
            prior @ score,
            prior @ information - layout.weights @ (best * best),
            prior @ mean,
            prior @ (mean * mean),
        ]
        yield with_column(point.tile, working.outcome, best, layout), backend.to_host(xp.stack(sums))
