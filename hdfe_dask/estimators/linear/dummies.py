"""The same regression with some of its effects as dummies, for variances that need them cluster by cluster."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from hdfe_dask.absorb.within import absorb
from hdfe_dask.backend import Backend, Host, Key
from hdfe_dask.estimators.linear.least_squares import Solution, least_squares
from hdfe_dask.fitting.collinearity import independent_columns
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.inference.meat import distinct_levels, grouping, occupied_levels
from hdfe_dask.partitioning.dictionary import Dictionary
from hdfe_dask.partitioning.slopes import with_slopes
from hdfe_dask.shard import Index

_LOCAL = "\0local"


@contextmanager
def as_regressors(solution: Solution, effects: Collection[Key], limits: Tolerances) -> Iterator[tuple[Solution, Host]]:
    """The wider solution, and the rows of its root that give the first one's coefficients. No effect has slopes."""
    if not effects:
        yield solution, solution.root
        return
    panel, kept = solution.basis.within.panel, solution.basis.kept
    panel, design, local = panel.plain or panel, panel.design, None
    staying = [at for at, block in enumerate(panel.blocks) if block.key not in effects]
    moved = [at for at, block in enumerate(panel.blocks) if block.key in effects and block.key != panel.local]
    for at in moved:
        design = design.with_dummies(f"\0{at}", panel.filled_levels(panel.blocks[at]))
    if panel.local is not None and panel.local in effects:
        local = Dictionary.of(distinct_levels(panel, panel.local))[0]
        design = design.with_dummies(_LOCAL, np.arange(len(local)))
    task = partial(_as_factors, panel.backend, moved, staying, local)
    indexes, blocks = panel.engine.transform("dummies", task, panel.indexes), tuple(panel.blocks[at] for at in staying)
    wider = with_slopes(replace(panel, design=design, indexes=indexes, blocks=blocks))
    roles = replace(kept, exogenous=(*range(panel.design.width, design.width), *kept.exogenous))
    within = absorb(wider, limits.fixef_tol, limits.fixef_maxiter)
    again = least_squares(independent_columns(within, [roles], limits.collin_tol, limits.fixef_tol)[0])
    yield again, again.root[[again.columns.index(at) for at in solution.columns]]
    panel.engine.release(indexes, wider.indexes)


def _as_factors(
    backend: Backend, moved: list[int], staying: list[int], local: Dictionary | None, index: Index
) -> Index:
    xp, crossing = backend.xp, index.layout.crossing
    factors = {f"\0{at}": index.levels[crossing[:, at]] for at in moved}
    layout = replace(index.layout, crossing=xp.take(crossing, xp.asarray(np.array(staying, int)), axis=1))
    if local is not None:
        groups = grouping(backend, index, (), ())
        (filled, keys), by_group = occupied_levels(backend, groups), xp.zeros(len(groups.levels), "int64")
        numbers, places = local.look_up(backend, backend.tables.from_arrow(keys))
        by_group[filled] = xp.asarray(numbers)[places]
        factors[_LOCAL], layout = by_group[groups.codes], replace(layout, inverse=0.0 * layout.inverse)
    return replace(index, layout=layout, factors={**index.factors, **factors})
