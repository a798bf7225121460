"""``hdfe fit``."""

from functools import partial
from operator import methodcaller
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import hdfe_dask as hd
from hdfe_dask.cli.options import (
    BootstrapFlags,
    LikelihoodFlags,
    Reading,
    Rows,
    VarianceFlags,
    Where,
    effects_at,
    variance,
)
from hdfe_dask.cli.output import Output
from hdfe_dask.errors import FormulaError


def fit(
    formula: str,
    /,
    *data: str,
    family: Literal["logit", "probit", "cloglog", "poisson", "gaussian", "gamma", "inverse_gaussian", "negbin"]
    | None = None,
    cluster: Annotated[tuple[str, ...], Parameter(negative=(), show_default=False)] = (),
    vcov: Literal["iid", "hetero", "HC1", "HC2", "HC3", "NW", "DK", "conley", "CRV1", "CR2", "CRV3"] | None = None,
    weights: str | None = None,
    weights_type: Literal["aweights", "fweights"] = "aweights",
    split: str | None = None,
    fsplit: str | None = None,
    also: Annotated[tuple[str, ...], Parameter(negative=(), show_default=False)] = (),
    fixef_rm: Literal["singleton", "none"] = "singleton",
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    collin_tol: float = 1e-9,
    partial_effects: Literal["average", "mean"] | None = None,
    aggregate: Literal["att", "cohort", "period", "cell"] | None = None,
    test: str | None = None,
    delta: str | None = None,
    errors: VarianceFlags = VarianceFlags(),
    likelihood: LikelihoodFlags = LikelihoodFlags(),
    resampling: BootstrapFlags = BootstrapFlags(),
    out: Output = Output(),
    where: Where = Where(),
    rows: Rows = Rows(),
    reading: Reading = Reading(),
) -> None:
    """Fit a linear or generalised linear model with fixed effects.

    Parameters
    ----------
    formula
        Such as 'wage ~ tenure + I(age ** 2) | worker + firm + year'. A data.bin needs none.
    data
        Parquet, CSV, Stata, Delta and more: files, folders, globs or URLs.
    family
        Fit by maximum likelihood. Without it, by least squares.
    cluster
        Cluster the errors by these columns, as in 'firm' or 'firm + year'.
    vcov
        The variance. By default CRV1 with --cluster, and iid without.
    weights
        The column of weights.
    weights_type
        Analytic weights, or frequency weights that count repeated rows.
    split
        Fit the rows with each value of this column apart.
    fsplit
        The same, and all rows too.
    also
        A further formula, which shares what the others read and solve. Repeat the flag for more.
    fixef_rm
        Whether rows that are alone on a level of an effect are dropped.
    fixef_tol
        The error allowed in absorbing the effects, relative to each column.
    fixef_maxiter
        The solver's limit of iterations.
    collin_tol
        A regressor is dropped when no more than this share of its norm is unexplained.
    partial_effects
        Also report each variable's effect on the mean outcome.
    aggregate
        Report these averages of a sunab term's effects.
    test
        Also test restrictions such as 'x1 = x2, x3 = 0'.
    delta
        Also report functions of the coefficients, such as 'x1 / x2'.
    """
    if not data and formula.endswith(".bin") and "~" not in formula.rpartition("/")[2]:
        from hdfe_dask.sources.binary import BinSource
        from hdfe_dask.sources.files import Listing

        header, data = BinSource(Listing.find(formula)).header, (formula,)
        formula, weights = header.formula, weights or ("weight" if header.has_weights else None)
        cluster = cluster or (("cluster",) if header.has_cluster and (vcov or "CR").startswith("CR") else ())
    chosen = variance(vcov, cluster)
    if resampling.bootstrap and not cluster:
        raise FormulaError("--bootstrap needs --cluster.")
    if not resampling.bootstrap and resampling != BootstrapFlags():
        raise FormulaError("--reps, --null, --seed and the bootstrap's other flags need --bootstrap and a coefficient.")
    out.check(data, tables=not (resampling.bootstrap or partial_effects or test or delta))
    if family is None and likelihood != LikelihoodFlags():
        raise FormulaError("The flags under 'Likelihoods' in `hdfe fit --help` need --family, as in --family logit.")
    estimator: Any = hd.feols if family is None else hd.feglm
    call = partial(
        estimator,
        [formula, *also] if also else formula,
        reading.data(data),
        vcov=chosen,
        vcov_kwargs=errors.keywords(),
        weights=weights,
        weights_type=weights_type,
        split=split,
        fsplit=fsplit,
        fixef_rm=fixef_rm,
        fixef_tol=fixef_tol,
        fixef_maxiter=fixef_maxiter,
        collin_tol=collin_tol,
        **({} if family is None else {"family": family, **likelihood.keywords()}),
        **rows.keywords(),
        **where.keywords(),
    )
    change = methodcaller("aggregate", aggregate) if aggregate else None
    if likelihood.bias_correction:
        change = methodcaller("bias_corrected", likelihood.bias_correction, likelihood.time)
    tests = {
        "test": None if test is None else partial(_tested, test),
        "delta": None if delta is None else methodcaller("delta", delta),
    }
    out.deliver(call, change, partial_effects=effects_at(partial_effects), bootstrap=resampling.test(), **tests)


def _tested(text: str, fit: Any) -> Any:
    from hdfe_dask.results.report import WaldTest  # NumPy is slow to import

    return WaldTest(text, fit.wald_test(text))
