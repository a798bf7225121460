"""What every fitted model reports."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from hdfe_dask.errors import FormulaError, NotOffered
from hdfe_dask.formula.design import CodedTerms, Indicators
from hdfe_dask.results.columns import About
from hdfe_dask.results.estimates import Estimates
from hdfe_dask.results.events import cohort_facts, cohort_terms, leads
from hdfe_dask.results.plots import Plotted, iplot
from hdfe_dask.results.record import Record
from hdfe_dask.results.references import factor_terms
from hdfe_dask.results.sheet import MARKS, Sheet, Shown, Summary, number, p_value, plain
from hdfe_dask.version import __version__

FORMAT_VERSION = 1
VERSIONS = {"format_version": FORMAT_VERSION, "library_version": __version__}

_SUNAB = "Put sunab among the regressors, as in 'y ~ sunab(cohort, year) | firm + year'."
_OUR_WORDS = {
    "vcov": "A fit never changes: with_vcov(…) gives one with another variance, and covariance() the matrix",
    "get_inference": "A fit has its tests already: see tidy()",
    **dict.fromkeys(["IV_Diag", "IV_weakness_test", "eff_F"], "Use iv_diagnostics()"),
    "ritest": "There is no randomisation inference. With few clusters, use wildboottest",
    **{name: f"Use {ours}" for name, ours in {
        "_N": "nobs", "_r2": "stats['r2']", "_adj_r2": "stats['adj_r2']", "_r2_within": "stats['within_r2']",
        "_rmse": "stats['rmse']", "_vcov": "covariance()", "_coefnames": "coef().index", "_beta_hat": "coef()",
        "_G": "variance['clusters']", "_fml": "formula", "_model_1st_stage": "first_stage", "params": "coef()",
        "bse": "se()",
    }.items()},
}  # fmt: skip
_STATISTICS = {
    "r2": ("R²", 4), "adj_r2": ("Adj. R²", 4), "within_r2": ("Within R²", 4), "rmse": ("RMSE", 4),
    "loglik": ("Log-likelihood", 7), "deviance": ("Deviance", 7), "null_deviance": ("Null deviance", 7),
    "dispersion": ("Dispersion", 4), "pseudo_r2": ("McFadden's R²", 4), "adj_pseudo_r2": ("Adj. McFadden's R²", 4),
    "theta": ("Theta", 4), "aic": ("AIC", 7), "bic": ("BIC", 7),
}  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates, Shown, Plotted):
    """A fitted model. It holds no rows.

    Attributes:
        estimator: the function that made it, such as ``"feols"``.
        formula: as it was given.
        outcome: the name of the left side.
        nobs: the observations used: rows, or the sum of frequency weights.
        dropped: the rows left out, by reason.
        collinear: the regressors left out.
        effects: the number of levels of each fixed effect.
        weights: the weights' ``column`` and ``type``, or None.
        variance: its ``type``, the number of ``clusters`` in each dimension, and the tests' ``df``.
        stats: measures of fit.
        run: where and how it was computed.
        subset: the condition that its rows meet, or None.
        split: the ``column`` and ``value`` of its subsample, or None.
        first_stage: for instrumental variables, the fit of each endogenous regressor, with ``stats["f"]``.
    """

    estimator: str
    formula: str
    outcome: str
    nobs: int
    dropped: Record
    _collinear: tuple[str, ...]
    effects: Record
    weights: Record | None
    variance: Record
    stats: Record
    run: Record
    _notes: tuple[str, ...]
    _variance_notes: tuple[str, ...]
    split: Record | None
    first_stage: Record | None
    _indicators: Indicators
    subset: str | None = field(default=None, kw_only=True)
    _cohorts: Record | None = field(default=None, kw_only=True)
    _coded: CodedTerms = field(default=(), kw_only=True)
    _explained: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def label(self) -> str:
        return self.formula if self.split is None else f"{self.formula} ({self.split.column} = {self.split.value})"

    @property
    def collinear(self) -> list[str]:
        return list(self._collinear)

    @property
    def notes(self) -> list[str]:
        """All that was dropped, repaired or assumed, in sentences."""
        return [*self._notes, *self._variance_notes]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Print the table that a person reads, with intervals at level 1 − ``alpha``, and return its text."""
        sheet = sheet_of(self, alpha)
        text = Summary("\n".join(sheet.table_lines() + sheet.note_lines()))
        print(text)
        return text

    def cohorts(self) -> pd.DataFrame:
        """For an event study, each cohort's ``units`` and ``rows``, and whether it is ``treated`` or a control."""
        if self._cohorts is None:
            raise FormulaError(f"This fit has no cohorts. {_SUNAB}")
        return pd.DataFrame(self._cohorts.groups, columns=["cohort", "treated", "units", "rows"]).set_index("cohort")

    def aggregate(self, by: str = "att") -> Fit:
        """Average the effects of a ``sunab`` term: into one ``"att"``, or by ``"cohort"`` or ``"period"``."""
        cure = _SUNAB if self._cohorts is None else "Fit it with att=True, or with estimator='saturated'."
        raise FormulaError(f"This fit has no effects by cohort and period to average. {cure}")

    def pretrend_test(self, *, before: Any = None, term: int = 0) -> Record:
        """`wald_test` of an event study's coefficients before treatment, which are named in ``tested``.

        They are those of its first ``sunab`` or ``i()`` term (or number ``term``) at levels below ``before``: by
        default zero if there are negative levels, and otherwise the reference.
        """
        names = leads(self._indicators, self._names, term, before)
        return Record(self.wald_test(names), tested=tuple(names))

    def to_dict(self) -> dict[str, Any]:
        """The fit in JSON's types. A number that is not finite becomes None."""
        content = {
            **VERSIONS,
            "estimator": self.estimator,
            "formula": self.formula,
            "outcome": self.outcome,
            "nobs": self.nobs,
            "coefficients": self._records(),
            "covariance": self._covariance.tolist(),
            "variance": self.variance,
            "effects": self.effects,
            "weights": self.weights,
            "dropped": self.dropped,
            "collinear": self.collinear,
            "subset": self.subset,
            "split": self.split,
            "first_stage": self.first_stage and {name: stage.to_dict() for name, stage in self.first_stage.items()},
            "stats": self.stats,
            "notes": self.notes,
            "run": self.run,
            **({} if self._cohorts is None else {"cohorts": self._cohorts}),
        }
        return {key: plain(value) for key, value in content.items()}

    def iplot(self, **options: Any) -> Any:
        """The coefficients of its ``sunab`` or ``i()`` term by level. The options are those of `iplot`."""
        return iplot(self, **options)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            cure = f" {_OUR_WORDS[name]}." if name in _OUR_WORDS else ""
            raise NotOffered(f"A fit of this kind has no attribute {name!r}.{cure}", name=name, obj=self)

    def __repr__(self) -> str:
        return f"<{self.estimator} fit of {self.label!r} on {self.nobs:,} observations>"

    @property
    def _about(self) -> About:
        variance, stages, said = self.variance, dict(self.first_stage or {}), dict(self._facts)
        detail = (
            f"{variance.cutoff:g} km" if "cutoff" in variance else f"lag {variance.lag}" if "lag" in variance else ""
        )
        kind = "GMM" if variance.get("gmm") else variance.type.replace("conley", "Conley")
        return About(
            self.outcome,
            self._title,
            self._title in ("Least squares", "Two-stage least squares"),
            said.get("Bias correction", ""),
            f"{self.split.column} = {self.split.value}" if self.split else self.subset or "",
            tuple(self.effects),
            self.weights.column if self.weights else "",
            (kind, tuple(variance.clusters), detail),
            self.nobs,
            self.stats | {f"First-stage F, {name}": stage.stats.f for name, stage in stages.items()},
            said.get("Offset", ""),
            bool(self.weights and self.weights.type == "fweights"),
            factors=(*factor_terms(self._coded, self._explained), *cohort_terms(self._cohorts, self._names)),
        )

    @property
    def _title(self) -> str:
        raise NotImplementedError

    @property
    def _facts(self) -> list[tuple[str, str]]:
        """Further lines above the coefficients."""
        return []

    @property
    def _further_tests(self) -> list[str]:
        return []

    def _sheet(self) -> Sheet:
        return sheet_of(self)


