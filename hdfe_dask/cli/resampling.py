"""``hdfe subset``, ``hdfe subsample`` and ``hdfe simulate``."""

from functools import partial
from typing import Annotated, Literal

from cyclopts import Parameter

import hdfe_dask as hd
from hdfe_dask.cli.options import Reading, Rows, Where
from hdfe_dask.cli.output import Output


def subset(
    formula: str,
    /,
    *data: str,
    holdout: str = "0.2",
    folds: int | None = None,
    keep: Annotated[tuple[str, ...], Parameter(negative=(), show_default=False)] = (),
    max_size: int | None = None,
    weights: str | None = None,
    seed: int | None = None,
    out: Output = Output(),
    where: Where = Where(),
    rows: Rows = Rows(),
    reading: Reading = Reading(),
) -> None:
    """Find the best subset of each size, and the size that predicts best.

    Parameters
    ----------
    formula
        The outcome, the candidates and any fixed effects.
    data
        Files, folders, globs or URLs.
    holdout
        The share of rows to test on, or a 0/1 column that marks them.
    folds
        Test on every row once, in so many folds.
    keep
        A term that is in every model. Repeat the flag for more.
    max_size
        The most terms in a model.
    weights
        The column of weights.
    seed
        By default one is drawn, and reported.
    """
    out.check(data, tables=False)
    try:
        held: float | str = float(holdout)
    except ValueError:
        held = holdout
    options = {
        "folds": folds,
        "keep": keep,
        "max_size": max_size,
        "weights": weights,
        "seed": seed,
        **rows.keywords(),
        **where.keywords(),
    }
    out.deliver(partial(hd.best_subset, formula, reading.data(data), holdout=held, **options))


def subsample(
    statistic: str,
    /,
    *data: str,
    size: int,
    count: int,
    seed: int | None = None,
    out: Output = Output(),
    where: Where = Where(),
    rows: Rows = Rows(),
    reading: Reading = Reading(),
) -> None:
    """Estimate a statistic and its error from small subsamples.

    Parameters
    ----------
    statistic
        'mean(x)', 'sd(x)', 'kurtosis(x)', 'corr(x, y)' or a formula such as 'y ~ x'.
    data
        Files, folders, globs or URLs.
    size
        The rows of each subsample.
    count
        The number of subsamples.
    seed
        By default one is drawn, and reported.
    """
    out.check(data, tables=False)
    out.deliver(
        partial(
            hd.subsample_jackknife,
            statistic,
            reading.data(data),
            size=size,
            count=count,
            seed=seed,
            **rows.keywords(),
            **where.keywords(),
        )
    )


def simulate(
    *,
    clusters: int,
    size: Annotated[tuple[int, ...], Parameter(negative=(), consume_multiple=True)] = (32,),
    regressors: int = 1,
    x_share: float = 0.5,
    error_share: float = 0.5,
    heteroskedasticity: float = 0.0,
    treated: int | None = None,
    effect: float = 0.0,
    reps: int = 50_000,
    bootstrap_reps: int = 0,
    weights_type: Literal["rademacher", "webb", "mammen"] = "rademacher",
    alpha: float = 0.05,
    seed: int | None = None,
    out: Output = Output(),
    where: Where = Where(),
) -> None:
    """Simulate how often each test rejects in clustered data.

    Parameters
    ----------
    clusters
        How many.
    size
        The rows of each cluster: one number, or one for each.
    regressors
        How many, besides the intercept. The first is tested.
    x_share
        The share of a regressor's variance that is common to a cluster.
    error_share
        The same for the error.
    heteroskedasticity
        h, where the error is multiplied by the root of 1 + h x².
    treated
        Make the first regressor a dummy for so many clusters.
    effect
        How far the true coefficient is from the null.
    reps
        The number of samples.
    bootstrap_reps
        Also run a wild cluster bootstrap of so many replications in each.
    weights_type
        The bootstrap's weights.
    alpha
        The tests' level.
    seed
        By default one is drawn, and reported.
    """
    out.check((), tables=False)
    design = hd.ClusterDesign(
        clusters, size if len(size) > 1 else size[0], regressors, x_share=x_share, error_share=error_share,
        heteroskedasticity=heteroskedasticity, treated=treated, effect=effect,
    )  # fmt: skip
    options = {
        "bootstrap_reps": bootstrap_reps,
        "weights_type": weights_type,
        "alpha": alpha,
        "seed": seed,
        **where.keywords(),
    }
    out.deliver(partial(hd.monte_carlo, design, reps=reps, **options))
