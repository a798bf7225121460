"""The conditional logit on a panel whose groups are whole: Newton's method on orthonormal regressors."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from hdfe_dask.absorb.remembered import Numbering, column_identities
from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError
from hdfe_dask.estimators.conditional.likelihood import Conditional, Workload
from hdfe_dask.estimators.glm.maximum import Problem, involved, perfect_prediction
from hdfe_dask.fitting.collinearity import Basis, Chosen, project_and_choose
from hdfe_dask.fitting.jackknife import comparable, variance_of_refits, without_each
from hdfe_dask.inference.meat import Scores
from hdfe_dask.inference.nesting import nested_effects
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance, describe, sandwich
from hdfe_dask.likelihood.cholesky import inverse_root
from hdfe_dask.likelihood.newton import not_converged
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.samples import narrowed


@dataclass(frozen=True)
class ConditionalMaximum:
    """``root`` root′ is the inverse information of the ``likelihood``'s regressors. ``path`` starts at β = 0."""

    basis: Basis
    likelihood: Conditional
    root: Host
    path: list[float]
    gain: float
    groups: float

    @property
    def to_reported(self) -> Host:
        return self.likelihood.columns[list(self.basis.kept.exogenous)]

    @property
    def coefficients(self) -> Host:
        values: Host = self.to_reported @ self.likelihood.coefficients
        return values

    @property
    def classical_root(self) -> Host:
        root: Host = self.to_reported @ self.root
        return root


@dataclass(frozen=True)
class Attained:
    """A `ConditionalMaximum` that needs no engine."""

    numbering: Numbering
    columns: tuple[Hashable, ...]
    chosen: Chosen
    fields: dict[str, Any]

    @staticmethod
    def of(panel: Panel, found: ConditionalMaximum) -> Attained:
        fields = {name: value for name, value in vars(found).items() if name != "basis"}
        return Attained(Numbering.of(panel), column_identities(panel), Chosen.of(found.basis), fields)

    def on(self, panel: Panel) -> ConditionalMaximum | None:
        """Unless the panel is the very same, one pass measures its log-likelihood."""
        if self.columns != column_identities(panel):
            return None
        found = ConditionalMaximum(self.chosen.on(panel), **self.fields)
        if self.numbering.is_of(panel):
            return found
        return replace(found, path=[Workload.of(panel, found.likelihood.method).reduce(panel, found.likelihood)[0]])


def maximise_conditional(panel: Panel, method: str, problem: Problem, inner: bool = False) -> ConditionalMaximum:
    tracker, limits, sample = panel.engine.tracker, problem.tolerances, panel.sample
    with tracker.stage("start", steps=4, skip=inner):
        workload = Workload.of(panel, method)
        (basis,), _ = project_and_choose(panel, limits)
        likelihood = _at_zero(basis, method)
    with tracker.stage("maximise", skip=inner):
        target = problem.iwls_tol * min(1.0, 1e-6 * sample.rows) * sample.weight / sample.rows
        (loglik, gradient, information), path, radius = workload.reduce(panel, likelihood), list[float](), 5.0
        if problem.checkpoint is not None and (saved := problem.checkpoint.load(panel.design.names)) is not None:
            kept, path = list(basis.kept.exogenous), [loglik]
            likelihood = replace(
                likelihood, coefficients=solve_triangular(likelihood.columns[kept], saved["coefficients"][kept])
            )
            loglik, gradient, information = workload.reduce(panel, likelihood)
        while True:
            root, is_definite = inverse_root(information)
            step = root @ (root.T @ gradient)
            gain, is_last = float(step @ gradient), len(path) + 1 >= problem.iwls_maxiter
            path.append(loglik)
            tracker.round(len(path), (gain / sample.weight) ** 0.5, 1.0 if gain <= target else 1 - 0.6 ** len(path))
            if gain <= target or is_last:
                break
            # A step's norm is the root mean square of what it adds to the index.
            length, radius = min(1.0, radius / float(np.linalg.norm(step))), 2 * radius
            for _ in range(60):
                trial = replace(likelihood, coefficients=likelihood.coefficients + length * step)
                found = workload.reduce(panel, trial)
                if found[0] >= loglik - 1e-12 * (abs(loglik) + sample.weight):
                    break
                length /= 2
            else:
                raise not_converged([-2 * value for value in path], is_last=False)
            likelihood, (loglik, gradient, information) = trial, found
            if problem.checkpoint is not None:
                problem.checkpoint.save(panel.design.names, coefficients=likelihood.columns @ likelihood.coefficients)
        if gain < 1e5 * target:
            _refuse_separation(basis, replace(likelihood, coefficients=step), root, is_definite)
        if gain > target:
            raise not_converged([-2 * value for value in path], is_last=True)
    likelihood = replace(likelihood, coefficients=likelihood.coefficients + step)
    return ConditionalMaximum(basis, likelihood, root, path, gain, workload.groups)