class Stages(Record):
    """The first stages by endogenous regressor. It can also be called, as pyfixest's ``first_stage`` is."""

    def __call__(self) -> Stages:
        return self


def sheet_of(fit: Fit, alpha: float = 0.05) -> Sheet:
    known = {name: fit.stats.get(name, math.nan) for name in _STATISTICS}
    measures = [
        (_STATISTICS[name][0], number(x, _STATISTICS[name][1])) for name, x in known.items() if not math.isnan(x)
    ]
    return Sheet(f"{fit._title}: {fit.label}", facts(fit), fit._cells(alpha), MARKS, measures, _tests(fit), fit.notes)


def facts(fit: Fit) -> list[tuple[str, str]]:
    """The lines above the coefficients."""
    lines = [("Observations", f"{fit.nobs:,}"), *[("Subset", fit.subset or "")] * bool(fit.subset), *fit._facts]
    if fit.effects:
        lines.append(("Fixed effects", _counted(fit.effects)))
    if fit._cohorts is not None:
        lines += cohort_facts(fit._cohorts)
    if fit.weights:
        kind = "frequency" if fit.weights.type == "fweights" else "analytic"
        lines.append(("Weights", f"{fit.weights.column} ({kind})"))
    return [*lines, ("Standard errors", _errors(fit.variance))]


