"""A regression that only serves to take controls and effects off an outcome, and what it leaves undetermined."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from hdfe_dask.absorb import schur
from hdfe_dask.absorb.conjugate import Goal
from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.errors import FormulaError
from hdfe_dask.fitting.collinearity import Basis, project_and_choose
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.formula.parse import Formula
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.levels import ByLevel

UNDETERMINED = 1e-5
"""A combination of effects on which `Partialled.redundancy` is larger than this is not identified."""

_TIGHT = 1e-11


@dataclass(frozen=True)
class Partialled:
    """For K columns off the effects, of which k controls are kept and m are dropped.

    Attributes:
        contrast: (K,) gives the residuals.
        orthonormal: (K, k) gives orthonormal controls.
        vanishing: (K, m) gives what the kept controls leave of each ``dropped`` one, which is nothing in these rows.
    """

    basis: Basis
    contrast: Host
    orthonormal: Host
    vanishing: Host
    dropped: list[int]

    @staticmethod
    def of(panel: Panel, limits: Tolerances) -> Partialled:
        (basis,), _ = project_and_choose(panel, limits, has_stages=True)
        kept, factor = list(basis.kept.exogenous), basis.moments.factor
        explained = [basis.roles.outcome, *(at for at in basis.roles.exogenous if at not in kept)]
        orthonormal = np.zeros((panel.design.width, len(kept)))
        orthonormal[kept] = solve_triangular(basis.moments.triangle(kept), np.eye(len(kept))) if kept else 0.0
        left = np.eye(panel.design.width)[:, explained] - orthonormal @ (
            (factor @ orthonormal).T @ factor[:, explained]
        )
        return Partialled(basis, left[:, 0].copy(), orthonormal, left[:, 1:].copy(), explained[1:])

    @property
    def sizes(self) -> Host:
        """(m,) the scale of each dropped control."""
        moments = self.basis.moments
        found: Host = (moments.spread / moments.weight**0.5 + 1e-6 * np.abs(moments.mean))[self.dropped]
        return np.maximum(found, 1e-100)

    def redundancy(self) -> ByLevel:
        """(L, 1) crossing effects that explain nothing: what the solver does not recover of some arbitrary ones."""
        panel, solver = self.basis.within.panel, self.basis.within.solver
        given = panel.space.make(partial(_arbitrary, panel.space.backend), panel.space)
        if solver is None:
            return given
        right = schur.implicit(panel.bare, None)(given)
        norm = np.sqrt(np.abs(given.inner(right)[0])) + 1e-3 * panel.sample.weight**0.5
        return given - solver.solve(right, Goal(_TIGHT * norm, norm))[0]


def require_plain(formula: Formula, what: str) -> None:
    formula.refuse_staggered(what)
    if formula.endogenous or formula.slopes:
        raise FormulaError(
            f"{what} takes no instruments and no varying slopes. Write a few trends as controls, as in i(state, year)."
        )


def _arbitrary(backend: Backend, numbers: range) -> Array:
    return backend.draws.uniform(0, backend.xp.arange(numbers.start, numbers.stop), 0, 5).reshape(-1, 1) - 0.5
