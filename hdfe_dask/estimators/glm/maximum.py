"""A likelihood with fixed effects on a panel: start, climb, drop what is separated, and climb again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.estimators.glm.reached import Reached, Separated
from hdfe_dask.estimators.glm.start import (
    conclusive_regression,
    first_regression,
    from_nearest,
    resumed,
    save_point,
    some_shards,
    starting_point,
    warmed,
)
from hdfe_dask.fitting.collinearity import Basis
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.likelihood.checkpoint import Checkpoint
from hdfe_dask.likelihood.detective import Detective, Undecided
from hdfe_dask.likelihood.families import Likelihood
from hdfe_dask.likelihood.negative_binomial import NegativeBinomial
from hdfe_dask.likelihood.newton import Limits, Newton, Round
from hdfe_dask.likelihood.separation import Separation
from hdfe_dask.likelihood.shape import Shape, with_best_shape
from hdfe_dask.likelihood.working import Point, Working
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.samples import narrowed

Watch = Callable[[Panel, Working, Separation], None]


@dataclass(frozen=True)
class Problem:
    """All that decides the estimates, besides the rows."""

    family: Likelihood
    information: str
    iwls_tol: float
    iwls_maxiter: int
    tolerances: Tolerances
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.iwls_tol, Real) or not 0 < self.iwls_tol < 1:
            raise FormulaError(f"iwls_tol={self.iwls_tol!r} must be a number between 0 and 1, such as 1e-8.")
        if not isinstance(self.iwls_maxiter, Integral) or self.iwls_maxiter < 1:
            raise FormulaError(f"iwls_maxiter={self.iwls_maxiter!r} must be a positive whole number.")

    @property
    def limits(self) -> Limits:
        return Limits(self.iwls_tol, self.iwls_maxiter, self.tolerances.fixef_tol, self.tolerances.fixef_maxiter)


@dataclass(frozen=True)
class Maximum:
    """``panel`` lacks the rows that the ``culprits`` and the effects separate. ``round`` has Newton's weights."""

    panel: Panel
    basis: Basis
    newton: Newton
    round: Round
    culprits: tuple[str, ...]
    separations: tuple[Separated | None, ...] = ()
    shape: Shape | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.panel.design.names[at] for at in self.round.columns)

    @property
    def uncentre(self) -> Host:
        """(k, k) turns coefficients on the centred regressors into the reported ones; only an intercept changes."""
        matrix = np.eye(len(self.round.columns))
        if self.panel.model.has_constant:
            matrix[0] -= (self.round.working.origin + self.panel.design.shift)[self.round.columns]
        return matrix

    @property
    def coefficients(self) -> Host:
        values: Host = self.uncentre @ self.round.working.point.plus(self.round.step).coefficients[self.round.columns]
        return values


def maximise(
    panel: Panel,
    problem: Problem,
    held: Mapping[int, float] | None = None,
    watch: Watch | None = None,
    inner: bool = False,
    near: Reached | None = None,
) -> Maximum:
    """With the coefficients of the columns ``held``, only the effects are estimated.

    ``watch`` sees each separation that is found. An ``inner`` fit is of part of a sample: it keeps the design, and has
    no stages of its own. ``near`` is a maximum to start from.
    """
    stage, culprits, last, separations = panel.engine.tracker.stage, list[str](), None, list[Separated | None]()
    while True:
        basis, newton, first = _begin(panel, problem, held, last, inner, None if last else some_shards(panel), near)
        with stage("maximise", skip=inner):
            detective = Detective(newton, problem.family)
            if problem.checkpoint is not None:
                newton.on_step = partial(save_point, problem.checkpoint, panel)
            try:
                last, is_maximum = newton.maximise(first, detective.finds_on_the_way)
                if is_maximum and not detective.finds_at_the_end(last):
                    shape = None
                    if isinstance(problem.family, NegativeBinomial) and held is None:
                        last, shape = with_best_shape(newton, last)
                    return Maximum(
                        panel, basis, newton, last, tuple(dict.fromkeys(culprits)), tuple(separations), shape
                    )
            except Undecided as stuck:
                raise perfect_prediction(panel, _culprits(panel, basis, problem, stuck.step), is_sure=False) from None
            separation = detective.separation
            assert separation is not None
            culprits += _culprits(panel, basis, problem, separation.point)
            if watch is not None:
                watch(panel, last.working, separation)
            separations += [] if inner else [Separated.of(panel, last.working, separation)]
            before, panel = panel, _without(panel, separation, problem.family, culprits, inner)
            if inner:
                panel.engine.release(before.indexes, (before.plain or before).indexes)
            last = last if panel.design.names == before.design.names and panel.plain is None else None


