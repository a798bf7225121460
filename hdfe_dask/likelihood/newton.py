"""Newton's method on the coefficients and the crossing effects, with step halving.

Each round is one sweep, in which every shard gives its deviance, gradient and Hessian. The gain that a step promises,
λ² = g′H⁻¹g, bounds the square of every parameter's distance from the maximum in standard errors. Convergence is judged
on that, so a rare dummy is not left unfinished among a billion rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.absorb.coded import as_coded
from hdfe_dask.absorb.reweighted import Sweep, sweep
from hdfe_dask.absorb.solver import Lessons, Solver
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Host
from hdfe_dask.errors import ConvergenceError
from hdfe_dask.likelihood import coasting
from hdfe_dask.likelihood.cholesky import amplification, inverse_root
from hdfe_dask.likelihood.coasting import Curvature
from hdfe_dask.likelihood.working import Point, Totals, Working
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.shard import Shard

_WELL_CONDITIONED = 300.0
_MOST_HALVINGS = 40
_ROUGH_ROUNDS = 5


@dataclass(frozen=True)
class Limits:
    iwls_tol: float
    iwls_maxiter: int
    fixef_tol: float
    fixef_maxiter: int


@dataclass(frozen=True)
class Round:
    """The quadratic model at a point, for k regressors among K columns.

    Attributes:
        projection: of the regressors on the effects, under this round's weights.
        rotation: (K, K) what the residualised columns were multiplied by to be well-conditioned, or None.
        root: (k, k) root root′ is the inverse information of the rotated regressors.
        step: Newton's step, and ``gain`` the fall in deviance that it promises.
        error: the error left in the step's effects, in the norm whose square is the gain.
        pull: (K,) when the coefficients are held, the step that they would take if they were free.
        is_definite: whether the information is, and ``is_accurate`` whether it is well-conditioned too.
    """

    working: Working
    columns: list[int]
    totals: Totals
    projection: Projection
    rotation: Host | None
    root: Host
    step: Point
    gain: float
    error: float
    is_definite: bool
    is_accurate: bool
    pull: Host | None = None

    @property
    def plain_root(self) -> Host:
        """(k, k) the root for the regressors as they are."""
        return self.root if self.rotation is None else self.rotation[np.ix_(self.columns, self.columns)] @ self.root

    @property
    def next_rotation(self) -> Host | None:
        if self.is_accurate or not self.is_definite:
            return self.rotation
        return rotation_by(self.plain_root, self.columns, len(self.projection.origin))


def rotation_by(root: Host, columns: list[int], width: int) -> Host:
    rotation = np.eye(width)
    rotation[np.ix_(columns, columns)] = root
    return rotation


class Newton:
    """Maximises over the effects and, unless they are ``held``, the coefficients of some ``columns``.

    Attributes:
        path: the deviance after each step.
        solver: the last one used.
        on_step: told of each point that is reached.
    """

    def __init__(
        self, panel: Panel, columns: list[int], limits: Limits, held: bool = False, lessons: Lessons | None = None
    ) -> None:
        self.panel, self.columns, self.limits, self.held = panel, columns, limits, held
        self.path: list[float] = []
        self.on_step: Callable[[Working], None] = lambda _: None
        self.solver: Solver | None = None
        self._lessons, self._may_coast = lessons or Lessons(), True

    def maximise(self, found: Round, interrupt: Callable[[Round, bool], bool]) -> tuple[Round, bool]:
        """From a first round: the last one, and whether it is the maximum.

        Progress at a steady rate is the mark of separation. ``interrupt`` then says whether to stop; it is also
        asked, with True, before giving up.
        """
        gains = [np.inf]
        while not self._is_converged(found):
            self.report(found)
            gains.append(found.gain)
            is_steady = len(gains) > 3 and 0.15 < gains[-1] / gains[-2] < 0.9
            is_slow = is_steady and (found.gain < 1e-2 * abs(found.totals.deviance) or len(gains) > 12)
            if (is_slow or not found.is_definite) and interrupt(found, False):
                return found, False
            is_last = len(self.path) >= self.limits.iwls_maxiter
            if is_last or (following := self._advance(self._coasted(found))) is None:
                if interrupt(found, True):
                    return found, False
                raise not_converged(self.path, is_last)
            found = following
            self.on_step(found.working)
        self.report(found)
        return found, True

    def finished(self, found: Round) -> Round:
        """The maximum of a further likelihood, which is known to have no separation."""
        limits, self.limits = self.limits, replace(self.limits, iwls_maxiter=len(self.path) + self.limits.iwls_maxiter)
        found = self.maximise(found, lambda *_: False)[0]
        self.limits = limits
        return found

    def solver_for(self, weighted: Panel) -> Solver:
        return Solver(weighted, self.limits.fixef_maxiter, self._lessons)

    def roughly(self, working: Working, projection: Projection, rotation: Host | None) -> Round | None:
        """A round near the maximum, if a few steps reach one and no parameter is running off."""
        found = self.round_below(np.inf, working, projection, rotation)
        for _ in range(_ROUGH_ROUNDS):
            if found is None or not found.is_definite:
                break
            if found.gain < 100 * found.totals.dispersion and self._largest_move(found) < 0.2:
                return found
            found = self._advance(found)
        return None

    def first_round(self, working: Working, projection: Projection, rotation: Host | None) -> Round:
        found = self.round_below(np.inf, working, projection, rotation)
        if found is None:
            raise ConvergenceError(
                "The likelihood is not finite at the starting values. Check that the outcome lies in the family's "
                "range, and that the offset is on the scale of the index: a logarithm, for a log link."
            )
        return found

    def round_below(
        self, deviance: float, working: Working, projection: Projection, rotation: Host | None
    ) -> Round | None:
        """The round at a starting point, if its deviance is finite and no more than the one given."""
        swept = sweep(self.panel, working.tiles, projection, rotation, coded=True)
        if _is_finite(swept) and swept.totals.deviance <= deviance:
            return self._solved(working, swept, None)
        swept.release()
        return None

    def information_at(self, found: Round, information: str) -> Round:
        """The round at the same point with other weights, repeated until its information is well-conditioned."""
        for _ in range(3):
            is_same = found.working.information == information or found.working.family.is_canonical
            if is_same and (found.is_accurate or not found.is_definite):
                break
            found = self.final_round(replace(found.working, information=information), found)
        return found

    def final_round(self, working: Working, near: Round) -> Round:
        """A round whose effects are solved for tightly, starting from a ``near`` one."""
        return self._solved(
            working,
            sweep(self.panel, working.tiles, near.projection, near.next_rotation, coded=True),
            near,
            is_final=True,
        )

    def curvature(self, found: Round) -> Curvature | None:
        """That of the last round, if further steps with it are safe, and much cheaper than new rounds."""
        is_plain = found.is_accurate and found.rotation is None and found.working.family.is_concave and not self.held
        is_cheap = len(self.columns) >= coasting.LEAST_COLUMNS and (
            self.solver is None or self.solver.method == "direct"
        )
        return (
            Curvature(self.columns, found.root, found.projection, self.solver, found.totals.weight)
            if is_plain and is_cheap
            else None
        )

    def target(self, totals: Totals) -> float:
        """The gain to stop at. In a small sample it is less, since the weights must have settled too."""
        share = min(1.0, 1e-6 * self.panel.sample.rows)
        return self.limits.iwls_tol * share * totals.dispersion + 1e-26 * (totals.size + abs(totals.weight))

    def _coasted(self, last: Round) -> Round:
        """With a step that ends nearer the maximum. If that is slow, as under separation, it stops trying."""
        rows, unit, target = self.panel.sample.rows, last.totals.dispersion, self.target(last.totals)
        is_near, curvature = (
            target * rows * unit < 10 * last.gain**2 and last.gain < 2e-3 * rows * unit,
            self.curvature(last),
        )
        if not (self._may_coast and is_near and curvature):
            return last
        working = replace(last.working, point=last.working.point.plus(last.step))
        point, self._may_coast = coasting.coast(self.panel, working, curvature, last.totals.deviance, target)
        return last if point is None else replace(last, step=point.plus(last.working.point, -1.0))

    def _advance(self, last: Round) -> Round | None:
        """The round after the longest fraction of a step that does not raise the deviance."""
        family, before, length = last.working.family, last.totals.deviance, 1.0
        # Near a maximum the Hessian is definite, even if some rows' information is negative.
        near = max(1e-3 * self.panel.sample.rows * family.is_concave, 1e-2) * last.totals.dispersion
        information = "guarded" if family.flattens and not (last.gain < near and last.is_definite) else "observed"
        is_tiny = last.gain < 1e-4 * last.totals.dispersion
        slack = last.totals.rounding + 1e-3 * last.totals.dispersion * is_tiny
        for _ in range(_MOST_HALVINGS):
            working = replace(last.working, point=last.working.point.plus(last.step, length), information=information)
            swept = sweep(self.panel, working.tiles, last.projection, last.next_rotation, coded=True)
            rise = swept.totals.deviance - before if _is_finite(swept) else np.inf
            if rise <= slack:
                return self._solved(working, swept, last)
            swept.release()
            length /= 2 if rise < 10 * length * last.gain else 10
        return None

    def _solved(self, working: Working, swept: Sweep, last: Round | None, is_final: bool = False) -> Round:
        """Solve for the effects loosely while the steps are long, and tightly once they are not."""
        totals, limits, used = swept.totals, self.limits, [*self.columns, working.outcome]
        if swept.weighted is not None:
            self.solver = self.solver_for(swept.weighted)
        norms = np.sqrt(np.abs(np.diag(swept.gram)[used]))
        norms[-1] = min(norms[-1], np.sqrt(totals.dispersion * self.panel.sample.rows))
        stride = 1.0 if last is None or not norms[-1] else min(np.sqrt(last.gain) / norms[-1], 1.0)
        errors = np.r_[np.clip(stride**2, limits.fixef_tol, 1e-3) * norms[:-1], 1e-2 * min(stride**2, 0.1) * norms[-1]]
        tight = np.r_[limits.fixef_tol * norms[:-1], min(0.1 * np.sqrt(self.target(totals)), totals.visible)]
        errors = tight if is_final else np.maximum(errors, tight)
        while True:
            found = self._step(working, swept, *swept.solve(self.solver, used, errors, norms))
            wanted = tight if self._is_converged(found) else errors.copy()
            if found.error > 0.1 * np.sqrt(found.gain):
                wanted[-1] = max(1e-2 * np.sqrt(found.gain), tight[-1])
            if self.solver is None or self.solver.method == "direct" or (wanted >= errors).all():
                break
            errors = np.minimum(wanted, errors)
        swept.release()
        return found

    def _step(self, working: Working, swept: Sweep, change: ByLevel, errors: Host) -> Round:
        columns, used = self.columns, [*self.columns, working.outcome]
        gram, explained = swept.projected(used, change)
        information, gradient = (gram[:-1, :-1] + gram[:-1, :-1].T) / 2, gram[:-1, -1]
        root, is_definite = inverse_root(information)
        projection, whitened = swept.moved(columns, change), root.T @ gradient
        free = np.zeros(len(swept.gram))
        free[columns] = root @ whitened
        free = free if swept.rotation is None else swept.rotation @ free
        coefficients, whitened = (0 * free, 0 * whitened) if self.held else (free, whitened)
        step = Point.off(projection, coefficients, change.columns(-1))
        return Round(
            working, columns, swept.totals, projection, swept.rotation, root, step,
            float(whitened @ whitened + abs(explained[-1, -1])), float(errors[-1]), is_definite,
            is_definite and amplification(root, information) <= _WELL_CONDITIONED, free if self.held else None,
        )  # fmt: skip

    def _largest_move(self, found: Round) -> float:
        """The most that the step's coefficients and crossing effects change any row's index."""
        return float(
            max(
                self.panel.engine.collect(
                    "move", *self.panel.on_shards(partial(_move, found.step, found.working.origin))
                )
            )
        )

    def _is_converged(self, found: Round) -> bool:
        return found.gain <= self.target(found.totals)

    def report(self, found: Round) -> None:
        self.path.append(found.totals.deviance)
        target, scale = self.target(found.totals), found.totals.dispersion * self.panel.sample.rows
        error = np.sqrt(found.gain / scale) if scale else 0.0
        done = 1.0 if found.gain <= target else np.log(max(scale / found.gain, 1.0)) / np.log(max(scale / target, 2.0))
        self.panel.engine.tracker.round(len(self.path), float(error), float(np.sqrt(min(done, 1.0))))


def not_converged(deviances: list[float], is_last: bool) -> ConvergenceError:
    shown = [f"{deviance:.10g}" for deviance in deviances]
    path = ", ".join(shown if len(shown) <= 12 else [*shown[:5], "…", *shown[-6:]])
    cause = f"in {len(shown)} iterations" if is_last else "because no part of Newton's step improves it"
    return ConvergenceError(
        f"The likelihood did not reach its maximum {cause}. The deviance went {path}. "
        f"{'Raise iwls_maxiter' if is_last else 'Loosen iwls_tol'}, or look for outliers and for regressors that "
        "nearly determine the outcome."
    )


def _move(step: Point, origin: Host, shard: Shard) -> float:
    changes = step.predictor(as_coded(shard), origin)
    return max((float(shard.backend.xp.abs(change).max()) for _, change in changes), default=0.0)


def _is_finite(swept: Sweep) -> bool:
    return bool(
        np.isfinite(swept.totals.deviance) and np.isfinite(swept.gram).all() and np.isfinite(swept.totals.squares)
    )
