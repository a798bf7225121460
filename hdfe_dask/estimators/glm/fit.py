"""The result of `feglm`, with the methods that read its rows again."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.errors import ConvergenceError, DataError, FormulaError, require_choice, require_column
from hdfe_dask.estimators.glm.bootstrap import bootstrap_scores
from hdfe_dask.estimators.glm.index_fit import CORRECTIONS, IndexFit, describe_model
from hdfe_dask.estimators.glm.maximum import Maximum, Problem, held_at, maximise, restored
from hdfe_dask.estimators.glm.reached import Reached, nearest, remember
from hdfe_dask.estimators.glm.refits import PERIOD, split_panel_bias, split_panel_effects
from hdfe_dask.estimators.glm.report import describe_maximum, measures_of_fit, variance_of
from hdfe_dask.fitting.bootstrap import Request
from hdfe_dask.fitting.options import Keywords
from hdfe_dask.fitting.recipe import Recipe, changed_error
from hdfe_dask.fitting.refittable import variance_fields
from hdfe_dask.fitting.staggered import refuse_infinite
from hdfe_dask.formula.compile import Coding, Variable
from hdfe_dask.formula.nodes import Column, inputs
from hdfe_dask.inference.incidental import analytical_bias, coarser_effect
from hdfe_dask.inference.information import with_normal_tests
from hdfe_dask.inference.options import Corrections, Vcov
from hdfe_dask.inference.partial_effects import Averaged, effects_bias
from hdfe_dask.inference.sandwich import classical
from hdfe_dask.likelihood.custom import Custom
from hdfe_dask.likelihood.families import Likelihood
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.results.bootstrap import WildBootstrap
from hdfe_dask.results.record import Record

_TITLES = {
    "negbin": "Negative binomial",
    "cloglog": "Complementary log-log",
    "gamma": "Gamma, log link",
    "inverse_gaussian": "Inverse Gaussian, log link",
}


@dataclass(frozen=True, eq=False, repr=False)
class GlmFit(IndexFit):
    def with_vcov(
        self, vcov: str | dict[str, str], vcov_kwargs: Keywords = None, *, ssc: Corrections | None = None
    ) -> GlmFit:
        """A new fit with the same estimates and another variance.

        All but ``"iid"`` take a pass over the rows, and for a negative binomial that does too.
        """
        recipe = self._recipe.for_vcov(vcov, vcov_kwargs, ssc)
        refuse_linear_variance(recipe.vcov)
        problem, has_shape = self._known_problem(), self.estimator == "fenegbin"
        if recipe.vcov.kind == "iid" and not has_shape:
            variance = with_normal_tests(
                classical(self._sample, self._classical, recipe.vcov.corrections), problem.family
            )
        else:
            self._refuse_corrected_jackknife(recipe.vcov.kind, self.family.correction)
            variance = self._again(lambda found: variance_of(found, problem, recipe.vcov)[0], recipe)
        stats = Record(self.stats, theta_se=float(variance.shape_error)) if has_shape else self.stats
        return self._with_variance(recipe, variance, stats=stats)

    def bias_corrected(self, method: str = "analytical", time: str | None = None) -> GlmFit:
        """A new fit with the incidental-parameter bias removed, and the effects and variance estimated again.

        Args:
            method: ``"analytical"``, the split-panel ``"jackknife"``, or the ``"crossover"`` jackknife.
            time: the column that orders each unit's rows, for the jackknives. With two effects it is by default
                the one with fewer levels.
        """
        require_choice("method", method, CORRECTIONS)
        require_column(time=time)
        if self.family.correction:
            raise FormulaError("This fit is corrected already. Call bias_corrected on the original fit.")
        problem, recipe = self._known_problem(), self._recipe_for_correction(method, time)

        def work(maximum: Maximum) -> GlmFit:
            panel, notes = maximum.panel, list(self._notes)
            if method == "analytical":
                _refuse_lagged_outcome(panel)
                if panel.outcome and panel.outcome.has_shares:
                    raise FormulaError(
                        "The analytical bias is that of an outcome of 0 or 1. For shares, use method='jackknife'."
                    )
            with panel.engine.tracker.stage("bias"):
                if method != "analytical":
                    bias = split_panel_bias(maximum, problem, method)
                elif _is_binary(problem.family):
                    bias = analytical_bias(panel, maximum.newton.information_at(maximum.round, "expected"))
                else:
                    bias = np.zeros(len(self._values))
                    notes.append("The leading term of the bias is zero in this family, so the estimates are unchanged.")
            values = self._values - bias
            held = maximise(panel, problem, dict(zip(maximum.round.columns, values, strict=True)), near=self._solved)
            variance, found, root = variance_of(held, problem, recipe.vcov)
            return replace(
                self, _values=values, _notes=tuple(notes), stats=measures_of_fit(held, found, variance),
                family=Record(self.family, correction=method), _solved=self._reached(held),
                _time=next((inputs(v.node)[0] for v in recipe.model.carried if v.name == PERIOD), None),
                **variance_fields(variance, self._names, root),
            )  # fmt: skip

        return self._again(work, recipe)

    def wildboottest(
        self,
        param: str,
        reps: int = 999,
        *,
        null: float = 0,
        weights_type: str = "rademacher",
        impose_null: bool = True,
        seed: int | None = None,
        alpha: float = 0.05,
        cluster: str | None = None,
    ) -> WildBootstrap:
        """Test ``param`` = ``null`` by the score bootstrap, with the fit's clusters or by ``cluster``.

        ``weights_type`` is ``"rademacher"``, ``"webb"`` or ``"mammen"``. The interval inverts the test at level
        ``alpha``.
        """
        self = self if cluster is None else self.with_vcov({"CRV1": cluster})
        request = Request.of(self, param, reps, null, weights_type, impose_null, seed, alpha)
        if self.family.correction:
            raise FormulaError(
                "A bias-corrected fit is not at a maximum, so its scores cannot be bootstrapped. Use its errors."
            )

        def work(maximum: Maximum) -> WildBootstrap:
            self._require_own_clusters(maximum)
            return bootstrap_scores(maximum, self._known_problem(), request)

        return self._again(work, self._recipe)

    @property
    def _title(self) -> str:
        name = str(self.family.name)
        return f"Maximum likelihood ({name})" if self.family.custom else _TITLES.get(name, name.capitalize())

    def _recipe_for_effects(self) -> Recipe:
        method = self.family.correction
        return (
            self._recipe_for_correction(method if self._time else "analytical", self._time) if method else self._recipe
        )

    def _corrected(self, maximum: Maximum, averaged: Averaged, at: str) -> tuple[Host, list[str]]:
        panel, problem, method = maximum.panel, self._known_problem(), self.family.correction
        if not method:
            return averaged.values, []
        with panel.engine.tracker.stage("bias"):
            if self._time:
                values = split_panel_effects(
                    maximise(panel, problem, inner=True, near=self._solved), problem, method, averaged, at
                )
            else:  # a jackknife that format version 1 saved does not say how it halved the panel
                found, method = maximum.newton.information_at(maximum.round, "expected"), "analytical"
                is_biased = _is_binary(problem.family)
                values = averaged.values - (effects_bias(panel, found, averaged, problem.limits) if is_biased else 0.0)
        return values, [f"These effects have their own {CORRECTIONS[method]} correction for bias."]

    def _held_maximum(self, panel: Panel) -> Maximum:
        """A likelihood that is not concave may need the fit's own path to find its effects again."""
        problem = self._known_problem()
        if self._solved is not None and (known := restored(panel, problem, self._solved)) is not None:
            with suppress(DataError):  # the rows may be the same, but in other shards
                return self._as_reached(known)
        try:
            return self._as_reached(maximise(panel, problem, self._held(panel.design), near=self._solved))
        except (ConvergenceError, DataError):
            if self.family.correction or (found := maximise(panel, problem)).round.columns != self._columns(
                panel.design
            ):
                raise
            if (np.abs(found.coefficients - self._values) > 1e-2 * np.sqrt(np.diag(self._classical))).any():
                raise
            return self._as_reached(held_at(found))

    def _solve_and_check(self) -> Reached:
        def work(maximum: Maximum) -> Reached:
            self._require_own_clusters(maximum, always=True)
            return self._reached(maximum)

        return self._again(work, self._recipe)

    def _reached(self, maximum: Maximum) -> Reached:
        """A state of this fit's own sample. It keeps what is known of the rows that were separated."""
        panel, known = maximum.panel, self._solved
        found = Reached.of(panel, panel, maximum.basis, maximum.round, [None] * ("separated" in self.dropped))
        return found if known is None else replace(found, before=known.before, separations=known.separations)

    def _as_reached(self, found: Maximum) -> Maximum:
        totals, noise = found.round.totals, 1e-5 if self.run.precision == "float32" else 1e-10
        slack = noise * abs(totals.deviance) + totals.rounding + 10 * (found.round.gain + self.run.gain)
        # The index is rounded in proportion to its terms, which the effects may nearly cancel.
        terms = np.abs(found.round.working.point.coefficients) @ found.basis.moments.spread
        slack += 1e-14 * terms * totals.squares**0.5
        if abs(totals.deviance - self.stats.deviance) > slack:
            raise changed_error()
        return found

    def _recipe_for_correction(self, method: str, time: str | None) -> Recipe:
        effects, family = self._recipe.model.effects, self._known_problem().family
        if self.estimator == "fenegbin":
            raise FormulaError(
                "The negative binomial has no bias correction. In a short panel, use fepois, which needs none."
            )
        if not 1 <= len(effects) <= 2 or any(effect.slopes for effect in effects) or not self._names:
            raise FormulaError(
                "A bias correction needs a regressor and one or two fixed effects without slopes, as in "
                "'y ~ x | person + year'. Write a further small effect as C(name) among the regressors."
            )
        self._refuse_corrected_jackknife(self._recipe.vcov.kind, method)
        if method == "analytical":
            if isinstance(family, Custom) and family.support != "binary":
                raise FormulaError("The bias of a Family with its own loglik is not known. Use method='jackknife'.")
            return self._recipe.with_model(clusters=coarser_effect(self._sample))
        unit, *others = sorted(effects, key=lambda effect: (time in effect.key, -self._sample.levels[effect.key]))
        if time is None and (not others or len(others[0].key) > 1):
            raise FormulaError(
                "The jackknife halves each unit's periods. Name their column, as in time='year' (--time year)."
            )
        period = Variable(PERIOD, Column(time or others[0].key[0]), Coding())
        return self._recipe.with_model(carried=(period,), whole=unit.key)

    @staticmethod
    def _refuse_corrected_jackknife(kind: str, correction: str | None) -> None:
        if kind == "CRV3" and correction:
            raise FormulaError("CRV3 is not available for a bias-corrected fit. Use CRV1.")


