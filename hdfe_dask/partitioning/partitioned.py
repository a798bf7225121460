"""Links the shards of a mask's rows, from which a sample is then chosen."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Host, Key
from hdfe_dask.columns.marks import float_bits
from hdfe_dask.errors import DataError
from hdfe_dask.formula.nodes import Column
from hdfe_dask.formula.width import check_width
from hdfe_dask.partitioning.binding import Bound
from hdfe_dask.partitioning.dictionary import Keys, numbered
from hdfe_dask.partitioning.factors import Coded
from hdfe_dask.partitioning.link import Draft, Linker, cuts_of, find_loose
from hdfe_dask.partitioning.masks import Mask
from hdfe_dask.partitioning.shuffle import Marks
from hdfe_dask.partitioning.stock import Stock
from hdfe_dask.reduce.engine import itself
from hdfe_dask.reduce.held import Held, Joined, joined
from hdfe_dask.reduce.home import Cell, Home
from hdfe_dask.reduce.levels import ByLevel, Space
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.shard import Grouping, Index, Values

_LEAST_TILE_ROWS = 1024


@dataclass(frozen=True)
class Remembered(Joined[Index]):
    """Indexes that the engine remembers under ``token``, with one model's factors, clusters and tiles.

    Any indexes that are made from these are plain ones, so what is known of a token is never taken for other rows.
    """

    token: Hashable

    @property
    def bare(self) -> Held[Index]:
        return self.parts[0]

    def pick(self, positions: Iterable[int]) -> Held[Index]:
        return joined(self.function, *self.parts).pick(positions)


@dataclass(frozen=True)
class Partitioned:
    """The rows that a model can use.

    Attributes:
        token: names the ``indexes``, which have neither factors nor clusters.
        local: the effect that is demeaned within shards.
        effect_keys: for each column of crossing codes, that effect's levels in the order of their numbers.
        space: has those levels. ``narrow`` has them in fewer pieces, for marks and counts.
        cluster_levels: about how many levels each cluster key has.
        rounded: the regressors' columns whose values a narrow float has rounded.
    """

    stock: Stock
    bound: Bound
    token: Hashable
    indexes: Held[Index]
    values: Held[Values]
    rows: int
    dropped: Mapping[str, int]
    local: Key | None
    effect_keys: Mapping[Key, Keys]
    space: Space
    narrow: Space
    factors: Mapping[str, Coded]
    cluster_levels: Mapping[Key, float]
    tile_rows: int
    rounded: frozenset[str]
    notes: tuple[str, ...]

    @property
    def factor_keys(self) -> dict[str, pa.Table]:
        """Each factor's levels, in the order of their codes."""
        return {name: coded.keys for name, coded in self.factors.items()}

    @property
    def ranges(self) -> dict[Key, tuple[int, int]]:
        """The numbers of each effect's levels."""
        ends = itertools.accumulate(map(len, self.effect_keys.values()), initial=0)
        return dict(zip(self.effect_keys, itertools.pairwise(ends), strict=True))

    @cached_property
    def has_intercept(self) -> ByLevel:
        """(L,) for each crossing level, whether it has one. One that has only slopes cannot fit a row by itself."""
        bare = {effect.key for effect in self.bound.encoder.model.effects if not effect.has_intercept}
        return self.narrow.marking(own for key, own in self.ranges.items() if key not in bare)

    def dressed(self, indexes: Held[Index], token: Hashable) -> Remembered:
        """Some of these rows, with the model's factors and clusters."""
        bound, codes = self.bound, {id(coded.held): coded.held for coded in self.factors.values()}
        clusters = {key: bound.identity(key) for key in bound.encoder.model.clusters if key != self.local}
        factors = {name: (list(codes).index(id(own.held)), own.identity) for name, own in self.factors.items()}
        task = partial(_dressed, bound.engine.backend, self.tile_rows, factors, clusters)
        marks = self.stock.marks(clusters.values()) if clusters else indexes
        return Remembered((), task, (indexes, marks, *codes.values()), token)


