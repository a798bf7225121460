"""An array that outlives its engine, and waits on disk if it is large."""

import threading
import weakref

import numpy as np

from hdfe_dask import scratch
from hdfe_dask.backend import Host

_SMALL_BYTES = 8 << 20


class Parked:
    """``memory`` and ``disk`` are the bytes that it takes of each. Its file has no name, and goes when it does."""

    def __init__(self, array: Host) -> None:
        self._shape, self._dtype, self._lock = array.shape, array.dtype, threading.Lock()
        self._array = array if array.nbytes <= _SMALL_BYTES else None
        self.memory, self.disk = (0, array.nbytes) if self._array is None else (array.nbytes, 0)
        if self._array is None:
            self._file = scratch.nameless_file()
            weakref.finalize(self, self._file.close)
            with scratch.disk_errors():
                array.tofile(self._file)

    def load(self) -> Host:
        """It must not be written to."""
        if self._array is not None:
            return self._array
        with self._lock:
            self._file.seek(0)
            return np.fromfile(self._file, self._dtype).reshape(self._shape)
