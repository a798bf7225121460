"""Generalised linear models, and any other likelihood of one index, with any number of fixed effects."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, overload

from hdfe_dask.errors import FormulaError, require_choice, require_column
from hdfe_dask.estimators.glm.fit import GlmFit, fit_likelihood, refuse_linear_variance
from hdfe_dask.estimators.glm.maximum import Problem
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.models import checkpointed, fit_each, formulas_of, split_column
from hdfe_dask.fitting.options import Count, Formulas, Glm, Keywords, Variance
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.fitting.saving import Models
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.parse import parse_offset
from hdfe_dask.inference.options import Corrections, Vcov
from hdfe_dask.keywords import checked
from hdfe_dask.likelihood.custom import Family, likelihood_of
from hdfe_dask.likelihood.families import Builtin


@overload
def feglm(fml: str, data: Any, family: str | Family, vcov: Variance = ..., **options: Unpack[Glm]) -> GlmFit: ...
@overload
def feglm(
    fml: Formulas, data: Any, family: str | Family, vcov: Variance = ..., **options: Unpack[Glm]
) -> Models[GlmFit]: ...
@overload
def feglm(
    fml: str | Formulas, data: Any, family: str | Family, vcov: Variance = ..., *, split: str, **options: Unpack[Glm]
) -> Models[GlmFit]: ...
@overload
def feglm(
    fml: str | Formulas, data: Any, family: str | Family, vcov: Variance = ..., *, fsplit: str, **options: Unpack[Glm]
) -> Models[GlmFit]: ...
@checked()
def feglm(
    fml: str | Formulas,
    data: Any,
    family: str | Family,
    vcov: Variance = "iid",
    *,
    vcov_kwargs: Keywords = None,
    offset: str | None = None,
    information: str = "expected",
    iwls_tol: float = 1e-8,
    iwls_maxiter: int = 50,
    checkpoint: str | os.PathLike[str] | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    ssc: Corrections | None = None,
    fixef_rm: str = "singleton",
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    collin_tol: float = 1e-9,
    split: str | None = None,
    fsplit: str | None = None,
    subset: str | None = None,
    panel_id: Sequence[str] | str | None = None,
    time_step: str | float | None = None,
    context: Mapping[str, Any] | int | None = None,
    client: Any = None,
    device: str | None = None,
    memory_limit: str | int | None = None,
    precision: str | None = None,
    progress: Any = None,
) -> GlmFit | Models[GlmFit]:
    """Fit a model with fixed effects by maximum likelihood. Arguments that are not listed here are those of `feols`.

    Args:
        family: ``"logit"``, ``"probit"``, ``"cloglog"``, ``"poisson"``, ``"gaussian"``, ``"gamma"`` or
            ``"inverse_gaussian"`` (these two with a log link), ``"negbin"`` or a `Family`. The first three take shares
            between 0 and 1 too.
        offset: a column, or an expression such as ``"log(population)"``, that enters the index with coefficient 1.
        information: ``"expected"`` or ``"observed"``, for the variance. A `Family` always uses the observed.
        iwls_tol: stop when the next step would gain less than this, which leaves each estimate within its square
            root of a standard error of the maximum.
        iwls_maxiter: the limit of Newton's iterations.
        checkpoint: a path or URL that each iteration is saved to, and that the fit resumes from if it exists.
    """
    require_choice("weights_type", weights_type, ["aweights", "fweights"])
    require_choice("information", information, ["expected", "observed"])
    require_column(weights=weights, offset=offset)
    rows = {"subset": subset, "panel_id": panel_id, "time_step": time_step, "context": context}
    where = {"client": client, "device": device, "memory_limit": memory_limit, "precision": precision}
    given = Given.of(data, [fml, vcov, vcov_kwargs, weights, offset, split, fsplit], **rows, **where, progress=progress)
    formulas, several = formulas_of(fml, given)
    if any(formula.endogenous for formula in formulas):
        raise FormulaError(
            "Instruments need a linear model. Use feols, or add the first stage's residual as a regressor."
        )
    tolerances, likelihood = Tolerances(fixef_rm, fixef_tol, fixef_maxiter, collin_tol), likelihood_of(family)
    problem = Problem(
        likelihood, information if isinstance(likelihood, Builtin) else "observed", iwls_tol, iwls_maxiter, tolerances
    )
    model = Model(
        tuple(replace(formula, offset=parse_offset(offset, given.scope.constants)) for formula in formulas),
        weights,
        frequency=weights is not None and weights_type == "fweights",
        split=split_column(split, fsplit),
        support=likelihood.support,
    )
    recipe = Recipe.of(given, model, Vcov.parse(vcov, ssc, vcov_kwargs, given.scope.panel_id), tolerances)
    refuse_linear_variance(recipe.vcov)
    with checkpointed(checkpoint, recipe, likelihood.name) as kept:
        return fit_each(
            recipe, partial(fit_likelihood, replace(problem, checkpoint=kept), offset), several, fsplit is not None
        )


@overload
def fepois(fml: str, data: Any, vcov: Variance = ..., **options: Unpack[Glm]) -> GlmFit: ...
@overload
def fepois(fml: Formulas, data: Any, vcov: Variance = ..., **options: Unpack[Glm]) -> Models[GlmFit]: ...
@overload
def fepois(
    fml: str | Formulas, data: Any, vcov: Variance = ..., *, split: str, **options: Unpack[Glm]
) -> Models[GlmFit]: ...
@overload
def fepois(
    fml: str | Formulas, data: Any, vcov: Variance = ..., *, fsplit: str, **options: Unpack[Glm]
) -> Models[GlmFit]: ...
@checked(*list(inspect.signature(feglm).parameters)[4:])
def fepois(fml: str | Formulas, data: Any, vcov: Variance = "iid", **options: Any) -> GlmFit | Models[GlmFit]:
    """Poisson (pseudo-)maximum likelihood, for any outcome that is not negative. The options are those of `feglm`."""
    return feglm(fml, data, "poisson", vcov, **options)


@overload
def fenegbin(fml: str, data: Any, vcov: Variance = ..., **options: Unpack[Count]) -> GlmFit: ...
@overload
def fenegbin(fml: Formulas, data: Any, vcov: Variance = ..., **options: Unpack[Count]) -> Models[GlmFit]: ...
@overload
def fenegbin(
    fml: str | Formulas, data: Any, vcov: Variance = ..., *, split: str, **options: Unpack[Count]
) -> Models[GlmFit]: ...
@overload
def fenegbin(
    fml: str | Formulas, data: Any, vcov: Variance = ..., *, fsplit: str, **options: Unpack[Count]
) -> Models[GlmFit]: ...
@checked(*(name for name in list(inspect.signature(feglm).parameters)[4:] if name != "information"))
def fenegbin(fml: str | Formulas, data: Any, vcov: Variance = "iid", **options: Any) -> GlmFit | Models[GlmFit]:
    """The negative binomial with variance μ + μ²/θ. ``stats`` has ``theta``, and the options are those of `feglm`.

    Raises:
        DataError: also if the data show no overdispersion, so that θ is infinite and the model is that of `fepois`.
    """
    return feglm(fml, data, "negbin", vcov, **options)
