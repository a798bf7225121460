"""How often each test rejects, in data that are made inside the kernel."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hdfe_dask.backend import WILD_WEIGHTS, Backend, Host
from hdfe_dask.errors import FormulaError, require_choice
from hdfe_dask.estimators.resampling.design import ClusterDesign
from hdfe_dask.keywords import WHERE, checked
from hdfe_dask.reduce.runtime import Runtime, Settings, run
from hdfe_dask.resampling.seeds import chosen_seed, whole_number
from hdfe_dask.resampling.wild import Weights
from hdfe_dask.results.simulation import METHODS, Simulation

_WORK_OF_A_TASK = 2e8


@checked(*WHERE)
def monte_carlo(
    design: ClusterDesign,
    *,
    reps: int = 50_000,
    bootstrap_reps: int = 0,
    seed: int | None = None,
    alpha: float = 0.05,
    weights_type: str = "rademacher",
    **where: Any,
) -> Simulation:
    """The share of ``reps`` samples in which each two-sided test of level ``alpha`` rejects.

    With ``bootstrap_reps``, each sample also gets a restricted wild cluster bootstrap with ``weights_type``.
    ``where`` takes the keywords that say where `feols` runs.
    """
    if not isinstance(design, ClusterDesign):
        raise FormulaError("design must be a ClusterDesign, as in monte_carlo(ClusterDesign(clusters=10)).")
    if not 0 < alpha < 1:
        raise FormulaError(f"alpha={alpha!r} must lie between 0 and 1.")
    require_choice("weights_type", weights_type, WILD_WEIGHTS)
    reps, inner = whole_number("reps", reps, 1), whole_number("bootstrap_reps", bootstrap_reps, 0)
    weights = Weights.of(weights_type, chosen_seed(seed), inner, design.clusters)
    cost = (design.rows * (design.regressors + 3) + design.clusters * weights.reps) * (design.regressors + 2)

    def work(runtime: Runtime) -> Host:
        engine = runtime.engine
        most = _WORK_OF_A_TASK * runtime.backend.tile_bytes / (1 << 20) / cost
        step = int(np.clip(min(most, -(-reps // (4 * engine.capacity.threads))), -(-reps // 10_000), 10**6))
        spans = engine.hold([range(first, min(first + step, reps)) for first in range(0, reps, step)])
        with engine.tracker.stage("simulate"):
            counts: Host = engine.reduce("simulate", partial(_count, runtime.backend, design, weights, alpha), spans)
        return counts

    rejected, defined = run(Settings(**where), work)[:, : len(METHODS) - (not inner)].tolist()
    return Simulation(design, reps, weights.reps, weights.seed, alpha, tuple(rejected), tuple(defined))


def _count(backend: Backend, design: ClusterDesign, weights: Weights, alpha: float, span: range) -> Host:
    """(2, methods) how many replications reject, and in how many the test exists."""
    shape = np.array([design.x_share, design.error_share, design.heteroskedasticity, design.effect], float)
    given = design._offsets, int(design.regressors), int(design.treated or 0), shape, weights.kind, weights.reps
    found = backend.to_host(backend.draws.simulate(weights.seed, span.start, len(span), *given))
    found[found[:, 3] < 1e-14 * found[:, 1], 3::2] = np.nan  # no CRV1 or bootstrap where each cluster's scores cancel
    rows, clusters, spare = design.rows, design.clusters, design.rows - design.regressors - 1
    factors = np.array([1 / spare, rows / spare, (rows - 1) / spare * clusters / (clusters - 1), 1 - 1 / clusters])
    critical = special.stdtrit([spare, spare, clusters - 1, clusters - 1], alpha / 2)
    rejects = np.c_[found[:, :1] ** 2 > found[:, 1:5] * factors * critical**2, found[:, 5] < alpha]
    return np.array([rejects.sum(axis=0), np.isfinite(found[:, 1:]).sum(axis=0)])
