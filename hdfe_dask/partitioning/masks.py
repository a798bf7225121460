"""Which of the stored rows a model can use. Masks that choose the same rows are one mask, however they came about."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.errors import DataError
from hdfe_dask.formula.model import Model
from hdfe_dask.partitioning.shuffle import Marks
from hdfe_dask.partitioning.stock import Stock
from hdfe_dask.reduce.held import Held, joined
from hdfe_dask.reduce.memo import Cost

_MOST_COMPARED = 3


@dataclass(frozen=True)
class Mask:
    """
    Attributes:
        token: names the rows, in the keys of all that is remembered of them.
        held: by shard, their places among the stored rows, or None for all; None if that is so of every shard.
        dropped: the other rows, by reason.
    """

    token: Hashable
    held: Held[Array | None] | None
    rows: int
    dropped: Mapping[str, int]

    @property
    def cost(self) -> Cost:
        return Cost([] if self.held is None else [self.held])

    def places(self, stock: Stock) -> Held[Array | None]:
        return joined(_nothing, stock.first.marks) if self.held is None else self.held


def complete_rows(stock: Stock, model: Model) -> Mask:
    """The rows of the subset that have every value that the model needs, and a weight above zero."""
    engine, request, named = stock.bound.engine, stock.request, stock.bound.identities
    needed = [*map(stock.bound.identity, model.needed_keys), *request.weights]
    gaps = sorted(filter(stock.has_gaps, {*needed, *(named[variable.name] for variable in model.variables)}))
    subset, weights = next(iter(request.subsets), None), next(iter(request.weights), None)

    def make() -> Mask:
        if not (gaps or subset or weights):
            return Mask(stock.token, None, stock.rows, {"missing": 0, "zero_weight": 0, "subset": 0})
        task = partial(_complete, engine.backend, subset, gaps, weights, str(model.weights), model.frequency)
        counts, held = engine.expand("select", task, stock.marks(filter(None, [*gaps, subset, weights])))
        inside, whole, left = map(int, engine.total(counts))
        dropped = {"missing": inside - whole, "zero_weight": whole - left, "subset": stock.rows - inside}
        return _shared(stock, Mask(key, held, left, dropped))

    key = "mask", stock.token, subset, tuple(gaps), weights, model.frequency
    mask = engine.memo.get(key, make)
    dropped = {**mask.dropped, "subset": mask.dropped["subset"] + stock.bound.scan.excluded}
    if stock.bound.catalog.view.scope.subset is None:
        del dropped["subset"]
    return replace(mask, dropped=dropped)


def rows_with(stock: Stock, whole: Mask, name: str, codes: Held[Array], code: int) -> Mask:
    """Those of the ``whole`` that have one value of a split, whose identity is ``name``."""
    engine, key = stock.bound.engine, ("mask", stock.token, whole.token, name, code)

    def make() -> Mask:
        counts, held = engine.expand("select", partial(_equal_to, engine.backend, code), whole.places(stock), codes)
        return _shared(stock, Mask(key, held, int(engine.total(counts)), {}))

    mask = engine.memo.get(key, make)
    return replace(mask, dropped={**whole.dropped, "split": whole.rows - mask.rows})


def _shared(stock: Stock, mask: Mask) -> Mask:
    """With the token and the rows of an equal mask, if there is one."""
    engine = stock.bound.engine
    assert mask.held is not None
    equal: Mask | None = Mask(stock.token, None, mask.rows, {}) if mask.rows == stock.rows else None
    for key in engine.memo.keys("rows", stock.token, mask.rows)[:_MOST_COMPARED] if equal is None else ():
        other = engine.memo.find(key)
        if not engine.reduce("compare", _differ, mask.held, other.held):
            equal = other
            break
    if equal is None:
        return engine.memo.put(("rows", stock.token, mask.rows, mask.token), mask)
    engine.release(mask.held)
    return replace(equal, dropped=mask.dropped)


def _differ(one: Array | None, other: Array | None) -> int:
    if one is None or other is None:
        return int(one is not other)
    return int(len(one) != len(other) or bool((one != other).any()))


def _nothing(marks: Marks) -> None:
    return None


def _without(alive: Array, absent: Mapping[str, Array], identities: Iterable[str | None]) -> int:
    for identity in (identity for identity in identities if identity in absent):
        alive &= ~absent[identity or ""]
    return int(alive.sum())


def _complete(
    backend: Backend, subset: str | None, gaps: list[str], weights: str | None, name: str, counts: bool, marks: Marks
) -> Iterator[tuple[Host, Array | None]]:
    """How many rows are in the subset, are complete too, and have weight too; and the places of the last."""
    assert marks.spine is not None
    xp, alive = backend.xp, backend.xp.ones(marks.spine.size, "bool")
    inside = _without(alive, marks.absent, [subset])
    if weights is not None:
        _check_weights(backend, name, counts, (own := marks.weights[weights])[alive & xp.isfinite(own)])
    whole = left = _without(alive, marks.absent, gaps)
    if weights is not None:
        alive &= own > 0
        left = int(xp.count_nonzero(alive))
    yield np.array([inside, whole, left]), None if left == len(alive) else xp.flatnonzero(alive).astype("int32")


def _equal_to(backend: Backend, code: int, places: Array | None, codes: Array) -> Iterator[tuple[int, Array | None]]:
    xp = backend.xp
    found = xp.flatnonzero(codes == code).astype("int32") if places is None else places[xp.take(codes, places) == code]
    yield len(found), None if len(found) == len(codes) else found


def _check_weights(backend: Backend, name: str, are_counts: bool, weights: Array) -> None:
    if len(weights) and (least := float(weights.min())) < 0:
        raise DataError(
            f"The weights in column {name!r} include {least:g}. A weight cannot be negative: fix or drop those rows."
        )
    if are_counts and len(broken := weights[weights != backend.xp.floor(weights)]):
        raise DataError(
            f"The frequency weights in column {name!r} include {float(broken[0]):g}, which is not a whole number. "
            "Round them, or use weights_type='aweights'."
        )
