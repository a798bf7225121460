"""Linear regression on a panel: least squares after projecting off the fixed effects (Frisch-Waugh-Lovell)."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from hdfe_dask.absorb.remembered import Projected
from hdfe_dask.backend import Key
from hdfe_dask.estimators.linear.instruments import first_stages
from hdfe_dask.estimators.linear.jackknife import jackknife
from hdfe_dask.estimators.linear.least_squares import Solution, least_squares
from hdfe_dask.fitting.collinearity import project_and_choose
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.inference.nesting import nested_effects
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance, classical, sandwich
from hdfe_dask.partitioning.panel import Panel


@dataclass(frozen=True)
class Estimated:
    solution: Solution
    variance: Variance
    first_stages: tuple[Estimated, ...]


def solve(panel: Panel, limits: Tolerances, earlier: Projected | None) -> tuple[list[Solution], Projected | None]:
    """Each formula's coefficients, and the effects to start from next time. No column is absorbed twice."""
    bases, projected = project_and_choose(panel, limits, earlier, has_stages=True)
    return list(map(least_squares, bases)), projected


def estimate(solutions: list[Solution], recipe: Recipe) -> list[Estimated]:
    panel, steps = solutions[0].basis.within.panel, 1 + sum(1 + len(own.basis.kept.endogenous) for own in solutions)
    with panel.engine.tracker.stage("variance", steps):
        nested = nested_effects(panel, [cluster.key for cluster in recipe.vcov.clusters])
        return [_with_variance(solution, recipe, nested) for solution in solutions]


def clustered_variance(solution: Solution, vcov: Vcov) -> Variance:
    panel = solution.basis.within.panel
    nested = nested_effects(panel, [cluster.key for cluster in vcov.clusters])
    return sandwich(panel, *solution.sandwich_parts(), vcov, nested)


def _with_variance(solution: Solution, recipe: Recipe, nested: Collection[Key]) -> Estimated:
    panel, vcov = solution.basis.within.panel, recipe.vcov
    if vcov.kind == "iid":
        variance = classical(panel.sample, solution.classical_root @ solution.classical_root.T, vcov.corrections)
    elif vcov.kind == "CRV3":
        variance = jackknife(solution, vcov, nested, recipe.tolerances)
    else:
        variance = sandwich(panel, *solution.sandwich_parts(), vcov, nested)
    stages = (_with_variance(least_squares(basis), recipe, nested) for basis in first_stages(solution.basis))
    return Estimated(solution, variance, tuple(stages))
