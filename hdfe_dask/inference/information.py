"""The variance of a maximum-likelihood estimate, from the information and the scores at the maximum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.reweighted import with_weights_of
from hdfe_dask.backend import Array, Host
from hdfe_dask.inference.meat import Regressors, Scores
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance, classical, count_parameters, meat_of
from hdfe_dask.likelihood.families import Likelihood
from hdfe_dask.likelihood.negative_binomial import NegativeBinomial
from hdfe_dask.likelihood.newton import Limits, Round
from hdfe_dask.likelihood.shape import Shape
from hdfe_dask.likelihood.working import Evaluated, Working
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.shard import Shard, Tile


def dispersion(panel: Panel, found: Round) -> float:
    """Pearson's statistic over N − K, for a family that has a dispersion."""
    degrees = panel.sample.nobs - count_parameters(len(found.columns), panel.sample)
    return 1.0 if not found.working.family.has_dispersion else found.totals.pearson / degrees if degrees > 0 else np.nan


def classical_root(panel: Panel, found: Round, uncentre: Host, shape: Shape | None) -> Host:
    """Of the inverse information."""
    own = found.plain_root
    own = own if shape is None else np.c_[own, own @ shape.whitened / shape.information**0.5]
    root: Host = np.sqrt(dispersion(panel, found)) * (uncentre @ own)
    return root


def sandwich_parts(found: Round, uncentre: Host) -> tuple[Host, Scores]:
    """The bread, and the scores whose meat it goes around."""
    width = len(found.projection.origin)
    bread = np.zeros((len(found.columns), width))
    bread[:, found.columns] = uncentre @ found.plain_root @ found.root.T
    scores = Scores(partial(_scores, found), np.eye(1, width, found.working.outcome)[0])
    if found.rotation is not None or found.pull is not None:
        return bread, scores
    return bread, replace(scores, projection=found.projection, weighted=partial(_weighted_scores, found))


def regressors_of(panel: Panel, found: Round, limits: Limits, uncentre: Host | None = None) -> Regressors:
    """Under the round's weights."""
    root = found.plain_root if uncentre is None else uncentre @ found.plain_root
    weighted = partial(with_weights_of, panel, partial(_tiles, found.working))
    return Regressors(partial(_orthonormal, found), root, weighted, (limits.fixef_tol, limits.fixef_maxiter))


def likelihood_variance(
    panel: Panel, found: Round, uncentre: Host, vcov: Vcov, limits: Limits, shape: Shape | None
) -> Variance:
    """With a ``shape``, the information and the scores are those of all the parameters, and θ comes last."""
    size = len(found.columns)
    if vcov.kind == "iid":
        root = classical_root(panel, found, uncentre, shape)
        if shape is not None:
            root = np.r_[root, shape.theta / shape.information**0.5 * np.eye(root.shape[1])[-1:]]
        return classical(panel.sample, root @ root.T, vcov.corrections, size)
    bread, scores = sandwich_parts(found, uncentre)
    if shape is not None:
        # As in fixest, the shape's score is not projected off the effects.
        lever, along = uncentre @ found.plain_root @ shape.whitened / shape.information, np.zeros(bread.shape[1])
        along[found.columns] = found.root @ shape.whitened
        own = shape.theta / shape.information * np.r_[along, 1.0, 0.0]
        bread = np.vstack([np.c_[bread + np.outer(lever, along), lever, np.zeros(size)], own])
        scores = Scores(partial(_with_shape, found, shape.family), np.eye(bread.shape[1])[-1])
    return meat_of(panel, scores, vcov, regressors_of(panel, found, limits, uncentre), size, bread[:size]).around(bread)


def with_normal_tests(variance: Variance, family: Likelihood) -> Variance:
    """Tests use the normal distribution unless a dispersion is estimated, as in R."""
    if family.has_dispersion:
        return variance
    return replace(variance, degrees=np.inf, description=type(variance.description)(variance.description, df=np.inf))


def residualised(found: Round, shard: Shard) -> Iterator[tuple[Evaluated, Array]]:
    """Each tile, with its (n, K) columns projected off the effects under the round's weights, and rotated.

    At held coefficients the scores do not sum to zero, and that drift would pass for noise in a large cluster. So they
    lose the part that the regressors explain.
    """
    backend, (origin, effects) = shard.backend, found.projection.on(shard)
    rotation, pull = (None if own is None else backend.xp.asarray(own) for own in (found.rotation, found.pull))
    for point in found.working.evaluate(shard):
        rows = operators.residualise(backend, point.tile.values, origin, point.tile.layout, effects)
        if pull is not None and point.tile.layout.weights is not None:
            curvature = point.tile.layout.weights / (1.0 if point.prior.weights is None else point.prior.weights)
            point = replace(point, score=point.score - curvature * (rows @ pull))
        yield point, rows if rotation is None else rows @ rotation


def _scores(found: Round, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    for point, rows in residualised(found, shard):
        rows[:, found.working.outcome] = point.score
        yield replace(point.tile, layout=point.prior), rows


def _weighted_scores(found: Round, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    for point in found.working.evaluate(shard):
        yield point.tile, point.score if point.prior.weights is None else point.score * point.prior.weights


def _with_shape(found: Round, family: NegativeBinomial, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    """The columns times each row's score, its score for the shape, and 1."""
    xp = shard.backend.xp
    for point, rows in residualised(found, shard):
        own = family.shape_terms(shard.backend, point.outcome, point.eta)[0][:, None]
        scores = xp.concatenate([rows * point.score[:, None], own, xp.ones((len(own), 1))], axis=1)
        yield replace(point.tile, layout=point.prior), scores


def _tiles(working: Working, shard: Shard) -> Iterator[Tile]:
    return (point.tile for point in working.evaluate(shard))


def _orthonormal(found: Round, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    root = np.zeros((shard.columns.width, len(found.columns)))
    root[found.columns] = found.root
    on_device = shard.backend.xp.asarray(root)
    return ((point.tile, rows @ on_device) for point, rows in residualised(found, shard))