def _errors(own: Record) -> str:
    if own.type in ("NW", "DK"):
        name, unit = (
            "Newey-West" if own.type == "NW" else "Driscoll-Kraay",
            f" within {own.panel_id}" * bool(own.panel_id),
        )
        return f"{name}{unit}, lag {own.lag} on {own.time_id} ({own.periods:,})"
    if own.type == "conley":
        return f"Conley, {own.cutoff:g} km by {own.distance} distance ({own.points:,} points)"
    if own.clusters:
        return (
            "robust, by group"
            if own.type == "hetero"
            else f"{'GMM' if own.get('gmm') else own.type}, clustered by {_counted(own.clusters)}"
        )
    drawn = f", leverages from {own.draws:,} random draws" if own.get("draws") else ""
    return "iid" if own.type == "iid" else f"robust to heteroskedasticity ({own.type.replace('hetero', 'HC1')}{drawn})"


def under_of(fit: Fit) -> str:
    """Words for the robust tests of instruments, where they are not under the fit's own variance."""
    return ", for CRV1 errors" * (fit.variance.type in ("CR2", "CRV3"))


def _tests(fit: Fit) -> list[str]:
    found = [(f"First-stage F for {name}", stage.stats, "f") for name, stage in (fit.first_stage or {}).items()]
    kind, under = fit.variance.type, under_of(fit)
    found += [
        ("F of the instruments", fit.stats, "f"),
        ("Cragg-Donald F, for iid errors", fit.stats, "cragg_donald"),
        *[(f"Kleibergen-Paap F{under}", fit.stats, "kleibergen_paap")] * (kind != "iid"),
        ("Wu-Hausman F, for iid errors", fit.stats, "wu_hausman"),
        ("Sargan statistic, for iid errors", fit.stats, "sargan"),
        *[(f"Hansen J{under}", fit.stats, "hansen_j")] * (kind != "iid"),
        (f"Anderson-Rubin F{under}", fit.stats, "anderson_rubin"),
        (f"Likelihood-ratio test, χ² on {fit.stats.get('lr_df', 0):,} degrees of freedom", fit.stats, "lr"),
    ]
    lines = []
    for name, stats, key in found:
        if not math.isnan(p := stats.get(key + "_pvalue", math.nan)):
            lines.append(f"{name}: {number(stats[key], 4)} ({p_value(p)})")
        elif key == "f" and not math.isnan(stats.get(key, math.nan)):
            lines.append(f"{name}: {number(stats[key], 4)}")
    return lines + fit._further_tests


def _counted(counts: dict[str, Any]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in counts.items())
