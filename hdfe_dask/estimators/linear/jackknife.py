"""CRV3 = (G − 1)/G × Σ (β₋g − β)(β₋g − β)′, exactly as if the model were fitted again without each cluster.

Leaving out a cluster changes no other row's residualised columns if every effect is nested in the clusters, and
each β₋g then follows from cross-products. Small effects that are not nested are turned into regressors to get there.
Otherwise the effects are absorbed again for each cluster, on the shards that are held.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from hdfe_dask.absorb.within import absorb
from hdfe_dask.backend import Backend, Host, Key
from hdfe_dask.estimators.linear.least_squares import Solution, least_squares, transformed
from hdfe_dask.fitting.collinearity import independent_columns
from hdfe_dask.fitting.jackknife import jackknife_variance, without_each
from hdfe_dask.fitting.moments import measure
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.inference.leave_out import LeaveOut, Moves, from_summaries
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance
from hdfe_dask.partitioning.panel import Block
from hdfe_dask.partitioning.slopes import with_slopes
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.shard import Index

_MOST_DUMMIES = 512


def jackknife(solution: Solution, vcov: Vcov, nested: Collection[Key], limits: Tolerances) -> Variance:
    panel, (cluster,) = solution.basis.within.panel, vcov.clusters
    apart = [effect for effect in panel.model.effects if effect.key not in nested]
    if not apart:
        outer, count, lost = _by_summaries(solution, solution.root, cluster.key)
    elif (
        any(e.key == panel.local or e.slopes for e in apart)
        or sum(panel.sample.levels[e.key] for e in apart) > _MOST_DUMMIES
    ):
        outer, count, lost = _by_refitting(solution, cluster.key, limits)
    else:
        outer, count, lost = _with_dummies(solution, cluster.key, nested, limits)
    return jackknife_variance((outer, count, lost), [panel.design.names[at] for at in solution.columns], vcov)


def _problem(solution: Solution, root: Host) -> tuple[Host, LeaveOut]:
    """The map from the design's columns to [Q, U, e], and the problem in those."""
    regressors = [solution.regressors] if solution.basis.kept.endogenous else []
    columns = np.column_stack([solution.instruments, *regressors, solution.contrast])
    factor = solution.basis.moments.factor @ columns
    return columns, LeaveOut(factor.T @ factor, solution.instruments.shape[1], root)


def _by_summaries(solution: Solution, root: Host, key: Key) -> Moves:
    within, (columns, leave_out) = solution.basis.within, _problem(solution, root)
    return from_summaries(within.panel, partial(transformed, within.projection, columns), leave_out, key)


def _with_dummies(solution: Solution, key: Key, nested: Collection[Key], limits: Tolerances) -> Moves:
    panel, kept = solution.basis.within.panel, solution.basis.kept
    panel, design = panel.plain or panel, panel.design
    moved = {at: block for at, block in enumerate(panel.blocks) if block.key not in nested}
    for at, block in moved.items():
        design = design.with_dummies(f"\0{at}", panel.filled_levels(block))
    indexes = panel.engine.transform("dummies", partial(_as_factors, panel.backend, moved), panel.indexes)
    blocks = tuple(block for block in panel.blocks if block.key in nested)
    wider = with_slopes(replace(panel, design=design, indexes=indexes, blocks=blocks))
    roles = replace(kept, exogenous=(*range(panel.design.width, design.width), *kept.exogenous))
    within = absorb(wider, limits.fixef_tol, limits.fixef_maxiter)
    again = least_squares(independent_columns(within, [roles], limits.collin_tol, limits.fixef_tol)[0])
    moves = _by_summaries(again, again.root[[again.columns.index(at) for at in solution.columns]], key)
    panel.engine.release(indexes, wider.indexes)
    return moves


def _as_factors(backend: Backend, moved: dict[int, Block], index: Index) -> Index:
    xp, crossing = backend.xp, index.layout.crossing
    factors = {f"\0{at}": index.levels[crossing[:, at]] for at in moved}
    staying = np.array([at for at in range(crossing.shape[1]) if at not in moved], int)
    layout = replace(index.layout, crossing=xp.take(crossing, xp.asarray(staying), axis=1))
    return replace(index, layout=layout, factors={**index.factors, **factors})


def _by_refitting(solution: Solution, key: Key, limits: Tolerances) -> Moves:
    panel = solution.basis.within.panel
    panel, engine = panel.plain or panel, panel.engine
    (columns, leave_out), found = _problem(solution, solution.root), []
    for indexes in without_each(panel, key, "a large fixed effect is not nested in the clusters"):
        rest = with_slopes(replace(panel, indexes=indexes))
        factor = measure(absorb(rest, limits.fixef_tol, limits.fixef_maxiter), limits.collin_tol).factor @ columns
        found.append(leave_out.moves((factor.T @ factor)[None]))
        engine.release(indexes, rest.indexes)
    moves: Moves = merge_all(found)
    return moves
