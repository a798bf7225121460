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
from hdfe_dask.absorb.solver import Solver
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
_NEAR = 1e-3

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
    def at(newton: Newton, found: Round, solver: Solver | None = None) -> Shape:
        """A ``solver`` of the round, which has formed S, spares forming it again."""
        working, columns = replace(found.working, point=found.working.point.plus(found.step)), found.columns
        swept, own = (
            sweep(newton.panel, partial(_tiles, working), found.projection, found.rotation, coded=True),
            working.outcome,
        )
        if swept.weighted is not None and not (solver and solver.is_formed):
            solver = newton.solver_for(swept.weighted)
        norm = np.sqrt(swept.gram[own, own : own + 1])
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
    panel, totals, shape = newton.panel, found.totals, None
    # Each row adds about μ/θ to Pearson's statistic, which gives the first guess.
    given = cast(NegativeBinomial, found.working.family).theta
    guess = 1 / np.clip(1 / given + (totals.pearson - panel.sample.weight) / totals.weight, 0.1 / given, 5 / given)

    def slope(theta: float) -> Slope:
        """The other parameters are finished only once their error could hide the gradient."""
        nonlocal found, shape
        point = found.working.point.plus(found.step)
        point = point if shape is None else point.plus(shape.move, float(np.clip(np.log(theta / shape.theta), -1, 1)))
        working = replace(found.working, family=NegativeBinomial(theta), point=point, information="observed")
        found = newton.first_round(working, found.projection, found.next_rotation)
        if found.gain < _NEAR * panel.sample.rows * found.totals.dispersion:
            shape = Shape.at(newton, found, newton.solver)
            is_clear = shape.gradient**2 > max(found.gain, target) * abs(shape.information)
            if is_clear or found.gain <= newton.target(found.totals):
                newton.report(found)
                return shape.gradient, shape.information, shape.mean
        shape = Shape.at(newton, found := newton.finished(found), newton.solver)
        return shape.gradient, shape.information, shape.mean

    target = newton.limits.iwls_tol * found.working.unit * float(np.clip(1e-6 * panel.sample.rows, 1e-3, 1))
    if not _climbed(slope, float(guess), target):
        raise DataError(
            f"The data show no overdispersion: given the model, {panel.model.formulas[0].outcome.name!r} varies no "
            "more than a Poisson count, so the estimate of theta is infinite. Use fepois, which is the limit."
        )
    if shape is None or found.gain > newton.target(found.totals):
        shape = Shape.at(newton, found := newton.finished(found))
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
    low, high, reach = 0.0, np.inf, 1.0
    for _ in range(_MOST_STEPS):
        gradient, information, mean = slope(theta)
        low, high = (theta, high) if gradient > 0 else (low, theta)
        if gradient**2 <= target * information or high <= low * (1 + 1e-9):
            return True
        if gradient > 0 and theta > _AS_POISSON * max(mean, 0.1):
            return False
        # On the way to the Poisson, Newton's steps stay near 1 for ever. So long ones grow while they keep their sign.
        is_long, reach = abs(gradient) > 0.7 * information, reach if low == 0 or high == np.inf else 1.0
        theta *= float(np.exp(np.sign(gradient) * reach if is_long else gradient / information))
        reach = min(1.5 * reach, 3.0) if is_long else 1.0
        theta = theta if low < theta < high else (low * high) ** 0.5
    raise ConvergenceError(
        f"The negative binomial's theta did not settle in {_MOST_STEPS} steps, and is now {theta:.3g}. Look for "
        "outliers in the outcome, or use fepois."
    )


def _tiles(working: Working, shard: Shard) -> Iterator[tuple[Tile, Host]]:
    """With the derivative of the best η in place of the outcome, and the sums that the profile needs besides."""
    backend, xp, family = shard.backend, shard.backend.xp, cast(NegativeBinomial, working.family)
    for point in working.evaluate(shard):
        terms = family.shape_terms(backend, point.outcome, point.eta)
        score, information, best, mean = (terms[at] for at in range(4))
        prior, layout = xp.ones(len(mean)) if point.prior.weights is None else point.prior.weights, point.tile.layout
        sums = [
            prior @ score,
            prior @ information - layout.weights @ (best * best),
            prior @ mean,
            prior @ (mean * mean),
        ]
        yield with_column(point.tile, working.outcome, best, layout), backend.to_host(xp.stack(sums))
