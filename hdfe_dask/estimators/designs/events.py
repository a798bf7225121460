"""Difference in differences with staggered adoption."""

from __future__ import annotations

import keyword
from dataclasses import replace
from functools import partial
from typing import Any

from hdfe_dask.errors import DataError, FormulaError, require_choice, require_column
from hdfe_dask.estimators.designs.partialling import require_plain
from hdfe_dask.estimators.designs.treatment import Treatment, possible_times
from hdfe_dask.estimators.designs.two_stage import fit_stages
from hdfe_dask.estimators.designs.two_stage_fit import TwoStageFit
from hdfe_dask.estimators.linear.feols import feols
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.nodes import Column, inputs
from hdfe_dask.formula.parse import parse_formula
from hdfe_dask.formula.syntax import split
from hdfe_dask.inference.options import Vcov, ssc
from hdfe_dask.keywords import ROWS, WHERE, checked
from hdfe_dask.results.fit import Fit

_SOLVER = ("fixef_tol", "fixef_maxiter", "collin_tol")


@checked(*_SOLVER, *ROWS, *WHERE)
def did2s(
    data: Any,
    yname: str,
    first_stage: str,
    second_stage: str,
    treatment: str,
    cluster: str,
    weights: str | None = None,
    *,
    reversible: bool = False,
    **options: Any,
) -> TwoStageFit:
    """Gardner's (2021) two-stage estimator, with its GMM variance.

    Args:
        data: as for `feols`.
        yname: the outcome.
        first_stage: what explains the untreated rows, as in ``"~ controls | unit + year"`` or ``"~ 0 | unit + year"``.
        second_stage: what explains the rest, with no intercept: ``"~ treated"``, or ``"~ i(since, ref=[-1, np.inf])"``.
        treatment: a column that is 1 on treated rows, and 0 on the others.
        cluster: a column, or several joined by ``+``.
        weights: a column or an expression.
        reversible: allow a treatment that switches off, if its effect ends with it.
        options: those of `feols` for the solver, for which rows are used, and for where it runs.
    """
    _require_text(yname=yname, first_stage=first_stage, second_stage=second_stage, treatment=treatment, cluster=cluster)
    return _two_stage(data, yname, first_stage, second_stage, treatment, cluster, weights, reversible, **options)


@checked(*_SOLVER, *ROWS, *WHERE)
def event_study(
    data: Any,
    yname: str,
    idname: str,
    tname: str,
    gname: str,
    xfml: str | None = None,
    cluster: str | None = None,
    estimator: str = "twfe",
    att: bool = True,
    *,
    weights: str | None = None,
    **options: Any,
) -> Fit:
    """An event study in one call.

    Args:
        data: as for `feols`.
        yname: the outcome; ``idname`` is the unit, and ``tname`` the period.
        gname: the unit's first period of treatment, or if it is never treated a value outside the periods, such as 0.
        xfml: controls, as in ``"x1 + x2"``.
        cluster: by default the unit.
        estimator: ``"twfe"`` (plain two-way effects), ``"did2s"``, or ``"saturated"`` (Sun and Abraham).
        att: one average effect; or if False, one for each period since treatment.
        weights: a column or an expression.
        options: as for `did2s`.
    """
    _require_text(yname=yname, idname=idname, tname=tname, gname=gname)
    require_column(xfml=xfml, cluster=cluster)
    require_choice("estimator", estimator, ["twfe", "did2s", "saturated"])
    if att not in (True, False):
        raise FormulaError("att must be True or False.")
    y, unit, time, cohort = map(_written, (yname, idname, tname, gname))
    pool = "" if estimator == "saturated" else f", pool={'att' if att else 'period'!r}"
    term, controls, cluster = f"sunab({cohort}, {time}{pool})", _right_side(xfml or ""), cluster or unit
    if estimator == "did2s":
        return _two_stage(
            data, yname, f"{controls or 0} | {unit} + {time}", term, None, cluster, weights, False, **options
        )
    formula = f"{y} ~ {' + '.join(filter(None, [term, controls]))} | {unit} + {time}"
    fit: Fit = feols(formula, data, {"CRV1": cluster}, weights=weights, **options)
    return fit.aggregate("att") if att and not pool else fit


