"""A likelihood fitted again on parts of its sample: the cluster jackknife, and the jackknives of bias."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.errors import DataError
from hdfe_dask.estimators.glm.maximum import Maximum, Problem, maximise
from hdfe_dask.fitting.jackknife import comparable, variance_of_refits, without_each
from hdfe_dask.inference.options import Vcov
from hdfe_dask.inference.partial_effects import Averaged, share_of_effects
from hdfe_dask.inference.sandwich import Variance
from hdfe_dask.likelihood.negative_binomial import NegativeBinomial
from hdfe_dask.partitioning.dictionary import sorted_order
from hdfe_dask.partitioning.panel import Block, Panel
from hdfe_dask.partitioning.samples import narrowed
from hdfe_dask.partitioning.singletons import restrict
from hdfe_dask.reduce.engine import Held
from hdfe_dask.reduce.summaries import LevelSums, distinct
from hdfe_dask.shard import Index

PERIOD = "\0period"


def cluster_jackknife(whole: Maximum, problem: Problem, vcov: Vcov) -> Variance:
    """CRV3, by one fit without each cluster. A negative binomial's θ comes last."""
    panel, (cluster,) = whole.panel, vcov.clusters
    why = "the model is not linear"

    def measure(found: Maximum) -> Host:
        family = found.round.working.family
        return np.append(_coefficients(whole, found), [family.theta] if isinstance(family, NegativeBinomial) else [])

    fits = [_refit(panel, problem, indexes, measure) for indexes in without_each(panel, cluster.key, why)]
    return variance_of_refits(fits, own := measure(whole), [*whole.names, "theta"][: len(own)], vcov)


def split_panel_bias(whole: Maximum, problem: Problem, method: str) -> Host:
    """(k,) the mean of the estimates on two halves less the whole's, summed over each way of halving."""
    bias: Host = (_on_halves(whole, problem, method, partial(_coefficients, whole)) - whole.coefficients).sum(
        axis=0
    ) / 2
    if lost := [name for name, value in zip(whole.names, bias, strict=True) if np.isnan(value)]:
        raise DataError(
            f"Half of the panel cannot estimate {', '.join(lost)}. Absorb dummies for periods or units as fixed "
            "effects, or use method='analytical'."
        )
    return bias


def split_panel_effects(whole: Maximum, problem: Problem, method: str, averaged: Averaged, at: str) -> Host:
    """(E,) partial effects corrected likewise. A half's count for its share of the rows, dropped ones included."""

    def measure(found: Maximum) -> Host:
        return share_of_effects(found.panel, found.round, averaged, at)

    halves, own = _on_halves(whole, problem, method, measure), measure(whole)
    corrected: Host = own - (halves - own / 2).sum(axis=0)
    return corrected


def _on_halves(whole: Maximum, problem: Problem, method: str, measure: Callable[[Maximum], Host]) -> Host:
    """A row for each of the two halves of each way of halving.

    Each unit's own periods are halved, so that its bias doubles however the panel is unbalanced. Units are ordered by
    their keys, and those that the fit dropped are counted too.
    """
    source, engine = whole.panel.source, whole.panel.engine
    factor = next(factor for factor in source.bound.encoder.factors if factor.variable.name == PERIOD)
    keys = source.factor_keys[PERIOD]
    order = source.bound.levels(factor, keys, np.ones(len(keys))).position
    late = partial(_half, engine.backend, order, source.tile_rows, "periods", False, first=None)
    if not engine.reduce("periods", partial(_size_of, late), whole.panel.indexes):
        raise DataError(
            f"{factor.key[0]!r} does not vary within any unit, so it cannot halve the panel. Name the column of "
            "periods with time= (--time)."
        )
    is_crossed, is_two_way = method == "crossover", len(whole.panel.model.effects) == 2
    units = engine.hold(_first_units(whole.panel) if is_crossed or is_two_way else [None] * len(source.indexes))

    def half(way: str, side: bool) -> Callable[..., Index]:
        return partial(_half, engine.backend, order, source.tile_rows, way, side)

    ways = ["cross" if is_crossed else "periods"]
    if is_two_way:  # a halving doubles the bias of the second effect if it divides that effect's levels
        other = next(block for block in whole.panel.blocks if block.key != source.local)
        divides = partial(_divides, whole.panel, other, units)
        ways += ["units"] * (not is_crossed and (other.key == factor.key or not divides(half("periods", True))))
        if other.key != factor.key and not divides(half(ways[-1], True)):
            raise DataError(
                f"The halves of the panel leave most levels of {'^'.join(other.key)} whole, so a jackknife cannot "
                "remove that effect's bias. Use method='analytical'."
            )
    halves, panel = [], replace(whole.panel, drops_singletons=False)  # a half's singletons have partial effects
    for number, (way, side) in enumerate((way, side) for way in ways for side in (True, False)):
        engine.tracker.portion(number, 2 * len(ways))
        halves.append(_refit(panel, problem, engine.transform("half", half(way, side), panel.indexes, units), measure))
    return np.array(halves)


