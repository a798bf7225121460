"""A fitted likelihood applied to rows in their own order. This runs on the CPU."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.absorb.effects import recover_effects
from hdfe_dask.absorb.within import Projection, Within
from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.derived.view import View
from hdfe_dask.estimators.glm.maximum import Maximum, Watch
from hdfe_dask.fitting.rowwise import RowModel, Used
from hdfe_dask.formula.evaluate import Evaluator
from hdfe_dask.likelihood.families import Likelihood
from hdfe_dask.likelihood.separation import CLEARLY, Separation
from hdfe_dask.likelihood.working import Point, Working
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.rowmap import map_rows
from hdfe_dask.reduce.runtime import Settings


@dataclass(frozen=True)
class MeanModel:
    """``index`` predicts η. Each of ``excluded`` predicts a combination that is not zero on separated rows."""

    index: RowModel
    family: Likelihood
    excluded: Sequence[RowModel]

    @staticmethod
    def of(maximum: Maximum, excluded: Sequence[RowModel]) -> MeanModel:
        working = maximum.round.working
        with maximum.panel.engine.tracker.stage("effects", steps=2):
            index = _row_model(*index_of(maximum), working.outcome)
        return MeanModel(index, working.family, excluded)

    def predictions(self, source: View, settings: Settings, in_sample: bool, kind: str) -> Any:
        needs, used = self.index.needs(source, settings, in_sample)
        source = self.index.settled(source)
        return map_rows(source, settings, needs, partial(self._predict, kind, used), ["predict"], lazy=False)["predict"]

    def residuals(self, source: View, settings: Settings) -> Any:
        needs = self.index.needs(source, settings, in_sample=True)[0]
        return map_rows(self.index.settled(source), settings, needs, self._residuals, ["resid"], lazy=False)["resid"]

    def _predict(self, kind: str, used: Used, table: pa.Table) -> Host:
        eta = self.index.predict(used, table)[:, 0].copy()
        for model in self.excluded:
            eta[np.abs(model.predict(used, table)[:, 0]) >= CLEARLY] = np.nan
        return np.where(np.isnan(eta), np.nan, eta if kind == "link" else self.family.mean(CPU, eta)[0])[:, None]

    def _residuals(self, table: pa.Table) -> Host:
        encoder = self.index.encoder
        outcome = next(
            entry.variable for entry in encoder.numeric if entry.variable == encoder.model.formulas[0].outcome
        )
        residuals: Host = Evaluator(CPU, table).columns(outcome.node)[0][:, None] - self._predict(
            "response", None, table
        )
        return residuals


def separated_rows(models: list[RowModel]) -> Watch:
    """A function that adds to ``models`` one for each separating combination."""

    def keep(panel: Panel, working: Working, separation: Separation) -> None:
        models.append(
            _row_model(
                *_as_linear(separation.as_outcome(panel, working.outcome), working, separation.point), working.outcome
            )
        )

    return keep


def index_of(maximum: Maximum) -> tuple[Within, Host]:
    """Columns, and the combination of them whose effects are those of the index at a maximum."""
    working = replace(maximum.round.working, point=maximum.round.working.point.plus(maximum.round.step))
    return _as_linear(replace(maximum.panel, rewrite=working.indexes), working, working.point)


def _as_linear(panel: Panel, working: Working, point: Point) -> tuple[Within, Host]:
    """From a panel whose outcome's column holds the whole index of ``point``."""
    contrast, only = -point.coefficients[:, None], np.arange(panel.design.width) == working.outcome
    contrast[working.outcome], effects = 1.0, point.effects.beside() * only
    return Within(panel, working.origin, Projection(working.origin, effects), None, np.zeros(len(contrast))), contrast


def _row_model(within: Within, contrast: Host, outcome: int) -> RowModel:
    return RowModel.of(within, contrast, recover_effects(within, contrast), ["\0"], outcome)
