"""Columns projected off fixed effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hdfe_dask.absorb.effects import recover_effects
from hdfe_dask.absorb.within import absorb
from hdfe_dask.errors import FormulaError, require_column, warn_of
from hdfe_dask.fitting.recipe import Recipe, Tolerances
from hdfe_dask.fitting.rowwise import RowModel
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.nodes import Column
from hdfe_dask.formula.parse import Formula, Term, parse_effects
from hdfe_dask.inference.options import Vcov
from hdfe_dask.keywords import WHERE, checked
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.runtime import Runtime, Settings
from hdfe_dask.sources import open_source


@checked(*WHERE)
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
    again when the result is computed. ``where`` takes the keywords that say where `feols` runs.
    """
    require_column(weights=weights)
    names = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    if not names or not all(isinstance(name, str) for name in names):
        raise FormulaError("columns must be a name or a list of names.")
    first, *others = (Variable(name, Column(name)) for name in names)
    effects = parse_effects(fe if isinstance(fe, str) else " + ".join(fe), "fixed effect")
    model = Model((Formula("", first, tuple(Term((variable,)) for variable in others), True, effects),), weights)
    limits, source = Tolerances("none", fixef_tol, fixef_maxiter, 1e-9), open_source(data)
    recipe = Recipe(source, model, Vcov.parse("iid", None), limits, Settings(**where).resolved())

    def work(runtime: Runtime, panel: Panel) -> RowModel:
        warn_of(panel.source.bound.scan.notes)
        with panel.engine.tracker.stage("absorb", steps=7):
            within = absorb(panel, fixef_tol, fixef_maxiter)
            combinations = np.eye(len(names))[:, list(map(panel.design.names.index, names))]
            return RowModel.of(within, combinations, recover_effects(within, combinations), names)

    return recipe.run(work)[0].residuals(source, recipe.settings, lazy=True)
