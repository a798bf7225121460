"""The result of `clogit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from hdfe_dask.backend import Host
from hdfe_dask.errors import FormulaError, require_choice
from hdfe_dask.estimators.conditional.choices import choice_probabilities
from hdfe_dask.estimators.conditional.likelihood import Conditional, Workload
from hdfe_dask.estimators.conditional.maximum import (
    Attained,
    ConditionalMaximum,
    conditional_variance,
    maximise_conditional,
    require_nested,
)
from hdfe_dask.estimators.glm.index_fit import IndexFit, describe_model
from hdfe_dask.estimators.glm.maximum import Maximum, Problem, maximise
from hdfe_dask.fitting.options import Keywords
from hdfe_dask.fitting.recipe import Recipe, changed_error
from hdfe_dask.fitting.refittable import variance_fields
from hdfe_dask.fitting.report import describe_columns, describe_run, describe_sample, sample_notes
from hdfe_dask.inference.options import Corrections, Vcov
from hdfe_dask.inference.sandwich import Variance
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.samples import narrowed
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.results.record import Record
from hdfe_dask.results.sheet import number


@dataclass(frozen=True, eq=False, repr=False)
class ConditionalFit(IndexFit):
    """Effects, predictions and partial effects use each group's maximum-likelihood effect at the conditional β."""

    def with_vcov(
        self, vcov: str | dict[str, str], vcov_kwargs: Keywords = None, *, ssc: Corrections | None = None
    ) -> ConditionalFit:
        """A new fit with the same estimates and another variance. It takes a pass over the rows."""
        recipe = self._recipe.for_vcov(conditional_vcov(vcov), vcov_kwargs, ssc)

        def work(runtime: Runtime, panel: Panel) -> Variance:
            return conditional_variance(panel, self._maximum(panel, recipe.vcov), self._known_problem(), recipe.vcov)

        return self._with_variance(recipe, recipe.run(work))

    def wildboottest(self, *_: Any, **__: Any) -> NoReturn:
        raise FormulaError(
            "The conditional logit has no bootstrap. With few clusters, use with_vcov({'CRV3': 'state'})."
        )

    def bias_corrected(self, *_: Any, **__: Any) -> NoReturn:
        raise FormulaError(
            "The conditional logit has no incidental-parameter bias to correct. Use its estimates as they are."
        )

    def predict(self, newdata: Any = None, type: str = "response") -> Any:
        """As for `feglm`; or for ``type="choice"``, the probability that each row is the one chosen in its group.

        Those add up to one over the complete rows of each group, and the groups of ``newdata`` may be new.
        """
        require_choice("type", type, ["response", "link", "choice"])
        if type != "choice":
            return super().predict(newdata, type)
        rows = self._recipe.rows_of(newdata)
        return choice_probabilities(self._rows().index, rows, self._recipe.settings, newdata is None)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(β), with its interval."""
        with np.errstate(over="ignore"):
            return np.exp(pd.concat([self.coef().rename("Odds ratio"), self.confint(alpha)], axis=1))

    @property
    def _title(self) -> str:
        return (
            f"Conditional logit ({self.family.method if self.family.method == 'exact' else self.family.method.title()})"
        )

    def _cells(self, alpha: float = 0.05) -> list[list[str]]:
        ratios = ["Odds ratio", *(number(ratio, 4) for ratio in self.odds_ratios().iloc[:, 0])]
        return [[*row[:-1], ratio, row[-1]] for row, ratio in zip(super()._cells(alpha), ratios, strict=True)]

    def _maximum(self, panel: Panel, vcov: Vcov) -> ConditionalMaximum:
        self._require_sample(panel, vcov)
        require_nested(panel, vcov)
        found = (self._solved and self._solved.on(panel)) or maximise_conditional(
            panel, self.family.method, self._known_problem()
        )
        self._require_loglik(panel, found.path[-1])
        return found

    def _solve_and_check(self) -> Attained:
        def work(runtime: Runtime, panel: Panel) -> Attained:
            found = self._maximum(panel, vcov := self._recipe.vcov)
            self._require_same_clusters(lambda: conditional_variance(panel, found, self._known_problem(), vcov), True)
            return Attained.of(panel, found)

        return self._recipe.run(work)

    def _held_maximum(self, panel: Panel) -> Maximum:
        design, (roles,) = panel.design, panel.design.roles
        columns = np.eye(design.width)[:, self._columns(design)]
        likelihood = Conditional(self.family.method, columns, roles.outcome, roles.offset, self._values)
        self._require_loglik(panel, Workload.of(panel, self.family.method).reduce(panel, likelihood)[0])
        if panel.model.keeps_successes:  # their effects are infinite
            model = replace(panel.model, keeps_successes=False)
            panel = narrowed(replace(panel, model=model), panel.indexes, "constant_outcome", same_design=True)
        return maximise(panel, self._known_problem(), self._held(design))

    def _require_loglik(self, panel: Panel, loglik: float) -> None:
        noise = 1e-5 if self.run.precision == "float32" else 1e-10
        slack = noise * (abs(loglik) + panel.sample.weight) + 10 * self.run.gain
        if abs(loglik - self.stats.loglik) > slack:
            raise changed_error()


def conditional_vcov(vcov: Any) -> Any:
    """Refuses the variances that are sums over rows."""
    for kind in list(vcov) if isinstance(vcov, Mapping) else [vcov]:
        if isinstance(kind, str) and kind.upper() in ("HC2", "HC3", "NW", "DK", "CONLEY", "CR2"):
            raise FormulaError(
                f"A conditional logit has no {kind} errors, because a group's rows share one likelihood. Use 'hetero', "
                "CRV1 or CRV3."
            )
    return vcov


def fit_conditional(
    method: str, problem: Problem, offset: str | None, recipe: Recipe, runtime: Runtime, panel: Panel
) -> list[ConditionalFit]:
    require_nested(panel, recipe.vcov)
    found, problem = maximise_conditional(panel, method, problem), replace(problem, checkpoint=None)
    basis, variance = found.basis, conditional_variance(panel, found, problem, recipe.vcov)
    notes = [
        *sample_notes(panel),
        *basis.notes(absorbing="they are constant within groups"),
    ]
    if method != "exact":
        notes.append(f"{method.title()}'s approximation is biased toward zero when groups have many successes.")
    run = describe_run(runtime, panel, None, (found.gain / panel.sample.weight) ** 0.5)
    names = tuple(panel.design.names[at] for at in basis.kept.exogenous)
    fields: dict[str, Any] = describe_model(recipe, panel, problem, offset) | describe_sample(panel)
    fields["family"] = Record(fields["family"], method=method)
    fit = ConditionalFit(
        estimator="clogit",
        _solved=Attained.of(panel, found),
        _names=names,
        _values=found.coefficients,
        _notes=tuple(notes),
        stats=_measures(found.path[-1], found.path[0], found.coefficients, panel.sample.nobs),
        run=Record(run, iterations=len(found.path), deviances=tuple(-2 * x for x in found.path), gain=found.gain),
        **fields,
        **describe_columns(panel, basis),
        **variance_fields(variance, names, found.classical_root),
    )
    return [fit]


def _measures(loglik: float, null: float, coefficients: Host, nobs: int) -> Record:
    size, ratio = len(coefficients), max(2 * (loglik - null), 0.0)
    return Record(
        loglik=loglik,
        null_loglik=null,
        deviance=-2 * loglik,
        null_deviance=-2 * null,
        aic=2 * size - 2 * loglik,
        bic=float(np.log(nobs)) * size - 2 * loglik,
        pseudo_r2=1 - loglik / null if null else np.nan,
        adj_pseudo_r2=1 - (loglik - size) / null if null else np.nan,
        lr=ratio,
        lr_df=size,
        lr_pvalue=float(special.chdtrc(size, ratio)),
    )
