"""Arrays that outlive their engine, and wait on disk if they are large."""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from hdfe_dask import scratch
from hdfe_dask.backend import Host
from hdfe_dask.reduce.home import Cell
from hdfe_dask.reduce.levels import ByLevel, Space
from hdfe_dask.reduce.memo import Cost

_SMALL_BYTES = 8 << 20


class Parked:
    """Numbers of some ``shape``, from ``pieces`` of its rows. A file has no name, and goes when this does.

    Attributes:
        memory, disk: the bytes that it takes of each.
    """

    def __init__(self, pieces: Iterable[Host], shape: tuple[int, ...]) -> None:
        self._shape, self._lock, size = shape, threading.Lock(), 8 * math.prod(shape)
        self._array = np.concatenate(list(pieces)) if size <= _SMALL_BYTES else None
        self.memory, self.disk = (0, size) if self._array is None else (size, 0)
        if self._array is None:
            self._file = scratch.nameless_file()
            weakref.finalize(self, self._file.close)
            for piece in pieces:
                with scratch.disk_errors():
                    piece.tofile(self._file)

    @staticmethod
    def of(array: Host) -> Parked:
        return Parked([array], array.shape)

    def load(self, rows: range | None = None) -> Host:
        """A run of its rows, or all. They must not be written to."""
        rows, width = range(self._shape[0]) if rows is None else rows, math.prod(self._shape[1:])
        if self._array is not None:
            return self._array[rows.start : rows.stop]
        with self._lock:
            self._file.seek(8 * width * rows.start)
            return np.fromfile(self._file, count=width * len(rows)).reshape(len(rows), *self._shape[1:])


class Kept:
    """An array by level with so many ``columns``, for a later call. A large one on workers goes with its engine."""

    _parked: Parked | None
    _array: ByLevel | None

    def __init__(self, array: ByLevel, columns: int) -> None:
        size = 8 * array.space.size * columns
        is_fetched = array.is_near or size <= _SMALL_BYTES
        self._parked, self._array = (Parked.of(array.to_host()), None) if is_fetched else (None, array)
        self.cost = Cost(disk=size) if self._parked is None else Cost((), self._parked.memory, self._parked.disk)

    def is_for(self, space: Space) -> bool:
        """Whether it can be had there."""
        return self._array is None or (self._array.space.home.engine is space.home.engine and not space.home.is_near)

    def whole(self, column: int | None = None) -> Cell[Any]:
        """All of it or one column, on the host or the device."""
        if self._array is not None:
            return (self._array if column is None else self._array.columns(column)).whole()
        rows = cast(Parked, self._parked).load()
        return Cell(rows if column is None else rows[:, column].copy())

    def on(self, space: Space) -> ByLevel:
        """For a space with as many levels."""
        return space.spread(self.whole()) if self._array is None else self._array.recut(space)
