"""The variance of a maximum-likelihood estimate, from the information and the scores at the maximum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.backend import Array, Host
from hdfe_dask.inference.meat import Scores
from hdfe_dask.inference.nesting import nested_effects
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance, classical, count_parameters, sandwich
from hdfe_dask.likelihood.families import Likelihood
from hdfe_dask.likelihood.newton import Round
from hdfe_dask.likelihood.working import Evaluated
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.shard import Shard, Tile


def dispersion(panel: Panel, found: Round) -> float:
    """Pearson's statistic over N − K, for a family that has a dispersion."""
    degrees = panel.sample.nobs - count_parameters(len(found.columns), panel.sample)
    return 1.0 if not found.working.family.has_dispersion else found.totals.pearson / degrees if degrees > 0 else np.nan


def classical_root(panel: Panel, found: Round, uncentre: Host) -> Host:
    """Of the inverse information."""
    root: Host = np.sqrt(dispersion(panel, found)) * (uncentre @ found.plain_root)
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


def likelihood_variance(panel: Panel, found: Round, uncentre: Host, vcov: Vcov) -> Variance:
    if vcov.kind == "iid":
        root = classical_root(panel, found, uncentre)
        return classical(panel.sample, root @ root.T, vcov.corrections)
    nested = nested_effects(panel, [cluster.key for cluster in vcov.clusters])
    return sandwich(panel, *sandwich_parts(found, uncentre), vcov, nested)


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
