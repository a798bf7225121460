"""The wild cluster bootstrap-t, for least squares and instruments."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from hdfe_dask.cpu import CPU
from hdfe_dask.estimators.linear.least_squares import Solution, transformed
from hdfe_dask.fitting.bootstrap import Request
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.inference.nesting import nested_effects
from hdfe_dask.resampling.inversion import LinearTest
from hdfe_dask.resampling.wild import Wild
from hdfe_dask.results.bootstrap import WildBootstrap


def bootstrap_linear(solution: Solution, request: Request, limits: Tolerances) -> WildBootstrap:
    basis, tested = solution.basis, solution.columns[request.place]
    within, kept, factor, panel = basis.within, basis.kept, basis.moments.factor, basis.within.panel
    design = np.eye(panel.design.width)
    if panel.model.has_constant and tested == 0:  # the intercept is that of the columns as they were given
        design[0] += within.projection.origin + panel.design.shift
    others = [at for at in kept.exogenous if at != tested]
    instruments = [at for at in (*kept.exogenous, *kept.instruments) if at not in others]
    columns = [*others, *instruments, *kept.endogenous]
    # Coordinates are read from R, since products of the columns would square their condition number.
    triangle, count = CPU.kernels.triangle(factor @ design[:, columns], None), len(others) + len(instruments)
    orthonormal = design[:, columns[:count]] @ solve_triangular(triangle[:count, :count], np.eye(count))

    # The base columns: Z, what Z and the others leave of each endogenous regressor, and the residual.
    unexplained = design[:, columns[count:]] - orthonormal @ triangle[:count, count:]
    base = np.c_[orthonormal[:, len(others) :], unexplained, solution.contrast]
    regressors = [tested, *(at for at in kept.endogenous if at != tested)]
    on_instruments = triangle[len(others) : count, list(map(columns.index, regressors))]
    coordinates = np.vstack([on_instruments, np.equal.outer([*kept.endogenous, -1], regressors)])
    rows = partial(transformed, within.projection, np.c_[base, orthonormal[:, : len(others)]])
    wild = Wild(panel.local, request.key, rows, base.shape[1], len(instruments), len(others))
    with panel.engine.tracker.stage("bootstrap", steps=4):
        nested = nested_effects(panel, [request.key])
        found = wild.replicate(
            panel, request.weights, request.clusters, nested, (limits.fixef_tol, limits.fixef_maxiter)
        )
        gram, residual = (factor @ base).T @ (factor @ base), np.eye(base.shape[1])[-1]
        test = LinearTest(found, coordinates, gram, residual, request.estimate, request.impose_null)
        scale = 1 / test.observed(request.estimate - request.error)
        return request.result(
            test, "restricted efficient" if kept.endogenous and request.impose_null else "bootstrap-t", scale, 20
        )
