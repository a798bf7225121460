"""Where Newton's method starts: one working regression by the methods of `feols`, which find what is collinear."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from hdfe_dask.absorb import preconditioners
from hdfe_dask.absorb.reweighted import with_weights_of
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Backend, Host
from hdfe_dask.errors import DataError
from hdfe_dask.estimators.glm.reached import Reached, with_constant
from hdfe_dask.fitting.collinearity import Basis, project_and_choose
from hdfe_dask.fitting.moments import WELL_CONDITIONED, condition
from hdfe_dask.fitting.recipe import Tolerances, changed_error
from hdfe_dask.likelihood.checkpoint import Checkpoint
from hdfe_dask.likelihood.coasting import coast
from hdfe_dask.likelihood.families import Builtin, Likelihood
from hdfe_dask.likelihood.newton import Newton, Round, rotation_by
from hdfe_dask.likelihood.working import Point, Working, starting_tiles
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.samples import count_rows
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Index

_MANY_ROWS = 1_000_000


def first_regression(panel: Panel, family: Likelihood, limits: Tolerances) -> Basis:
    assert panel.outcome is not None
    (roles,) = panel.design.roles
    if panel.outcome.mean in family.bounds:
        raise DataError(
            f"The outcome {panel.design.names[roles.outcome]!r} is {panel.outcome.mean:g} throughout the sample, so "
            "there is nothing to explain. Check it."
        )
    tiles = partial(starting_tiles, family, roles.outcome, panel.outcome.mean)
    kind = family if isinstance(family, Builtin) else object()  # a user's functions may not stay the same
    (basis,), _ = project_and_choose(
        replace(panel, rewrite=tiles), limits, kind=kind, weigh=lambda _: with_weights_of(panel, tiles)
    )
    if basis.within.solver is not None:
        basis.within.solver.release()
    return basis


def starting_point(
    basis: Basis, family: Likelihood, held: Mapping[int, float] | None
) -> tuple[Working, Projection, Host | None]:
    """The regression's solution, its projection, and a rotation if the regressors are nearly collinear or absorbed."""
    panel, moments, roles, columns = basis.within.panel, basis.moments, basis.roles, list(basis.kept.exogenous)
    design, projection = panel.design, basis.within.projection
    response, coefficients = (1.0 * (np.arange(design.width) == at) for at in (roles.outcome, roles.offset))
    origin = np.where(response + coefficients > 0, -design.shift, projection.origin)
    orthogonal, triangle = np.linalg.qr(moments.factor[:, columns])
    root = solve_triangular(triangle, np.eye(len(columns)))
    if held is None:
        coefficients[columns] = root @ (orthogonal.T @ (moments.factor @ (response - coefficients)))
    elif list(held) == columns:
        coefficients[columns] = list(held.values())
    else:
        raise changed_error()
    constant, effects = (projection.origin - origin) @ (response - coefficients), panel.space.zeros()
    if panel.model.has_constant:
        coefficients[0] += constant if held is None else (origin + design.shift) @ coefficients
    if projection.effects is not None:
        effects = with_constant(panel, projection.effects @ (response - coefficients), constant)
        projection = replace(projection, effects=projection.effects * (1 - response))
    is_delicate = (
        condition(triangle) > WELL_CONDITIONED / 3 or (abs(triangle.diagonal()) < 1e-3 * moments.spread[columns]).any()
    )
    information, unit = "guarded" if family.flattens else "observed", panel.sample.weight / panel.sample.nobs
    working = Working(family, origin, roles.outcome, Point(coefficients, effects), information, unit)
    return (
        working,
        replace(projection, origin=origin),
        rotation_by(root, columns, design.width) if is_delicate else None,
    )


def from_nearest(
    newton: Newton, near: Reached, working: Working, projection: Projection, rotation: Host | None
) -> Round | None:
    """The round at an earlier maximum, unless that fits these rows and columns badly."""
    if (point := near.point_on(newton.panel, working, newton.columns, newton.held)) is None:
        return None
    ceiling = (near.deviance + abs(near.deviance) / 2) * newton.panel.sample.weight
    return newton.round_below(ceiling, replace(working, point=point), projection, rotation)


