"""Chooses the regressors to keep, and makes sure that the solver's error did not decide the choice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, qr_delete, solve_triangular

from hdfe_dask.absorb.within import Within
from hdfe_dask.backend import Host
from hdfe_dask.estimators.moments import Moments, measure

_REFINEMENTS = 3
_DOUBTFUL = 1e-6


@dataclass(frozen=True)
class Basis:
    """
    Attributes:
        kept: the positions of the k regressors that stay.
        factor: (k + 1, k + 1) the triangular factor of those and the outcome.
        notes: on each regressor that was dropped, or nearly.
    """

    within: Within
    moments: Moments
    kept: Host
    factor: Host
    notes: tuple[str, ...]


def independent_columns(within: Within, collin_tol: float, fixef_tol: float) -> Basis:
    """Go through the regressors in order, and drop each that the effects and the earlier ones explain.

    A column that is mostly explained magnifies the error of absorbing. When that error is no longer small
    beside what is left, the effects are solved for again, more tightly.
    """
    for attempt in range(_REFINEMENTS + 1):
        moments = measure(within, collin_tol)
        kept, factor = _select(moments, collin_tol)
        columns = np.r_[kept, len(moments.mean) - 1]
        # An outcome that is fitted exactly has no residual to be accurate about.
        size = len(columns) - (abs(factor[-1, -1]) <= collin_tol * moments.spread[-1] + moments.floor[-1])
        if within.solver is None or not size or attempt == _REFINEMENTS:
            break
        magnified = np.zeros(len(within.error))
        magnified[columns[:size]] = np.abs(lapack.dtrtri(factor[:size, :size])[0]).max(axis=1)
        if (within.error * magnified).max() <= min(100 * fixef_tol, 0.1):
            break
        wanted = np.minimum(fixef_tol, 1e-3) / np.maximum(magnified, 1e-300)
        within = within.tightened(lambda norm, wanted=wanted: np.minimum(wanted, norm))  # type: ignore[misc]
    return Basis(within, moments, kept, factor, _notes(within, moments, kept, factor))


def _select(moments: Moments, tolerance: float) -> tuple[Host, Host]:
    outcome = len(moments.mean) - 1
    columns = [*np.flatnonzero(~moments.absorbed[:outcome]), outcome]
    factor, at = moments.factor[np.ix_(columns, columns)], 0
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
    return np.array(columns[:-1], int), factor


def _notes(within: Within, moments: Moments, kept: Host, factor: Host) -> tuple[str, ...]:
    names, has_effects = np.array(within.panel.design.names[:-1], object), bool(within.panel.model.formula.effects)
    gone = np.ones(len(names), bool)
    gone[kept] = False
    absorbed = gone & moments.absorbed[:-1] & has_effects
    doubtful = kept[np.abs(np.diag(factor))[:-1] < _DOUBTFUL * moments.spread[kept]]
    sentences = {
        "Dropped, because the fixed effects absorb them: {}.": names[absorbed],
        "Dropped, because they are collinear with the regressors before them: {}.": names[gone & ~absorbed],
        "Less than a millionth of the variation is left to identify: {}. If that is only rounding in the data, "
        "remove them or set collin_tol=1e-6.": names[doubtful],
    }
    return tuple(sentence.format(", ".join(found)) for sentence, found in sentences.items() if len(found))