@dataclass(frozen=True)
class _Linked:
    indexes: Held[Index]
    effect_keys: dict[Key, Keys]
    space: Space
    narrow: Space

    @property
    def cost(self) -> Cost:
        return Cost(
            [self.indexes],
            sum(keys.table.stored.nbytes for keys in self.effect_keys.values() if self.space.home.is_near),
        )


def link(stock: Stock, bound: Bound, mask: Mask, factors: Mapping[str, Coded], notes: tuple[str, ...]) -> Partitioned:
    engine, backend, model, local = bound.engine, bound.engine.backend, bound.encoder.model, stock.plan.local
    width = check_width(bound.encoder, bound.products, {name: len(coded.keys) for name, coded in factors.items()})
    # A task holds a tile, its residuals and a weighted copy, and a tile may end in one whole group.
    most_rows = max(engine.capacity.task_bytes // (8 * 8 * width), 1)
    tile_rows = min(max(backend.tile_bytes // (8 * width), _LEAST_TILE_ROWS), most_rows)
    keys, weights = (
        {key: bound.identity(key) for key in model.coded_keys if key != local},
        [*stock.request.weights, None][0],
    )
    drafts = joined(
        partial(Draft.of, backend, keys, weights),
        stock.marks(filter(None, [*keys.values(), weights])),
        mask.places(stock),
    )

    def count_groups() -> tuple[int, int]:
        nonlocal drafts
        drafts = drafts if mask.held is None else engine.transform("mask", itself, drafts)
        groups, largest = zip(*engine.collect("groups", _groups, drafts), strict=True)
        return sum(groups), max(largest)

    groups, largest = engine.memo.get(("groups", mask.token), count_groups)
    if model.whole and largest > max(2 * most_rows, (1 << 28) // (32 * width)):
        raise DataError(
            f"The largest group has {largest:,} rows, too many to hold at once with {width:,} "
            "columns. Raise memory_limit, split the group, or use feglm, which needs no group whole."
        )
    limit = largest if model.whole or local is None else min(largest, most_rows)

    def make() -> _Linked:
        loose = find_loose(engine, backend, drafts, stock.plan, groups, largest, limit)
        linker = Linker(backend, local, [*keys, *[local] * bool(local and len(loose))], loose, tile_rows)  # type: ignore[list-item]
        dictionaries, found = Cell[Any]({}), dict[Key, Keys]()
        if linker.crossing:
            dictionaries, found = numbered(home, home.gather("levels", linker.levels, drafts))
        indexes = engine.transform("link", linker.index, drafts, home.beside(dictionaries, drafts))
        size = sum(map(len, found.values()))
        spaces = {own: Space.of(home, size, indexes, own) for own in {home.pieces, home.narrow_pieces}}
        return _Linked(indexes, found, spaces[home.pieces], spaces[home.narrow_pieces])

    home = Home.of(engine, sum(map(stock.levels, keys.values())), width)
    token = "linked", mask.token, tuple(keys.values()), weights, limit, home.is_near, home.pieces
    linked = engine.memo.get(token, make)
    engine.release(drafts)
    clusters = {key: min(stock.levels(bound.identity(key)), mask.rows) for key in model.clusters if key != local}
    said = (note for name, note in bound.encoder.notes.items() if name in bound.identities)
    values = stock.values(bound.encoder)
    return Partitioned(
        stock=stock,
        bound=bound,
        token=token,
        indexes=linked.indexes,
        values=values,
        rows=mask.rows,
        dropped={"missing": 0, "zero_weight": 0, "singleton": 0, **mask.dropped},
        local=local,
        effect_keys=linked.effect_keys,
        space=linked.space,
        narrow=linked.narrow,
        factors=factors,
        cluster_levels={local or (): groups, **clusters},
        tile_rows=tile_rows,
        rounded=_rounded(bound, mask.token, linked.indexes, values),
        notes=(*notes, *bound.scan.notes, *said),
    )


def _groups(draft: Draft) -> tuple[int, int]:
    sizes = draft.offsets[1:] - draft.offsets[:-1]
    return len(sizes), int(sizes.max()) if len(sizes) else 0


def _dressed(
    backend: Backend,
    tile_rows: int,
    factors: Mapping[str, tuple[int, str]],
    clusters: Mapping[Key, str],
    index: Index,
    marks: Marks,
    *codes: Mapping[str, Array],
) -> Index:
    stored = {name: codes[at][identity] for name, (at, identity) in factors.items()}
    groupings = {key: marks.groupings[identity].wide for key, identity in clusters.items()}
    return replace(
        index,
        cuts=cuts_of(backend, index.layout, tile_rows),
        factors=stored if index.rows is None else _OnRows(backend, stored, index.rows),
        clusters=groupings if index.rows is None else _OnRows(backend, groupings, index.rows),
    )


class _OnRows(Mapping[Any, Any]):
    """The codes or groupings of some of the ``stored`` rows. Many passes need none, so each is taken on demand."""

    def __init__(self, backend: Backend, stored: Mapping[Any, Any], rows: Array) -> None:
        self._backend, self._stored, self._rows, self._taken = backend, stored, rows, dict[Any, Any]()

    def __getitem__(self, key: Any) -> Any:
        if key not in self._taken:
            own, take = self._stored[key], partial(self._backend.kernels.look_up, codes=self._rows)
            self._taken[key] = replace(own, codes=take(own.codes)) if isinstance(own, Grouping) else take(own)
        return self._taken[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)


def _rounded(bound: Bound, rows: Hashable, indexes: Held[Index], values: Held[Values]) -> frozenset[str]:
    """A narrow float holds short whole numbers, such as years, exactly."""
    engine, encoder = bound.engine, bound.encoder
    plain = {e.variable.node.name: e for e in encoder.numeric if isinstance(e.variable.node, Column)}
    narrow = {name: entry for name, entry in plain.items() if float_bits(encoder.schema.field(name)) < 64}
    if not narrow:
        return frozenset()
    task = partial(_inexact, engine.backend, [entry.start for entry in narrow.values()], encoder.origin)
    key = "rounded", rows, *(bound.identities[entry.variable.name] for entry in narrow.values())
    return frozenset(
        itertools.compress(narrow, engine.memo.get(key, partial(engine.reduce, "rounding", task, indexes, values)))
    )


def _inexact(backend: Backend, columns: list[int], origin: Host, index: Index, values: Values) -> Host:
    def is_rounded(at: int, count: int | None) -> bool:
        stored = values.column(backend, at, slice(count) if index.rows is None else index.rows[:count])
        own = backend.xp.abs(stored + float(origin[at]))
        return bool(((own > backend.xp.floor(own)) | (own > 2.0**24)).any())

    return np.array([is_rounded(at, _LEAST_TILE_ROWS) or is_rounded(at, None) for at in columns], int)


def require_rows(left: int, dropped: Mapping[str, int]) -> None:
    if left:
        return
    words = {
        "subset": "are outside the subset",
        "missing": "have a missing or infinite value",
        "zero_weight": "have zero weight",
        "singleton": "are singletons",
        "constant_outcome": "lie in groups whose outcome does not vary",
        "separated": "are predicted perfectly",
    }
    reasons = " and ".join(
        f"{count:,} {words[reason]}" for reason, count in dropped.items() if count and reason in words
    )
    cure = (
        "Check that no effect has a level for each row."
        if dropped.get("singleton")
        else "Look for a column that is empty."
    )
    if dropped.get("constant_outcome") or dropped.get("separated"):
        cure = "Remove the effect or regressor that determines the outcome."
    raise DataError(f"No rows are left: of {sum(dropped.values()):,}, {reasons}. {cure}")
