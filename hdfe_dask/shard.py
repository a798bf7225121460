"""A shard: the rows that one task works on, sorted by the local effect."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from hdfe_dask.backend import Array, Backend, Host, Key, Layout, Run, Slopes, Sweeper, Table


@dataclass(frozen=True)
class Grouping:
    """(n,) codes into a table of the distinct keys of one shard."""

    codes: Array
    levels: Table

    @property
    def narrow(self) -> Grouping:
        """With a byte for each code, if that is enough. Only stored factors are so."""
        return Grouping(self.codes.astype("uint8"), self.levels) if len(self.levels) <= 256 else self

    @property
    def wide(self) -> Grouping:
        return Grouping(self.codes.astype("int32", copy=False), self.levels)


@dataclass(frozen=True)
class Index:
    """All that a shard knows of its sample except the values, which are stored apart.

    Passes that need only the structure (the Schur complement, nesting) never load the values.

    Attributes:
        layout: groups, weights and crossing codes of the n rows in the sample.
        levels: (L,) ascending int64: the global number of each crossing level held here.
        rows: (n,) where the sample lies among the stored values; None when it is all of them.
        cuts: (tiles, 4) on the host: first row, end row, first group and end group of each tile.
        local_levels: the key of each group; None when there is no local effect.
        factors: by name, (n,) global codes of a categorical regressor.
        clusters: each cluster key other than the local effect.
    """

    layout: Layout
    levels: Array
    rows: Array | None
    cuts: Host
    local_levels: Table | None
    factors: Mapping[str, Array]
    clusters: Mapping[Key, Grouping]

    @property
    def size(self) -> int:
        return len(self.layout.crossing)


@dataclass(frozen=True)
class Values:
    """A model's (n, K) stored numbers, which lie in the row-major ``blocks`` that they were read in.

    Attributes:
        runs: from left to right, the block, the first column there and the length of each run of columns.
    """

    blocks: tuple[Array, ...]
    runs: tuple[tuple[int, int, int], ...]

    def rows(self, backend: Backend, chosen: slice | Array) -> Array:
        """Some rows: a view if they are stored just so, and otherwise a copy."""
        if self.is_one_block:
            return self.blocks[0][chosen] if isinstance(chosen, slice) else backend.kernels.take(self.blocks[0], chosen)
        return backend.kernels.gather(self.placed, chosen)

    @property
    def placed(self) -> list[Run]:
        return [(self.blocks[block], first, count) for block, first, count in self.runs]

    def column(self, backend: Backend, at: int, chosen: slice | Array | None = None) -> Array:
        """In float64, of some rows or of all."""
        for block, first, count in self.runs:
            if at < count:
                found = backend.kernels.gather(
                    [(self.blocks[block], first + at, 1)], slice(None) if chosen is None else chosen
                )
                return found.reshape(-1).astype("float64", copy=False)
            at -= count
        raise IndexError(at)

    @property
    def is_one_block(self) -> bool:
        return self.runs == ((0, 0, self.blocks[0].shape[1]),)


class Columns(Protocol):
    """Turns stored rows into the dense columns of a model."""

    @property
    def width(self) -> int: ...

    @property
    def is_stored(self) -> bool:
        """Whether they are just the stored columns."""

    def expand(self, backend: Backend, values: Array, factors: Mapping[str, Array]) -> Array: ...


@dataclass(frozen=True)
class Tile:
    """A run of dense rows that splits no demeaned group. ``rows`` says where it lies in the shard."""

    values: Array
    layout: Layout
    rows: slice
    is_copy: bool = False
    """Whether the values are the reader's own to change."""


@dataclass(frozen=True)
class Shard:
    backend: Backend
    index: Index
    values: Values
    columns: Columns
    rewrite: Callable[[Shard], Iterator[Tile]] | None = None
    """Gives the tiles of another problem on the same rows, such as a likelihood's working regression."""
    by_level: Mapping[str, Array] = field(default_factory=dict)
    """Its own rows of the arrays that the task carries, by their tokens, if those lie on workers."""

    @property
    def sweeper(self) -> Sweeper | None:
        """The device's, if it can stand in for a loop over these tiles."""
        own, is_plain = self.backend.sweeper, self.rewrite is None and self.index.layout.slopes is None
        return own if own and is_plain and self.columns.is_stored and self.columns.width <= own.WIDEST else None

    def tiles(self) -> Iterator[Tile]:
        """The model's columns, a cache-sized run of rows at a time."""
        if self.rewrite is not None:
            yield from self.rewrite(replace(self, rewrite=None))
            return
        for rows, layout in tile_layouts(self.backend, self.index):
            stored, factors = self.stored(rows)
            values = self.columns.expand(self.backend, stored, factors)
            is_view = values is stored and self.index.rows is None and self.values.is_one_block
            yield Tile(values, layout, rows, is_copy=not is_view)

    def stored(self, rows: slice) -> tuple[Array, dict[str, Array]]:
        """The numbers and the factors' codes of a run of the sample's rows."""
        chosen = self.index.rows
        values = self.values.rows(self.backend, rows if chosen is None else chosen[rows])
        return values, {name: codes[rows] for name, codes in self.index.factors.items()}


Rows = Callable[[Shard], Iterator[tuple[Tile, Array]]]
"""Gives each tile with some (n, m) columns that are made from it."""


def tile_layouts(backend: Backend, index: Index) -> Iterator[tuple[slice, Layout]]:
    layout, slopes, xp = index.layout, index.layout.slopes, backend.xp
    for start, stop, first, end in index.cuts.tolist():
        rows = slice(start, stop)
        part = Layout(
            offsets=xp.minimum(xp.maximum(layout.offsets[first : end + 1], start), stop) - start,
            inverse=layout.inverse[first:end],
            weights=None if layout.weights is None else layout.weights[rows],
            crossing=layout.crossing[rows],
            slopes=slopes and Slopes(slopes.basis[rows], slopes.codes[rows], slopes.loadings[rows]),
        )
        yield rows, part
