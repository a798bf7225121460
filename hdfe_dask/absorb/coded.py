"""Sums over a design with many dummies, taken from the factors' codes.

A row is its numbers and a 1 for each level that it has, of the factors and of the few crossing effects. Products of
levels are counts, which cost one addition for each pair of factors. Small factors are bundled into one code, so that
the pairs are few. In a term such as ``C(state):x``, the number takes the place of the 1.

A linear map then turns the sums over levels into those over the design's residualised columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul

import numpy as np

from hdfe_dask.absorb.bundles import Bundles, Split, coded_runs
from hdfe_dask.backend import Array, Backend, Host, Layout
from hdfe_dask.formula.blocks import Stored
from hdfe_dask.formula.design import Design
from hdfe_dask.partitioning.link import recut
from hdfe_dask.shard import Shard, Tile

LEAST_COLUMNS = 16
"""Fewer dummies than this are cheaper to expand."""

_MOST_CROSSING = 256
_MOST_LEVELS = 1500  # a task holds about eight square tables of them
_LEAST_LEFT = 1e-3
_BUNDLED = "\0bundles"


@dataclass(frozen=True)
class Coded:
    """A tile's values. Only columns of numbers can be read and written, as in ``values[:, column]``.

    Attributes:
        codes: (B, n) each bundle's value, numbered among those of all bundles.
        loadings: for each run of bundles, its (n,) number, or None for 1.
    """

    coding: Coding
    numbers: Array
    codes: Array
    loadings: Sequence[tuple[slice, Array | None]]

    dtype = np.dtype("float64")

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, key: tuple[slice, int]) -> Array:
        return self.numbers[key[0], self.coding.numeric.index(key[1])]

    def __setitem__(self, key: tuple[slice, int], column: Array) -> None:
        self.numbers[key[0], self.coding.numeric.index(key[1])] = column


class Coding:
    """One shard's design as d columns of numbers and J levels.

    Attributes:
        numeric: (d,) the design's columns that are held as numbers.
        first: the number of levels of the first term, which together stand for the constant.
    """

    is_stored = False

    def __init__(self, shard: Shard, split: Split, sizes: Mapping[str, int]) -> None:
        backend, xp, index, terms = shard.backend, shard.backend.xp, shard.index, split.terms
        self._numbers, self.numeric, self._columns, self.first = (
            split.numbers,
            split.numeric,
            split.rows,
            split.counts[0],
        )
        self._backend, self._crossing, self.width = backend, len(index.levels), split.rows.shape[1]
        self._repeats = index.layout.crossing.shape[1]
        codes = [
            cells.codes(index.factors, sizes) if cells.factors else xp.zeros(index.size, "uint8") for cells in terms
        ]
        # A crossing code is shifted by one, so that a row without a level has one too.
        codes += [index.layout.crossing[:, at] + 1 for at in range(self._repeats)]
        counts = (*split.counts, *[self._crossing + 1] * self._repeats)
        self._bundles = Bundles.of(counts, (*(cells.loading for cells in terms), *[()] * self._repeats))
        self._levels, self._members = sum(counts), xp.asarray(self._bundles.members)
        groups = int(xp.count_nonzero(index.layout.inverse > 0)) / index.size
        row_bytes = 8 * (2 * len(self.numeric) + len(self._bundles.terms) + groups * self._levels)
        needed = {block.name for _, blocks in self._numbers.runs for block in blocks if not isinstance(block, Stored)}
        factors = {name: index.factors[name] for name in needed} | {_BUNDLED: self._bundles.codes(xp, codes, counts).T}
        tile_rows = max(int(2 * backend.tile_bytes / row_bytes), 256)
        self._shard = replace(shard, index=recut(backend, replace(index, factors=factors), tile_rows))

    @property
    def shard(self) -> Shard:
        """The same rows, with tiles of `Coded` values."""
        return replace(self._shard, columns=self)

    @staticmethod
    def of(shard: Shard) -> Coding | None:
        """None where dense tiles serve as well."""
        design, index = shard.columns, shard.index
        if not isinstance(design, Design) or design.width < LEAST_COLUMNS or len(index.levels) > _MOST_CROSSING:
            return None
        if "runs" not in (known := design.derived):
            runs = coded_runs(design)
            known["runs"] = runs, len(design.only([at for own in runs.values() for at in own])[1])
        runs, columns = known["runs"]
        if columns < LEAST_COLUMNS or not index.size or index.layout.slopes is not None:
            return None
        sizes = {name: int(index.factors[name].max()) + 1 for cells in runs for name in cells.factors}
        levels = sum(math.prod(map(sizes.__getitem__, cells.factors)) for cells in runs)
        if levels > min(2 * design.width + _MOST_CROSSING, _MOST_LEVELS):
            return None
        if (last := known.get("split")) is None or last[0] != sizes:
            known["split"] = last = sizes, Split.of(design, runs, sizes)
        return Coding(shard, last[1], sizes)

    def expand(self, backend: Backend, values: Array, factors: Mapping[str, Array]) -> Coded:
        def number(at: int) -> Array:
            return values[:, at].astype("float64") + float(self._numbers.origin[at])

        loadings = [
            (own, reduce(mul, map(number, columns)) if columns else None)
            for columns, own in self._bundles.loadings.items()
        ]
        codes = backend.xp.ascontiguousarray(factors[_BUNDLED].T)
        is_stored = self._numbers.runs == ((1.0, (Stored(slice(0, values.shape[1])),)),) and values.dtype == np.float64
        return Coded(
            self, values.copy() if is_stored else self._numbers.expand(backend, values, factors), codes, loadings
        )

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
        table = up(self._bundles.summing.T @ (self.of_levels(origin, None) @ coefficients))
        for tile in shard.tiles():
            base = kernels.predictor(tile.values.numbers, centre, own, tile.layout.crossing, effects)
            for bundles, loading in tile.values.loadings:
                base += _product(kernels.coded_index(tile.values.codes[bundles], table), loading)
            yield tile, base

    def products(self, tiles: Iterator[tuple[Coded, Layout]], origin: Host) -> Products:
        backend, xp, kernels = self._backend, self._backend.xp, self._backend.kernels
        count, size, own = len(self.numeric), len(self._members), xp.asarray(origin[self.numeric])
        numbers, cross, pairs = xp.zeros((count, count)), xp.zeros((size, count)), xp.zeros((size, size))
        between = xp.zeros((self._levels, self._levels))
        for values, layout in tiles:
            rows = kernels.demean(values.numbers, own, layout, None)
            numbers += kernels.gram(rows, layout.weights)
            for at, (bundles, loading) in enumerate(values.loadings):
                kernels.coded_cross(rows, scale := _product(layout.weights, loading), values.codes[bundles], cross)
                for others, second in values.loadings[at:]:
                    right = None if others is bundles else values.codes[others]
                    kernels.coded_pairs(_product(scale, second), values.codes[bundles], right, pairs)
            if bool((layout.inverse > 0).any()):
                sums = self.run_sums(values, layout.weights, layout.offsets)
                sums *= xp.sqrt(layout.inverse)[:, None]
                between += kernels.gram(sums, None)
        upper, summing = backend.to_host(pairs), self._bundles.summing
        upper.reshape(-1)[:: size + 1] /= 2
        half, along = summing @ (summing @ upper).T, summing @ backend.to_host(cross)
        gram = np.block([[backend.to_host(numbers), along.T], [along, half + half.T - backend.to_host(between)]])
        return Products(self, gram, half + half.T)

    def run_sums(self, values: Coded, scale: Array | None, offsets: Array) -> Array:
        """(G, J) the sum of ``scale`` on each level, in each run of rows."""
        kernels, out = self._backend.kernels, self._backend.xp.zeros((len(offsets) - 1, self._levels))
        owners = kernels.run_codes(offsets, len(values))
        for bundles, loading in values.loadings:
            kernels.coded_sums(_product(scale, loading), values.codes[bundles], self._members, owners, out)
        return out

    def along(self, values: Coded, origin: Host, rows: Array) -> Host:
        """(d + J, m) the products of the numbers and levels with (n, m) ``rows``, which sum to zero in each group."""
        backend, xp, kernels = self._backend, self._backend.xp, self._backend.kernels
        cross, own = xp.zeros((len(self._members), rows.shape[1])), xp.asarray(origin[self.numeric])
        if rows.shape[1] == 1:
            numbers = backend.to_host(kernels.moments(values.numbers, own, rows.reshape(-1)))[:1].T
        else:
            numbers = backend.to_host((values.numbers - own).T @ rows)
        for bundles, loading in values.loadings:
            kernels.coded_cross(rows, loading, values.codes[bundles], cross)
        return np.vstack([numbers, self._bundles.summing @ backend.to_host(cross)])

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
        turn, weights = self.coding.of_levels(centre, None), self.counts[: self.coding.first].sum(axis=0)
        weight = np.full(len(centre), weights[: self.coding.first].sum())
        return np.array([weight, weights @ turn, (turn * (self.counts @ turn)).sum(axis=0)])


def as_coded(shard: Shard) -> Shard:
    """For a pass that needs no more than the rows' index."""
    return shard if (coding := Coding.of(shard)) is None else coding.shard


def _product(one: Array | None, other: Array | None) -> Array | None:
    return other if one is None else one if other is None else one * other
