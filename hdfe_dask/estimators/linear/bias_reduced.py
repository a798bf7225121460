"""CR2 for least squares. With instruments, the hat matrix is that of the second stage, as in R's estimatr."""

from __future__ import annotations

from functools import partial

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError
from hdfe_dask.estimators.linear.dummies import as_regressors
from hdfe_dask.estimators.linear.least_squares import Solution, transformed
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.inference.nesting import nested_effects
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance, describe, require_clusters
from hdfe_dask.inference.satterthwaite import adjusted_moves
from hdfe_dask.results.record import Record

_MOST_DUMMIES = 2000


def bias_reduced(solution: Solution, vcov: Vcov, limits: Tolerances) -> Variance:
    names, (cluster,) = solution.basis.within.panel.design.names, vcov.clusters
    factor, count, degrees = with_degrees(solution, vcov, limits, np.eye(len(solution.columns))[:, None])
    require_clusters(clusters := {cluster.label: count})
    each = Record(zip((names[at] for at in solution.columns), degrees.tolist(), strict=True))
    description = describe("CR2", clusters, float(degrees.min(initial=count - 1)), vcov.corrections, df_each=each)
    return Variance(factor @ factor.T, degrees, description, (), (factor, np.eye(factor.shape[1])))


def with_degrees(solution: Solution, vcov: Vcov, limits: Tolerances, tests: Host) -> tuple[Host, int, Host]:
    """`adjusted_moves`, with dummies for the effects that need them."""
    panel, (cluster,) = solution.basis.within.panel, vcov.clusters
    nested, is_weighted = nested_effects(panel, [cluster.key]), bool(panel.model.weights and not panel.model.frequency)
    if is_weighted:
        nested &= {effect.key for effect in panel.model.effects if effect.key == panel.local and not effect.slopes}
    apart = [effect for effect in panel.model.effects if effect.key not in nested]
    for effect in (effect for effect in apart if effect.slopes):
        raise DataError(
            f"CR2 cannot absorb the slopes of {effect.label}, unless it is nested in the clusters and there are no "
            f"analytic weights. Write them among the regressors, as in i({effect.label}, x), or use CRV3."
        )
    if (levels := sum(panel.sample.levels[effect.key] for effect in apart)) > _MOST_DUMMIES:
        raise DataError(
            f"CR2 would need a dummy for each of the {levels:,} levels of {', '.join(own.label for own in apart)}, and "
            f"the limit is {_MOST_DUMMIES:,}. Choose clusters that nest the large effects, or use CRV3 or CRV1."
        )
    with as_regressors(solution, [effect.key for effect in apart], limits) as (again, root):
        within, cell = again.basis.within, panel.local if is_weighted and nested else None
        rows = partial(transformed, within.projection, np.c_[again.instruments @ again.projected, again.contrast])
        return adjusted_moves(within.panel, rows, root, tests, cluster.key, cell)
