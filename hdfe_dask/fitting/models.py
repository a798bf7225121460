"""Fits every model that one call asks for, reading the data as seldom as possible."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from hdfe_dask.errors import DataError, FormulaError, HdfeError
from hdfe_dask.fitting.recipe import Recipe
from hdfe_dask.fitting.saving import Models
from hdfe_dask.formula.parse import Formula
from hdfe_dask.likelihood.checkpoint import Checkpoint
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.samples import in_subset
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.results.fit import Fit
from hdfe_dask.sources.files import absolute

_MOST_NOTES = 10


def fit_each(recipe: Recipe, fit_panel: Callable[[Recipe, Runtime, Panel], Sequence[Fit]], several: bool) -> Any:
    """One fit; or if there are ``several`` formulas or a split, a mapping from label to fit.

    A subset that cannot be fitted is left out, and the fits of the others say why.
    """
    formulas, split, fits = recipe.model.formulas, recipe.model.split, []
    failures: dict[str, list[HdfeError]] = {formula.text: [] for formula in formulas}

    def failed(own: Sequence[Formula], error: HdfeError) -> None:
        for formula in own:
            failures[formula.text].append(error)

    def separately(recipe: Recipe, runtime: Runtime, panel: Panel) -> Sequence[Fit]:
        """Formulas that share a subset's sample need not share its fate."""
        try:
            return fit_panel(recipe, runtime, panel)
        except DataError:
            if split is None or len(panel.model.formulas) == 1:
                raise
        found: list[Fit] = []
        for formula, roles in zip(panel.model.formulas, panel.design.roles, strict=True):
            try:
                model, design = replace(panel.model, formulas=(formula,)), replace(panel.design, roles=(roles,))
                found += fit_panel(recipe, runtime, replace(panel, model=model, design=design))
            except DataError as error:
                failed([formula], in_subset(error, split, panel.sample.subset))
        return found

    # float32 keeps differences from one typical value, which suits neither every subset nor a polynomial trend.
    # A likelihood's outcome is stored whole, and a Gaussian one may have a large mean.
    if (
        split is not None
        or recipe.model.support == "real"
        or any(len(effect.slopes) > 1 for formula in formulas for effect in formula.effects)
    ):
        recipe = replace(recipe, settings=replace(recipe.settings, precision="float64"))
    # Formulas with the same effects share one reading and one shuffle.
    for kind in dict.fromkeys((formula.effects, formula.has_constant) for formula in formulas):
        alike = tuple(formula for formula in formulas if (formula.effects, formula.has_constant) == kind)
        own = replace(recipe, model=replace(recipe.model, formulas=alike))
        fits += [fit for found in own.run(partial(separately, own), failed) for fit in found]
    if not several and split is None:
        return fits[0]
    for text in (text for text in failures if all(fit.formula != text for fit in fits)):
        raise failures[text][0]
    fits = [replace(fit, _notes=(*fit._notes, *_left_out(failures[fit.formula]))) for fit in fits]
    place = {formula.text: at for at, formula in enumerate(formulas)}
    return Models({fit.label: fit for fit in sorted(fits, key=lambda fit: place[fit.formula])})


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
