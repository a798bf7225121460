"""Preconditioned conjugate gradients for S A = B, on many columns at once.

S is positive semidefinite and B lies in its range. The error that matters is ‖A − A*‖ in the norm of S,
because that is the error of the residualised column. With preconditioner P and residual r, its square is
at most r′P⁻¹r / λ, where λ is the least nonzero eigenvalue of P⁻¹S. The iteration's own coefficients give
the Lanczos estimate of λ, so a badly conditioned problem cannot stop early on a small residual alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.reduce.levels import ByLevel

Operator = Callable[[Array], Array]

VECTORS = 9
"""Arrays of the solution's size that are alive during an iteration and its reduction."""

_ROUNDING = 2e-15
_DRIFT = 1e-11


@dataclass(frozen=True)
class Goal:
    """For each column, the error wanted and the norm of the column, which sets where rounding takes over."""

    error: Host
    norm: Host

    def columns(self, chosen: slice | Host) -> Goal:
        return Goal(self.error[chosen], self.norm[chosen])

    def relative(self, error: Host) -> float:
        """The largest of the columns' errors, each over its column's norm."""
        return float(np.max(error / np.where(self.norm > 0, self.norm, 1.0)))


@dataclass(frozen=True)
class Vectors:
    """The arithmetic of (L, K) arrays on a device."""

    backend: Backend

    def zeros_like(self, given: Array) -> Array:
        return self.backend.xp.zeros(given.shape)

    def dots(self, left: Array, right: Array) -> Host:
        return self.backend.to_host(self.backend.kernels.dots(left, right))

    def combined(self, own: Array, keep: Host, other: Array, scale: Host) -> Array:
        """``own * keep + other * scale``, for which it may overwrite ``own``."""
        self.backend.kernels.combine(own, self.backend.xp.asarray(keep), other, self.backend.xp.asarray(scale))
        return own


class VectorsByLevel(Vectors):
    """The same for `ByLevel`. Only inner products reach this process."""

    def zeros_like(self, given: ByLevel) -> ByLevel:
        return given.map(Vectors(self.backend).zeros_like)

    def dots(self, left: ByLevel, right: ByLevel) -> Host:
        return left.sum(self.backend.kernels.dots, right)

    def combined(self, own: ByLevel, keep: Host, other: ByLevel, scale: Host) -> ByLevel:
        plain, is_ours = Vectors(self.backend), own.is_near
        return own.map(lambda rows, *more: plain.combined(rows if is_ours else rows.copy(), *more), keep, other, scale)


class ConjugateGradients:
    """Call `step` until ``done``. ``solution`` and ``residual`` are (L, K), and ``error`` (K,).

    It takes ``right`` for its own.
    """

    def __init__(self, vectors: Vectors, product: Operator, precondition: Operator, right: Array, goal: Goal) -> None:
        self._vectors, self._dots, self.goal = vectors, vectors.dots, goal
        self.solution, self.residual = vectors.zeros_like(right), right
        self._active = np.ones(len(goal.norm), bool)
        self.error = goal.norm.copy()
        self.restart(product, precondition)

    @property
    def done(self) -> bool:
        return not self._active.any()

    @property
    def distance(self) -> float:
        """How many factors of ten the furthest column has still to gain."""
        if self.done:
            return 0.0
        return float(np.log10(np.max(self.error[self._active] / self.goal.error[self._active])))

    @property
    def height(self) -> float:
        """The logarithm of the largest relative residual, whose fall gives the rate of convergence."""
        relative = self._energy[self._active] / self.goal.error[self._active] ** 2
        return float(np.log10(relative.max(initial=1e-300))) / 2

    def restart(self, product: Operator, precondition: Operator) -> None:
        """Go on from the present solution with another form of S or another preconditioner."""
        self._product, self._precondition = product, precondition
        self._steps: list[Host] = []
        self._turns: list[Host] = []
        self._least = np.ones(len(self._active))
        self._direction = precondition(self.residual)
        self._energy = self._dots(self.residual, self._direction)
        self._active &= self._energy > (_ROUNDING * self.goal.norm) ** 2
        self.error = np.where(self._active, self.error, np.minimum(self.error, self.goal.error))

    def correct(self, residual: Array) -> None:
        """Go on with the true residual, if the one that was carried along is far enough from it to matter."""
        ones = np.ones(len(self._active))
        gap = self._vectors.combined(self.residual, ones, residual, -ones)
        is_off = self._dots(gap, self._precondition(gap)) > np.maximum(
            self.goal.error**2 * self._least, (_DRIFT * self.goal.norm) ** 2
        )
        self.residual = residual
        if is_off.any():
            self._active, self.error = self._active | is_off, np.where(is_off, self.goal.norm, self.error)
            self.restart(self._product, self._precondition)

    def step(self) -> None:
        combined, active = self._vectors.combined, self._active
        image = self._product(self._direction)
        curvature = self._dots(self._direction, image)
        moving = active & (curvature > 0)
        step = np.where(moving, self._energy / np.where(moving, curvature, 1.0), 0.0)
        ones = np.ones(len(step))
        self.solution = combined(self.solution, ones, self._direction, step)
        self.residual = combined(self.residual, ones, image, -step)
        del image
        scaled = self._precondition(self.residual)
        energy = np.maximum(self._dots(self.residual, scaled), 0.0)
        turn = np.where(moving, energy / np.where(moving, self._energy, 1.0), 0.0)
        self._direction = combined(self._direction, turn, scaled, ones)
        self._steps.append(step)
        self._turns.append(turn)
        self._energy = energy
        for column in np.flatnonzero(moving):
            self._judge(int(column))

    def _judge(self, column: int) -> None:
        root, wanted = np.sqrt(self._energy[column]), self.goal.error[column]
        # λ only falls as the iteration goes on, so the last estimate tells when a new one is worth its cost.
        if root <= wanted * np.sqrt(self._least[column]) or len(self._steps) in (3, 6, 12, 25, 50, 100):
            steps, turns = (np.array([row[column] for row in rows]) for rows in (self._steps, self._turns))
            if (steps > 0).all():
                diagonal = 1 / steps + np.r_[0.0, turns[:-1] / steps[:-1]]
                least = eigvalsh_tridiagonal(diagonal, np.sqrt(turns[:-1]) / steps[:-1], "i", (0, 0))[0]
                self._least[column] = np.clip(least, 1e-16, 1.0)
        self.error[column] = root / np.sqrt(self._least[column])
        if self.error[column] <= wanted or root <= _ROUNDING * self.goal.norm[column]:
            self._active[column] = False
            self.error[column] = min(self.error[column], wanted)
