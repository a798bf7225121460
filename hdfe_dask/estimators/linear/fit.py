"""The result of `feols`, with the methods that read its rows again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hdfe_dask.absorb.effects import residuals
from hdfe_dask.absorb.remembered import Projected, remembered_effects
from hdfe_dask.absorb.within import Within
from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, FormulaError, require_choice
from hdfe_dask.estimators.linear.bias_reduced import with_degrees
from hdfe_dask.estimators.linear.bootstrap import bootstrap_linear
from hdfe_dask.estimators.linear.estimate import Estimated, estimate, solve, variance_of
from hdfe_dask.estimators.linear.instruments import diagnostics, first_stages, robust_tests, with_iid_errors
from hdfe_dask.estimators.linear.least_squares import Solution, least_squares, measures_of_fit
from hdfe_dask.fitting.bootstrap import Request
from hdfe_dask.fitting.coding import coding_of
from hdfe_dask.fitting.options import Keywords
from hdfe_dask.fitting.recipe import Recipe, changed_error
from hdfe_dask.fitting.refittable import Refittable, variance_fields
from hdfe_dask.fitting.report import describe_columns, describe_run, describe_sample, sample_notes
from hdfe_dask.fitting.rowwise import RowModel
from hdfe_dask.formula.parse import Formula
from hdfe_dask.inference.options import Corrections
from hdfe_dask.inference.partial_effects import Averaged, linear_effects
from hdfe_dask.inference.sandwich import classical
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.unshuffle import can_unshuffle, in_source_order
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.results.bootstrap import WildBootstrap
from hdfe_dask.results.estimates import checked_alpha
from hdfe_dask.results.fit import Stages, facts, under_of
from hdfe_dask.results.fixef import FixedEffects
from hdfe_dask.results.partial_effects import PartialEffects, assumptions
from hdfe_dask.results.record import Record
from hdfe_dask.results.reduced_form import ENDINGS, TESTS, ReducedForm
from hdfe_dask.results.sheet import number

T = TypeVar("T")

_FEW_INSTRUMENTS = 50


@dataclass(frozen=True, eq=False, repr=False)
class LinearFit(Refittable):
    """``_fingerprint`` is the mean and spread of each column used. ``_excluded`` are a first stage's instruments."""

    _fingerprint: Host
    _excluded: tuple[str, ...]
    _reduced_form: ReducedForm | None = field(default=None, kw_only=True)

    def with_vcov(
        self, vcov: str | dict[str, str], vcov_kwargs: Keywords = None, *, ssc: Corrections | None = None
    ) -> LinearFit:
        """A new fit with the same estimates and another variance. All but ``"iid"`` take a pass over the rows."""
        recipe = self._recipe.for_vcov(vcov, vcov_kwargs, ssc)
        if recipe.vcov.kind != "iid":
            return self._fitted_again(recipe)
        variance = classical(self._sample, self._classical, recipe.vcov.corrections)
        stages = {name: stage.with_vcov(vcov, ssc=ssc) for name, stage in (self.first_stage or {}).items()}
        reduced = self._reduced_form and with_iid_errors(self._reduced_form, self._sample, recipe.vcov.corrections)
        return self._with_variance(
            recipe, variance, first_stage=Stages(stages) or None, _reduced_form=reduced
        )._tested()

    def iv_diagnostics(self) -> pd.DataFrame:
        """Tests of weak instruments, of the endogenous coefficients, and of overidentification, under this variance."""
        stats = robust_tests(self._known_reduced_form(), self._sample)
        rows = {name: [stats[name + end] for end in ENDINGS] for name in TESTS if name in stats}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df", "pvalue"])

    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """The values of the one endogenous coefficient that the Anderson-Rubin test does not reject at level ``alpha``.

        It is valid however weak the instruments are. Each row is an interval from ``low`` to ``high``, which may be
        infinite. No row means that every value is rejected, and so the instruments are.
        """
        reduced = self._known_reduced_form()
        if reduced.endogenous > 1:
            raise FormulaError(
                f"An Anderson-Rubin interval is for one endogenous regressor, and this fit has {reduced.endogenous}. "
                "iv_diagnostics() has their joint test."
            )
        if (found := reduced.accepted(checked_alpha(alpha))) is None:
            raise DataError(
                "The instruments cannot be tested together, because their variance is not positive definite. "
                + (
                    "Use a shorter cutoff."
                    if self.variance.type == "conley"
                    else "There are too few clusters or periods for so many. Use fewer, or another variance."
                )
            )
        return pd.DataFrame(found, columns=["low", "high"], dtype=float)

    def partial_effects(self, at: str = "average", *, variables: str | Sequence[str] | None = None) -> PartialEffects:
        """Each variable's effect through all the terms that hold it, averaged over the rows or ``at="mean"``.

        ``variables`` limits the work to some of them.
        """
        require_choice("at", at, ["average", "mean"])

        def work(solution: Solution, _: Projected | None) -> Averaged:
            panel, (formula,) = solution.basis.within.panel, solution.basis.within.panel.model.formulas
            terms = (*(formula.instruments if self._excluded else formula.endogenous), *formula.terms)
            coefficients = dict(zip(solution.columns, self._values, strict=True))
            dropped = [panel.design.names.index(name) for name in self._collinear]
            with panel.engine.tracker.stage("effects", steps=3):
                most = self._recipe.tolerances.fixef_maxiter
                return linear_effects(panel, terms, coefficients, dropped, at, variables, most)

        found = self._again(work, self._recipe.with_inputs())
        estimates = found.names, found.values, *self._of_combinations(found.gradient)
        described = found.discrete, (*found.notes, *assumptions(self._explained)), tuple(facts(self)), found.coded
        return PartialEffects(*estimates, self.label, at, *described, _origin=self._about)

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
        """Test ``param`` = ``null`` by the wild cluster bootstrap-t, with the fit's clusters or by ``cluster``.

        ``weights_type`` is ``"rademacher"``, ``"webb"`` or ``"mammen"``. The interval inverts the test at level
        ``alpha``.
        """
        self = self if cluster is None else self.with_vcov({"CRV1": cluster})
        request = Request.of(self, param, reps, null, weights_type, impose_null, seed, alpha)

        def work(solution: Solution, _: Projected | None) -> WildBootstrap:
            self._require_same_clusters(partial(variance_of, solution, self._own_vcov, self._recipe.tolerances))
            return bootstrap_linear(solution, request, self._recipe.tolerances)

        return self._again(work)

    def fixef(self) -> FixedEffects:
        """The estimated effects: a Series for each, by level. See ``.normalisation`` and ``.components``."""
        self._require_effects()
        return FixedEffects.of(self._rows().effects)

    def predict(self, newdata: Any = None, type: str = "response") -> Any:
        """One prediction for each row of ``newdata``, or of the fit's data, in order; lazy for files and Dask tables.

        A row gets NaN if a value is missing, a level was not in the sample, or its levels are not connected.
        Without ``newdata``, so does every row that the fit left out. ``"link"`` and ``"response"`` are the same here.
        """
        require_choice("type", type, ["response", "link"])
        rows = self._recipe.rows_of(newdata)
        return (self._without_rows(newdata) or self._rows()).predictions(rows, self._recipe.settings, newdata is None)

    def resid(self) -> Any:
        """The outcome less `predict`, for each row of the fit's data; NaN for those left out."""
        rows = self._recipe.rows_of(None)

        def work(solution: Solution, _: Projected | None) -> Any:
            within = solution.basis.within
            with within.panel.engine.tracker.stage("effects", steps=2):
                if rows.portable and self.run.precision == "float64" and can_unshuffle(within.panel):
                    return in_source_order(within.panel, "resid", residuals(within, solution.contrast))
                return _row_model(solution)

        found = self._again(work)
        return (
            found.residuals(rows, self._recipe.settings)["\0"].rename("resid") if isinstance(found, RowModel) else found
        )

    @property
    def _title(self) -> str:
        return "Two-stage least squares" if self.first_stage else "Least squares"

    def _own_state(self) -> dict[str, Any]:
        reduced = self._reduced_form and self._reduced_form.to_dict()
        return {"fingerprint": self._fingerprint.tolist(), "excluded": self._excluded, "reduced_form": reduced}

    @property
    def _further_tests(self) -> list[str]:
        reduced = self._reduced_form
        is_cheap = reduced is not None and reduced.endogenous == 1 and reduced.fitted.shape[1] <= _FEW_INSTRUMENTS
        if reduced is None or not is_cheap or (found := reduced.accepted(0.05)) is None:
            return []
        pieces = " and ".join(f"[{number(low, 4)}, {number(high, 4)}]" for low, high in found) or "empty"
        return [f"Anderson-Rubin 95% set for {next(iter(self.first_stage or ()))}{under_of(self)}: {pieces}"]

    def _found_degrees(self, tests: Host) -> Host:
        def work(solution: Solution, _: Projected | None) -> Host:
            with solution.basis.within.panel.engine.tracker.stage("variance", steps=2):
                return with_degrees(solution, self._own_vcov, self._recipe.tolerances, tests)[2]

        return self._again(work)

    def _known_reduced_form(self) -> ReducedForm:
        """A fit that an earlier release saved must read its rows for this."""
        if not self.first_stage:
            raise FormulaError("This fit has no instruments. Name some in the formula, as in 'y ~ x | firm | d ~ z'.")
        return self._reduced_form or self._fitted_again(self._recipe)._known_reduced_form()

    def _fitted_again(self, recipe: Recipe) -> LinearFit:
        (again,) = recipe.run(partial(fit_panel, recipe, earlier=self._solved))
        again = again if recipe.stage is None else (again.first_stage or Record()).get(recipe.stage, again)
        if again.nobs < self.nobs and recipe.vcov.keys:
            cure = "Fit the model again with this variance, which drops those rows."
            self._require_complete(again.dropped.missing, recipe.vcov.subject, cure)
        self._require_same(again._sample.rows, again._values, again._fingerprint)
        kept = {"_values": self._values, "stats": self.stats, "dropped": self.dropped, "_notes": self._notes}
        return replace(again, **kept)._tested()

    def _tested(self) -> LinearFit:
        """With the tests that depend on its variance: those of the instruments, or a first stage's F."""
        if self._reduced_form is not None:
            return replace(self, stats=Record(self.stats, **robust_tests(self._reduced_form, self._sample)))
        if not self._excluded:
            return self
        try:
            # Under CR2 the p-value of several instruments would take another pass.
            is_known = self.variance.type != "CR2" or len(self._excluded) == 1
            test = (self if is_known else replace(self, _degrees=np.nan)).wald_test(list(self._excluded))
        except DataError:
            test = Record(statistic=np.nan, pvalue=np.nan)
        return replace(self, stats=Record(self.stats, f=test.statistic, f_pvalue=test.pvalue))

    def _solve_and_check(self) -> Projected | None:
        def work(solution: Solution, projected: Projected | None) -> Projected | None:
            self._require_same_clusters(
                partial(variance_of, solution, self._own_vcov, self._recipe.tolerances), always=True
            )
            return projected

        return self._again(work)

    def _on_columns(self, work: Callable[[Within, Host], T]) -> T:
        return self._again(lambda solution, _: work(solution.basis.within, solution.contrast[:, None]))

    def _rows(self) -> RowModel:
        def work(solution: Solution, _: Projected | None) -> RowModel:
            with solution.basis.within.panel.engine.tracker.stage("effects", steps=2):
                return _row_model(solution)

        return self._again(work)

    def _again(self, work: Callable[[Solution, Projected | None], T], recipe: Recipe | None = None) -> T:
        """Do ``work`` on this fit's solution, which follows from its solved effects."""

        def on_panel(runtime: Runtime, panel: Panel) -> T:
            (solution,), projected = solve(panel, self._recipe.tolerances, self._solved)
            for basis in first_stages(solution.basis):
                is_own = panel.design.names[basis.kept.outcome] == self._recipe.stage
                solution = least_squares(basis) if is_own else solution
            self._require_same(panel.sample.rows, solution.coefficients, _fingerprint(solution))
            return work(solution, projected)

        return (recipe or self._recipe).run(on_panel)

    def _require_same(self, rows: int, coefficients: Host, fingerprint: Host) -> None:
        """Refuse rows that differ from this fit's, as far as their moments and estimates tell."""
        if (rows, coefficients.shape, fingerprint.shape) != (
            self._sample.rows,
            self._values.shape,
            self._fingerprint.shape,
        ):
            raise changed_error()
        noise = 1e-5 if self.run.precision == "float32" else 1e-10
        mean, spread, root = np.abs(self._fingerprint[0]), self._fingerprint[1], self._sample.weight**0.5
        scale = (mean * 1e-3 + spread / root) * np.array([[1.0], [root]])
        reach = np.abs(self._values) + np.sqrt(np.diag(self._classical) * self.nobs)
        moved = np.abs(coefficients - self._values) > max(10 * self._recipe.tolerances.fixef_tol, noise) * reach
        if moved.any() or (np.abs(fingerprint - self._fingerprint) > noise * scale).any():
            raise changed_error()


