"""Least squares on a panel, by the Frisch-Waugh-Lovell theorem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Host
from hdfe_dask.errors import DataError
from hdfe_dask.estimators.collinearity import Basis
from hdfe_dask.estimators.moments import WELL_CONDITIONED, condition
from hdfe_dask.inference.meat import Scores
from hdfe_dask.inference.sandwich import count_parameters, too_few_rows
from hdfe_dask.results.record import Record
from hdfe_dask.shard import Shard, Tile


@dataclass(frozen=True)
class Solution:
    """
    Attributes:
        coefficients: (k,) of the kept regressors.
        classical: (k, k) the residuals' variance over N − 1, times (X′WX)⁻¹.
        bread: with ``scores``, what the sandwich needs.
    """

    coefficients: Host
    classical: Host
    bread: Host
    scores: Scores
    stats: Record


def least_squares(basis: Basis) -> Solution:
    """With R the factor of [X y]: β = R_xx⁻¹ R_xy, and the residuals' norm is R_yy."""
    _check_identified(basis)
    panel, projection, kept = basis.within.panel, basis.within.projection, basis.kept
    size, width = len(kept), panel.design.width
    inverse = solve_triangular(basis.factor[:size, :size], np.eye(size))
    slopes = inverse @ basis.factor[:size, size]
    rss = float(basis.factor[size, size] ** 2)
    contrast = np.zeros(width)
    contrast[kept], contrast[-1] = -slopes, 1.0

    # Columns were taken from an origin, which only the intercept notices.
    uncentre, coefficients = np.eye(size), slopes.copy()
    if panel.model.has_constant:
        origin = projection.origin + panel.design.shift
        uncentre[0, 1:] = -origin[kept[1:]]
        coefficients[0] += origin @ contrast
    root = uncentre @ inverse

    whiten = np.zeros((width, size))
    whiten[kept] = inverse
    if condition(basis.factor[:size, :size]) <= WELL_CONDITIONED:
        bread, scores = root @ whiten.T, Scores(projection.tiles, contrast)
    else:
        # The meat squares the condition number, so it is summed over orthonormal columns instead.
        tiles = partial(_transformed, projection, np.c_[whiten, contrast])
        bread, scores = np.c_[root, np.zeros(size)], Scores(tiles, np.eye(size + 1)[size])
    return Solution(coefficients, rss / (panel.sample.nobs - 1) * (root @ root.T), bread, scores, _stats(basis, rss))


def _transformed(projection: Projection, matrix: Host, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    on_device = shard.backend.xp.asarray(matrix)
    return ((tile, residuals @ on_device) for tile, residuals in projection.tiles(shard))


def _check_identified(basis: Basis) -> None:
    panel, moments = basis.within.panel, basis.moments
    *regressors, outcome = panel.design.names
    if panel.sample.nobs <= len(basis.kept) + bool(panel.sample.levels):
        raise too_few_rows(panel.sample.nobs, count_parameters(len(regressors), panel.sample.levels))
    if moments.spread[-1] <= moments.floor[-1]:
        raise DataError(
            f"The outcome {outcome!r} is constant in the sample, so there is nothing to explain. Check the column."
        )
    if regressors and not len(basis.kept):
        cause = "absorbed by the fixed effects" if panel.sample.levels else "zero"
        raise DataError(
            f"Every regressor is {cause}: {', '.join(regressors)}. "
            "Add one that varies within the effects, or remove an effect."
        )
    if regressors and moments.absorbed[-1]:
        raise DataError(
            f"The fixed effects absorb the outcome {outcome!r}, so there is nothing left to explain. Remove an effect."
        )


def _stats(basis: Basis, rss: float) -> Record:
    panel = basis.within.panel
    nobs, levels = panel.sample.nobs, panel.sample.levels
    degrees = nobs - count_parameters(len(basis.kept), levels)
    unexplained = rss / float(basis.moments.spread[-1] ** 2)
    within_total = float(basis.factor[:, -1] @ basis.factor[:, -1])
    constant = bool(levels or panel.model.has_constant)
    return Record(
        r2=1 - unexplained,
        adj_r2=1 - unexplained * (nobs - constant) / degrees if degrees > 0 else np.nan,
        within_r2=1 - rss / within_total if levels and within_total else np.nan,
        rmse=(rss / nobs) ** 0.5,
        rss=rss,
        df_resid=degrees,
    )