def conditional_variance(panel: Panel, found: ConditionalMaximum, problem: Problem, vcov: Vcov) -> Variance:
    """The inverse information; or a sandwich by group or cluster, whose only factor is G/(G − 1)."""
    corrections, bread = vcov.corrections, found.to_reported @ found.root @ found.root.T
    if vcov.kind == "iid":
        return Variance(found.classical_root @ found.classical_root.T, np.inf, describe("iid", {}, np.inf, corrections))
    by_copies = vcov.kind == "hetero" and panel.model.frequency
    with panel.engine.tracker.stage("variance"):
        if vcov.kind == "CRV3":
            variance = _jackknife(panel, found, problem, vcov)
        else:
            own = replace(corrections, k_adj=False, k_fixef="none", G_adj=corrections.G_adj and not by_copies)
            scores = Scores(partial(found.likelihood.scores, by_copies), np.eye(len(bread) + 1)[-1])
            clusters = Vcov("CRV1", vcov.clusters or panel.model.effects, own)
            variance = sandwich(panel, np.c_[bread, np.zeros(len(bread))], scores, clusters, None)
    factor = found.groups / (found.groups - 1) if by_copies and corrections.G_adj else 1.0
    description = describe(vcov.kind, variance.description.clusters, np.inf, corrections)
    return Variance(factor * variance.matrix, np.inf, description, variance.notes, variance.parts)


def require_nested(panel: Panel, vcov: Vcov) -> None:
    (group,) = panel.model.effects
    for cluster in (cluster for cluster in vcov.clusters if group.key not in nested_effects(panel, [cluster.key])):
        raise DataError(
            f"The clusters of {cluster.label!r} split some groups of {group.label!r}, whose rows share one likelihood. "
            f"Cluster by {group.label!r}, or by something that is constant within it."
        )


def _at_zero(basis: Basis, method: str) -> Conditional:
    columns, roles = list(basis.kept.exogenous), basis.roles
    if not columns:
        raise DataError(
            f"No regressor varies within the groups that are left ({', '.join(basis.collinear)}). Add one that does."
        )
    orthonormal = np.zeros((basis.within.panel.design.width, len(columns)))
    orthonormal[columns] = (
        solve_triangular(basis.moments.triangle(columns), np.eye(len(columns))) * basis.moments.weight**0.5
    )
    return Conditional(method, orthonormal, roles.outcome, roles.offset, np.zeros(len(columns)))


def _refuse_separation(basis: Basis, step: Conditional, root: Host, is_definite: bool) -> None:
    """A step that gains nothing and still moves some row's index far is heading for infinity."""
    panel, length = basis.within.panel, float(np.linalg.norm(step.coefficients))
    if not is_definite or np.linalg.norm(root) > 1e9:
        flattest = np.linalg.svd(root)[0][:, 0]
        raise perfect_prediction(panel, involved(basis, step.columns @ flattest))
    if (
        length * panel.sample.rows**0.5 > 1e-3
        and max(panel.engine.collect("reach", *panel.on_shards(step.reach))) > 0.1
    ):
        raise perfect_prediction(panel, involved(basis, step.columns @ step.coefficients))


def _jackknife(panel: Panel, whole: ConditionalMaximum, problem: Problem, vcov: Vcov) -> Variance:
    columns, fits = list(whole.basis.kept.exogenous), []
    for indexes in without_each(panel, vcov.clusters[0].key, "the model is not linear"):
        rest = narrowed(panel, indexes, "left_out", same_design=True)
        found = maximise_conditional(rest, whole.likelihood.method, problem, inner=True)
        fits.append(comparable(found.basis, found.coefficients, columns))
        panel.engine.release(rest.indexes)
    return variance_of_refits(fits, whole.coefficients, [panel.design.names[at] for at in columns], vcov)
