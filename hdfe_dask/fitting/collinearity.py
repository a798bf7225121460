"""Chooses the columns to keep, and makes sure that the solver's error did not decide the choice."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack, qr_delete, solve_triangular

from hdfe_dask.absorb.remembered import Absorber, Projected
from hdfe_dask.absorb.within import Projection, Within
from hdfe_dask.backend import Host
from hdfe_dask.fitting.moments import Moments, measure
from hdfe_dask.fitting.recipe import Tolerances
from hdfe_dask.formula.design import Design, Roles
from hdfe_dask.partitioning.panel import Panel

_REFINEMENTS = 3
_DOUBTFUL = 1e-6


@dataclass(frozen=True)
class Basis:
    """One formula's columns on measured moments.

    ``kept`` is its ``roles`` without the collinear columns, and ``doubtful`` lists those that very nearly are.
    """

    within: Within
    moments: Moments
    roles: Roles
    kept: Roles
    doubtful: tuple[int, ...]

    @property
    def collinear(self) -> tuple[str, ...]:
        kept = {*self.kept.exogenous, *self.kept.endogenous}
        names = self.within.panel.design.names
        return tuple(names[at] for at in (*self.roles.endogenous, *self.roles.exogenous) if at not in kept)

    def is_exogenous(self, column: int, tolerance: float = _DOUBTFUL) -> bool:
        """Whether the effects and the exogenous regressors explain a column."""
        return (
            column
            not in _select(self.within, self.moments, [*self.roles.exogenous, column], self.roles.outcome, tolerance)[0]
        )

    def notes(self, absorbing: str = "the fixed effects absorb them", where: str = "") -> tuple[str, ...]:
        """What was dropped, and why. ``where`` qualifies the reasons when they hold in only some of the rows."""
        roles, panel = self.roles, self.within.panel
        staying = {*self.kept.exogenous, *self.kept.endogenous, *self.kept.instruments}
        gone = [
            at
            for at in (*roles.endogenous, *roles.exogenous)
            if at not in (*self.kept.exogenous, *self.kept.endogenous)
        ]
        absorbed = [at for at in gone if self.moments.absorbed[at] and panel.model.effects]
        explained = [at for at in gone if at not in absorbed]
        instruments = [at for at in roles.instruments if at not in staying]
        sentences = {
            f"Dropped, because {where}{absorbing}: {{}}.": absorbed,
            f"Dropped, because {where}they are collinear with the regressors before them: {{}}.": explained,
            "Instruments dropped, because they are absorbed or collinear: {}.": instruments,
            "Less than a millionth of the variation is left to identify: {}. If that is only rounding in the data, "
            "remove them or set collin_tol=1e-6.": list(self.doubtful),
        }
        names = panel.design.names
        said = (text.format(", ".join(names[at] for at in found)) for text, found in sentences.items() if found)
        return (*roles.notes, *said)


@dataclass(frozen=True)
class Chosen:
    """A `Basis` without its panel and effects."""

    moments: Moments
    roles: Roles
    kept: Roles
    doubtful: tuple[int, ...]

    @staticmethod
    def of(basis: Basis) -> Chosen:
        return Chosen(basis.moments, basis.roles, basis.kept, basis.doubtful)

    def on(self, panel: Panel) -> Basis:
        zeros = np.zeros(panel.design.width)
        return Basis(
            Within(panel, zeros, Projection(zeros), None, zeros), self.moments, self.roles, self.kept, self.doubtful
        )


def project_and_choose(
    panel: Panel,
    limits: Tolerances,
    earlier: Projected | None = None,
    kind: Hashable = None,
    weigh: Callable[[Panel], Panel] | None = None,
    has_stages: bool = False,
) -> tuple[list[Basis], Projected | None]:
    """Each formula's basis, and the projection to start from next time. The arguments are those of `Absorber`."""
    absorber, stage = Absorber(panel, limits.fixef_tol, limits.fixef_maxiter, kind), panel.engine.tracker.stage
    with stage("absorb", steps=5, skip=not has_stages):
        within = absorber.absorb(earlier, weigh)
    with stage("solve", skip=not has_stages):
        bases = independent_columns(within, panel.design.roles, limits.collin_tol, limits.fixef_tol)
        return bases, absorber.remember(bases[0].within)


