"""The wild cluster bootstrap of a likelihood's scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Host
from hdfe_dask.errors import ConvergenceError, FormulaError
from hdfe_dask.estimators.glm.maximum import Maximum, Problem
from hdfe_dask.fitting.bootstrap import Request
from hdfe_dask.inference.information import sandwich_parts
from hdfe_dask.inference.meat import Scores
from hdfe_dask.likelihood.newton import Newton, Round
from hdfe_dask.likelihood.working import Point
from hdfe_dask.resampling.wild import Wild
from hdfe_dask.results.bootstrap import WildBootstrap
from hdfe_dask.shard import Shard, Tile


def bootstrap_scores(maximum: Maximum, problem: Problem, request: Request) -> WildBootstrap:
    """The score bootstrap of Kline and Santos: t = Σ s / √(Σ s²), with each cluster's efficient score s reweighted."""
    panel, whole = maximum.panel, maximum.round
    if request.impose_null and panel.model.has_constant and request.place == 0:
        raise FormulaError("The score bootstrap cannot impose a null on the intercept. Pass impose_null=False.")

    def replicated(found: Round) -> tuple[float, float, Host]:
        bread, scores = sandwich_parts(maximum.newton.information_at(found, problem.information), maximum.uncentre)
        wild = Wild(panel.local, request.key, partial(_influence, scores, bread[request.place]), 2, 1, 0)
        drawn = wild.replicate(panel, request.weights, request.clusters, [e.key for e in panel.model.effects], (0.0, 0))
        (total,), (meat,) = drawn.observed
        return total[1, 0], meat[1, 1] ** 0.5, drawn.totals[:, 1, 0] / np.sqrt(drawn.meats[:, 1, 1])

    def restricted(null: float) -> tuple[float, Host]:
        try:
            score, spread, drawn = replicated(_restricted(maximum, problem, request.place, null - request.estimate))
        except ConvergenceError:
            if null == request.null:
                raise
            return 0.0, np.ones(1)  # a null that cannot be fitted is not rejected
        return score / spread, drawn

    with panel.engine.tracker.stage("bootstrap"):
        panel.engine.tracker.portion(0, 1)
        if request.impose_null:
            return request.result(restricted, "score", 1.0, 5)
        _, spread, drawn = replicated(whole)
        return request.result(
            lambda null: ((request.estimate - null) / spread, drawn), "score", spread / request.error, 20
        )


def _restricted(maximum: Maximum, problem: Problem, place: int, shift: float) -> Round:
    """The round of all the regressors at the maximum with one coefficient moved by ``shift`` and held."""
    whole, columns = maximum.round, maximum.round.columns
    along, covariance = np.zeros(len(whole.projection.origin)), whole.plain_root @ whole.plain_root.T
    along[columns] = shift * covariance[place] / covariance[place, place]
    step = Point.off(whole.projection, along, maximum.panel.space.zeros())
    working = replace(whole.working, point=whole.working.point.plus(step))
    working = working if problem.family.is_concave else replace(working, information="guarded")
    free = Newton(maximum.panel, [at for at in columns if at != columns[place]], problem.limits)
    found = free.maximise(free.first_round(working, whole.projection, None), lambda *_: False)[0]
    working = replace(found.working, point=found.working.point.plus(found.step), information=problem.information)
    return replace(maximum.newton.final_round(working, whole), pull=None)  # here the drift of the scores is the test


def _influence(scores: Scores, bread: Host, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    """Each row's lever on the coefficient, and its score."""
    both = shard.backend.xp.asarray(np.c_[bread, scores.contrast])
    return ((tile, rows @ both) for tile, rows in scores.tiles(shard))
