"""Sums over a design with many dummies, taken from the factors' codes.

A row is its numbers and a 1 for each level that it has, of the factors and of the few crossing effects. Products of
levels are counts, which cost one addition for each pair of factors. Small factors are bundled into one code, so that
the pairs are few. A linear map then turns the sums over levels into those over the design's residualised columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_dask.backend import Array, Backend, Host, Layout
from hdfe_dask.formula.design import Design
from hdfe_dask.partitioning.link import recut
from hdfe_dask.shard import Shard, Tile

LEAST_COLUMNS = 16
"""Fewer dummies than this are cheaper to expand."""

_BUNDLE_VALUES = 48
_MOST_CROSSING = 256
_MOST_LEVELS = 1500  # a task holds about eight square tables of them
_LEAST_LEFT = 1e-3


@dataclass(frozen=True)
class Coded:
    """A tile's values. Only columns of numbers can be read and written, as in ``values[:, column]``.

    Attributes:
        codes: (B, n) each bundle's value, numbered among those of all bundles.
    """

    coding: Coding
    numbers: Array
    codes: Array

    dtype = np.dtype("float64")

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, key: tuple[slice, int]) -> Array:
        return self.numbers[key[0], self.coding.numeric.index(key[1])]

    def __setitem__(self, key: tuple[slice, int], column: Array) -> None:
        self.numbers[key[0], self.coding.numeric.index(key[1])] = column


class Coding:
    """One shard's design as d columns of numbers and J levels, which lie in bundles of T values in all.

    Attributes:
        numeric: (d,) the design's columns that are held as numbers.
        first: the number of levels of the first factor, which together stand for the constant.
    """

    is_stored = False

    def __init__(self, shard: Shard, design: Design, sizes: Mapping[str, int]) -> None:
        backend, index = shard.backend, shard.index
        self._numbers, self.numeric, self._columns = design.apart(sizes)
        self._backend, self._crossing, self.width = backend, len(index.levels), design.width
        # A crossing code is shifted by one, so that a row without a level has one too.
        crossing = {
            f"\0crossing {at}": index.layout.crossing[:, at] + 1 for at in range(index.layout.crossing.shape[1])
        }
        factors, sizes = {**index.factors, **crossing}, {**sizes, **dict.fromkeys(crossing, self._crossing + 1)}
        starts = np.cumsum([0, *sizes.values()])
        self.first, self._levels, self._repeats = starts[1], int(starts[-1]), len(crossing)
        self._sizes, self._bundles = sizes, _bundles(sizes)
        self._members = _members(self._bundles, sizes, dict(zip(sizes, starts.tolist(), strict=False)))
        values, places = np.nonzero(self._members >= 0)
        self._unbundle = sparse.csr_array(
            (np.ones(len(values)), (values, self._members[values, places])), (len(self._members), self._levels)
        )
        self._on_device = backend.xp.asarray(self._members)
        groups = int(backend.xp.count_nonzero(index.layout.inverse > 0)) / index.size
        row_bytes = 8 * (2 * len(self.numeric) + len(self._bundles) + groups * self._levels)
        rows = max(int(2 * backend.tile_bytes / row_bytes), 256)
        self._shard = replace(shard, index=recut(backend, replace(index, factors=factors), rows))

    @property
    def shard(self) -> Shard:
        """The same rows, with tiles of `Coded` values."""
        return replace(self._shard, columns=self)

    @staticmethod
    def of(shard: Shard) -> Coding | None:
        """None where dense tiles serve as well."""
        design, index = shard.columns, shard.index
        if not isinstance(design, Design) or not index.size or index.layout.slopes is not None:
            return None
        if sum(design.plain_factors.values()) < LEAST_COLUMNS or len(index.levels) > _MOST_CROSSING:
            return None
        sizes = {name: int(index.factors[name].max()) + 1 for name in design.plain_factors}
        is_compact = sum(sizes.values()) <= min(2 * design.width + _MOST_CROSSING, _MOST_LEVELS)
        return Coding(shard, design, sizes) if is_compact else None

    def expand(self, backend: Backend, values: Array, factors: Mapping[str, Array]) -> Coded:
        codes, start = backend.xp.empty((len(self._bundles), len(values)), "int32"), 0
        for at, names in enumerate(self._bundles):
            value = factors[names[0]]
            for name in names[1:]:
                value = value * self._sizes[name] + factors[name]
            codes[at] = value
            codes[at] += start
            start += math.prod(self._sizes[name] for name in names)
        return Coded(self, self._numbers.expand(backend, values, factors), codes)

    def of_levels(self, origin: Host, effects: Host | None) -> Host:
        """(J, K) what each level adds to the columns less their ``origin`` and the shard's (L, K) ``effects``."""
        found = np.zeros((self._levels, self.width))
        found[: len(self._columns)] = self._columns
        found[: self.first] -= origin
        found[: self.first, self.numeric] = 0.0
        if effects is not None:
            self._by_effect(found)[:, 1:] -= effects
        return found

    def predictor(
        self, shard: Shard, origin: Host, coefficients: Host, effects: Array | None
    ) -> Iterator[tuple[Tile, Array]]:
        """Each tile, with its `hdfe_dask.backend.Kernels.predictor`."""
        kernels, up = self._backend.kernels, self._backend.xp.asarray
        centre, own = up(origin[self.numeric]), up(coefficients[self.numeric])
        table = up(self._unbundle @ (self.of_levels(origin, None) @ coefficients))
        for tile in shard.tiles():
            base = kernels.predictor(tile.values.numbers, centre, own, tile.layout.crossing, effects)
            yield tile, base + kernels.coded_index(tile.values.codes, table)

    def products(self, tiles: Iterator[tuple[Coded, Layout]], origin: Host) -> Products:
        backend, xp, kernels = self._backend, self._backend.xp, self._backend.kernels
        count, size, own = len(self.numeric), len(self._members), xp.asarray(origin[self.numeric])
        numbers, cross, pairs = xp.zeros((count, count)), xp.zeros((size, count)), xp.zeros((size, size))
        between = xp.zeros((self._levels, self._levels))
        for values, layout in tiles:
            rows = kernels.demean(values.numbers, own, layout, None)
            numbers += kernels.gram(rows, layout.weights)
            kernels.coded_products(rows, layout.weights, values.codes, cross, pairs)
            if bool((layout.inverse > 0).any()):
                between += kernels.gram(self.run_sums(values, layout.weights, layout.offsets), layout.inverse)
        upper = backend.to_host(pairs)
        counts = self._unbundle.T @ (self._unbundle.T @ (upper + upper.T - np.diag(upper.diagonal()))).T
        along = self._unbundle.T @ backend.to_host(cross)
        gram = np.block([[backend.to_host(numbers), along.T], [along, counts - backend.to_host(between)]])
        return Products(self, gram, counts)

    def run_sums(self, values: Coded, scale: Array | None, offsets: Array) -> Array:
        """(G, J) the sum of ``scale`` on each level, in each run of rows."""
        out, owners = (
            self._backend.xp.zeros((len(offsets) - 1, self._levels)),
            self._backend.kernels.run_codes(offsets, len(values)),
        )
        self._backend.kernels.coded_sums(scale, values.codes, self._on_device, owners, out)
        return out

    def to_design(self, origin: Host, effects: Host | None) -> Host:
        """(d + J, K) turns demeaned numbers and levels into the residualised columns."""
        return np.vstack([np.eye(self.width)[self.numeric], self.of_levels(origin, effects)])

    def by_crossing_level(self, by_level: Host) -> Host:
        """(L, K) from (J, K)."""
        found: Host = self._by_effect(by_level)[:, 1:].sum(axis=0)
        return found

    def _by_effect(self, by_level: Host) -> Host:
        return by_level[len(self._columns) :].reshape(self._repeats, self._crossing + 1, self.width)