def without_separated(panel: Panel, problem: Problem, reached: Reached | None, watch: Watch | None) -> Panel:
    """The panel less the rows that its fit found separated. They are looked for again only if they are not known."""
    if (
        reached is None
        or None in reached.separations
        or not (reached.is_for(panel) and reached.before.has_order_of(panel))
    ):
        return maximise(panel, problem, watch=watch, near=reached).panel
    for known in filter(None, reached.separations):
        working, separation = known.on(panel)
        if watch is not None:
            watch(panel, working, separation)
        panel = _without(panel, separation, problem.family, [], inner=False)
    return panel


def restored(panel: Panel, problem: Problem, reached: Reached) -> Maximum | None:
    """The maximum as it was, with no solve. Unless the panel is the very same, one pass measures its deviance."""
    if (found := reached.round_on(panel)) is None:
        return None
    if not reached.before.is_of(panel):
        found = replace(found, totals=panel.reduce("deviance", found.working.totals))
    return Maximum(panel, reached.chosen.on(panel), Newton(panel, found.columns, problem.limits, held=True), found, ())


def held_at(maximum: Maximum) -> Maximum:
    """A maximum as if its coefficients had been held."""
    newton = Newton(maximum.panel, maximum.newton.columns, maximum.newton.limits, held=True)
    working = replace(maximum.round.working, point=maximum.round.working.point.plus(maximum.round.step))
    return replace(maximum, newton=newton, round=newton.final_round(working, maximum.round))


def _begin(
    panel: Panel,
    problem: Problem,
    held: Mapping[int, float] | None,
    last: Round | None,
    inner: bool,
    few: Panel | None,
    near: Reached | None,
) -> tuple[Basis, Newton, Round]:
    """The columns, and a first round: at the ``last`` point, a saved or ``near`` one, a ``few`` shards', or afresh."""
    with panel.engine.tracker.stage("start", steps=6, skip=inner):
        early = few and conclusive_regression(few, problem.family, problem.tolerances, held)
        basis = early or first_regression(panel, problem.family, problem.tolerances)
        working, projection, rotation = starting_point(basis, problem.family, held)
        lessons = None if early or basis.within.solver is None else basis.within.solver.lessons
        newton = Newton(panel, list(basis.kept.exogenous), problem.limits, held is not None, lessons)
        basis = replace(basis, within=replace(basis.within, solver=None))
        if last is not None and last.columns == newton.columns:
            working, projection = replace(last.working, information=working.information), last.projection
        elif saved := problem.checkpoint and resumed(problem.checkpoint, panel, basis, working):
            working, projection, early = saved, replace(projection, origin=saved.origin), None
        elif (near is not None and (first := from_nearest(newton, near, working, projection, rotation))) or (
            few is not None and (first := warmed(newton, few, working, projection, rotation))
        ):
            return basis, newton, first
        if not early:
            return basis, newton, newton.first_round(working, projection, rotation)
    return _begin(panel, problem, held, last, inner, None, None)


def _without(panel: Panel, separation: Separation, family: Likelihood, culprits: list[str], inner: bool) -> Panel:
    others = separation.others(panel)
    panel.engine.release(separation.values)
    try:
        rest = narrowed(panel, others, "separated", same_design=inner)
    except DataError:
        raise perfect_prediction(panel, culprits) from None
    if rest.outcome is not None and rest.outcome.mean in family.bounds:
        raise perfect_prediction(panel, culprits)
    return rest


def _culprits(panel: Panel, basis: Basis, problem: Problem, direction: Point) -> list[str]:
    if basis.within.panel.sample.rows < panel.sample.rows:  # the separated rows may lie in other shards
        basis = first_regression(panel, problem.family, problem.tolerances)
    return involved(basis, direction.coefficients)


def involved(basis: Basis, direction: Host) -> list[str]:
    """The regressors that take part in a direction along which the index changes by about 1."""
    moments, columns = basis.moments, list(basis.kept.exogenous)
    typical = np.abs(direction[columns]) * moments.spread[columns] / np.sqrt(moments.weight)
    least = max(1e-3 * typical.max(initial=0.0), 1e-7)
    return [basis.within.panel.design.names[at] for at, size in zip(columns, typical, strict=True) if size > least]


def perfect_prediction(panel: Panel, culprits: list[str], is_sure: bool = True) -> DataError:
    cause = ", ".join(map(repr, dict.fromkeys(culprits))) or (
        "the fixed effects" if panel.model.effects else "the model"
    )
    doubt = "" if is_sure else " If nothing does, look for extreme values of a regressor, such as a code for missing."
    return DataError(
        f"The outcome {panel.model.formulas[0].outcome.name!r} is predicted perfectly by {cause} (separation), so the "
        f"likelihood has no maximum. Remove what determines the outcome.{doubt}"
    )
