"""Ordinary and two-stage least squares, from the triangular factor of the residualised columns.

Ordinary least squares is the case in which every regressor is its own instrument.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Host
from hdfe_dask.errors import DataError
from hdfe_dask.fitting.collinearity import Basis
from hdfe_dask.fitting.moments import WELL_CONDITIONED, condition
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.inference.meat import Regressors, Scores
from hdfe_dask.inference.sandwich import count_parameters, too_few_rows
from hdfe_dask.results.record import Record
from hdfe_dask.shard import Shard, Tile

_IRRELEVANT = 1e-7


@dataclass(frozen=True)
class Solution:
    """For k regressors and p instruments (the exogenous regressors among them), of a design of K columns.

    Attributes:
        columns: (k,) the regressors as they are reported: the intercept, the endogenous ones, the others.
        contrast: (K,) the residuals are the residualised columns times this.
        instruments: (K, p) likewise gives orthonormal instruments Q.
        regressors: (K, k) likewise gives regressors U whose projections on Q are orthonormal.
        projected: (p, k) Q′ W U.
        root: (k, k) turns coefficients on U into the reported ones; root root′ is (X̂′ W X̂)⁻¹.
    """

    basis: Basis
    columns: list[int]
    coefficients: Host
    contrast: Host
    instruments: Host
    regressors: Host
    projected: Host
    root: Host
    rss: float
    is_well_conditioned: bool

    @property
    def classical_root(self) -> Host:
        """Of the covariance for iid errors, with their variance taken as RSS/(N − 1)."""
        root: Host = (self.rss / (self.basis.within.panel.sample.nobs - 1)) ** 0.5 * self.root
        return root

    def design(self, limits: Tolerances) -> Regressors:
        """With instruments, the regressors are those of the second stage."""
        within = self.basis.within
        rows = partial(transformed, within.projection, self.instruments @ self.projected)
        return Regressors(rows, self.root, lambda: within.panel, (limits.fixef_tol, limits.fixef_maxiter))

    def sandwich_parts(self) -> tuple[Host, Scores]:
        """The bread, and the scores whose meat it goes around."""
        projection, bread = self.basis.within.projection, self.root @ self.projected.T
        if self.is_well_conditioned:
            return bread @ self.instruments.T, Scores(projection.tiles, self.contrast, projection)
        # The meat squares the condition number, so it is summed over orthonormal columns instead.
        tiles = partial(transformed, projection, np.c_[self.instruments, self.contrast])
        return np.c_[bread, np.zeros(len(bread))], Scores(tiles, np.eye(bread.shape[1] + 1)[-1])


def least_squares(basis: Basis) -> Solution:
    """With R the factor of [Z, endogenous, y], its first p rows are the columns projected on the instruments Z."""
    _check_identified(basis)
    panel, kept, width = basis.within.panel, basis.kept, basis.within.panel.design.width
    used = [*kept.exogenous, *kept.instruments]
    exogenous, count, size = len(kept.exogenous), len(used), len(kept.exogenous) + len(kept.endogenous)
    factor = basis.moments.triangle([*used, *kept.endogenous, kept.outcome])
    projected, triangle = np.eye(count), factor[:count, :count]
    if kept.endogenous:
        projected, triangle = np.linalg.qr(factor[:count, [*range(exogenous), *range(count, len(factor) - 1)]])
        _check_relevant(
            basis, np.abs(np.diag(triangle))[exogenous:], np.linalg.norm(factor[exogenous:, count:-1], axis=0)
        )
    inverse = solve_triangular(triangle, np.eye(size))
    slopes = inverse @ (projected.T @ factor[:count, -1])

    columns = [*kept.exogenous, *kept.endogenous]
    contrast, regressors, instruments = np.zeros(width), np.zeros((width, size)), np.zeros((width, count))
    contrast[columns], contrast[kept.outcome] = -slopes, 1.0
    regressors[columns], instruments[used] = inverse, solve_triangular(factor[:count, :count], np.eye(count))
    rss = float(np.sum((factor @ contrast[[*used, *kept.endogenous, kept.outcome]]) ** 2))

    # Columns were taken from an origin, which only the intercept notices.
    root, coefficients, first = inverse.copy(), slopes.copy(), int(panel.model.has_constant)
    if first:
        origin = basis.within.projection.origin + panel.design.shift
        root[0] -= origin[columns] @ inverse
        coefficients[0] += origin @ contrast
    order = [*range(first), *range(exogenous, size), *range(first, exogenous)]
    is_well_conditioned = max(condition(factor[:count, :count]), condition(triangle)) <= WELL_CONDITIONED
    return Solution(
        basis, [columns[at] for at in order], coefficients[order], contrast, instruments, regressors, projected,
        root[order], rss, is_well_conditioned,
    )  # fmt: skip


def measures_of_fit(solution: Solution) -> Record:
    panel, moments, outcome = solution.basis.within.panel, solution.basis.moments, solution.basis.kept.outcome
    nobs, rss = panel.sample.nobs, solution.rss
    degrees = nobs - count_parameters(len(solution.columns), panel.sample)
    unexplained = rss / float(moments.spread[outcome] ** 2)
    # Beside slopes alone there is an intercept, which the effects' own model lacks.
    origin = (solution.basis.within.projection.origin + panel.design.shift)[outcome] * panel.model.has_constant
    within_total = float(np.sum((moments.factor[:, outcome] + origin * moments.factor[:, 0]) ** 2))
    constant = bool(panel.model.effects or panel.model.has_constant)
    return Record(
        r2=1 - unexplained,
        adj_r2=1 - unexplained * (nobs - constant) / degrees if degrees > 0 else np.nan,
        within_r2=1 - rss / within_total if panel.model.effects and within_total else np.nan,
        rmse=(rss / panel.sample.weight) ** 0.5,
        rss=rss,
        df_resid=degrees,
    )


def transformed(projection: Projection, matrix: Host, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    on_device = shard.backend.xp.asarray(matrix)
    return ((tile, residuals @ on_device) for tile, residuals in projection.tiles(shard))


def _check_identified(basis: Basis) -> None:
    panel, moments, kept = basis.within.panel, basis.moments, basis.kept
    names, outcome = panel.design.names, kept.outcome
    asked = len(basis.roles.exogenous) + len(basis.roles.endogenous)
    if panel.sample.nobs <= len(kept.exogenous) + max(len(kept.endogenous), len(kept.instruments)) + bool(
        panel.sample.levels
    ):
        raise too_few_rows(
            panel.sample.nobs, count_parameters(max(asked, len(kept.exogenous + kept.instruments)), panel.sample)
        )
    if moments.spread[outcome] <= moments.floor[outcome]:
        raise DataError(
            f"The outcome {names[outcome]!r} is constant in the sample, so there is nothing to explain. Check it."
        )
    if lost := [names[at] for at in basis.roles.endogenous if at not in kept.endogenous and basis.is_exogenous(at)]:
        raise DataError(
            f"The model is not identified: the effects and the other regressors leave nothing of {', '.join(lost)}. "
            "Remove the endogenous regressor, or what explains it."
        )
    if len(kept.instruments) < len(kept.endogenous):
        raise DataError(
            f"The model is not identified: it has fewer usable instruments ({len(kept.instruments)}) than endogenous "
            f"regressors ({len(kept.endogenous)}). Add instruments that the effects and regressors do not explain."
        )
    if asked and not (kept.exogenous or kept.endogenous):
        cause = "absorbed by the fixed effects" if panel.sample.levels else "zero"
        raise DataError(
            f"Every regressor is {cause}: {', '.join(basis.collinear)}. "
            "Add one that varies within the effects, or remove an effect."
        )
    if asked and moments.absorbed[outcome]:
        raise DataError(
            f"The fixed effects absorb the outcome {names[outcome]!r}, and leave nothing to explain. Remove an effect."
        )


def _check_relevant(basis: Basis, explained: Host, norms: Host) -> None:
    for at in np.array(basis.kept.endogenous)[explained <= _IRRELEVANT * norms]:
        raise DataError(
            f"The model is not identified: the instruments explain nothing of {basis.within.panel.design.names[at]!r} "
            "beyond the other regressors. Add an instrument that moves it."
        )
