"""What a fit remembers so that it can read its rows again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, TypeVar

from hdfe_dask.errors import ConvergenceError, DataError, FormulaError, require_choice
from hdfe_dask.formula.model import Model
from hdfe_dask.inference.options import Vcov
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.partitioned import read_shards
from hdfe_dask.partitioning.samples import Failed, in_subset, panels
from hdfe_dask.reduce.runtime import Runtime, Settings, run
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
    """A pickle keeps the paths of files, but no table in memory, client or callback.

    ``subset`` narrows a split to one value, and ``stage`` names the endogenous regressor whose first stage is meant.
    """

    source: Source | None
    model: Model
    vcov: Vcov
    tolerances: Tolerances
    settings: Settings
    subset: str | None = None
    stage: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        source = self.source if self.source is not None and self.source.portable else None
        settings = replace(self.settings, client=None, progress=None)
        return Recipe, (source, self.model, self.vcov, self.tolerances, settings, self.subset, self.stage)

    def for_vcov(self, vcov: Vcov) -> Recipe:
        """The same sample under another variance: rows that the old clusters left out stay out."""
        required = dict.fromkeys([*self.model.required, *(name for key in self.vcov.terms for name in key)])
        return replace(self, vcov=vcov, model=replace(self.model, required=tuple(required)))

    def with_model(self, **changes: Any) -> Recipe:
        return replace(self, model=replace(self.model, **changes))

    def unchanged_source(self) -> Source:
        if self.source is None:
            raise DataError(
                "This needs the fit's rows, and a table in memory is not pickled or saved with its fit. "
                "Fit the model again."
            )
        if self.source.changed():
            raise changed_error()
        return self.source

    def run(self, work: Callable[[Runtime, Panel], T], failed: Failed | None = None) -> list[T]:
        """Read the rows once, and do ``work`` on the panel of each distinct sample.

        The subsets of a split that cannot be fitted are reported to ``failed``, if that is given.
        """
        clusters = tuple(dict.fromkeys([*self.vcov.terms, *self.model.clusters]))
        source, model = self.unchanged_source(), replace(self.model, clusters=clusters)

        def on_each(runtime: Runtime) -> list[T]:
            found, drop_singletons = [], self.tolerances.fixef_rm == "singleton"
            for panel in panels(read_shards(runtime, source, model), drop_singletons, self.subset, failed):
                try:
                    found.append(work(runtime, panel))
                except (DataError, ConvergenceError) as error:
                    if failed is None or panel.sample.subset is None:
                        raise in_subset(error, model.split, panel.sample.subset) from None
                    failed(panel.model.formulas, in_subset(error, model.split, panel.sample.subset))
            if not found and failed is None:
                raise changed_error()
            return found

        return run(self.settings, on_each)


def changed_error() -> DataError:
    return DataError(
        "The data have changed since this fit was made, or it was saved by a release that read them by other rules "
        "(see docs/upgrading.md). Fit the model again."
    )
