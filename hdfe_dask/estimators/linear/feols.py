"""Linear regression with any number of fixed effects."""

from __future__ import annotations

from typing import Any

from hdfe_dask.errors import require_choice, require_column
from hdfe_dask.estimators.linear.fit import fit_panel
from hdfe_dask.fitting.models import fit_each
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.stepwise import expand
from hdfe_dask.inference.options import Corrections, Vcov
from hdfe_dask.keywords import checked
from hdfe_dask.reduce.runtime import Settings
from hdfe_dask.sources import open_source


@checked()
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
    split: str | None = None,
    client: Any = None,
    device: str | None = None,
    memory_limit: str | int | None = None,
    precision: str | None = None,
    progress: Any = None,
) -> Any:
    """Fit a linear model with fixed effects by least squares, or by two-stage least squares.

    Args:
        fml: ``"y ~ x1 + x2 | worker + firm^year + state[t] | endogenous ~ instruments"``. Several outcomes, or
            ``sw``, ``sw0``, ``csw`` or ``csw0``, ask for several models.
        data: a path, folder, glob, URL or list of them (Parquet, CSV, Stata, Delta and more), a table or a stream.
        vcov: ``"iid"``, ``"hetero"``, ``{"CRV1": "firm + year"}`` or ``{"CRV3": "firm"}``.
        weights: the name of a column of weights.
        weights_type: ``"aweights"`` (analytic) or ``"fweights"`` (each row stands for that many).
        ssc: small-sample corrections, from `ssc`.
        fixef_rm: ``"singleton"`` drops rows that are alone on a level, repeatedly; ``"none"`` keeps them.
        fixef_tol: the error allowed in absorbing the effects, relative to each column.
        fixef_maxiter: the solver's limit of iterations.
        collin_tol: a regressor is dropped when no more than this share of its norm is left unexplained.
        split: a column; each of its values gets a fit of its own.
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
    require_column(weights=weights, split=split)
    formulas, several = expand(fml)
    variance = Vcov.parse(vcov, ssc)
    tolerances = Tolerances(fixef_rm, fixef_tol, fixef_maxiter, collin_tol)
    settings = Settings(client, device, memory_limit, precision, progress).resolved()
    model = Model(tuple(formulas), weights, frequency=weights is not None and weights_type == "fweights", split=split)
    return fit_each(Recipe(open_source(data), model, variance, tolerances, settings), fit_panel, several)
