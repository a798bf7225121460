"""Fits every model that one call asks for, reading the data as seldom as possible."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from hdfe_dask.errors import DataError, FormulaError, HdfeError, require_column
from hdfe_dask.fitting.averaged import presented
from hdfe_dask.fitting.given import Given
from hdfe_dask.fitting.recipe import Recipe
from hdfe_dask.fitting.saving import Models
from hdfe_dask.formula.parse import Formula
from hdfe_dask.formula.stepwise import expand
from hdfe_dask.likelihood.checkpoint import Checkpoint
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.reading import in_split
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.results.fit import Fit
from hdfe_dask.sources.files import absolute

_MOST_NOTES = 10

F = TypeVar("F", bound=Fit)


def formulas_of(fml: str | Sequence[str], given: Given) -> tuple[list[Formula], bool]:
    """The models that a formula or a list of them asks for, and whether they come back as a mapping."""
    if not (isinstance(fml, (list, tuple)) and fml):
        return expand(fml, given.scope.constants)  # type: ignore[arg-type]
    return list({own.text: own for text in fml for own in expand(text, given.scope.constants)[0]}.values()), True


def split_column(split: str | None, fsplit: str | None) -> str | None:
    require_column(split=split, fsplit=fsplit)
    if split is not None and fsplit is not None:
        raise FormulaError("fsplit is split with the whole sample too. Give one of the two.")
    return fsplit if split is None else split


def fit_each(
    recipe: Recipe, fit_panel: Callable[[Recipe, Runtime, Panel], Sequence[F]], several: bool, whole_too: bool = False
) -> F | Models[F]:
    """One fit; or if there are ``several`` formulas or a split, a mapping from label to fit.

    A value of the split that cannot be fitted is left out, and the fits of the others say why.
    """
    formulas, split = recipe.model.formulas, recipe.model.split
    failures: dict[str, list[HdfeError]] = {formula.text: [] for formula in formulas}

    def failed(own: Sequence[Formula], error: HdfeError) -> None:
        for formula in own:
            failures[formula.text].append(error)

    def separately(recipe: Recipe, runtime: Runtime, panel: Panel) -> Sequence[F]:
        """Formulas that share a subset's sample need not share its fate."""
        try:
            return fit_panel(recipe, runtime, panel)
        except DataError:
            if panel.sample.split is None or len(panel.model.formulas) == 1:
                raise
        found: list[F] = []
        for formula, roles in zip(panel.model.formulas, panel.design.roles, strict=True):
            try:
                model, design = replace(panel.model, formulas=(formula,)), replace(panel.design, roles=(roles,))
                found += fit_panel(recipe, runtime, replace(panel, model=model, design=design))
            except DataError as error:
                failed([formula], in_split(error, split, panel.sample.split))
        return found

    # float32 keeps differences from one typical value, which suits neither every subset nor a polynomial trend.
    # A likelihood's outcome is stored whole, and a Gaussian one may have a large mean.
    if (
        split is not None
        or recipe.model.support == "real"
        or any(len(effect.slopes) > 1 for formula in formulas for effect in formula.effects)
    ):
        recipe = replace(recipe, settings=replace(recipe.settings, precision="float64"))
    kinds: dict[Any, list[Formula]] = {}
    for formula in formulas:
        kinds.setdefault((formula.effects, formula.has_constant, formula.staggered), []).append(formula)
    # As in fixest, the whole sample is the rows that have a value of the split.
    samples = [*[replace(recipe.model, split=None, required=(split or "",))] * whole_too, recipe.model]
    models = [replace(model, formulas=tuple(alike)) for model in samples for alike in kinds.values()]
    fits = [fit for found in recipe.run_each(models, separately, failed) for fit in found]
    if not several and split is None:
        return presented(fits[0])
    for text in (text for text in failures if all(fit.formula != text for fit in fits)):
        raise failures[text][0]
    fits = [replace(fit, _notes=(*fit._notes, *_left_out(failures[fit.formula]))) for fit in fits]
    place = {formula.text: at for at, formula in enumerate(formulas)}
    return Models({fit.label: presented(fit) for fit in sorted(fits, key=lambda fit: place[fit.formula])})


def _left_out(errors: list[HdfeError]) -> list[str]:
    notes = [f"One subset has no fit. {error}" for error in errors[:_MOST_NOTES]]
    return notes + [f"{len(errors) - _MOST_NOTES:,} more subsets have no fit."] * (len(errors) > _MOST_NOTES)


@contextmanager
def checkpointed(path: Any, recipe: Recipe, kind: str) -> Iterator[Checkpoint | None]:
    """The checkpoint of a call's one model, which is removed once that is fitted."""
    if path is None:
        yield None
        return
    (formula, *others), model = recipe.model.formulas, recipe.model
    if others or model.split is not None:
        raise FormulaError("A checkpoint holds one model. Fit each formula or subset in a call of its own.")
    words = [kind, formula.text, formula.offset.name if formula.offset else None, model.weights]
    checkpoint = Checkpoint(absolute(os.fspath(path)), "; ".join(filter(None, words)))
    checkpoint.load(())
    yield checkpoint
    checkpoint.remove()