def _refit(panel: Panel, problem: Problem, indexes: Held[Index], measure: Callable[[Maximum], Host]) -> Host:
    found = maximise(narrowed(panel, indexes, "left_out", same_design=True), problem, inner=True)
    measured = measure(found)
    found.panel.engine.release(found.panel.indexes, (found.panel.plain or found.panel).indexes)
    return measured


def _coefficients(whole: Maximum, found: Maximum) -> Host:
    return comparable(found.basis, found.coefficients, whole.round.columns)


def _first_units(panel: Panel) -> list[Host]:
    """For each shard, which of its groups are in the first half of all units."""
    tables = panel.engine.collect("units", partial(_units, panel.backend), panel.source.indexes)
    order = sorted_order(CPU.tables.concat(tables))
    is_first = np.empty(len(order), bool)
    is_first[order] = 2 * np.arange(len(order)) < len(order)
    return np.split(is_first, np.cumsum(list(map(len, tables)))[:-1])


def _divides(panel: Panel, block: Block, units: Held[Any], half: Callable[..., Index]) -> bool:
    """Whether most rows are on levels of an effect that have rows both in a half and outside it."""
    sums = panel.space.reduce("halves", partial(_rows_by_level, panel.backend, half), panel.indexes, units)[1]
    return bool(sums.sum(_lead, panel.space.marking([(block.start, block.stop)])) > 0)


def _lead(sums: Array, is_own: Array) -> Array:
    """The rows on levels that are divided, less the others."""
    rows, inside = sums[:, 0] * is_own, sums[:, 1]
    return (rows * (2.0 * ((inside > 0) & (inside < rows)) - 1)).sum()


def _rows_by_level(backend: Backend, half: Callable[..., Index], index: Index, first: Host) -> tuple[None, LevelSums]:
    counts = [
        backend.kernels.totals(own.layout.crossing, None, len(index.levels)) for own in (index, half(index, first))
    ]
    return None, LevelSums(index.levels, backend.xp.stack(counts, axis=1), backend)


def _size_of(part: Callable[[Index], Index], index: Index) -> int:
    return part(index).size


def _units(backend: Backend, index: Index) -> Any:
    return backend.tables.to_arrow(index.local_levels)


def _half(
    backend: Backend, order: Host, tile_rows: int, way: str, side: bool, index: Index, first: Host | None
) -> Index:
    xp, offsets = backend.xp, index.layout.offsets
    groups = backend.kernels.run_codes(offsets, index.size)
    places = groups.astype("int64") * len(order) + xp.take(xp.asarray(order), index.factors[PERIOD])
    periods, starts = distinct(backend, places), groups.astype("int64") * len(order)
    # A period is early if no more of its unit's periods come before it than after it.
    start, own, end = (xp.searchsorted(periods, place) for place in (starts, places, starts + len(order)))
    chosen = own - start < end - own
    if way != "periods":
        chosen = xp.asarray(first)[groups] == (chosen if way == "cross" else True)
    return restrict(backend, index, chosen == side, tile_rows)
