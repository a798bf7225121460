"""CRV3 = (G − 1)/G × Σ (β₋g − β)(β₋g − β)′, exactly as if the model were fitted again without each cluster.

Leaving out a cluster changes no other row's residualised columns if every effect is nested in the clusters, and
each β₋g then follows from cross-products. Small effects that are not nested are turned into regressors to get there.
Otherwise the effects are absorbed again for each cluster, on the shards that are held.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hdfe_dask.absorb.within import absorb
from hdfe_dask.backend import Host, Key
from hdfe_dask.estimators.linear.dummies import as_regressors
from hdfe_dask.estimators.linear.least_squares import Solution, transformed
from hdfe_dask.fitting.jackknife import jackknife_variance, without_each
from hdfe_dask.fitting.moments import measure
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.inference.leave_out import LeaveOut, Moves, from_summaries
from hdfe_dask.inference.nesting import nested_effects
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance
from hdfe_dask.partitioning.slopes import with_slopes
from hdfe_dask.reduce.summaries import merge_all

_MOST_DUMMIES = 512


def jackknife(solution: Solution, vcov: Vcov, limits: Tolerances) -> Variance:
    panel, (cluster,) = solution.basis.within.panel, vcov.clusters
    nested = nested_effects(panel, [cluster.key])
    apart = [effect for effect in panel.model.effects if effect.key not in nested]
    if not apart:
        outer, count, lost = _by_summaries(solution, solution.root, cluster.key)
    elif (
        any(e.key == panel.local or e.slopes for e in apart)
        or sum(panel.sample.levels[e.key] for e in apart) > _MOST_DUMMIES
    ):
        outer, count, lost = _by_refitting(solution, cluster.key, limits)
    else:
        with as_regressors(solution, [effect.key for effect in apart], limits) as (again, root):
            outer, count, lost = _by_summaries(again, root, cluster.key)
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
