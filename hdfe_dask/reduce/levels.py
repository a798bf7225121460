"""Arrays with a row for each crossing level, which stay where they are used.

On a cluster such an array lies on the workers, and on their GPUs, in pieces of adjacent levels. A shard is sent only
its own levels' rows, and sums by level go from the shards to the pieces' owners. In one process it is one plain array.
"""

from __future__ import annotations

import io
import itertools
import operator
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import cloudpickle
import numpy as np
from dask.task_spec import TaskRef

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.errors import DeviceError
from hdfe_dask.reduce.held import Held, joined
from hdfe_dask.reduce.home import Cell, Home
from hdfe_dask.reduce.summaries import LevelSums, merge_all, run_of, union
from hdfe_dask.reduce.work import Later, Runner, Work
from hdfe_dask.shard import Index, Shard

_SAME = 1e-10


class Diverged(DeviceError):
    """A lost worker's part of a solution has been computed again, and has come out otherwise."""


@dataclass(frozen=True, eq=False)
class Space:
    """The levels of one panel's shards.

    Attributes:
        cuts: the numbers in each piece. As an argument of `ByLevel.map`, the space stands for the piece's own.
        wants: with several pieces, for each run of shards its length and the levels that it holds of each piece.
    """

    home: Home
    size: int
    cuts: Sequence[range]
    wants: Sequence[tuple[int, Sequence[Any]]] = ()

    @staticmethod
    def of(home: Home, size: int, indexes: Held[Index], pieces: int | None = None) -> Space:
        count = max(min(pieces or home.pieces, size), 1)
        cuts = [range(at * size // count, (at + 1) * size // count) for at in range(count)]
        if count == 1:
            return Space(home, size, cuts)
        runs = (work := home.engine.work()).each("wants", operator.attrgetter("levels"), [indexes], _united)
        nodes = [work.add("wants-part", _within, home.backend, cut, node) for _, node in runs for cut in cuts]
        refs = iter(home.engine.evaluate(work, kept=nodes)[1])
        return Space(home, size, cuts, [(len(run), list(itertools.islice(refs, count))) for run, _ in runs])

    @property
    def backend(self) -> Backend:
        return self.home.backend

    def own_bytes(self, each: int) -> int:
        """What this process holds of so many bytes for each level."""
        return each * self.size * self.home.is_near

    def make(self, function: Callable[..., Array], *arguments: Any, name: str = "levels") -> ByLevel:
        """A function of each piece of the arrays among the ``arguments``, and of the rest. NumPy's go to its device."""
        task, calls = partial(_on_device, self.backend, function), self._calls(arguments)
        if self.home.is_near:
            return ByLevel(self, [task(*calls[0])])
        work = self.home.engine.work()
        nodes = [work.add(name, task, *own, turn=at) for at, own in enumerate(calls)]
        return ByLevel(self, self.home.engine.evaluate(work, kept=nodes)[1])

    def ask(self, function: Callable[..., Array], *arguments: Any) -> list[Host]:
        """The same for a small array from each piece."""
        task = partial(_downloaded, self.backend, function)
        return self.home.ask_each("levels-sum", task, self._calls(arguments))

    def zeros(self, *tail: int, dtype: str = "float64") -> ByLevel:
        return self.make(partial(_zeros, self.backend, tail, dtype), self)

    def marking(self, ranges: Iterable[tuple[int, int]]) -> ByLevel:
        """(L,) whether each level lies in one of some ranges."""
        return self.make(partial(_marking, self.backend, list(ranges)), self)

    def spread(self, whole: Cell[Any] | Host, function: Callable[[Any], Array] = lambda array: array) -> ByLevel:
        """An array that lies in one place, on the host or the device; or such a ``function`` of what lies there."""
        cell = whole if isinstance(whole, Cell) else Cell(whole)
        if cell.owner is None and len(self.cuts) > 1:  # so that it is sent once
            cell = self.home.make("levels", lambda value: value, cell)
        return self.make(partial(_piece_of, self.backend, function, len(self.cuts) > 1), self, cell)

    def reduce(
        self, name: str, function: Callable[..., tuple[Any, LevelSums]], *inputs: Held[Any]
    ) -> tuple[Any, ByLevel]:
        """Add up each shard's small summary, and its sums by level."""
        work = self.home.engine.work()
        return self._added(work, name, work.fold(name, function, inputs, merge_all), [])[:2]

    def reduce_and_keep(
        self, name: str, function: Callable[..., tuple[tuple[Any, LevelSums], Any]], *inputs: Held[Any]
    ) -> tuple[Any, ByLevel, Held[Any]]:
        """The same, with a value to keep for each shard."""
        work = self.home.engine.work()
        return self._added(work, name, *work.fold_and_keep(name, function, inputs, merge_all))

    def _added(
        self, work: Work, name: str, nodes: list[TaskRef], runs: list[tuple[range, TaskRef]]
    ) -> tuple[Any, ByLevel, Held[Any]]:
        engine, kept = self.home.engine, [node for _, node in runs]
        if self.home.is_near:
            root = work.tree(name, nodes, merge_all)
            root = root if self.backend == engine.backend else work.add(f"{name}-finish", _on_host, root)
            ((summary, sums),), refs = engine.evaluate(work, [root], kept)
            return summary, ByLevel(self, [sums.dense(self.size)]), engine.held(runs, refs)
        if len(self.cuts) == 1:
            nodes = [work.tree(name, nodes, merge_all)]
        small = work.tree(name, [work.add(f"{name}-small", itemgetter(0), node) for node in nodes], merge_all)
        pieces = []
        for at, cut in enumerate(self.cuts):
            parts = [work.add(f"{name}-part", _part, None if len(self.cuts) == 1 else cut, node) for node in nodes]
            turn = at if len(self.cuts) > 1 else None
            pieces.append(
                work.add(f"{name}-piece", LevelSums.dense, work.tree(name, parts, merge_all, turn), len(cut), turn=turn)
            )
        (summary,), refs = engine.evaluate(work, [small], [*pieces, *kept])
        return summary, ByLevel(self, refs[: len(pieces)]), engine.held(runs, refs[len(pieces) :])

    def _calls(self, arguments: Sequence[Any]) -> list[list[Any]]:
        def of_piece(own: Any, at: int) -> Any:
            if isinstance(own, ByLevel):
                return own.pieces[at]
            return self.cuts[at] if own is self else own.stored if isinstance(own, Cell) else own

        return [[of_piece(own, at) for own in arguments] for at in range(len(self.cuts))]


@dataclass(frozen=True, eq=False)
class ByLevel:
    """An (L, …) array that is never changed. Its arithmetic is NumPy's, with others like it or with small arrays.

    A function that `hdfe_dask.partitioning.panel.Panel` runs on shards may carry these, and use `on`.
    """

    space: Space
    pieces: Sequence[Any]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    __array_ufunc__ = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pieces on the workers reach a task as its inputs instead."""
        return ByLevel, (None, self.pieces if self.is_near else (), self.token)

    @property
    def is_near(self) -> bool:
        return bool(self.pieces) if self.space is None else self.space.home.is_near

    def map(self, function: Callable[..., Array], *others: Any) -> ByLevel:
        """`Space.make`, for a function that treats each row by itself."""
        return self.space.make(function, self, *others)

    def sum(self, function: Callable[..., Array], *others: Any) -> Host:
        """The total over the pieces of a small array."""
        total: Host = merge_all(self.space.ask(function, self, *others))
        return total

    def __add__(self, other: Any) -> ByLevel:
        return self.map(operator.add, other)

    def __sub__(self, other: Any) -> ByLevel:
        return self.map(operator.sub, other)

    def __mul__(self, other: Any) -> ByLevel:
        return self.map(operator.mul, other)

    def __matmul__(self, other: Host) -> ByLevel:
        return self.map(operator.matmul, other)

    def inner(self, other: ByLevel) -> Host:
        """self′ other."""
        return self.sum(lambda left, right: left.T @ right, other)

    def any(self) -> bool:
        return bool(self.sum(lambda marks: marks.sum()))

    def counts(self, ranges: Sequence[tuple[int, int]]) -> list[int]:
        """Of (L,) marks, how many are set in each range."""
        return self.sum(partial(_counts, self.space.backend, ranges), self.space).tolist() if ranges else []

    def columns(self, chosen: int | Sequence[int] | Host) -> ByLevel:
        if isinstance(chosen, int):
            return self.map(lambda rows: rows[:, chosen].copy())
        return self.map(partial(_columns, self.space.backend), np.array(chosen, int))

    def with_columns(self, chosen: Sequence[int] | Host, other: ByLevel, is_added: bool = False) -> ByLevel:
        return self.map(partial(_with_columns, is_added), np.array(chosen, int), other)

    def beside(self, *others: ByLevel) -> ByLevel:
        """(L, K) the columns of all, of which each is (L,) or (L, k)."""
        return self.map(partial(_side_by_side, self.space.backend), *others)

    def recut(self, space: Space) -> ByLevel:
        """In the pieces of another space with the same levels."""
        if space.cuts == self.space.cuts:
            return ByLevel(space, self.pieces)
        work, nodes, backend = space.home.engine.work(), [], space.backend
        for at, cut in enumerate(space.cuts):
            parts = [
                work.add("levels-part", partial(_copied, _places(own, cut.start, cut.stop)), piece)
                for own, piece in zip(self.space.cuts, self.pieces, strict=True)
                if own.start < cut.stop and cut.start < own.stop
            ]
            nodes.append(work.add("levels-recut", partial(_stacked, backend), *parts, turn=at))
        return ByLevel(space, space.home.engine.evaluate(work, kept=nodes)[1])

    def whole(self) -> Cell[Array]:
        """In one place."""
        home, cells = self.space.home, list(map(self.space.home.cell, self.pieces))
        return cells[0] if len(cells) == 1 else home.make("levels-whole", partial(_stacked, home.backend), *cells)

    def to_host(self) -> Host:
        pieces = self.space.ask(lambda rows: rows, self)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def sealed(self) -> ByLevel:
        """The same, except that a piece which is lost must come out the same again, or raise `Diverged`.

        An iteration that is repeated with its old step lengths can magnify any difference in rounding without limit.
        """
        if self.is_near:
            return self
        backend = self.space.backend
        seals = dict(zip(self.space.cuts, self.space.ask(partial(_seal, backend), self), strict=True))
        return self.map(partial(_checked, backend, seals), self.space)

    def on(self, shard: Shard) -> Array:
        """In a task, the rows of the shard's levels, on its device."""
        return _own_rows(shard.backend, shard.index, *self.pieces) if self.is_near else shard.by_level[self.token]

    def by_shard(self, indexes: Held[Index]) -> Held[Array]:
        """The same as a collection, for all of a panel's indexes."""
        space, backend = self.space, self.space.home.engine.backend
        if self.is_near:
            return joined(partial(_own_rows, backend, rows=self.pieces[0]), indexes)
        if len(space.cuts) == 1:
            return joined(partial(_own_rows, backend), indexes, Held([self.pieces[0]] * len(indexes)))
        sent: list[Held[Any]] = [
            Held(
                [
                    own
                    for count, wants in space.wants
                    for own in [Later("levels-sent", _sent, (backend, piece, wants[at]))] * count
                ]
            )
            for at, piece in enumerate(self.pieces)
        ]
        return joined(partial(_from_sent, backend, space.cuts), indexes, *sent)


def carried_by(function: Any) -> list[ByLevel]:
    """The arrays on workers that a function would take along."""
    found: dict[str, ByLevel] = {}

    class Finder(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, ByLevel) and not item.is_near:
                found[item.token] = item
            return super().reducer_override(item)

    Finder(io.BytesIO(), protocol=5, buffer_callback=lambda _: None).dump(function)
    return list(found.values())


def _on_device(backend: Backend, function: Callable[..., Array], *arguments: Any) -> Array:
    return function(*(backend.xp.asarray(own) if isinstance(own, np.ndarray) else own for own in arguments))


def _downloaded(backend: Backend, function: Callable[..., Array], *arguments: Any) -> Host:
    return backend.to_host(_on_device(backend, function, *arguments))


def _zeros(backend: Backend, tail: tuple[int, ...], dtype: str, numbers: range) -> Array:
    return backend.xp.zeros((len(numbers), *tail), dtype)


def _places(numbers: range, start: int, stop: int) -> slice:
    return slice(max(start - numbers.start, 0), max(stop - numbers.start, 0))


def _marking(backend: Backend, ranges: list[tuple[int, int]], numbers: range) -> Array:
    marks = backend.xp.zeros(len(numbers), "bool")
    for ends in ranges:
        marks[_places(numbers, *ends)] = True
    return marks


def _counts(backend: Backend, ranges: Sequence[tuple[int, int]], marks: Array, numbers: range) -> Array:
    return backend.xp.stack([marks[_places(numbers, *ends)].sum() for ends in ranges])


def _piece_of(backend: Backend, function: Callable[[Any], Array], is_part: bool, numbers: range, whole: Any) -> Array:
    rows = function(whole)
    return backend.xp.asarray(rows[numbers.start : numbers.stop].copy() if is_part else rows)


def _columns(backend: Backend, rows: Array, chosen: Array) -> Array:
    return backend.xp.take(rows, chosen, axis=1)


def _with_columns(is_added: bool, rows: Array, chosen: Array, other: Array) -> Array:
    out, other = rows.copy(), other.reshape(len(rows), len(chosen))
    out[:, chosen] = out[:, chosen] + other if is_added else other
    return out


def _side_by_side(backend: Backend, *arrays: Array) -> Array:
    return backend.xp.concatenate([own[:, None] if len(own.shape) == 1 else own for own in arrays], axis=1)


def _copied(chosen: slice, rows: Array) -> Array:
    return rows[chosen].copy()


def _stacked(backend: Backend, *pieces: Array) -> Array:
    return backend.xp.concatenate(list(pieces))


def _seal(backend: Backend, rows: Array) -> Array:
    """(2, K) an arbitrary combination of the rows, and the columns' norms."""
    xp = backend.xp
    return xp.stack([xp.sin(xp.arange(len(rows)) * 12345.678) @ rows, xp.sqrt(backend.kernels.dots(rows, rows))])


def _checked(backend: Backend, seals: dict[range, Host], rows: Array, numbers: range) -> Array:
    if (np.abs(backend.to_host(_seal(backend, rows)) - seals[numbers]) > _SAME * seals[numbers][1]).any():
        raise Diverged("Workers were lost again and again while the fixed effects were in use. Try a steadier cluster.")
    return rows


def _on_host(merged: tuple[Any, LevelSums]) -> tuple[Any, LevelSums]:
    return merged[0], merged[1].on_host()


def _part(numbers: range | None, merged: tuple[Any, LevelSums]) -> LevelSums:
    return merged[1] if numbers is None else merged[1].within(numbers)


def _united(runner: Runner, levels: Iterable[Array]) -> Array:
    return union(runner.backend, list(levels))[0]


def _within(backend: Backend, numbers: range, levels: Array) -> Array:
    return (levels[run_of(backend, levels, numbers)] - numbers.start).astype("int32")


def _own_rows(backend: Backend, index: Index, rows: Array) -> Array:
    rows = backend.xp.asarray(rows)
    return (
        backend.xp.ascontiguousarray(rows)
        if len(rows) == len(index.levels)
        else backend.xp.take(rows, index.levels, axis=0)
    )


def _sent(backend: Backend, piece: Array, wanted: Array) -> tuple[Array, Array]:
    return wanted, backend.xp.take(piece, wanted, axis=0)


def _from_sent(backend: Backend, cuts: Sequence[range], index: Index, *sent: tuple[Array, Array]) -> Array:
    xp, found = backend.xp, []
    for cut, (wanted, rows) in zip(cuts, sent, strict=True):
        own = _within(backend, cut, index.levels)
        found.append(rows if len(own) == len(wanted) else xp.take(rows, xp.searchsorted(wanted, own), axis=0))
    return xp.concatenate(found)
