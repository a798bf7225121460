"""A fit that knows how to read its rows again, and so can be saved."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self, TypeVar

import cloudpickle
import numpy as np
from scipy.linalg import lapack

from hdfe_dask.absorb.effects import recover_effects, rows_by_level
from hdfe_dask.absorb.within import Within
from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError, FormulaError, listed
from hdfe_dask.fitting.coding import from_coefficients
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.recipe import Recipe, changed_error
from hdfe_dask.fitting.rowwise import RowModel
from hdfe_dask.fitting.saving import as_pickle, save
from hdfe_dask.fitting.written_effects import write_effects
from hdfe_dask.formula.context import Function
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.sandwich import Variance
from hdfe_dask.keywords import WHERE, CallError
from hdfe_dask.partitioning.panel import Sample
from hdfe_dask.results.columns import About
from hdfe_dask.results.fit import Fit, Stages
from hdfe_dask.results.fixef import ConnectedSet
from hdfe_dask.results.sheet import plain
from hdfe_dask.sources.saved import describe_source

T = TypeVar("T")

_DELICATE = 1e-3
_TOO_FEW = "too few clusters or rows identify them"


@dataclass(frozen=True, eq=False, repr=False)
class Refittable(Fit):
    """Frozen numbers, and a handle to the state that they came from.

    Attributes:
        _classical: the iid covariance before its small-sample factor.
        _solved: the effects that were solved for, from which every method starts. It is not saved or pickled.
        _coding: without effects, all that a prediction needs besides the coefficients.
    """

    _recipe: Recipe
    _sample: Sample
    _classical: Host
    _solved: Any = field(default=None, kw_only=True)
    _coding: Mapping[str, Any] | None = field(default=None, kw_only=True)

    def with_data(self, data: Any, *, context: Any = None, **where: Any) -> Self:
        """The same fit with its rows back, once they are found to be the same rows; their order may differ.

        ``context`` gives its functions again, which are not saved. ``where`` takes the keywords of `feols`.
        """
        if "precision" in where or not set(where) <= set(WHERE):
            raise CallError("with_data() takes the data, context, client, device, memory_limit and progress.")
        given, scope = Given.of(data, (), precision=self.run.precision, **where), self._recipe.scope
        scope = scope if context is None else scope.with_context(context)
        changes = {"source": given.source, "settings": given.settings, "dataset": given.dataset, "scope": scope}
        try:
            return self._on(changes, self._on(changes, None)._solve_and_check())
        except DataError as error:
            cause = "They give other estimates." if str(changed_error()) in str(error) else error
            raise DataError(f"These data cannot serve the fit of {self.label!r}. {cause}") from None

    def to_dict(self) -> dict[str, Any]:
        """The fit in JSON's types. A number that is not finite becomes None."""
        return super().to_dict() | {"state": self._state()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, whole or not at all. `hdfe_dask.load` reads it."""
        save(self.to_dict(), path, [self._recipe.source])

    def write_fixef(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """Write what `fixef` gives as Parquet, in a new folder with one for each effect, and return lazy tables of it.

        On a cluster the workers write it, so ``path`` must be on a disk that they share with this machine.
        """
        self._require_effects()
        return write_effects(path, self._recipe.unchanged_source(), self._on_columns)

    def connected_set(self, between: Sequence[str] | None = None) -> ConnectedSet:
        """Which levels the sample's rows connect, ``between`` two effects: by default the first two."""
        effects = self._recipe.model.effects
        places = {own.label: at for at, own in enumerate(effects) if own.has_intercept}
        names = list(places)[:2] if between is None else between
        if isinstance(names, str) or len(names) != 2 or len(places.keys() & set(names)) != 2:
            raise FormulaError(
                f"A connected set is between two fixed effects, and this fit has {', '.join(places) or 'none'}. Name "
                "two of them, as in between=('worker', 'firm')."
            )
        pair = [places[name] for name in names]

        def work(within: Within, contrast: Host) -> ConnectedSet:
            with within.panel.engine.tracker.stage("effects", steps=3):
                counted = rows_by_level(within.panel, [effects[at].key for at in pair])
                return ConnectedSet.of(recover_effects(within, contrast), pair, *counted)

        return self._on_columns(work)

    def __reduce__(self) -> tuple[Any, ...]:
        return as_pickle(self._pickled())

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, seen: Any) -> Self:
        return self

    @property
    def _own_vcov(self) -> Vcov:
        return self._recipe.vcov.as_in(self.variance)

    @property
    def _is_interim(self) -> bool:
        """Whether its coefficients are the cells of ``sunab``, of which the user gets averages."""
        return bool(self._cohorts is not None and self._cohorts.cells)

    @property
    def _about(self) -> About:
        lost = unidentified_errors(self._covariance, self._names, self._classical)
        return replace(super()._about, unidentified=tuple(lost))

    def _pickled(self) -> dict[str, Any]:
        """The saved record, with what JSON cannot or should not hold."""
        recipe, record = self._recipe, self.to_dict()
        record["first_stage"] = self.first_stage and {name: own._pickled() for name, own in self.first_stage.items()}
        record["state"]["source"] = describe_source(recipe.source, exactly=True)
        where = {"device": recipe.settings.device, "memory_limit": recipe.settings.memory_limit}
        functions = {own.name: own.call for own in recipe.scope.context.values() if isinstance(own, Function)}
        return record | {"pickled": {"where": where, "context": cloudpickle.dumps(functions), **self._own_objects()}}

    def _own_objects(self) -> dict[str, Any]:
        """What only this kind of fit must pickle."""
        return {}

    def _on(self, changes: dict[str, Any], solved: Any) -> Self:
        stages = self.first_stage and Stages({name: own._on(changes, solved) for name, own in self.first_stage.items()})
        return replace(self, _recipe=replace(self._recipe, **changes), _solved=solved, first_stage=stages)

    def _on_columns(self, work: Callable[[Within, Host], T]) -> T:
        """Do ``work`` on projected columns, and the (K, 1) combination of them whose effects are this fit's."""
        raise NotImplementedError

    def _solve_and_check(self) -> Any:
        """The state, if the rows give these estimates and this variance."""
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        recipe, sample = self._recipe, self._sample
        state = {
            "formula": recipe.model.formulas[0].text,
            **recipe.vcov.to_dict(),
            "required": recipe.model.required,
            "candidates": recipe.model.candidates,
            "stage": recipe.stage,
            "scope": recipe.scope.to_dict(),
            "tolerances": {name: np.asarray(value).item() for name, value in asdict(recipe.tolerances).items()},
            "source": describe_source(recipe.source),
            "sample": {"rows": sample.rows, "weight": float(sample.weight), "slopes": sample.slopes},
            "classical": self._classical.tolist(),
            "roots": self._roots and [root.tolist() for root in self._roots],
            **self._own_state(),
            "indicators": self._indicators,
            "coded": self._coded,
            "explained": self._explained,
            "coding": self._coding,
            "variance_notes": len(self._variance_notes),
        }
        return dict(plain(state))

    def _own_state(self) -> dict[str, Any]:
        """What only this kind of fit must save."""
        raise NotImplementedError

    def _without_rows(self, newdata: Any) -> RowModel | None:
        """What predicts the index of ``newdata``, if the fit's own rows are not needed for that."""
        if newdata is None or self._coding is None or self._recipe.stage is not None:
            return None
        return from_coefficients(self._coding, self._recipe.model.formulas[0], self._names, self._values)

    def _require_effects(self) -> None:
        if not self.effects:
            raise DataError("This fit has no fixed effects. Put some after a bar in the formula, as in 'y ~ x | firm'.")

    def _with_variance(self, recipe: Recipe, variance: Variance, **changes: Any) -> Self:
        fields = _fields(variance, self._names, self._classical, self._roots and self._roots[0])
        return replace(self, _recipe=recipe, **fields, **changes)

    def _require_same_clusters(self, variance: Callable[[], Variance], always: bool = False) -> None:
        """A table in memory may have been edited in place, and only the ``variance`` shows that of its clusters."""
        recipe = self._recipe
        if (
            recipe.vcov.keys
            and recipe.vcov.kind not in ("CR2", "CRV3")
            and (always or not (recipe.unchanged_source().portable or recipe.dataset))
        ):
            found, own = variance(), np.diag(self._covariance)
            moved = np.abs(np.diag(found.matrix) - own) > 1e-3 * own + 1e-6 * np.diag(self._classical)
            if moved.any() or dict(found.description.clusters) != dict(self.variance.clusters):
                raise changed_error()

    def _require_complete(self, missing: int, what: str, cure: str) -> None:
        if missing > self.dropped.missing:
            raise DataError(f"{what} missing in rows that this fit used, so its sample cannot be kept. {cure}")