@dataclass(frozen=True)
class Products:
    """``gram`` is that of the demeaned numbers and levels, and ``counts`` that of the levels as they are."""

    coding: Coding
    gram: Host
    counts: Host

    def projected(self, origin: Host, effects: Host | None) -> tuple[Host, Host] | None:
        """R′ W R and D′ W R for the residualised columns R. None if so much cancels that they need dense tiles."""
        turn, count = self.coding.to_design(origin, effects), len(self.coding.numeric)
        halfway = self.gram @ turn
        gram, whole = turn.T @ halfway, np.r_[self.gram.diagonal()[:count], self.counts.diagonal()]
        if (np.abs(gram.diagonal()) < _LEAST_LEFT * (np.abs(whole) @ np.square(turn))).any():
            return None
        return (gram + gram.T) / 2, self.coding.by_crossing_level(halfway[count:])

    def moments(self, centre: Host) -> Host:
        """(3, K) the weight, and the sums and squares about the ``centre``, which are zero for the numbers."""
        turn, weights = self.coding.of_levels(centre, None), self.counts.diagonal()
        weight = np.full(len(centre), weights[: self.coding.first].sum())
        return np.array([weight, weights @ turn, (turn * (self.counts @ turn)).sum(axis=0)])


def as_coded(shard: Shard) -> Shard:
    """For a pass that needs no more than the rows' index."""
    return shard if (coding := Coding.of(shard)) is None else coding.shard


def _bundles(sizes: Mapping[str, int]) -> list[list[str]]:
    """First fit, from the largest factor down."""
    bundles: list[list[str]] = []
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        fitting = (own for own in bundles if math.prod(map(sizes.__getitem__, [*own, name])) <= _BUNDLE_VALUES)
        if (found := next(fitting, None)) is None:
            bundles.append([name])
        else:
            found.append(name)
    return bundles


def _members(bundles: Sequence[Sequence[str]], sizes: Mapping[str, int], starts: Mapping[str, int]) -> Any:
    """(T, m) the levels that each value of a bundle stands for, followed by −1."""
    parts = []
    for names in bundles:
        codes = np.indices([sizes[name] for name in names]).reshape(len(names), -1).T
        part = np.full((len(codes), max(map(len, bundles))), -1, np.int32)
        part[:, : len(names)] = codes + [starts[name] for name in names]
        parts.append(part)
    return np.vstack(parts)
