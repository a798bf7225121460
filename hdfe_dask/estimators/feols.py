"""Linear regression with any number of fixed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.absorb.within import absorb
from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, FormulaError, require_choice
from hdfe_dask.estimators.collinearity import independent_columns
from hdfe_dask.estimators.least_squares import least_squares
from hdfe_dask.estimators.recipe import Recipe, Tolerances, changed_error
from hdfe_dask.estimators.report import describe_run, describe_sample, sample_notes
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.parse import parse_formula
from hdfe_dask.inference.options import Corrections, Vcov
from hdfe_dask.inference.sandwich import Variance, classical, sandwich
from hdfe_dask.partitioning.panel import Panel, Sample
from hdfe_dask.reduce.runtime import Runtime, Settings
from hdfe_dask.results.fit import Fit
from hdfe_dask.sources import open_source


def feols(
    fml: str,
    data: Any,
    vcov: str | dict[str, str] = "iid",
    *,
    weights: str | None = None,
    weights_type: str = "aweights",
    ssc: Corrections | None = None,
    fixef_rm: str = "singleton",
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    collin_tol: float = 1e-9,
    client: Any = None,
    device: str | None = None,
    memory_limit: str | int | None = None,
    precision: str | None = None,
    progress: Any = None,
) -> LinearFit:
    """Fit a linear model with fixed effects by least squares.

    Args:
        fml: ``"y ~ x1 + x2 | worker + firm^year"``.
        data: a path, folder, glob, URL or list of them (Parquet or CSV), or a pandas, Polars, Arrow or Dask table.
        vcov: ``"iid"``, ``"hetero"``, or ``{"CRV1": "firm + year"}`` for clustered errors.
        weights: the name of a column of weights.
        weights_type: ``"aweights"`` (analytic) or ``"fweights"`` (each row stands for that many).
        ssc: small-sample corrections, from `ssc`.
        fixef_rm: ``"singleton"`` drops rows that are alone on a level, repeatedly; ``"none"`` keeps them.
        fixef_tol: the error allowed in absorbing the effects, relative to each column.
        fixef_maxiter: the solver's limit of iterations.
        collin_tol: a regressor is dropped when no more than this share of its norm is left unexplained.
        client: a Dask ``Client`` or a scheduler's address. By default the current client, else threads.
        device: ``"auto"``, ``"cpu"`` or ``"cuda"``.
        memory_limit: such as ``"2GB"``, for the whole process. By default it may take half of what is free.
        precision: ``"float64"``, or ``"float32"`` to store rows in half the space.
        progress: ``"auto"``, True, False, or a function that takes each `ProgressEvent`.

    Raises:
        FormulaError, DataError, ConvergenceError, DeviceError: each names the cause and the cure.
    """
    require_choice("weights_type", weights_type, ["aweights", "fweights"])
    if not isinstance(weights, (str, type(None))):
        raise FormulaError(f"weights must be the name of a column, not a {type(weights).__name__}.")
    model = Model(parse_formula(fml), weights, frequency=weights is not None and weights_type == "fweights")
    variance = Vcov.parse(vcov, ssc)
    tolerances = Tolerances(fixef_rm, fixef_tol, fixef_maxiter, collin_tol)
    settings = Settings(client, device, memory_limit, precision, progress).resolved()
    recipe = Recipe(open_source(data), model, variance, tolerances, settings)
    return recipe.run(partial(_fit, recipe))


def _fit(recipe: Recipe, runtime: Runtime, panel: Panel) -> LinearFit:
    """Least squares after projecting off the fixed effects (Frisch-Waugh-Lovell)."""
    limits, vcov = recipe.tolerances, recipe.vcov
    stage = runtime.engine.tracker.stage
    with stage("absorb", steps=5):
        within = absorb(panel, limits.fixef_tol, limits.fixef_maxiter)
    with stage("solve"):
        basis = independent_columns(within, limits.collin_tol, limits.fixef_tol)
        solution = least_squares(basis)
    with stage("variance", steps=2):
        if vcov.kind == "iid":
            variance = classical(panel.sample, solution.classical, vcov.corrections)
        else:
            variance = sandwich(panel, solution.bread, solution.scores, vcov)
    names = tuple(panel.design.names[at] for at in basis.kept)
    return LinearFit(
        estimator="feols",
        _names=names,
        _values=solution.coefficients,
        _collinear=tuple(name for name in panel.design.names[:-1] if name not in names),
        _notes=(*sample_notes(panel), *basis.notes),
        stats=solution.stats,
        run=describe_run(runtime, basis.within),
        _recipe=recipe,
        _sample=panel.sample,
        _classical=solution.classical,
        _fingerprint=np.stack([basis.moments.mean, basis.moments.spread]),
        **describe_sample(panel),
        **_variance_fields(variance),
    )


@dataclass(frozen=True, eq=False, repr=False)
class LinearFit(Fit):
    """What `feols` returns."""

    _recipe: Recipe
    _sample: Sample
    _classical: Host
    _fingerprint: Host

    def with_vcov(self, vcov: str | dict[str, str], *, ssc: Corrections | None = None) -> LinearFit:
        """A new fit with the same estimates and another variance. All but ``"iid"`` read the rows again."""
        recipe = self._recipe.for_vcov(Vcov.parse(vcov, ssc or self._recipe.vcov.corrections))
        if recipe.vcov.kind == "iid":
            variance = classical(self._sample, self._classical, recipe.vcov.corrections)
            return replace(self, _recipe=recipe, **_variance_fields(variance))
        recipe.check_unchanged()
        again = recipe.run(partial(_fit, recipe))
        if again.nobs < self.nobs and again.dropped.missing > self.dropped.missing and recipe.vcov.clusters:
            raise DataError(
                f"The clusters are missing in rows that this fit used, so its sample cannot be kept. Fit the model "
                f"again with vcov={vcov!r}, which drops those rows."
            )
        if not self._matches(again):
            raise changed_error()
        return replace(again, _values=self._values, stats=self.stats, dropped=self.dropped, _notes=self._notes)

    def _matches(self, other: LinearFit) -> bool:
        """Whether two fits saw the same rows, as far as their moments and estimates tell."""
        if (other._sample.rows, other._names, other._fingerprint.shape) != (
            self._sample.rows,
            self._names,
            self._fingerprint.shape,
        ):
            return False
        limits = self._recipe.tolerances
        noise = 1e-5 if self.run.precision == "float32" else 1e-10
        mean, spread = self._fingerprint
        scale = np.stack([np.abs(mean) * 1e-3 + spread / self._sample.weight**0.5, spread + np.abs(mean) * 1e-3])
        reach = np.abs(self._values) + np.sqrt(np.diag(self._classical) * self.nobs)
        return bool(
            (np.abs(other._fingerprint - self._fingerprint) <= noise * scale).all()
            and (np.abs(other._values - self._values) <= max(10 * limits.fixef_tol, noise) * reach).all()
        )


def _variance_fields(variance: Variance) -> dict[str, Any]:
    return {
        "_covariance": variance.matrix,
        "_degrees": variance.degrees,
        "variance": variance.description,
        "_variance_notes": variance.notes,
    }
