"""Linear regression with any number of fixed effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack, overload

from hdfe_dask.errors import require_choice, require_column
from hdfe_dask.estimators.linear.fit import LinearFit, fit_panel
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.models import fit_each, formulas_of, split_column
from hdfe_dask.fitting.options import Formulas, Keywords, Linear, Variance
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.fitting.saving import Models
from hdfe_dask.formula.model import Model
from hdfe_dask.inference.options import Corrections, Vcov
from hdfe_dask.keywords import checked


@overload
def feols(fml: str, data: Any, vcov: Variance = ..., **options: Unpack[Linear]) -> LinearFit: ...
@overload
def feols(fml: Formulas, data: Any, vcov: Variance = ..., **options: Unpack[Linear]) -> Models[LinearFit]: ...
@overload
def feols(
    fml: str | Formulas, data: Any, vcov: Variance = ..., *, split: str, **options: Unpack[Linear]
) -> Models[LinearFit]: ...
@overload
def feols(
    fml: str | Formulas, data: Any, vcov: Variance = ..., *, fsplit: str, **options: Unpack[Linear]
) -> Models[LinearFit]: ...
@checked()
def feols(
    fml: str | Formulas,
    data: Any,
    vcov: Variance = "iid",
    *,
    vcov_kwargs: Keywords = None,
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
) -> LinearFit | Models[LinearFit]:
    """Fit a linear model with fixed effects by least squares, or by two-stage least squares.

    Args:
        fml: ``"y ~ x1 + x2 | worker + firm^year + state[t] | endogenous ~ instruments"``. Several outcomes,
            ``sw``, ``sw0``, ``csw``, ``csw0`` or a list of formulas ask for several models.
        data: a path, folder, glob, URL or list of them (Parquet, CSV, Stata, Delta and more), a table, a stream,
            or a `dataset`.
        vcov: ``"iid"``, ``"hetero"``, ``"HC2"``, ``"HC3"``, ``"NW"``, ``"DK"``, ``"conley"``,
            ``{"CRV1": "firm + year"}``, ``{"CR2": "firm"}`` or ``{"CRV3": "firm"}``.
        vcov_kwargs: for NW and DK, ``time_id``, ``panel_id`` and ``lag``; for Conley, ``lat``, ``lon``, ``cutoff`` in
            kilometres and ``distance``; for HC2 and HC3, the ``draws`` and the ``seed`` of random leverages.
        weights: a column, or an expression such as ``"1 / variance"``.
        weights_type: ``"aweights"`` (analytic) or ``"fweights"`` (each row stands for that many).
        ssc: small-sample corrections, from `ssc`.
        fixef_rm: ``"singleton"`` drops rows that are alone on a level, repeatedly; ``"none"`` keeps them.
        fixef_tol: the error allowed in absorbing the effects, relative to each column.
        fixef_maxiter: the solver's limit of iterations.
        collin_tol: a regressor is dropped when no more than this share of its norm is left unexplained.
        split: a column; each of its values gets a fit of its own.
        fsplit: ``split``, with a fit of all rows first.
        subset: the rows to use, written as for pandas' ``query``: ``"union == 1 and age >= 25"``.
        panel_id: the unit and the time, which allow ``l(x, 1)``, ``f(x, 1)`` and ``d(x, 1)``.
        time_step: one period: ``"day"``, ``"week"``, ``"month"``, ``"quarter"``, ``"year"`` or a number.
        context: constants and row-wise functions for the formula, as a dict, or 0 for the caller's variables.
        client: a Dask ``Client`` or a scheduler's address. By default the current client, else threads.
        device: ``"auto"``, ``"cpu"`` or ``"cuda"``.
        memory_limit: such as ``"2GB"``, for the whole process. By default it may take half of what is free.
        precision: ``"float64"``, or ``"float32"`` to store rows in half the space.
        progress: ``"auto"``, True, False, or a function that takes each `ProgressEvent`.

    Returns:
        A fit; or for several models or a split, an ordered mapping from label to fit.

    Raises:
        FormulaError, DataError, ConvergenceError, DeviceError: each names the cause and the cure.
    """
    require_choice("weights_type", weights_type, ["aweights", "fweights"])
    require_column(weights=weights)
    rows = {"subset": subset, "panel_id": panel_id, "time_step": time_step, "context": context}
    where = {"client": client, "device": device, "memory_limit": memory_limit, "precision": precision}
    given = Given.of(data, [fml, vcov, vcov_kwargs, weights, split, fsplit], **rows, **where, progress=progress)
    formulas, several = formulas_of(fml, given)
    tolerances = Tolerances(fixef_rm, fixef_tol, fixef_maxiter, collin_tol)
    model = Model(
        tuple(formulas),
        weights,
        frequency=weights is not None and weights_type == "fweights",
        split=split_column(split, fsplit),
    )
    recipe = Recipe.of(given, model, Vcov.parse(vcov, ssc, vcov_kwargs, given.scope.panel_id), tolerances)
    return fit_each(recipe, fit_panel, several, fsplit is not None)
