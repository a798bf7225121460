"""The subsample jackknife of Wu, Zhu and Wang."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.backend import Backend, Host
from hdfe_dask.errors import DataError, FormulaError, warn_of
from hdfe_dask.estimators.resampling.rows import summarise_subsamples
from hdfe_dask.estimators.resampling.statistics import Statistic, Values, interpret
from hdfe_dask.fitting.given import Given
from hdfe_dask.formula.design import build_design
from hdfe_dask.formula.model import Model
from hdfe_dask.keywords import ROWS, WHERE, checked
from hdfe_dask.partitioning.binding import bind
from hdfe_dask.partitioning.catalog import Catalog
from hdfe_dask.reduce.runtime import Runtime, run
from hdfe_dask.resampling.seeds import chosen_seed, whole_number
from hdfe_dask.results.subsample import SubsampleEstimate
from hdfe_dask.sources.base import Needs


@checked(*ROWS, *WHERE)
def subsample_jackknife(
    statistic: str | Statistic, data: Any, *, size: int, count: int, seed: int | None = None, **where: Any
) -> SubsampleEstimate:
    """Estimate a statistic and its standard error from ``count`` subsamples of ``size`` rows, drawn with replacement.

    Args:
        statistic: ``"mean(x)"``, ``"sd(x)"``, ``"kurtosis(x)"``, ``"corr(x, y)"``, a formula ``"y ~ x1 + x2"``, or a
            `Statistic`.
        where: ``subset`` and the other keywords of `feols` that say which rows are used, and where it runs.
    """
    given = Given.of(data, [getattr(statistic, "moments", statistic)], **where)
    formula, name, values = interpret(statistic, given.scope.constants)
    size, count, chosen = whole_number("size", size, 2), whole_number("count", count, 1), chosen_seed(seed)
    model = Model((formula,))

    def work(runtime: Runtime) -> SubsampleEstimate:
        with runtime.engine.tracker.stage("scan"):
            bound = bind(
                replace(runtime, precision="float64"), Catalog(runtime.engine, given.view, Needs(*model.usage())), model
            )
        warn_of(bound.scan.notes)
        for factor in bound.encoder.factors:
            raise FormulaError(
                f"{factor.variable.name!r} is categorical, and a subsample may lack a level. Write the dummies that "
                "you need, as in I(g == 'a')."
            )
        design = build_design(bound.encoder, [formula], {}, frozenset())
        order = [*design.roles[0].exogenous, design.roles[0].outcome]
        with runtime.engine.tracker.stage("subsamples"):
            summarise = partial(_sums, values, order, name or formula.text)
            (plain, debiased, spread), rows = summarise_subsamples(bound, design, chosen, size, count, summarise)
        names = [name or ""] if len(plain) == 1 else [f"{name}[{at}]" for at in range(len(plain))]
        names = names if name else [design.names[at] for at in order[:-1]]
        covariance = (1 / count + size / max(rows, 1)) * spread / count
        facts = name or formula.text, size, count, chosen, round(rows), bound.scan.rows, plain / count
        return SubsampleEstimate(tuple(names), debiased / count, covariance, np.inf, *facts)

    return run(given.settings, work)


def _sums(values: Values, order: list[int], name: str, backend: Backend, rows: Host) -> tuple[Host, Host, Host]:
    """Over some subsamples: Σ θ, Σ (θ − (n − 1)(mean θ₋ⱼ − θ)), and Σ Σⱼ (θ₋ⱼ − θ)(θ₋ⱼ − θ)′."""
    size = rows.shape[1]
    with np.errstate(all="ignore"):
        found = values(backend, backend.xp.asarray(np.take(rows, order, axis=2)))
    if not bool(backend.xp.isfinite(found).all()):
        raise DataError(
            f"The statistic {name!r} is not finite on some subsample of {size:,} rows, or without one of its rows. "
            "A column may be constant there, or the regressors collinear. Raise size."
        )
    whole, moves = found[:, 0].sum(axis=0), (found[:, 1:] - found[:, :1]).reshape(-1, found.shape[2])
    plain, debiased, spread = map(
        backend.to_host, (whole, whole - (size - 1) / size * moves.sum(axis=0), moves.T @ moves)
    )
    return plain, debiased, spread