def _two_stage(
    data: Any,
    yname: str,
    first_stage: str,
    second_stage: str,
    treatment: str | None,
    cluster: str,
    weights: str | None,
    reversible: bool,
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    collin_tol: float = 1e-9,
    **where: Any,
) -> TwoStageFit:
    """Without a ``treatment``, that of the second stage's cohorts."""
    require_column(weights=weights)
    given = Given.of(data, [yname, first_stage, second_stage, treatment, cluster, weights], **where)
    texts = [f"{_written(yname)} ~ {_right_side(own)}" for own in (first_stage, second_stage)]
    first, second = (parse_formula(text, given.scope.constants) for text in texts)
    require_plain(first, "The first stage")
    if not first.effects or second.effects or second.endogenous or not second.terms:
        raise FormulaError(
            "The first stage needs fixed effects, as in '~ 0 | unit + year', and the second takes only regressors, as "
            "in '~ treated'."
        )
    if second.staggered and second.staggered.staggering and not second.staggered.staggering.pool:
        second.refuse_staggered("The second stage")
    marks = None if treatment is None else Variable(f"\0{treatment}", Column(treatment))
    model = Model(
        (replace(second, effects=first.effects, stands_alone=True), first),
        weights,
        clusters=tuple((name,) for name in possible_times(first.effects, given.scope) if marks),
        carried=(*first.variables, *second.variables, *filter(None, [marks])),
    )
    vcov = Vcov.parse({"CRV1": cluster}, ssc(k_adj=False, k_fixef="none", G_adj=False))
    recipe = Recipe.of(given, model, vcov, Tolerances("none", fixef_tol, fixef_maxiter, collin_tol))
    recipe = replace(recipe, settings=replace(recipe.settings, precision="float64"))
    shown = (
        _right_side(second_stage) if marks else "treatment" if "'att'" in second_stage else "periods since treatment"
    )
    fit = recipe.run(partial(fit_stages, recipe, marks, reversible, f"{texts[0]}, then ~ {shown}"))
    if marks and fit.dropped.missing:
        _require_all_controls(recipe, marks, fit.stats.untreated)
    return fit


def _require_all_controls(recipe: Recipe, marks: Variable, used: int) -> None:
    """The stages share one sample, so a gap in the second's columns would cost the first its untreated rows."""
    second, first = recipe.model.formulas
    known = [own.node for own in (*first.variables, marks)]
    if not (names := sorted({name for own in second.variables if own.node not in known for name in inputs(own.node)})):
        return
    alone = recipe.with_model(formulas=(first,), carried=(*first.variables, marks))
    if lost := alone.run(lambda _, panel: Treatment.of(panel, marks).divide(panel)[0].sample.nobs) - used:
        raise DataError(
            f"The second stage's {' or '.join(map(repr, names))} is missing or infinite on {lost:,} untreated rows, "
            "which the first stage would lose as controls. Give them a value, as in "
            "i(since.fillna(np.inf), ref=[-1, np.inf]) or dose.fillna(0), or leave them out with subset=."
        )


def _require_text(**arguments: Any) -> None:
    for name in (name for name, value in arguments.items() if not (isinstance(value, str) and value.strip())):
        raise FormulaError(f"{name} must be text, and is {arguments[name]!r:.60}. The data are the first argument.")


def _written(name: str) -> str:
    return name if (name.isidentifier() and not keyword.iskeyword(name)) or "`" in name else f"`{name}`"


def _right_side(text: str) -> str:
    before, *after = split(text, "~")
    if after and (before or len(after) > 1):
        raise FormulaError(f"{text!r} must be only the right side of a formula, as in '~ x1 + x2'.")
    return after[0] if after else before
