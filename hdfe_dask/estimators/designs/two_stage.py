"""Gardner's (2021) two stages: fit the untreated rows, and regress what that leaves of all rows on the treatment.

Under weights that are zero on treated rows, the first stage's projection extends to those rows by itself. With Z the
first stage's controls and dummies and X the second's regressors, a row's score is w (X e₂ − Z V e₁), where e₁ is zero
if it is treated and V = (Z′ W₀ Z)⁻¹ Z′ W X. So V takes one more solve, with a column for each coefficient.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.conjugate import Goal
from hdfe_dask.absorb.reweighted import reweighted
from hdfe_dask.absorb.within import Projection, Within
from hdfe_dask.backend import Array, Host, Layout
from hdfe_dask.errors import DataError
from hdfe_dask.estimators.designs.partialling import UNDETERMINED, Partialled
from hdfe_dask.estimators.designs.treatment import Treatment
from hdfe_dask.estimators.designs.two_stage_fit import TwoStageFit
from hdfe_dask.estimators.linear.least_squares import Solution, least_squares
from hdfe_dask.fitting.collinearity import independent_columns
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.fitting.report import describe_columns, describe_run, describe_sample, sample_notes
from hdfe_dask.fitting.staggered import cohort_notes
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.design import Design
from hdfe_dask.inference.meat import Scores
from hdfe_dask.inference.sandwich import sandwich
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.samples import with_formula
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.results.record import Record
from hdfe_dask.shard import Shard, Tile


@dataclass(frozen=True)
class _Stages:
    """Both stages' columns on the same rows."""

    treatment: Treatment
    first: Design
    second: Design
    projection: Projection
    contrast: Host

    def tiles(self, shard: Shard) -> Iterator[tuple[Tile, Layout, Array]]:
        """The second stage's tiles, with the layout of their untreated rows and the first stage's residual columns."""
        layout, untreated = shard.index.layout, 1.0 - self.treatment.on(shard)
        layout = reweighted(shard.backend, layout, untreated if layout.weights is None else untreated * layout.weights)
        first = replace(shard, index=replace(shard.index, layout=layout), columns=self.first)
        for (own, left), tile in zip(
            self.projection.tiles(first), replace(shard, columns=self.second).tiles(), strict=True
        ):
            yield tile, own.layout, left

    def second_stage(self, shard: Shard) -> Iterator[Tile]:
        """With the imputed effects for an outcome, and no fixed effects."""
        contrast = shard.backend.xp.asarray(self.contrast)
        for tile, _, left in self.tiles(shard):
            rows, layout = tile.values if tile.is_copy else tile.values.copy(), tile.layout
            rows[:, self.second.roles[0].outcome] = left @ contrast
            yield Tile(rows, replace(layout, inverse=0.0 * layout.inverse), tile.rows, is_copy=True)

    def right_side(
        self, turn: Host, controls: Host, vanishing: Host, redundancy: ByLevel, shard: Shard
    ) -> tuple[tuple[Host, Host], Array]:
        """Z′ W X by control and by level. And on how many rows each dropped control, or the redundancy, matters."""
        backend, xp, kernels = shard.backend, shard.backend.xp, shard.backend.kernels
        along, doubts = xp.zeros((controls.shape[1], turn.shape[1])), xp.zeros(vanishing.shape[1] + 1)
        sums, spare = xp.zeros((len(shard.index.levels), turn.shape[1])), redundancy.on(shard)
        turn, controls, vanishing = map(xp.asarray, (turn, controls, vanishing))
        for tile, untreated, left in self.tiles(shard):
            rows, weights = tile.values @ turn, tile.layout.weights
            along += (left @ controls).T @ (rows if weights is None else rows * weights[:, None])
            kernels.scatter(rows, weights, untreated.crossing, sums)
            assert untreated.weights is not None
            kernels.scatter(_group_terms(shard, tile, untreated, rows), -untreated.weights, untreated.crossing, sums)
            free = operators.explained(backend, untreated, spare) / UNDETERMINED
            doubts += (xp.abs(xp.concatenate([free, left @ vanishing], axis=1)) > 1).sum(axis=0)
        return (backend.to_host(along), backend.to_host(doubts)), sums

    def scores(
        self, turn: Host, slopes: Host, along: Host, effects: ByLevel | None, shard: Shard
    ) -> Iterator[tuple[Tile, Array]]:
        """Each row's score over its weight, and then a one."""
        backend, xp, own = shard.backend, shard.backend.xp, effects and effects.on(shard)
        turn, slopes, along, contrast = map(xp.asarray, (turn, slopes, along, self.contrast))
        for tile, untreated, left in self.tiles(shard):
            rows, imputed = tile.values @ turn, left @ contrast
            fitted = _group_terms(shard, tile, untreated, rows)
            if own is not None:
                fitted -= operators.explained(backend, untreated, own)
            if self.first.width > 1:
                fitted += left @ along
            assert untreated.weights is not None
            fitted *= (imputed * (untreated.weights > 0))[:, None]
            rows *= (imputed - tile.values @ slopes)[:, None]
            out = xp.ones((len(rows), rows.shape[1] + 1))
            out[:, :-1] = rows - fitted
            yield tile, out


