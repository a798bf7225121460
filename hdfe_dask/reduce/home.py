"""Where things of the size of the crossing levels live: in this process, or on a cluster's workers."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import dask

from hdfe_dask.backend import Backend
from hdfe_dask.errors import FormulaError
from hdfe_dask.reduce.engine import Engine, itself
from hdfe_dask.reduce.held import Held, joined
from hdfe_dask.reduce.summaries import merge_all

T = TypeVar("T")

_FEW_LEVELS = 1500  # their sums are about as small as K × K, and not worth the further rounds
_PIECES_IN_A_SOLVE = 10


@dataclass(frozen=True, eq=False)
class Cell(Generic[T]):
    """One value. If it is with an engine, ``stored`` only refers to it, and it goes when this does."""

    stored: Any
    owner: weakref.ref[Engine] | None = None


@dataclass(frozen=True)
class Home:
    """If it ``is_near``, a cell is just its value, and what is asked of it is a plain call.

    Attributes:
        pieces: into how many an array by level is cut, and ``narrow_pieces`` one of up to two columns.
    """

    engine: Engine
    is_near: bool
    pieces: int = 1
    narrow_pieces: int = 1

    @staticmethod
    def of(engine: Engine, levels: float, width: int) -> Home:
        """For about so many levels, and arrays of up to ``width`` columns."""
        if (chosen := dask.config.get("hdfe.piece_levels", None)) is not None:
            if not isinstance(chosen, int) or chosen < 1:
                raise FormulaError(f"The setting hdfe.piece_levels={chosen!r} must be a positive whole number.")
            return Home(engine, not levels, *(max(math.ceil(levels / size), 1) for size in (chosen, 2 * chosen)))
        if engine.capacity.is_in_process or levels <= _FEW_LEVELS:
            return Home(engine, True)
        # The width is rounded up, so that the fits of a study mostly agree.
        widths, room = (max(1 << (width - 1).bit_length(), 16), 2), engine.capacity.worker_bytes // _PIECES_IN_A_SOLVE
        return Home(engine, False, *(math.ceil(8 * levels * own / room) for own in widths))

    @property
    def backend(self) -> Backend:
        """Whose device has the arrays."""
        return self.engine.own_backend if self.is_near else self.engine.backend

    @property
    def room(self) -> int:
        """The memory that a solve may use."""
        capacity = self.engine.capacity
        return capacity.solver_bytes if self.is_near and not capacity.is_in_process else capacity.worker_bytes

    def make_room(self, size: int) -> None:
        if self.is_near:
            self.engine.make_room(size)

    def can_use(self, cell: Cell[Any]) -> bool:
        return cell.owner is None or (not self.is_near and cell.owner() is self.engine)

    def cell(self, stored: Any) -> Cell[Any]:
        """From a value if it is near, and otherwise from a reference."""
        return Cell(stored, None if self.is_near else weakref.ref(self.engine))

    def make(self, name: str, function: Callable[..., T], *arguments: Any, turn: int | None = None) -> Cell[T]:
        """A function of cells' values and of constants. It does not wait for a worker."""
        if self.is_near:
            return Cell(function(*map(_stored, arguments)))
        node = (work := self.engine.work()).add(name, function, *map(_stored, arguments), turn=turn)
        return self.cell(self.engine.evaluate(work, kept=[node])[1][0])

    def ask(self, name: str, function: Callable[..., T], *arguments: Any) -> T:
        """The same for a result that this process needs, which has no arrays on a device."""
        return self.ask_each(name, function, [arguments])[0]

    def ask_each(self, name: str, function: Callable[..., T], calls: Sequence[Sequence[Any]]) -> list[T]:
        if self.is_near:
            return [function(*map(_stored, own)) for own in calls]
        work = self.engine.work()
        return self.engine.evaluate(work, [work.add(name, function, *map(_stored, own)) for own in calls])[0]

    def fetch(self, cell: Cell[T]) -> T:
        found: T = cell.stored if cell.owner is None else self.ask("fetch", itself, cell)
        return found

    def gather(self, name: str, function: Callable[..., Any], *inputs: Held[Any]) -> Cell[Any]:
        """`Engine.reduce`, with the result left here."""
        if self.is_near:
            return Cell(self.engine.reduce(name, function, *inputs))
        root = (work := self.engine.work()).tree(name, work.fold(name, function, inputs, merge_all), merge_all)
        return self.cell(self.engine.evaluate(work, kept=[root])[1][0])

    def beside(self, cell: Cell[T], items: Held[Any]) -> Held[T]:
        """The value for each of some items."""
        return (
            joined(partial(_constant, cell.stored), items) if cell.owner is None else Held([cell.stored] * len(items))
        )


def _stored(argument: Any) -> Any:
    return argument.stored if isinstance(argument, Cell) else argument


def _constant(value: T, _: Any) -> T:
    return value
