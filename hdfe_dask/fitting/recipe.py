"""What a fit remembers so that it can read its rows again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, TypeVar

from hdfe_dask.derived.view import View
from hdfe_dask.errors import DataError, FormulaError, require_choice
from hdfe_dask.fitting.dataset import Dataset
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.staggered import comparable
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.parse import Formula
from hdfe_dask.formula.scope import Scope
from hdfe_dask.inference.options import Vcov
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.reading import Failed, on_each_sample
from hdfe_dask.partitioning.stock import Reading
from hdfe_dask.reduce.runtime import Runtime, Settings
from hdfe_dask.sources import open_source
from hdfe_dask.sources.base import Source

T = TypeVar("T")


@dataclass(frozen=True)
class Tolerances:
    fixef_rm: str
    fixef_tol: float
    fixef_maxiter: int
    collin_tol: float

    def __post_init__(self) -> None:
        require_choice("fixef_rm", self.fixef_rm, ["singleton", "none"])
        for name, value in (("fixef_tol", self.fixef_tol), ("collin_tol", self.collin_tol)):
            if not isinstance(value, Real) or not 0 < value < 1:
                raise FormulaError(f"{name}={value!r} must be a number between 0 and 1, such as 1e-8.")
        if not isinstance(self.fixef_maxiter, Integral) or self.fixef_maxiter < 1:
            raise FormulaError(f"fixef_maxiter={self.fixef_maxiter!r} must be a positive whole number.")


@dataclass(frozen=True)
class Recipe:
    """All that is needed to make a fit, now or again later. Pickles of format version 1 give the first seven fields.

    Attributes:
        split: narrows the model's split to one value.
        stage: names the endogenous regressor whose first stage is meant.
        shard_rows: what the fit's own reading chose, with which a later one numbers the effects alike.
        extend: adds a column of its own to the source.
    """

    source: Source | None
    model: Model
    vcov: Vcov
    tolerances: Tolerances
    settings: Settings
    split: str | None = None
    stage: str | None = None
    scope: Scope = field(default_factory=Scope)
    dataset: Dataset | None = None
    shard_rows: int | None = None
    extend: Callable[[Source], Source] | None = None

    @staticmethod
    def of(given: Given, model: Model, vcov: Vcov, tolerances: Tolerances) -> Recipe:
        return Recipe(given.source, model, vcov, tolerances, given.settings, scope=given.scope, dataset=given.dataset)

    def for_panel(self, panel: Panel, formula: Formula, stage: str | None = None) -> Recipe:
        """That of one fit."""
        rows = panel.source.bound.reader.limit
        return replace(self.with_model(formulas=(formula,)), split=panel.sample.split, stage=stage, shard_rows=rows)

    def for_vcov(self, vcov: Any, keywords: Any, corrections: Any) -> Recipe:
        """The same sample under another variance: rows that the old clusters left out stay out."""
        parsed = Vcov.parse(vcov, corrections or self.vcov.corrections, keywords, self.scope.panel_id)
        required = dict.fromkeys([*self.model.required, *(name for key in self.vcov.keys for name in key)])
        return replace(self, vcov=parsed, model=replace(self.model, required=tuple(required)))

    def with_model(self, **changes: Any) -> Recipe:
        return replace(self, model=replace(self.model, **changes))

    def with_inputs(self) -> Recipe:
        """For partial effects. Rounded to float32, an input could leave the domain of its expression."""
        is_plain = all(own.bare or own.coding for own in self.model.formulas[0].variables)
        settings = self.settings if is_plain else replace(self.settings, precision="float64")
        return replace(self.with_model(keeps_inputs=True), settings=settings)

    def unchanged_source(self) -> Source:
        if self.source is None:
            raise DataError(
                "This needs the fit's rows, and a table in memory is not pickled or saved with its fit. "
                "Give them back with fit.with_data(table)."
            )
        if self.source.changed():
            raise changed_error()
        return self.source

    def run(self, work: Callable[[Runtime, Panel], T]) -> T:
        """``work`` on the panel of the recipe's one sample."""
        for found in self.run_each([self.model], lambda _, runtime, panel: work(runtime, panel)):
            return found
        raise changed_error()

    def run_each(
        self, models: Sequence[Model], work: Callable[[Recipe, Runtime, Panel], T], failed: Failed | None = None
    ) -> list[T]:
        """``work`` on each distinct sample of some models, which share what they read and solve."""
        source = self.unchanged_source()
        given, found = Given(lambda: source, self.scope, self.settings, self.dataset), list[T]()
        with given.station() as (station, own, is_shared):
            reading = Reading(is_shared or len(models) > 1, is_shared, shard_rows=self.shard_rows)
            for model in models:
                task = partial(replace(self, model=model)._on_each, own, reading, work, failed)
                found += station.run(task, self.settings)
        return found

    def rows_of(self, newdata: Any) -> View:
        """For row-wise results: all the rows of ``newdata``, or of the fit's own data with the subset marked."""
        if newdata is None:
            return View(self.unchanged_source(), self.scope, filters=False)
        source = newdata._open_source() if isinstance(newdata, Dataset) else open_source(newdata)
        return View(source, replace(self.scope, subset=None), filters=False)

    def _on_each(
        self,
        source: Source,
        reading: Reading,
        work: Callable[[Recipe, Runtime, Panel], T],
        failed: Failed | None,
        runtime: Runtime,
    ) -> list[T]:
        clusters = tuple(dict.fromkeys([*self.vcov.keys, *self.model.clusters]))
        model = replace(self.model, clusters=clusters, coordinates=self.vcov.coordinates)
        view = View(
            source if self.extend is None else self.extend(source),
            self.scope,
            frequency=model.weights if model.frequency else None,
        )
        drop_singletons = self.tolerances.fixef_rm == "singleton"

        def own(panel: Panel) -> T:
            return work(self, runtime, comparable(panel))

        return on_each_sample(runtime, view, model, reading, drop_singletons, own, self.split, failed)


def changed_error() -> DataError:
    return DataError(
        "The data have changed since this fit was made, or it was saved by a release that read them by other rules "
        "(see docs/upgrading.md). Fit the model again."
    )
