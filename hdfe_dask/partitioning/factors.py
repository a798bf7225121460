"""Gives the levels of categorical regressors their global codes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Table
from hdfe_dask.formula.expansion import MOST_COLUMNS
from hdfe_dask.formula.width import check_width
from hdfe_dask.partitioning.binding import Bound
from hdfe_dask.partitioning.dictionary import Dictionary, Distinct
from hdfe_dask.partitioning.masks import Mask
from hdfe_dask.partitioning.shuffle import Marks
from hdfe_dask.partitioning.sketch import Sketch
from hdfe_dask.partitioning.stock import Stock
from hdfe_dask.reduce.held import Held, joined
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.shard import Grouping


@dataclass(frozen=True)
class Coded:
    """A factor's ``keys`` in the order of their codes, and by shard the stored rows' codes, under ``identity``."""

    token: Hashable
    identity: str
    keys: pa.Table
    held: Held[dict[str, Array]]

    @property
    def cost(self) -> Cost:
        return Cost([self.held], self.keys.nbytes)

    @property
    def codes(self) -> Held[Array]:
        return joined(itemgetter(self.identity), self.held)


def code_factors(stock: Stock, bound: Bound, mask: Mask) -> dict[str, Coded]:
    """By name. Only the levels of the mask's rows count; other rows get any code."""
    engine, backend = bound.engine, bound.engine.backend
    named = {factor.variable.name: bound.identities[factor.variable.name] for factor in bound.encoder.factors}
    found = {identity: engine.memo.find(("factor", mask.token, identity)) for identity in named.values()}
    if new := [identity for identity, known in found.items() if known is None]:
        inputs = stock.marks(new), mask.places(stock)
        if any(stock.levels(identity) > MOST_COLUMNS for identity in new):  # too many to gather unseen
            sketches = engine.reduce("count-levels", partial(_sketches, backend, new), *inputs)
            sizes = {own: sketches[own].at_least if known is None else len(known.keys) for own, known in found.items()}
            check_width(bound.encoder, bound.products, {name: sizes[identity] for name, identity in named.items()})
        levels = engine.reduce("factor-levels", partial(_levels, backend, new), *inputs)
        made = {identity: Dictionary.of(levels[identity].levels) for identity in new}
        held = engine.transform("factors", partial(_codes, backend, {own: made[own][0] for own in new}), *inputs)
        for identity in new:
            token = "factor", mask.token, identity
            found[identity] = engine.memo.put(token, Coded(token, identity, made[identity][1], held))
    return {name: found[identity] for name, identity in named.items()}


def occupied(backend: Backend, grouping: Grouping, places: Array | None) -> Array:
    """The positions of the levels that have some of the rows at these ``places``."""
    if places is None:
        return backend.xp.arange(len(grouping.levels))
    codes = backend.kernels.look_up(grouping.codes, places).reshape(-1, 1)
    return backend.xp.flatnonzero(backend.kernels.totals(codes, None, len(grouping.levels)))


def _present(backend: Backend, grouping: Grouping, places: Array | None) -> Table:
    return (
        grouping.levels if places is None else backend.tables.take(grouping.levels, occupied(backend, grouping, places))
    )


def _sketches(backend: Backend, identities: list[str], marks: Marks, places: Array | None) -> dict[str, Sketch]:
    hashes = (backend.tables.hash(_present(backend, marks.groupings[own], places)) for own in identities)
    return dict(zip(identities, map(partial(Sketch.of, backend), hashes), strict=True))


def _levels(backend: Backend, identities: list[str], marks: Marks, places: Array | None) -> dict[str, Distinct]:
    return {
        own: Distinct(backend.tables.to_arrow(_present(backend, marks.groupings[own], places))) for own in identities
    }


def _codes(
    backend: Backend, dictionaries: Mapping[str, Dictionary], marks: Marks, places: Array | None
) -> dict[str, Array]:
    xp, codes = backend.xp, {}
    for identity, dictionary in dictionaries.items():
        grouping, narrow = marks.groupings[identity], np.min_scalar_type(len(dictionary))
        used, by_level = occupied(backend, grouping, places), xp.zeros(len(grouping.levels), narrow)
        numbers, place = dictionary.look_up(backend, _present(backend, grouping, places))
        by_level[used] = xp.asarray(numbers.astype(narrow))[place]
        codes[identity] = backend.kernels.look_up(by_level, grouping.codes)
    return codes
