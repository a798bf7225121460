"""From a model and its data to the panel of each of its samples: the stages up to the first solve."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import numpy as np

from hdfe_dask.derived.view import View
from hdfe_dask.errors import ConvergenceError, DataError, FormulaError, HdfeError
from hdfe_dask.formula.model import SPLIT, Model
from hdfe_dask.formula.parse import Formula
from hdfe_dask.partitioning.binding import Bound
from hdfe_dask.partitioning.factors import Coded, code_factors
from hdfe_dask.partitioning.masks import Mask, complete_rows, rows_with
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.partitioned import link, require_rows
from hdfe_dask.partitioning.samples import sampled
from hdfe_dask.partitioning.stock import Reading, Stock, take_stock
from hdfe_dask.reduce.runtime import Runtime

_MOST_SPLITS = 1000
_WHOLE: Sequence[tuple[str | None, int]] = [(None, -1)]

T = TypeVar("T")
E = TypeVar("E", bound=HdfeError)
Failed = Callable[[Sequence[Formula], HdfeError], None]


def on_each_sample(
    runtime: Runtime,
    view: View,
    model: Model,
    reading: Reading,
    drop_singletons: bool,
    work: Callable[[Panel], T],
    only: str | None = None,
    failed: Failed | None = None,
) -> list[T]:
    """``work`` on each value of the split (or ``only`` one) and each set of formulas that have the same rows.

    A value of the split that cannot be fitted is reported to ``failed``, if that is given.
    """
    engine, stage, found = runtime.engine, runtime.engine.tracker.stage, []
    stock, masks = _stock_and_masks(runtime, view, model, reading)
    for bound, whole in _groups(stock, masks):
        require_rows(whole.rows, whole.dropped)
        coded, values = cache(partial(code_factors, stock, bound, whole)), _WHOLE
        if model.split is not None:
            with stage("index", steps=2):
                values = _split_values(bound, coded()[SPLIT], only)
        for value, code in values:
            try:
                with engine.scope():
                    with stage("index", steps=4):
                        split = coded().get(SPLIT)
                        mask = whole if split is None else rows_with(stock, whole, split.identity, split.codes, code)
                        source = link(stock, bound, mask, coded(), runtime.notes)
                    with stage("sample", steps=3):
                        panel = sampled(source, drop_singletons, value)
                    found.append(work(panel))
            except (DataError, ConvergenceError) as error:
                if failed is None or value is None:
                    raise in_split(error, model.split, value) from None
                failed(bound.encoder.model.formulas, in_split(error, model.split, value))
    return found


def in_split(error: E, split: str | None, value: str | None) -> E:
    return error if value is None else type(error)(f"Where {split} is {value}: {error}")


def _stock_and_masks(runtime: Runtime, view: View, model: Model, reading: Reading) -> tuple[Stock, list[Mask]]:
    """A subset is a mask on all rows if those are held anyway, or if it would spare no reading.

    float32 keeps differences from a typical value, which must be the subset's own.
    """

    def of(view: View) -> tuple[Stock, list[Mask]]:
        stock = take_stock(runtime, view, model, reading)
        model_of = stock.bound.encoder.model
        return stock, [complete_rows(stock, replace(model_of, formulas=(formula,))) for formula in model_of.formulas]

    if view.scope.subset is not None and reading.masks and runtime.precision == "float64":
        is_held = any(token[0] is None for _, token in runtime.engine.memo.keys("first"))
        # The fault may lie in a row outside the subset. If not, it is found again below.
        with suppress(DataError, FormulaError):
            if is_held or not view.skips(runtime.engine):
                stock, masks = of(replace(view, filters=False))
                if masks[0].dropped["subset"] < stock.rows:
                    return stock, masks
    return of(view)


def _groups(stock: Stock, masks: Sequence[Mask]) -> list[tuple[Bound, Mask]]:
    """Under a likelihood, the sample depends on the outcome's values and on separation, so each formula is apart."""
    model, groups = stock.bound.encoder.model, dict[Hashable, tuple[list[Formula], Mask]]()
    for at, (formula, mask) in enumerate(zip(model.formulas, masks, strict=True)):
        groups.setdefault(at if model.support else (mask.token, *mask.dropped.values()), ([], mask))[0].append(formula)
    return [(stock.bound.only(formulas), mask) for formulas, mask in groups.values()]


def _split_values(bound: Bound, split: Coded, only: str | None) -> Sequence[tuple[str | None, int]]:
    """Each value of the split as text, or ``only`` one, with its code."""
    factor, size = next(factor for factor in bound.encoder.factors if factor.variable.name == SPLIT), len(split.keys)
    if size > _MOST_SPLITS:
        raise DataError(f"split={factor.key[0]!r} has {size:,} values, and the limit is {_MOST_SPLITS:,}. Group them.")
    levels = bound.levels(factor, split.keys, np.ones(size))
    if only is None:
        return list(zip(levels.labels, levels.codes.tolist(), strict=True))
    places = [levels.place(only), levels.place(float(only)) if re.fullmatch(r"-?\d+(\.\d+)?", only) else None]
    return [(only, int(levels.codes[place])) for place in places if place is not None][:1]