def save_point(checkpoint: Checkpoint, panel: Panel, working: Working) -> None:
    point, shift = working.point, panel.design.shift
    checkpoint.save(
        panel.design.names,
        coefficients=point.coefficients,
        effects=point.effects.to_host(),
        origin=working.origin + shift,
        shape=_shape(panel),
    )


def resumed(checkpoint: Checkpoint, panel: Panel, basis: Basis, working: Working) -> Working | None:
    """The saved point, if there is one. If the effects are numbered differently now, only its coefficients."""
    saved = checkpoint.load(panel.design.names)
    if saved is None or saved["coefficients"][working.point.coefficients == 0].any():
        return None
    if np.array_equal(saved["shape"], _shape(panel)):
        return replace(
            working,
            origin=saved["origin"] - panel.design.shift,
            point=Point(saved["coefficients"], panel.space.spread(saved["effects"])),
        )
    if not panel.model.effects:
        return None
    return starting_point(basis, working.family, {at: saved["coefficients"][at] for at in basis.kept.exogenous})[0]


def _shape(panel: Panel) -> Host:
    return np.array([panel.sample.rows, panel.crossing_levels, *(block.stop for block in panel.blocks)])


def some_shards(panel: Panel) -> Panel | None:
    """A few shards from all over a large panel, on which the first steps are far cheaper."""
    count = len(panel.indexes)
    is_small = panel.crossing_levels <= preconditioners.DENSE_LEVELS and panel.space.home.is_near
    if count < 8 or panel.sample.rows < _MANY_ROWS or not is_small:
        return None
    size = max(min(panel.engine.capacity.threads, count // 8), count // 40)
    chosen = np.linspace(0, count - 1, size).astype(int).tolist()
    indexes, source = panel.indexes.pick(chosen), replace(panel.source, values=panel.source.values.pick(chosen))
    rows = count_rows(panel.engine, indexes)
    return replace(panel, indexes=indexes, source=source, sample=replace(panel.sample, rows=rows)) if rows else None


def conclusive_regression(
    few: Panel, family: Likelihood, limits: Tolerances, held: Mapping[int, float] | None
) -> Basis | None:
    """The first regression on a few shards, if they hold every crossing level and leave no doubt about collinearity.

    More rows can only add to what the effects and the other regressors leave of a column.
    """
    present = few.space.reduce("levels", partial(_present, few.backend), few.indexes)[1].map(
        lambda rows: rows[:, 0] > 0
    )
    if present.counts([(block.start, block.stop) for block in few.blocks]) != [block.count for block in few.blocks]:
        return None
    basis = first_regression(few, family, limits)
    columns = list(basis.roles.exogenous)
    left = abs(basis.moments.triangle(columns).diagonal())
    is_clear = (left > max(1e-2, 1e3 * limits.collin_tol) * basis.moments.spread[columns]).all()
    return basis if is_clear and not basis.collinear and list(held or columns) == columns else None


def _present(backend: Backend, index: Index) -> tuple[None, LevelSums]:
    rows = backend.kernels.totals(index.layout.crossing, None, len(index.levels))
    return None, LevelSums(index.levels, rows[:, None], backend)


def warmed(newton: Newton, few: Panel, working: Working, projection: Projection, rotation: Host | None) -> Round | None:
    """The round of all rows at the maximum of a few shards, which saves about two passes.

    None if those few do not settle every parameter, or if their maximum fits the rest badly, as it may an outlier.
    """
    rough, share = Newton(few, newton.columns, newton.limits, newton.held), few.sample.rows / newton.panel.sample.rows
    if (near := rough.roughly(working, projection, rotation)) is None:
        return None
    working = replace(working, point=near.working.point.plus(near.step))
    ceiling = (near.totals.deviance + abs(near.totals.deviance) / 2) / share
    if (curvature := rough.curvature(near)) is not None:
        if (point := coast(newton.panel, working, curvature, ceiling, newton.target(near.totals))[0]) is None:
            return None
        working = replace(working, point=point)
    return newton.round_below(ceiling, working, projection, rotation)
