"""A fit with a ``sunab`` term, as averages of its effects by cohort and period (Sun and Abraham 2021)."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.columns.spelling import label
from hdfe_dask.errors import DataError, NotOffered, require_choice
from hdfe_dask.fitting.refittable import Refittable, unidentified_errors
from hdfe_dask.fitting.saving import as_pickle, save
from hdfe_dask.formula.adoption import AXIS
from hdfe_dask.results.columns import About
from hdfe_dask.results.fit import Fit
from hdfe_dask.results.record import Record

F = TypeVar("F", bound=Fit)

_TITLES = {
    "att": "average effect on the treated",
    "cohort": "effects by cohort",
    "cell": "effects by cohort and period",
}
_OF_THE_MODEL = ("predict", "resid", "fixef", "write_fixef", "connected_set", "family", "_recipe")
_REFUSED = ("wildboottest", "partial_effects", "bias_corrected")


def presented(fit: F) -> F:
    """By period if it has a ``sunab`` term, and otherwise as it is."""
    return cast(F, Averaged.of(fit, None)) if isinstance(fit, Refittable) and fit._is_interim else fit


@dataclass(frozen=True, eq=False, repr=False)
class Averaged(Fit):
    """Its coefficients are ``_shares`` times those of the ``_model``, whose methods it has too.

    ``_by`` is None for the effects by period with the other regressors beside them.
    """

    _model: Refittable
    _by: str | None
    _shares: Host

    @staticmethod
    def of(model: Refittable, by: str | None, degrees: Host | None = None) -> Averaged:
        """Under CR2 the ``degrees`` take a pass over the rows, unless they are known."""
        assert model._cohorts is not None
        cohorts, places = model._cohorts, {name: at for at, name in enumerate(model._names)}
        groups = _grouped(cohorts, by)
        if not groups:
            raise DataError("No effect from the period of treatment on could be estimated. See the fit's notes.")
        if by is None:
            taken = {cell.name for cell in cohorts.cells}
            owners = {name: average for average, cells in groups.items() for name in cells}
            groups = {
                owners.get(name, name): groups[owners[name]] if name in taken else {name: 1.0} for name in model._names
            }
        shares = np.zeros((len(groups), len(places)))
        for row, cells in zip(shares, groups.values(), strict=True):
            row[[places[name] for name in cells]] = np.array(list(cells.values())) / sum(cells.values())
        covariance, found = (model if degrees is None else replace(model, _degrees=0.0))._of_combinations(shares)
        each, axis = found if degrees is None else degrees, _axis(cohorts, by, groups)
        changes: dict[str, Any] = {
            "_names": tuple(groups),
            "_values": shares @ model._values,
            "_covariance": covariance,
            "_degrees": each,
            "_roots": None,
            "_indicators": (*[axis] * bool(axis[1]), *model._indicators * (by is None)),
        }
        if isinstance(each, np.ndarray):
            changes["variance"] = Record(model.variance, df_each=Record(zip(groups, each.tolist(), strict=True)))
        return Averaged(
            **{own.name: getattr(model, own.name) for own in fields(Fit)} | changes,
            _model=model,
            _by=by,
            _shares=shares,
        )

    def aggregate(self, by: str = "att") -> Averaged:
        """Average the effects: into one ``"att"``, by ``"cohort"`` or by ``"period"``; or show each ``"cell"``.

        A cell counts by its rows or weights, which are taken as fixed. The first two leave out the periods before.
        """
        require_choice("by", by, ["att", "cohort", "period", "cell"])
        return Averaged.of(self._model, by)

    def pretrend_test(self, *, before: Any = None, term: int = 0) -> Record:
        """The joint test of the effects by period before treatment, however this fit averages them."""
        return Fit.pretrend_test(self if self._by is None else Averaged.of(self._model, None), before=before, term=term)

    def with_vcov(self, *arguments: Any, **options: Any) -> Averaged:
        """The same averages under another variance."""
        return Averaged.of(cast(Any, self._model).with_vcov(*arguments, **options), self._by)

    def with_data(self, data: Any, **options: Any) -> Averaged:
        """The same fit with its rows back."""
        return replace(self, _model=self._model.with_data(data, **options))

    def to_dict(self) -> dict[str, Any]:
        """The averages in JSON's types. A number that is not finite becomes None."""
        return super().to_dict() | {"aggregate": self._by, "state": {"model": self._model.to_dict()}}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, whole or not at all. `hdfe_dask.load` reads it."""
        save(self.to_dict(), path, [self._model._recipe.source])

    def __reduce__(self) -> tuple[Any, ...]:
        return as_pickle(super().to_dict() | {"aggregate": self._by, "state": {"model": self._model}})

    def __deepcopy__(self, seen: Any) -> Self:
        return self

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _REFUSED:
                raise NotOffered(
                    f"{name} is not available with sunab, whose coefficients are averages. With few clusters, use "
                    "with_vcov({'CRV3': …})."
                )
            return getattr(self._model, name) if name in _OF_THE_MODEL else super().__getattr__(name)

    @property
    def label(self) -> str:
        return self._model.label + f", {_TITLES.get(self._by or '')}" * (self._by in _TITLES)

    @property
    def _about(self) -> About:
        lost = unidentified_errors(
            self._covariance, self._names, self._shares @ self._model._classical @ self._shares.T
        )
        return replace(super()._about, unidentified=tuple(lost))

    @property
    def _title(self) -> str:
        return "Sun and Abraham" + f" ({self._model._title})" * (self.estimator != "feols")

    @property
    def _facts(self) -> list[tuple[str, str]]:
        return self._model._facts

    def _found_degrees(self, tests: Host) -> Host:
        return self._model._found_degrees(tests @ self._shares)


def _grouped(cohorts: Record, by: str | None) -> dict[str, dict[str, float]]:
    """For each average, the weights of its cells."""
    groups, order = dict[str, dict[str, float]](), [own.cohort for own in cohorts.groups]
    for cell in sorted(cohorts.cells, key=lambda own: order.index(own.cohort) if by == "cohort" else 0):
        names = {"att": "ATT", "cohort": f"{cohorts.cohort}::{cell.cohort}", "cell": cell.name}
        if cell.since >= 0 or by not in ("att", "cohort"):
            groups.setdefault(names.get(by or "", f"{cohorts.period}::{label(cell.since)}"), {})[cell.name] = (
                cell.weight
            )
    return groups


def _axis(cohorts: Record, by: str | None, names: dict[str, Any]) -> tuple[str, tuple[tuple[str, str | None], ...]]:
    if by in ("att", "cell"):
        return "", ()
    if by == "cohort":
        return cohorts.cohort, tuple((name.removeprefix(f"{cohorts.cohort}::"), name) for name in names)
    times = {cell.since for cell in cohorts.cells} | {since for own in cohorts.groups for since in own.references}
    named = ((label(since), f"{cohorts.period}::{label(since)}") for since in sorted(times))
    return AXIS, tuple((place, name if name in names else None) for place, name in named)
