"""What fits of a likelihood share: effects, predictions and partial effects at their coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from hdfe_dask.absorb.within import Within
from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, require_choice
from hdfe_dask.estimators.glm.maximum import Maximum, Problem, without_separated
from hdfe_dask.estimators.glm.report import variance_of
from hdfe_dask.estimators.glm.rows import MeanModel, index_of, separated_rows
from hdfe_dask.fitting.coding import coding_of
from hdfe_dask.fitting.recipe import Recipe, changed_error
from hdfe_dask.fitting.refittable import Refittable
from hdfe_dask.fitting.rowwise import RowModel
from hdfe_dask.formula.design import Design
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.partial_effects import Averaged, average_effects, covariance_with_effects
from hdfe_dask.likelihood.custom import Custom
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.results.fit import facts
from hdfe_dask.results.fixef import FixedEffects
from hdfe_dask.results.partial_effects import PartialEffects, assumptions
from hdfe_dask.results.record import Record

T = TypeVar("T")

CORRECTIONS = {"analytical": "analytical", "jackknife": "split-panel jackknife", "crossover": "cross-over jackknife"}


@dataclass(frozen=True, eq=False, repr=False)
class IndexFit(Refittable):
    """
    Attributes:
        family: its ``name``, the ``information`` in the variance, the ``offset``, the text that counts as a
            ``success``, and the bias ``correction``; the last three may be None.
        _time: the column by which a jackknife halved the panel.
    """

    family: Record
    _problem: Problem | None
    _time: str | None = field(default=None, kw_only=True)

    def partial_effects(self, at: str = "average", *, variables: str | Sequence[str] | None = None) -> PartialEffects:
        """Each variable's effect on the mean outcome, averaged over the rows or ``at="mean"``.

        ``variables`` limits the work to some of them. Groups dropped for a constant outcome count as zero effect.
        Those of a bias-corrected fit have a correction of their own.
        """
        require_choice("at", at, ["average", "mean"])
        problem, vcov = self._known_problem(), self._own_vcov

        def work(maximum: Maximum) -> PartialEffects:
            panel, notes = maximum.panel, []
            with panel.engine.tracker.stage("effects", steps=4):
                found = maximum.newton.information_at(maximum.round, problem.information)
                averaged = average_effects(panel, found, at, variables, problem.limits)
                if self.effects and vcov.kind != "CRV3" and self.estimator != "clogit":
                    self._require_own_clusters(maximum)
                    covariance = covariance_with_effects(panel, found, averaged, vcov, problem.limits)
                else:
                    gradient = averaged.gradient @ np.linalg.inv(maximum.uncentre)
                    covariance = gradient @ self._covariance @ gradient.T
                    notes += [
                        "The errors reflect the noise of the coefficients alone, and not that of the effects."
                    ] * bool(self.effects)
            values, said = self._corrected(maximum, averaged, at)
            notes += [*averaged.notes, *assumptions(self._explained), *said]
            if idle := self.dropped.get("constant_outcome", 0) + self.dropped.get("separated", 0):
                notes.append(f"The {idle:,} rows whose outcome is fitted perfectly count as zero effect.")
            estimates = averaged.names, values, covariance, self._degrees
            described = averaged.discrete, tuple(notes), tuple(facts(self)), averaged.coded
            return PartialEffects(*estimates, self.label, at, *described, _origin=self._about)

        return self._again(work, self._recipe_for_effects().with_inputs())

    def fixef(self) -> FixedEffects:
        """The estimated effects on the index: a Series for each, by level."""
        self._require_effects()
        return FixedEffects.of(self._rows().index.effects)

    def predict(self, newdata: Any = None, type: str = "response") -> Any:
        """The mean, or for ``type="link"`` the index, of each row of ``newdata`` or of the fit's data.

        A row gets NaN as in a linear fit, and also if the model separates it.
        """
        require_choice("type", type, ["response", "link"])
        index = self._without_rows(newdata)
        model = self._rows() if index is None else MeanModel(index, self._known_problem().family, ())
        return model.predictions(self._recipe.rows_of(newdata), self._recipe.settings, newdata is None, type)

    def resid(self) -> Any:
        """The outcome less its fitted mean, for each row of the fit's data; NaN for those left out."""
        return self._rows().residuals(self._recipe.rows_of(None), self._recipe.settings)

    @property
    def _facts(self) -> list[tuple[str, str]]:
        family = self.family
        lines = {
            "Outcome": family.success and f"1 where {self.outcome} is {family.success!r}",
            "Offset": family.offset,
            "Information": self.estimator == "feglm" and family.information == "observed" and "observed",
            "Bias correction": CORRECTIONS.get(family.correction),
        }
        return [(name, text) for name, text in lines.items() if text]

    def to_dict(self) -> dict[str, Any]:
        """The fit in JSON's types. A number that is not finite becomes None."""
        return super().to_dict() | {"family": dict(self.family)}

    def _own_state(self) -> dict[str, Any]:
        problem = self._problem
        limits = problem and {"iwls_tol": float(problem.iwls_tol), "iwls_maxiter": int(problem.iwls_maxiter)}
        return {"limits": limits, "support": self._recipe.model.support, "time": self._time}

    def _own_objects(self) -> dict[str, Any]:
        family = self._problem and self._problem.family
        own = family.family if isinstance(family, Custom) else None
        return {} if own is None else {"family": cloudpickle.dumps((own.inverse_link, own.loglik))}

    def _recipe_for_effects(self) -> Recipe:
        return self._recipe

    def _corrected(self, maximum: Maximum, averaged: Averaged, at: str) -> tuple[Host, list[str]]:
        """The partial effects less their bias, and notes."""
        return averaged.values, []

    def _columns(self, design: Design) -> list[int]:
        """Those of this fit's coefficients. A fit that an older version saved may have spelt a level otherwise."""
        places = {name: at for at, name in enumerate(design.names)}
        names = [name if name in places else design.former_names.get(name, name) for name in self._names]
        if not places.keys() >= set(names):
            raise changed_error()
        return [places[name] for name in names]

    def _held(self, design: Design) -> dict[int, float]:
        return dict(zip(self._columns(design), self._values, strict=True))

    def _known_problem(self) -> Problem:
        if self._problem is None:
            raise DataError("The functions of a Family are not saved as JSON. Fit the model again, or pickle the fit.")
        return self._problem

    def _on_columns(self, work: Callable[[Within, Host], T]) -> T:
        return self._again(lambda found: work(*index_of(found)), self._recipe)

    def _rows(self) -> MeanModel:
        excluded: list[RowModel] = []
        return self._again(lambda found: MeanModel.of(found, excluded), self._recipe, excluded)

    def _again(self, work: Callable[[Maximum], T], recipe: Recipe, excluded: list[RowModel] | None = None) -> T:
        """Do ``work`` at this fit's coefficients, and the effects that go with them."""
        problem = self._known_problem()

        def on_panel(runtime: Runtime, panel: Panel) -> T:
            if self.dropped.get("separated", 0) > panel.sample.dropped.get("separated", 0):
                panel = without_separated(
                    panel, problem, self._solved, None if excluded is None else separated_rows(excluded)
                )
            self._require_sample(panel, recipe.vcov)
            return work(self._held_maximum(panel))

        return recipe.run(on_panel)

    def _require_sample(self, panel: Panel, vcov: Vcov) -> None:
        if panel.sample.rows < self._sample.rows:
            cure = "Fit the model again without those rows."
            subject = vcov.subject if vcov.details else "The clusters or periods are"
            self._require_complete(panel.sample.dropped["missing"], subject, cure)
        if panel.sample.rows != self._sample.rows:
            raise changed_error()

    def _require_own_clusters(self, maximum: Maximum, always: bool = False) -> None:
        self._require_same_clusters(lambda: variance_of(maximum, self._known_problem(), self._own_vcov)[0], always)

    def _held_maximum(self, panel: Panel) -> Maximum:
        """The effects at this fit's coefficients. Refuses rows whose likelihood there is not the one it reached."""
        raise NotImplementedError


def describe_model(recipe: Recipe, panel: Panel, problem: Problem, offset: str | None) -> dict[str, Any]:
    """The fields of a fit that say what was fitted."""
    (formula,) = panel.model.formulas
    family = Record(
        name=problem.family.name,
        custom=isinstance(problem.family, Custom),
        information=problem.information,
        offset=offset,
        success=panel.source.bound.successes.get(formula.outcome.name),
        correction=None,
    )
    given = next(own for own in recipe.model.formulas if own.text == formula.text)
    return {
        "formula": formula.text,
        "outcome": formula.outcome.name,
        "family": family,
        "first_stage": None,
        "_problem": problem,
        "_recipe": recipe.for_panel(panel, given),
        "_sample": panel.sample,
        "_coding": coding_of(panel),
    }