def refuse_linear_variance(vcov: Vcov) -> None:
    if vcov.kind == "CR2":
        raise FormulaError("CR2 is for linear models. With few clusters, use CRV3, or CRV1 and wildboottest.")


def _is_binary(family: Likelihood) -> bool:
    return family.support in ("binary", "unit")


def _refuse_lagged_outcome(panel: Panel) -> None:
    (formula,), definer = panel.model.formulas, panel.source.bound.catalog.definer
    read = [name for term in formula.terms for own in term.variables for name in inputs(own.node)]
    for name in read if definer.scope.panel_id else ():
        if definer.column(name).lagged.intersection(inputs(formula.outcome.node)):
            raise FormulaError(
                f"The analytical correction needs strictly exogenous regressors, and {name!r} holds the outcome at "
                "another time. Use method='jackknife'."
            )


def fit_likelihood(
    problem: Problem, offset: str | None, recipe: Recipe, runtime: Runtime, panel: Panel
) -> list[GlmFit]:
    """The fit of the panel's one formula."""
    maximum, problem = maximise(panel, problem, near=nearest(panel, problem.family)), replace(problem, checkpoint=None)
    refuse_infinite(panel, maximum.culprits)
    remember(panel, reached := Reached.of(panel, maximum.panel, maximum.basis, maximum.round, maximum.separations))
    problem = replace(problem, family=maximum.round.working.family)
    variance, found, root = variance_of(maximum, problem, recipe.vcov)
    fit = GlmFit(
        estimator="feglm" if maximum.shape is None else "fenegbin",
        _solved=reached,
        stats=measures_of_fit(maximum, found, variance),
        **describe_model(recipe, maximum.panel, problem, offset),
        **describe_maximum(runtime, maximum),
        **variance_fields(variance, maximum.names, root),
    )
    return [fit]
