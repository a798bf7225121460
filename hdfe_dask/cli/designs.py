"""``hdfe event-study``, ``hdfe did2s`` and ``hdfe components``."""

from functools import partial
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import hdfe_dask as hd
from hdfe_dask.cli.options import Reading, Rows, Where
from hdfe_dask.cli.output import Output

_Flag = Annotated[bool, Parameter(negative=(), show_default=False)]


def event_study(
    outcome: str,
    /,
    *data: str,
    unit: str,
    time: str,
    cohort: str,
    controls: str | None = None,
    estimator: Literal["twfe", "did2s", "saturated"] = "twfe",
    by_period: _Flag = False,
    cluster: str | None = None,
    weights: str | None = None,
    out: Output = Output(),
    where: Where = Where(),
    rows: Rows = Rows(),
    reading: Reading = Reading(),
) -> None:
    """Estimate the effect of a treatment that units adopt at different times.

    Parameters
    ----------
    outcome
        Its column.
    data
        Files, folders, globs or URLs.
    unit
        The column of units.
    time
        The column of periods.
    cohort
        Each unit's first period of treatment, or for never a value outside the periods, such as 0.
    controls
        Such as 'x1 + x2'.
    estimator
        Plain two-way effects, Gardner's two stages, or Sun and Abraham's.
    by_period
        An effect for each period since treatment, and not one average.
    cluster
        By default the unit.
    weights
        The column of weights.
    """
    out.check(data)
    given = reading.data(data), outcome, unit, time, cohort, controls, cluster, estimator, not by_period
    estimate: Any = hd.event_study
    out.deliver(partial(estimate, *given, weights=weights, **rows.keywords(), **where.keywords()))


def did2s(
    outcome: str,
    /,
    *data: str,
    first_stage: str,
    treatment: str,
    cluster: str,
    second_stage: str | None = None,
    weights: str | None = None,
    reversible: _Flag = False,
    out: Output = Output(),
    where: Where = Where(),
    rows: Rows = Rows(),
    reading: Reading = Reading(),
) -> None:
    """Difference in differences in two stages.

    Parameters
    ----------
    outcome
        Its column.
    data
        Files, folders, globs or URLs.
    first_stage
        What explains the untreated rows, such as '0 | unit + year'.
    treatment
        A column that is 1 on treated rows, and 0 on the others.
    cluster
        Cluster the errors by these columns.
    second_stage
        Such as 'i(since, ref=[-1, inf])'. By default the treatment.
    weights
        The column of weights.
    reversible
        Allow a treatment that switches off.
    """
    out.check(data)
    given = reading.data(data), outcome, first_stage, second_stage or f"`{treatment}`", treatment, cluster, weights
    estimate: Any = hd.did2s
    out.deliver(partial(estimate, *given, reversible=reversible, **rows.keywords(), **where.keywords()))


def components(
    formula: str,
    /,
    *data: str,
    method: Literal["auto", "exact", "random"] = "auto",
    draws: int = 200,
    seed: int | None = None,
    out: Output = Output(),
    where: Where = Where(),
    rows: Rows = Rows(),
    reading: Reading = Reading(),
) -> None:
    """Split the variance of an outcome between workers and firms, without the bias of noisy effects.

    Parameters
    ----------
    formula
        Such as 'wage ~ I(age ** 2) | worker + firm + year'.
    data
        Files, folders, globs or URLs.
    method
        By default exact while that is cheap.
    draws
        The number of random projections.
    seed
        By default one is drawn, and reported.
    """
    out.check(data, tables=False)
    options = {"method": method, "draws": draws, "seed": seed, **rows.keywords(), **where.keywords()}
    out.deliver(partial(hd.variance_components, formula, reading.data(data), **options))