def independent_columns(within: Within, every: Sequence[Roles], collin_tol: float, fixef_tol: float) -> list[Basis]:
    """Go through each formula's regressors in order, and drop each that the effects and the earlier ones explain.

    As in fixest, an exogenous regressor that the endogenous ones explain gives way to them, and stays as an instrument.
    Instruments are judged after the exogenous regressors, and the columns of named base levels last.

    A column that is mostly explained magnifies the error of absorbing. When that error is no longer small beside what
    is left, the effects are solved for again, more tightly.
    """
    for attempt in range(_REFINEMENTS + 1):
        within = replace(within, products=within.cross_products())
        moments, bases = measure(within, collin_tol), []
        magnified = np.zeros(len(within.error))
        for roles in every:
            own, endogenous = (
                sorted(group, key=roles.bases.__contains__) for group in (roles.exogenous, roles.endogenous)
            )
            regressors, factor = _select(within, moments, [*own, *endogenous], roles.outcome, collin_tol)
            if not set(endogenous) <= set(regressors):
                first = own[: within.panel.model.has_constant]
                basis = Basis(within, moments, roles, roles, ())
                endogenous = [at for at in endogenous if not basis.is_exogenous(at, collin_tol)]
                regressors, factor = _select(within, moments, [*first, *endogenous, *own], roles.outcome, collin_tol)
            instruments = regressors
            _magnify(magnified, moments, [*regressors, roles.outcome], factor, collin_tol)
            if roles.instruments:
                later = [
                    *(at for at in own if at not in regressors),
                    *sorted(roles.instruments, key=roles.bases.__contains__),
                ]
                candidates = [*(at for at in own if at in regressors), *later]
                instruments, other = _select(within, moments, candidates, roles.outcome, collin_tol)
                _magnify(magnified, moments, [*instruments, roles.outcome], other, collin_tol)
            exogenous, instrumented = (_among(group, regressors) for group in (roles.exogenous, roles.endogenous))
            excluded = (
                _among([*roles.instruments, *roles.exogenous], set(instruments) - set(exogenous))
                if roles.instruments
                else ()
            )
            kept = replace(roles, exogenous=exogenous, endogenous=instrumented, instruments=excluded)
            doubtful = [
                at
                for at, left in zip(regressors, np.diag(factor), strict=False)
                if abs(left) < _DOUBTFUL * moments.spread[at]
            ]
            bases.append(Basis(within, moments, roles, kept, tuple(doubtful)))
        if (
            within.solver is None
            or attempt == _REFINEMENTS
            or (within.error * magnified).max() <= min(100 * fixef_tol, 0.1)
        ):
            break
        within = within.tightened(partial(np.minimum, min(fixef_tol, 1e-3) / np.maximum(magnified, 1e-300)))
    return bases


def _among(columns: Sequence[int], kept: Collection[int]) -> tuple[int, ...]:
    chosen = set(kept)
    return tuple(at for at in dict.fromkeys(columns) if at in chosen)


def _select(
    within: Within, moments: Moments, candidates: list[int], outcome: int, tolerance: float
) -> tuple[list[int], Host]:
    """The candidates that stay, and the triangular factor of those and the outcome."""
    columns = [*(at for at in dict.fromkeys(candidates) if not moments.absorbed[at]), outcome]
    factor, at = moments.triangle(columns), 0
    while at < len(columns) - 1:
        column, left = columns[at], abs(factor[at, at])
        floor = moments.floor[column]
        if at and left < 1e-2 * np.linalg.norm(factor[:, at]):
            # The rounding errors of the columns that explain this one are in its remainder too.
            loadings = solve_triangular(factor[:at, :at], factor[:at, at], check_finite=False)
            floor = _floor(within.panel.design, moments, columns[: at + 1], np.r_[loadings, 1.0])
        if left <= tolerance * moments.spread[column] + floor:
            factor = qr_delete(np.eye(len(factor)), factor, at, which="col", check_finite=False)[1][:-1]
            del columns[at]
        else:
            at += 1
    return columns[:-1], factor


def _floor(design: Design, moments: Moments, columns: list[int], loadings: Host) -> float:
    """The rounding error of a combination. A column's own is no error in its relation to its own powers."""
    involved = [
        at
        for at, size in zip(columns, np.abs(loadings) * moments.spread[columns], strict=True)
        if size > 1e-3 * moments.spread[columns[-1]]
    ]
    uses = Counter(name for at in involved for name in design.inputs[at])
    is_shared = [all(uses[name] > 1 for name in design.inputs[at]) for at in columns]
    given = design.rounding[columns] * np.hypot(
        moments.spread[columns], moments.mean[columns] * np.sqrt(moments.weight)
    )
    return float(np.linalg.norm(loadings * (moments.floor[columns] - given * is_shared)))


def _magnify(magnified: Host, moments: Moments, columns: list[int], factor: Host, tolerance: float) -> None:
    """Raise each column's entry to what its error is multiplied by in the orthonormal basis."""
    # An outcome that is fitted exactly has no residual to be accurate about.
    size = len(columns) - (abs(factor[-1, -1]) <= tolerance * moments.spread[columns[-1]] + moments.floor[columns[-1]])
    if size:
        inverse = np.abs(lapack.dtrtri(factor[:size, :size])[0])
        magnified[columns[:size]] = np.maximum(magnified[columns[:size]], inverse.max(axis=1))
