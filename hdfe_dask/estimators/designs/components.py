"""The variance of an outcome, split between workers and firms."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdfe_dask.absorb.leverage import is_cheap
from hdfe_dask.errors import DataError, FormulaError, require_choice
from hdfe_dask.estimators.designs.bias import exact_bias, random_bias
from hdfe_dask.estimators.designs.matches import collapse
from hdfe_dask.estimators.designs.partialling import Partialled, require_plain
from hdfe_dask.estimators.designs.pruning import leave_one_out_set
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.models import formulas_of
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.fitting.report import describe_run, describe_sample, sample_notes
from hdfe_dask.formula.model import Model
from hdfe_dask.inference.options import Vcov
from hdfe_dask.keywords import ROWS, WHERE, checked
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.resampling.seeds import chosen_seed, whole_number
from hdfe_dask.results.components import VarianceComponents
from hdfe_dask.results.record import Record

_LEAST_DRAWS = 20


@checked(*ROWS, *WHERE)
def variance_components(
    fml: str,
    data: Any,
    *,
    method: str = "auto",
    draws: int = 200,
    seed: int | None = None,
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    collin_tol: float = 1e-9,
    **where: Any,
) -> VarianceComponents:
    """The variances and the covariance of two sets of effects, less their bias (Kline, Saggio and Sølvsten 2020).

    The sample is the leave-one-out connected set, and a whole match is left out.

    Args:
        fml: ``"wage ~ controls | worker + firm + others"``. The controls and the other effects are taken off first.
        data: as for `feols`, and so are the solver's options and the keywords for the rows and for where it runs.
        method: ``"exact"``, ``"random"`` projections, or by default the first while it is cheap.
        draws: the number of projections.
        seed: by default one is drawn, and reported.
    """
    require_choice("method", method, ["auto", "exact", "random"])
    draws, seed = whole_number("draws", draws, _LEAST_DRAWS, 100_000), chosen_seed(seed)
    given = Given.of(data, [fml], **where)
    (formula, *_), several = formulas_of(fml, given)
    require_plain(formula, "variance_components")
    if several or len(formula.effects) < 2:
        raise FormulaError("variance_components takes one model with two or more effects: 'wage ~ 1 | worker + firm'.")
    limits = Tolerances("none", fixef_tol, fixef_maxiter, collin_tol)
    recipe = Recipe.of(given, Model((formula,), whole=formula.effects[0].key), Vcov.parse("iid", None), limits)

    def work(runtime: Runtime, panel: Panel) -> VarianceComponents:
        stage = panel.engine.tracker.stage
        with stage("prune", steps=3):
            panel, firms, workers = leave_one_out_set(panel)
        within = (partialled := Partialled.of(panel, limits)).basis.within
        moments, outcome = partialled.basis.moments, partialled.basis.roles.outcome
        if moments.spread[outcome] <= moments.floor[outcome]:
            raise DataError(f"The outcome {formula.outcome.name!r} is constant in the sample. Check it.")
        run, notes = describe_run(runtime, panel, within.solver, within.residual), partialled.basis.notes()
        with stage("matches", steps=3):
            found = collapse(partialled, firms)
        del partialled, within  # and so the regression's solver
        exact = exact_bias(found, limits) if method == "exact" or (method == "auto" and is_cheap(found.panel)) else None
        if exact is None and method == "exact":
            raise DataError(
                f"The exact method needs {32e-9 * found.panel.crossing_levels**2:,.1f} GB in one place for so many "
                "firms. Use method='random', or allow more memory."
            )
        bias, described = exact or random_bias(found, limits, draws, seed), describe_sample(panel)
        plug_in, divisor = found.covariance[[0, 1, 0], [0, 1, 1]], panel.sample.rows - 1
        return VarianceComponents(
            formula=formula.text,
            outcome=formula.outcome.name,
            **{name: described[name] for name in ("nobs", "dropped", "effects", "subset")},
            dropped_workers=Record(workers),
            movers=found.movers,
            total_variance=float(found.covariance[2, 2]),
            method="exact" if exact else "random",
            draws=None if exact else draws,
            seed=None if exact else seed,
            run=Record(run, seconds=Record(panel.engine.tracker.seconds), spilled_bytes=panel.engine.spilled_bytes),
            _table=np.column_stack([plug_in, plug_in - bias.sums / divisor, bias.error / divisor]),
            _notes=(*sample_notes(panel), *notes),
            _is_adjusted=bool(formula.terms or formula.effects[2:]),
        )

    return recipe.run(work)
