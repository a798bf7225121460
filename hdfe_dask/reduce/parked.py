"""An array that outlives its engine, and waits on disk if it is large."""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Iterable

import numpy as np

from hdfe_dask import scratch
from hdfe_dask.backend import Host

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
