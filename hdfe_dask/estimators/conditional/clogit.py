"""The conditional fixed-effects logit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, overload

from hdfe_dask.errors import FormulaError, require_choice, require_column
from hdfe_dask.estimators.conditional.fit import ConditionalFit, conditional_vcov, fit_conditional
from hdfe_dask.estimators.conditional.likelihood import METHODS
from hdfe_dask.estimators.glm.maximum import Problem
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.models import checkpointed, fit_each, formulas_of, split_column
from hdfe_dask.fitting.options import Conditional, Formulas, Variance
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.fitting.saving import Models
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.parse import Formula, parse_offset
from hdfe_dask.inference.options import Corrections, Vcov
from hdfe_dask.keywords import checked
from hdfe_dask.likelihood.families import Builtin


@overload
def clogit(fml: str, data: Any, vcov: Variance = ..., **options: Unpack[Conditional]) -> ConditionalFit: ...
@overload
def clogit(
    fml: Formulas, data: Any, vcov: Variance = ..., **options: Unpack[Conditional]
) -> Models[ConditionalFit]: ...
@overload
def clogit(
    fml: str | Formulas, data: Any, vcov: Variance = ..., *, split: str, **options: Unpack[Conditional]
) -> Models[ConditionalFit]: ...
@overload
def clogit(
    fml: str | Formulas, data: Any, vcov: Variance = ..., *, fsplit: str, **options: Unpack[Conditional]
) -> Models[ConditionalFit]: ...
@checked()
def clogit(
    fml: str | Formulas,
    data: Any,
    vcov: Variance = "iid",
    *,
    method: str = "exact",
    offset: str | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    ssc: Corrections | None = None,
    iwls_tol: float = 1e-8,
    iwls_maxiter: int = 50,
    checkpoint: str | os.PathLike[str] | None = None,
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
) -> ConditionalFit | Models[ConditionalFit]:
    """Fit a logit given each group's number of successes. Arguments that are not listed here are those of `feglm`.

    Args:
        fml: ``"y ~ x1 + x2 | group"``.
        vcov: ``"iid"``, ``"hetero"`` (robust by group), or clusters that nest the groups.
        method: ``"exact"``, or the approximation of ``"efron"`` or ``"breslow"``.
        weights: a column that is constant within each group. Frequency weights count copies of the group.
    """
    require_choice("method", method, METHODS)
    require_choice("weights_type", weights_type, ["aweights", "fweights"])
    require_column(weights=weights, offset=offset)
    rows = {"subset": subset, "panel_id": panel_id, "time_step": time_step, "context": context}
    where = {"client": client, "device": device, "memory_limit": memory_limit, "precision": precision}
    given = Given.of(data, [fml, vcov, weights, offset, split, fsplit], **rows, **where, progress=progress)
    formulas, several = formulas_of(fml, given)
    for formula in formulas:
        _check(formula, formulas[0])
    tolerances = Tolerances("none", 1e-8, 10_000, collin_tol)
    problem = Problem(Builtin("logit"), "observed", iwls_tol, iwls_maxiter, tolerances)
    model = Model(
        tuple(replace(formula, offset=parse_offset(offset, given.scope.constants)) for formula in formulas),
        weights,
        frequency=weights is not None and weights_type == "fweights",
        split=split_column(split, fsplit),
        support="binary",
        keeps_successes=method != "exact",
        whole=formulas[0].effects[0].key,
    )
    recipe = Recipe.of(given, model, Vcov.parse(conditional_vcov(vcov), ssc), tolerances)
    with checkpointed(checkpoint, recipe, f"clogit {method}") as kept:
        return fit_each(
            recipe,
            partial(fit_conditional, method, replace(problem, checkpoint=kept), offset),
            several,
            fsplit is not None,
        )


def _check(formula: Formula, first: Formula) -> None:
    formula.refuse_staggered("clogit")
    if len(formula.effects) > 1:
        group, other = (effect.label for effect in formula.effects[:2])
        raise FormulaError(
            f"A conditional logit removes one effect. Keep {group} after the bar, and write C({other}) among "
            "the regressors."
        )
    if (
        not formula.effects
        or formula.effects != first.effects
        or formula.slopes
        or formula.endogenous
        or not formula.terms
    ):
        raise FormulaError(
            "A conditional logit needs regressors and one group, with no slopes or instruments, as in 'y ~ x | person'."
        )
