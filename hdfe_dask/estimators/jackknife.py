"""CRV3 = (G − 1)/G × Σ (β₋g − β)(β₋g − β)′, exactly as if the model were fitted again without each cluster.

Leaving out a cluster changes no other row's residualised columns if every effect is nested in the clusters, and
each β₋g then follows from cross-products. Small effects that are not nested are turned into regressors to get there.
Otherwise the effects are absorbed again for each cluster, on the shards that are held.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hdfe_dask.absorb.within import absorb
from hdfe_dask.backend import Backend, Host, Key
from hdfe_dask.errors import DataError
from hdfe_dask.estimators.collinearity import independent_columns
from hdfe_dask.estimators.least_squares import Solution, least_squares, transformed
from hdfe_dask.estimators.moments import measure
from hdfe_dask.estimators.recipe import Tolerances
from hdfe_dask.inference.leave_out import LeaveOut, Moves, from_summaries
from hdfe_dask.inference.meat import grouping
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance, describe, require_clusters
from hdfe_dask.partitioning.dictionary import Dictionary, Distinct
from hdfe_dask.partitioning.panel import Block, Panel
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.partitioning.slopes import with_slopes
from hdfe_dask.reduce.engine import Held
from hdfe_dask.reduce.summaries import Triangle, merge_all
from hdfe_dask.shard import Index

_MOST_DUMMIES = 512
_MOST_REFITS = 2000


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


def jackknife_variance(moves: Moves, names: Sequence[str], vcov: Vcov) -> Variance:
    (outer, count, lost), (cluster,) = moves, vcov.clusters
    require_clusters({cluster.label: count})
    matrix, notes = (count - 1) / count * (outer.factor.T @ outer.factor), []
    if lost.any():
        matrix[lost > 0] = matrix[:, lost > 0] = np.nan
        listed = ", ".join(np.array(names)[lost > 0])
        notes.append(f"These have no CRV3 error, because they cannot be estimated without some one cluster: {listed}.")
    description = describe("CRV3", {cluster.label: count}, count - 1, vcov.corrections)
    return Variance(matrix, count - 1, description, tuple(notes), (outer.factor.T, np.eye(len(outer.factor))))


def variance_of_refits(fits: Sequence[Host], whole: Host, names: Sequence[str], vcov: Vcov) -> Variance:
    """From the estimates without each cluster, which are NaN where there are none."""
    moves = np.array(fits) - whole
    return jackknife_variance(
        (Triangle.merge([Triangle(np.nan_to_num(moves))]), len(moves), np.isnan(moves).any(axis=0)), names, vcov
    )


def without_each(panel: Panel, key: Key, why: str) -> Iterator[Held[Index]]:
    """The indexes, without slopes, of the sample less each cluster in turn."""
    panel, engine = panel.plain or panel, panel.engine
    levels = engine.reduce("clusters", partial(_clusters, panel.backend, panel.local, key), panel.indexes).levels
    require_clusters({"^".join(key): len(levels)})
    if len(levels) > _MOST_REFITS:
        raise DataError(
            f"CRV3 would need {len(levels):,} fits, one without each cluster, because {why}. "
            f"The limit is {_MOST_REFITS:,}. Cluster more coarsely, or use CRV1."
        )
    dictionary = Dictionary.of(levels)[0]
    for number, hashed in enumerate(dictionary.hashes):
        engine.tracker.portion(number, len(levels))
        without = partial(_without, panel.backend, panel.local, key, dictionary.seed, hashed, panel.source.tile_rows)
        yield engine.transform("leave-out", without, panel.indexes)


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
        design = design.with_dummies(f"\0{at}", block.start + np.flatnonzero(block.filled))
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
    factors = {f"\0{at}": xp.asarray(index.levels)[crossing[:, at]] for at in moved}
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


def _clusters(backend: Backend, local: Key | None, key: Key, index: Index) -> Distinct:
    found = grouping(backend, index, local, key)
    filled = backend.kernels.totals(found.codes.reshape(-1, 1), None, len(found.levels)) > 0
    return Distinct(backend.tables.to_arrow(backend.tables.take(found.levels, backend.xp.flatnonzero(filled))))


def _without(
    backend: Backend, local: Key | None, key: Key, seed: int, hashed: np.uint64, tile_rows: int, index: Index
) -> Index:
    found = grouping(backend, index, local, key)
    return restrict(backend, index, (backend.tables.hash(found.levels, seed) != hashed)[found.codes], tile_rows)
