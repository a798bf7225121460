"""Linear regression on a panel: least squares after projecting off the fixed effects (Frisch-Waugh-Lovell)."""

from __future__ import annotations

from dataclasses import dataclass

from hdfe_dask.absorb.remembered import Projected
from hdfe_dask.estimators.linear.bias_reduced import bias_reduced
from hdfe_dask.estimators.linear.instruments import first_stages, reduced_form
from hdfe_dask.estimators.linear.jackknife import jackknife
from hdfe_dask.estimators.linear.least_squares import Solution, least_squares
from hdfe_dask.fitting.collinearity import project_and_choose
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance, classical, sandwich
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.results.reduced_form import ReducedForm


@dataclass(frozen=True)
class Estimated:
    solution: Solution
    variance: Variance
    first_stages: tuple[Estimated, ...]
    reduced_form: ReducedForm | None


def solve(panel: Panel, limits: Tolerances, earlier: Projected | None) -> tuple[list[Solution], Projected | None]:
    """Each formula's coefficients, and the effects to start from next time. No column is absorbed twice."""
    bases, projected = project_and_choose(panel, limits, earlier, has_stages=True)
    return list(map(least_squares, bases)), projected


def estimate(solutions: list[Solution], recipe: Recipe) -> list[Estimated]:
    panel, steps = solutions[0].basis.within.panel, 1 + sum(1 + 2 * len(own.basis.kept.endogenous) for own in solutions)
    with panel.engine.tracker.stage("variance", steps):
        return [_with_variance(solution, recipe.vcov, recipe.tolerances) for solution in solutions]


def variance_of(solution: Solution, vcov: Vcov, limits: Tolerances) -> Variance:
    panel = solution.basis.within.panel
    if vcov.kind == "iid":
        return classical(panel.sample, solution.classical_root @ solution.classical_root.T, vcov.corrections)
    if vcov.kind in ("CR2", "CRV3"):
        return (bias_reduced if vcov.kind == "CR2" else jackknife)(solution, vcov, limits)
    return sandwich(panel, *solution.sandwich_parts(), vcov, solution.design(limits))


def _with_variance(solution: Solution, vcov: Vcov, limits: Tolerances) -> Estimated:
    variance = variance_of(solution, vcov, limits)
    vcov, stages = vcov.as_in(variance.description), list(map(least_squares, first_stages(solution.basis)))
    reduced = reduced_form(solution, vcov, stages[0].design(limits)) if stages else None
    return Estimated(solution, variance, tuple(_with_variance(own, vcov, limits) for own in stages), reduced)
