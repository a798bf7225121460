"""Chooses the columns to keep, and makes sure that the solver's error did not decide the choice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack, qr_delete, solve_triangular

from hdfe_dask.absorb.within import Within
from hdfe_dask.backend import Host
from hdfe_dask.estimators.moments import Moments, measure
from hdfe_dask.formula.design import Roles

_REFINEMENTS = 3
_DOUBTFUL = 1e-6


@dataclass(frozen=True)
class Basis:
    """One formula's columns on measured moments.

    ``kept`` is its ``roles`` without the collinear columns, and ``doubtful`` lists those that very nearly are.
    """

    within: Within
    moments: Moments
    roles: Roles
    kept: Roles
    doubtful: tuple[int, ...]

    @property
    def collinear(self) -> tuple[str, ...]:
        kept = {*self.kept.exogenous, *self.kept.endogenous}
        names = self.within.panel.design.names
        return tuple(names[at] for at in (*self.roles.endogenous, *self.roles.exogenous) if at not in kept)

    def notes(self, absorbing: str = "the fixed effects absorb them", where: str = "") -> tuple[str, ...]:
        """What was dropped, and why. ``where`` qualifies the reasons when they hold in only some of the rows."""
        roles, panel = self.roles, self.within.panel
        staying = {*self.kept.exogenous, *self.kept.endogenous, *self.kept.instruments}
        gone = [at for at in (*roles.endogenous, *roles.exogenous) if at not in staying]
        absorbed = [at for at in gone if self.moments.absorbed[at] and panel.model.effects]
        explained = [at for at in gone if at not in absorbed]
        instruments = [at for at in roles.instruments if at not in staying]
        sentences = {
            f"Dropped, because {where}{absorbing}: {{}}.": absorbed,
            f"Dropped, because {where}they are collinear with the regressors before them: {{}}.": explained,
            "Instruments dropped, because they are absorbed or collinear: {}.": instruments,
            "Less than a millionth of the variation is left to identify: {}. If that is only rounding in the data, "
            "remove them or set collin_tol=1e-6.": list(self.doubtful),
        }
        names = panel.design.names
        said = (text.format(", ".join(names[at] for at in found)) for text, found in sentences.items() if found)
        return (*roles.notes, *said)


def independent_columns(within: Within, every: Sequence[Roles], collin_tol: float, fixef_tol: float) -> list[Basis]:
    """Go through each formula's regressors in order, and drop each that the effects and the earlier ones explain.

    Endogenous regressors and instruments are each judged after the exogenous regressors. A column that is mostly
    explained magnifies the error of absorbing. When that error is no longer small beside what is left, the effects
    are solved for again, more tightly.
    """
    for attempt in range(_REFINEMENTS + 1):
        moments, bases = measure(within, collin_tol), []
        magnified = np.zeros(len(within.error))
        for roles in every:
            regressors, factor = _select(moments, [*roles.exogenous, *roles.endogenous], roles.outcome, collin_tol)
            instruments = regressors
            _magnify(magnified, moments, [*regressors, roles.outcome], factor, collin_tol)
            if roles.instruments:
                instruments, other = _select(moments, [*roles.exogenous, *roles.instruments], roles.outcome, collin_tol)
                _magnify(magnified, moments, [*instruments, roles.outcome], other, collin_tol)
            chosen = ((roles.exogenous, regressors), (roles.endogenous, regressors), (roles.instruments, instruments))
            exogenous, endogenous, excluded = (
                tuple(sorted(set(group) & set(left), key=group.index)) for group, left in chosen
            )
            excluded = tuple(at for at in excluded if at not in exogenous)
            kept = replace(roles, exogenous=exogenous, endogenous=endogenous, instruments=excluded)
            doubtful = [
                at
                for at, left in zip(regressors, np.diag(factor), strict=False)
                if abs(left) < _DOUBTFUL * moments.spread[at]
            ]
            bases.append(Basis(within, moments, roles, kept, tuple(doubtful)))
        if (
            within.solver is None
            or attempt == _REFINEMENTS
            or (within.error * magnified).max() <= min(100 * fixef_tol, 0.1)
        ):
            break
        within = within.tightened(partial(np.minimum, min(fixef_tol, 1e-3) / np.maximum(magnified, 1e-300)))
    return bases


def _select(moments: Moments, candidates: list[int], outcome: int, tolerance: float) -> tuple[list[int], Host]:
    """The candidates that stay, and the triangular factor of those and the outcome."""
    columns = [*(at for at in dict.fromkeys(candidates) if not moments.absorbed[at]), outcome]
    factor, at = moments.triangle(columns), 0
    while at < len(columns) - 1:
        column, left = columns[at], abs(factor[at, at])
        floor = moments.floor[column]
        if at and left < 1e-2 * np.linalg.norm(factor[:, at]):
            # The rounding errors of the columns that explain this one are in its remainder too.
            loadings = solve_triangular(factor[:at, :at], factor[:at, at], check_finite=False)
            floor = np.hypot(floor, np.linalg.norm(loadings * moments.floor[columns[:at]]))
        if left <= tolerance * moments.spread[column] + floor:
            factor = qr_delete(np.eye(len(factor)), factor, at, which="col", check_finite=False)[1][:-1]
            del columns[at]
        else:
            at += 1
    return columns[:-1], factor


def _magnify(magnified: Host, moments: Moments, columns: list[int], factor: Host, tolerance: float) -> None:
    """Raise each column's entry to what its error is multiplied by in the orthonormal basis."""
    # An outcome that is fitted exactly has no residual to be accurate about.
    size = len(columns) - (abs(factor[-1, -1]) <= tolerance * moments.spread[columns[-1]] + moments.floor[columns[-1]])
    if size:
        inverse = np.abs(lapack.dtrtri(factor[:size, :size])[0])
        magnified[columns[:size]] = np.maximum(magnified[columns[:size]], inverse.max(axis=1))