def unidentified_errors(covariance: Host, names: Sequence[str], classical: Host) -> list[str]:
    """The coefficients whose variance is nothing beside the iid one, as when their scores cancel in each cluster."""
    return [
        name for name, is_noise in zip(names, np.diag(covariance) < 1e-14 * np.diag(classical), strict=True) if is_noise
    ]


def variance_fields(variance: Variance, names: Sequence[str], classical_root: Host) -> dict[str, Any]:
    """The fields of a fit that follow from its variance and a square root of the iid one."""
    classical = classical_root @ classical_root.T
    scale = np.sqrt(np.diag(classical))
    is_delicate = False
    if len(scale) and (scale > 0).all():
        factor, failed = lapack.dpotrf(classical / scale / scale[:, None])
        is_delicate = bool(failed) or np.diag(factor).min() < _DELICATE
    return _fields(variance, names, classical, classical_root if is_delicate else None)


def _root_of(variance: Variance, classical_root: Host) -> Host:
    """A square root with the digits that the covariance itself has lost; or, if there is none, no columns."""
    root = classical_root if variance.description.type == "iid" else classical_root[:, :0]
    if variance.parts is not None:
        bread, meat = variance.parts
        used = bread.any(axis=0) & (np.diag(meat) != 0)
        scale = np.sqrt(np.abs(np.diag(meat)[used]))
        meat = meat[np.ix_(used, used)] / scale / scale[:, None]
        factor, pivots, rank, _ = lapack.dpstrf(meat, tol=1e-13) if used.any() else (meat, [], 0, 0)
        half = np.triu(factor[:rank])[:, np.argsort(pivots)]
        root = (bread[:, used] * scale) @ half.T if np.allclose(half.T @ half, meat, 0, 1e-9) else root
    sizes = np.diag(variance.matrix), np.square(root).sum(axis=1)
    known = (sizes[0] > 0) & (sizes[1] > 0)
    return root * np.sqrt(np.median(sizes[0][known] / sizes[1][known])) if known.any() else root[:, :0]


def _fields(variance: Variance, names: Sequence[str], classical: Host, classical_root: Host | None) -> dict[str, Any]:
    notes = list(variance.notes)
    if lost := unidentified_errors(variance.matrix, names, classical):
        cause = "the cutoff is too long" if variance.description.type == "conley" else _TOO_FEW
        notes.append(
            f"These errors are zero but for rounding, because {cause}, so their tests mean nothing: {listed(lost)}."
        )
    return {
        "_covariance": variance.matrix,
        "_classical": classical,
        "_roots": None if classical_root is None else (classical_root, _root_of(variance, classical_root)),
        "_degrees": variance.degrees,
        "variance": variance.description,
        "_variance_notes": tuple(notes),
    }
