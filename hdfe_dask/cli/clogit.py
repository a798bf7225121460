"""``hdfe clogit``."""

from functools import partial
from typing import Annotated, Literal

from cyclopts import Parameter

import hdfe_dask as hd
from hdfe_dask.cli.options import Reading, Rows, Where, effects_at, variance
from hdfe_dask.cli.output import Output


def clogit(
    formula: str,
    /,
    *data: str,
    method: Literal["exact", "efron", "breslow"] = "exact",
    cluster: Annotated[tuple[str, ...], Parameter(negative=(), show_default=False)] = (),
    vcov: Literal["iid", "hetero", "CRV1", "CRV3"] | None = None,
    offset: str | None = None,
    weights: str | None = None,
    weights_type: Literal["aweights", "fweights"] = "aweights",
    iwls_maxiter: int = 50,
    checkpoint: str | None = None,
    partial_effects: Literal["average", "mean"] | None = None,
    out: Output = Output(),
    where: Where = Where(),
    rows: Rows = Rows(),
    reading: Reading = Reading(),
) -> None:
    """Fit a conditional fixed-effects logit.

    Parameters
    ----------
    formula
        Such as 'union ~ age + tenure | worker'.
    data
        Parquet, CSV, Stata or data.bin: files, folders, globs or URLs.
    method
        The exact likelihood, or an approximation.
    cluster
        Cluster the errors by these columns, which must nest the groups.
    vcov
        The variance. By default CRV1 with --cluster, and iid without; hetero is robust by group.
    offset
        A column or an expression that enters the index with coefficient 1.
    weights
        A column that is constant within each group.
    weights_type
        Analytic weights, or frequency weights that count copies of a group.
    iwls_maxiter
        The limit of Newton's iterations.
    checkpoint
        A file that each iteration is saved to, and that the fit resumes from if it exists.
    partial_effects
        Also report each variable's effect on the probability.
    """
    out.check(data)
    options = {
        "offset": offset,
        "checkpoint": checkpoint,
        "weights": weights,
        "weights_type": weights_type,
        **rows.keywords(),
        **where.keywords(),
    }
    call = partial(
        hd.clogit,
        formula,
        reading.data(data),
        variance(vcov, cluster),
        method=method,
        iwls_maxiter=iwls_maxiter,
        **options,
    )
    out.deliver(call, partial_effects=effects_at(partial_effects))
