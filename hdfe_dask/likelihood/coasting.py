"""Steps with an earlier Hessian. In a wide design, a pass for the gradient alone is several times as cheap."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.coded import Coding
from hdfe_dask.absorb.conjugate import Goal
from hdfe_dask.absorb.solver import Solver
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Host
from hdfe_dask.likelihood.working import NO_ROWS, Point, Totals, Working
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.shard import Shard

LEAST_COLUMNS = 48
_LEAST_FALL = 30
_MARGIN = 1e-2
"""Newton's own last step ends far inside the target, and the errors of rare dummies gain from that."""


@dataclass(frozen=True)
class Curvature:
    """A round's Hessian, with its total working ``weight``. Its ``solver`` is direct."""

    columns: list[int]
    root: Host
    projection: Projection
    solver: Solver | None
    weight: float

    def step(self, gradient: Host, by_level: ByLevel, weight: float) -> tuple[Point, float]:
        """The step for rows of another total weight, and the fall in deviance that it promises."""
        share = self.weight / weight
        whitened, coefficients, effects = self.root.T @ gradient[self.columns], np.zeros(len(gradient)), by_level
        coefficients[self.columns] = share * (self.root @ whitened)
        if self.solver is not None:
            effects = self.solver.solve(by_level, Goal(np.ones(1), np.ones(1)))[0]
        gain = share * float(whitened @ whitened + effects.inner(by_level)[0, 0])
        return Point.off(self.projection, coefficients, effects.columns(0) * share), gain


def coast(
    panel: Panel, working: Working, curvature: Curvature, deviance: float, target: float
) -> tuple[Point | None, bool]:
    """From a point, for as long as the gain falls fast: a better point, and whether it should be within ``target``.

    There is none if the first is not below the ``deviance`` given.
    """
    best, before, target = None, np.inf, _MARGIN * target
    while True:
        (totals, gradient), sums = panel.reduce_by_level("gradient", partial(_gradient, working, curvature.projection))
        if not (totals.deviance <= deviance and np.isfinite(gradient).all()):
            return best, False
        best, deviance = working.point, totals.deviance + totals.rounding
        step, gain = curvature.step(gradient, sums, totals.weight)
        if _LEAST_FALL * gain > before:
            return best, False
        if gain <= target or (before < np.inf and 3 * gain * gain <= target * before):
            return best.plus(step), True
        working, before = replace(working, point=best.plus(step)), gain


def _gradient(working: Working, projection: Projection, shard: Shard) -> tuple[tuple[Totals, Host], Array]:
    """Along the residualised columns and the crossing effects. Along the local effect it is zero."""
    backend, xp, levels, coding = shard.backend, shard.backend.xp, shard.index.levels, Coding.of(shard)
    (origin, effects), totals, along = projection.on(shard), [NO_ROWS], np.zeros(1)
    sums, gradient = xp.zeros((len(levels), 1)), xp.zeros(len(origin))
    with np.errstate(all="ignore"):
        for point in working.evaluate(shard if coding is None else coding.shard):
            tile, scores = point.tile, point.score.reshape(-1, 1)
            operators.add_by_level(backend, scores, point.prior, sums)
            scores = scores if point.prior.weights is None else scores * point.prior.weights[:, None]
            if coding is None:
                gradient += scores[:, 0] @ operators.residualise(backend, tile.values, origin, tile.layout, effects)
            else:
                along = along + coding.along(tile.values, projection.origin, scores)[:, 0]
            totals.append(point.totals)
    found = (
        backend.to_host(gradient)
        if coding is None
        else along @ coding.to_design(projection.origin, projection.here(shard))
    )
    return (Totals.merge(totals), found), sums
