"""What a likelihood fit reports: its variance, its measures of fit, and its notes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError
from hdfe_dask.estimators.glm.maximum import Maximum, Problem
from hdfe_dask.estimators.glm.refits import cluster_jackknife
from hdfe_dask.fitting.report import describe_columns, describe_run, describe_sample, sample_notes
from hdfe_dask.inference.information import classical_root, dispersion, likelihood_variance, with_normal_tests
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance, count_parameters, describe
from hdfe_dask.likelihood.families import Builtin
from hdfe_dask.likelihood.negative_binomial import NegativeBinomial
from hdfe_dask.likelihood.newton import Round
from hdfe_dask.likelihood.null import null_model
from hdfe_dask.likelihood.shape import Shape, best_null_loglik
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.results.record import Record

_FEW_ROWS = 20


def variance_of(maximum: Maximum, problem: Problem, vcov: Vcov) -> tuple[Variance, Round, Host]:
    """The variance, the round whose information it rests on, and a root of the inverse information."""
    panel, sample, size = maximum.panel, maximum.panel.sample, len(maximum.names)
    with panel.engine.tracker.stage("variance", steps=3):
        found, shape = maximum.newton.information_at(maximum.round, problem.information), None
        if isinstance(problem.family, NegativeBinomial) and found.is_definite:
            shape = maximum.shape if found is maximum.round and maximum.shape else Shape.at(maximum.newton, found)
        root = classical_root(panel, found, maximum.uncentre, shape)
        was_cut = sample.dropped.get("separated") or sample.dropped.get("constant_outcome")
        if sample.nobs <= count_parameters(size, sample) and (was_cut or not size):
            note = "The rows that are left are no more than the parameters, so there are no standard errors."
            description = describe("iid", {}, np.inf, vcov.corrections)
            return Variance(np.full((size, size), np.nan), np.inf, description, (note,)), found, root
        if not found.is_definite:
            raise DataError(
                "The information is singular at the estimates, so they have no variance. Remove a regressor that "
                "nearly determines the outcome, or check that the family's likelihood has a maximum."
            )
        if vcov.kind == "CRV3":
            variance = cluster_jackknife(maximum, problem, vcov)
        else:
            variance = likelihood_variance(panel, found, maximum.uncentre, vcov, problem.limits, shape)
    variance = variance.with_shape_apart() if len(variance.matrix) > size else variance
    return with_normal_tests(variance, problem.family), found, root


def measures_of_fit(maximum: Maximum, found: Round, variance: Variance) -> Record:
    panel, sample, family = maximum.panel, maximum.panel.sample, found.working.family
    with panel.engine.tracker.stage("null model"):
        null_deviance, constants = null_model(panel, family)[:2]
        own_null = best_null_loglik(panel, family) if isinstance(family, NegativeBinomial) else None
    deviance, parameters = found.totals.deviance, count_parameters(len(found.columns), sample)
    loglik, null = (family.loglik(value, constants, sample.weight, sample.nobs) for value in (deviance, null_deviance))
    null, shape = null if own_null is None else own_null, maximum.shape
    added, counted = (
        parameters - bool(panel.model.effects or panel.model.has_constant),
        parameters + (family.has_dispersion or shape is not None),
    )
    ratio = max(2 * (loglik - null), 0.0)
    has_ratio = max(loglik, null) < 0 or (null < 0 and not family.has_dispersion)
    return Record(
        loglik=loglik,
        null_loglik=null,
        deviance=deviance,
        null_deviance=null_deviance,
        dispersion=dispersion(panel, found) if family.has_dispersion else np.nan,
        aic=2 * counted - 2 * loglik,
        bic=float(np.log(sample.nobs)) * counted - 2 * loglik,
        pseudo_r2=1 - loglik / null if has_ratio else np.nan,
        adj_pseudo_r2=1 - (loglik - added) / null if has_ratio else np.nan,
        lr=ratio,
        lr_df=added,
        lr_pvalue=float(special.chdtrc(added, ratio)) if added > 0 and not _has_shares(maximum) else np.nan,
        df_resid=sample.nobs - parameters,
        **({} if shape is None else {"theta": shape.theta, "theta_se": float(variance.shape_error)}),
    )


def describe_maximum(runtime: Runtime, maximum: Maximum) -> dict[str, Any]:
    """The fields of a fit that follow from its maximum."""
    panel, basis, newton, (formula,) = maximum.panel, maximum.basis, maximum.newton, maximum.panel.model.formulas
    notes = list(sample_notes(panel))
    if count := panel.sample.dropped.get("separated"):
        cause = " with ".join(filter(None, [", ".join(maximum.culprits), "the fixed effects" * bool(formula.effects)]))
        notes.append(f"Dropped {count:,} separated row{'s' * (count != 1)}, which {cause} would fit perfectly.")
    notes += [] if maximum.shape is None else _shape_notes(panel, maximum.shape)
    if _has_shares(maximum):
        notes.append(
            "The outcome has shares, so this is a quasi-likelihood, and only robust or clustered errors are valid."
        )
    residual = np.sqrt(maximum.round.gain / max(maximum.round.totals.dispersion * panel.sample.rows, 1e-300))
    run = describe_run(runtime, panel, newton.solver, float(residual))
    return {
        "_names": maximum.names,
        "_values": maximum.coefficients,
        "_notes": (*notes, *basis.notes(where="in the other rows " if count else "")),
        "run": Record(run, iterations=len(newton.path), deviances=tuple(newton.path), gain=maximum.round.gain),
        **describe_sample(panel),
        **describe_columns(panel, basis),
    }


def _has_shares(maximum: Maximum) -> bool:
    """The likelihood is then not the outcome's own, and its ratio has no χ² distribution."""
    outcome = maximum.panel.outcome
    return bool(isinstance(maximum.round.working.family, Builtin) and outcome and outcome.has_shares)


def _shape_notes(panel: Panel, shape: Shape) -> list[str]:
    """1/θ over its standard error is the root of the information on log θ."""
    notes, sample = [], panel.sample
    if shape.information * sample.nobs / sample.weight < special.ndtri(0.95) ** 2:
        notes.append("The data show no significant overdispersion, so fepois fits them as well.")
    if sample.nobs < _FEW_ROWS * count_parameters(0, sample):
        notes.append(
            f"With under {_FEW_ROWS} rows for each fixed effect, theta is biased upward and iid errors are too small. "
            "Cluster the errors, or use fepois, which has no such bias."
        )
    return notes