def fit_panel(recipe: Recipe, runtime: Runtime, panel: Panel, earlier: Projected | None = None) -> list[LinearFit]:
    """A fit for each formula of the panel."""
    solutions, projected = solve(panel, recipe.tolerances, earlier)
    found, within = estimate(solutions, recipe), solutions[0].basis.within
    run = describe_run(runtime, panel, within.solver, within.residual)
    fits = (_assemble(recipe, formula, own, run) for formula, own in zip(panel.model.formulas, found, strict=True))
    return [fit._on({}, projected) for fit in fits]


def _assemble(
    recipe: Recipe, formula: Formula, estimated: Estimated, run: Record, excluded: tuple[str, ...] = ()
) -> LinearFit:
    solution, basis = estimated.solution, estimated.solution.basis
    panel, names = basis.within.panel, basis.within.panel.design.names
    outcome, instruments = (
        names[basis.kept.outcome],
        tuple(names[at] for at in basis.kept.instruments if at in basis.roles.instruments),
    )
    stages = [_assemble(recipe, formula, stage, run, instruments) for stage in estimated.first_stages]
    regressors = tuple(names[at] for at in solution.columns)
    return LinearFit(
        estimator="feols",
        formula=f"first stage of {outcome} in {formula.text}" if excluded else formula.text,
        outcome=outcome,
        _names=regressors,
        _values=solution.coefficients,
        _notes=(*sample_notes(panel), *basis.notes()),
        first_stage=Stages({stage.outcome: stage for stage in stages}) or None,
        stats=Record(measures_of_fit(solution), **(diagnostics(solution) if stages else {})),
        run=run,
        _recipe=recipe.for_panel(panel, formula, outcome if excluded else None),
        _sample=panel.sample,
        _coding=coding_of(panel),
        _fingerprint=_fingerprint(solution),
        _excluded=excluded,
        _reduced_form=estimated.reduced_form,
        **describe_sample(panel),
        **describe_columns(panel, basis),
        **variance_fields(estimated.variance, regressors, solution.classical_root),
    )._tested()


def _row_model(solution: Solution) -> RowModel:
    within, contrast = solution.basis.within, solution.contrast[:, None]
    return RowModel.of(within, contrast, remembered_effects(within, contrast), ["\0"], solution.basis.kept.outcome)


def _fingerprint(solution: Solution) -> Host:
    moments, kept = solution.basis.moments, solution.basis.kept
    return np.stack([moments.mean, moments.spread])[:, [*solution.columns, *kept.instruments, kept.outcome]]