def fit_stages(
    recipe: Recipe, marks: Variable | None, reversible: bool, text: str, runtime: Runtime, panel: Panel
) -> TwoStageFit:
    """The model has the second stage's formula, and then the first's."""
    limits, stage, (second, first) = recipe.tolerances, panel.engine.tracker.stage, panel.model.formulas
    treatment = Treatment.of(panel, marks)
    with stage("treatment", steps=7):
        untreated, compared = treatment.divide(panel)
        cohorts, said = treatment.cohorts(compared, reversible) if marks else (None, cohort_notes(panel))
        # Cohorts keep the roles that they have among all periods.
        later = with_formula(panel if second.staggered else compared, second)
        compared = with_formula(compared, first)
    partialled = Partialled.of(replace(untreated, model=compared.model, design=compared.design), limits)
    within = partialled.basis.within
    stages = _Stages(treatment, compared.design, later.design, within.projection, partialled.contrast)
    with stage("second stage"):
        solution = _second_stage(replace(compared, model=later.model), stages, limits)
    with stage("variance", steps=4):
        variance = sandwich(
            compared, *_sandwich_parts(compared, stages, partialled, solution, limits), recipe.vcov, None
        )
    columns = describe_columns(replace(compared, model=later.model, design=later.design), solution.basis)
    columns["_cohorts"] = cohorts or columns["_cohorts"]
    lost = (
        f"{count - compared.sample.levels[own.key]:,} of {own.label}"
        for own in first.effects
        if (count := panel.sample.levels[own.key]) > compared.sample.levels[own.key]
    )
    notes = [*sample_notes(compared), *(f"Levels with no untreated row: {own}." for own in [", ".join(lost)] if own)]
    return TwoStageFit(
        estimator="did2s",
        formula=text,
        outcome=first.outcome.name,
        _names=tuple(later.design.names[at] for at in solution.columns),
        _values=solution.coefficients,
        _covariance=variance.matrix,
        _degrees=variance.degrees,
        variance=Record(variance.description, gmm=True),
        _variance_notes=variance.notes,
        _notes=(*notes, *said, *partialled.basis.notes(where="in the untreated rows "), *solution.basis.notes()),
        stats=Record(untreated=untreated.sample.nobs),
        run=describe_run(runtime, compared, within.solver, within.residual),
        first_stage=None,
        _source=recipe.source,
        **describe_sample(compared),
        **columns,
    )


def _second_stage(panel: Panel, stages: _Stages, limits: Tolerances) -> Solution:
    (formula,), zeros = panel.model.formulas, np.zeros(stages.second.width)
    plain = replace(
        panel,
        model=replace(panel.model, formulas=(replace(formula, effects=(), intercept=False),)),
        design=replace(stages.second, products=None, origin=zeros),
        sample=replace(panel.sample, levels={}),
        rewrite=stages.second_stage,
    )
    within = Within(plain, zeros, Projection(zeros), None, zeros)
    return least_squares(independent_columns(within, plain.design.roles, limits.collin_tol, limits.fixef_tol)[0])


def _sandwich_parts(
    panel: Panel, stages: _Stages, first: Partialled, second: Solution, limits: Tolerances
) -> tuple[Host, Scores]:
    """In terms of orthonormal regressors."""
    solver, turn, count = first.basis.within.solver, second.regressors, len(second.columns)
    vanishing = first.vanishing / (UNDETERMINED * first.sizes)
    task = partial(stages.right_side, turn, first.orthonormal, vanishing, first.redundancy())
    (along, doubts), right = panel.reduce_by_level("two-stage-sums", task)
    for at in np.flatnonzero(doubts):
        name = stages.first.names[first.dropped[at - 1]] if at else None
        cause, cure = (
            (f"the control {name!r} is collinear there, and not in the treated rows", "Remove that control")
            if name
            else ("they do not connect those rows' units with their periods", "Use fewer effects")
        )
        raise DataError(
            f"The untreated rows cannot predict the outcome of {doubts[at]:,.0f} treated rows: {cause}. {cure}, or "
            "leave the rows out with subset=."
        )
    effects = None if solver is None else solver.solve(right, Goal(np.full(count, limits.fixef_tol), np.ones(count)))[0]
    slopes = -second.contrast * (np.arange(len(turn)) != second.basis.kept.outcome)
    tiles = partial(stages.scores, turn, slopes, first.orthonormal @ along, effects)
    return np.c_[second.root, np.zeros(count)], Scores(tiles, np.eye(count + 1)[-1])


def _group_terms(shard: Shard, tile: Tile, untreated: Layout, rows: Array) -> Array:
    """(n, k) each demeaned group's weighted sum of all its rows, over the weight of its untreated ones."""
    kernels = shard.backend.kernels
    sums = kernels.run_sums(rows, tile.layout.weights, untreated.offsets) * untreated.inverse[:, None]
    return kernels.take(sums, kernels.run_codes(untreated.offsets, len(rows)))
