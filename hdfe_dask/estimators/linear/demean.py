"""Columns projected off fixed effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hdfe_dask.absorb.effects import recover_effects
from hdfe_dask.absorb.remembered import Absorber
from hdfe_dask.errors import FormulaError, require_column, warn_of
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.fitting.rowwise import RowModel
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.nodes import Column
from hdfe_dask.formula.parse import Formula, Term, parse_effects
from hdfe_dask.inference.options import Vcov
from hdfe_dask.keywords import ROWS, WHERE, checked
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.runtime import Runtime


@checked(*ROWS, *WHERE)
def demean(
    data: Any,
    columns: str | Sequence[str],
    fe: str | Sequence[str],
    *,
    weights: str | None = None,
    fixef_tol: float = 1e-8,
    fixef_maxiter: int = 10_000,
    **where: Any,
) -> Any:
    """The residuals of ``columns`` on the effects ``fe``, as a lazy Dask DataFrame with a row for each of the data's.

    ``fe`` is written as in a formula, or is a list of such effects. Singletons are kept, and give zeros. A row with
    any value missing, or with zero weight, gives NaN throughout. The effects are solved for now; the rows are read
    again when the result is computed. ``where`` takes ``subset`` and the other keywords of `feols` that say
    which rows are used, and where it runs.
    """
    require_column(weights=weights)
    names = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    if not names or not all(isinstance(name, str) for name in names):
        raise FormulaError("columns must be a name or a list of names.")
    first, *others = (Variable(name, Column(name)) for name in names)
    effects = parse_effects(fe if isinstance(fe, str) else " + ".join(fe), "fixed effect")
    model = Model((Formula("", first, tuple(Term((variable,)) for variable in others), True, effects),), weights)
    limits, given = Tolerances("none", fixef_tol, fixef_maxiter, 1e-9), Given.of(data, [names, fe, weights], **where)
    recipe = Recipe.of(given, model, Vcov.parse("iid", None), limits)

    def work(runtime: Runtime, panel: Panel) -> RowModel:
        warn_of(panel.source.bound.scan.notes)
        with panel.engine.tracker.stage("absorb", steps=7):
            absorber = Absorber(panel, fixef_tol, fixef_maxiter)
            absorber.remember(within := absorber.absorb())
            combinations = np.eye(len(names))[:, list(map(panel.design.names.index, names))]
            return RowModel.of(within, combinations, recover_effects(within, combinations), names)

    return recipe.run(work).residuals(recipe.rows_of(None), recipe.settings, lazy=True)
